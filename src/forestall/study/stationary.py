"""The sensitivity of a best interval and of its cost, from first derivatives alone.

Where the cost is level in the interval, it does not matter to the cost that the best interval moves
(the envelope theorem). And the interval moves so as to keep the cost level. Differences of the
cost's gradient tell how, which saves tracing the model's second derivatives.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._base.module import replace
from .._base.tracing import by_precision, is_traced
from .._runtime.programs import compiled
from ..decisions.optimiser.score import accuracy
from ..decisions.policies import Periodic
from ..decisions.spaces import Between, is_searched

# The relative step in the interval. Its square is the error of a difference.
_STEP = 5e-5
# An elasticity that is off by less than this is right, however small it is.
_NEGLIGIBLE = 1e-8


def at_stationary_interval(model: Any, space: Any, of: Any, allow_never: bool) -> Any:
    """The quantity `of` with its status, and its gradient. None unless this way is accurate."""
    draws = model._draws()
    # Only float64 has the digits for differences.
    known = of in (None, draws.goal) or (of == "interval" and by_precision(True, False))
    if not (known and _searches_interval(draws, space)):
        return None
    best = model.optimize(space, allow_never=allow_never)
    if is_traced(best) or best.status.name != "OPTIMAL" or not isinstance(best.policy, Periodic):
        return None
    # A default space of the user's may hold a replacement age, which would move too.
    if space is None and best.policy.replace_at < np.inf:
        return None
    policy, interval = draws.tuning._simplify_policy(best.policy), float(best.policy.interval)
    cost, (gradient, slope) = _cost_and_slopes(model, policy, interval)
    if not abs(float(slope) * interval) <= accuracy() * abs(float(cost)):
        return None
    if of != "interval":
        return (cost, best.status), gradient

    def moves(step: float) -> np.ndarray:
        before, after = (
            _flat(_cost_and_slopes(model, policy, interval * (1 + shift))[1])
            for shift in (-step, step)
        )
        return (before - after)[:-1] / (after - before)[-1]

    # A kink or noise between the steps makes them disagree.
    with np.errstate(all="ignore"):
        fine, coarse = moves(_STEP), moves(2 * _STEP)
        error, sizes = np.abs(fine - coarse), np.abs(_flat(model))
        negligible = (sizes > 0) & (error * sizes <= _NEGLIGIBLE * interval)
    if not np.all((error <= accuracy() * np.abs(fine)) | negligible):
        return None
    leaves = jax.tree.leaves(gradient)
    parts = np.split(fine + (fine - coarse) / 3, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return (interval, best.status), list(map(np.reshape, parts, map(np.shape, leaves)))


def _searches_interval(model: Any, space: Any) -> bool:
    if space is None:
        return model.policies[0] is Periodic
    ranged = isinstance(space, Periodic) and isinstance(space.interval, Between)
    return ranged and not is_searched(space.replace_at)


def _flat(tree: Any) -> np.ndarray:
    leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    return np.concatenate([np.ravel(np.asarray(leaf)) for leaf in leaves])


@compiled
def _cost_and_slopes(model: Any, policy: Periodic, interval: Any) -> Any:
    def cost(moved: tuple[Any, Array]) -> Array:
        outcome = moved[0].evaluate(replace(policy, interval=moved[1]))
        return getattr(outcome, model._draws().goal)

    return eqx.filter_value_and_grad(cost)((model, interval))
