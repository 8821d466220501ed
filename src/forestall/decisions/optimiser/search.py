"""The search for one element's optimum, and its broadcast over a batch."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import dynamic_fields, is_valid, replace
from ..._base.status import Status, first_status
from ..._base.tracing import as_float, is_traced
from ..._base.trees import frozen, take
from ..._runtime.batching import batch_shape, map_batch
from ..._runtime.derivatives import batched_like, isolate
from ..._runtime.programs import compiled, library_settings
from ..._runtime.shortening import of_arrays, shortened
from ..constraints import Constraint, Objective, objective_value
from ..outcomes import Optimum, blank_failures
from ..policies import EvenlySpaced, Schedule
from ..spaces import AnySchedule, is_space
from .case import Found, Values, better, search_case
from .descent import Descent
from .direct import Shortcut, solve_directly
from .fields import FieldLayout
from .gaps import Gaps, warn_of_gaps
from .hints import Hints
from .implicit import track_optimum
from .layout import Layout
from .results import as_optimum, known_outcome
from .scan import Walk
from .schedules import ScheduleLayout
from .score import Score, accuracy, score, tie, unusable
from .subject import Subject

_LIST_CHUNK = 64
# A batch of up to so many elements waits longer for its program than it takes to run many times.
_SMALL_BATCH = 64


class _Verdict(NamedTuple):
    found: Found
    # Whether `first_minimum` passed over a lower point.
    passed_over: Array
    # Whether a scan met the constraints, or was cut short on its way to them.
    may_be_feasible: Array
    # Whether a better policy may lie among those that could not be evaluated.
    hidden: Array


class Question(NamedTuple):
    """The arguments of `Model.optimize`, once they are checked."""

    # None stands for the model's default space.
    space: Any
    objective: Objective
    constraints: tuple[Constraint, ...]
    never: bool


class Optimiser:
    """How a model answers `optimize`. A model's `Tuning` names one.

    This one scans the space and refines the best points. A subclass may adjust that search, take a
    shortcut for the usual question, or `solve` in a way of its own.
    """

    def solve(self, subject: Subject, question: Question) -> Optimum[Any]:
        """The best policy for every element of a batch of models, or for an ensemble."""
        return optimize(subject, question)

    def hints(self, model: Any, space: Any) -> Hints:
        """What the search should know about one element's objective over `space`."""
        first = dynamic_fields(type(space))[0].metadata.get("range")
        never = first is not None and first.holds(math.inf)
        return Hints(points=model.tuning.scan_points, never=never)

    def chunk(self, model: Any, space: Any) -> int:
        """How many elements to search at once. `space` is None for the default one."""
        return model.tuning.search_chunk

    def shortcut(self, model: Any, space: Any) -> Shortcut | None:
        """A faster global method for the default objective with no constraints, if there is one."""
        return None


def optimize(subject: Subject, question: Question) -> Optimum[Any]:
    """The shared search, with the hints and the shortcut of the model's `Optimiser`."""
    space, objective, constraints, never = question
    if not (space is None or is_space(space)):
        raise ValueError("there is nothing to search: put Between or OneOf in a field of the space")
    tuning, is_ensemble = subject._draws().tuning, subject._draws() is not subject
    model = tuning._simplify_model(subject._draws())
    usual = objective is None and not constraints and not is_ensemble
    if usual and (shortcut := tuning._optimiser.shortcut(model, space)):
        best, hidden = solve_directly(model, space, shortcut=shortcut, never=never)
    else:
        space = None if space is None else tuning._simplify_policy(space)
        chunk = 1 if is_ensemble else tuning._optimiser.chunk(model, space)
        inputs = (subject._with_draws(model), space, constraints)
        best, hidden = _optimize(inputs, objective, never=never, chunk=chunk)
    warn_of_gaps(hidden)
    return _unpadded(best)


def _unpadded(best: Optimum[Any]) -> Optimum[Any]:
    """A single concrete schedule needs no padding."""
    plan = best.policy
    if not isinstance(plan, Schedule) or is_traced(best) or plan.times.ndim > 1:
        return best
    times = np.asarray(plan.times)
    return replace(best, policy=replace(plan, times=as_float(times[times != np.inf])))


