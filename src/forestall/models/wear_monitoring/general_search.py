"""Lists of intervals, any constraint and ensembles, which the search for fleets does not take."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import is_valid, unchecked
from ..._base.status import Status, first_status
from ..._base.trees import frozen, select, take
from ..._runtime.batching import map_batch
from ..._runtime.derivatives import batched_like
from ..._runtime.programs import compiled, library_settings
from ...decisions.constraints import objective_value
from ...decisions.optimiser import Question, as_optimum, optimize
from ...decisions.optimiser.score import Score, score, tie
from ...decisions.outcomes import Optimum, blank_failures
from ...decisions.spaces import OneOf
from .less_worn import less_worn, shortest_wait
from .outcome import NextInspection
from .search import replace_due_units


@compiled
def general_minimum(
    subject: Any, space: Any, constraints: Any, objective: Any, *, never: bool
) -> Optimum[Any]:
    """The optimum of every unit of a model, or of an ensemble of draws of one unit."""
    inputs = (subject, space, constraints)
    found = map_batch(lambda *unit: _optimum(unit, objective, never), *inputs, chunk=16)
    return blank_failures(found, inputs)


def _first_minimum(inputs: Any, objective: Any, never: bool, share: Array) -> Optimum[Any]:
    subject, space, constraints = inputs
    draws = less_worn(subject._draws(), share)
    subject = subject._with_draws(draws)
    if _is_listed(space):
        return _first_listed(subject, space, constraints, objective)
    best = optimize(subject, Question(space, objective, constraints, never))
    best = replace_due_units(subject._typical(), best)
    if space is not None or not never:
        return best
    # Never inspecting competes only with waits that are nearly sure to end in a failure.
    horizon = map_batch(lambda draw: draw._outlook().horizon(), frozen(draws)).max()
    idle = _at(subject, jnp.full_like(horizon, jnp.inf), constraints, Status.DO_NOTHING)
    values = (objective_value(subject, objective, own.outcome) for own in (idle, best))
    cheaper = (best.policy.interval >= horizon) & jnp.less_equal(*values)
    return select(idle.status.ok & (cheaper | (best.status == Status.INFEASIBLE)), idle, best)


def _first_listed(subject: Any, space: Any, constraints: Any, objective: Any) -> Optimum[Any]:
    """The shortest feasible interval of a list that the next one does not improve on."""
    policies = unchecked(NextInspection, interval=jnp.sort(space.interval.values))
    outcomes, size = subject.evaluate(policies), policies.interval.size

    def rate(outcome: Any) -> Score:
        return _score(objective_value(subject, objective, outcome), outcome, constraints)

    scores = jax.vmap(rate)(frozen(outcomes))
    following = take(scores, np.minimum(np.arange(size) + 1, size - 1))
    repeats = jnp.append(policies.interval[1:] == policies.interval[:-1], False)
    index = jnp.argmax((scores.violation == 0) & ~following.beats(scores, tie()) & ~repeats)
    policy, outcome, chosen = take((policies, outcomes, scores), index)
    status = first_status(
        (~is_valid((space, constraints)), Status.INVALID_INPUT),
        (outcome.status != Status.OK, outcome.status),
        (chosen.violation > 0, Status.INFEASIBLE),
        (scores.least().beats(chosen, tie()), Status.LOCAL_OPTIMUM),
        (
            (size > 2) & (index % max(size - 1, 1) == 0) & (policy.interval < jnp.inf),
            Status.ON_BOUND,
        ),
        otherwise=Status.OPTIMAL,
    )
    return replace_due_units(subject._typical(), as_optimum(policy, outcome, status))


def _is_listed(space: Any) -> bool:
    return space is not None and isinstance(space.interval, OneOf)


def _score(value: Any, outcome: Any, constraints: Any) -> Score:
    return score(jnp.hstack([value, *(jnp.ravel(limit._excess(outcome)) for limit in constraints)]))


def _at(subject: Any, interval: Array, constraints: Any, status: Status) -> Optimum[Any]:
    """An interval as the optimum, unless it breaks a constraint."""
    policy = unchecked(NextInspection, interval=interval)
    outcome = subject.evaluate(policy)
    broken = outcome.status.ok & (_score(0.0, outcome, constraints).violation > 0)
    return as_optimum(policy, outcome, first_status((broken, Status.INFEASIBLE), otherwise=status))


def _search(inputs: Any, objective: Any, never: bool) -> tuple[Optimum[Any], Array]:
    """The optimum, and the share of the wear that the unit which sets its interval lacks."""
    subject, space, constraints = inputs

    def solve(share: Array, *_: Array) -> tuple[Array, Optimum[Any]]:
        best = _first_minimum(inputs, objective, never, share)
        return jnp.where(best.status == Status.ACT_NOW, jnp.nan, best.policy.interval), best

    shapes = jax.eval_shape(solve, jnp.zeros(()))[1]
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    shortest = shortest_wait(subject._draws(), solve, blank, listed=_is_listed(space))
    held = _at(subject, shortest.found.policy.interval, constraints, Status.CONSTRAINED)
    return select(shortest.is_held, held, shortest.own), shortest.share


@eqx.filter_custom_jvp
def _optimum(inputs: Any, objective: Any, never: bool) -> Optimum[Any]:
    return batched_like(_search(inputs, objective, never)[0], inputs)


@_optimum.def_jvp
@library_settings()
def _optimum_jvp(primals: Any, tangents: Any) -> Any:
    inputs, objective, never = primals
    best, share = _search(frozen(inputs), frozen(objective), never)

    def moved(inputs: Any) -> Optimum[Any]:
        policy = _first_minimum(inputs, objective, never, share).policy
        return batched_like(as_optimum(policy, inputs[0].evaluate(policy), best.status), inputs)

    return eqx.filter_jvp(moved, (inputs,), (tangents[0],))
