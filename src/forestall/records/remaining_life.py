"""From each unit's readings to the law of its remaining life."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.module import unchecked
from .._base.tracing import as_float, float_info, is_traced
from .._runtime.batching import Batched, map_batch
from .._runtime.programs import compiled
from ..decisions.errors import as_reading_error
from ..degradation import LinearPath, Process, WienerProcess
from ..degradation.unit_life import LineLife, Moments, UnitLife, WanderingLife
from ..laws import Law, Normal
from ..laws.edges import regular

# A scatter below this many roundings of the readings is none.
_ROUNDINGS = 8


def as_noise(noise: Any) -> Normal | None:
    """The law of the gauge's error, if one is given."""
    noise = as_reading_error(noise)
    if noise is not None and not isinstance(noise, Normal):
        raise TypeError(f"noise must be a Normal law or its standard deviation, got {noise!r}")
    return noise


def life_in_fleet(
    wear: Process, noise: Normal | None, level: Array, times: Any, values: Any
) -> Law:
    """For units that follow a known process. The last axis holds the readings, padded with NaN."""
    is_line = isinstance(wear, LinearPath)
    if is_line != (noise is not None) or (is_line and type(wear.slope) is not Normal):
        raise TypeError(
            "remaining_life takes a LinearPath with a Normal slope and noise=, which "
            "fit(LinearPath, readings) gives, or any other process without noise"
        )
    if noise is None or not isinstance(wear, LinearPath):
        age = np.nanmax(times, axis=-1)
        return wear.remaining_life(level, age, values.mean(-1, where=times == age[..., None]))
    wear.first_passage(level)  # Checks the level.
    table = np.nan_to_num(times, nan=np.inf), np.nan_to_num(values)
    return _in_fleet(wear, noise, level, Batched(table, times.ndim - 1))


@compiled
def _in_fleet(path: LinearPath, noise: Normal, level: Array, table: Batched) -> LineLife:
    return map_batch(
        lambda *unit: LineLife.in_fleet(*unit[:3], *unit[3]), path, noise, level, table
    )


def life_alone(
    family: type,
    noise: Normal | None,
    level: Array,
    power: Array | None,
    toward: float,
    table: tuple[np.ndarray, np.ndarray],
    units: tuple[Any, ...],
) -> Law:
    """For units of which nothing is known but their own readings, and the kind of their wear."""
    if family is not LinearPath and (family is not WienerProcess or noise is not None):
        raise TypeError(
            "wear must be a fitted process, the class LinearPath for steady wear, or the class "
            f"WienerProcess, with no noise=, for wear that comes in bursts, got {family!r}"
        )

    def refuse(bad: Any, cause: str) -> None:
        if not is_traced(bad) and np.any(bad):
            unit = units[np.argwhere(np.atleast_1d(bad))[0, -1] % len(units)]
            raise ValueError(f"unit {unit} {cause}, or pass the fitted process of its fleet")

    times, values = table
    count, ages = np.sum(times >= 0, axis=-1), 1 + np.sum(np.diff(times) > 0, axis=-1)
    refuse(ages < 2, "was read at one age only, which shows no trend. Read it again")
    is_line = family is LinearPath
    remedy = "Give the gauge's error as noise=" if is_line else "Read it again"
    if noise is None:
        refuse(
            (count if is_line else ages) < 3, f"has too few readings to show a scatter. {remedy}"
        )
    wear = toward * (values - values[..., :1])
    own = Batched((times, wear, values[..., 0]), times.ndim - 1)
    life, scatter = _alone(own, toward, level, power, noise, is_line=is_line)
    if noise is None:
        least = _ROUNDINGS * float_info().eps * np.nanmax(np.abs(values), axis=-1)
        refuse(scatter <= least, f"reads exactly on one line, which shows no scatter. {remedy}")
    return life


@compiled
def _alone(
    own: Batched, toward: float, level: Array, power: Any, noise: Any, *, is_line: bool
) -> tuple[UnitLife, Array]:
    """The laws, and the scatter of each unit's readings."""

    def element(own: Any, level: Array, power: Any, noise: Any) -> tuple[UnitLife, Array]:
        times, wear, first = own
        used = times >= 0
        times, wear = jnp.where(used, times, 0.0), jnp.where(used, wear, 0.0)
        clocks = jnp.where(times > 0, regular(times) ** (1.0 if power is None else power), 0.0)
        distance = toward * (level - first + (0.0 if noise is None else noise.loc))
        fields, scatter = (_line if is_line else _walk)(clocks, wear, used, distance, noise)
        kind = LineLife if is_line else WanderingLife
        return unchecked(kind, time=times.max(), power=power, **fields), scatter

    return map_batch(element, own, level, power, noise)


def _line(
    clocks: Array, wear: Array, used: Array, distance: Array, noise: Normal | None
) -> tuple[dict[str, Any], Array]:
    """The least-squares line, and its errors."""
    own = Moments.of(clocks, wear, used)
    slope, lag, freedom = own.trend / own.leverage, clocks.max() - own.clock, own.size - 2
    misses = jnp.where(used, wear - own.wear - slope * (clocks - own.clock), 0.0)
    scatter = jnp.sqrt(misses @ misses / freedom) if noise is None else noise.scale
    return {
        "gap": distance - own.wear - slope * lag,
        "slope": slope,
        "slope_error": scatter / jnp.sqrt(own.leverage),
        "freedom": freedom if noise is None else None,
        "level_error": scatter / jnp.sqrt(own.size),
        "lag": lag,
    }, scatter


def _walk(
    clocks: Array, wear: Array, used: Array, distance: Array, noise: None
) -> tuple[dict[str, Any], Array]:
    """The drift from the first reading to the last, and the scatter of the steps about it."""
    # Replicates count as their mean, and places that pad as copies of the last age.
    clocks = jnp.where(used, clocks, clocks.max())
    group = jnp.cumsum(jnp.diff(clocks, prepend=clocks[0]) > 0)
    total, count = (jax.ops.segment_sum(x, group, len(group)) for x in (wear, as_float(used)))
    wear = total[group] / count[group]
    spans, elapsed = jnp.diff(clocks), clocks[-1] - clocks[0]
    slope, freedom = (wear[-1] - wear[0]) / elapsed, as_float(group[-1] - 1)
    variance = jnp.sum((jnp.diff(wear) - slope * spans) ** 2 / regular(spans)) / freedom
    return {
        "gap": distance - wear[-1],
        "slope": slope,
        "slope_error": jnp.sqrt(variance / elapsed),
        "freedom": freedom,
        "elapsed": elapsed,
    }, jnp.sqrt(variance * elapsed)
