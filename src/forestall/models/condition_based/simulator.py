"""The events of a unit whose wear is read: each visit that a policy orders, and its failure."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.trees import select
from ...decisions.driver import Books
from ...decisions.events import Event
from ...decisions.ledger import Totals, annuity
from ...decisions.policies import Progress
from ...degradation.course import Course
from ...laws.edges import regular
from .._wear import draw_slope, draw_wear
from .base import Monitored
from .control_limit import ControlLimit, distance_to, typical_life
from .cycle import Cycle, Means
from .rule.bands import Bands
from .rule.policies import Rule
from .rule.wear import Wear


class Visit(NamedTuple):
    """What the planner orders: at the age `due` it `inspects` the unit, or else replaces it."""

    due: Array
    inspects: Array


class State(NamedTuple):
    """What the planner knows of a unit, and then what only the simulator knows.

    Attributes:
        reading: The last one, which is the initial level for a new unit.
        visit: The next one. If it is overdue, it is made at once.
        gap: The true distance to the failure level. It is 0 once the unit has failed.
        slope: That of a linear path, toward failure.
    """

    progress: Progress
    reading: Array
    visit: Visit
    gap: Array
    slope: Array | None


class _Finding(NamedTuple):
    """Parts of a `Cycle`, and whether the unit has just failed with no visit ever to come."""

    detected: Array
    readings: Array
    overrun: Array
    planned: Array
    late: Array
    abandoned: Array


def next_visit(
    model: Monitored, policy: ControlLimit | Rule, progress: Progress, reading: Array | None
) -> Visit:
    """What a policy orders after a `reading` at the unit's present age, or without any."""
    age, toward = progress.age, Course(model.process).toward(model.failure_level)
    if isinstance(policy, ControlLimit):
        due = progress.due(policy)
        worn = False if reading is None else toward * (reading - policy.threshold) >= 0
        return Visit(
            jnp.where(worn, age, jnp.minimum(due, policy.replace_at)),
            jnp.where(worn, False, due < jnp.inf),
        )
    wear, due = Wear.of(model), policy.first_wait
    if reading is not None:
        due = age + Bands.of(policy, wear, age).wait(wear.scale * (reading - wear.initial))
    return Visit(jnp.where(policy._runs(toward), due, jnp.nan), (due > age) | (reading is None))


def new_unit(model: Monitored, policy: ControlLimit | Rule, key: Array) -> State:
    process, level, progress = model.process, model.failure_level, Progress.new()
    visit, slope = next_visit(model, policy, progress, None), draw_slope(process, level, key)
    return State(progress, Course(process).start, visit, distance_to(model, level), slope)


def next_event(
    model: Monitored, decide: Callable[[Progress, Array], Visit], state: State, key: Array
) -> tuple[State, Event]:
    """The visit that is due, or a failure before it. `decide` orders the visit after a reading."""
    process, level, hidden = model.process, model.failure_level, model.hidden_failure
    now, error = state.progress.age, 0.0
    if model.noise is not None:
        key, noise_key = jax.random.split(key)
        error = model.noise.sample(noise_key)
    # A unit that nobody visits wears on in strides, which double its age once it is old.
    alone = state.visit.due == jnp.inf
    stride = jnp.maximum(4 * regular(typical_life(model)[0]), now)
    age = jnp.where(alone, now + stride, jnp.maximum(state.visit.due, now))
    gain, life = draw_wear(process, level, now, state.gap, state.slope, age - now, key)
    failed, worked = life < jnp.inf, jnp.minimum(life, age - now)
    gap = jnp.where(failed, 0.0, state.gap - gain)

    inspected, ended = state.visit.inspects & ~alone, ~state.visit.inspects & ~alone
    read, reading = inspected & ~failed, level - Course(process).toward(level) * gap + error
    progress = state.progress.after(1.0 * read, age)
    visit = select(read, decide(progress, reading), state.visit)
    condemned, planned = read & ~visit.inspects & (visit.due <= age), ended & ~failed

    abandoned, overrun = failed & alone & hidden, jnp.where(alone, 0.0, age - now - worked)
    repaired = failed & ~abandoned
    event = Event(
        worked,
        inspections=inspected if hidden else read,
        preventive=condemned | planned,
        failures=repaired,
        renews=condemned | planned | repaired,
        downtime=jnp.where(abandoned & (state.gap <= 0), jnp.inf, overrun) if hidden else 0.0,
        means=_Finding(condemned, read, overrun, planned, ended & failed, abandoned),
    )
    return State(progress, jnp.where(read, reading, state.reading), visit, gap, state.slope), event


def ends_cycle(event: Any) -> Array:
    """The time after a unit is abandoned is priced by a formula."""
    return event.renews | (event.means.abandoned > 0)


def as_cycle(model: Monitored, books: Books) -> Means:
    """A drawn cycle, laid out like an expected one. It is NaN if it has no end."""

    def laid_out(totals: Totals, rate: Array | None) -> Cycle:
        found, failure = totals.means, totals.failures + totals.means.abandoned
        # A failure that announces itself ends the cycle, so the ledger never books its overrun.
        unbooked = failure * annuity(rate, books.plain.means.overrun)
        overrun = totals.unnoticed if model.hidden_failure else unbooked
        uptime = jnp.where(books.plain.uptime < jnp.inf, totals.uptime, jnp.nan)
        return Cycle(
            failure, found.detected, found.readings, uptime, overrun, found.planned, found.late
        )

    worth = books.worth and laid_out(books.worth, model.discount_rate)
    return Means(laid_out(books.plain, None), worth)
