"""What missed failures add to a cycle."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import by_precision
from ..._base.trees import select
from ..._numerics.panels import Panel, Piece, integrate_panels
from ..._numerics.special import chance_power, exprel, one_minus_exp
from ...decisions.errors import miss_probability
from ...decisions.ledger import annuity
from .._onset import Onset, weigh
from .timetable import Timetable
from .unit import Unit

_MAX_TESTS = 20_000


class Missed(NamedTuple):
    """Beyond the first test after a failure: more tests, more time, and never being found.

    Under a discount they are the worth at that first test.
    """

    inspections: Array
    downtime: Array
    p_undetected: Array


def _rates_shape(unit: Unit) -> tuple[int, ...]:
    return () if unit.rate is None else unit.rate.shape


def missed_in_steps(unit: Unit, table: Timetable, left: Array) -> Missed:
    """For a constant `miss` and a failure with `left` ≥ 1 tests to come, all a step apart."""
    assert table.step is not None
    miss, rate, step, closing = unit.miss, unit.rate, table.step, table.closing_gap()
    finite, likely = left < jnp.inf, miss > 0.5
    log_ratio, more = jnp.log(jnp.where(likely, miss, 1.0)), jnp.where(finite, left - 1, 0.0)
    undetected, ending = chance_power(miss, left), 1 - miss
    if rate is not None:
        log_ratio -= rate * step
        ending += miss * one_minus_exp(rate * step)
        undetected = unit.worth(undetected, more * step)
    # The sum of miss ** k over 0 < k < left, in a form that holds up to miss = 1.
    near_one = miss * more * exprel(more * log_ratio) / exprel(log_ratio)
    geometric = (miss - undetected) / jnp.where(miss < 1, ending, 1.0)
    waits = jnp.where(finite & likely, near_one, geometric)
    time = waits * annuity(rate, step) + undetected * annuity(rate, closing)
    return Missed(unit.worth(waits, step), time, unit.worth(undetected, closing))


def missed_in_list(unit: Unit, table: Timetable) -> Missed:
    """For a constant `miss` and a failure before each listed test, from the last one backwards."""
    miss, zero = unit.miss, jnp.zeros(_rates_shape(unit))
    last = Missed(zero, zero, zero + 1)
    if table.step is not None:
        repeats = table.repeats
        last = select(repeats > 0, missed_in_steps(unit, table, jnp.maximum(repeats, 1.0)), last)

    def earlier(later: Missed, number: Array) -> tuple[Missed, Missed]:
        tests, gap = (number < table.total) + later.inspections, table.gap(number)
        time = annuity(unit.rate, gap) + unit.worth(later.downtime, gap)
        carried = unit.worth(miss, gap)
        own = Missed(carried * tests, miss * time, carried * later.p_undetected)
        return (select(number <= table.listed, own, later),) * 2

    return jax.lax.scan(earlier, last, jnp.arange(1.0, table.edges.size), reverse=True)[1]


def missed_by_quadrature(unit: Unit, table: Timetable, number: Array, wanted: Array) -> Missed:
    """For a callable miss, summed over the failures between tests `number` and `number + 1`."""
    start, gap, life = table.age(number), table.gap(number), unit.life.with_tables()
    failed_when_new = jnp.where(number == 0, life.cdf(start), 0.0)
    rates = math.prod(_rates_shape(unit))
    rows = rates * len(Missed._fields)

    def piece(panel: Panel) -> Piece:
        ages = start + panel.remainder
        outcomes = jnp.stack(_follow(unit, table, number + 1, ages)).reshape(rows, -1)
        values, errors = weigh(panel, Onset.of(life, ages, jnp.ones(())), outcomes, outcomes[:0])
        return Piece(
            values, errors, jnp.where(panel.is_last, failed_when_new * outcomes[:, -1], 0.0)
        )

    # An error counts against the one test and the half interval that every failure costs.
    everything = life.cdf(jnp.inf if table.end is None else table.end)
    failing = jnp.maximum(unit.failing(start, start + gap), everything / 1e3)
    scales = jnp.repeat(jnp.array([1, gap / 2, 1]), rates)
    total, converged = integrate_panels(
        piece,
        span=gap,
        cuts=start + gap - life.density_breakpoints(),
        floor=by_precision(5e-9, 5e-6) * failing * jnp.append(scales, 1.0),
        extras=rows,
        smooth=False,
        active=wanted,
    )
    sums = jnp.where(converged, total.values[:rows] + total.extras, jnp.nan)
    return Missed(*sums.reshape(-1, *_rates_shape(unit)))


def _follow(unit: Unit, table: Timetable, first: Array, failed_at: Array) -> Missed:
    """Follow failures at the given ages through test `first` and those after it.

    Each rate has a row of them.
    """
    zeros = jnp.zeros(_rates_shape(unit) + failed_at.shape)
    unit = unit._replace(rate=None if unit.rate is None else unit.rate[:, None])

    def test(state: tuple[Array, Missed]) -> tuple[Array, Missed]:
        number, (tests, time, unseen) = state
        age = table.age(number)
        unseen *= miss_probability(unit.miss, None, age, jnp.maximum(age - failed_at, 0.0))
        gap = table.gap(number)
        time += unseen * annuity(unit.rate, gap)
        unseen = unit.worth(unseen, gap)
        return number + 1, Missed(tests + unseen * (number < table.total), time, unseen)

    def is_open(state: tuple[Array, Missed]) -> Array:
        # A miss of 0 still has two derivatives, which the next two tests supply.
        matters = (state[1].p_undetected.max() > by_precision(1e-12, 1e-7)) | (state[0] < first + 2)
        return (state[0] <= table.total) & matters

    state = jax.lax.while_loop(
        lambda state: is_open(state) & (state[0] < first + _MAX_TESTS),
        test,
        (first, Missed(zeros, zeros, zeros + 1)),
    )
    number, missed = state
    missed = missed._replace(p_undetected=missed.p_undetected * (number > table.total))
    return jax.tree.map(lambda leaf: jnp.where(is_open(state), jnp.nan, leaf), missed)
