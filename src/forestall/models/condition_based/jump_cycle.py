"""The cycle of a gamma or inverse Gaussian process, in its standard units of wear."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import by_precision
from ..._base.trees import select
from ..._numerics.series import sum_series
from ..._numerics.sum_rule import sum_rule
from ...decisions.ledger import annuity, discount
from ...degradation.course import Course
from ...degradation.jumps import JumpProcess
from ...laws.edges import regular
from .cycle import Cycle, Outlook, Plan, is_settled
from .interval import Band, Density, Excess, Interval, depth, horizon, shape_short_of
from .window import MAX_CELLS, Window

# With noise, on a power-law clock or up to a replacement age, the inspections near the threshold
# are taken one by one.
_MAX_STEPS = 20_000
_SUM_NODES = 24


class _Units(NamedTuple):
    """The units in service, with wear, at the start of an interval or of every interval.

    `below` of them lie under the `window`, with the given `density`. The others are its `masses`.
    """

    density: Density
    below: Array
    window: Window
    masses: Array | None = None

    def total(self) -> Array:
        return self.below if self.masses is None else self.below + self.masses.sum()

    def band(self, cell: Array) -> Band:
        """The units in a cell of the window. Cell −1 is all the wear below it."""
        below, window = cell < 0, self.window
        if self.masses is None:
            return Band(jnp.zeros(()), window.low, self.below, self.density, below)
        polynomial = window.density(self.masses, cell)
        return Band(
            low=jnp.where(below, 0.0, window.edge(cell)),
            high=window.edge(cell + 1),
            mass=jnp.where(below, self.below, self.masses[cell].sum()),
            density=lambda *panel: jnp.where(below, self.density(*panel), polynomial(*panel)),
            is_rough=below,
        )


class _Sums(NamedTuple):
    """A `Cycle` in the making, whose `readings` count only those that passed."""

    cycle: Cycle
    # The replacements inside the window, which are all of them if it reaches the failure level.
    stopped: Array


def jump_cycle(process: JumpProcess, plan: Plan, active: Array) -> tuple[Cycle, Array]:
    """The expectations, and whether they converged. Nothing costly is done unless `active`."""
    low, high = (jnp.where(active, process.rate * end, 0.0) for end in plan.doubtful())
    failure = process.rate * plan.failure
    first = Interval(process, jnp.zeros(()), plan.interval, failure, plan.discount_rate)

    def add_up(window: Window) -> _Sums:
        if plan.noise is None:
            if process.power is not None:
                return _as_series(first, plan, window, active)
            if plan.inspections is None:
                return _all_at_once(first, plan, window)
            return _up_to_replacement(first, plan, window)
        verdicts = plan.verdicts(window.nodes() / process.rate)
        if process.power is not None:
            return _one_by_one(first, plan, window, verdicts, active)
        endless = _all_at_once(first, plan, window, verdicts)
        if plan.inspections is None:
            return endless
        ends = plan.inspections < jnp.inf
        return select(ends, _one_by_one(first, plan, window, verdicts, active & ends), endless)

    def solve(window: Window) -> Cycle:
        cycle, stopped = add_up(window)
        p_detected = jnp.where(window.high < first.failure, cycle.p_detected, stopped)
        return cycle._replace(p_detected=p_detected, readings=cycle.readings + p_detected).bounded()

    if plan.noise is None:
        cycle = solve(Window(low, high, jnp.zeros((), int)))
        return cycle, jnp.isfinite(sum(cycle))
    spread = process.rate * jnp.diff(plan.noise.ppf(jnp.array([0.25, 0.75])))[0]
    return _refined(
        solve, low, high, jnp.minimum(2 * spread, 5 * jnp.sqrt(high) + 1), plan.interval
    )


def _refined(
    solve: Callable[[Window], Cycle], low: Array, high: Array, widest: Array, interval: Array
) -> tuple[Cycle, Array]:
    """Solve on ever more cells, until two solutions agree."""
    # A cell that starts just above 0 would not resolve a density that is unbounded there.
    low = jnp.where(low < (high - low) / 4, 0.0, low)
    needed = jax.lax.stop_gradient(jnp.where(high > low, jnp.maximum((high - low) / widest, 6), 0))
    tolerance, floor = by_precision((5e-7, 3e-15), (3e-4, 1e-7))
    floors = Cycle(floor, jnp.inf, 0.0, 0.0, floor * interval, floor, 1.0)  # pyright: ignore[reportArgumentType]

    def refine(state: tuple[Cycle, Array, Array]) -> tuple[Cycle, Array, Array]:
        coarse, cells, _ = state
        cells = jnp.where(cells < 0, jnp.ceil(needed).astype(int), cells * 8 // 5)
        fine = solve(Window(low, high, jnp.where(cells > MAX_CELLS, 0, cells)))
        close = jax.tree.map(lambda a, b, c: abs(a - b) <= tolerance * b + c, coarse, fine, floors)
        return fine, cells, jnp.stack(close).all() | (high <= low)

    def goes_on(state: tuple[Cycle, Array, Array]) -> Array:
        cycle, cells, agreed = state
        return ~agreed & (cells * 8 // 5 <= MAX_CELLS) & (cells != 0) & ~jnp.isnan(sum(cycle))

    unknown = Cycle(*jnp.full(len(Cycle._fields), -1.0, float))
    cycle, _, agreed = jax.lax.while_loop(goes_on, refine, (unknown, -jnp.ones((), int), low < 0))
    return cycle, agreed & jnp.isfinite(sum(cycle))


def _through(interval: Interval, outlook: Outlook, new: Array, worn: _Units) -> Cycle:
    """What one interval does to `new` units without wear and to the `worn` ones."""
    units, zero, cells = new + worn.total(), jnp.zeros(()), worn.window.cells

    def add_band(index: Array | int, excess: Excess) -> Excess:
        band = worn.band(cells - 1 - index)
        return interval.add_excess(excess, band, units, units * outlook.failure)

    excess = Excess(zero, zero, zero, zero == 0)
    if worn.masses is None:
        excess = add_band(0, excess)
    else:
        excess = jax.lax.fori_loop(0, cells + 1, add_band, excess)
    worn_failures = worn.total() * outlook.failure + excess.failure
    cycle = Cycle(
        p_failure=jnp.where(excess.converged, new * outlook.failure + worn_failures, jnp.nan),
        # A unit that outlives its first interval is replaced in time unless it fails later.
        p_detected=new * outlook.survival - worn_failures,
        readings=worn.total(),
        uptime=units * outlook.uptime - excess.overrun,
        overrun=units * outlook.overrun + excess.overrun,
    )
    rate, length = interval.discount_rate, interval.length
    if rate is None:
        return cycle
    # Each reading that passes puts that replacement off by one interval.
    end, put_off = discount(rate, length), rate * annuity(rate, length) * cycle.readings
    return cycle._replace(
        p_failure=end * cycle.p_failure, p_detected=end * cycle.p_detected - put_off
    )


def _closed(plan: Plan, number: Array, cycle: Cycle) -> Cycle:
    """The result of `_through` for an interval that may be the last, which takes all survivors."""
    if plan.inspections is None:
        return cycle
    planned, late = cycle.p_detected + cycle.readings, cycle.p_failure
    closed = cycle._replace(p_detected=-cycle.readings, p_planned=planned, p_late=late)
    return select(number < plan.inspections, cycle, closed)


def _known_up_to(window: Window) -> Array:
    """The wear up to which the units' mass is taken from the distribution function."""
    return jnp.where(window.low > 0, window.low, window.width())


