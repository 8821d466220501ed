"""The cheapest schedule and replacement age under perfect tests.

At a trial cost rate, cost less rate times length is a sum of terms in neighbouring ages (Gong's
Theorem 1). So dynamic programming finds the global optimum on a grid, and Newton's method, whose
Hessian is tridiagonal, takes it from there.

That holds under a discount too. A failed unit's replacement is then worth 1, less the survivors'
worth, less the interest on the time scheduled, so it only changes the prices of those two.
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.status import Status, first_status
from ..._base.tracing import by_precision
from ..._base.trees import select, take
from ..._runtime.derivatives import isolate
from ...decisions.ledger import Ledger, annuity, discounted
from ...decisions.optimiser.implicit import track_optimum
from ...decisions.optimiser.score import tie
from ...decisions.policies import Schedule
from ...decisions.spaces import AnySchedule
from .._discounting import WorthTable, last_failure
from .._lives import (
    age_span,
    cancels,
    failures_by_density,
    is_plain,
    landmarks,
    restore_digits,
    smallest_difference,
)

_MAX_STEPS = 300


class _Curves(NamedTuple):
    """The life at some ages."""

    age: Array
    failed: Array
    working: Array


class _Chain:
    """The cost of `count` tests and a replacement, whose ages fill the start of a vector."""

    count: Array
    used: Array
    is_last: Array
    retest: Array
    first_test: Array

    def __init__(self, model: Any, size: int) -> None:
        costs, life, self.ledger = model.costs, model.life, Ledger.of(model)
        self.interest = model.discount_rate
        if self.interest is None:
            self.mean_up_to = life.restricted_mean_function()
        else:
            self.table = WorthTable.of(life, life.cdf_sf, self.interest, last_failure(life))
            self.mean_up_to = lambda age: self.table.until(age)[1]
        self.life, self.costs, self.size = life, costs, size
        self.on_failure, self.failure_time = self.ledger.bill(0.0, 0.0, 1.0)
        self.on_survival, self.planned_time = self.ledger.bill(0.0, 1.0, 0.0)
        self.as_published = model.as_published

    def with_tests(self, count: Array) -> "_Chain":
        chain, index, price = copy.copy(self), jnp.arange(self.size), self.costs.inspection
        chain.count, chain.used, chain.is_last = count, index <= count, index == count
        # A unit that works at one test is tested again, unless that test was the last.
        chain.retest, chain.first_test = price * (index < count - 1), price * (count > 0)
        chain.on_survival -= self.as_published * count * price
        return chain

    def curves(self, ages: Array) -> _Curves:
        return _Curves(ages, self.life.cdf(ages), self.life.sf(ages))

    def last(self, values: Array) -> Array:
        return jnp.sum(jnp.where(self.is_last, values, 0.0))

    def gaps(self, ages: Array) -> Array:
        return jnp.where(self.used, jnp.diff(ages, prepend=0.0), 0.0)

    def worth(self, amount: Array, age: Array) -> Array:
        return discounted(amount, self.interest, age)

    def length(self, start: Array, gap: Array) -> Array:
        """The worth of the time in a `gap`."""
        return self.worth(annuity(self.interest, gap), start)

    def lengths(self, ages: Array) -> Array:
        gaps = self.gaps(ages)
        return gaps if self.interest is None else self.length(jnp.append(0.0, ages[:-1]), gaps)

    def failing(self, at: _Curves) -> Array:
        """The chance of a failure in each gap."""
        early, late = jnp.diff(at.failed, prepend=0.0), -jnp.diff(at.working, prepend=1.0)
        return jnp.where(at.failed < 0.5, early, late)

    def closing(self, failed: Array, working: Array) -> tuple[Array, Array]:
        """The cost and the time of the replacement itself."""
        cost = self.on_failure * failed + self.on_survival * working
        return cost, self.ledger.stopped(0.0, working, failed)

    def net_price(self, rate: Array) -> Array:
        """What a unit of scheduled time costs beyond the trial `rate`."""
        net = self.costs.downtime - rate
        if self.interest is None:
            return net
        return net - self.interest * (self.on_failure - rate * self.failure_time)

    def rate(self, at: _Curves, uptime: Array) -> tuple[Array, Array]:
        """The cost rate and the cycle's length."""
        lengths, begun = self.lengths(at.age), jnp.append(1.0, at.working[:-1])
        scheduled, end = jnp.sum(lengths * begun), jax.tree.map(self.last, at)
        if self.interest is None:
            cost, repair = self.closing(end.failed, end.working)
            cost += self.first_test + jnp.sum(self.retest * at.working)
        else:
            failed = jnp.sum(self.used * self.worth(self.failing(at), at.age))
            cost, repair = self.closing(failed, self.worth(end.working, end.age))
            tests = jnp.append(self.first_test, self.retest[:-1])
            cost += jnp.sum(tests * self.worth(begun, at.age))
        # Where failures are rare, the time failed is too small for a difference of lengths.
        direct = failures_by_density(self.life, jnp.zeros(()), end.age, self.interest)[1]
        whole = annuity(self.interest, end.age)
        failed = whole - uptime
        failed = restore_digits(failed, whole, direct, cancels(failed, whole))
        spared = jnp.sum(lengths * jnp.append(0.0, at.failed[:-1]))
        hidden = jnp.where(end.failed < 0.5, failed - spared, scheduled - uptime)
        return (cost + self.costs.downtime * hidden) / (scheduled + repair), scheduled + repair


