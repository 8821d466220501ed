"""Condition grades given at inspections, unit by unit."""

import reprlib
from collections.abc import Iterable, Iterator
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._base import display
from .._base.input_warnings import warn
from .._base.module import FINITE, MATRIX, VECTOR, Condition, require_concrete
from .._base.tracing import as_float, is_traced
from ..degradation.grades.names import Grade, as_order, key_of, position
from .columns import Column, align, as_index, check_rows, namespace, refuse_negative
from .covariates import as_given, covariate_columns, design_matrix, named_columns
from .dates import earliest_date, origin_by_row, read_ages
from .foreign import declared_order
from .histories import Histories, Table, following, previous
from .matching import note_rows

_BLANK, _UNKNOWN = -1, -2
_ANSWERS = {1: 1, "true": 1, "yes": 1, "y": 1, 0: 0, "false": 0, "no": 0, "n": 0}


class Ratings(display.Tabular, Histories):
    """Condition grades, one row for each unit and visit, in any order. It prints a summary.

    Columns are read as in `Readings`. Rows with a blank unit, time or grade, and exact repeats,
    are dropped with a warning, and counted in `summary`.

    Args:
        unit: The name or number of the unit rated.
        time: Its age, a calendar year or a date. Only `start=` in a fit needs ages.
        grade: The grade given: a number or a word.
        order: All grades, from best to worst. It may be left out for an ordered categorical
            column, and for consecutive whole numbers of which the lowest is the best.
        exact: A final grade, or several, whose row gives the very time at which the unit entered
            it, such as the date of a collapse.
        repaired: A column that is true where the unit was repaired since its previous rating. A
            row with a blank grade may record the repair alone. Or `"if improved"`, which takes
            every improvement for a repair. A fit leaves out the interval that holds a repair.
        duplicates: For different grades of one unit at one time, `"worst"` keeps the worst.
        covariates: A data frame or a mapping of columns. A row's values hold until the unit's
            next rating, and a blank takes the value of the rating before.
        time_unit: The unit into which dates and durations are converted, such as `"years"`.
        origin: The date of age 0: one date, a column, or a mapping or a Series from unit to
            date. Without it, dates count from the earliest one.

    Attributes:
        units: The sorted names of the units. `unit` holds positions in it.
        order: The grades' names. `grade` holds positions in it.

    Examples:
        >>> grades = ["good", "fair", "good", "poor"]
        >>> Ratings(["a", "a", "b", "b"], [0, 6, 2, 9], grades, order=["good", "fair", "poor"])
    """

    grade: Array = eqx.field(converter=as_index, metadata=VECTOR)
    repaired: Array = eqx.field(metadata=VECTOR)
    covariates: Array | None = eqx.field(metadata=FINITE | MATRIX)
    order: tuple[Grade, ...] = eqx.field(static=True)
    exact: tuple[Grade, ...] = eqx.field(static=True)
    _names: tuple[str, ...] | None = eqx.field(static=True)
    # False for dates that count from the earliest one, and so are not ages.
    _has_origin: bool = eqx.field(static=True)
    # For dates: the unit of time, and then the date of time 0, for all units or for each.
    _calendar: tuple[str, ...] = eqx.field(static=True)
    # The rows dropped as blank and as duplicates, and those with a covariate filled in.
    _mended: Array = eqx.field(converter=as_index, metadata=VECTOR)

    def __init__(
        self,
        unit: Any,
        time: Any,
        grade: Any,
        order: Iterable[Grade] | None = None,
        *,
        exact: Grade | Iterable[Grade] | None = None,
        repaired: Any = None,
        duplicates: Literal["error", "worst"] = "error",
        covariates: Any = None,
        time_unit: str | None = None,
        origin: Any = None,
    ) -> None:
        if duplicates not in ("error", "worst"):
            raise ValueError(f"duplicates must be 'error' or 'worst', got {duplicates!r}")
        owner, clock, rated = Column("unit", unit), Column("time", time), Column("grade", grade)
        factors = covariate_columns(covariates)
        codes, names = owner.labels()
        origin = origin_by_row(origin, clock, owner)
        check_rows(unit, time, grade, repaired, origin, *(column.source for column in factors))
        earliest = earliest_date(clock) if origin is None else None
        origin = origin if earliest is None else earliest
        ages = read_ages(clock, time_unit, origin)
        clock.refuse(ages == np.inf, "the time is infinite")
        refuse_negative(clock, ages)
        self.order, positions = _grades(rated, order)
        listed = exact if isinstance(exact, Iterable) and not isinstance(exact, str) else [exact]
        listed = () if exact is None else listed
        self.exact = tuple(self.order[position(self.order, name, "exact")] for name in listed)
        inferred = isinstance(repaired, str) and repaired == "if improved"
        marks = _marks(Column("repaired", False if inferred or repaired is None else repaired))
        columns = {"unit": codes, "time": ages, "grade": positions, "repaired": marks}
        self._names, matrix = None, None
        if factors:
            named = named_columns(covariates) is not None
            self._names, matrix = design_matrix(factors, named, blanks=True)
            columns["covariates"] = matrix[..., 0]

        xp = namespace(columns)
        codes, ages, positions, marks, *_ = xp.broadcast_arrays(*align(columns))
        blank = (codes < 0) | xp.isnan(ages) | (positions == _BLANK)
        if xp is np and blank.all():
            raise ValueError("every row has a blank cell, so no record is left")
        table = _sorted(codes, ages, positions, marks)
        blanks = blank.shape[-1] - table.used().sum(axis=-1)
        table = _without_duplicates(table, rated, names, self.order, duplicates == "worst")
        repeats = blank.shape[-1] - blanks - table.used().sum(axis=-1)

        self.unit, self.time = table.unit, table.time
        self._row = note_rows(table.row, codes, (unit, time, grade))
        self.grade = table.data["grade"]
        self.units = None if names is None else tuple(names.tolist())
        self._sizes, self._has_origin = table.sizes(), earliest is None
        self._calendar = _calendar(table, codes, time_unit, origin)
        spell, later = table.data["spell"], table.unit == previous(table.unit, -1)
        marks = spell > xp.where(later, previous(spell, 0), 0)
        marks = _improvements(table, self.order) if inferred else marks
        with jax.ensure_compile_time_eval():
            self.repaired = jax.device_put(marks & table.used())
        self.covariates, filled = None, 0 * blanks
        if matrix is not None:
            self.covariates, filled = _carried_forward(matrix, table, factors, self._names)
        self._mended = xp.stack([blanks, repeats, filled], axis=-1)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        known = (self.grade >= 0) & (self.grade < len(self.order))
        yield Condition("grade", self.grade, known, "a position in order")
        distinct = self._first | ~self._used | self.repaired | (self.time > previous(self.time, 0))
        yield Condition("time", self.time, distinct, "distinct within each unit")

    @property
    def summary(self) -> dict[str, int]:
        """Counts of what the records hold and of what was mended, summed over a batch."""
        require_concrete(self, "summary", "Read it outside.")
        host: Ratings = jax.tree.map(np.asarray, self)
        first = host._first & host._used
        intervals = host._used & ~first & ~host.repaired
        blanks, repeats, filled = host._mended.T
        counts = {
            "ratings": host._used,
            "units": first,
            "units_seen_once": first & host._last,
            "intervals": intervals,
            "improvements": intervals & (host.grade < previous(host.grade, 0)),
            "repairs": host.repaired,
            "blank_rows": blanks,
            "duplicate_rows": repeats,
        } | ({} if self.covariates is None else {"blank_covariates": filled})
        return {name: int(np.sum(count)) for name, count in counts.items()}

    def _on_scale(self, argument: str, times: Any, unit: np.ndarray) -> Any:
        """Numbers or dates, of the units at these positions, as they would stand in `time`."""
        column = Column(argument, times)
        if earliest_date(column) is None:
            if self._has_origin or not np.size(times):
                return times
            raise ValueError(
                f'the ratings have dates, so give {argument} as dates too, such as "2027-01-01"'
            )
        if not self._calendar:
            raise ValueError(
                f"the ratings have no dates, so give {argument} in numbers like theirs"
            )
        time_unit, *origins = self._calendar
        start = origins[0] if len(origins) == 1 else np.array(origins, object)[unit]
        ages = read_ages(column, time_unit, start)
        return np.broadcast_to(ages, unit.shape) if np.ndim(times) == 0 else ages

    def _as_given(self) -> dict[str, Any]:
        grade = np.array(self.order, object)[np.asarray(self.grade)].tolist()
        covariates = as_given(self._names, self.covariates)
        return super()._as_given() | {"grade": grade, "covariates": covariates}

    def _table(self) -> display.Table:
        title = f"Ratings: {', '.join(map(str, self.order))}"
        concrete = isinstance(self.unit, jax.Array | np.ndarray) and not is_traced(self)
        counts = self.summary if concrete else {}
        return display.Table(title, [(name, f"{count:,}") for name, count in counts.items()])


