"""Turn dates and durations into ages."""

import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.labelled import axes_of
from .._base.tracing import is_traced
from .columns import Column, align, each, is_blank

_SECONDS = {
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
    "week": 7 * 86400.0,
    "month": 365.25 / 12 * 86400.0,
    "year": 365.25 * 86400.0,
}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def read_ages(column: Column, time_unit: str | None, origin: Any) -> Any:
    """Floats in `time_unit`, from numbers, durations, or dates counted from `origin`."""
    if is_traced(column.source):
        return column.numbers()
    cells = _calendar(column)
    if cells is None:
        ages = column.numbers()
        if origin is not None and column.argument != "entry":
            column.refuse(np.isfinite(ages), "origin= is for dates, but {:g} is a number", ages)
        return ages
    unit = str(time_unit).removesuffix("s")
    if unit not in _SECONDS:
        units = ", ".join(f"'{name}s'" for name in _SECONDS)
        raise ValueError(
            f"{column.title} holds dates or durations, so time_unit= must be one of {units}, "
            f"got {time_unit!r}"
        )
    if cells.dtype.kind != "m":
        dates, start = _on_one_clock(column, cells, _start(column, origin))
        dates, start = align({column.argument: dates, "origin": start})
        # From one month to another is a whole number of months, or else the days between them.
        if unit not in ("month", "year") and _counts_months(dates):
            dates = dates.astype("datetime64[D]")
        cells = dates - start
    if _counts_months(cells):
        return cells / np.timedelta64(1, "M") / (_SECONDS[unit] / _SECONDS["month"])
    return cells / np.timedelta64(1, "s") / _SECONDS[unit]


def earliest_date(column: Column) -> Any:
    """The first of a column's dates, or None if it holds something else."""
    cells = None if is_traced(column.source) else _calendar(column)
    if cells is None or cells.dtype.kind == "m":
        return None
    (dates,) = _on_one_clock(column, cells)
    # The cell itself keeps its time zone.
    return cells.flat[np.argsort(dates, axis=None)[0]]


def origin_by_row(origin: Any, time: Column, unit: Column | None = None) -> Any:
    """Each row's origin, from a mapping or a Series by unit, or a Series by row label."""
    if len(axes := axes_of(origin)) == 1 and axes[0].labels is not None:
        origin = _by_labels(origin, axes[0].labels, time, unit)
    if not isinstance(origin, Mapping) or unit is None:
        return origin
    cells = unit.cells()
    missing = each(lambda name: name not in origin and not is_blank(name), cells)
    unit.refuse(missing, "origin= has no date for unit {}", cells)
    spare = next(iter(origin.values()))
    return np.frompyfunc(lambda name: origin.get(name, spare), 1, 1)(cells)


def _by_labels(origin: Any, labels: np.ndarray, time: Column, unit: Column | None) -> Any:
    """A labelled origin, as a mapping if it names units, and otherwise in the order of the rows."""
    dates, names = Column("origin", origin).cells(), labels.tolist()
    place = {name: position for position, name in enumerate(names)}
    rows = time.row_labels()
    rows = unit.row_labels() if rows is None and unit is not None else rows
    reordered = rows is not None and rows != names and place.keys() >= set(rows)
    if rows is not None and reordered and len(place) == len(names):
        by_row = dates[[place[row] for row in rows]]
    else:
        by_row, reordered = origin, False
    if unit is None or is_traced(unit.source):
        return by_row

    owners = [name for name in unit.cells().ravel().tolist() if not is_blank(name)]
    by_unit = dict(zip(names, dates, strict=True))
    index = getattr(origin, "index", None)
    title = getattr(index, "name", None)
    named = title is not None and title == getattr(unit.source, "name", None)
    if not place.keys() >= set(owners):
        is_text = rows != names and any(isinstance(name, str) and name in place for name in owners)
        return by_unit if named or is_text else by_row
    if len(place) < len(names):
        # With repeated labels it can name units only if each has one date.
        one_each = all(date == by_unit[name] for name, date in zip(names, dates, strict=True))
        return by_unit if one_each and rows != names else by_row

    count = np.shape(time.source)[-1:]
    fits_rows = reordered or rows == names or (rows is None and count == (len(names),))
    if named or not fits_rows or labels.dtype.kind not in "iu" or owners == names:
        return by_unit
    # Whole numbers may be units or rows.
    if rows is None:
        is_column = names == list(range(len(names)))
    else:
        own = getattr(time.source, "index", None)
        same_table = hasattr(index, "is_") and index.is_(own)  # pyright: ignore
        is_column = same_table or (len(names) == len(rows) > len(set(owners)))
    if not is_column:
        raise ValueError(
            "the index of origin= could name either units or rows. Pass origin.to_dict() if it "
            "names units, or origin.to_numpy() if the dates stand in the order of the rows"
        )
    return by_row


