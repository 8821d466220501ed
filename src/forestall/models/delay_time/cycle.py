"""The expectations over one renewal cycle, each interval by the cheapest method that fits it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.derivatives import when
from ..._numerics.module import PROBABILITY, is_valid, replace
from ..._numerics.series import MAX_TERMS
from ..._numerics.status import Status, first_status
from ...decisions.errors import is_constant
from ...decisions.policies import Periodic, Schedule, inspection_age, inspection_count
from .._lives import outlasts
from .defect import MAX_INSPECTIONS, negligible
from .folded import folded_cycle
from .intervals import later_intervals
from .unit import Cycle, Unit


def expected_cycle(unit: Unit, policy: Periodic | Schedule) -> tuple[Cycle, Status]:
    """The expectations of Okumura's (19) and (27) to (32). A `replace_at` of None means never."""
    folds = isinstance(policy, Periodic) and not callable(unit.miss)
    folds_all = folds and policy.replace_at is None
    if policy.replace_at is None:
        policy = replace(policy, replace_at=jnp.asarray(math.inf))
    count, endless = inspection_count(policy), jnp.isinf(policy.replace_at)
    valid = is_valid((unit, policy))
    for error in (unit.miss, unit.false_alarm):
        valid &= PROBABILITY["range"].holds(error) if is_constant(error) else True
    unit = unit._replace(onset=unit.onset._prepared(), delay=unit.delay._prepared())
    immortal = endless & never_ends(unit)
    active = valid & ~immortal
    if isinstance(policy, Periodic) and is_constant(unit.miss):
        # A defect is followed for so many inspections, each of which it passes with `miss`.
        most = jnp.where(endless, MAX_TERMS, MAX_INSPECTIONS)
        unseen = outlasts(unit.delay, (most + 1) * policy.interval, most, 1 - unit.miss)
        active &= ~(unseen & (count > 2 * most))

    cycle, passed, converged, folded = Cycle.empty(), jnp.ones(()), active, jnp.zeros(())
    if folds and isinstance(policy, Periodic):
        spare = (
            0.0 if folds_all else _inspections_in_reach(unit, policy.interval, active & ~endless)
        )
        folded = jnp.where(active, jnp.maximum(count - spare, 0.0), 0.0)
        interval = jnp.where(folded > 0, policy.interval, 1.0)
        cycle, passed, settled = folded_cycle(unit, interval, folded)
        converged &= settled
    if not folds_all:
        rest = later_intervals(unit, policy, folded, passed, converged & jnp.isfinite(folded))
        cycle, passed, converged = cycle.plus(rest.cycle), rest.passed, converged & rest.converged

    # After a last inspection, and with no replacement age, only a failure ends the cycle.
    runs_out = endless & jnp.isfinite(count)
    last = inspection_age(policy, jnp.where(runs_out, count, 0.0))
    sound_time, delay_time = when(
        valid & (runs_out | (endless & ~converged)),
        lambda: _mean_times(unit, last, from_new=folds_all),
        (jnp.zeros(()), jnp.zeros(())),
    )
    p_sound = passed * jnp.where(last > 0, unit.onset.sf(last), 1.0)
    tail = Cycle.empty()._replace(
        p_failure=p_sound, uptime=passed * sound_time + p_sound * delay_time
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


def _inspections_in_reach(unit: Unit, interval: Array, active: Array) -> Array:
    """A number of inspections that no defect survives unseen."""

    def too_few(count: Array) -> Array:
        unseen = _peak(unit.miss) ** count * unit.delay.sf(count * interval)
        return active & (unseen > negligible()) & (count < 1e15)

    return jax.lax.while_loop(too_few, lambda count: jnp.ceil(1.25 * count), jnp.full((), 3.0))


def _mean_times(unit: Unit, age: Array, *, from_new: bool) -> tuple[Array, Array]:
    """The expected defect-free time after `age`, and the mean delay."""
    whole = unit.onset.restricted_mean(math.inf)
    before = 0.0 if from_new else unit.onset.restricted_mean(age)
    return whole - before, unit.delay.restricted_mean(math.inf)
