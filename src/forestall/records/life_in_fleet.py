"""The remaining life of units that follow a known process."""

from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.module import replace, unchecked
from .._base.tracing import as_float
from .._base.trees import select
from .._runtime.batching import Batched, map_batch
from .._runtime.programs import compiled
from ..degradation import LinearPath, NormalTrend, Process
from ..degradation.curved_life import TrendLife
from ..degradation.gains import gain_given
from ..degradation.process import ScatteredPassage
from ..degradation.slope_life import SlopeLife
from ..degradation.unit_life import Evidence, LineLife
from ..laws import Law, Normal
from ..laws.edges import regular
from .histories import previous

Wear = Process | NormalTrend
# A level that is known exactly is given this share of the gauge's error, as the law needs some.
_LEAST_DOUBT = 1e-6


@runtime_checkable
class Heated(Protocol):
    """A process whose speed depends on temperature, as `Arrhenius` is."""

    process: Wear

    def at(self, temperature: ArrayLike) -> Wear: ...

    def _factor(self, temperature: Array) -> Array: ...


class History(NamedTuple):
    """One unit's readings, padded with NaN, and the temperature before each."""

    times: Array | np.ndarray
    values: Array | np.ndarray
    kelvin: Array | np.ndarray | None


def _clocks(wear: Wear | Heated, history: History) -> tuple[Wear, Array]:
    """One unit's process from now on, and the time on its clock of each reading, or 0.

    The last temperature goes on, and time spent at another counts by their ratio of speeds.
    """
    used = history.times >= 0
    times = jnp.where(used, history.times, 0.0)
    if not isinstance(wear, Heated):
        return wear, wear.trend(times) if isinstance(wear, NormalTrend) else wear._clock(times)
    kelvin = as_float(history.kelvin)
    last = kelvin[used.sum() - 1]
    process, clocks = _clocks(wear.at(last), history)
    speeds = wear._factor(jnp.where(used, kelvin, last)) / wear._factor(last)
    return process, jnp.where(used, jnp.cumsum(speeds * (clocks - previous(clocks, 0.0))), 0.0)


@compiled
def clocks_in_fleet(wear: Wear | Heated, histories: Batched) -> tuple[Wear, Array]:
    """Each unit's process from now on, and the clock times of its readings."""
    return map_batch(_clocks, wear, histories)


@compiled
def life_in_fleet(wear: Wear | Heated, noise: Normal, level: Array, histories: Batched) -> Law:
    """The laws by Bayes' rule, for readings with an error."""

    def element(wear: Wear | Heated, noise: Normal, level: Array, history: History) -> Law:
        process, clocks = _clocks(wear, history)
        used = as_float(history.times) >= 0
        age, values = jnp.where(used, history.times, 0.0).max(), jnp.where(used, history.values, 0)
        if isinstance(process, Process) and not isinstance(process, LinearPath):
            now = _true_level(process, noise, clocks, values, used)
            process = replace(process, initial=replace(now, loc=process._mean_initial))
            fields = {"process": process, "level": level, "time": age, "reading": now.loc}
            return unchecked(ScatteredPassage, **fields)
        path = process if isinstance(process, LinearPath) else _as_line(process)
        kind = LineLife if type(path.slope) is Normal else SlopeLife
        life = kind.in_fleet(
            path, Evidence.of(path, noise, level, clocks, values, used), level, age
        )
        if isinstance(process, NormalTrend):
            life = unchecked(TrendLife, trend=process.trend, line=life)
        return life

    return map_batch(element, wear, noise, level, histories)


def _as_line(process: NormalTrend) -> LinearPath:
    """Each unit follows the trend times a factor of its own: a slope on the trend as a clock."""
    slope = unchecked(Normal, loc=as_float(1.0), scale=process.cv)
    return unchecked(LinearPath, initial=as_float(0.0), slope=slope, power=None, falling=False)


def _true_level(
    process: Process, noise: Normal, clocks: Array, values: Array, used: Array
) -> Normal:
    """The law of the true level at the last reading.

    For a Wiener process this is the Kalman filter. For the others, each step is integrated and the
    result replaced by the normal law with its mean and variance (assumed-density filtering).
    """
    error = noise.scale**2

    def update(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple:
        (mean, variance), (span, read, counts) = state, row
        seen, blur = read - mean, error + variance
        gain = gain_given(process, regular(span, regular(clocks.max())), seen, blur)
        gained, spread = select(span > 0, gain, (0.0, 0.0))
        share = error / blur
        moved = read + share * (gained - seen), share * variance + share**2 * spread
        return select(counts, moved, state), None

    scatter = as_float(0.0 if process._initial_spread is None else process._initial_spread)
    wear = process._sign * (values - noise.loc - process._mean_initial)
    rows = clocks - previous(clocks, 0.0), wear, used
    (mean, variance), _ = jax.lax.scan(update, (as_float(0.0), scatter**2), rows)
    doubt = jnp.sqrt(variance + _LEAST_DOUBT**2 * error)
    return unchecked(Normal, loc=process._mean_initial + process._sign * mean, scale=doubt)
