"""The events of one interval: the failures of the unit and its successors, or its inspection.

A cycle is that interval, so each one starts again from the unit as it was last read.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.module import recast
from ..._base.trees import select
from ...decisions.events import Event
from ...degradation.course import Course
from ...degradation.process import Passage, ScatteredPassage
from .._wear import draw_slope, draw_wear
from .outcome import Events
from .outlook import CurveOutlook, Outlook
from .scattered import LineOutlook, LinePassage
from .slope import SlopeOutlook


class State(NamedTuple):
    """The time `left` of the interval, and whether the unit that was read has been `replaced`.

    Until then, that time counts from the last reading in the model's history.
    """

    left: Array
    replaced: Array


def next_event(outlook: Outlook, state: State, key: Array) -> tuple[State, Event]:
    """A failure, or the interval's end. It is NaN without a trend, or if there is no end."""
    runs = {CurveOutlook: _run_curve, SlopeOutlook: _run_slope, LineOutlook: _run_line}
    run, (left, replaced) = runs.get(type(outlook), _run_process), state
    new, key = _new_unit(outlook.life, key)
    share, life = run(select(replaced, new, outlook.failure), left, key)
    share, life = select(left > 0, (share, life), (0.0, jnp.inf))
    life = jnp.where(~replaced & (outlook.failure_gap <= 0), 0.0, life)

    failed = life <= left
    worked = jnp.where(failed, life, left)
    inspected = ~failed & ~replaced
    found = inspected & (share * outlook.failure_gap >= outlook.defect_gap)
    event = Event(
        jnp.where(outlook.has_trend & (left < jnp.inf), worked, jnp.nan),
        inspections=inspected,
        preventive=found,
        failures=failed,
        renews=~failed,
        means=Events(inspected & ~found, found, failed & ~replaced, failed, jnp.zeros(())),
    )
    return State(left - worked, replaced | failed), event


def _new_unit(life: Any, key: Array) -> tuple[Any, Array]:
    """A replacement, with its start drawn if starts are scattered, and the key for its wear."""
    if not isinstance(life, ScatteredPassage):
        return life, key
    start_key, key = jax.random.split(key)
    start = life.reading + life.start_spread() * jax.random.normal(start_key)
    return recast(life, Passage, reading=start), key


def _run_curve(unit: Any, duration: Array, key: Array) -> tuple[Array, Array]:
    """The share of its distance to failure that a unit covers in `duration`, and its life."""
    log_weibull = jnp.log(jax.random.exponential(key)) / unit.beta
    needed = unit.log_distance - log_weibull
    return jnp.exp(unit.log_gain(duration) - needed), unit.time_to_gain(needed)


def _run_slope(unit: Any, duration: Array, key: Array) -> tuple[Array, Array]:
    """The same for a line whose slope is uncertain."""
    score = jax.random.truncated_normal(key, -jnp.inf, unit.ceiling)
    wear = (unit.mean + unit.deviation * score) * Course(unit.process).clock(unit.time + duration)
    return (wear - unit.worn) / (unit.distance - unit.worn), unit.life_at(score)


def _run_line(unit: LinePassage, duration: Array, key: Array) -> tuple[Array, Array]:
    """The same for a line whose level is uncertain too. Its gap now is drawn first."""
    line, (gap_key, slope_key) = unit.line, jax.random.split(key)
    fanned = line.lag * line.slope_error
    error = jnp.hypot(line.level_error, fanned)
    score = jax.random.truncated_normal(gap_key, -jnp.inf, line.gap / error)
    mixed = (fanned * score + line.level_error * jax.random.normal(slope_key)) / error
    gap, slope = line.gap - error * score, line.slope + line.slope_error * mixed
    power = 1.0 if line.power is None else line.power
    left = gap - slope * ((line.time + duration) ** power - line.time**power)
    life = (line.time**power + gap / slope) ** (1 / power) - line.time
    return 1 - left / unit.distance, jnp.where(slope > 0, life, jnp.inf)


def _run_process(unit: Any, duration: Array, key: Array) -> tuple[Array, Array]:
    """The same for a process. A life longer than `duration` may be given as inf."""
    process, gap, (slope_key, key) = unit.process, unit.way_to_go(), jax.random.split(key)
    slope = draw_slope(process, unit.level, slope_key)
    if slope is not None:
        moved = Course(process).toward(unit.level) * (unit.reading - Course(process).start)
        slope = jnp.where(unit.time > 0, moved / Course(process).clock(unit.time), slope)
    gain, life = draw_wear(process, unit.level, unit.time, gap, slope, duration, key)
    return gain / gap, life
