"""The derivative of an optimum, from its optimality conditions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import by_precision
from ..._runtime.programs import library_settings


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

    # One linearisation serves both derivatives, so the model's second order is traced once.
    moving, fixed = eqx.partition(
        problem, jax.tree.map(eqx.is_array, tangents[0], is_leaf=_is_none), is_leaf=_is_none
    )
    residual, linear = jax.linearize(
        lambda moving, solution: conditions(eqx.combine(moving, fixed), solution), moving, solution
    )
    still = jax.tree.map(jnp.zeros_like, moving)
    matrix = jax.vmap(linear, (None, 1), 1)(still, jnp.eye(solution.size))
    drift = linear(tangents[0], jnp.zeros_like(solution))
    # The pseudo-inverse holds still the coordinates that the objective ignores.
    inverse = jnp.linalg.pinv(matrix, rtol=by_precision(1e-13, 1e-7))
    kinked = jnp.abs(residual[:size]).max() > by_precision(1e-3, 5e-2)
    return solution, -jnp.where(kinked, jnp.nan, inverse) @ drift


def _is_none(node: Any) -> bool:
    return node is None
