"""The best plan: a global search of tables, and then a descent with the numbers of tests fixed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import is_valid, replace, unchecked
from ..._base.status import Status, first_status
from ..._base.tracing import by_precision
from ..._base.trees import frozen, select, take
from ..._runtime.batching import map_batch
from ..._runtime.derivatives import isolate
from ..._runtime.programs import compiled
from ...decisions.constraints import Constraint, Objective
from ...decisions.optimiser import Subject, as_optimum, known_outcome
from ...decisions.optimiser.descent import Descent, descend
from ...decisions.optimiser.implicit import track_optimum
from ...decisions.optimiser.score import Score, score, tie
from ...decisions.outcomes import Optimum, blank_failures
from ...decisions.spaces import Between, OneOf, is_searched, is_space
from ...laws import Exponential
from .checks import Found, best_intervals
from .curves import profiles
from .goal import Goal
from .hardware import Voted
from .outcome import SafetyOutcome
from .plan import ProofTests
from .tables import Problem

# Ranges are tabulated until no plan in them can be better by this share of the objective. Where the
# cost has no steps, the descent needs only a rough start.
_TOLERANCE, _SMOOTH_TOLERANCE = 2e-3, 0.1
# A range of overhaul times is scanned at so many points, and again around the best. Each scan has
# its own tolerance.
_OVERHAULS, _ZOOM_TOLERANCES = 10, (0.2, 0.05, 0.02, 0.01)
# No descent mends a limit that the best of a whole range breaks by this share.
_FAR_FROM_FEASIBLE = 1.0
# A life that ages is taken to have a shape in this range: a few slopes may miss a steeper stretch,
# and a hazard that starts late has an infinite slope.
_LEAST_SHAPE, _MOST_SHAPE = 4.0, 50.0
# An ensemble's worst draws differ from plan to plan, so its tables may be off by this share.
_TAIL_DOUBT = 0.25
# The default range stops at so many mean lives, and a little short of the least possible risk.
LONGEST_LIVES, _NEARLY_FEASIBLE = 30.0, 0.1


def cheapest_plan(
    subject: Subject,
    space: ProofTests | None,
    objective: Objective,
    constraints: tuple[Constraint, ...],
    never: bool,
) -> Optimum[SafetyOutcome]:
    """The best plan for every element of a batch. See `Model.optimize`."""
    if not (space is None or is_space(space)):
        raise ValueError("there is nothing to search: put Between or OneOf in a field of the space")
    return _optimize(subject, space, constraints, objective, never=never)


@compiled
def _optimize(subject: Any, space: Any, constraints: Any, objective: Any, *, never: bool) -> Any:
    def element(subject: Any, space: Any, constraints: Any) -> Optimum[SafetyOutcome]:
        return _optimize_element(_Search(subject, space, constraints, objective), never)

    inputs, model = (subject, space, constraints), subject._draws()
    chunk = 1 if model is not subject else model.tuning._optimiser.chunk(model, space)
    return blank_failures(map_batch(element, *inputs, chunk=chunk), inputs)


def _shape(group: Voted, overhaul: Array | None) -> Array:
    """The steepest slope of the group's lives on a Weibull plot near the overhaul, or else 0."""
    lives = [one._law() for one in group._channels() if type(one._law()) is not Exponential]
    if overhaul is None or not lives:
        return jnp.zeros(())
    ages = overhaul * jnp.array([0.5, 0.9, 1.0])
    hazards = jnp.stack([-life.logsf(ages) for life in lives])
    slopes = jnp.diff(jnp.log(hazards)) / jnp.diff(jnp.log(ages))
    return jnp.minimum(jnp.fmax(slopes, _LEAST_SHAPE).max(), _MOST_SHAPE)


