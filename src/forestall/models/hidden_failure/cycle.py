"""The expected cycle of a unit whose failure stays hidden.

Each interval that ends in a test adds one term, weighted by the probability that no false alarm
came before it. The time up to the first test after a failure is the time scheduled less the time
worked, so perfect tests need only the survival function at each test.

Under a discount each sum is a pair, for the rates 0 and δ, so that one pass gives the plain means
and their worth. A pair lies along the last axis.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.status import Status, first_status
from ..._base.tracing import by_precision
from ..._base.trees import select, take
from ..._numerics.series import MAX_TERMS, sum_series
from ..._numerics.special import chance_power
from ...decisions.errors import is_constant
from ...decisions.ledger import annuity, discount, discounted
from .._discounting import Discounted, WorthTable, mortal_span, usable
from .._lives import cancels, failures_within, is_plain, outlasts, restore_digits
from .misses import Missed, missed_by_quadrature, missed_in_list, missed_in_steps
from .timetable import Timetable
from .unit import Cycle, Unit

# The direct rule resolves so many time constants of a discount, and nothing counts after them.
_RESOLVED = 40.0
# The places in a pair.
_PLAIN, _WORTH = 0, 1


class _Alarms(NamedTuple):
    """Weighted by the probability of a false alarm at an interval's end."""

    working: Array
    failed: Array
    uptime: Array


class _Terms(NamedTuple):
    # The probability of working at the interval's start, and that times its length.
    begun: Array
    scheduled: Array
    # The time from a failure to the interval's end, where it is computed directly.
    waited: Array
    alarms: _Alarms | None
    missed: Missed | None
    # Under a discount: the worth of the interval's failures at its end.
    failing: Array | None


class _Failures(NamedTuple):
    """All failures, those that a test finds, and those that none does."""

    p_failure: Array
    p_detected: Array
    unfound: Array


class _Progress(NamedTuple):
    """The sum over the first `number` intervals, and the probability of passing their tests."""

    total: _Terms
    number: Array
    passed: Array
    converged: Array


def expected_cycle(unit: Unit, table: Timetable) -> tuple[Cycle | Discounted, Status]:
    """One element's cycle."""
    if unit.rate is None:
        cycle, refused, converged = _Sums(unit, table).cycle()
    else:
        rates = jnp.stack([0.0, usable(unit.rate)])
        pairs, (endless, _), converged = _Sums(unit._replace(rate=rates), table).cycle()
        pairs = Cycle(*jnp.broadcast_arrays(*pairs))
        cycle = Discounted(take(pairs, _PLAIN), take(pairs, _WORTH), 1.0 * endless)
        refused = endless & ((unit.rate == 0) | ~converged)
    return cycle, first_status((refused, Status.INFINITE_CYCLE), (~converged, Status.NOT_CONVERGED))