def _all_at_once(
    first: Interval,
    plan: Plan,
    window: Window,
    verdicts: tuple[Array, Array] | None = None,
    numbers: Array | None = None,
) -> _Sums:
    """On a plain clock all intervals are alike, so one serves the units of every inspection.

    With exact readings, it may be held to the intervals from `numbers[0]` to before `numbers[1]`.
    """
    process, shape, rate = first.process, first.shape(), plan.discount_rate
    this, new = first, jnp.ones(())
    if numbers is not None:
        this = first._replace(length=plan.length(numbers[0]))
        new = 1.0 * ((numbers[0] == 0) & (numbers[1] > 0))

    def inspections(low: Array, high: Array) -> tuple[Array, Array, Array]:
        """How many find less wear than `low` for sure, and a rule for the sum over the rest."""
        low, high, step = jax.lax.stop_gradient((low, high, shape))
        before, last = (0.0, jnp.inf) if numbers is None else jnp.maximum(numbers - 1, 0.0)
        early = jnp.floor(shape_short_of(low, depth(), last * step) / step) - 1
        early = jnp.maximum(early, before)
        count = jnp.ceil(Course(process).shape_past(high, depth()) / step) + 1 - early
        if rate is not None:
            count = jnp.minimum(count, jnp.ceil(horizon(rate) / plan.interval))
        index, weights = sum_rule(jnp.clip(count, _SUM_NODES, last - early), _SUM_NODES)
        number = early + 1 + index
        if rate is not None:
            weights *= discount(rate, number * plan.interval)
        return plan.worth_of(early) - plan.worth_of(before), number * shape, weights

    def density(wear: Array, low: Array, high: Array) -> Array:
        _, shapes, weights = inspections(low, high)
        return Course(process).densities(shapes, weights, wear)[0]

    level = _known_up_to(window)
    early, shapes, weights = inspections(level, level)
    outlook, ((below, _), (_, leaving)) = this.outlook((shapes, level), (shape, window.width()))
    known = early + jnp.sum(weights * below)
    worn, stopped = _Units(density, jnp.where(window.low > 0, known, 0.0), window), jnp.zeros(())
    if verdicts is not None:
        unchecked = window.project(density, shape, known)
        transfer = window.transfer(first, leaving)
        if rate is not None:
            lost = rate * annuity(rate, plan.interval) * jnp.eye(transfer.shape[1])
            transfer = (discount(rate, plan.interval) * transfer).at[0].add(-lost)
        arriving = window.all_arrivals(transfer, unchecked, verdicts, shape)
        worn = worn._replace(masses=verdicts[0] * arriving)
        stopped = jnp.sum(verdicts[1] * arriving)
    return _Sums(_through(this, outlook, new, worn), stopped)


