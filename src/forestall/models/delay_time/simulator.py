"""The events of a unit with a delay time: its inspections, and what ends its cycle."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...decisions.driver import Books
from ...decisions.errors import is_constant, passes_before_alarm
from ...decisions.events import Event
from ...decisions.ledger import Totals
from ...decisions.policies import Periodic, Progress, Schedule
from .._discounting import Discounted
from .cycle import never_ends
from .unit import Cycle, Unit


class State(NamedTuple):
    """How far the plan has come, and the ages at which the defect arises and at which it fails."""

    progress: Progress
    onset: Array
    failure: Array


class _Finding(NamedTuple):
    detected: Array
    false_alarm: Array
    planned: Array


def new_unit(unit: Unit, key: Array) -> State:
    onset_key, delay_key = jax.random.split(key)
    onset = jnp.maximum(unit.onset.sample(onset_key), 0.0)
    return State(Progress.new(), onset, onset + jnp.maximum(unit.delay.sample(delay_key), 0.0))


def next_event(
    unit: Unit, policy: Periodic | Schedule, state: State, key: Array
) -> tuple[State, Event]:
    """An inspection, the failure or the planned replacement, whichever comes first."""
    progress, luck = state.progress, jax.random.uniform(key)
    due = progress.due(policy)
    sound = due < state.onset
    defect_age = jnp.maximum(due - state.onset, 0.0)
    chance = jnp.where(sound, unit.false_alarm_at(due), 1 - unit.miss_at(due, defect_age))
    most, interval = jnp.ones(()), 0.0
    if isinstance(policy, Periodic):
        # Inspections with equal chances of an alarm make one event, up to the first that raises it.
        is_run = jnp.where(sound, is_constant(unit.false_alarm), is_constant(unit.miss))
        left = progress.left_before(policy, jnp.where(sound, state.onset, state.failure))
        most, interval = jnp.where(is_run, jnp.maximum(left, 1.0), 1.0), policy.interval
    passes = passes_before_alarm(chance, luck)
    count, condemned = jnp.minimum(passes + 1, most), passes < most

    inspected, end = due < state.failure, jnp.maximum(policy.replace_at, progress.age)
    age = jnp.where(inspected, progress.due(policy, count), jnp.minimum(state.failure, end))
    # A probability outside [0, 1] is NaN, and stays so.
    age = jnp.where(inspected & jnp.isnan(chance), jnp.nan, age)
    condemned &= inspected
    failed, planned = ~inspected & (state.failure <= end), ~inspected & (state.failure > end)
    event = Event(
        age - progress.age,
        inspections=jnp.where(inspected, count, 0.0),
        preventive=condemned | planned,
        failures=failed,
        renews=condemned | ~inspected,
        interval=interval,
        means=_Finding(condemned & ~sound, condemned & sound, planned),
    )
    return state._replace(progress=progress.after(count, age)), event


def as_cycle(unit: Unit, policy: Periodic | Schedule, books: Books) -> Cycle | Discounted:
    """A drawn cycle, laid out like an expected one.

    It is NaN if cycles may have no end, unless there is a discount.
    """

    def laid_out(totals: Totals) -> Cycle:
        return Cycle._make([*totals.means, totals.failures, totals.inspections, totals.uptime])

    cycle, worth = laid_out(books.plain), books.worth and laid_out(books.worth)
    endless = jnp.isinf(cycle.uptime) | (jnp.isinf(policy.replace_at) & never_ends(unit))
    if worth is None:
        return cycle._replace(uptime=jnp.where(endless, jnp.nan, cycle.uptime))
    worth = worth._replace(uptime=jnp.where(endless & (unit.rate == 0), jnp.nan, worth.uptime))
    cycle = jax.tree.map(lambda mean: jnp.where(mean == jnp.inf, 1.0, mean), cycle)
    return Discounted(cycle, worth, 1.0 * endless)
