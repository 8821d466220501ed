"""Turn columns of any origin into arrays, or say which cell is wrong and why."""

import decimal
import numbers
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from .._base.input_warnings import first_few, warn
from .._base.labelled import axes_of, check_axes
from .._base.tracing import is_traced
from .foreign import whole_cells

# Dates in these units span 292 years at most, and NumPy wraps those that lie beyond.
_TOO_FINE = ("ns", "ps", "fs", "as")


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
        source = self.source
        if (cells := whole_cells(source)) is not None:
            return cells
        rows = self.source if isinstance(self.source, list | tuple) else [source]
        masked = any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, rows)))
        try:
            cells = np.ma.asarray(source) if masked else np.asarray(source)
        except ValueError:
            raise ValueError(f"{self.title}: its rows differ in length") from None
        if isinstance(cells, np.ma.MaskedArray):
            if cells.dtype.kind in "mM":
                return coarse(np.where(cells.mask, np.array("NaT", cells.dtype), cells.data))
            return np.where(np.ma.getmaskarray(cells), None, cells.data.astype(object))  # pyright: ignore
        if cells.dtype.kind == "M":
            # The cells of a list may differ in their units, so each is converted by itself.
            return np.array(source, coarse(cells).dtype) if rows is source else coarse(cells)
        if cells.dtype.kind == "V" and jnp.issubdtype(cells.dtype, jnp.floating):
            return cells.astype(np.float32)
        return np.asarray(source, dtype=object) if cells.dtype.kind in "UST" else cells

    def row_labels(self) -> list[Any] | None:
        """The index of a pandas column, or the coordinates of an xarray one."""
        axes = axes_of(self.source)
        return axes[-1].labels.tolist() if axes and axes[-1].labels is not None else None

    def numbers(self) -> Any:
        """Floats, with NaN for blanks."""
        if is_traced(self.source):
            return jnp.asarray(self.source, float)
        cells = self.cells()
        if cells.dtype.kind in "fiub":
            return cells.astype(np.float64)
        if cells.dtype.kind != "O":
            raise ValueError(f"{self.title}: expected numbers, got {cells.dtype}")
        blank = each(is_blank, cells)
        foreign = ~blank & ~each(_is_number, cells)
        if foreign.any():
            # One "1,5" turns a whole column into text. Point at it, not at its neighbours.
            culprits = foreign & ~each(reads_as_number, cells)
            index = _first(culprits if culprits.any() else foreign)
            self.fail(index, _not_a_number(cells[index]))
        return np.where(blank, np.nan, cells).astype(np.float64)

    def labels(self) -> tuple[Any, np.ndarray | None]:
        """Each row's position among the sorted distinct labels, and those. Blanks get -1."""
        if is_traced(self.source):
            labels = jnp.asarray(self.source)
            return jnp.where(labels == labels, labels, -1).astype(jnp.int32), None
        cells = self.cells()
        if cells.dtype.kind == "f":
            cells = self._with_all_digits(cells)
        if cells.dtype.kind == "O":
            blank = each(is_blank, cells)
            if not each(_is_number, cells[~blank]).all():
                cells = np.asarray(np.char.strip(_whole(cells).astype(str)))
        else:
            blank = cells != cells
        names, inverse = np.unique(cells[~blank], return_inverse=True)
        if self.argument == "unit":
            self.warn_of_spellings(names.tolist())
        codes = np.full(cells.shape, -1)
        codes[~blank] = inverse
        return codes, _whole(names) if names.dtype.kind in "fO" else names

    def warn_of_spellings(self, names: Iterable[Any]) -> None:
        """Warn of distinct names that differ only in case or spacing."""
        spellings: dict[str, list[str]] = {}
        for name in names:
            if isinstance(name, str):
                key = "".join(unicodedata.normalize("NFKC", name).casefold().split())
                spellings.setdefault(key, []).append(repr(name))
        if alike := [" and ".join(same) for same in spellings.values() if len(same) > 1]:
            warn(
                f"{self.title} holds names that differ only in case or spacing, and count as "
                f"different: {first_few(np.array(alike))}. If they are one, spell them alike"
            )

    def _with_all_digits(self, cells: np.ndarray) -> np.ndarray:
        """The cells as they were before a blank made floats of them, if that dropped digits."""
        rounded = abs(cells) >= 2 / np.finfo(cells.dtype).eps
        if not rounded.any():
            return cells
        own = np.array(list(self.source), object) if cells.ndim == 1 else cells
        self.refuse(
            rounded & ~each(lambda cell: isinstance(cell, numbers.Integral), own),
            "{:.0f} is a float too long to keep its last digits, so units may have merged. Read "
            'the column as text, or as "Int64" in pandas',
            cells,
        )
        return own


def coarse(times: Any) -> Any:
    """NumPy dates or durations, in microseconds if their unit is finer."""
    is_fine = np.datetime_data(times.dtype)[0] in _TOO_FINE
    return times.astype(f"{times.dtype.kind}8[us]") if is_fine else times


def check_rows(*sources: Any) -> None:
    """Refuse pandas or xarray columns whose labels put their rows in different orders."""
    check_axes([axes_of(source) for source in sources])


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
    if isinstance(value, jax.Array) and value.dtype == np.int32 and not value.weak_type:
        return value
    if is_traced(value):
        return jnp.asarray(value, jnp.int32)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(value, np.int32))


def _whole(cells: np.ndarray) -> np.ndarray:
    """The cells, with a Python integer for each number that is whole."""

    def whole(cell: Any) -> Any:
        is_whole = isinstance(cell, float | np.number) and float(cell).is_integer()
        return int(cell) if is_whole else cell

    return np.asarray(np.frompyfunc(whole, 1, 1)(cells), object)


def _not_a_number(cell: Any) -> str:
    if not isinstance(cell, str):
        return f"{cell!r} is not a number"
    hint = " (is that a decimal comma?)" if reads_as_number(cell.replace(",", ".", 1)) else ""
    return (
        f"{str(cell)!r} is text, not a number{hint if ',' in cell else ''}. Convert the column to "
        "numbers, dates or categories when you read the file"
    )


def _first(mask: Any) -> tuple[int, ...]:
    return tuple(int(index) for index in np.argwhere(mask)[0])


def each(test: Any, cells: np.ndarray) -> np.ndarray:
    """Whether each cell passes `test`."""
    return np.fromiter(map(test, cells.flat), bool, cells.size).reshape(cells.shape)


def is_blank(cell: Any) -> bool:
    """Whether a cell is None, NaN, NaT, NA or empty text."""
    if isinstance(cell, str):
        return not cell.strip()
    # pandas.NA has no truth value, and pandas is not ours to import.
    return cell is None or type(cell).__name__ == "NAType" or bool(np.any(cell != cell))


def _is_number(cell: Any) -> bool:
    return isinstance(cell, numbers.Real | decimal.Decimal | np.bool_ | jax.Array)


def reads_as_number(cell: Any) -> bool:
    """Whether a cell is a number, perhaps written as text."""
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True