def _calendar(table: Table, codes: Any, time_unit: str | None, origin: Any) -> tuple[str, ...]:
    if origin is None or is_traced(table) or table.unit.ndim > 1:
        return ()
    dates = Column("origin", origin).cells().ravel()
    if dates.size > 1:
        # A unit whose rows were all blank keeps its place.
        rows = np.unique(codes, return_index=True)[1][int(codes.min() < 0) :]
        last = table.unit != following(table.unit, -1)
        rows[table.unit[last]] = table.row[last]
        dates = dates[rows]
    return (str(time_unit), *map(str, dates))


def _grades(column: Column, order: Any) -> tuple[tuple[Grade, ...], Any]:
    """The order, and each row's position in it."""
    if is_traced(column.source):
        if order is None:
            raise ValueError("traced grades need order=")
        order, values = as_order(order), column.numbers()
        matches = values[..., None] == np.array(order, float)
        others = namespace(values).where(values == values, _UNKNOWN, _BLANK)
        return order, namespace(values).where(matches.any(-1), matches.argmax(-1), others)
    codes, words = column.labels()
    assert words is not None
    order = as_order(_natural_order(column, words.tolist()) if order is None else order)
    places = {key_of(name): place for place, name in enumerate(order)}
    positions = np.array([*(places.get(key_of(word), _UNKNOWN) for word in words), _BLANK])[codes]
    if np.any(unknown := positions == _UNKNOWN):
        known = str(list(order)).replace("{", "{{").replace("}", "}}")
        others = f" {unknown.sum() - 1} more rows are like it." * int(unknown.sum() > 1)
        cause = f"'{{}}' is none of the grades {known}. Add it to order=, or make it blank.{others}"
        column.refuse(unknown, cause, words[codes])
    return order, positions


