"""Warnings for readings that belie the model, which would then plan too late."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..._numerics.doubts import doubt_calendar_years, warn
from ..._numerics.tracing import is_traced
from ...degradation import LinearPath, WienerProcess
from ...laws import Normal

if TYPE_CHECKING:
    from .model import WearMonitoring

_USE_NOISE = "For readings with an error, use a LinearPath with noise="
# A reading further from its unit's line than this many deviations of the noise is not noise.
_OUTLIER = 6.0


def doubt_readings(model: "WearMonitoring") -> None:
    """Warn if the readings could not have come from the model's wear."""
    if is_traced(model):
        return
    times, wear = _in_order(model)
    used = times < np.inf
    doubt_calendar_years(times)
    if isinstance(model.wear, LinearPath):
        clock = np.where(used, times, 0.0) ** _column(model.wear._power)
        noise = model.noise if isinstance(model.noise, Normal) else None
        wear = np.where(
            used, wear - (0.0 if noise is None else _toward(model) * _column(noise.loc)), 0
        )
        with np.errstate(invalid="ignore"):
            line = (
                clock
                * np.sum(clock * wear, -1, keepdims=True)
                / np.sum(clock**2, -1, keepdims=True)
            )
        allowed = 1e-3 * np.abs(line) if noise is None else _OUTLIER * _column(noise.scale)
        advice = (
            _USE_NOISE if noise is None else "Check those readings, and the level of a new unit"
        )
        _count((np.abs(wear - line) > allowed).any(-1), "readings off any one path", advice)
    elif not isinstance(model.wear, WienerProcess):
        recovers = (np.diff(wear) < 0) & used[..., 1:]
        advice = f"The model takes readings as exact, and may plan far too late. {_USE_NOISE}"
        _count(recovers.any(-1), "a reading with less wear than the one before", advice)


def doubt_waits(model: "WearMonitoring", interval: Any) -> None:
    """Warn if a plan relies on a unit's wear slowing down to less than half its pace."""
    if is_traced((model, interval)):
        return
    times, wear = _in_order(model)
    age = np.max(times, axis=-1, where=times < np.inf, initial=0.0)
    worn = np.max(np.where(times == age[..., None], wear, 0.0), axis=-1)
    left = np.abs(np.asarray(model.failure_level) - np.asarray(model.wear.initial)) - worn
    with np.errstate(invalid="ignore"):
        late = (age > 0) & (left > 0) & (worn * np.asarray(interval) > 2 * left * age)
    _count(
        late,
        "a wait of over twice the time to failure at the average pace so far",
        "Check those plans, and cap the risk with subject_to. See the manual on WearMonitoring",
    )


def _column(value: Any) -> np.ndarray:
    return np.asarray(value)[..., None]


def _toward(model: "WearMonitoring") -> np.ndarray:
    return np.sign(_column(model.failure_level) - _column(model.wear.initial))


def _in_order(model: "WearMonitoring") -> tuple[np.ndarray, np.ndarray]:
    """The ages, with the empty places last, and the wear at them."""
    history = jax.device_get(model.history)
    times, readings = np.broadcast_arrays(history.times, history.readings)
    order = np.argsort(times, axis=-1, kind="stable")
    times, readings = (np.take_along_axis(part, order, -1) for part in (times, readings))
    return times, _toward(model) * (readings - _column(model.wear.initial))


def _count(doubtful: Any, what: str, advice: str) -> None:
    if np.any(doubtful):
        rows = np.flatnonzero(doubtful)
        listed = ", ".join(map(str, rows[:5])) + ", ..." * (rows.size > 5)
        who = (
            f"{rows.size} of {np.size(doubtful)} units ({listed})"
            if np.ndim(doubtful)
            else "the unit"
        )
        warn(f"{who} {'has' if rows.size == 1 else 'have'} {what}. {advice}")
