"""A fleet's work list, from a rule and each unit's latest reading."""

import math
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._base.display import Table, Tabular
from ...._base.input_warnings import warn
from ...._base.module import Module, is_valid, require_concrete
from ...._base.status import Status, status_named
from ...._base.tracing import as_float, is_traced
from ...._runtime.batching import batch_shape, map_batch
from ...._runtime.programs import compiled
from ....degradation.course import Course
from ....records.histories import following
from ....records.matching import matched, units_have
from ....records.readings import Readings
from ..base import Monitored
from .bands import Bands
from .policies import Rule
from .wear import Wear

_PRINTED_UNITS, _CHUNK = 20, 4096
# Minus the logarithm of a chance that is too small for any unit of a fleet.
_UNLIKELY = 14.0
# Even readings that count as exact may be off by this share of the way from new to failed.
_GAUGE = 0.1
_ACTIONS = {
    "ACT_NOW": "replace now",
    "NO_TREND": "no reading: inspect now",
    "INVALID_INPUT": "no usable rule",
}


class Advice(Tabular, Module):
    """What `ConditionBased.advise` says of each unit. It prints the shortest waits first.

    Attributes:
        units: The units' names, in the order of `Readings.units` and of the other fields.
        age: Each unit's age at its latest reading.
        reading: That reading.
        wait: The time from then to the next inspection. It is 0 for a unit to replace, and NaN
            where `status.ok` is false.
    """

    units: tuple[Hashable, ...] = eqx.field(converter=tuple, static=True)
    age: Array = eqx.field(converter=as_float)
    reading: Array = eqx.field(converter=as_float)
    wait: Array = eqx.field(converter=as_float)

    @property
    def replace(self) -> Array:
        """Whether each unit is to be replaced now."""
        return self.wait == 0

    @property
    def due(self) -> Array:
        """The age at which each unit is to be inspected or replaced."""
        return self.age + self.wait

    @property
    def status(self) -> Status:
        """`OK` or `ACT_NOW`. `NO_TREND` for a unit with no reading, `INVALID_INPUT` for no rule."""
        age, wait = np.asarray(self.age), np.asarray(self.wait)
        cases = [np.isnan(age), np.isnan(wait), wait == 0]
        return status_named(np.select(cases, ["NO_TREND", "INVALID_INPUT", "ACT_NOW"], "OK"))

    def to_dict(self) -> dict[str, Any]:
        """Columns for a data frame, with one row for each unit.

        Returns:
            The columns `unit`, `age`, `reading`, `replace`, `wait`, `due` and `status`.
        """
        age, wait = np.asarray(self.age), np.asarray(self.wait)
        known = {"unit": list(self.units), "age": age, "reading": np.asarray(self.reading)}
        plan = {"replace": wait == 0, "wait": wait, "due": age + wait}
        return known | plan | {"status": self.status.name}

    def _table(self) -> Table:
        columns = self.to_dict()
        rows: list[tuple[Any, ...]] = []
        # Units without advice come first, lest they be overlooked.
        order = np.argsort(np.where(np.isnan(self.wait), -1, self.wait), kind="stable")
        for index in order[:_PRINTED_UNITS]:
            unit, age, reading, _, wait, due, status = (cells[index] for cells in columns.values())
            usual = "never inspect" if wait == np.inf else f"wait {wait:.4g}, until age {due:.6g}"
            rows.append((str(unit), age, reading, _ACTIONS.get(status, usual)))
        if more := len(self.units) - len(rows):
            rows.append((f"... and {more:,} more: see to_dict()",))
        return Table("Advice", rows, ("unit", "age", "reading", "action"))


def advise(model: Monitored, rule: Rule, readings: Readings) -> Advice:
    """See `ConditionBased.advise`."""
    if not isinstance(rule, Rule):
        raise TypeError(f"advise takes a Rule, such as best.policy, got {type(rule).__name__}")
    if not isinstance(readings, Readings):
        raise TypeError(f"advise takes Readings, got {type(readings).__name__}")
    require_concrete((model, rule, readings), "advise", "Call it outside.")
    if readings.units is None or readings.unit.ndim > 1:
        raise ValueError("advise needs one data set, with named units")
    model, rule = matched((model, rule), readings)
    size = len(readings.units)
    if (shape := batch_shape((model, rule))) not in ((), (1,), (size,)):
        raise ValueError(
            f"advise takes one model and rule, or one for each of the {size:,} units, "
            f"got a batch of shape {shape}"
        )
    require_order(model, rule)
    rising = np.asarray(model.failure_level) > np.asarray(Course(model.process).start)
    age, reading = _latest(readings, np.broadcast_to(rising, size))
    wait = np.asarray(_waits(model, rule, as_float(age), as_float(reading)))
    if np.isnan(wait).all():
        raise ValueError("advise needs a usable rule, got NaN. Read the status of its search")
    _warn_of_readings(model, readings, size)
    return Advice(readings.units, age, reading, wait)


