"""The expectations over one renewal cycle, each interval by the cheapest method that fits it."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.derivatives import when
from ..._numerics.jacobians import any_mode
from ..._numerics.module import PROBABILITY, is_valid, replace
from ..._numerics.series import MAX_TERMS
from ..._numerics.status import Status, first_status
from ...decisions.errors import is_constant
from ...decisions.policies import Periodic, Schedule, inspection_age, inspection_count
from ...laws import Law
from .._lives import outlasts
from .folded import folded_cycle
from .intervals import interval_by_interval
from .scheduled import scheduled_cycle
from .unit import Cycle, Unit


def expected_cycle(unit: Unit, policy: Periodic | Schedule) -> tuple[Cycle, Status]:
    """The expectations of Okumura's (19) and (27) to (32). A `replace_at` of None means never."""
    if isinstance(policy, Schedule) and is_constant(unit.miss):
        return _expected_cycle(unit, policy)
    return any_mode(_expected_cycle, unit, policy)


def _expected_cycle(unit: Unit, policy: Periodic | Schedule) -> tuple[Cycle, Status]:
    end = policy.replace_at
    if end is None:
        policy = replace(policy, replace_at=jnp.asarray(math.inf))
    count, endless = inspection_count(policy), jnp.isinf(policy.replace_at)
    valid = is_valid((unit, policy))
    for error in (unit.miss, unit.false_alarm):
        valid &= PROBABILITY["range"].holds(error) if is_constant(error) else True
    unit = unit._replace(onset=unit.onset.with_tables(), delay=unit.delay.with_tables())
    immortal = endless & never_ends(unit)
    active = valid & ~immortal
    if isinstance(policy, Periodic) and is_constant(unit.miss):
        # A defect is followed for so many inspections, each of which it passes with `miss`.
        unseen = outlasts(
            unit.delay, policy.interval, policy.interval, MAX_TERMS, lambda _: 1 - unit.miss
        )
        active &= ~(unseen & (count > MAX_TERMS))

    passed, missed, mean_times = jnp.ones(()), jnp.zeros(()), _mean_times
    if isinstance(policy, Periodic) and not callable(unit.miss):
        bounded = active & ((count > 0) | ~endless)
        cycle, converged = folded_cycle(unit, policy.interval, count, end, bounded)
    elif isinstance(policy, Schedule) and is_constant(unit.miss):
        cycle, passed, missed, converged = scheduled_cycle(unit, policy.times, count, end, active)
        mean_times = functools.partial(any_mode, _mean_times)
    else:
        cycle, passed, converged = interval_by_interval(unit, policy, active)
    converged &= active

    # After a last inspection, and with no replacement age, only a failure ends the cycle.
    runs_out = endless & jnp.isfinite(count)
    last = inspection_age(policy, count * runs_out) if isinstance(policy, Schedule) else None
    sound_time, delay_time = mean_times(
        unit.onset, unit.delay, last, valid & (runs_out | (endless & ~converged))
    )
    p_sound = passed if last is None else passed * jnp.where(last > 0, unit.onset.sf(last), 1.0)
    tail = Cycle.empty()._replace(
        p_failure=p_sound, uptime=passed * sound_time + (p_sound + missed) * delay_time
    )
    cycle = cycle.plus(jax.tree.map(lambda share: jnp.where(runs_out, share, 0.0), tail))

    status = first_status(
        (immortal | jnp.isinf(sound_time + delay_time), Status.INFINITE_CYCLE),
        (unit.has_user_errors() & jnp.isnan(sum(cycle)), Status.INVALID_INPUT),
        (~converged, Status.NOT_CONVERGED),
    )
    return cycle, status


def never_ends(unit: Unit) -> Array:
    """Whether some units never get a defect, and no false alarm removes them either."""
    defective = unit.onset.sf(jnp.asarray(math.inf)) > 0
    if callable(unit.false_alarm):
        return jnp.asarray(False)
    return defective & (_peak(unit.false_alarm) == 0)


def _peak(error: Any) -> Array:
    return error if is_constant(error) else error.peak


def _mean_times(onset: Law, delay: Law, age: Array | None, needed: Array) -> tuple[Array, Array]:
    """The expected defect-free time after `age`, or from new, and the mean delay, if `needed`."""

    def times() -> tuple[Array, Array]:
        before = 0.0 if age is None else onset.restricted_mean(age)
        return onset.restricted_mean(math.inf) - before, delay.restricted_mean(math.inf)

    return when(needed, times, (jnp.zeros(()), jnp.zeros(())))