class _Point(NamedTuple):
    ages: Array
    rate: Array
    step: Array
    # The rate's relative slope along each gap, and the relative gain that `step` promises.
    pull: Array
    gain: Array


def cheapest_schedule(model: Any, space: AnySchedule, never: bool) -> tuple[Schedule, Status]:
    """The best schedule for one element, and its status."""
    counts, size = jnp.array(sorted(space.inspections)), max(space.inspections) + 1
    fixed = jax.lax.stop_gradient(model)
    _, typical, late = age_span(fixed.life)
    points = max(40, 2 * size) if is_plain(fixed.life) else 256
    ages = landmarks(fixed.life, 25 * np.linspace(0, 1, points + 1)[1:] ** 3)
    ages = jnp.clip(ages, typical * 1e-6, late)
    if not is_plain(fixed.life):
        # Units that never fail may be best kept for far longer than any of the others lasts.
        ages = jnp.append(ages, jnp.where(fixed.life.sf(jnp.inf) > 0, 50 * late, ages[-1]))
    base = _Chain(fixed, size)
    grid, uptime = base.curves(ages), base.mean_up_to(ages)

    def solve(count: Array) -> tuple[_Point, Array]:
        chain = base.with_tests(count)
        return _polish(chain, _plan_on_grid(chain, grid, uptime), 100 * late)

    found, converged = jax.lax.map(solve, counts)
    index = jnp.argmin(found.rate * (1 + by_precision(1e-13, 1e-6) * counts))
    best, count = take(found, index), counts[index]
    chain = base.with_tests(count)
    crowded = chain.used & (chain.gaps(best.ages) <= 2 * _closest(best.ages, chain))
    far = chain.last(best.ages) >= 100 * late
    # Left alone, the unit fails and stays down, unless it may last for ever.
    mortal, idle_rate = fixed.life.restricted_mean(jnp.inf) < jnp.inf, fixed.costs.downtime
    if base.interest is not None:
        mortal |= base.interest > 0
        idle_rate *= base.table.after(jnp.zeros(()))[0]
    idle = never & mortal & (idle_rate <= best.rate * (1 + tie()))
    at_top = (counts.size > 1) & (found.rate[-1] <= best.rate * (1 + tie()))
    hidden = jnp.isnan(uptime + grid.working).any()
    status = first_status(
        (hidden, Status.NOT_CONVERGED),
        (idle, Status.DO_NOTHING),
        (~converged[index] | jnp.isnan(found.rate).any(), Status.NOT_CONVERGED),
        ((count == 0) & (size > 1), Status.DO_NOTHING),
        (at_top | crowded.any() | far, Status.ON_BOUND),
        otherwise=Status.OPTIMAL,
    )

    def problem(stretch: Array) -> Array:
        moving = _Chain(isolate(model, status.ok & ~idle & ~far), size).with_tests(count)
        ages = best.ages * stretch
        rate = moving.rate(moving.curves(ages), moving.mean_up_to(moving.last(ages)))[0]
        return jnp.append(rate / best.rate, -moving.gaps(ages) / typical)

    multipliers = jnp.where(crowded, jnp.maximum(best.pull * typical, 0.0), 0.0)
    ages = best.ages * track_optimum(problem, jnp.ones(size), multipliers)
    times = jnp.where((jnp.arange(size - 1) < count) & ~idle, ages[:-1], jnp.inf)
    return Schedule(times, jnp.select([hidden, idle], [jnp.nan, jnp.inf], chain.last(ages))), status