class _Search(NamedTuple):
    """One element's question. A plan's `times` are each group's interval and then any overhaul."""

    subject: Any
    given: ProofTests | None
    constraints: tuple[Constraint, ...]
    objective: Objective

    def groups(self) -> tuple[Any, ...]:
        return self.subject._typical().groups

    def lives(self) -> Array:
        """The longest typical life in each group."""
        ages = [[one._time_scale() for one in g._channels()] for g in self.groups()]
        return jnp.stack([jnp.stack(each).max() for each in ages])

    def space(self) -> ProofTests:
        if self.given is not None:
            return self.given
        space = self.subject.default_space()
        highs = jnp.clip(LONGEST_LIVES * self.lives(), space.interval.low, space.interval.high)
        # A test can find nothing in a group that has no hidden faults.
        never = unchecked(OneOf, values=jnp.full(1, jnp.inf, float))
        ranges = [
            replace(space.interval, high=high) if group._hides_faults().any() else never
            for group, high in zip(self.groups(), highs, strict=True)
        ]
        return replace(space, interval=tuple(ranges) if len(ranges) > 1 else ranges[0])

    def entries(self) -> tuple[Any, ...]:
        space = self.space()
        intervals = space._each("interval", len(self.groups()))
        return intervals if space.overhaul is None else (*intervals, space.overhaul)

    def plan(self, times: Array) -> ProofTests:
        space, count = self.space(), len(self.groups())
        is_tuple = count > 1 or isinstance(space.interval, tuple)
        return replace(
            space,
            interval=tuple(times[:count]) if is_tuple else times[0],
            overhaul=None if space.overhaul is None else times[count],
        )

    def ticks(self) -> Array:
        """The ticks in each group's interval."""
        return jnp.stack([table.ticks for table in self.space()._timetables(self.groups())])

    def goal(self) -> Goal:
        return Goal.of(self.subject, self.objective, self.constraints, len(self.groups()))

    def at_overhaul(
        self, overhaul: Array | None, never: bool, active: Array, tolerance: Array | float
    ) -> Found:
        """The best of the tables, with the plan's `times` as its intervals."""
        groups, goal, model = self.groups(), self.goal(), self.subject._draws()
        entries = self.entries()[: len(groups)]
        has_ranges = any(isinstance(entry, Between) for entry in entries)

        def times(intervals: Array) -> Array:
            return intervals if overhaul is None else jnp.append(intervals, overhaul)

        def curves(intervals: Array) -> Array:
            return profiles(groups, self.plan(times(intervals))._timetables(groups), overhaul)

        centres = jnp.ones(len(entries))
        if has_ranges:
            centres = self.lives() / 100 if overhaul is None else centres * overhaul / 3
        rate = model.discount_rate
        problem = Problem(
            evaluate=lambda intervals: self.subject.evaluate(self.plan(times(intervals))),
            profiles=curves if has_ranges and "peak" in goal.kinds else None,
            goal=goal,
            entries=entries,
            centres=centres,
            reach=None if overhaul is None else overhaul * self.ticks(),
            drift=0.0 if rate is None or overhaul is None else rate.max() * overhaul,
            shapes=jnp.stack([_shape(group, overhaul) for group in groups]),
            never=never and any(map(is_searched, entries)),
            doubt=_TAIL_DOUBT * (getattr(self.subject, "tail", 1.0) < 1),
            tolerance=tolerance,
            is_rough=has_ranges and isinstance(self.space().overhaul, Between),
            chunk=model.tuning._chunk(model, self.space()) if model is self.subject else 1,
        )
        if problem.is_smooth():
            problem = problem._replace(tolerance=_SMOOTH_TOLERANCE, is_rough=True)
        found = best_intervals(problem, active)
        proven = found.proven
        if has_ranges and len(groups) > 1 and not problem.is_smooth():
            # The tables bound neither how the groups' peaks meet nor which draws are the worst.
            proven &= (overhaul is None or "peak" not in goal.kinds) & (problem.doubt == 0)
        return found._replace(intervals=times(found.intervals), proven=proven)

    def scan(self, never: bool, active: Array) -> Found:
        """The best of the tables over all the overhaul times."""
        overhaul = self.space().overhaul
        if not is_searched(overhaul):
            return self.at_overhaul(overhaul, never, active, _TOLERANCE)

        def each(overhauls: Array, tolerance: Array | float) -> Found:
            return jax.lax.map(
                lambda time: self.at_overhaul(time, never, active, tolerance), overhauls
            )

        def zoom(ends: Array, tolerance: Array) -> tuple[Array, Found]:
            times = ends[0] * (ends[1] / ends[0]) ** np.linspace(0, 1, _OVERHAULS)
            found = each(times.at[-1].set(ends[1]), tolerance)
            around = jnp.clip(found.score.argbest() + np.array([-1, 1]), 0, _OVERHAULS - 1)
            return found.intervals[around, -1], found

        if isinstance(overhaul, OneOf):
            found = each(overhaul.values, _TOLERANCE)
            proven = found.proven.all()
        else:
            ends = jnp.stack([overhaul.low, overhaul.high])
            found = jax.lax.scan(zoom, ends, jnp.array(_ZOOM_TOLERANCES))[1]
            found = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), found)
            # The cost has a step wherever a test moves past the overhaul, and a scan may miss one.
            proven = jnp.asarray(False)
        best = take(found, found.score.argbest())
        return best._replace(
            complete=found.complete.all(), proven=proven, cut_short=found.cut_short.any()
        )


