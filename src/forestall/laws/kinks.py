"""The ages at which a user's formula switches from one branch to another.

The density jumps there. An integral that is not cut at such an age converges slowly, and its
derivatives miss the motion of the jump.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._base.input_warnings import warn
from .._base.tracing import by_precision
from .._numerics.roots import find_root
from .._runtime.jaxprs import switch_gaps


def find_kinks(formula: Callable[[Array], Array], signed: bool) -> Array:
    """The first age at which each switch of the formula turns over, or inf if it never does."""
    gaps = switch_gaps(formula)
    if gaps is None:
        warn(
            "this version of JAX does not show where your law's formula switches. If its density "
            "jumps, list those ages in density_breakpoints"
        )
        return jnp.zeros(0)
    size = jax.eval_shape(gaps, jnp.ones(())).size
    if not size:
        return jnp.zeros(0)
    high = by_precision(1e30, 1e18)
    low = -high if signed else 1 / high
    toward = jnp.where(gaps(jnp.full((), low)) < 0, 1.0, -1.0)
    ages = find_root(
        lambda ages: toward * jnp.diag(jax.vmap(gaps)(ages)), jnp.full(size, low), high
    )
    return jnp.where((ages > low) & (ages < high), ages, jnp.inf)