def _plan_on_grid(chain: _Chain, grid: _Curves, uptime: Array) -> Array:
    """The best ages from the grid, by Dinkelbach's iteration. Ages may coincide there."""
    size, downtime = chain.used.size, chain.costs.downtime
    survives = chain.worth(grid.working, grid.age)
    cost, repair = chain.closing(grid.failed if chain.interest is None else 1 - survives, survives)
    cost -= downtime * uptime
    distance = grid.age - grid.age[:, None]
    exposure = chain.length(grid.age[:, None], jnp.abs(distance)) * grid.working[:, None]
    # The worth of a test at the end of each move, and the time up to each age.
    tested, times = chain.worth(grid.working[:, None], grid.age), annuity(chain.interest, grid.age)
    first_test = chain.worth(chain.first_test, grid.age)

    def improve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        _, rate, _, rounds = state
        net = chain.net_price(rate)
        moves = jnp.where(distance >= 0, net * exposure, jnp.inf)

        def backward(later: Array, place: tuple[Array, Array]) -> tuple[Array, Array]:
            is_last, retest = place
            if chain.interest is None:
                to_go = retest * grid.working + jnp.min(moves + later, axis=1)
            else:
                to_go = jnp.min(moves + retest * tested + later, axis=1)
            to_go = jnp.where(is_last, cost - rate * repair, to_go)
            return to_go, to_go

        def forward(move: Array, place: tuple[Array, Array]) -> tuple[Array, Array]:
            to_go, retest = place
            index = jnp.argmin(move + to_go)
            row = grid.age - grid.age[index]
            move = net * chain.length(grid.age[index], jnp.abs(row))
            move += chain.worth(retest, grid.age)
            return jnp.where(row >= 0, move * grid.working[index], jnp.inf), index

        to_go = jax.lax.scan(backward, cost, (chain.is_last, chain.retest), reverse=True)[1]
        path = jax.lax.scan(forward, net * times + first_test, (to_go, chain.retest))[1]
        better = chain.rate(take(grid, path), uptime[path[chain.count]])[0]
        return grid.age[path], better, rate, rounds + 1

    def moves_on(state: tuple[Array, Array, Array, Array]) -> Array:
        _, rate, previous, rounds = state
        return (rounds == 0) | ((jnp.abs(rate - previous) > 3e-3 * rate) & (rounds < 30))

    # Any trial rate will do to start with.
    untested = jnp.min((cost + first_test + downtime * times) / (times + repair))
    start = (jnp.ones(size), jnp.minimum(untested, downtime), untested, jnp.zeros((), int))
    ages = jax.lax.while_loop(moves_on, improve, start)[0]
    # Spreading the ages a little parts those that coincide.
    return ages * (1 + 0.01 * jnp.arange(size) / size)


def _closest(ages: Array, chain: _Chain) -> Array:
    return by_precision(1e-8, 1e-5) * chain.last(ages)


