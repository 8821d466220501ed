"""Integrals of a function's risk over time, from test to test.

Every test ends a panel. A block of panels is worked at once, and accepted up to the first one on
which the quadrature rule misses a life's cumulative hazard. The next block starts there, with a
shorter panel. These are `while_loop`s: differentiate them under `any_mode`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import as_float, by_precision, float_info
from ..._base.trees import frozen, take
from ..._numerics.polynomials import apply_rule, gauss_legendre, to_integrals, to_legendre
from ...decisions.ledger import annuity, discount
from ...laws import Exponential, Law
from ...laws.inner import is_written_as_sf
from . import faults
from .hardware import Voted
from .outcome import Means, Risk
from .plan import Timetable

# The most faults that all channels together may expect in a panel. More need a finer rule.
_EXPOSURE = 2.0
# After a short panel, each one is at most this many times as long as the last.
_GROWTH = 8.0
# With more panels than these, the result is NaN.
_MOST_PANELS = 200_000
# A life's first panel crowds its nodes into this share of its width, where hazards are singular.
_FIRST_LAYER = 1e-4


class Course(NamedTuple):
    """The groups and their tests, from time 0 to the `horizon`.

    Attributes:
        groups: The groups, in series.
        timetables: The tests of each.
        horizon: The end.
        ticks: How many ticks of each timetable are used.
        discount_rate: None for no discounting.
        settled: Whether diagnosed faults are in their steady state, rather than absent at time 0.
    """

    groups: tuple[Voted, ...]
    timetables: tuple[Timetable, ...]
    horizon: Array
    ticks: Array
    discount_rate: Array | None
    settled: bool

    @classmethod
    def to_overhaul(
        cls,
        groups: tuple[Voted, ...],
        timetables: tuple[Timetable, ...],
        overhaul: Array,
        discount_rate: Array | None,
    ) -> "Course":
        ticks = jnp.stack([table.ticks_before(overhaul) for table in frozen(timetables)])
        finite = (
            table._replace(interval=jnp.where(table.interval < jnp.inf, table.interval, overhaul))
            for table in timetables
        )
        return cls(groups, tuple(finite), overhaul, ticks, discount_rate, False)

    def lives(self) -> list[Law]:
        return [channel._law() for group in self.groups for channel in group._channels()]

    def has_layers(self) -> bool:
        """Whether anything changes fast just after a test, or just after age 0."""
        ageing = any(type(life) is not Exponential for life in self.lives())
        return ageing or any(group._restoration_times() is not None for group in self.groups)

    def step(self) -> Array:
        """About the time between tests."""
        return jax.lax.stop_gradient(self.horizon / (self.ticks.max() + 1))


class Progress(NamedTuple):
    """How far a course has been followed.

    Attributes:
        time: The time reached. It is NaN after a failure.
        ticks: How many ticks of each timetable have passed.
        states: The laws of each group's hidden faults.
        totals: The integrals so far: the `Risk` of each group and then of the function.
        spent: The present cost of each group's tests, and of the repairs that they led to.
        peak: The function's highest chance of being down so far, and its time.
        width: The most that the next panel may be wide.
        pace: The latest rate of faults in all channels together.
        panels: How many have been tried.
    """

    time: Array
    ticks: Array
    states: tuple[Array, ...]
    totals: Array
    spent: Array
    peak: Array
    width: Array
    pace: Array
    panels: Array


def start(course: Course, states: tuple[Array, ...] | None = None) -> Progress:
    """The progress at time 0, by default with new channels."""
    count, zero = len(course.groups), as_float(0.0)
    return Progress(
        time=jnp.where(course.ticks.sum() < _MOST_PANELS, zero, jnp.nan),
        ticks=jnp.zeros(count),
        states=tuple(map(faults.new_state, course.groups)) if states is None else states,
        totals=jnp.zeros((count + 1, 3)),
        spent=jnp.zeros(count),
        peak=jnp.zeros(2),
        width=2 * jax.lax.stop_gradient(course.horizon),
        pace=zero,
        panels=zero,
    )


def advance(course: Course, at: Progress) -> tuple[Progress, tuple[Array, Array, Array]]:
    """Work one block. Also give its times, the chances of being down then, and what was accepted.

    The chances are those of each group and then of the function.
    """
    edges, ticks = _next_edges(course, at)
    starts, widths, step = edges[:-1], jnp.diff(edges), course.step()
    panels = _panels(course, starts, widths)
    times = starts[:, None] + panels.elapsed
    weights = panels.slope * as_float(panels.rule[-1])
    # A hazard may be infinite at the very end, where the rule has no weight.
    inside = jnp.concatenate([times[:, :-1], times[:, -2:-1]], axis=1)
    ages = jnp.full((1, 1), 1e3) * _settling_time(course) if course.settled else times

    risks, states, spent, exposure, resolved = [], [], [], jnp.zeros_like(widths), True
    for index, (group, table) in enumerate(zip(course.groups, course.timetables, strict=True)):
        hazards = [_hazard(channel._law(), inside) for channel in group._channels()]
        rates = faults.hidden_rates(group, jnp.stack(hazards, axis=1))
        for channel, hazard in zip(group._channels(), hazards, strict=True):
            integral = jax.lax.stop_gradient(jnp.sum(weights * hazard, axis=1))
            exposure += integral * (group._size / len(hazards))
            resolved &= _matches(course, channel._law(), edges, integral)
        if len(hazards) > 1 and rates[1] is not None:
            resolved &= _is_smooth(course, panels, rates[1].sum(axis=(1, 2)))

        shown, cost = _tests(group, table, ticks[index])
        laws, tested = faults.follow_hidden(group, at.states[index], panels, rates, shown, step)
        found = jnp.sum(shown * faults.hidden_chances(group, laws[..., -1]), axis=1)
        spent.append(
            jnp.sum((cost + group._each("repair_cost") * found) * group._present(), axis=1)
        )
        risks.append(faults.group_risk(group, laws, rates, ages, step))
        states.append(jnp.concatenate([at.states[index][None], tested]))
    risks.append(functools.reduce(Risk.in_series, risks))

    size = len(widths)
    count = jnp.argmin(jnp.append(resolved & (exposure <= _EXPOSURE), False))
    accepted, last = jnp.arange(size) < count, jnp.minimum(count, size - 1)
    spent = jnp.stack(spent) * discount(course.discount_rate, edges[1:])
    curves = jnp.stack([jnp.stack(risk) for risk in risks])
    totals = jnp.sum(curves * weights, axis=-1)
    down = jnp.where(accepted[:, None], risks[-1].down, 0.0).ravel()
    highest = jnp.stack([down, times.ravel()])[:, jnp.argmax(down)]

    width, exposure = jax.lax.stop_gradient((widths[last], exposure[last]))
    # Only a singular hazard makes the very first panel fail, and that needs a far shorter one.
    shorter = width / jnp.where((edges[count] == 0) & (exposure <= _EXPOSURE), 1e3, 4.0)
    longer = jnp.minimum(at.width, course.horizon) * _GROWTH**size
    stuck = (count < size) & ~(shorter > float_info().eps * edges[count] + float_info().tiny)
    stuck |= at.panels > _MOST_PANELS
    after = Progress(
        time=jnp.where(stuck, jnp.nan, edges[count]),
        ticks=jnp.maximum(at.ticks, jnp.where(accepted, ticks, 0.0).max(axis=1)),
        states=take(tuple(states), count),
        totals=at.totals + jnp.where(accepted, totals, 0.0).sum(axis=-1),
        spent=at.spent + jnp.where(accepted, spent, 0.0).sum(axis=-1),
        peak=jnp.where(highest[0] > at.peak[0], highest, at.peak),
        width=jax.lax.stop_gradient(jnp.where(count < size, shorter, longer)),
        pace=jnp.where((width > 0) & (count == size), exposure / width, 0.0),
        panels=at.panels + size,
    )
    return after, (times, curves[:, 0], accepted)


def _next_edges(course: Course, at: Progress) -> tuple[Array, Array]:
    """The edges of a block, and for each group the tick at the end of each panel, or 0."""
    size, count = _block_size(course), len(course.groups)
    order = as_float(np.arange(1, size + 1))
    numbers = at.ticks[:, None] + order
    intervals, per_interval = (
        jnp.stack(part)[:, None] for part in zip(*(t[:2] for t in course.timetables), strict=True)
    )
    tests = jnp.where(
        numbers <= course.ticks[:, None], intervals * (numbers / per_interval), jnp.inf
    )
    jumps = jnp.concatenate([life.density_breakpoints() for life in course.lives()])
    reach = jnp.minimum(at.width * _GROWTH ** (order - 1), order * (0.7 * _EXPOSURE) / at.pace)
    options = [
        tests.ravel(),
        course.horizon[None],
        jnp.where(jumps > at.time, jumps, jnp.inf),
        jax.lax.stop_gradient(at.time + reach),
    ]
    ends = jnp.concatenate(options)
    # Tests at the same time get a panel each, so that each moves with its own interval.
    # For so few numbers, comparing all pairs is faster than a sort.
    earlier = jnp.where(
        np.tri(ends.size, k=-1, dtype=bool), ends <= ends[:, None], ends < ends[:, None]
    )
    first = jnp.argmax(earlier.sum(axis=1, dtype=jnp.int32) == np.arange(size)[:, None], axis=1)
    place = first - size * np.arange(count)[:, None]
    ticks = jnp.where((place >= 0) & (place < size), at.ticks[:, None] + place + 1, 0.0)
    ends = jnp.where(ends[first] <= course.horizon, ends[first], course.horizon)
    return jnp.append(at.time, ends), ticks


def _block_size(course: Course) -> int:
    """Larger blocks take fewer steps, but more memory, and waste more at the end."""
    if course.settled:
        return 1 if course.timetables[0].shifts is None else 2
    return 8 if max(group._size for group in course.groups) <= 4 else 2


@functools.cache
def _rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and then 1, and the matrix of the integrals from 0 to each of them."""
    nodes = gauss_legendre(order)[0]
    points = np.append(nodes, 1.0)
    return points, np.pad(to_integrals(nodes, points), [(0, 0), (0, 1)])


