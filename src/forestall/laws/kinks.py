"""The ages at which a user's formula switches from one branch to another.

The density jumps there. An integral that is not cut at such an age converges slowly, and its
derivatives miss the motion of the jump.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Var

from .._numerics.roots import find_root
from .._numerics.tracing import by_precision

# Operations that switch where their first two operands are equal, or their only one is 0.
_SWITCHES = {"min", "max", "lt", "le", "gt", "ge", "abs", "sign", "_interp"}


def find_kinks(formula: Callable[[Array], Array], signed: bool) -> Array:
    """The first age at which each switch of the formula turns over, or inf if it never does."""
    closed = jax.make_jaxpr(formula)(jnp.ones(()))

    def gaps(t: Array) -> Array:
        found: list[Array] = [jnp.zeros(0)]
        _run(closed, [(t, True)], found)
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


def _run(closed: Any, arguments: list[tuple[Any, bool]], found: list[Array]) -> list[Any]:
    """Evaluate a jaxpr on pairs of a value and whether it depends on age. Collect the gaps."""
    jaxpr = closed.jaxpr
    inputs = [*((constant, False) for constant in closed.consts), *arguments]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(var: Any) -> Any:
        return values[var] if isinstance(var, Var) else (var.val, False)

    for step in jaxpr.eqns:
        given, is_call = list(map(read, step.invars)), step.primitive.name == "jit"
        name = step.params["name"] if is_call else step.primitive.name
        operands, moves = [value for value, _ in given], any(aged for _, aged in given)
        if is_call and name not in _SWITCHES:
            values.update(zip(step.outvars, _run(step.params["jaxpr"], given, found), strict=True))
            continue
        if moves and name in _SWITCHES and jnp.issubdtype(step.invars[0].aval.dtype, jnp.floating):
            found.append(jnp.ravel(operands[0] - (operands[1] if operands[1:] else 0.0)))
        results = step.primitive.bind(*operands, **step.primitive.get_bind_params(step.params))
        results = results if step.primitive.multiple_results else [results]
        values.update(zip(step.outvars, ((result, moves) for result in results), strict=True))
    return list(map(read, jaxpr.outvars))
