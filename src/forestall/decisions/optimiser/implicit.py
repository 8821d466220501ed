"""The derivative of an optimum, from its optimality conditions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.programs import library_settings
from ..._numerics.tracing import by_precision


def track_optimum(problem: Callable[[Array], Array], point: Array, multipliers: Array) -> Array:
    """`point`, with the derivative that keeps it optimal as what `problem` closes over changes.

    `problem` gives the objective, of order one, and then every constraint. Those with a positive
    multiplier stay active. At a kink of the objective there is no such derivative, and it is NaN.
    """
    closed = eqx.filter_closure_convert(problem, point)
    return _tracked(closed, jnp.concatenate([point, multipliers]), point.size)[: point.size]


@eqx.filter_custom_jvp
def _tracked(problem: Any, solution: Array, size: int) -> Array:
    return solution


@_tracked.def_jvp
@library_settings()
def _tracked_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, _, size = primals
    solution = _tracked(*primals)
    if not jax.tree.leaves(tangents[0]):
        return solution, jnp.zeros_like(solution)
    active = solution[size:] > 0

    def conditions(problem: Any, solution: Array) -> Array:
        point, multipliers = solution[:size], solution[size:]
        jacobian, values = jax.jacfwd(lambda at: (problem(at),) * 2, has_aux=True)(point)
        pull = jnp.where(active[:, None], multipliers[:, None] * jacobian[1:], 0.0).sum(axis=0)
        return jnp.concatenate([jacobian[0] + pull, jnp.where(active, values[1:], multipliers)])

    matrix = jax.jacfwd(conditions, argnums=1)(problem, solution)
    residual, drift = eqx.filter_jvp(
        lambda problem: conditions(problem, solution), (problem,), (tangents[0],)
    )
    if drift is None:
        return solution, jnp.zeros_like(solution)
    # The pseudo-inverse holds still the coordinates that the objective ignores.
    inverse = jnp.linalg.pinv(matrix, rtol=by_precision(1e-13, 1e-7))
    kinked = jnp.abs(residual[:size]).max() > by_precision(1e-3, 5e-2)
    return solution, -jnp.where(kinked, jnp.nan, inverse) @ drift
