"""Warnings for readings that belie the model, which would then plan too late."""

from typing import Any

import jax
import numpy as np
from scipy.special import chdtrc

from ..._numerics.batching import batch_shape
from ..._numerics.input_warnings import first_few, warn, warn_of_calendar_years
from ..._numerics.tracing import is_traced
from ...degradation import LinearPath, WienerProcess
from ...laws import Normal
from .base import WearBase

_USE_NOISE = "For readings with an error, use a LinearPath with noise="
# The share of fleets in which noise alone raises a warning.
_BY_CHANCE = 0.01


def warn_of_readings(model: WearBase) -> None:
    """Warn if the readings could not have come from the model's wear."""
    if is_traced(model):
        return
    times, wear = _in_order(model)
    warn_of_calendar_years(times)
    if isinstance(model.wear, LinearPath):
        _warn_of_lines(model, model.wear, times, wear)
    elif not isinstance(model.wear, WienerProcess):
        recovers = (np.diff(wear) < 0) & (times[..., 1:] < np.inf)
        advice = f"The model takes readings as exact, and may plan far too late. {_USE_NOISE}"
        _count(recovers.any(-1), "a reading with less wear than the one before", advice)


def _warn_of_lines(model: WearBase, path: LinearPath, times: Any, wear: Any) -> None:
    noise, used = model.noise, times < np.inf
    bias = _toward(model) * _column(noise.loc) if isinstance(noise, Normal) else 0.0
    clock, wear = np.where(used, times, 0.0) ** _column(path._power), used * (wear - bias)
    with np.errstate(invalid="ignore"):
        line = clock * _column(np.sum(clock * wear, -1) / np.sum(clock**2, -1))
    if isinstance(noise, Normal):
        squares = np.sum(((wear - line) / _column(noise.scale)) ** 2, -1)
        strays = chdtrc(np.maximum(used.sum(-1) - 1, 1), squares) < _BY_CHANCE / squares.size
        advice = "Check them and the level of a new unit. Wear that speeds up is inspected too late"
    else:
        strays, advice = (np.abs(wear - line) > 1e-3 * np.abs(line)).any(-1), _USE_NOISE
    _count(strays, "readings off any one path", advice)


def warn_of_waits(model: WearBase, interval: Any) -> None:
    """Warn if a plan relies on a unit's wear slowing down to less than half its pace."""
    if is_traced((model, interval)):
        return
    times, wear = _in_order(model)
    age = np.max(times, axis=-1, where=times < np.inf, initial=0.0)
    worn = np.max(np.where(times == age[..., None], wear, 0.0), axis=-1)
    left = np.abs(np.asarray(model.failure_level) - np.asarray(model.wear.initial)) - worn
    gained = worn - np.where(times[..., 0] == 0, wear[..., 0], 0.0)
    with np.errstate(invalid="ignore"):
        late = (age > 0) & (left > 0) & (gained * np.asarray(interval) > 2 * left * age)
    _count(
        late,
        "a wait of over twice the time to failure at the average pace so far",
        "Check those plans, and cap the risk with subject_to. See the manual on WearMonitoring",
    )


def _column(value: Any) -> np.ndarray:
    return np.asarray(value)[..., None]


def _toward(model: WearBase) -> np.ndarray:
    return np.sign(_column(model.failure_level) - _column(model.wear.initial))


def _in_order(model: WearBase) -> tuple[np.ndarray, np.ndarray]:
    """The ages, with the empty places last, and the wear at them."""
    batch_shape(model)  # Names the shapes that do not broadcast.
    history = jax.device_get(model.history)
    times, readings = np.broadcast_arrays(history.times, history.readings)
    order = np.argsort(times, axis=-1, kind="stable")
    times, readings = (np.take_along_axis(part, order, -1) for part in (times, readings))
    return times, _toward(model) * (readings - _column(model.wear.initial))


def _count(doubtful: Any, what: str, advice: str) -> None:
    rows = np.flatnonzero(doubtful)
    if rows.size:
        units = f"{rows.size} of {np.size(doubtful)} units ({first_few(rows)})"
        who = units if np.ndim(doubtful) else "the unit"
        warn(f"{who} {'has' if rows.size == 1 else 'have'} {what}. {advice}")