def _natural_order(column: Column, words: list[Any]) -> Iterable[Any]:
    if (declared := declared_order(column.source)) is not None:
        return declared
    keys = set(map(key_of, words))
    whole = sorted(int(key) for key in keys if isinstance(key, float) and key.is_integer())
    # A gap may be a grade that nobody gave, or a code such as 99 for "not rated".
    if len(whole) < max(len(keys), 2) or whole[-1] - whole[0] >= len(whole):
        raise ValueError(
            f"{column.title} holds {reprlib.repr(words)}, so order= must list the grades "
            "from best to worst"
        )
    return whole


def _marks(column: Column) -> Any:
    """Whether each row records a repair. A blank does not."""
    codes, words = column.labels()
    if words is None:
        return codes > 0
    marks = np.array([*(_ANSWERS.get(key_of(word), -1) for word in words), 0])[codes]
    if np.any(marks < 0):
        cause = """'{}' is neither true nor false. Give such a column, or "if improved\""""
        column.refuse(marks < 0, cause, words[codes])
    return marks > 0


def _sorted(unit: Any, time: Any, grade: Any, repaired: Any) -> Table:
    """The rated rows in order, each with its `spell`: the number of repairs up to it.

    Counting before the blanks are dropped keeps a repair that has no rating.
    """
    xp = namespace(unit, time, grade, repaired)
    row = xp.lexsort((grade, repaired, time, unit))
    unit, time, grade, repaired = (
        xp.take_along_axis(column, row, -1) for column in (unit, time, grade, repaired)
    )
    later = unit == previous(unit, -1)
    again = later & (time == previous(time, -1)) & previous(repaired, False)
    repaired = repaired & ~again
    count = xp.cumsum(repaired, -1)
    spell = count - xp.maximum.accumulate(xp.where(later, 0, count - repaired), axis=-1)
    table = Table(unit, time, row, {"spell": spell, "grade": grade})
    return table.without((unit < 0) | xp.isnan(time) | (grade == _BLANK), "with a blank cell")


