"""How objects print: values in brief, batches in summary, and results as tables."""

import dataclasses
import html
import textwrap
from typing import Any, NamedTuple

import numpy as np

from .tracing import is_number, is_traced

# The most numbers that are listed, and the most characters on a line.
_LISTED, _WIDTH = 12, 88


def show(value: Any, digits: int = 6) -> str:
    """A number or an array on one line. A long array gives its shape and its range."""
    if not is_number(value) or is_traced(value) or np.asarray(value).dtype.kind not in "fiub":
        return str(value)
    array = np.asarray(value)
    if array.size <= _LISTED:
        style: Any = {"float_kind": lambda number: f"{number:.{digits}g}"}
        return " ".join(np.array2string(array, separator=", ", formatter=style).split())
    known = array[array == array]
    ends = (
        [show(end, digits) for end in np.unique([known.min(), known.max()])] if known.size else []
    )
    parts = [" to ".join(ends)] * bool(ends) + [f"{array.size - known.size:,} NaN"] * (
        known.size < array.size
    )
    return f"<{' × '.join(f'{length:,}' for length in array.shape)} values: {', '.join(parts)}>"


def describe(module: Any) -> str:
    """A module as the call that builds it, without private, unused and default fields."""
    arguments = []
    for field in dataclasses.fields(module):
        text = _argument(getattr(module, field.name))
        factory = field.default_factory
        default = field.default if factory is dataclasses.MISSING else factory()
        if not field.name.startswith("_") and text not in (_argument(default), "None"):
            arguments.append(f"{field.name}={text}")
    return _enclosed(f"{type(module).__name__}(", arguments, ")")


def _argument(value: Any) -> str:
    if type(value) in (list, tuple):
        listed = value if len(value) <= _LISTED else value[:3]
        rest = [f"... {len(value) - len(listed):,} more"] * (listed is not value)
        return _enclosed("[", [*map(_argument, listed), *rest], "]")
    return show(value) if is_number(value) else repr(value)


def _enclosed(opening: str, parts: list[str], closing: str) -> str:
    line = opening + ", ".join(parts) + closing
    if len(line) <= _WIDTH and "\n" not in line:
        return line
    return "\n".join([opening, *(textwrap.indent(f"{part},", "  ") for part in parts), closing])


class Table(NamedTuple):
    """A title, and rows whose first cell is a name. A short row's last cell takes up the rest."""

    title: str
    rows: list[tuple[Any, ...]]
    header: tuple[str, ...] = ()


class Tabular:
    """A result that prints as a table, in a terminal and in a notebook."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows, header = self._table()
        cells = [list(map(show, row)) for row in ([header] if header else []) + rows]
        widths: dict[int, int] = {}
        for row in cells:
            for column, cell in enumerate(row[:-1]):
                widths[column] = max(widths.get(column, 0), len(cell))
        padded = ([cell.ljust(widths[i]) for i, cell in enumerate(row[:-1])] for row in cells)
        lines = ("  ".join(["", *left, row[-1]]) for left, row in zip(padded, cells, strict=True))
        return "\n".join([title, *lines])

    def _repr_html_(self) -> str:
        title, rows, header = self._table()
        columns = max(map(len, [header, *rows]))

        def line(row: tuple[Any, ...], tag: str) -> str:
            spans = [1] * (len(row) - 1) + [columns - len(row) + 1]
            cells = (
                f'<{tag} colspan="{span}" style="text-align:left">{html.escape(show(cell))}</{tag}>'
                for cell, span in zip(row, spans, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        head = f"<thead>{line(header, 'th')}</thead>" if header else ""
        body = "".join(line(row, "td") for row in rows)
        return f"<table><caption>{html.escape(title)}</caption>{head}<tbody>{body}</tbody></table>"
