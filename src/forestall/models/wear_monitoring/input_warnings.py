"""Warnings for readings that belie the model, which would then plan too late."""

from typing import Any

import jax
import numpy as np
from scipy.special import chdtrc

from ..._base.input_warnings import warn, warn_of_calendar_years
from ..._base.tracing import is_traced
from ..._runtime.batching import batch_shape
from ...degradation import LinearPath, Process, WienerProcess
from ...degradation.course import Course
from ...degradation.starts import FEWEST_NOMINAL
from ...laws import Normal
from ...records.matching import units_have
from .base import WearBase
from .weibull_wear import start_of

_USE_NOISE = "For readings with an error, use a LinearPath with noise="
# The share of fleets in which noise alone raises a warning.
_BY_CHANCE = 0.01
# Below this, no unit was read at two ages and the rest is rounding.
_LEAST_LEVERAGE = 1e-9


def warn_of_readings(model: WearBase, *, is_table: bool) -> None:
    """Warn if the readings could not have come from the model's wear."""
    if is_traced(model):
        return
    times, wear = _in_order(model)
    warn_of_calendar_years(times)
    blank = jax.device_get(model.history)._is_blank
    _count(model, blank, "only blank readings", "Without a reading there is no plan")
    # An empty list says that a unit is new. An empty row of a table may be a gap in the records.
    if is_table and np.any(times < np.inf):
        unread = (times == np.inf).all(axis=-1) & ~blank
        _count(model, unread, "no readings", "Such a unit counts as new")
    if isinstance(model.wear, LinearPath):
        _warn_of_lines(model, model.wear, times, wear)
    elif not isinstance(model.wear, WienerProcess):
        later = (times[..., 1:] > times[..., :-1]) & (times[..., 1:] < np.inf)
        recovers = (np.diff(wear) < 0) & later
        advice = f"The model takes readings as exact, and may plan far too late. {_USE_NOISE}"
        _count(model, recovers.any(-1), "a reading with less wear than the one before", advice)


def _warn_of_lines(model: WearBase, path: LinearPath, times: Any, wear: Any) -> None:
    noise, used = model.noise, times < np.inf
    bias = _toward(model) * _column(noise.loc) if isinstance(noise, Normal) else 0.0
    clock, wear = np.where(used, times, 0.0) ** _column(Course(path).power), used * (wear - bias)
    if not isinstance(noise, Normal):
        strays = (np.abs(_off_line(clock, wear)) > 1e-3 * np.abs(wear)).any(-1)
        _count(model, strays, "readings off any one path", _USE_NOISE)
        return
    error = _column(noise.scale)
    if Course(path).spread is None:
        _warn_of_starts(_off_line(clock, wear) / error, _off_line(clock, 1.0 * used))
    else:
        _warn_of_nominal_starts(times, wear)
        # This takes the unit's own start out of the readings, as far as the scatter allows one.
        count = _column(used.sum(-1).clip(1))
        share = 1 - (1 + count * (_column(Course(path).spread) / error) ** 2) ** -0.5
        clock, wear = (x - used * share * _column(x.sum(-1)) / count for x in (clock, wear))
    squares = np.sum((_off_line(clock, wear) / error) ** 2, -1)
    strays = chdtrc(np.maximum(used.sum(-1) - 1, 1), squares) < _BY_CHANCE / squares.size
    advice = "Check them and the level of a new unit. Wear that speeds up is inspected too late"
    _count(model, strays, "readings off any one path", advice)


def _off_line(clock: Any, values: Any) -> np.ndarray:
    """What the least-squares line through the origin leaves of the values."""
    leverage = np.sum(clock**2, -1)
    return values - clock * _column(np.sum(clock * values, -1) / np.where(leverage, leverage, 1))


def _warn_of_starts(misses: np.ndarray, offsets: np.ndarray) -> None:
    """The score test for a scatter of the starts. `offsets` are the misses that one would cause."""
    misses, offsets = np.broadcast_arrays(misses, offsets)
    variances = np.sum(offsets**2, -1)
    total, squares = variances.sum(), np.sum(variances**2)
    if variances.ndim != 1 or squares < _LEAST_LEVERAGE:
        return
    # Satterthwaite's χ², for a sum of squares of unequal variances.
    statistic = np.sum(np.sum(misses * offsets, -1) ** 2)
    if chdtrc(total**2 / squares, statistic * total / squares) < _BY_CHANCE:
        warn(
            "these units do not seem to start from one level, so some would be inspected too "
            "late. Fit the scatter of their starts: fit(LinearPath, readings, initial=Normal)"
        )


def _warn_of_nominal_starts(times: np.ndarray, wear: np.ndarray) -> None:
    starts = wear[..., 0][np.broadcast_to(times[..., 0] == 0, wear.shape[:-1])]
    if times[..., 0].size >= FEWEST_NOMINAL <= starts.size and np.ptp(starts) == 0:
        warn(
            "all readings at age 0 are equal. They count as measurements of each unit's start, "
            "so leave them out if they are a nominal level"
        )


def warn_of_waits(model: WearBase, interval: Any) -> None:
    """Warn if a plan relies on a unit's wear slowing down to less than half its pace."""
    if is_traced((model, interval)):
        return
    times, wear = _in_order(model)
    age = np.max(times, axis=-1, where=times < np.inf, initial=0.0)
    worn = np.max(np.where(times == age[..., None], wear, 0.0), axis=-1)
    left = np.abs(np.asarray(model.failure_level) - np.asarray(start_of(model.wear))) - worn
    # A scattered start may account for three deviations of the movement.
    spread = Course(model.wear).spread if isinstance(model.wear, Process) else None
    start = 0.0 if spread is None else 3 * np.asarray(spread)
    gained = worn - np.where(times[..., 0] == 0, wear[..., 0], start)
    with np.errstate(invalid="ignore"):
        late = (age > 0) & (left > 0) & (gained * np.asarray(interval) > 2 * left * age)
    _count(
        model,
        late,
        "a wait of over twice the time to failure at the average pace so far",
        "Check those plans, and cap the risk with subject_to. See the manual on WearMonitoring",
    )


def _column(value: Any) -> np.ndarray:
    return np.asarray(value)[..., None]


def _toward(model: WearBase) -> np.ndarray:
    return np.sign(_column(model.failure_level) - _column(start_of(model.wear)))


def _in_order(model: WearBase) -> tuple[np.ndarray, np.ndarray]:
    """The ages, with the empty places last, and the wear at them."""
    batch_shape(model)  # Names the shapes that do not broadcast.
    history = jax.device_get(model.history)
    times, readings = np.broadcast_arrays(history.times, history.readings)
    order = np.argsort(times, axis=-1, kind="stable")
    times, readings = (np.take_along_axis(part, order, -1) for part in (times, readings))
    return times, _toward(model) * (readings - _column(start_of(model.wear)))


def _count(model: WearBase, doubtful: Any, what: str, advice: str) -> None:
    if not np.any(doubtful):
        return
    tags, shape = model.history._tags, np.shape(doubtful)
    if tags is None or shape[-1:] != (len(tags),):
        tags = range(np.size(doubtful))
    warn(f"{units_have(tags, doubtful) if shape else 'the unit has'} {what}. {advice}")