def _without_duplicates(
    table: Table, column: Column, units: Any, order: tuple[Grade, ...], worst: bool
) -> Table:
    """One row for each visit. A rating before a repair and one after it may share a time."""
    table = table.without_repeats()
    spell = table.data["spell"]
    clash = table.simultaneous() & (spell == previous(spell, 0))
    if worst and (is_traced(clash) or clash.any()):
        return table.without(following(clash, False), "beside a worse grade at the same time")
    if not is_traced(clash) and clash.any():
        *batch, at = np.argwhere(clash)[0].tolist()
        this, other = (*batch, at), (*batch, at - 1)
        grades = [order[table.data["grade"][index]] for index in (this, other)]
        column.fail(
            (*batch, int(table.row[this])),
            f"{grades[0]!r} conflicts with {grades[1]!r} in row {table.row[other]}, a duplicate "
            f"visit to unit {units[table.unit[this]]} at time {table.time[this]:g}. Keep one row, "
            'or pass duplicates="worst"',
        )
    return table


def _improvements(table: Table, order: tuple[Grade, ...]) -> Any:
    """Whether each rating is better than the unit's previous one."""
    grade = table.data["grade"]
    change = (table.unit == previous(table.unit, -1)) * (grade - previous(grade, 0))
    if not is_traced(change) and np.sum(change < 0) > np.sum(change > 0):
        warn(f"more grades improve than worsen. Does {list(order)} run from best to worst?")
    return change < 0


def _carried_forward(
    matrix: Any, table: Table, columns: list[Column], names: tuple[str, ...] | None
) -> tuple[Array, Any]:
    """The covariates of the table's rows, with each blank filled, and how many rows had one."""
    xp = namespace(matrix, table)
    values = xp.broadcast_to(matrix, (*table.row.shape[:-1], *matrix.shape[-2:]))
    values = xp.take_along_axis(values, xp.minimum(table.row, matrix.shape[-2] - 1)[..., None], -2)
    values = xp.where(table.used()[..., None], values, 0.0)
    blank, first = xp.isnan(values), (table.unit != previous(table.unit, -1))[..., None]
    if xp is np and np.any(blank & first):
        *batch, at, index = np.argwhere(blank & first)[0].tolist()
        name = names[index] if names else columns[index].argument
        column = next(c for c in columns if name == c.argument or name.startswith(f"{c.argument}="))
        cause = "the covariate is blank, and the unit has no earlier rating to take it from"
        column.fail((*batch, int(table.row[(*batch, at)])), cause)
    source = xp.where(blank & ~first, 0, xp.arange(values.shape[-2])[:, None])
    values = xp.take_along_axis(values, xp.maximum.accumulate(source, axis=-2), -2)
    return as_float(values), blank.any(axis=-1).sum(axis=-1)
