"""The best rule: found on a grid, written as a table, and then priced as any other table is."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._base.module import is_valid, replace, unchecked
from ...._base.status import Status, first_status
from ...._base.tracing import as_float, by_precision, is_traced
from ...._base.trees import frozen, select
from ...._numerics.roots import find_root
from ...._runtime.batching import Batched, batch_shape, map_batch
from ...._runtime.derivatives import batched_like, isolate, when_any
from ...._runtime.jacobians import any_mode
from ...._runtime.programs import compiled, library_settings
from ....decisions.constraints import Constraint, Objective
from ....decisions.optimiser.results import as_optimum
from ....decisions.outcomes import Optimum, blank_failures, within_range
from ....decisions.spaces import OneOf
from ....degradation.course import Course
from ..base import Monitored
from ..cycle import Cycle, Means
from .bands import MAX_LINES, finite_rule
from .chain import Chain, Grid
from .evaluation import cell_count, expected_cycle
from .iteration import Limits, Sight, Solution, iterate
from .policies import AnyRule, Rule
from .wait_range import WaitRange
from .wear import Wear

# The nodes of the grid: for the plainest problems, for others, and at each of many ages.
_COARSE, _FINE, _AGED = 64, 384, 192
# The coarse grid serves up to this wear at failure, in standard units.
_COARSE_REACH = 64.0
# On a power-law clock: the rows of the table, and the ages of the grid in each.
_ROWS, _AGES_IN_ROW = 24, 4
# The rows end at the age that about exp(−this) of the units would outlive.
_OLD = 6.0
# If the grid misjudges its own rule's cost by more than this share, it was too coarse to trust.
_MISJUDGED = 0.01
_CHUNK = 16


class _Found(NamedTuple):
    rule: Rule
    cost_rate: Array
    status: Status


def chunk_of(model: Monitored, rule: Rule) -> int:
    """How many elements to evaluate at once."""
    return _CHUNK if Wear.is_plain(model) and rule.ages is None else 1


def best_rule(
    model: Monitored,
    space: AnyRule,
    objective: Objective,
    constraints: tuple[Constraint, ...],
    never: bool,
) -> Optimum[Any]:
    """The best rule for every element of a batch. See `Model.optimize`."""
    if objective is not None or constraints:
        raise ValueError(
            "a search of AnyRule minimises the cost rate, and takes no objective or subject_to. To "
            "cap the chance of failure before the next inspection, use AnyRule(max_risk=...)"
        )
    best = _optimize(model, space, never=never)
    rule = best.policy
    if is_traced(best) or rule.first_wait.ndim or not best.status.ok:
        return best
    # A single concrete table needs no padding.
    lines = [np.broadcast_arrays(*row) for row in rule._by_age()]
    ages, levels, waits = (as_float(np.concatenate(column)) for column in zip(*lines, strict=True))
    rule = replace(rule, levels=levels, waits=waits, ages=None if rule.ages is None else ages)
    return replace(best, policy=rule)


@compiled
def _optimize(model: Monitored, space: AnyRule, *, never: bool) -> Optimum[Any]:
    inputs = (model, space)
    chunk = _CHUNK if Wear.is_plain(model) and isinstance(space.wait, OneOf) else 1
    found = Batched(map_batch(_found, *frozen(inputs), chunk=chunk), len(batch_shape(inputs)))

    def element(model: Monitored, space: AnyRule, found: _Found) -> Optimum[Any]:
        return _known_optimum((model, space), found, never)

    def effort(model: Monitored, space: AnyRule, found: _Found) -> Array:
        return cell_count(model, found.rule)

    # In a second pass, tables of like length can share a chunk.
    best = map_batch(element, *inputs, found, chunk=chunk, effort=effort if chunk > 1 else None)
    return blank_failures(best, inputs)


@eqx.filter_custom_jvp
def _known_optimum(inputs: tuple[Monitored, AnyRule], found: _Found, never: bool) -> Optimum[Any]:
    """The optimum that was `found`. Its derivative goes through the search and the pricing in one,
    which takes a direction for each of the model's numbers and none for the table's."""
    return batched_like(_optimum(*inputs, found, never), (inputs, found))


@_known_optimum.def_jvp
@library_settings()
def _known_optimum_jvp(primals: Any, tangents: Any) -> Any:
    def solve(model: Monitored, space: AnyRule) -> Optimum[Any]:
        return _optimum(model, space, _found(model, space), primals[2])

    def optimum(inputs: tuple[Monitored, AnyRule]) -> Optimum[Any]:
        return batched_like(any_mode(solve, *isolate(inputs, is_valid(inputs))), primals)

    return eqx.filter_jvp(optimum, primals[:1], tangents[:1])


def _found(model: Monitored, space: AnyRule) -> _Found:
    """The best rule on a grid that suits the problem."""
    wear = Wear.of(model)
    active = is_valid((model, space)) & wear.ends
    if wear.process.power is not None:
        return _search(model, space, _AGED, active)
    if not (Wear.is_plain(model) and isinstance(space.wait, OneOf)):
        return _search(model, space, _FINE, active)
    steady = active & (wear.failure > _COARSE_REACH)
    coarse = _search(model, space, _COARSE, active & ~steady)
    return when_any(steady, lambda: _search(model, space, _FINE, steady), coarse)


def _optimum(model: Monitored, space: AnyRule, found: _Found, never: bool) -> Optimum[Any]:
    """The rule that was `found` with its true outcome, unless never inspecting is as cheap."""
    wear, rule, idle = Wear.of(model), found.rule, jnp.asarray(False)
    usable = replace(rule, first_wait=jnp.where(found.status.ok, rule.first_wait, jnp.nan))
    means, priced = expected_cycle(model, usable)
    outcome = model._outcome(means, idle, idle)
    misjudged = ~(jnp.abs(found.cost_rate - outcome.cost_rate) <= _MISJUDGED * outcome.cost_rate)
    if never and space.max_risk is None:
        unseen = model._outcome(_run_to_failure(model, wear, rule), ~idle, ~idle)
        least = jnp.where(priced.ok, outcome.cost_rate, (1 - _MISJUDGED) * found.cost_rate)
        idle = unseen.cost_rate <= least * (1 + by_precision(1e-8, 1e-5))
        outcome = select(idle, unseen, outcome)
        rule = replace(rule, first_wait=jnp.where(idle, jnp.inf, rule.first_wait))
    status = first_status(
        (~is_valid((model, space)), Status.INVALID_INPUT),
        (~wear.ends, Status.INFINITE_CYCLE),
        (idle, Status.DO_NOTHING),
        (~found.status.ok, found.status),
        (~priced.ok | misjudged, Status.NOT_CONVERGED),
        otherwise=found.status,
    )
    return as_optimum(rule, within_range(outcome), status)


def _run_to_failure(model: Monitored, wear: Wear, rule: Rule) -> Means:
    wait = finite_rule(replace(rule, first_wait=jnp.inf), wear).first_wait

    def cycle(rate: Array | None) -> Cycle:
        outlook = wear.outlook(jnp.zeros(()), wait, wear.failure, rate)
        return wear.events(outlook, wait, rate).bounded()

    return Means(cycle(None), None if model.discount_rate is None else cycle(model.discount_rate))


def _search(model: Monitored, space: AnyRule, size: int, active: Array) -> _Found:
    wear = Wear.of(model)
    starts, ages = _ages(wear)
    grid = Grid.of(wear, size, ages)
    sight = Sight.of(wear, grid, 1 if starts is None else _ROWS)
    # A hair under the cap, so that rounding cannot take a wait over it.
    max_risk = None if space.max_risk is None else space.max_risk * (1 - by_precision(1e-9, 3e-4))

    def solve(waits: Array, later: Array, counted: bool) -> Solution:
        chain = Chain.of(wear, grid, waits, model.discount_rate, model._cost_and_length)
        limits = _limits(wear, starts, waits, later, max_risk)
        return iterate(chain, grid, sight, waits, limits, active, counted=counted)

    if isinstance(space.wait, OneOf):
        waits, on_bound, capped = space.wait.values, False, False
        solution = solve(waits, jnp.ones(waits.size, bool), False)
    else:
        choices = WaitRange.of(wear, space.wait, max_risk)
        waits, solution = choices.narrowed(solve)
        on_bound, capped = choices.limits_met(waits, solution)
    status = first_status(
        (solution.cost_rate == jnp.inf, Status.INFEASIBLE),
        (jnp.isnan(solution.cost_rate), Status.NOT_CONVERGED),
        (solution.capped | capped, Status.CONSTRAINED),
        (on_bound, Status.ON_BOUND),
        otherwise=Status.OPTIMAL,
    )
    return _Found(_as_rule(wear, sight, starts, waits, solution), solution.cost_rate, status)


def _ages(wear: Wear) -> tuple[Array | None, Array]:
    """The ages at which the table's rows start, if it has rows, and those of the grid."""
    if wear.process.power is None:
        return None, jnp.zeros(1)
    # Wear that slows down changes fastest at first.
    old, power = jax.lax.stop_gradient((wear.lifespan(_OLD), wear.process.power))
    starts = old * jnp.linspace(0, 1, _ROWS + 1)[1:] ** jnp.maximum(1 / power, 1.0)
    # Round ages are easier to read.
    digit = 10 ** jnp.floor(jnp.log10(jnp.diff(starts, prepend=0.0) / 3))
    starts = jnp.append(0.0, digit * jnp.round(starts / digit))
    middles = (jnp.arange(_AGES_IN_ROW) + 0.5) / _AGES_IN_ROW
    ages = starts[:-1, None] + jnp.diff(starts)[:, None] * middles
    return starts[:-1], ages.ravel().at[0].set(0.0)