def _panels(course: Course, starts: Array, widths: Array) -> faults.Panels:
    """Gauss's rule, under a sinh map that spreads the nodes over every scale of time."""
    many = max(group._size for group in course.groups) > 4
    if not course.has_layers():
        points, rule = _rule(11 if many else 7)
        return faults.Panels(widths[:, None] * as_float(points), widths[:, None], rule)
    points, rule = _rule(31 if many else 23)
    course, starts, fixed = frozen((course, starts, widths))
    speed = jnp.zeros(())
    if any(type(life) is not Exponential for life in course.lives()):
        speed = 1 / jnp.maximum(starts, _FIRST_LAYER * fixed + float_info().tiny)
    for group in course.groups:
        if group._has("repair_time"):
            rates = 1 / faults.never_instant(group._each("repair_time"), course.step())
            speed = jnp.maximum(speed, rates.max())
        if (times := group._restoration_times()) is not None:
            rates = 1 / faults.never_instant(times, course.step()) + group._each("detected_rate")
            speed = jnp.maximum(speed, rates.max())
    span = jnp.arcsinh(jnp.maximum(speed * fixed, 1e-2))[:, None]
    unit = widths[:, None] / jnp.sinh(span)
    angle = span * as_float(points)
    return faults.Panels(unit * jnp.sinh(angle), unit * span * jnp.cosh(angle), rule)


