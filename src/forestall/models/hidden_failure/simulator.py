"""The events of a unit whose failure stays hidden: its tests, and what ends its cycle."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...decisions.driver import Books
from ...decisions.errors import is_constant, miss_probability, passes_before_alarm
from ...decisions.events import Event
from ...decisions.ledger import Totals
from ...decisions.policies import Progress
from .._discounting import Discounted
from .timetable import Timetable
from .unit import Cycle, Unit


class State(NamedTuple):
    """How far the plan has come, the age at failure, and whether the unit is left failed."""

    progress: Progress
    life: Array
    abandoned: Array


class _Finding(NamedTuple):
    detected: Array
    false_alarm: Array
    planned: Array
    # The moment from which it is certain that a failed unit stays in place for ever.
    abandoned: Array


def new_unit(unit: Unit, key: Array) -> State:
    return State(Progress.new(), jnp.maximum(unit.life.sample(key), 0.0), jnp.asarray(False))


def next_event(unit: Unit, table: Timetable, state: State, key: Array) -> tuple[State, Event]:
    """A test, a run of like tests up to the first that raises an alarm, or the planned end."""
    assert table.end is not None
    (now, done, origin), life, luck = state.progress, state.life, jax.random.uniform(key)
    left = table.tests_before(table.end - origin) - done
    tested = (left > 0) & (now < table.end)
    due = jnp.maximum(origin + table.age(done + 1), now)
    sound = due < life
    finds = 1 - miss_probability(unit.miss, None, due, jnp.maximum(due - life, 0.0))
    chance = jnp.where(sound, unit.false_alarm_at(due), finds)

    is_run = jnp.where(sound, is_constant(unit.false_alarm), is_constant(unit.miss))
    is_run &= (done >= table.listed) & (table.step is not None)
    most = jnp.where(sound, jnp.minimum(table.tests_before(life - origin) - done, left), left)
    futile = tested & is_run & ~sound & (chance == 0) & (left == jnp.inf) & ~state.abandoned
    most = jnp.where(is_run & ~futile, jnp.maximum(most, 1.0), 1.0)
    passes = passes_before_alarm(chance, luck)
    count, condemned = jnp.minimum(passes + 1, most), tested & (passes < most)

    ignored = ~tested & ~table.replaces & (life < jnp.inf) & ~state.abandoned
    age = jnp.maximum(jnp.where(ignored, life, table.end), now)
    age = jnp.where(tested, jnp.maximum(origin + table.age(done + count), now), age)
    ended = ~tested & table.replaces
    worked = jnp.clip(life, now, age)
    event = Event(
        worked - now,
        inspections=jnp.where(tested, count, 0.0),
        preventive=(condemned & sound) | (ended & (life > age)),
        failures=(condemned & ~sound) | (ended & (life <= age)),
        renews=condemned | ended,
        downtime=jnp.where(worked < jnp.inf, age - worked, 0.0),
        interval=0.0 if table.step is None else table.step,
        means=_Finding(
            condemned & ~sound, condemned & sound, ended & (life > age), futile | ignored
        ),
    )
    progress = state.progress.after(jnp.where(tested, count, 0.0), age)
    return State(progress, life, state.abandoned | futile | ignored), event


def ends_cycle(event: Any) -> Array:
    """The time after a unit is abandoned is priced by a formula."""
    return event.renews | (event.means.abandoned > 0)


def as_cycle(unit: Unit, books: Books) -> Cycle | Discounted:
    """A drawn cycle, laid out like an expected one.

    It is NaN if it has no end, unless there is a discount.
    """

    def laid_out(totals: Totals) -> Cycle:
        return Cycle(
            p_failure=totals.failures,
            p_detected=totals.means.detected,
            p_false_alarm=totals.means.false_alarm,
            p_planned=totals.means.planned,
            inspections=totals.inspections,
            uptime=totals.uptime,
            downtime=totals.unnoticed,
            p_abandoned=totals.means.abandoned,
        )

    cycle = laid_out(books.plain)
    cycle = cycle._replace(p_failure=cycle.p_failure + cycle.p_abandoned)
    endless = cycle.uptime == jnp.inf
    if books.worth is None:
        return cycle._replace(uptime=jnp.where(endless, jnp.nan, cycle.uptime))
    worth = laid_out(books.worth)
    worth = worth._replace(uptime=jnp.where(endless & (unit.rate == 0), jnp.nan, worth.uptime))
    cycle = jax.tree.map(lambda mean: jnp.where(mean == jnp.inf, 1.0, mean), cycle)
    return Discounted(cycle, worth, 1.0 * endless)
