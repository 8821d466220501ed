"""The cycle of a Wiener process, by Galerkin's method on the density of the units' wear.

Such wear can recover, so the units in service depend on every reading so far. Until the first
inspection that may stop a unit, their density is the process's own. From then on it is a series of
Legendre polynomials, on a grid that follows the units, and an interval acts on it as a matrix. On a
plain clock that matrix serves a run of intervals, and its powers are taken by squaring. The same
sums with a shorter series check the result.
"""

import operator
from functools import cache, partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import as_float, by_precision, float_info
from ..._base.trees import select, take
from ..._numerics.polynomials import apply_rule, gauss_legendre, lobatto, to_legendre
from ..._numerics.special import normal_pdf
from ..._runtime.derivatives import when
from ...decisions.ledger import discount
from ...degradation.course import Course
from ...degradation.wiener import WienerProcess
from ...laws import Normal
from ...laws.edges import clamp
from .cycle import Cycle, Plan, scaled
from .wiener_interval import WienerInterval

# The terms of the series: few serve most plans, and the rest get many. The check has this share of
# them, and a density is projected on them at so many points for each.
_FEW_TERMS, _MANY_TERMS = 72, 160
_CHECKED_SHARE, _POINTS_PER_TERM = 0.86, 1.25
# The nodes of a Gauss panel, and the terms that it takes to need one more panel.
_NODES, _TERMS_PER_PANEL = 32, 16
# On a power-law clock the inspections are taken one by one.
_MAX_STEPS = 20_000
# The density has a thin layer at a grid's top. Polynomials of degree n resolve one that is
# this many times 1 / n² of their range, so only a wider grid is graded.
_THINNEST = 150.0
# The noise thins the units out over about this share of the range in which it can matter.
_NOISE_LAYER = 1 / 30
# A point that is off a grid by this share of its width is on its end, but for rounding.
_ROUNDING = 1e-6
# One grid serves for as long as it is at most this many of the wear's standard deviations wide.
_WIDEST = 28.0


def _reach() -> float:
    """The standard deviations beyond which a normal density no longer matters."""
    return by_precision(8.0, 6.5)