def _settling_time(course: Course) -> Array:
    return jax.lax.stop_gradient(course.groups[0]._slowest_repair() + course.horizon)


def _hazard(life: Law, ages: Array) -> Array:
    if type(life) is Exponential:
        return jnp.broadcast_to(1 / life.scale, ages.shape)
    return life.hazard(ages)


def _matches(course: Course, life: Law, edges: Array, integral: Array) -> Any:
    """Whether the rule's `integral` of the hazard over each panel is the exact one."""
    if type(life) is Exponential:
        return True
    course, life, edges = frozen((course, life, edges))
    cumulative = -life.logsf(jnp.append(edges, course.horizon))
    exact, typical = jnp.diff(cumulative[:-1]), cumulative[-1] * course.step() / course.horizon
    floor = 4 * float_info().eps * is_written_as_sf(life)
    rounding = by_precision(1e-12, 1e-5) * cumulative[1:-1] + floor
    allowed = by_precision(1e-9, 2e-5) * (exact + jnp.minimum(typical, 1.0)) + rounding
    return jnp.abs(integral - exact) <= allowed


def _is_smooth(course: Course, panels: faults.Panels, rate: Array) -> Array:
    """Whether the rule resolves the lowest of several hazards, which has a kink where two cross."""
    nodes = gauss_legendre(len(panels.rule) - 1)[0]
    rate, slope = jax.lax.stop_gradient((rate, panels.slope))
    tail = jnp.abs(apply_rule(to_legendre(nodes)[-2:], (rate * slope)[:, :-1])).sum(axis=1)
    return tail <= by_precision(1e-7, 1e-4) * rate.max(axis=1) * course.step()


def _tests(group: Voted, table: Timetable, ticks: Array) -> tuple[Array, Array]:
    """At each of some ticks, which kinds a test shows in each channel, and its price."""
    tested, proved = ((test & (ticks > 0)[:, None]).astype(float) for test in table.tests_at(ticks))
    shows = {"proof test": proved, "any test": tested, "overhaul": jnp.zeros_like(proved)}
    cost = group._each("test_cost") * proved + group._each("partial_test_cost") * (tested - proved)
    return jnp.stack([shows[kind] for kind in faults.hidden_kinds(group)], axis=1), cost


def follow(course: Course, states: tuple[Array, ...] | None = None) -> Progress:
    """The progress at the horizon, with means in place of the totals."""
    end = jax.lax.while_loop(
        lambda at: at.time < course.horizon,
        lambda at: advance(course, at)[0],
        start(course, states),
    )
    return end._replace(totals=jnp.where(jnp.isnan(end.time), jnp.nan, end.totals / course.horizon))


def between_overhauls(
    groups: tuple[Voted, ...],
    timetables: tuple[Timetable, ...],
    overhaul: Array,
    discount_rate: Array | None,
) -> tuple[Means, Array]:
    """The means from new to the overhaul, and the time of the peak."""
    end = follow(Course.to_overhaul(groups, timetables, overhaul, discount_rate))
    costs = end.spent / annuity(discount_rate, overhaul)
    costs += jnp.stack([faults.diagnosed_cost_rate(g, overhaul, discount_rate) for g in groups])
    return Means(Risk(*end.totals[-1]), end.peak[0], Risk(*end.totals[:-1].T), costs), end.peak[1]