def _latest(readings: Readings, rising: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's last age and its reading then. Both are NaN if all its rows were blank."""
    unit, time, value = map(np.asarray, (readings.unit, readings.time, readings.value))
    age, lowest, highest = np.full((3, len(rising)), np.nan)
    last = unit != following(unit, -1)
    age[unit[last]] = time[last]
    # Of several readings at one age the most worn counts, for a rule is priced on single readings.
    latest = time == age[unit]
    np.fmin.at(lowest, unit[latest], value[latest])
    np.fmax.at(highest, unit[latest], value[latest])
    return age, np.where(rising, highest, lowest)


def _warn_of_readings(model: Monitored, readings: Readings, size: int) -> None:
    """Warn of units that the model's wear cannot explain, for which a wait may be far too long."""
    unit, time, value = map(np.asarray, (readings.unit, readings.time, readings.value))
    initial, failure, allowed, oldest = (np.broadcast_to(x, size)[unit] for x in _plausible(model))
    worn = (value - initial) / (failure - initial)
    doubts = {
        "a reading far better than a new unit's or an earlier one. Check for a typing error or an "
        "unrecorded replacement": _most_so_far(worn, unit).clip(0) - worn > allowed,
        "an age that next to no unit reaches. Check the unit of time": time > oldest,
    }
    for doubt, holds in doubts.items():
        if holds.any():
            warn(f"{units_have(readings, np.isin(np.arange(size), unit[holds]))} {doubt}")


def _most_so_far(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The running maximum within each unit, for rows that are sorted by unit."""
    # A row's rank is above all those of the units before.
    order = np.lexsort((values, unit))
    return values[order[np.maximum.accumulate(np.argsort(order))]]


@compiled
def _plausible(model: Monitored) -> tuple[Array, Array, Array, Array]:
    """The readings when new and failed, the share between them that can recover, and an old age."""

    def element(model: Monitored) -> tuple[Array, Array, Array, Array]:
        wear = Wear.of(model)
        # A Wiener path falls back by more than x with a chance of exp(−2x).
        recovery = wear.recovers * _UNLIKELY / 2
        if wear.noise is not None:
            recovery += wear.noise.isf(math.exp(-_UNLIKELY)) - wear.noise.ppf(math.exp(-_UNLIKELY))
        allowed = _GAUGE + recovery / wear.failure
        return wear.initial, model.failure_level, allowed, wear.lifespan(_UNLIKELY)

    return map_batch(element, model)


def require_order(model: Monitored, rule: Rule) -> None:
    """Refuse a concrete rule whose levels lead away from failure."""
    if is_traced((model.failure_level, model.process.initial, rule)):
        return
    toward = np.sign(np.asarray(model.failure_level) - np.asarray(Course(model.process).start))
    levels = np.asarray(rule.levels)
    if not np.all(rule._runs(toward[..., None]) | np.isnan(levels + toward[..., None]).any(-1)):
        raise ValueError(
            "Rule.levels must be in the order in which a unit reaches them, from the initial level "
            f"toward failure_level, got {levels}"
        )


@compiled
def _waits(model: Monitored, rule: Rule, age: Array, reading: Array) -> Array:
    def element(model: Monitored, rule: Rule, age: Array, reading: Array) -> Array:
        wear = Wear.of(model)
        worn = wear.scale * (reading - wear.initial)
        wait = Bands.of(rule, wear, age).wait(worn)
        # The first wait is safe only for a unit that is as new. One that starts out worn follows
        # the table, but waits no longer than a new one.
        first = jnp.where(worn <= 0, rule.first_wait, jnp.minimum(wait, rule.first_wait))
        wait = jnp.where(age == 0, first, wait)
        wait = jnp.where(rule.first_wait == jnp.inf, jnp.inf, wait)
        if wear.noise is None:
            wait = jnp.where(worn >= wear.failure, 0.0, wait)
        return jnp.where(is_valid((model, rule, reading)), wait, jnp.nan)

    return map_batch(element, model, rule, age, reading, chunk=_CHUNK)