class _Grid(eqx.Module):
    """Depths of wear below `top`, as `scale`·sinh(`bend`·place) for places from 0 to 1."""

    top: Array
    scale: Array
    bend: Array
    terms: int = eqx.field(static=True)

    def depth(self, place: Array) -> Array:
        return self.scale * jnp.sinh(self.bend * place)

    def slope(self, depth: Array) -> Array:
        """The depth's derivative in the place."""
        return self.bend * jnp.hypot(self.scale, depth)

    def bottom(self) -> Array:
        return self.depth(jnp.ones(()))

    def panels(self, edges: Array) -> tuple[Array, Array]:
        """Gauss nodes and weights over the grid, fine enough for any term and cut at `edges`."""
        nodes, weights = map(as_float, gauss_legendre(_NODES))
        angles = np.linspace(0, np.pi / 2, self.terms // _TERMS_PER_PANEL + 2)
        even = self.depth(as_float(np.sin(angles) ** 2))
        edges = jnp.sort(jnp.append(even, clamp(edges, 0.0, even[-1])))
        widths = jnp.diff(edges)[:, None]
        return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()

    def points(self) -> Array:
        """The depths at which `fit` takes a density."""
        return self.depth(as_float(_projection(self.terms)[0]))

    def fit(self, values: Array) -> Array:
        """The coefficients of densities, whose values at the `points` lie along the last axis."""
        projection = _projection(self.terms)[1]
        return apply_rule(projection, values * jnp.sqrt(self.slope(self.points())))

    def values(self, coefficients: Array, depth: Array) -> Array:
        """Those of densities at any depths. They are 0 off the grid."""
        inside = clamp(depth, 0.0, self.bottom())[:, None]
        on_grid = jnp.abs(inside - depth[:, None]) <= _ROUNDING * self.bottom()
        terms = self.moments(inside, 1.0 * on_grid)
        return jnp.matmul(coefficients, terms, precision="highest")

    def moments(self, depth: Array, weights: Array) -> Array:
        """The sums over the last axis of `weights` times each orthonormal term, on a first axis."""
        x = 2 * jnp.arcsinh(depth / self.scale) / self.bend - 1
        weights = weights / jnp.sqrt(self.slope(depth))

        def raise_degree(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
            lower, this = pair
            higher = (2 * n + 1) / (n + 1) * x * this - n / (n + 1) * lower
            return (this, higher), jnp.sum(weights * this, axis=-1)

        degrees = np.arange(self.terms)
        sums = jax.lax.scan(raise_degree, (x, jnp.ones_like(x)), as_float(degrees))[1]
        return sums * as_float(np.sqrt(2 * degrees + 1).reshape(-1, *[1] * (sums.ndim - 1)))


class _Walk(NamedTuple):
    """The densities that come to inspection `number`, in both series, and the sums before it.

    `rounding` is the error that it may have left in the chance of failure.
    """

    number: Array
    grid: _Grid
    density: Array
    sums: Cycle
    rounding: Array
    steps: Array


def wiener_cycle(process: WienerProcess, plan: Plan, active: Array) -> tuple[Cycle, Array]:
    """The expectations for wear that rises toward failure, and whether they converged.

    Nothing costly is done unless `active`.
    """
    quick = _solve(process, plan, _FEW_TERMS, active)
    return when(active & ~quick[1], partial(_solve, process, plan, _MANY_TERMS, active), quick)


def _solve(process: WienerProcess, plan: Plan, terms: int, active: Array) -> tuple[Cycle, Array]:
    """The expectations from a series of so many `terms`, and whether they hold."""
    skipped = _uneventful(process, plan)
    first = _lay_out(process, plan, skipped + 1, skipped + 1, terms)
    age = skipped * plan.interval + plan.length(skipped)
    head = WienerInterval(process, process.drift, jnp.zeros(()), age, plan.discount_rate)
    start = _through(head, plan, skipped, plan.failure, first.top, order=2 * _NODES)
    start = start._replace(readings=start.readings + plan.worth_of(skipped))
    kept = as_float(np.arange(terms) < terms * np.array([[1], [_CHECKED_SHARE]]))

    def add_run(walk: _Walk) -> _Walk:
        """Add the coming intervals that are alike and can share a grid."""
        number, old = walk.number, walk.grid
        count = _run_length(process, plan, number) if process.power is None else jnp.ones(())
        grid = _lay_out(process, plan, number, number + count, terms)
        total = kept * grid.fit(old.values(walk.density, grid.points() + (old.top - grid.top)))
        this = head._replace(start=number * plan.interval, length=plan.length(number))
        transfer = kept[:, :, None] * _transfer(this, plan, grid)
        if process.power is None:
            total, density = _repeat(transfer, total, count, plan)
        else:
            density = _apply(transfer, total)
        yields = _yields(this, plan, grid, number)
        # Each coefficient is rounded relative to the largest, which may swamp a rare failure.
        fixed = jax.lax.stop_gradient((yields[0], total[0]))
        rounding = float_info().eps * jnp.linalg.norm(fixed[0]) * jnp.abs(fixed[1]).max()
        added = plan.discounted(number, (Cycle(*_apply(yields, total).T), rounding))
        sums, rounding = jax.tree.map(operator.add, (walk.sums, walk.rounding), added)
        return _Walk(number + count, grid, density, sums, rounding, walk.steps + 1)

    def is_over(walk: _Walk) -> Array:
        # By the Cauchy–Schwarz inequality, this bounds the units that are left.
        left = jnp.sqrt(walk.grid.bottom() * jnp.sum(walk.density[0] ** 2))
        return (walk.number > plan.last()) | (left < by_precision(1e-16, 1e-12))

    def goes_on(walk: _Walk) -> Array:
        usable = jnp.isfinite(walk.number) & jnp.isfinite(walk.density[0, 0])
        return active & usable & ~is_over(walk) & (walk.steps < _MAX_STEPS)

    sums = jax.tree.map(lambda leaf: jnp.full(2, leaf, float), start)
    density = kept * first.fit(head.density(plan.failure, first.top - first.points()))
    walk = _Walk(skipped + 1, first, density, sums, jnp.zeros(()), jnp.zeros((), int))
    end = jax.lax.while_loop(goes_on, add_run, walk)
    cycle, check = take(end.sums, 0), take(end.sums, 1)
    # Every step rounds the same way, and in float32 that adds up.
    is_short = cycle.readings - plan.worth_of(skipped) <= by_precision(1e8, 500.0)
    return cycle.bounded(), is_over(end) & is_short & _is_accurate(cycle, check, end.rounding, plan)


def _is_accurate(cycle: Cycle, check: Cycle, rounding: Array, plan: Plan) -> Array:
    """Whether the shorter series agrees, and every unit is accounted for."""
    tolerance, rare, common = by_precision((1e-6, 1e-14, 1e-10), (5e-4, 1e-9, 1e-6))
    floors = Cycle(rare - rounding, common, common, 0.0, rare * plan.interval, common, 1.0)  # pyright: ignore[reportArgumentType]
    close = jax.tree.map(lambda a, b, c: abs(a - b) <= tolerance * abs(a) + c, cycle, check, floors)
    whole = cycle.p_failure + cycle.p_detected + cycle.p_planned
    if plan.discount_rate is not None:
        whole += plan.discount_rate * (cycle.uptime + cycle.overrun)
    return jnp.stack(close).all() & (abs(whole - 1) <= tolerance / 2)


def _uneventful(process: WienerProcess, plan: Plan) -> Array:
    """How many inspections come before the first that may stop a unit."""
    process, interval, low = jax.lax.stop_gradient((process, plan.interval, plan.doubtful()[0]))
    spread = _reach() * process.sigma
    root = 2 * low / (spread + jnp.sqrt(jnp.maximum(spread**2 + 4 * process.drift * low, 0.0)))
    return jnp.maximum(
        jnp.minimum(jnp.ceil(Course(process).age(root**2) / interval), plan.last()) - 1, 0
    )


def _extent(process: WienerProcess, plan: Plan, first: Array, last: Array) -> tuple[Array, Array]:
    """The least and the most wear of the units in service from one inspection to another."""
    process, interval = jax.lax.stop_gradient((process, plan.interval))
    # In the root r of the clock, the wear stays within drift·r² ± spread·r.
    drift, spread = process.drift, _reach() * process.sigma
    early, late = (jnp.sqrt(Course(process).clock(number * interval)) for number in (first, last))
    turn = jnp.clip(spread / (2 * jnp.abs(drift)), early, late)
    lowest, highest = select(drift > 0, (turn, late), (late, turn))
    return lowest * (drift * lowest - spread), highest * (drift * highest + spread)


def _run_length(process: WienerProcess, plan: Plan, number: Array) -> Array:
    """How many whole intervals from inspection `number` one grid can serve, and at least 1."""
    counts = jnp.ceil(number * as_float([*2.0 ** np.arange(-10, 4), np.inf]))
    counts = jnp.minimum(counts, plan.last() - number)
    least, most = _extent(process, plan, number, number + counts)
    width = jnp.minimum(most, plan.doubtful()[1]) - least
    fits = width <= _WIDEST * process.sigma * jnp.sqrt(number * plan.interval)
    return jnp.max(counts, where=fits, initial=1.0)


def _lay_out(process: WienerProcess, plan: Plan, first: Array, last: Array, terms: int) -> _Grid:
    """A grid that serves from one inspection to another."""
    least, most = _extent(process, plan, first, last)
    low, high = plan.doubtful(floor=-jnp.inf)
    top = clamp(high, -jnp.inf, most)
    step = process.sigma * jnp.sqrt(Course(process).span(first * plan.interval, plan.interval))
    # Readings cut the density off within one step, or within a part of the noise's range. Next to
    # the failure level it falls to 0 within σ² / drift.
    by_readings = jnp.maximum(step, (high - low) * _NOISE_LAYER)
    by_failure = process.sigma**2 / jnp.abs(process.drift) + plan.failure - top
    layer = jnp.minimum(by_readings, by_failure) + (high - top)
    scale, width = jax.lax.stop_gradient(
        (terms**2 / _THINNEST * layer, jnp.maximum(top - least, step))
    )
    return _Grid(top, scale, jnp.arcsinh(width / scale), terms)


def _through(
    interval: WienerInterval,
    plan: Plan,
    number: Array,
    gap: Array,
    room: Array,
    order: int = _NODES,
) -> Cycle:
    """What an interval does to a unit at each `gap`. One that gains more than `room` is stopped.

    The readings of the others are counted with the interval that follows.
    """
    survival, stopped = interval.working(gap, room)
    outlook = interval.outlook(gap, survival, order)
    end = discount(interval.discount_rate, interval.length)
    if plan.inspections is not None:
        stopped = jnp.where(number < plan.inspections, stopped, survival)
    cycle = Cycle(
        end * outlook.failure, end * stopped, end * stopped, outlook.uptime, outlook.overrun
    )
    return plan.closed(number, cycle)


def _noise_edges(plan: Plan, grid: _Grid) -> Array:
    """The depths between which the chance of passing is smooth."""
    if plan.noise is None:
        return jnp.zeros(0)
    edges = plan.doubtful(floor=-jnp.inf)[0][None]
    if not isinstance(plan.noise.law, Normal):  # pyright: ignore[reportAttributeAccessIssue]
        errors = plan.noise.ppf(jnp.array([1e-4, 0.1, 0.9, 1 - 1e-4]))
        edges = jnp.append(
            edges, plan.threshold - jnp.append(errors, plan.noise.density_breakpoints())
        )
    return clamp(grid.top - edges, 0.0, grid.bottom())


def _verdicts(plan: Plan, grid: _Grid, depth: Array) -> tuple[Array, Array]:
    if plan.noise is None:
        return jnp.ones(()), jnp.zeros(())
    return select(plan.idle, (1.0, 0.0), plan.verdicts(grid.top - depth))


def _yields(interval: WienerInterval, plan: Plan, grid: _Grid, number: Array) -> Array:
    """What each term adds to a `Cycle`, at inspection `number` and in the interval after it."""
    mean, deviation = interval.moments()
    margin = plan.failure - grid.top
    # The chances of failing and of leaving the grid each fall from 1 to 0 around these depths.
    turns = jnp.stack([mean - margin, mean])[:, None] + deviation * _reach() * jnp.linspace(
        -1, 1, 3
    )
    depth, weights = grid.panels(jnp.append(turns, _noise_edges(plan, grid)))
    passes, stops = _verdicts(plan, grid, depth)
    # An empty panel may lie on the failure level.
    gap = jnp.maximum(margin + depth, by_precision(1e-12, 1e-6) * deviation)
    cycle = scaled(_through(interval, plan, number, gap, depth), passes)
    cycle = cycle._replace(p_detected=cycle.p_detected + stops, readings=cycle.readings + 1)
    return grid.moments(depth, weights * jnp.stack(jnp.broadcast_arrays(*cycle))).T


def _transfer(interval: WienerInterval, plan: Plan, grid: _Grid) -> Array:
    """The matrix from the density that comes to one inspection to that at the next."""
    mean, deviation = interval.moments()
    margin, target = plan.failure - grid.top, grid.points()[:, None]
    # The units come from this far below each target, in standard deviations beyond the mean gain.
    edges = jnp.sort(jnp.hstack([0.0, _noise_edges(plan, grid), grid.bottom()]))
    scores = clamp((edges - target - mean) / deviation, -_reach(), _reach())
    nodes, weights = map(as_float, gauss_legendre(_NODES))
    widths = jnp.diff(scores)[:, :, None]
    score = (scores[:, :-1, None] + widths * nodes).reshape(target.size, -1)
    source = clamp(target + mean + deviation * score, 0.0, grid.bottom())
    chances = (widths * weights).reshape(target.size, -1) * normal_pdf(score)
    chances *= _verdicts(plan, grid, source)[0]
    chances *= interval.untouched(margin + source, margin + target)
    return grid.fit(grid.moments(source, chances)).T


@cache
def _projection(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Lobatto's points, and the matrix from values at them to orthonormal coefficients.

    The end points make the units that leave the grid count, however short an interval is.
    """
    places = lobatto(round(_POINTS_PER_TERM * terms))
    return places, to_legendre(places)[:terms] / np.sqrt(2 * np.arange(terms) + 1)[:, None]


def _apply(matrix: Array, densities: Array) -> Array:
    return jnp.sum(matrix * densities[:, None, :], axis=-1)


def _repeat(transfer: Array, density: Array, count: Array, plan: Plan) -> tuple[Array, Array]:
    """The discounted sum of the densities at `count` inspections, and the density after them."""
    faded = by_precision(1e-17, 1e-13) ** 2 * jnp.sum(density[0] ** 2)

    def double(state: tuple[Array, ...]) -> tuple[Array, ...]:
        # `matrix` and `block` are the transfer and the sum over `size` intervals.
        left, size, matrix, block, total, after = state
        worth = discount(plan.discount_rate, size * plan.interval)
        is_done = ~(jnp.sum(_apply(matrix, density)[0] ** 2) > faded)
        total, after = select(
            (left % 2 == 1) | is_done,
            (block + worth * _apply(matrix, total), _apply(matrix, after)),
            (total, after),
        )
        block += worth * _apply(matrix, block)
        matrix = jnp.matmul(matrix, matrix, precision="highest")
        return jnp.where(is_done, 0.0, jnp.floor(left / 2)), 2 * size, matrix, block, total, after

    start = (count, jnp.ones(()), transfer, density, jnp.zeros_like(density), density)
    left, *_, total, after = jax.lax.while_loop(
        lambda state: (state[0] > 0) & (state[1] < 1e15), double, start
    )
    return jnp.where(left > 0, jnp.nan, total), after