def _limits(
    wear: Wear, starts: Array | None, waits: Array, later: Array, max_risk: Array | None
) -> Limits:
    ages = jnp.zeros((1, 1, 1))
    if starts is not None:
        ages = jnp.stack([starts, jnp.append(starts[1:], starts[-1])])[..., None]
    worn = None
    if max_risk is not None and wear.noise is None:
        shapes = wear.shape(*jnp.broadcast_arrays(ages, waits)).max(axis=0)
        gaps = find_root(
            lambda gap: max_risk - wear.risk(shapes, gap), 1e-9, 1e3 + 2 * wear.failure
        )
        worn = wear.failure - gaps
    return Limits(later, max_risk, worn)


def _as_rule(
    wear: Wear, sight: Sight, starts: Array | None, waits: Array, solution: Solution
) -> Rule:
    """A line wherever the action changes. Each row is padded with copies of its last line."""
    count, readings = min(2 * waits.size + 4, MAX_LINES), sight.readings

    def row(actions: Array, reach: Array) -> tuple[Array, Array]:
        changes = actions[1:] != actions[:-1]
        number = jnp.cumsum(jnp.append(changes, (actions[-1] < waits.size) | ~changes.any()))
        # If the lines are too many, the least worn units share the first line that is kept.
        wanted = jnp.minimum(jnp.arange(count) + jnp.maximum(number[-1] - count, 0), number[-1] - 1)
        steps = jnp.sum(number <= wanted[:, None], axis=1)
        levels = wear.initial + (readings[:-1] + reach * jnp.diff(readings)) / wear.scale
        levels = jnp.append(levels, jnp.where(wear.scale > 0, jnp.inf, -jnp.inf))
        return levels[steps], jnp.append(waits, 0.0)[actions[steps]]

    actions, reach = solution.choice
    if starts is not None:
        # The last row has no end, so no wait is safe in it if wear keeps speeding up. The search is
        # not told, or it would time the inspections of sound old units to dodge that row.
        speeds_up = as_float(Course(wear.process).power) > 1
        actions = actions.at[-1].set(jnp.where(speeds_up, waits.size, actions[-1]))
    levels, chosen = jax.vmap(row)(actions, reach)
    return unchecked(
        Rule,
        levels=levels.ravel(),
        waits=chosen.ravel(),
        first_wait=waits[solution.first],
        ages=None if starts is None else jnp.repeat(starts, count),
    )