class _Cell(NamedTuple):
    """The plans near `start` that have its numbers of tests, within which the outcome is smooth.

    A point holds, for each `Between`, the logarithm of its time over that of the start.
    """

    search: _Search
    start: Array

    def ranges(self) -> dict[int, Between]:
        entries = enumerate(self.search.entries())
        return {index: entry for index, entry in entries if isinstance(entry, Between)}

    def _finite_times(self, point: Array) -> Array:
        """The times, with a range's end in place of never."""
        times, steps = [], iter(point)
        for entry, start in zip(self.search.entries(), self.start, strict=True):
            if isinstance(entry, Between):
                times.append(jnp.minimum(start, frozen(entry.high)) * jnp.exp(next(steps)))
            elif isinstance(entry, OneOf):
                times.append(entry.values[jnp.argmax(entry.values == start)])
            else:
                times.append(entry)
        return jnp.stack(times)

    def times(self, point: Array) -> Array:
        times = self._finite_times(point)
        for index, entry in self.ranges().items():
            # Rounding must not take a time out of its range.
            rounding = jnp.clip(times[index], entry.low, entry.high) - times[index]
            times = times.at[index].add(frozen(rounding))
        return jnp.where(self.start < jnp.inf, times, jnp.inf)

    def values(self, point: Array) -> tuple[Array, SafetyOutcome]:
        outcome = self.search.subject.evaluate(self.search.plan(self.times(point)))
        return self.search.goal().judge(outcome), outcome

    def bounds(self, point: Array) -> Array:
        """How far each time lies past either end of its range."""
        times, ranges = self._finite_times(point), self.ranges().items()
        return jnp.log(
            jnp.array([[e.low / times[i], times[i] / e.high] for i, e in ranges])
        ).ravel()

    def margins(self, point: Array) -> Array:
        """The `bounds`, and how far each group is past having a test more or a test less."""
        search, count = self.search, len(self.search.groups())
        if search.space().overhaul is None:
            return self.bounds(point)
        tables = frozen(search.plan(self.start)._timetables(search.groups()))
        made = jnp.stack([table.ticks_before(self.start[-1]) for table in tables])
        moves = np.array(
            [index in self.ranges() or count in self.ranges() for index in range(count)]
        )
        moves &= self.start[:count] < jnp.inf
        applies = jnp.concatenate([moves, moves & (made > 0)])

        def past(times: Array) -> Array:
            ticks = times[-1] * search.ticks() / jnp.where(moves, times[:count], 1.0)
            ratios = jnp.concatenate([ticks / (made + 1), made / ticks])
            return jnp.log(jnp.where(applies, ratios, 0.5))

        # Stay clear of each jump by more than rounding, unless the start is closer to it.
        inset = jnp.minimum(by_precision(1e-11, 2e-5), -frozen(past(self.start)))
        return jnp.concatenate([self.bounds(point), past(self._finite_times(point)) + inset])


