"""The cheapest interval of periodic tests, with no false alarms and no replacement age.

A cycle then holds K tests, the sum of `life.sf` over the test ages plus those lost to misses,
and lasts K intervals. K is within 1 of the mean life over the interval, which confines the
optimum to a short range. A scan of that range brackets every minimum.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import replace
from ..._base.status import Status, first_status
from ..._base.tracing import by_precision, float_info
from ..._base.trees import select
from ..._numerics.roots import follow_root
from ..._numerics.series import sum_series
from ..._runtime.derivatives import isolate
from ..._runtime.jacobians import any_mode
from ...decisions.optimiser import widest_factor
from ...decisions.optimiser.score import tie
from ...decisions.policies import Periodic
from ...laws import Law
from .._lives import cancels, failures_within, is_plain, landmarks, restore_digits, scan_points
from .._turning import Lowest, lowest_point

_CELLS = 12


class _Tests:
    """The cost rate is `downtime - (benefit - inspection K) / (interval K + repair)`."""

    def __init__(self, model: Any) -> None:
        self.life, self.costs, self.repair = model.life, model.costs, model.repair_times.failure
        self.mean = model.life.restricted_mean(jnp.inf)
        self.benefit = self.costs.downtime * self.mean - self.costs.failure
        miss = jnp.zeros(()) if model.miss is None else model.miss
        self.blind = miss == 1
        self.at_least = 1 / jnp.where(self.blind, 1.0, 1 - miss)

    def curve(self, interval: Array) -> tuple[Array, Array]:
        survived, lost, hidden, growth = any_mode(_sums, self.life, self.mean, interval)
        costs, tests, repeats = self.costs, self.at_least + survived, self.at_least - 1
        # A longer interval leaves a failure hidden for longer, and saves tests.
        loss = (self.benefit / tests - costs.inspection) * (growth + repeats)
        gain = costs.inspection * lost * (1 + self.repair / interval / tests)
        trend = (loss - gain) / (jnp.abs(loss) + gain + float_info().tiny)
        down = hidden + repeats * interval + self.repair
        cost = costs.inspection * tests + costs.failure + costs.downtime * down
        return cost / (self.mean + down), trend

    def promising(self, low: Array, high: Array, never: bool) -> tuple[Array, Array]:
        """The part of a range that can beat the square-root rule, and doing nothing if allowed."""
        price, mean, benefit = self.costs.inspection, self.mean, jnp.maximum(self.benefit, 0.0)
        guess = jnp.clip(mean * jnp.sqrt(price / benefit / (self.at_least - 0.5)), low, high)
        tests = mean / guess + self.at_least
        length = guess * tests + self.repair
        assured = jnp.fmax((self.benefit - price * tests) / length, 0.0)
        # This is `benefit - assured * (mean + repair)`, in a form that does not cancel.
        spare = benefit * (guess * self.at_least / length) + price * tests * (
            (mean + self.repair) / length
        )
        shortest = mean * (price / jnp.fmin(spare, benefit))
        longest = benefit / (assured * self.at_least)
        applies = (assured > 0) | never
        if is_plain(self.life):
            # Below the life's spread the cost has no ripples, and the rule errs by under √2.
            spread = jnp.diff(landmarks(self.life, [0.3, 1.2]))[0]
            shortest = jnp.fmax(shortest, jnp.minimum(guess / 1.5, spread / 2))
        start = jnp.where(applies, jnp.fmin(jnp.fmax(shortest / 1.05, low), guess), low)
        return start, jnp.where(applies, jnp.fmax(jnp.fmin(longest * 1.05, high), start), high)


def _sums(life: Law, mean: Array, interval: Array) -> Array:
    """The sum of `sf` over the test ages and its fall per unit of log interval, and then the mean
    time from a failure to the next test and its slope."""
    direct = cancels(interval / 2, mean)

    def term(index: Array) -> tuple[Array, ...]:
        def waited(interval: Array) -> Array:
            return failures_within(life, index * interval, interval, direct)[1]

        age = (index + 1) * interval
        return life.sf(age), age * life.pdf(age), *jax.jvp(waited, (interval,), (interval,))

    def guide(index: Array) -> tuple[Array, Array]:
        return life.sf((index + 1) * interval), life.cdf((index + 1) * interval)

    def negligible(count: Array, last: tuple[Array, ...], _: Any) -> Array:
        return count * last[0] < by_precision(1e-9, 1e-6)

    series = sum_series(term, keep=jnp.ones(()), guide=guide, negligible=negligible)
    survived, lost, *waits = series.total
    tests = 1 + survived
    differences = jnp.stack([tests - mean / interval, tests - lost])
    share, growth = restore_digits(differences, 10 * tests, jnp.stack(waits) / interval, direct)
    return jnp.where(
        series.converged, jnp.stack([survived, lost, share * interval, growth]), jnp.nan
    )


def cheapest_interval(model: Any, space: Periodic | None, never: bool) -> tuple[Periodic, Status]:
    """The best interval in `space` for one element, and its status."""
    bounds: Any = (model.default_space() if space is None else space).interval
    if space is None:
        # `promising` narrows this again. Past the last failures the cost rate does not turn.
        bounds = replace(bounds, low=bounds.low / widest_factor())
    fixed, low, high = jax.lax.stop_gradient((model, bounds.low, bounds.high))
    tests = _Tests(fixed)
    start, stop = tests.promising(low, high, never)
    blocks = scan_points(fixed.life, start, stop, step=0.5, multiple=_CELLS) / _CELLS

    def add_block(state: tuple[Array, Lowest]) -> tuple[Array, Lowest]:
        block, best = state
        share = (block + np.linspace(0, 1, _CELLS + 1)) / blocks
        grid = jnp.where(share < 1, start * (stop / start) ** share, stop)
        cost_rates, trends = jax.lax.map(tests.curve, grid)
        new = lowest_point(tests.curve, grid, cost_rates, trends)
        # Any interval of this range may be the best, so none may be left out.
        new = select(jnp.isnan(cost_rates).any(), Lowest(high * jnp.nan, high * jnp.nan), new)
        return block + 1, select(new.cost_rate >= best.cost_rate, best, new)

    def goes_on(state: tuple[Array, Lowest]) -> Array:
        return (state[0] < blocks) & ~jnp.isnan(state[1].cost_rate) & (tests.mean < jnp.inf)

    best = jax.lax.while_loop(goes_on, add_block, (jnp.zeros(()), Lowest(high, high * jnp.inf)))[1]
    # Tests that never find anything are best kept to the fewest.
    time = jnp.where(tests.blind, high, best.time)
    useless = tests.blind | (fixed.costs.downtime <= best.cost_rate * (1 + tie()))
    idle = never & useless & (tests.mean < jnp.inf)
    at_low, at_high, found = time <= low, time >= high, jnp.isfinite(best.cost_rate)
    interior = found & ~(idle | at_low | at_high)

    moving = _Tests(isolate(model, interior))
    root = follow_root(lambda interval: moving.curve(interval)[1], lambda _: time, time)
    interval = jnp.select([idle, at_low, at_high], [jnp.inf, bounds.low, bounds.high], root)
    return Periodic(interval), first_status(
        (tests.mean == jnp.inf, Status.INFINITE_CYCLE),
        (idle, Status.DO_NOTHING),
        (~found, Status.NOT_CONVERGED),
        (at_low | at_high, Status.ON_BOUND),
        otherwise=Status.OPTIMAL,
    )
