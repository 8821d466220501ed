"""Turn columns of any origin into arrays, or say which cell is wrong and why."""

import datetime
import decimal
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics.tracing import is_traced

_SECONDS = {
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
    "week": 7 * 86400.0,
    "month": 365.25 / 12 * 86400.0,
    "year": 365.25 * 86400.0,
}


class Column(NamedTuple):
    """An argument as the user gave it, kept so that an error can point into it."""

    argument: str
    source: Any

    @property
    def title(self) -> str:
        name = getattr(self.source, "name", None)
        own = isinstance(name, str) and name not in ("", self.argument)
        return f"column {self.argument!r}" + (f" ({name!r})" if own else "")

    def fail(self, index: tuple[int, ...], cause: str) -> NoReturn:
        place = f", row {index[-1]}" if index else ""
        labels = getattr(self.source, "index", None)
        if index and labels is not None and not callable(labels) and labels[index[-1]] != index[-1]:
            place += f" (index {labels[index[-1]]})"
        if len(index) > 1:
            place += f" of data set {', '.join(map(str, index[:-1]))}"
        raise ValueError(f"{self.title}{place}: {cause}")

    def refuse(self, bad: Any, cause: str, *values: Any) -> None:
        """Raise at the first row where `bad` holds. `values` fill the braces of `cause`."""
        if is_traced((bad, values)) or not np.any(bad):
            return
        index = _first(bad)
        self.fail(index, cause.format(*(np.broadcast_to(v, bad.shape)[index] for v in values)))

    def cells(self) -> np.ndarray:
        """The cells on the host. Those of a list keep their own types."""
        if callable(self.source):
            raise TypeError(
                f"{self.title} is a function. For a data frame's column whose name is also a "
                'method, write frame["name"]'
            )
        if isinstance(self.source, np.ma.MaskedArray):
            return np.where(np.ma.getmaskarray(self.source), None, self.source.data.astype(object))  # pyright: ignore
        try:
            cells = np.asarray(self.source)
        except ValueError:
            raise ValueError(f"{self.title}: its rows differ in length") from None
        return np.asarray(self.source, dtype=object) if cells.dtype.kind in "US" else cells

    def numbers(self) -> Any:
        """Floats, with NaN for blanks."""
        if is_traced(self.source):
            return jnp.asarray(self.source, float)
        return self._numbers(self.cells())

    def _numbers(self, cells: np.ndarray) -> np.ndarray:
        if cells.dtype.kind in "fiub":
            return cells.astype(np.float64)
        if cells.dtype.kind != "O":
            raise ValueError(f"{self.title}: expected numbers, got {cells.dtype}")
        blank = _each(_is_blank, cells)
        foreign = ~blank & ~_each(_is_number, cells)
        if foreign.any():
            # One "1,5" turns a whole column into text. Point at it, not at its neighbours.
            culprits = foreign & ~_each(_reads_as_number, cells)
            index = _first(culprits if culprits.any() else foreign)
            self.fail(index, _not_a_number(cells[index]))
        return np.where(blank, np.nan, cells).astype(np.float64)

    def labels(self) -> tuple[Any, np.ndarray | None]:
        """Each row's position among the sorted distinct labels, and those. Blanks get -1."""
        if is_traced(self.source):
            labels = jnp.asarray(self.source)
            return jnp.where(labels == labels, labels, -1).astype(jnp.int32), None
        cells = self.cells()
        if cells.dtype.kind == "O":
            blank = _each(_is_blank, cells)
            if not _each(_is_number, cells[~blank]).all():
                cells = np.asarray(np.char.strip(cells.astype(str)))
        else:
            blank = cells != cells
        names, inverse = np.unique(cells[~blank], return_inverse=True)
        codes = np.full(cells.shape, -1)
        codes[~blank] = inverse
        return codes, names

    def holds_dates(self) -> bool:
        """Whether the cells are dates or durations, which cannot express infinity."""
        return not is_traced(self.source) and _calendar(self, self.cells()) is not None

    def times(self, time_unit: str | None, origin: Any) -> Any:
        """Floats in `time_unit`, from numbers, durations, or dates counted from `origin`."""
        if is_traced(self.source):
            return self.numbers()
        cells = self.cells()
        stamps = _calendar(self, cells)
        if stamps is None:
            if origin is not None and self.argument != "entry":
                values = self._numbers(cells)
                self.refuse(
                    np.isfinite(values), "origin= is for dates, but {:g} is a number", values
                )
            return self._numbers(cells)
        seconds = _SECONDS.get(str(time_unit).removesuffix("s"))
        if seconds is None:
            units = ", ".join(f"'{name}s'" for name in _SECONDS)
            raise ValueError(
                f"{self.title} holds dates or durations, so time_unit= must be one of {units}, "
                f"got {time_unit!r}"
            )
        if stamps.dtype.kind == "M":
            start = self._origin(origin)
            stamps, start = align({self.argument: stamps, "origin": start})
            stamps = stamps - start
        return stamps / np.timedelta64(1, "s") / seconds

    def _origin(self, origin: Any) -> np.ndarray:
        column = Column("origin", np.datetime64(origin) if isinstance(origin, str) else origin)
        start = None if origin is None else _calendar(column, column.cells())
        if start is None or start.dtype.kind != "M":
            raise ValueError(
                f"{self.title} holds dates, so origin= must give the date of age 0, as one date "
                f"or a column of dates, got {origin!r}"
            )
        column.refuse(np.isnat(start), "the date is blank")
        return start


