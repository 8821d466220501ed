"""The search for one element's optimum, and its broadcast over a batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import is_valid, replace
from ..._base.status import Status, first_status
from ..._base.tracing import as_float, is_traced
from ..._base.trees import frozen, select, take
from ..._runtime.batching import map_batch
from ..._runtime.derivatives import isolate
from ..._runtime.programs import compiled
from ..constraints import Constraint, Objective, objective_value
from ..outcomes import Optimum, blank_failures
from ..policies import EvenlySpaced, Schedule
from ..spaces import AnySchedule, is_space
from .descent import Descent, descend
from .direct import solve_directly
from .fields import FieldLayout
from .gaps import Gaps, warn_of_gaps
from .hints import Hints
from .implicit import track_optimum
from .layout import Layout
from .results import as_optimum, known_outcome
from .scan import Scan, scan
from .schedules import ScheduleLayout
from .score import Score, accuracy, score, tie, unusable
from .subject import Subject

_LIST_CHUNK = 64
_MAX_DESCENTS = 200

# The objective and then the constraints' excesses, and the outcome, for a case and a point.
Values = Callable[[Any, Array], tuple[Array, Any]]


class _Found(NamedTuple):
    case: Any
    descent: Descent
    score: Score


class _Verdict(NamedTuple):
    found: _Found
    # Whether `first_minimum` passed over a lower point.
    passed_over: Array
    # Whether a scan met the constraints, or was cut short on its way to them.
    may_be_feasible: Array
    # Whether a better policy may lie among those that could not be evaluated.
    hidden: Array


def optimize(
    subject: Subject,
    space: Any,
    objective: Objective,
    constraints: tuple[Constraint, ...],
    never: bool,
) -> Optimum[Any]:
    """The best policy for every element of a batch. See `Model.optimize`."""
    if not (space is None or is_space(space)):
        raise ValueError("there is nothing to search: put Between or OneOf in a field of the space")
    tuning, is_ensemble = subject._draws().tuning, subject._draws() is not subject
    model, space = tuning._search_problem(subject._draws(), space)
    subject = subject._with_draws(model)
    usual = objective is None and not constraints and not is_ensemble
    if usual and (own := tuning._solver(model, space)):
        best, hidden = solve_directly(model, space, solver=own[0], chunk=own[1], never=never)
    else:
        space = None if space is None else tuning._simplify_policy(space)
        chunk = 1 if is_ensemble else tuning._search_chunk(model, space)
        best, hidden = _optimize(subject, space, constraints, objective, never=never, chunk=chunk)
    warn_of_gaps(hidden)
    return tuning._search_result(subject._typical(), _unpadded(best))


def _unpadded(best: Optimum[Any]) -> Optimum[Any]:
    """A single concrete schedule needs no padding."""
    plan = best.policy
    if not isinstance(plan, Schedule) or is_traced(best) or plan.times.ndim > 1:
        return best
    times = np.asarray(plan.times)
    return replace(best, policy=replace(plan, times=as_float(times[times != np.inf])))


@compiled
def _optimize(
    model: Any, space: Any, constraints: Any, objective: Any, *, never: bool, chunk: int
) -> Any:
    def element(model: Any, space: Any, constraints: Any) -> tuple[Optimum[Any], Array]:
        return _optimize_element(model, space, constraints, objective, never)

    inputs = (model, space, constraints)
    best, hidden = map_batch(element, *inputs, chunk=chunk)
    return blank_failures(best, inputs), hidden


def _optimize_element(
    model: Any, space: Any, constraints: Any, objective: Any, never: bool
) -> tuple[Optimum[Any], Array]:
    """The optimum, and whether a better one may lie where the model could not be evaluated."""

    def pose(model: Any, space: Any, constraints: Any) -> tuple[Layout, Values, Hints]:
        given, tuning = space is not None, model._draws().tuning
        space = space if given else tuning._simplify_policy(model.default_space())
        hints = tuning._hints(model._typical(), space)
        if given or hints.first_minimum:
            hints = hints._replace(widening=None, side_room=0.0)
        hints = hints._replace(never=hints.never and never and not hints.first_minimum)
        free = isinstance(space, AnySchedule)
        layout = ScheduleLayout(space, hints) if free else FieldLayout(space, hints)

        def values(case: Any, point: Array) -> tuple[Array, Any]:
            outcome = model.evaluate(layout.policy(case, point))
            value = objective_value(model, objective, outcome)
            # NaN stands for an unknown objective, and infinity for a policy that is ruled out.
            failed = outcome.status == Status.NOT_CONVERGED
            # A user's formulas need not hold at infinity, and a default range widens towards it.
            excused = layout.is_simple(case) & ~(failed & (given and model._draws()._is_built_in()))
            is_out = (~outcome.status.ok & ~failed) | (excused & jnp.isnan(value))
            value = jnp.where(is_out, jnp.inf, value)
            # arcsinh tames a probability that is thousands of times its limit.
            excesses = [jnp.arcsinh(limit._excess(outcome)).ravel() for limit in constraints]
            return jnp.concatenate([value[None], *excesses]).astype(float), outcome

        return layout, values, hints

    inputs = (model, space, constraints)
    valid = is_valid(inputs)
    layout, values, hints = pose(*frozen(inputs))
    found, passed_over, may_be_feasible, hidden = _search(layout, values, hints, valid)
    case, descent = frozen((found.case, found.descent))
    # A default range that could not be computed leaves only the policy of doing nothing.
    hidden |= jnp.isnan(descent.point).any()
    limits = descent.values.size - 1
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (hidden | jnp.isinf(found.score.violation), Status.NOT_CONVERGED),
        ((found.score.violation > 0) & may_be_feasible, Status.NOT_CONVERGED),
        (found.score.violation > 0, Status.INFEASIBLE),
        (~descent.converged, Status.NOT_CONVERGED),
        (jnp.any(descent.multipliers[:limits] > 0), Status.CONSTRAINED),
        (passed_over, Status.LOCAL_OPTIMUM),
        otherwise=layout.status(case, descent.point),
    )

    model, space, constraints = isolate(inputs, status.ok)
    layout, values, _ = pose(model, space, constraints)

    # A descent that started outside the constraints may have ended at a far higher objective.
    scale = jnp.fmax(descent.scale, jnp.abs(descent.values[0]))

    def problem(point: Array) -> Array:
        scaled = values(case, point)[0].at[0].divide(scale)
        return jnp.concatenate([scaled, layout.margins(case, point)])

    point = descent.point
    if layout.size:
        point = track_optimum(problem, point, descent.multipliers * (descent.scale / scale))
    policy = layout.policy(case, point)
    outcome = known_outcome(descent.outcome, model, policy)
    # Where nothing could be evaluated, the model knows the reason best.
    status = first_status(
        (~valid, status),
        (~outcome.status.ok | (outcome.status == Status.ACT_NOW), outcome.status),
        otherwise=status,
    )

    if isinstance(policy, EvenlySpaced) and policy.replace_at is None:
        policy = replace(policy, replace_at=as_float(jnp.inf))
    return as_optimum(policy, outcome, status), hidden & (status == Status.NOT_CONVERGED)


def _search(layout: Layout, values: Values, hints: Hints, valid: Array) -> _Verdict:
    """The best of all cases, and what their scans say of it."""
    cases, origin = layout.cases(), jnp.zeros(layout.size)
    shapes = jax.eval_shape(values, take(cases, 0), origin)
    numbers, outcome = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    multipliers = jnp.zeros(numbers.size - 1 + layout.margins(take(cases, 0), origin).size)
    blank = Descent(
        origin, numbers + jnp.nan, outcome, multipliers, jnp.ones(()), jnp.asarray(True)
    )

    if layout.size == 0:
        indices = jnp.arange(len(cases.inspections))
        numbers, outcomes = map_batch(
            lambda index: values(take(cases, index), origin), indices, chunk=_LIST_CHUNK
        )
        scores = score(numbers)
        bonus = jax.vmap(layout.is_simple)(cases) * tie() * jnp.abs(scores.value)
        index = Score(scores.violation, scores.value - bonus).argbest()
        case, outcome, best = take((cases, outcomes, scores), index)
        found, no = _Found(case, blank._replace(outcome=outcome), best), jnp.asarray(False)
        return _Verdict(found, no, no, scores.is_unknown().any())

    def try_case(best: _Found, case: Any) -> tuple[_Found, tuple[Score, Scan]]:
        found, grid = _search_case(layout, values, hints, valid, _Found(case, blank, unusable()))
        return _better(layout, best, found), (found.score, grid)

    def hides(case: Any, gaps: Gaps) -> Array:
        # What lies beyond a first minimum does not compete with it.
        judge = gaps.are_most if hints.first_minimum else gaps.may_hide_better
        return judge(best.score, layout.rows(case))

    start = _Found(take(cases, 0), blank, unusable())
    best, (scores, grids) = jax.lax.scan(try_case, start, cases)
    feasible = grids.lowest.violation == 0
    passed_over = grids.lowest.beats(scores, tie()).any() & hints.first_minimum
    hidden = jax.vmap(hides)(cases, grids.gaps).any()
    if not hints.first_minimum:
        # A descent loses its scanned point if it starts in a gap that is narrower than a row.
        lost = jnp.isinf(scores.violation) | (scores.violation == 0)
        hidden |= jnp.any(feasible & lost & grids.lowest.beats(best.score, accuracy()))
    return _Verdict(best, passed_over, jnp.any(grids.cut_short | feasible), hidden)


def _better(layout: Layout, old: _Found, new: _Found) -> _Found:
    preference = layout.is_simple(old.case).astype(float) - layout.is_simple(new.case)
    # Among equals, a converged descent is worth more than the last digits of the objective.
    settled = old.descent.converged.astype(float) - new.descent.converged
    margin = tie() * jnp.where(preference != 0, preference, settled + 1e-3)
    return select(new.score.beats(old.score, margin) | jnp.isinf(old.score.violation), new, old)


def _search_case(
    layout: Layout, values: Values, hints: Hints, valid: Array, nothing: _Found
) -> tuple[_Found, Scan]:
    """Scan one case, descend from its minima, then try neighbours while they improve on it."""
    case = nothing.case
    grid = scan(
        lambda row, column: score(values(case, layout.candidate(case, row, column))[0]),
        jnp.where(valid, layout.rows(case), 0),
        layout.columns,
        1 if hints.first_minimum else hints.starts,
        hints.first_minimum,
        layout.widening,
    )
    minima = grid.starts

    def step(state: tuple[_Found, Array, Any, Array]) -> tuple[_Found, Array, Any, Array]:
        best, waiting, nearby, count = state
        index = jnp.argmax(waiting)
        row = minima.row[index]
        own, point = case, layout.candidate(case, row, minima.column[index])
        if layout.widening is not None:
            own, point = layout.widened(case, grid.ends, point)
        start = own, point, minima.curvature[index] * (layout.size == 1), waiting[index]
        if nearby is not None:
            cases, others, applies = nearby
            other = jnp.argmax(applies)
            start = select(
                start[3], start, (take(cases, other), others[other], 0.0, applies[other])
            )
            nearby = cases, others, applies & (waiting.any() | (jnp.arange(applies.size) != other))
        own, point = layout.settle(*start[:2])
        reach = layout.reach(own, row)
        descent = descend(
            lambda at: values(own, at),
            lambda at: layout.margins(own, at),
            nothing.descent._replace(point=point),
            reach,
            start[2] / reach**2,
            start[3],
        )
        descent = descent._replace(point=layout.settle(own, descent.point)[1])
        new = _better(layout, best, _Found(own, descent, score(descent.values)))
        if nearby is not None:
            improved = new.score.beats(best.score, tie())
            nearby = select(improved, layout.neighbours(new.case, new.descent.point), nearby)
        return new, waiting & (jnp.arange(waiting.size) != index), nearby, count + 1

    def goes_on(state: tuple[_Found, Array, Any, Array]) -> Array:
        _, waiting, nearby, count = state
        return (waiting.any() | (nearby is not None and nearby[2].any())) & (count < _MAX_DESCENTS)

    nearby = jax.tree.map(jnp.zeros_like, layout.neighbours(case, nothing.descent.point))
    # One descent runs even if the scan found nothing usable, to learn the model's reason.
    waiting = jnp.isfinite(minima.score.violation).at[0].set(valid)
    start = (nothing, waiting, nearby, jnp.zeros((), int))
    best, _, _, count = jax.lax.while_loop(goes_on, step, start)
    converged = best.descent.converged & (count < _MAX_DESCENTS)
    return best._replace(descent=best.descent._replace(converged=converged)), grid
