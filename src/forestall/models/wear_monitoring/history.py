"""The readings taken so far, of one unit or a fleet."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.input_warnings import warn
from ..._base.labelled import axes_of, check_axes, noted_axes, with_axes
from ..._base.module import FINITE, VECTOR, Module, replace, within
from ..._base.tracing import as_float, is_traced
from ...records.histories import following, previous
from ...records.matching import is_numbered, tagged, units_have
from ...records.readings import Readings

# Stands for the reading in an empty place, if one was due there. Otherwise that is 0.
_BLANK = 1.0
# Every row of a fleet's table is as long as the longest, so one sensor could fill the memory. The
# table may always have this many cells, this many columns, or this many cells for each reading.
_CELLS, _COLUMNS, _PADDING = 1 << 20, 64, 4


class History(Module):
    """Ages and readings along the last axis. An infinite age marks an empty place."""

    times: Array = eqx.field(converter=as_float, metadata=within(0, np.inf, "[]") | VECTOR)
    readings: Array = eqx.field(converter=as_float, metadata=FINITE | VECTOR)

    @property
    def _is_blank(self) -> Array:
        """Whether all of a unit's readings are blank. Unlike one with none, it may not be new."""
        return (self.times == np.inf).all(axis=-1) & (self.readings == _BLANK).any(axis=-1)

    @property
    def _tags(self) -> tuple[Hashable, ...] | None:
        """The names of the units along the last batch axis, if they came with any."""
        for axis in noted_axes(self.readings)[-1:]:
            if axis.labels is not None and not is_numbered(axis):
                tags = tuple(axis.labels.tolist())
                return tags if len(set(tags)) == len(tags) else None
        return None


def fleet_history(fleet: Readings, *, uses_all: bool) -> History:
    """A row for each of the units. Unless the model `uses_all` readings, it needs the last only."""
    times, readings = _thinned(fleet, uses_all).histories()
    # A unit is among the records only if it had a row, so one without readings had blanks.
    times[np.isnan(times[:, 0]), 0] = np.inf
    history = as_history(times, readings)
    tagged(history.readings, fleet.units or ())
    return history


def _thinned(fleet: Readings, uses_all: bool) -> Readings:
    """The fleet, with evenly spaced readings in place of a history far longer than the others."""
    if is_traced(fleet) or fleet.units is None or fleet.unit.ndim > 1:
        return fleet
    unit, time, value = map(np.asarray, (fleet.unit, fleet.time, fleet.value))
    counts = np.bincount(unit, minlength=len(fleet.units))
    most = max(_COLUMNS, max(_CELLS, _PADDING * len(unit)) // len(counts))
    if counts.max() <= most:
        return fleet
    if uses_all:
        warn(
            f"{units_have(fleet, counts > most)} far more readings than the others. Only about "
            f"{most} of each are used, evenly spaced. To use all, plan for such units separately"
        )
    first = np.searchsorted(unit, unit)
    kept = (np.arange(len(unit)) - first) % -(-counts[unit] // most) == 0
    # Replicates are sorted, so the most worn one at the first or the last age is at either end.
    at_end = (time == time[first]) | (time == time[first + counts[unit] - 1])
    opens = (unit != previous(unit, -1)) | (time != previous(time, -1))
    kept |= at_end & (opens | following(opens, True))
    return replace(fleet, unit=unit[kept], time=time[kept], value=value[kept])


def as_history(times: Any, readings: Any) -> History:
    """A history from arrays in which NaN marks a missing reading, or from ragged lists."""
    labels = [axes_of(readings), axes_of(times)]
    check_axes(labels[::-1])
    (times, counts), (readings, own_counts) = _table("times", times), _table("readings", readings)
    if counts is not None and own_counts is not None and counts != own_counts:
        if len(counts) != len(own_counts):
            raise ValueError(f"times has {len(counts)} units, but readings has {len(own_counts)}")
        unit = int(np.argmax(np.not_equal(counts, own_counts)))
        raise ValueError(f"unit {unit} has {counts[unit]} times but {own_counts[unit]} readings")
    xp = jnp if is_traced((times, readings)) else np
    ranks = readings.ndim - 1, times.ndim - 1
    if times.shape[-1] != readings.shape[-1]:
        raise ValueError(
            "times and readings must be equally long along their last axis, "
            f"got shapes {times.shape} and {readings.shape}"
        )
    if times.shape[-1] == 0:
        times, readings = (xp.full((*part.shape[:-1], 1), np.nan) for part in (times, readings))
    missing = xp.isnan(readings)
    readings = xp.where(missing, xp.where(times > 0, _BLANK, 0.0), readings)
    # A reading at an infinite age would pass for an empty place.
    times = xp.where(times == np.inf, -np.inf, times)
    history = History(xp.where(missing, np.inf, times), readings)
    rank = readings.ndim - 1
    named = (axes for axes, own in zip(labels, ranks, strict=True) if axes and own == rank)
    with_axes(history.readings, next(named, ())[:rank])
    return history


def _table(name: str, values: Any) -> tuple[Any, list[int] | None]:
    """An array, and the length of each row if the rows came one by one."""
    if hasattr(values, "__array__") and not is_traced(values):
        values = np.asanyarray(values)
        values = list(values) if values.dtype.kind == "O" else values
    if not isinstance(values, list | tuple) or not any(map(_is_row, values)):
        return _numbers(name, values), None
    rows = [_numbers(name, row) for row in values]
    counts = [row.shape[-1] for row in rows]
    xp = jnp if is_traced(rows) else np
    blank = np.full((*rows[0].shape[:-1], max(counts)), np.nan)
    padded = [xp.concatenate([row, blank[..., row.shape[-1] :]], axis=-1) for row in rows]
    return xp.stack(padded), counts


def _is_row(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _numbers(name: str, values: Any) -> Any:
    if not isinstance(values, np.ndarray) and is_traced(values):
        return jnp.atleast_1d(as_float(values))
    array = np.atleast_1d(np.asanyarray(values))
    try:
        if array.dtype.kind in "iuO" or jnp.issubdtype(array.dtype, jnp.floating):
            return np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must hold numbers, with ages in place of dates, got {array.dtype}")
