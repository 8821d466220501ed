"""Measurements of wear, unit by unit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ..._numerics.input_warnings import warn
from ..._numerics.module import FINITE, POSITIVE, VECTOR, Condition
from ..._numerics.tracing import as_float, is_traced
from .columns import Column, align, check_rows, namespace
from .dates import origin_by_row, read_ages
from .histories import Histories, Table, previous

_SUSPICIOUSLY_COLD = 200.0


class Course(NamedTuple):
    """What the readings show before any fit. Traced readings are taken to rise from 0."""

    falling: bool = False
    has_origin: bool = False


class Readings(Histories):
    """Measurements of wear, one row for each unit and time, in any order.

    Columns may be lists or NumPy, JAX, pandas or Polars columns. Rows with a blank cell, and
    exact repeats, are dropped with a warning. Axes before the last one make a batch of data
    sets, in which NaN pads the shorter ones.

    Args:
        unit: The name or number of the unit measured.
        time: Its age. Units may differ in their times, and need no row at age 0.
        value: The reading, which may rise or fall with wear.
        temperature: In kelvin, over the time since the unit's previous reading.
        time_unit: The unit into which dates and durations are converted, such as `"days"`.
        origin: The date of age 0: one date, a column, or a mapping or a Series from unit
            to date.

    Attributes:
        units: The sorted names of the units. `unit` holds positions in it.

    Examples:
        >>> Readings(unit=["a", "a", "b"], time=[1.0, 2.5, 2.0], value=[0.4, 1.1, 0.7])
    """

    value: Array = eqx.field(converter=as_float, metadata=FINITE | VECTOR)
    temperature: Array | None = eqx.field(metadata=POSITIVE | VECTOR)
    _course: Course = eqx.field(static=True)

    def __init__(
        self,
        unit: Any,
        time: Any,
        value: Any,
        *,
        temperature: Any = None,
        time_unit: str | None = None,
        origin: Any = None,
    ) -> None:
        owner, clock = Column("unit", unit), Column("time", time)
        measured = {"value": Column("value", value)}
        if temperature is not None:
            measured["temperature"] = Column("temperature", temperature)
        codes, names = owner.labels()
        origin = origin_by_row(origin, clock, owner)
        check_rows(unit, time, value, temperature, origin)
        columns = {"unit": codes, "time": read_ages(clock, time_unit, origin)}
        codes, time, *rest = align(columns | {key: c.numbers() for key, c in measured.items()})
        data = dict(zip(measured, rest, strict=True))
        blank = False
        for name, column in measured.items():
            column.refuse(abs(data[name]) == np.inf, "the number is infinite")
            blank = blank | namespace(data[name]).isnan(data[name])
        if temperature is not None:
            _check_kelvin(measured["temperature"], data["temperature"])

        table = Table.sorted(codes, time, clock, blank, **data).without_repeats()
        for name, column in measured.items():
            values = table.data[name]
            clash = table.simultaneous() & (values != previous(values, 0))
            table.refuse_conflicts(column, clash, names, values)
        self.unit, self.time, self._row = table.unit, table.time, table.row
        self.value = table.data["value"]
        self.temperature = None if temperature is None else as_float(table.data["temperature"])
        self.units = None if names is None else tuple(names.tolist())
        self._sizes, self._course = table.sizes(), _course(table)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        distinct = self._first | ~self._used | (self.time > previous(self.time, 0))
        yield Condition("time", self.time, distinct, "distinct within each unit")

    def histories(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and the values, one row for each of `units`, padded with NaN at the end.

        This is the form that `WearMonitoring.given` takes for a fleet.

        Returns:
            Two tables: the times and the values.
        """
        if is_traced(self) or self.units is None or self.unit.ndim > 1:
            raise ValueError("histories() needs one concrete data set")
        unit = np.asarray(self.unit)
        position = np.arange(len(unit)) - np.searchsorted(unit, unit)
        padded = np.full((2, len(self.units), position.max() + 1), np.nan)
        padded[:, unit, position] = self.time, self.value
        return padded[0], padded[1]


def _check_kelvin(column: Column, kelvin: Any) -> None:
    column.refuse(kelvin <= 0, "{:g} is not a temperature in kelvin", kelvin)
    if not is_traced(kelvin) and np.any(kelvin < _SUSPICIOUSLY_COLD):
        warn(f"{column.title} goes down to {np.nanmin(kelvin):g} K. Add 273.15 to degrees Celsius")


def _course(table: Table) -> Course:
    if is_traced(table):
        return Course()
    value, used = table.data["value"], table.used()
    later = used & (table.unit == previous(table.unit, -1))
    change = np.sum(value - previous(value, 0), where=later)
    if not later.any():
        # With one reading of each unit, only the differences in age show a direction.
        change = np.sum((table.time - table.time[used].mean()) * value, where=used)
        change = change if np.ptp(table.time[used]) > 0 else value[used].sum()
    return Course(bool(change < 0), bool(np.any(used & (table.time == 0))))
