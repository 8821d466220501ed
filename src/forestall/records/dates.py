"""Turn dates and durations into ages."""

import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.input_warnings import warn
from .._base.labelled import axes_of
from .._base.tracing import is_traced
from .columns import Column, align, coarse, each, is_blank
from .matching import name_units, tag_key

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
# No record or plan reaches this year. Databases write such dates for "not yet".
_FAR_OFF = np.datetime64("2200")
# For these arguments, a date that is far off does mean "not yet".
_OPEN_ENDED = ("upper", "right_truncation")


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
        if dates.ndim or start.ndim:
            dates, start = align({column.argument: dates, "origin": start})
        _warn_of_placeholders(column, dates)
        # From one month to another is a whole number of months, or else the days between them.
        if unit not in ("month", "year") and _counts_months(dates):
            dates = dates.astype("datetime64[D]")
        if column.argument == "entry":
            # A unit that was new after the records began is observed from new.
            dates = np.maximum(dates, start)
        cells = np.asarray(dates - start)
    if _counts_months(cells):
        return np.asarray(cells / np.timedelta64(1, "M") / (_SECONDS[unit] / _SECONDS["month"]))
    return np.asarray(cells / np.timedelta64(1, "s") / _SECONDS[unit])


def _warn_of_placeholders(column: Column, dates: np.ndarray) -> None:
    far = dates[dates >= _FAR_OFF]
    if far.size and column.argument not in _OPEN_ENDED:
        warn(
            f"{column.title} holds the date {far[0].astype('datetime64[D]')}, which counts as "
            'written. If it stands for "still in service", give the date on which the records end'
        )


def earliest_date(column: Column) -> Any:
    """The first of a column's dates, or None if it holds something else."""
    cells = None if is_traced(column.source) else _calendar(column)
    if cells is None or cells.dtype.kind == "m":
        return None
    (dates,) = _on_one_clock(column, cells)
    # The cell itself keeps its time zone.
    return cells.flat[np.argsort(dates, axis=None)[0]]


def origin_by_row(
    origin: Any, time: Column, unit: Column | None = None, argument: str = "origin"
) -> Any:
    """Each row's origin, or other `argument`: by unit from a mapping, or by a Series' labels."""
    if len(axes := axes_of(origin)) == 1 and axes[0].labels is not None:
        origin = _by_labels(Column(argument, origin), axes[0].labels, time, unit)
    if not isinstance(origin, Mapping) or unit is None:
        return origin
    cells, by_tag = unit.cells(), {tag_key(name): date for name, date in origin.items()}
    missing = each(lambda name: tag_key(name) not in by_tag and not is_blank(name), cells)
    unit.refuse(missing, f"{argument}= has no date for unit {{}}", cells)
    if argument == "end":
        _warn_of_absent_units(list(by_tag), cells)
    spare = next(iter(origin.values()))
    return np.frompyfunc(lambda name: by_tag.get(tag_key(name), spare), 1, 1)(cells)


def _warn_of_absent_units(observed: list[str], cells: np.ndarray) -> None:
    present = set(map(tag_key, set(cells.flat)))
    if any(absent := [tag not in present for tag in observed]):
        warn(
            f"end= names {name_units(observed, absent)} with no row, which the records leave out. "
            "A system that never failed needs a row in which failed is false, or the rate of "
            "failures is overstated"
        )


def _by_labels(given: Column, labels: np.ndarray, time: Column, unit: Column | None) -> Any:
    """A labelled origin, as a mapping if it names units, and otherwise in the order of the rows."""
    origin, dates, names = given.source, given.cells(), labels.tolist()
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
            f"the index of {given.argument}= could name either units or rows. Pass "
            f"{given.argument}.to_dict() if it names units, or {given.argument}.to_numpy() if the "
            "dates stand in the order of the rows"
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
            offset = _offset(zone, local)
        else:
            local, offset = cell.replace(tzinfo=None), cell.utcoffset()
        # Python's own dates would overflow at the end of the year 9999.
        return np.datetime64(local, "us") - np.timedelta64(offset, "us")

    if zones:
        naive = (c if c.dtype.kind == "O" else c.astype("datetime64[us]") for c in columns)
        columns = tuple(np.asarray(np.frompyfunc(in_utc, 1, 1)(c.astype(object))) for c in naive)
    return [
        cells if cells.dtype.kind == "M" else _packed(cells, np.datetime64) for cells in columns
    ]


def _offset(zone: Any, local: datetime.datetime) -> datetime.timedelta:
    """How far a zone's clocks are ahead of UTC when they show `local`."""
    if not hasattr(zone, "localize"):
        return zone.utcoffset(local)
    # A zone of pytz has to be asked this way. It looks a day to either side.
    margin = datetime.timedelta(days=2)
    local = min(max(local, datetime.datetime.min + margin), datetime.datetime.max - margin)
    return zone.localize(local).utcoffset()


def _packed(cells: np.ndarray, kind: type) -> np.ndarray:
    """Objects as NumPy's dates or durations, with NaT for None."""
    filled = each(lambda cell: cell is not None, cells)
    known = np.array([coarse(kind(cell)) for cell in cells[filled]] or [kind(0, "us")])
    packed = np.full(cells.shape, "NaT", known.dtype)
    packed[filled] = known
    return packed


def _counts_months(cells: np.ndarray) -> bool:
    return np.datetime_data(cells.dtype)[0] in ("M", "Y")
