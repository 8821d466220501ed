"""The ages at which a user's formula switches from one branch to another.

The density jumps there. An integral that is not cut at such an age converges slowly, and its
derivatives miss the motion of the jump.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.tracing import by_precision
from .._numerics.roots import find_root
from .._runtime.jaxprs import bind, run_jaxpr

# Operations that switch where their first two operands are equal, or their only one is 0.
_SWITCHES = {"min", "max", "lt", "le", "gt", "ge", "abs", "sign", "_interp"}


def find_kinks(formula: Callable[[Array], Array], signed: bool) -> Array:
    """The first age at which each switch of the formula turns over, or inf if it never does."""
    closed = jax.make_jaxpr(formula)(jnp.ones(()))

    def gaps(t: Array) -> Array:
        found: list[Array] = [jnp.zeros(0)]
        run_jaxpr(closed, [_Aged(t)], functools.partial(_apply, found))
        return jnp.concatenate(found)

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


class _Aged(NamedTuple):
    """A value that depends on age."""

    value: Any


def _apply(found: list[Array], step: Any, given: list[Any]) -> list[Any]:
    """Evaluate one equation, and collect the gap of a switch that depends on age."""
    is_call = step.primitive.name == "jit"
    name = step.params["name"] if is_call else step.primitive.name
    if is_call and name not in _SWITCHES:
        return run_jaxpr(step.params["jaxpr"], given, functools.partial(_apply, found))
    operands = [operand.value if isinstance(operand, _Aged) else operand for operand in given]
    if not any(isinstance(operand, _Aged) for operand in given):
        return bind(step, operands)
    if name in _SWITCHES and jnp.issubdtype(step.invars[0].aval.dtype, jnp.floating):
        found.append(jnp.ravel(operands[0] - (operands[1] if operands[1:] else 0.0)))
    return list(map(_Aged, bind(step, operands)))