def _start(column: Column, origin: Any) -> np.ndarray:
    given = Column("origin", origin)
    start = None if origin is None else _calendar(given)
    if start is None or start.dtype.kind == "m":
        raise ValueError(
            f"{column.title} holds dates, so origin= must give the date of age 0, as one date "
            f"or a column of dates, got {origin!r}"
        )
    given.refuse(
        np.isnat(start) if start.dtype.kind == "M" else each(is_blank, start), "the date is blank"
    )
    return start


def _calendar(column: Column) -> np.ndarray | None:
    """Durations as `timedelta64`, dates as they come, and None for anything else."""
    cells = column.cells()
    if cells.dtype.kind != "O":
        return cells if cells.dtype.kind in "mM" else None
    filled = ~each(is_blank, cells)
    parsed = [_parsed(cell, column.argument == "origin") for cell in cells[filled]]
    cells = np.full(cells.shape, None)
    cells[filled] = np.fromiter(parsed, object, len(parsed))
    for kinds in (datetime.date, np.datetime64), (datetime.timedelta, np.timedelta64):
        matches = each(lambda cell, kinds=kinds: isinstance(cell, kinds), cells)
        if matches.any():
            column.refuse(filled & ~matches, "{!r} stands among dates or durations", cells)
            return cells if datetime.date in kinds else _packed(cells, np.timedelta64)
    return None


def _parsed(cell: Any, is_origin: bool) -> Any:
    """A date for text such as "2021-03-01T08:00+09:00", or for an origin of "2021-03"."""
    try:
        if isinstance(cell, str) and _ISO_DATE.match(cell.strip()):
            return datetime.datetime.fromisoformat(cell.strip())
        return np.datetime64(cell) if isinstance(cell, str) and is_origin else cell
    except ValueError:
        return cell


def _on_one_clock(column: Column, *columns: np.ndarray) -> list[np.ndarray]:
    """Dates as `datetime64`. Those without a time zone are in the zone of the others."""
    objects = [cell for cells in columns if cells.dtype.kind == "O" for cell in cells.flat]
    zones = {str(zone): zone for cell in objects if (zone := getattr(cell, "tzinfo", None))}

    def in_utc(cell: Any) -> Any:
        if cell is None:
            return None
        if getattr(cell, "tzinfo", None) is None:
            if len(zones) > 1:
                raise ValueError(
                    f"{column.title} and origin= hold dates in the time zones {', '.join(zones)}, "
                    f"so {cell} needs a zone too"
                )
            (zone,) = zones.values()
            local: Any = np.datetime64(cell, "us").item()
            # A zone of pytz, which pandas uses, gives a wrong offset to `replace`.
            cell = zone.localize(local) if hasattr(zone, "localize") else local.replace(tzinfo=zone)
        return cell.astimezone(datetime.UTC).replace(tzinfo=None)

    if zones:
        naive = (c if c.dtype.kind == "O" else c.astype("datetime64[us]") for c in columns)
        columns = tuple(np.asarray(np.frompyfunc(in_utc, 1, 1)(c.astype(object))) for c in naive)
    return [
        cells if cells.dtype.kind == "M" else _packed(cells, np.datetime64) for cells in columns
    ]


def _packed(cells: np.ndarray, kind: type) -> np.ndarray:
    return np.array([kind(cell) for cell in cells.flat]).reshape(cells.shape)


def _counts_months(cells: np.ndarray) -> bool:
    return np.datetime_data(cells.dtype)[0] in ("M", "Y")