@compiled
def _optimize(inputs: Any, objective: Any, *, never: bool, chunk: int) -> Any:
    # Values alone make a smaller program, but take more work. A large batch would feel that.
    small = math.prod(batch_shape(inputs)) <= _SMALL_BATCH

    def optima(inputs: Any, objective: Any) -> tuple[Optimum[Any], Array]:
        best, hidden = map_batch(
            lambda *element: _optimize_element(element, objective, never, small),
            *inputs,
            chunk=chunk,
        )
        return blank_failures(best, inputs), hidden

    flat, arrays = of_arrays(optima, inputs, objective)
    return shortened(flat, inline=True)(*arrays)


def _pose(inputs: Any, objective: Any, never: bool) -> tuple[Layout, Values, Hints]:
    """One element's model, space and constraints, as a function of a case and a point."""
    model, space, constraints = inputs
    given, tuning = space is not None, model._draws().tuning
    space = space if given else tuning._simplify_policy(model.default_space())
    hints = tuning._optimiser.hints(model._typical(), space)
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


def _optimize_element(
    inputs: Any, objective: Any, never: bool, small: bool
) -> tuple[Optimum[Any], Array]:
    """The optimum, and whether a better one may lie where the model could not be evaluated."""
    valid = is_valid(inputs)
    layout, values, hints = _pose(frozen(inputs), frozen(objective), never)
    hints = hints._replace(by_values=hints.by_values and small)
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

    settled = _Settled(layout.policy(case, descent.point), case, descent, status.ok)
    policy, outcome = _followed((inputs, objective), frozen(settled), never)
    # Where nothing could be evaluated, the model knows the reason best.
    status = first_status(
        (~valid, status),
        (~outcome.status.ok | (outcome.status == Status.ACT_NOW), outcome.status),
        otherwise=status,
    )

    if isinstance(policy, EvenlySpaced) and policy.replace_at is None:
        policy = replace(policy, replace_at=as_float(jnp.inf))
    return as_optimum(policy, outcome, status), hidden & (status == Status.NOT_CONVERGED)


class _Settled(NamedTuple):
    policy: Any
    case: Any
    descent: Descent
    ok: Array


@eqx.filter_custom_jvp
def _followed(problem: Any, settled: _Settled, never: bool) -> tuple[Any, Any]:
    """The policy and outcome that the search found. Only their derivative needs the `problem`."""
    return batched_like((settled.policy, settled.descent.outcome), (problem, settled.ok))


@_followed.def_jvp
@library_settings()
def _followed_jvp(primals: Any, tangents: Any) -> Any:
    problem, (_, case, descent, ok), never = primals
    # A descent that started outside the constraints may have ended at a far higher objective.
    scale = jnp.fmax(descent.scale, jnp.abs(descent.values[0]))

    def moved(problem: Any) -> tuple[Any, Any]:
        inputs, objective = isolate(problem, ok)
        layout, values, _ = _pose(inputs, objective, never)

        def scaled(point: Array) -> Array:
            own = values(case, point)[0].at[0].divide(scale)
            return jnp.concatenate([own, layout.margins(case, point)])

        point = descent.point
        if layout.size:
            point = track_optimum(scaled, point, descent.multipliers * (descent.scale / scale))
        policy = layout.policy(case, point)
        outcome = known_outcome(descent.outcome, inputs[0], policy)
        return batched_like((policy, outcome), (problem, ok))

    return eqx.filter_jvp(moved, (problem,), (tangents[0],))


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
        found, no = Found(case, blank._replace(outcome=outcome), best), jnp.asarray(False)
        return _Verdict(found, no, no, scores.is_unknown().any())

    def try_case(best: Found, case: Any) -> tuple[Found, tuple[Score, Walk]]:
        found, grid = search_case(layout, values, hints, valid, Found(case, blank, unusable()))
        return better(layout, best, found), (found.score, grid)

    def hides(case: Any, gaps: Gaps) -> Array:
        # What lies beyond a first minimum does not compete with it.
        judge = gaps.are_most if hints.first_minimum else gaps.may_hide_better
        return judge(best.score, layout.rows(case))

    start = Found(take(cases, 0), blank, unusable())
    best, (scores, grids) = jax.lax.scan(try_case, start, cases)
    feasible = grids.best.score.violation == 0
    passed_over = grids.best.score.beats(scores, tie()).any() & hints.first_minimum
    hidden = jax.vmap(hides)(cases, grids.gaps).any()
    if not hints.first_minimum:
        # A descent loses its scanned point if it starts in a gap that is narrower than a row.
        lost = jnp.isinf(scores.violation) | (scores.violation == 0)
        hidden |= jnp.any(feasible & lost & grids.best.score.beats(best.score, accuracy()))
    return _Verdict(best, passed_over, jnp.any(grids.cut_short | feasible), hidden)