def _polish(chain: _Chain, ages: Array, farthest: Array) -> tuple[_Point, Array]:
    """Newton's method, halving any step that raises the rate. Also whether it converged."""

    def iterate(state: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
        point, share, steps = state
        gaps = chain.gaps(point.ages)
        moved = jnp.clip(
            gaps + share * chain.gaps(point.step), gaps / 20, gaps * 4 + point.ages / 8
        )
        moved = jnp.where(chain.used, jnp.maximum(moved, _closest(point.ages, chain)), 0.0)
        trial = _newton_step(chain, jnp.cumsum(moved))
        noise = by_precision(1e-14, 1e-6) * (
            point.rate + jnp.fmin(chain.costs.downtime, point.rate / smallest_difference())
        )
        accept = (steps == 0) | (trial.rate <= point.rate + noise)
        return select(accept, trial, point), jnp.where(accept, 1.0, share / 2), steps + 1

    def is_far(point: _Point) -> Array:
        return chain.last(point.ages) >= farthest

    def goes_on(state: tuple[_Point, Array, Array]) -> Array:
        point, share, steps = state
        long = jnp.any(jnp.abs(point.step) > by_precision(3e-8, 3e-5) * point.ages)
        # Ages that hardly any unit reaches may wander without changing the cost.
        matters = (steps < 40) | (point.gain > by_precision(1e-15, 1e-8))
        return (steps == 0) | (
            long & matters & ~is_far(point) & (share > 1e-9) & (steps < _MAX_STEPS)
        )

    zeros = jnp.zeros_like(ages)
    start = _Point(ages, zeros[0], zeros, zeros, zeros[0]), jnp.ones(()), jnp.zeros((), int)
    point = jax.lax.while_loop(goes_on, iterate, start)[0]
    return point, is_far(point) | (point.gain < by_precision(1e-7, 1e-4))


def _newton_step(chain: _Chain, ages: Array) -> _Point:
    at = chain.curves(ages)
    rate, length = chain.rate(at, chain.mean_up_to(chain.last(ages)))
    density, bend = jax.jvp(chain.life.pdf, (ages,), (jnp.ones_like(ages),))
    downtime, gaps = chain.costs.downtime, chain.gaps(ages)
    net, failing = chain.net_price(rate), chain.failing(at)

    # What it costs that a unit still works at each age. A zero slope is Gong's recursion (8).
    at_end = chain.on_survival - chain.on_failure - rate * (chain.planned_time - chain.failure_time)
    following = ages if chain.interest is None else jnp.append(ages[1:], 0.0)
    onward = net * jnp.append(chain.lengths(ages)[1:], 0.0) + chain.worth(chain.retest, following)
    stake = jnp.where(chain.is_last, chain.worth(at_end, ages), onward)
    waiting = net * failing - chain.is_last * rate * at.working
    curvature, coupling = jnp.where(chain.is_last, downtime, 2 * net) * density, -net * density
    if (interest := chain.interest) is not None:
        # Waiting also earns interest on what is then paid.
        renewal = (chain.on_survival - rate * chain.planned_time) * at.working
        waiting -= interest * jnp.where(
            chain.is_last, renewal, chain.costs.inspection * (at.working + failing)
        )
        curvature += interest * (chain.is_last * 2 * at_end * density - waiting)
        coupling = chain.worth(coupling + interest * chain.retest * density, following)
    slope = jnp.where(chain.used, chain.worth(waiting, ages) - stake * density, 0.0)
    curvature = chain.worth(curvature, ages) - stake * bend

    # A spring on each gap that wants to close keeps it open (Coleman and Li's scaling).
    pull = jnp.cumsum(slope[::-1])[::-1]
    spring = jnp.where(pull > 0, pull / jnp.where(chain.used, gaps, 1.0), 0.0)
    next_spring = jnp.append(spring[1:], 0.0)
    diagonal = jnp.where(chain.used, curvature + spring + next_spring, 1.0)
    coupling = jnp.where(chain.used & ~chain.is_last, coupling - next_spring, 0.0)
    change = chain.gaps(_solve_tridiagonal(diagonal, coupling, -slope))
    closed = (gaps <= 1.01 * _closest(ages, chain)) & (change < 0)
    step = jnp.cumsum(jnp.where(closed, 0.0, change)) * chain.used
    scale = rate * length
    return _Point(ages, rate, step, pull / scale, jnp.abs(jnp.sum(slope * step)) / scale)


def _solve_tridiagonal(diagonal: Array, coupling: Array, right: Array) -> Array:
    """Solve a symmetric system with every pivot made positive, so that the step goes downhill."""

    def eliminate(above: tuple[Array, Array], row: Any) -> tuple[Any, tuple[Array, Array]]:
        pivot = jnp.maximum(jnp.abs(row[0] - above[0]), by_precision(1e-200, 1e-30))
        ratio, value = row[1] / pivot, (row[2] - above[1]) / pivot
        return (row[1] * ratio, row[1] * value), (ratio, value)

    def substitute(below: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = row[1] - row[0] * below
        return value, value

    zero = jnp.zeros(())
    rows = jax.lax.scan(eliminate, (zero, zero), (diagonal, coupling, right))[1]
    return jax.lax.scan(substitute, zero, rows, reverse=True)[1]