def _refine(cell: _Cell, found: Found, active: Array) -> tuple[Descent, Score]:
    """Descend from the best of the tables."""
    origin, values = jnp.zeros(len(cell.ranges())), cell.search.goal().judge(found.outcome)
    multipliers = jnp.zeros(values.size - 1 + (cell.margins(origin).size if origin.size else 0))
    start = Descent(origin, values, found.outcome, multipliers, jnp.ones(()), jnp.asarray(True))
    if not origin.size:
        return start, found.score
    descent = descend(
        cell.values, cell.margins, start, jnp.asarray(0.1, float), jnp.zeros(()), active
    )
    # A descent that does not settle at a kink, or in the noise of a flat cost, leaves the start.
    is_worse = found.score.beats(score(descent.values), 10 * tie())
    keeps_start = is_worse | (~descent.converged & ~score(descent.values).beats(found.score, tie()))
    if cell.search.space().overhaul is None:
        # There are no kinks then, so that is a failure.
        start = start._replace(converged=jnp.asarray(False))
    descent = select(keeps_start, start, descent)
    return descent, score(descent.values)


def _optimize_element(search: _Search, never: bool) -> Optimum[SafetyOutcome]:
    valid, fixed = is_valid(search[:3]), frozen(search)
    found = fixed.scan(never, valid)
    cell = _Cell(fixed, found.intervals)
    hopeful = valid & found.complete & (found.score.violation < _FAR_FROM_FEASIBLE)
    descent, best = frozen(_refine(cell, found, hopeful))
    limits, times = descent.values.size - 1, cell.times(descent.point)

    on_bound = jnp.any(cell.bounds(descent.point) > -by_precision(1e-9, 1e-5))
    for entry, time in zip(fixed.entries(), times, strict=True):
        if isinstance(entry, OneOf) and entry.values.size > 2:
            on_bound |= (time == entry.values.min()) | (time == entry.values.max())
    searched = np.array([is_searched(entry) for entry in fixed.entries()[: len(fixed.groups())]])
    idle = searched.any() & jnp.all((times[: searched.size] == jnp.inf) | ~searched)
    in_doubt = ((search.given is None) | ~found.proven) & (best.violation < _NEARLY_FEASIBLE)
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (~found.outcome.status.ok, found.outcome.status),
        (~found.complete | jnp.isinf(best.violation), Status.NOT_CONVERGED),
        ((best.violation > 0) & (in_doubt | found.cut_short), Status.NOT_CONVERGED),
        (best.violation > 0, Status.INFEASIBLE),
        (~descent.converged, Status.NOT_CONVERGED),
        (idle, Status.DO_NOTHING),
        (~found.proven, Status.UNPROVEN),
        (jnp.any(descent.multipliers[:limits] > 0), Status.CONSTRAINED),
        (on_bound, Status.ON_BOUND),
        otherwise=Status.OPTIMAL,
    )

    cell, point = _Cell(isolate(search, status.ok), found.intervals), descent.point
    if point.size:
        scale = jnp.fmax(descent.scale, jnp.abs(descent.values[0]))

        def problem(point: Array) -> Array:
            return jnp.concatenate([cell.values(point)[0].at[0].divide(scale), cell.margins(point)])

        point = track_optimum(problem, point, descent.multipliers * (descent.scale / scale))
    plan = cell.search.plan(cell.times(point))
    return as_optimum(plan, known_outcome(descent.outcome, cell.search.subject, plan), status)
