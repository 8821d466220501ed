"""Measurements of wear, unit by unit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.input_warnings import warn
from .._base.module import FINITE, POSITIVE, VECTOR, Condition
from .._base.tracing import as_float, as_optional_float, is_traced
from ..degradation import LinearPath, Process
from ..laws import Law
from .columns import Column, align, check_rows, namespace
from .dates import origin_by_row, read_ages
from .histories import Histories, Table, previous
from .matching import note_rows
from .remaining_life import as_noise, life_alone, life_in_fleet

_SUSPICIOUSLY_COLD = 200.0
# A gauge seldom gives this many equal replicates for each one that differs.
_MOSTLY_EQUAL = 2


class Course(NamedTuple):
    """What the readings show before any fit.

    Traced readings are taken to rise from 0, and may or may not have replicates.
    """

    falling: bool = False
    has_origin: bool = False
    has_replicates: bool | None = None


class Readings(Histories):
    """Measurements of wear, one row for each reading, in any order.

    Columns may be lists or NumPy, JAX, pandas or Polars columns. Rows with a blank cell are
    dropped with a warning. Axes before the last one make a batch of data sets, in which NaN pads
    the shorter ones.

    Readings of one unit at one time are replicates, which show the error of the gauge. If no
    replicates differ, the repeats are taken for rows entered twice, and dropped with a warning.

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
        sources = unit, time, value
        columns = {"unit": codes, "time": read_ages(clock, time_unit, origin)}
        codes, time, *rest = align(columns | {key: c.numbers() for key, c in measured.items()})
        data = dict(zip(measured, rest, strict=True))
        blank = False
        for name, column in measured.items():
            column.refuse(abs(data[name]) == np.inf, "the number is infinite")
            blank = blank | namespace(data[name]).isnan(data[name])
        if temperature is not None:
            _check_kelvin(measured["temperature"], data["temperature"])

        table = Table.sorted(codes, time, clock, blank, **data)
        if temperature is not None:
            kelvin = table.data["temperature"]
            clash = table.simultaneous() & (kelvin != previous(kelvin, 0))
            table.refuse_conflicts(measured["temperature"], clash, names, kelvin)
        table = _with_replicates(table)
        self.unit, self.time = table.unit, table.time
        self._row = note_rows(table.row, codes, sources)
        self.value = table.data["value"]
        self.temperature = None if temperature is None else as_float(table.data["temperature"])
        self.units = None if names is None else tuple(names.tolist())
        self._sizes, self._course = table.sizes(), _course(table)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        if self._course.has_replicates is False:
            yield Condition("time", self.time, ~self._replicate, "distinct within each unit")

    @property
    def _replicate(self) -> Array:
        """Whether each row has the unit and the time of the one before."""
        return self._used & ~self._first & (self.time == previous(self.time, 0))

    def remaining_life(
        self,
        level: ArrayLike,
        wear: Process | type[Process] = LinearPath,
        *,
        noise: Law | ArrayLike | None = None,
        power: ArrayLike | None = None,
        falling: bool | None = None,
    ) -> Law:
        """The law of each unit's further time to `level`, counted from its last reading.

        With a class as `wear`, each unit is judged by its own readings alone. The law includes the
        doubt about its level, its rate and the scatter, so its quantiles are confidence bounds.
        Some chance always remains that the unit never gets there: read `ppf(0.5)`, not the mean.

        Args:
            level: The reading to be reached.
            wear: `LinearPath` for steady wear that is read with an error, or `WienerProcess` for
                wear that comes in bursts. Or the fitted process of the unit's fleet.
            noise: The `Normal` error of a reading, or its standard deviation. The class
                `LinearPath` estimates it unless it is given, and a fitted one needs it.
            power: With a class as `wear`, wear accrues on the clock age**`power`.
            falling: With a class as `wear`, whether wear lowers the reading. It is needed only if
                the readings do not move toward `level`.

        Returns:
            A law. For several units it is a batch, in the order of `units`.

        Examples:
            >>> pipe = Readings("pipe", time=[0, 5, 10, 15], value=[12, 11.1, 10.4, 9.5])
            >>> pipe.remaining_life(8.0).ppf([0.05, 0.5, 0.95])
        """
        times, values = self.histories()
        if self.temperature is not None:
            raise ValueError("remaining_life takes Readings without a temperature")
        level, power, noise = as_float(level), as_optional_float(power), as_noise(noise)
        self._require(Condition("remaining_life: level", level, abs(level) < np.inf, "finite"))
        times, values = (times[0], values[0]) if len(times) == 1 else (times, values)
        if isinstance(wear, Process):
            if power is not None or falling is not None:
                raise TypeError("a fitted process has its own power and falling: leave them out")
            return life_in_fleet(wear, noise, level, times, values)
        if power is not None:
            valid = (power > 0) & (power < np.inf)
            self._require(Condition("remaining_life: power", power, valid, "in (0, inf)"))
        toward = -1.0 if (self._course.falling if falling is None else falling) else 1.0
        if falling is None:
            ahead = toward * (level - np.nanmedian(values[..., 0])) > 0
            expected = "ahead of the readings, or else say which way wear goes with falling="
            self._require(Condition("remaining_life: level", level, ahead, expected))
        return life_alone(wear, noise, level, power, toward, (times, values), self.units or ())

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


def _with_replicates(table: Table) -> Table:
    """Equal readings are replicates too in a data set in which some replicates differ."""
    value, simultaneous = table.data["value"], table.simultaneous()
    differs = simultaneous & (value != previous(value, 0))
    replicated = differs.any(axis=-1, keepdims=True)
    if not is_traced(table):
        equal = np.sum(simultaneous & ~differs & replicated)
        if equal > _MOSTLY_EQUAL * differs.sum():
            warn(
                f"{equal} rows repeat another exactly, and count as replicates. Drop those that "
                "were entered twice, or the gauge will seem better than it is"
            )
    return table.without_repeats(unless=replicated)


def _check_kelvin(column: Column, kelvin: Any) -> None:
    column.refuse(kelvin <= 0, "{:g} is not a temperature in kelvin", kelvin)
    if not is_traced(kelvin) and np.any(kelvin < _SUSPICIOUSLY_COLD):
        warn(f"{column.title} goes down to {np.nanmin(kelvin):g} K. Add 273.15 to degrees Celsius")


def _course(table: Table) -> Course:
    if is_traced(table):
        return Course()
    value, used = table.data["value"], table.used()
    later = used & (table.unit == previous(table.unit, -1))
    replicate = table.simultaneous()
    if replicate.any():
        # Replicates are sorted by value, so their means must stand in for them.
        group = np.cumsum(~replicate) - 1
        value = (np.bincount(group, value.ravel()) / np.bincount(group))[group].reshape(value.shape)
    change = np.sum(value - previous(value, 0), where=later)
    if not np.any(later & ~replicate):
        # With one reading of each unit, only the differences in age show a direction.
        change = np.sum((table.time - table.time[used].mean()) * value, where=used)
        change = change if np.ptp(table.time[used]) > 0 else value[used].sum()
    return Course(bool(change < 0), bool(np.any(used & (table.time == 0))), bool(replicate.any()))
