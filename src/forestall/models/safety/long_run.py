"""A function that is never overhauled, in which each group settles into a period of its own."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.module import replace, unchecked
from ..._base.tracing import as_float, by_precision, float_info
from ..._base.trees import frozen, stack
from ...decisions.ledger import annuity, discount
from ...laws import Exponential
from . import faults
from .cycle import Course, Progress, follow, start
from .hardware import Channel, Voted
from .outcome import Means, Risk
from .plan import Timetable

# With more periods than these, the result is NaN.
_MOST_PERIODS = 20_000


class _Periods(NamedTuple):
    periods: Array
    last: Progress
    # The mean of the periods' costs, weighted by their discount factors, if all further periods
    # are like the last.
    spent: Array
    change: Array


def _settled(channel: Channel) -> Channel:
    """The channel with the constant hazard and the full coverage that a long run needs."""
    life = None if channel.life is None else unchecked(Exponential, scale=channel._time_scale())
    return replace(channel, life=life, coverage=None)


def long_run(
    group: Voted, table: Timetable, discount_rate: Array | None
) -> tuple[tuple[Risk, Array, Array], Array]:
    """One group's mean risk, peak and cost rate with no overhaul, and the peak's time in a period.

    Its hazards must be constant. Periods of one interval are followed from new until they repeat.
    """
    group = group._with_channels(list(map(_settled, group._channels())))
    tested = table.interval < jnp.inf
    period = jnp.where(tested, table.interval, frozen(group._channels()[0]._time_scale()))
    ticks, state = table.ticks, faults.new_state(group)
    # Without tests a group is down for good, unless some of its channels have no hidden faults.
    is_lost = ~tested & group._hides_faults().all()
    if not group._hides_faults().all():
        ticks = jnp.where(tested, ticks, 0.0)
        state = jnp.where(tested, state, faults.neglected_state(group))
    course = Course(
        (group,), (table._replace(interval=period),), period, ticks[None], discount_rate, True
    )
    # Slow repairs carry a period's state into so many further ones.
    memory = jax.lax.stop_gradient(1 + group._each("repair_time").max() / period)

    def add_period(past: _Periods) -> _Periods:
        new = follow(course, past.last.states)
        weight = discount(discount_rate, past.periods * period)
        spent = past.spent + weight * (new.spent[0] - past.last.spent[0])
        now, before = (jnp.append(one.totals[0], one.spent) for one in frozen((new, past.last)))
        change = jnp.max(jnp.abs(now - before) / (now + float_info().tiny))
        if not group._has("repair_time"):
            # Once every channel has had a proof test, nothing is left of the start.
            change *= (past.periods == 0) & (table.shifts is not None)
        return _Periods(past.periods + 1, new, spent, change)

    def unsettled(past: _Periods) -> Array:
        allowed = jnp.maximum(by_precision(3e-8, 1e-4) / memory, 4 * float_info().eps)
        return past.change > allowed

    most = jnp.where(30 * memory < _MOST_PERIODS, 200 + 30 * memory, 0.0)
    zero = jnp.zeros(())
    end = jax.lax.while_loop(
        lambda past: unsettled(past) & (past.periods < most),
        add_period,
        _Periods(zero, start(course, (state,)), zero, zero + jnp.inf),
    )
    totals = jnp.where(unsettled(end), jnp.nan, end.last.totals[0])
    risk = Risk(*jnp.where(is_lost, as_float([1.0, 0.0, 0.0]), totals))
    cost = jnp.where(tested, end.spent / annuity(discount_rate, period), 0.0)
    cost += faults.diagnosed_cost_rate(group, None, discount_rate)
    return (risk, jnp.where(is_lost, 1.0, end.last.peak[0]), cost), end.last.peak[1]


def independent(groups: Sequence[tuple[Risk, Array, Array]]) -> Means:
    """A function's means from each group's own long run. At worst, their peaks coincide."""
    risks, peaks, _ = zip(*groups, strict=True)
    each, _, costs = stack(groups)
    peak = functools.reduce(lambda first, second: first + (1 - first) * second, peaks)
    return Means(functools.reduce(Risk.in_series, risks), peak, each, costs)
