"""One interval, event by event."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.module import recast
from ..._base.tracing import as_float
from ..._base.trees import select
from ...degradation import Process, WienerProcess
from ...degradation.process import Passage, ScatteredPassage
from ...laws import InverseGaussian
from .outcome import Events
from .outlook import CurveOutlook, Outlook
from .scattered import LineOutlook, LinePassage
from .slope import SlopeOutlook

_MAX_FAILURES = 10_000


def draw_events(outlook: Outlook, interval: Array, key: Array) -> Events:
    """Run the unit, and then new ones, until the interval is over."""

    def run_unit(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, left, first_share, _ = state
        new, own_key = _new_unit(outlook.life, jax.random.fold_in(key, count.astype(int)))
        share, life = run(select(count > 0, new, outlook.failure), left, own_key)
        failed = life <= left
        return count + failed, left - life, jnp.where(count == 0, share, first_share), failed

    runs = {CurveOutlook: _run_curve, SlopeOutlook: _run_slope, LineOutlook: _run_line}
    run = runs.get(type(outlook), _run_process)
    over = as_float(outlook.failure_gap <= 0)
    finite = (interval < jnp.inf) & outlook.has_trend
    count, _, share, goes_on = jax.lax.while_loop(
        lambda state: state[3] & (state[0] < _MAX_FAILURES),
        run_unit,
        (over, interval, as_float(0.0), finite & (interval > 0)),
    )
    failed, defective = count > 0, share * outlook.failure_gap >= outlook.defect_gap
    events = Events(~failed & ~defective, ~failed & defective, failed, count, 0 * count)
    return jax.tree.map(lambda x: jnp.where(finite & ~goes_on, as_float(x), jnp.nan), events)


def _new_unit(life: Any, key: Array) -> tuple[Any, Array]:
    """A replacement, with its start drawn if starts are scattered, and the key for its wear."""
    if not isinstance(life, ScatteredPassage):
        return life, key
    start_key, key = jax.random.split(key)
    start = life.reading + life._spread() * jax.random.normal(start_key)
    return recast(life, Passage, reading=start), key


def _run_curve(unit: Any, duration: Array, key: Array) -> tuple[Array, Array]:
    """The share of its distance to failure that a unit covers in `duration`, and its life."""
    log_weibull = jnp.log(jax.random.exponential(key)) / unit.beta
    needed = unit.log_distance - log_weibull
    return jnp.exp(unit.log_gain(duration) - needed), unit.time_to_gain(needed)


def _run_slope(unit: Any, duration: Array, key: Array) -> tuple[Array, Array]:
    """The same for a line whose slope is uncertain."""
    score = jax.random.truncated_normal(key, -jnp.inf, unit.ceiling)
    wear = (unit.mean + unit.deviation * score) * unit.process._clock(unit.time + duration)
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
    process: Process = unit.process
    gain_key, passage_key = jax.random.split(key)
    span, distance = process._span_after(unit.time, duration), unit._distance()
    gained = process._advance(unit.level, span).sample(gain_key)
    if hasattr(unit, "_known_life"):
        moved = process._toward(unit.level) * (unit.reading - process._mean_initial)
        gained = jnp.where(unit.time > 0, moved / process._clock(unit.time) * span, gained)
    if isinstance(process, WienerProcess):
        passage = _bridge_passage(passage_key, process.sigma, distance, span, gained)
    else:
        passage = process._draw_passage(passage_key, distance, span, gained)  # pyright: ignore[reportAttributeAccessIssue]
        passage = jnp.where(gained >= distance, passage, jnp.inf)
    life = jnp.minimum(process._duration(unit.time, passage), duration)
    life = jnp.where(passage < jnp.inf, life, jnp.inf)
    return gained / distance, jnp.where(distance > 0, life, 0.0)


def _bridge_passage(key: Array, sigma: Array, distance: Array, span: Array, gained: Array) -> Array:
    """When a Brownian bridge first reaches `distance`, or inf if it does not."""
    touch_key, time_key = jax.random.split(key)
    left = distance - gained
    touches = jax.random.exponential(touch_key) >= 2 * distance * left / (sigma**2 * span)
    # A change of time turns the bridge into a Brownian motion with drift.
    odds = InverseGaussian(distance / jnp.abs(left), distance**2 / (sigma**2 * span))
    return jnp.where(touches, span / (1 + 1 / odds.sample(time_key)), jnp.inf)
