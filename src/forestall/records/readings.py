"""Measurements of wear, unit by unit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._base.input_warnings import first_few, warn
from .._base.module import FINITE, POSITIVE, VECTOR, Condition
from .._base.tracing import as_float, is_traced
from .._base.unknown import Unknown
from .._runtime.batching import batch_shapes
from ..degradation import LinearPath, Process
from ..laws import Law
from .columns import Column, align, check_rows, namespace
from .dates import origin_by_row, read_ages
from .histories import Histories, Table, previous
from .life_in_fleet import Heated, Wear
from .matching import matched, note_rows, per_unit, tagged, tags_of
from .remaining_life import Fleet, as_noise, by_own_readings, by_process
from .typos import find_typos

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
        level: Any,
        wear: Wear | Heated | type[Process] = LinearPath,
        *,
        noise: Any = None,
        power: Any = None,
        falling: bool | None = None,
    ) -> Law:
        """The law of each unit's further time to `level`, counted from its last reading.

        With a class as `wear`, each unit is judged by its own readings alone. The law includes the
        doubt about its level, its rate and the scatter, so its quantiles are confidence bounds.
        Some chance always remains that the unit never gets there: read `ppf(0.5)`, not the mean.

        It warns of wear that speeds up or slows down, and of a reading that looks like a typo. In
        a fleet, a unit whose readings cannot give bounds gets NaN and a warning.

        Args:
            level: The reading to be reached: one for all, a mapping or a Series from unit to
                level, or a column beside the readings. `noise` and `power` may vary likewise.
            wear: `LinearPath` for steady wear that is read with an error, or `WienerProcess` for
                wear that comes in bursts. Or the fitted process of the unit's fleet.
            noise: The `Normal` error of a reading, or its standard deviation. The class
                `LinearPath` estimates it unless it is given. With a fitted process, give the fit's.
            power: With a class as `wear`, wear accrues on the clock age**`power`. `Unknown()` fits
                each unit's power, and adds the doubt about it to the law.
            falling: With a class as `wear`, whether wear lowers the reading. It is needed unless
                the readings plainly move toward `level`.

        Returns:
            A law. For several units it is a batch, in the order of `units`.

        Examples:
            >>> pipe = Readings("pipe", time=[0, 5, 10, 15], value=[12, 11.1, 10.4, 9.5])
            >>> pipe.remaining_life(8.0).ppf([0.05, 0.5, 0.95])
        """
        fleet = self._fleet(self._warn_of_typos())
        level = as_float(per_unit("level", level, self))
        self._require(Condition("remaining_life: level", level, abs(level) < np.inf, "finite"))
        noise = noise if isinstance(noise, Law | type | None) else per_unit("noise", noise, self)
        noise = as_noise(matched(noise, self) if isinstance(noise, Law) else noise)
        if isinstance(wear, Wear | Heated) and not isinstance(wear, type):
            if power is not None or falling is not None:
                raise TypeError("a fitted process has its own power and falling: leave them out")
            return _with_tags(by_process(fleet, matched(wear, self), noise, level), self)
        if not isinstance(power, Unknown | None):
            power = as_float(per_unit("power", power, self))
            valid = (power > 0) & (power < np.inf)
            self._require(Condition("remaining_life: power", power, valid, "in (0, inf)"))
        return _with_tags(by_own_readings(fleet, wear, noise, level, power, falling), self)

    def histories(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and the values, one row for each of `units`, padded with NaN at the end.

        This is the form that `WearMonitoring.given` takes for a fleet.

        Returns:
            Two tables: the times and the values.
        """
        return self._by_unit(self.time), self._by_unit(self.value)

    @property
    def _is_one_table(self) -> bool:
        return not is_traced(self) and self.units is not None and self.unit.ndim == 1

    def _by_unit(self, column: Any) -> np.ndarray:
        if not self._is_one_table:
            raise ValueError("histories() needs one concrete data set")
        unit = np.asarray(self.unit)
        position = np.arange(len(unit)) - np.searchsorted(unit, unit)
        padded = np.full((len(tags_of(self)), position.max() + 1), np.nan)
        padded[unit, position] = column
        return padded

    def _fleet(self, typos: np.ndarray | bool = False) -> Fleet:
        kelvin = None if self.temperature is None else self._by_unit(self.temperature)
        return Fleet(self, *self.histories(), kelvin, ~np.any(self._by_unit(typos) > 0, axis=-1))

    def _warn_of_typos(self) -> np.ndarray | bool:
        """Name the readings that look mistyped, and return which they are."""
        if not self._is_one_table:
            return False
        unit, time, value, row = map(np.asarray, (self.unit, self.time, self.value, self._row))
        typos = find_typos(unit, time, value)
        found = [
            f"{value[i]:g} in row {row[i]} (unit {tags_of(self)[unit[i]]}, time {time[i]:g})"
            for i in np.flatnonzero(typos)
        ]
        if found:
            warn(
                f"perhaps a typo: {first_few(np.array(found))}. Such a reading lies far from its "
                "unit's others. Correct or drop it, or the result may be far off"
            )
        return typos


def _with_tags(life: Law, readings: Readings) -> Law:
    """The law, marked so that whatever is paired with it is matched by the units' tags."""
    tags = tags_of(readings)
    for leaf, shape in zip(jax.tree.leaves(life), batch_shapes(life), strict=True):
        if len(tags) > 1 and shape[-1:] == (len(tags),):
            tagged(leaf, tags, len(shape))
    return life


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