def _up_to_replacement(first: Interval, plan: Plan, window: Window) -> _Sums:
    """With exact readings on a plain clock: all the whole intervals at once, and then the last."""
    ends = plan.last() < jnp.inf
    last = jnp.where(ends, plan.last(), 0.0)

    def part(numbers: Array) -> Cycle:
        return _closed(plan, numbers[0], _all_at_once(first, plan, window, None, numbers).cycle)

    parts = jax.vmap(part)(jnp.array([[0.0, plan.last()], [last, last + ends]]))
    return _Sums(jax.tree.map(jnp.sum, parts), jnp.zeros(()))


def _uneventful(first: Interval, plan: Plan, window: Window) -> tuple[Array, Cycle]:
    """How many intervals after the first end before any unit is near the window, and their sums."""
    process, low, length = jax.lax.stop_gradient((first.process, window.low, first.length))
    age = Course(process).age(shape_short_of(low, 2 * depth()) / Course(process).pace())
    count = jnp.maximum(jnp.minimum(jnp.floor(age / length), plan.last()) - 1, 0.0)
    readings, rate, zero = plan.worth_of(count), plan.discount_rate, jnp.zeros(())
    uptime = readings * annuity(rate, first.length)
    return count, Cycle(zero, zero if rate is None else -rate * uptime, readings, uptime, zero)


