"""`GradedAsset.optimize`: the arguments that it takes, and what it makes of the search's result."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import as_count, replace, unchecked
from ..._base.status import Status, first_status
from ..._base.tracing import by_precision, float_info, is_traced
from ..._base.trees import frozen
from ..._runtime.batching import Batched, map_batch
from ..._runtime.programs import compiled
from ...decisions.constraints import Objective, as_objective
from ...decisions.outcomes import Optimum, blank_failures
from ...records.matching import labelled_like
from .checks import MAX_NODES
from .controller import Controller
from .known import reveals, solve_known
from .outcome import GradedOutcome, as_outcome
from .problem import Problem, for_search, is_slow
from .solver import default_nodes, solve

# The status is OPTIMAL if the bound proves the policy to be within this share of the best.
_PROVEN = 0.01
# An objective is tested for being linear on so many mixtures of actions and grades.
_PROBES = 8


def optimum(
    model: Any, space: Any, objective: Objective, subject_to: Any, nodes: int | None
) -> Optimum[GradedOutcome]:
    """The best controller for a `GradedAsset`, after checks of the arguments."""
    if space is not None:
        raise ValueError(
            "GradedAsset.optimize searches all controllers, and takes only nodes to limit them. "
            "To compare controllers of your own, use evaluate. To rule out an action, leave it out"
        )
    if subject_to:
        raise ValueError(
            "GradedAsset.optimize takes only nodes as a limit. Put a price on the quantity, as in "
            "objective=lambda o: o.present_cost + 1e4 * o.p_grade[-1], and raise it until the "
            "limit is met. For a budget, use work_list"
        )
    grades, slow = model.transitions.shape[-1], is_slow(model.discount_rate)
    readings = [action.reading for action in model.actions.values()]
    is_known = not is_traced(readings) and all(
        each is not None and reveals(np.asarray(each).mT) for each in readings
    )
    if nodes is None:
        size = grades + 1 if is_known else default_nodes(grades, slow)
    else:
        size = as_count("nodes", nodes, 8, MAX_NODES)
    best, is_linear = _optimum(
        model,
        as_objective(objective),
        nodes=size,
        is_known=is_known and size > grades,
        slow=slow,
    )
    if not is_traced(is_linear) and not np.all(is_linear):
        raise ValueError(
            "the objective of a GradedAsset must be a weighted sum of the outcome's fields, as in "
            "lambda o: o.present_cost + 1e4 * o.p_grade[-1]"
        )
    return replace(best, policy=labelled_like(best.policy, model))


def _as_costs(problem: Problem, score: Callable[[Any], Array]) -> tuple[Problem, Array, Array]:
    """The problem whose present cost is a linear score less its least, that least, and whether the
    score is linear."""

    def at(shares: Array) -> Array:
        means = shares.sum(axis=0), shares.sum(axis=1), jnp.sum(shares * problem.prices)
        return jnp.reshape(score(as_outcome(problem.grade_costs, problem.rate, means)), ())

    shape, size = problem.prices.shape, problem.prices.size
    costs = jax.lax.map(lambda k: at(jax.nn.one_hot(k, size).reshape(shape)), jnp.arange(size))
    mixtures = jnp.asarray(np.random.default_rng(0).dirichlet(np.full(size, 0.3), _PROBES))
    error = jnp.abs(jax.vmap(at)(mixtures.reshape(-1, *shape)) - mixtures @ costs).max()
    is_linear = error <= by_precision(1e-10, 1e-5) * jnp.abs(costs).max()
    prices = jnp.where(is_linear, costs - costs.min(), 0.0).reshape(shape) / problem.horizon
    fields = jnp.zeros_like(problem.grade_costs), prices
    return eqx.tree_at(lambda p: (p.grade_costs, p.prices), problem, fields), costs.min(), is_linear


@compiled
def _optimum(
    model: Any, objective: Objective, *, nodes: int, is_known: bool, slow: bool
) -> tuple[Optimum[GradedOutcome], Array]:
    def element(model: Any) -> tuple[Array, ...]:
        problem, least, is_linear = model._stacks().problem(), jnp.zeros(()), jnp.asarray(True)
        problem = for_search(problem, slow)
        if objective is not None:
            score = frozen(objective)
            problem, least, is_linear = _as_costs(problem, lambda o: score(model._by_name(o)))
        action, successor, bound = (solve_known if is_known else solve)(problem, nodes)
        return action.astype(float), successor.astype(float), bound, least, is_linear

    action, successor, bound, least, is_linear = frozen(map_batch(element, frozen(model), chunk=1))
    names = tuple(sorted(model.actions))
    policy = unchecked(Controller, action=action, successor=successor, names=names)
    outcome = model._evaluate(policy)
    value, is_valid = outcome.present_cost, outcome.status.ok
    if objective is not None:
        value = map_batch(lambda o: jnp.reshape(objective(o), ()), Batched(outcome, value.ndim))
        status = first_status(
            (is_valid & ~is_linear, Status.INVALID_INPUT), otherwise=outcome.status
        )
        outcome = blank_failures(replace(outcome, status=status))
    failed, excess = ~outcome.status.ok, frozen(value) - least
    # An excess that is only the rounding of the objective has no gap.
    above = excess - bound - 16 * float_info().eps * jnp.abs(least)
    gap = jnp.clip(above / jnp.maximum(excess, float_info().tiny), 0.0, 1.0)
    gap = jnp.where(failed, jnp.nan, gap)
    status = first_status(
        (failed, outcome.status), (gap <= _PROVEN, Status.OPTIMAL), otherwise=Status.UNPROVEN
    )
    outcome = replace(outcome, lower_bound=least + (value - least) * (1 - gap), gap=gap)
    policy = replace(policy, action=jnp.where(failed[..., None], jnp.nan, action))
    return Optimum(policy, outcome, status), is_linear | ~is_valid