class _Sums:
    """`unit.rate` is None or a pair. With a pair, some units may never fail."""

    def __init__(self, unit: Unit, table: Timetable) -> None:
        self.unit, self.table, self.life = unit, table, unit.life
        self.end = jnp.full((), jnp.inf) if table.end is None else table.end
        self.plain_mean = unit.life.restricted_mean_function()
        self.p_fails, self.longest = self.life.cdf(self.end), self.plain_mean(self.end)
        self.immortal = (self.life.sf(jnp.inf) > 0) & self._keeps_survivors()
        if unit.rate is not None:
            self.worth = WorthTable.of_life(unit.life.with_tables(), unit.rate[_WORTH])
            failed, lived = self.worth.until(self.end)
            self.p_fails = jnp.stack([self.p_fails, failed])
            self.longest = jnp.stack([self.longest, lived])
            self.enough = self._steps_enough()
        self.direct = self._wait_cancels()

    def _steps_enough(self) -> Array:
        """After so many steps only units that never fail are left, if there are any.

        The plain times stop there, lest those units swamp the time that the others spend failed.
        """
        if (step := self.table.step) is None or is_plain(self.life):
            return jnp.full((), jnp.inf)
        steps = jnp.maximum(jnp.ceil((mortal_span(self.life) - self.table.edges[-1]) / step), 1.0)
        return jax.lax.stop_gradient(jnp.where(self.immortal, steps, jnp.inf))

    def mean_up_to(self, age: Array) -> Array:
        """The time worked up to an age."""
        if self.unit.rate is None:
            return self.plain_mean(age)
        stops = self.enough < jnp.inf
        stop = self.table.age(self.table.listed + jnp.where(stops, self.enough, 0.0))
        plain = self.plain_mean(jnp.where(stops & (age > stop), stop, age))
        return jnp.stack([plain, self.worth.until(age)[1]])

    def cycle(self) -> tuple[Cycle, Array, Array]:
        """The cycle, whether its mean length is infinite, and whether its sums converged."""
        progress = self.over_list()
        if self.table.step is not None:
            progress = self.over_steps(progress)
        cycle = self.close(progress)
        return cycle, (self.longest == jnp.inf) & self._keeps_survivors(), progress.converged

    def _wait_cancels(self) -> Array:
        """Whether the time failed, about half an interval a failure, is tiny against the cycle."""
        table = self.table
        gap = jnp.maximum(table.edges[-1], table.closing_gap()) / jnp.maximum(table.listed, 1.0)
        if table.step is not None:
            gap = jnp.where(table.repeats > 0, table.step, gap)
        return cancels(self.p_fails * annuity(self.unit.rate, gap) / 2, self.longest) & (gap > 0)

    def _directly(self, start: Array, gap: Array) -> tuple[Array, Array]:
        """`failures_within`, where differences cancel."""
        if (rates := self.unit.rate) is None:
            failing, waited = failures_within(self.life, start, gap, self.direct)
            return failing, waited
        resolved = jax.lax.stop_gradient(_RESOLVED / rates)
        within = jax.vmap(functools.partial(failures_within, self.life, start), out_axes=1)
        failing, waited = within(jnp.where(gap < resolved, gap, resolved), self.direct, rates)
        return failing, self.unit.worth(waited, start)

    def term(self, number: Array, start: Array, gap: Array, missed: Missed | None) -> _Terms:
        """The interval after test `number`. `missed` is per failure, for a constant miss."""
        unit, stop = self.unit, start + gap
        begun, alarms = unit.working(start), None
        if unit.false_alarm is not None:
            parts = unit.worth(self.life.sf(stop), stop), self.life.cdf(stop), self.mean_up_to(stop)
            alarms = _Alarms(*(unit.false_alarm_at(stop) * part for part in parts))
        failing, waited = self._directly(start, gap)
        if missed is not None or unit.rate is not None:
            size = jnp.minimum(begun, self.p_fails) + start * failing / gap
            needed = self.direct & (start > 0)
            failing = restore_digits(unit.failing(start, stop), size, failing, needed)
        if missed is not None:
            missed = Missed(*(failing * part for part in missed))
        elif unit.miss is not None:
            missed = missed_by_quadrature(unit, self.table, number, number < self.table.total)
        scheduled = unit.worth(annuity(unit.rate, gap) * begun, start)
        if unit.rate is not None:
            scheduled *= jnp.stack([number < self.table.listed + self.enough, True])
        at_stop = begun, missed, None if unit.rate is None else failing
        begun, missed, failing = jax.tree.map(lambda part: unit.worth(part, stop), at_stop)
        return _Terms(begun, scheduled, waited, alarms, missed, failing)

    def over_list(self) -> _Progress:
        unit, table = self.unit, self.table
        if table.edges.size == 1:
            zero = jnp.zeros(())
            alarms = None if unit.false_alarm is None else _Alarms(zero, zero, zero)
            missed = None if unit.miss is None else Missed(zero, zero, zero)
            terms = _Terms(zero, zero, zero, alarms, missed, None if unit.rate is None else zero)
            return _Progress(terms, zero, zero + 1, zero == 0)
        number = jnp.arange(table.edges.size - 1.0)
        made = number < table.listed
        starts, gaps = table.edges[:-1], jnp.where(made, jnp.diff(table.edges), 1.0)
        missed = missed_in_list(unit, table) if is_constant(unit.miss) else None
        # A number past the count skips the quadrature of an interval that is only padding.
        terms = jax.vmap(self.term)(jnp.where(made, number, table.total), starts, gaps, missed)
        passes = jnp.where(made, 1 - unit.false_alarm_at(starts + gaps), 1.0)
        passed = jnp.cumprod(jnp.append(1.0, passes))
        total = jax.tree.map(lambda leaf: jnp.where(made, passed[:-1] * leaf.T, 0.0).sum(-1), terms)
        return _Progress(total, table.listed, passed[-1], jnp.asarray(True))

    def over_steps(self, before: _Progress) -> _Progress:
        unit, table, life = self.unit, self.table, self.life
        origin, step = table.edges[-1], table.step
        assert step is not None

        def term(index: Array) -> _Terms:
            missed = None
            if is_constant(unit.miss):
                left = jnp.inf if table.end is None else jnp.maximum(table.repeats - index, 1.0)
                missed = missed_in_steps(unit, table, jnp.asarray(left))
            return self.term(table.listed + index, origin + index * step, step, missed)

        def guide(index: Array) -> tuple[Array, ...]:
            curves = unit.working(origin + index * step), life.cdf(origin + index * step)
            if unit.rate is not None:
                worth = discount(unit.rate[_WORTH], origin + index * step)
                curves = *curves, worth, 1.0 * (index < self.enough)
            if is_constant(unit.miss) and table.end is not None:
                return *curves, chance_power(unit.miss, table.repeats - index)
            return curves

        # Only a discount ends the sum over units that never fail.
        skipped, interest = self.immortal, None
        if unit.rate is not None:
            interest = jnp.where(self.enough <= MAX_TERMS, unit.rate[_WORTH], 0.0)
            skipped &= unit.rate[_WORTH] == 0

        def negligible(index: Array, last: _Terms, total: _Terms) -> Array:
            # False alarms may leave failures rarer than the life alone would.
            scale = self.p_fails if total.alarms is None else self.p_fails * 1e-4
            small = last.begun <= by_precision(1e-11, 1e-7) * scale
            if unit.rate is None:
                return small
            return small[_WORTH] & (small[_PLAIN] | (index >= self.enough))

        def alarm_at(index: Array) -> Array:
            return unit.false_alarm_at(origin + (index + 1) * step)

        def ending(ages: Array) -> Array:
            alarm = unit.false_alarm_at(ages)
            return alarm if interest is None else 1 - discounted(1 - alarm, interest, step)

        # A callable need not be smooth from one test to the next, so it is summed term by term.
        smooth = not callable(unit.miss) and (
            unit.false_alarm is None or is_constant(unit.false_alarm)
        )
        alarm, count, hopeless = unit.false_alarm_at(step), table.repeats, jnp.asarray(False)
        if not smooth:
            hopeless = outlasts(life, origin, step, MAX_TERMS, ending) & (count > MAX_TERMS)
        series = sum_series(
            term,
            keep=1 - alarm if smooth else alarm_at,
            log_keep=jnp.log1p(-jnp.where(alarm < 1, alarm, 0.5)),
            guide=guide,
            negligible=negligible,
            count=jnp.where(skipped | hopeless, 0.0, count),
        )
        total = jax.tree.map(lambda old, new: old + before.passed * new, before.total, series.total)
        passed = before.passed * series.weight
        return _Progress(total, before.number + series.terms, passed, series.converged & ~hopeless)

    def _keeps_survivors(self) -> Array:
        """Whether a unit that goes on working may stay in place for ever."""
        table = self.table
        alarms = self.unit.false_alarm_at(table.age(table.listed + 1e6)) > 0
        return ~table.replaces & ~(alarms & (table.total == jnp.inf))

    def close(self, progress: _Progress) -> Cycle:
        """Add what comes after the last term: the wait for the replacement, or a far tail."""
        unit, table = self.unit, self.table
        total, number, passed, _ = progress
        zero = jnp.zeros(())
        alarms = total.alarms or _Alarms(zero, zero, zero)
        missed = total.missed or Missed(zero, zero, zero)

        complete = number >= table.total
        last = table.age(number)
        gap = jnp.where(complete, table.closing_gap(), 0.0)
        working = unit.working(last)
        worked, longest = self.mean_up_to(last + gap), self.longest
        scheduled = total.scheduled + unit.worth(passed * working * annuity(unit.rate, gap), last)
        waited = scheduled - alarms.uptime - passed * worked
        direct = total.waited
        if table.end is not None:
            direct += passed * self._directly(last, gap)[1]
        downtime = restore_digits(waited, scheduled, direct, self.direct) + missed.downtime

        # Survivors of a sum that stopped early work on until they fail or raise an alarm.
        tail = jnp.where(longest < jnp.inf, longest - worked, 0.0)
        if table.step is not None:
            alarm = jnp.where(complete, 0.0, unit.false_alarm_at(last + table.step))
            stride = unit.worth(working * table.step, last)
            tail /= 1 + jnp.where(alarm > 0, alarm * tail / (stride + 1e-30), 0.0)
        tests = zero if table.step is None else jnp.where(complete, 0.0, tail / table.step)

        survives = passed
        if is_constant(unit.false_alarm):
            survives = chance_power(
                1 - unit.false_alarm, jnp.where(table.replaces, table.total, 0.0)
            )
        tested = jnp.where(complete, jnp.where(last > 0, self.life.cdf(last), 0.0), self.p_fails)
        ends = _Failures(
            p_failure=alarms.failed + passed * self.p_fails,
            p_detected=alarms.failed + passed * tested - missed.p_undetected,
            unfound=missed.p_undetected + jnp.where(complete, passed * working, 0.0),
        )
        if unit.rate is not None and total.failing is not None:
            # What reaches a test is found, is never found, or is lost to interest while it waits.
            found = total.failing - missed.p_undetected - unit.rate * missed.downtime
            untested = unit.worth(unit.failing(last, last + gap), last + gap)
            untested = jnp.where(table.replaces, untested, self.worth.after(last)[0])
            unfound = missed.p_undetected + jnp.where(complete, passed * untested, 0.0)
            worth = _Failures(found + jnp.where(table.replaces, unfound, 0.0), found, unfound)
            ends = select(jnp.arange(2) == _WORTH, worth, ends)
        p_planned = unit.worth(survives * self.life.sf(self.end), self.end)
        return Cycle(
            p_failure=ends.p_failure,
            p_detected=jnp.maximum(ends.p_detected, 0.0),
            p_false_alarm=alarms.working,
            p_planned=jnp.where(table.replaces, p_planned, 0.0),
            inspections=total.begun + missed.inspections + passed * tests,
            uptime=alarms.uptime + passed * (worked + tail),
            downtime=downtime,
            p_abandoned=jnp.where(table.replaces, 0.0, ends.unfound),
        )
