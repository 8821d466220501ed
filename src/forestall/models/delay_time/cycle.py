"""The expectations over one renewal cycle, each interval by the cheapest method that fits it."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.module import PROBABILITY, is_valid, replace
from ..._base.status import Status, first_status
from ..._numerics.series import MAX_TERMS
from ..._runtime.derivatives import when
from ..._runtime.jacobians import any_mode
from ...decisions.errors import is_constant
from ...decisions.policies import Periodic, Schedule, inspection_age, inspection_count
from .._discounting import Discounted, WorthTable, mortal_span, usable
from .._lives import is_plain, outlasts
from .folded import folded_cycle
from .intervals import interval_by_interval
from .scheduled import scheduled_cycle
from .unit import Cycle, Unit


def expected_cycle(unit: Unit, policy: Periodic | Schedule) -> tuple[Cycle | Discounted, Status]:
    """The expectations of Okumura's (19) and (27) to (32). A `replace_at` of None means never."""
    if _has_own_slopes(unit, policy):
        return _plain_and_worth(unit, policy)
    return any_mode(_plain_and_worth, unit, policy)


def _has_own_slopes(unit: Unit, policy: Periodic | Schedule) -> bool:
    """Whether `scheduled_cycle` applies, which every mode of differentiation can pass as it is."""
    return isinstance(policy, Schedule) and is_constant(unit.miss)


def _plain_and_worth(unit: Unit, policy: Periodic | Schedule) -> tuple[Cycle | Discounted, Status]:
    if unit.rate is None:
        return _expected_cycle(unit, policy, may_last=False)[:2]
    cycle, status, endless = _expected_cycle(unit._replace(rate=None), policy, may_last=True)
    discounting = unit._replace(rate=usable(unit.rate))
    worth, worth_status, _ = _expected_cycle(discounting, policy, may_last=False)
    status = first_status(
        (endless & (unit.rate == 0), Status.INFINITE_CYCLE),
        (~status.ok, status),
        otherwise=worth_status,
    )
    return Discounted(cycle, worth, 1.0 * endless), status


def _expected_cycle(
    unit: Unit, policy: Periodic | Schedule, *, may_last: bool
) -> tuple[Cycle, Status, Array]:
    """With `may_last`, a cycle of infinite mean length is no error, and the last result says so.

    Its chances are then those of the cycles that end, and its times are stand-ins.
    """
    end = policy.replace_at
    if end is None:
        policy = replace(policy, replace_at=jnp.asarray(math.inf))
    count, endless = inspection_count(policy), jnp.isinf(policy.replace_at)
    valid = is_valid((unit, policy))
    for error in (unit.miss, unit.false_alarm):
        valid &= PROBABILITY["range"].holds(error) if is_constant(error) else True
    unit = unit._replace(onset=unit.onset.with_tables(), delay=unit.delay.with_tables())
    if unit.rate is not None and not _has_own_slopes(unit, policy):
        unit = unit._replace(delay_table=unit.delay_worth())
    immortal, most = endless & never_ends(unit), None
    if unit.rate is not None:
        active = valid & ~(immortal & (unit.rate == 0))
    elif may_last and isinstance(policy, Periodic):
        intervals = jnp.ceil(mortal_span(unit.onset) / jax.lax.stop_gradient(policy.interval))
        most = jnp.where(immortal, jnp.fmax(intervals, 1.0), jnp.inf)
        active = valid & ~(immortal & jnp.isinf(most))
    else:
        active = valid if may_last else valid & ~immortal
    if isinstance(policy, Periodic) and is_constant(unit.miss):
        # A defect is followed for so many inspections, each of which it passes with `miss`.
        unseen = outlasts(
            unit.delay, policy.interval, policy.interval, MAX_TERMS, lambda _: 1 - unit.miss
        )
        active &= ~(unseen & (count > MAX_TERMS))

    passed, missed, left_alone = jnp.ones(()), jnp.zeros(()), _left_alone
    if isinstance(policy, Periodic) and not callable(unit.miss):
        bounded = active & ((count > 0) | ~endless)
        cycle, converged = folded_cycle(unit, policy.interval, count, end, bounded, most)
    elif isinstance(policy, Schedule) and is_constant(unit.miss):
        cycle, passed, missed, converged = scheduled_cycle(unit, policy.times, count, end, active)
        left_alone = functools.partial(any_mode, _left_alone)
    else:
        cycle, passed, converged = interval_by_interval(unit, policy, active, most)
    converged &= active

    # After a last inspection, and with no replacement age, only a failure ends the cycle.
    runs_out = endless & jnp.isfinite(count)
    last = inspection_age(policy, count * runs_out) if isinstance(policy, Schedule) else None
    needed = valid & (runs_out | (endless & ~converged))
    laws = unit._replace(miss=None, false_alarm=None)
    p_failure, uptime, infinite = left_alone(laws, last, passed, missed, needed, may_last)
    tail = Cycle.empty()._replace(p_failure=p_failure, uptime=uptime)
    cycle = cycle.plus(jax.tree.map(lambda share: jnp.where(runs_out, share, 0.0), tail))

    lasts = immortal | infinite
    refused = lasts & ~converged if may_last or unit.rate is not None else lasts
    status = first_status(
        (refused, Status.INFINITE_CYCLE),
        (unit.has_user_errors() & jnp.isnan(sum(cycle)), Status.INVALID_INPUT),
        (~converged, Status.NOT_CONVERGED),
    )
    return cycle, status, lasts


def never_ends(unit: Unit) -> Array:
    """Whether some units never get a defect, and no false alarm removes them either."""
    if callable(unit.false_alarm) or is_plain(unit.onset):
        return jnp.asarray(False)
    return (unit.onset.sf(jnp.asarray(math.inf)) > 0) & (_peak(unit.false_alarm) == 0)


def _peak(error: Any) -> Array:
    return error if is_constant(error) else error.peak


def _left_alone(
    unit: Unit, age: Array | None, passed: Array, missed: Array, needed: Array, may_last: bool
) -> tuple[Array, Array, Array]:
    """If `needed`: the failures and the uptime that follow a last inspection at `age`, or none at
    all, and whether that time is infinite.

    `passed` is the chance of no false alarm, and `missed` that of a defect which that inspection
    would miss. The failure of such a defect is counted already, and under a discount its time too.
    """
    onset, delay, zero = unit.onset, unit.delay, jnp.zeros(())

    def times() -> tuple[Array, Array]:
        before = 0.0 if age is None else onset.restricted_mean(age)
        return onset.restricted_mean(math.inf) - before, delay.restricted_mean(math.inf)

    def worth(rate: Array) -> tuple[Array, Array]:
        arising, sound = WorthTable.of_life(onset, rate).after(age)
        failing, defective = unit.delay_worth().after()
        return passed * arising * failing, passed * (sound + arising * defective)

    if unit.rate is not None:
        return *when(needed, functools.partial(worth, unit.rate), (zero, zero)), jnp.asarray(False)
    sound_time, delay_time = when(needed, times, (zero, zero))
    p_failure = passed if age is None else passed * jnp.where(age > 0, onset.sf(age), 1.0)
    uptime = passed * sound_time + (p_failure + missed) * delay_time
    infinite = jnp.isinf(sound_time + delay_time)
    if may_last:
        p_failure = (p_failure - passed * onset.sf(math.inf)) * delay.cdf(math.inf)
        p_failure -= missed * delay.sf(math.inf)
        uptime = jnp.where(infinite, 1.0, uptime)
    return p_failure, uptime, infinite