def _one_interval(
    first: Interval,
    plan: Plan,
    window: Window,
    number: Array,
    noise: tuple[tuple[Array, Array], Array] | None = None,
) -> tuple[_Sums, Array | None]:
    """The interval after inspection `number`, where 0 stands for the start.

    `noise` holds the verdicts, and the masses removed before. The latter are returned updated.
    """
    process, age = first.process, number * first.length
    this = first._replace(start=age, length=plan.length(number))
    last = first._replace(start=jnp.maximum(number - 1, 0.0) * first.length)
    shape = regular(first.shape(age))

    def density(wear: Array, low: Array, high: Array) -> Array:
        return Course(process).density(shape, wear)

    points = (shape, _known_up_to(window)), (last.shape(), window.width())
    outlook, ((known, _), (_, leaving)) = this.outlook(*points)
    window = window._replace(cells=jnp.where(number > 0, window.cells, 0))
    worn = _Units(density, jnp.where((number > 0) & (window.low > 0), known, 0.0), window)
    stopped, removed = jnp.zeros(()), None
    if noise is not None:
        (passes, stops), removed = noise
        unchecked = window.project(density, shape, known)
        arriving = window.arrivals(window.transfer(last, leaving), unchecked, removed)
        worn = worn._replace(masses=passes * arriving)
        stopped, removed = jnp.sum(stops * arriving), unchecked - passes * arriving
    cycle = _closed(plan, number, _through(this, outlook, 1.0 * (number == 0), worn))
    return plan.discounted(number, _Sums(cycle, stopped)), removed


def _as_series(first: Interval, plan: Plan, window: Window, active: Array) -> _Sums:
    """With exact readings, each interval's share is a smooth function of its number."""
    skipped, early = _uneventful(first, plan, window)

    def term(index: Array) -> Cycle:
        return _one_interval(first, plan, window, plan.in_series(index, skipped))[0].cycle

    def guide(index: Array) -> tuple[Array, ...]:
        ages = (plan.in_series(index, skipped) + jnp.array([[0.0], [1.0]])) * first.length
        shapes = first.shape(ages)
        tails = first.process._tails(shapes, jnp.stack([window.low, first.failure])[:, None])
        return *tails.lower(), *tails.upper(), discount(plan.discount_rate, ages[0])

    def negligible(index: Array, last: Cycle, total: Cycle) -> Array:
        return is_settled(index, last.readings, total._replace(readings=total.readings + skipped))

    count = jnp.where(active, plan.last() + 1 - skipped, 0.0)
    series = sum_series(term, keep=jnp.ones(()), guide=guide, negligible=negligible, count=count)
    return _Sums(_total(early, series.total, series.converged), jnp.zeros(()))


def _one_by_one(
    first: Interval, plan: Plan, window: Window, verdicts: tuple[Array, Array], active: Array
) -> _Sums:
    """With noise, each inspection's units depend on all the readings before."""
    skipped, early = _uneventful(first, plan, window)
    # Nearly all units get as far as the wear at which a reading may begin to stop them.
    safe = jnp.max(jnp.where(verdicts[1] < 0.1 / _MAX_STEPS, window.nodes(), 0.0))
    age = Course(first.process).age(jnp.minimum(safe, window.high) / Course(first.process).pace())
    active &= jnp.minimum(age / first.length, plan.last()) - skipped < 2 * _MAX_STEPS

    def add_interval(state: tuple[Any, ...]) -> tuple[Any, ...]:
        index, sums, removed, _ = state
        number = jnp.where(index > 0, index + skipped, 0.0)
        added, removed = _one_interval(first, plan, window, number, (verdicts, removed))
        sums = jax.tree.map(operator.add, sums, added)
        settled = (index > 0) & is_settled(index, added.cycle.readings, sums.cycle)
        return index + 1, sums, removed, settled | (number >= plan.last())

    def goes_on(state: tuple[Any, ...]) -> Array:
        index, sums, _, settled = state
        return active & ~settled & (index < _MAX_STEPS) & ~jnp.isnan(sums.cycle.p_failure)

    zero = jnp.zeros(())
    start = (zero, _Sums(early, zero), jnp.zeros_like(verdicts[0]), zero > 0)
    _, sums, _, settled = jax.lax.while_loop(goes_on, add_interval, start)
    return jax.tree.map(lambda leaf: jnp.where(settled, leaf, jnp.nan), sums)


def _total(early: Cycle, later: Cycle, converged: Array) -> Cycle:
    return jax.tree.map(lambda a, b: jnp.where(converged, a + b, jnp.nan), early, later)
