"""The readings taken so far, of one unit or a fleet."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.labelled import axes_of, check_axes
from ..._base.module import FINITE, VECTOR, Module, within
from ..._base.tracing import as_float, is_traced


class History(Module):
    """Ages and readings along the last axis. An infinite age marks an empty place."""

    times: Array = eqx.field(converter=as_float, metadata=within(0, np.inf, "[]") | VECTOR)
    readings: Array = eqx.field(converter=as_float, metadata=FINITE | VECTOR)


def as_history(times: Any, readings: Any) -> History:
    """A history from arrays in which NaN marks a missing reading, or from ragged lists."""
    check_axes([axes_of(times), axes_of(readings)])
    (times, counts), (readings, own_counts) = _table("times", times), _table("readings", readings)
    if counts is not None and own_counts is not None and counts != own_counts:
        if len(counts) != len(own_counts):
            raise ValueError(f"times has {len(counts)} units, but readings has {len(own_counts)}")
        unit = int(np.argmax(np.not_equal(counts, own_counts)))
        raise ValueError(f"unit {unit} has {counts[unit]} times but {own_counts[unit]} readings")
    xp = jnp if is_traced((times, readings)) else np
    if times.shape[-1] != readings.shape[-1]:
        raise ValueError(
            "times and readings must be equally long along their last axis, "
            f"got shapes {times.shape} and {readings.shape}"
        )
    if times.shape[-1] == 0:
        times, readings = (xp.full((*part.shape[:-1], 1), np.nan) for part in (times, readings))
    missing = xp.isnan(readings)
    # A reading at an infinite age would pass for an empty place.
    times = xp.where(times == np.inf, -np.inf, times)
    return History(xp.where(missing, np.inf, times), xp.where(missing, 0.0, readings))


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
