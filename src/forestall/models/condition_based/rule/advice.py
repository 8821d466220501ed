"""A fleet's work list, from a rule and each unit's latest reading."""

import math
from collections.abc import Hashable
from typing import Any, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._base.display import Table, Tabular
from ...._base.input_warnings import first_few, warn
from ...._base.module import Module, is_valid, require_concrete
from ...._base.tracing import as_float, is_traced
from ...._runtime.batching import batch_shape, map_batch
from ...._runtime.programs import compiled
from ..base import Monitored
from .bands import Bands
from .policies import Rule
from .wear import Wear

_PRINTED_UNITS, _CHUNK = 20, 4096
# Minus the logarithm of a chance that is too small for any unit of a fleet.
_UNLIKELY = 14.0
# Even readings that count as exact may be off by this share of the way from new to failed.
_GAUGE = 0.1


class Fleet(Protocol):
    """`Readings`, which are defined above the models."""

    @property
    def units(self) -> tuple[Hashable, ...] | None: ...
    def histories(self) -> tuple[np.ndarray, np.ndarray]: ...


class Advice(Tabular, Module):
    """What `ConditionBased.advise` says of each unit. It prints the shortest waits first.

    Attributes:
        units: The units' names, in the order of `Readings.units` and of the other fields.
        age: Each unit's age at its latest reading.
        reading: That reading.
        wait: The time from then to the next inspection. It is 0 for a unit to replace.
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

    def to_dict(self) -> dict[str, Any]:
        """Columns for a data frame, with one row for each unit.

        Returns:
            The columns `unit`, `age`, `reading`, `replace`, `wait` and `due`.
        """
        age, wait = np.asarray(self.age), np.asarray(self.wait)
        known = {"unit": list(self.units), "age": age, "reading": np.asarray(self.reading)}
        return known | {"replace": wait == 0, "wait": wait, "due": age + wait}

    def _table(self) -> Table:
        columns = self.to_dict()
        rows: list[tuple[Any, ...]] = []
        for index in np.argsort(columns["wait"], kind="stable")[:_PRINTED_UNITS]:
            unit, age, reading, replace, wait, due = (column[index] for column in columns.values())
            action = "replace now" if replace else f"wait {wait:.4g}, until age {due:.6g}"
            rows.append((str(unit), age, reading, "never inspect" if wait == np.inf else action))
        if more := len(self.units) - len(rows):
            rows.append((f"... and {more:,} more: see to_dict()",))
        return Table("Advice", rows, ("unit", "age", "reading", "action"))


def advise(model: Monitored, rule: Rule, readings: Fleet) -> Advice:
    """See `ConditionBased.advise`."""
    if not isinstance(rule, Rule):
        raise TypeError(f"advise takes a Rule, such as best.policy, got {type(rule).__name__}")
    if not hasattr(readings, "histories"):
        raise TypeError(f"advise takes Readings, got {type(readings).__name__}")
    require_concrete((model, rule), "advise", "Call it outside.")
    require_order(model, rule)
    times, values = readings.histories()
    if (shape := batch_shape((model, rule))) not in ((), (1,), (len(times),)):
        raise ValueError(
            f"advise takes one model and rule, or one for each of the {len(times):,} units, "
            f"got a batch of shape {shape}"
        )
    age = np.nanmax(times, axis=1)
    latest = np.where(times == age[:, None], values, np.nan)
    # Of several readings at one age the most worn counts, for a rule is priced on single readings.
    rising = np.asarray(model.failure_level) > np.asarray(model.process._mean_initial)
    reading = np.where(rising, np.nanmax(latest, axis=1), np.nanmin(latest, axis=1))
    wait = _waits(model, rule, as_float(age), as_float(reading))
    if np.isnan(np.asarray(wait)).any():
        raise ValueError("advise needs a usable rule, got NaN. Read the status of its search")
    units = readings.units or ()
    _warn_of_readings(model, units, times, values)
    return Advice(units, age, reading, wait)


def _warn_of_readings(
    model: Monitored, units: tuple[Hashable, ...], times: np.ndarray, values: np.ndarray
) -> None:
    """Warn of units that the model's wear cannot explain, for which a wait may be far too long."""
    initial, failure, allowed, oldest = (np.reshape(x, (-1, 1)) for x in _plausible(model))
    worn = np.column_stack([np.zeros(len(values)), (values - initial) / (failure - initial)])
    doubts = {
        "a reading far better than a new unit's or an earlier one. Check for a typing error or an "
        "unrecorded replacement": np.fmax.accumulate(worn, axis=1) - worn > allowed,
        "an age that next to no unit reaches. Check the unit of time": times > oldest,
    }
    for doubt, holds in doubts.items():
        if names := [units[row] for row in np.flatnonzero(holds.any(axis=1))]:
            listed = first_few(np.array(names, object))
            warn(f"{len(names)} of {len(units)} units ({listed}) have {doubt}")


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
    toward = np.sign(np.asarray(model.failure_level) - np.asarray(model.process._mean_initial))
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
        # A unit that is as new takes the first wait, but one that starts out worn does not.
        usual = Bands.of(rule, wear, age).wait(jnp.zeros(())) == wait
        wait = jnp.where((age == 0) & usual & (wait > 0), rule.first_wait, wait)
        wait = jnp.where(rule.first_wait == jnp.inf, jnp.inf, wait)
        if wear.noise is None:
            wait = jnp.where(worn >= wear.failure, 0.0, wait)
        return jnp.where(is_valid((model, rule)), wait, jnp.nan)

    return map_batch(element, model, rule, age, reading, chunk=_CHUNK)