def origin_by_row(origin: Any, unit: Column) -> Any:
    """Spread a mapping from unit to date over the rows. Any other origin passes through."""
    if not isinstance(origin, Mapping):
        return origin
    cells = unit.cells()
    missing = _each(lambda name: name not in origin and not _is_blank(name), cells)
    unit.refuse(missing, "origin= has no date for unit {}", cells)
    dates = {
        key: np.datetime64(day) if isinstance(day, str) else day for key, day in origin.items()
    }
    spare = next(iter(dates.values()))
    return np.frompyfunc(lambda name: dates.get(name, spare), 1, 1)(cells)


def align(columns: dict[str, Any]) -> list[Any]:
    """Broadcast columns together. Only a single value may stand for a whole column."""
    shapes = {name: np.shape(column) for name, column in columns.items()}
    lengths = {shape[-1] for shape in shapes.values() if shape}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        lengths = {0, 1}
    if len(lengths) > 1:
        sizes = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the columns differ in length: {sizes}")
    rows = lengths.pop() if lengths else 1
    if rows == 0:
        raise ValueError("the records have no rows")
    return [
        namespace(column).broadcast_to(column, (*np.shape(column)[:-1], rows))
        for column in columns.values()
    ]


def counts(column: Column, count: Any) -> Any:
    """The counts read from `column`, checked."""
    column.refuse(count != count, "the count is blank")
    column.refuse((count < 0) | (count == np.inf), "{:g} is not a count", count)
    return count


def refuse_negative(column: Column, time: Any) -> None:
    """Times are ages, so none lies before 0."""
    column.refuse(time < 0, "the time is negative ({:g}): it lies before age 0", time)


def namespace(*arrays: Any) -> Any:
    """NumPy for concrete columns, which compiles nothing, and `jax.numpy` for traced ones."""
    return jnp if is_traced(arrays) else np


def on_host(tree: Any) -> Any:
    """The tree with NumPy leaves, on which eager work compiles nothing, unless it is traced."""
    if is_traced(tree):
        return jax.tree.map(jnp.asarray, tree)
    return jax.tree.map(np.asarray, tree)


def as_index(value: Any) -> jax.Array:
    """Converter for a column of codes."""
    if is_traced(value):
        return jnp.asarray(value, jnp.int32)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(value, np.int32))


def _calendar(column: Column, cells: np.ndarray) -> np.ndarray | None:
    """The cells as `datetime64` or `timedelta64`, or None if they are neither."""
    if cells.dtype.kind != "O":
        return cells if cells.dtype.kind in "mM" else None
    filled = ~_each(_is_blank, cells)
    for kinds, dtype in (
        ((datetime.date, np.datetime64), "datetime64[us]"),
        ((datetime.timedelta, np.timedelta64), "timedelta64[us]"),
    ):
        matches = filled & _each(lambda cell, kinds=kinds: isinstance(cell, kinds), cells)
        if matches.any():
            column.refuse(filled & ~matches, "{!r} stands among dates or durations", cells)
            stamps = np.full(cells.shape, "NaT", dtype)
            stamps[matches] = [_in_utc(cell) for cell in cells[matches]]
            return stamps
    return None


def _in_utc(cell: Any) -> Any:
    if getattr(cell, "tzinfo", None) is None:
        return cell
    return cell.astimezone(datetime.UTC).replace(tzinfo=None)


def _not_a_number(cell: Any) -> str:
    if not isinstance(cell, str):
        return f"{cell!r} is not a number"
    hint = " (is that a decimal comma?)" if _reads_as_number(cell.replace(",", ".", 1)) else ""
    return (
        f"{str(cell)!r} is text, not a number{hint if ',' in cell else ''}. Convert the column to "
        "numbers or dates when you read the file"
    )


def _first(mask: Any) -> tuple[int, ...]:
    return tuple(int(index) for index in np.argwhere(mask)[0])


def _each(test: Any, cells: np.ndarray) -> np.ndarray:
    return np.fromiter(map(test, cells.flat), bool, cells.size).reshape(cells.shape)


def _is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    # pandas.NA has no truth value, and pandas is not ours to import.
    return cell is None or type(cell).__name__ == "NAType" or bool(np.any(cell != cell))


def _is_number(cell: Any) -> bool:
    return isinstance(cell, numbers.Real | decimal.Decimal | np.bool_ | jax.Array)


def _reads_as_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True
