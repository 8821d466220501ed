"""Maintenance logs: what each inspection found, and what failed."""

from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from .._base.module import NON_NEGATIVE, VECTOR, Condition
from .._base.tracing import as_float, is_traced
from .columns import Column, align, as_index, check_rows, counts, namespace
from .dates import origin_by_row, read_ages
from .histories import Histories, Table, previous

CLEAR, DEFECT, FAILURE, REPLACED, RUNNING = range(5)


class MaintenanceLog(Histories):
    """Inspections and failures, one row for each event, in any order.

    | `event` | meaning |
    |---|---|
    | `"clear"` | An inspection found nothing. |
    | `"defect"` | An inspection found a defect, which was put right. |
    | `"failure"` | A failure, which was put right. |
    | `"replaced"` | A planned renewal, which tells nothing of the unit's state. |
    | `"running"` | The unit was still working. It marks the end of observation. |

    Every unit is new at time 0, and is observed up to its last row. For `DelayTime`, a defect,
    a failure or a replacement renews the unit while its clock runs on. Columns are read as in
    `Readings`.

    Args:
        unit: The name or number of the unit or plant.
        time: The working time since its log began.
        event: One of the words above, or its position in `MaintenanceLog.EVENTS`.
        count: For `Plant`, the number of defects or failures in the row.
        time_unit: The unit into which dates and durations are converted, such as `"days"`.
        origin: The date of time 0: one date, a column, or a mapping or a Series from unit
            to date.

    Examples:
        >>> MaintenanceLog("pump", [30, 60, 74, 90], ["clear", "defect", "failure", "running"])
    """

    EVENTS: ClassVar[tuple[str, ...]] = ("clear", "defect", "failure", "replaced", "running")

    event: Array = eqx.field(converter=as_index, metadata=VECTOR)
    count: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE | VECTOR)

    def __init__(
        self,
        unit: Any,
        time: Any,
        event: Any,
        count: Any = None,
        *,
        time_unit: str | None = None,
        origin: Any = None,
    ) -> None:
        owner, clock, kind = Column("unit", unit), Column("time", time), Column("event", event)
        tally = Column("count", count)
        codes, names = owner.labels()
        origin = origin_by_row(origin, clock, owner)
        check_rows(unit, time, event, count, origin)
        codes, time, event, count = align(
            {
                "unit": codes,
                "time": read_ages(clock, time_unit, origin),
                "event": _events(kind),
                "count": np.ones(()) if count is None else tally.numbers(),
            }
        )
        where = namespace(event, count).where
        counted = (event == DEFECT) | (event == FAILURE)
        tally.refuse((event == CLEAR) & (count > 1), "a clear inspection counts {:g}", count)
        count = counts(tally, where(counted, count, 1.0))
        event = where(count > 0, event, where(event == DEFECT, CLEAR, RUNNING))
        count = where(count == 0, 1.0, count)

        table = Table.sorted(codes, time, clock, event < 0, event=event, count=count)
        table = table.without_repeats(". To count both, give count=")
        event, count = table.data["event"], table.data["count"]
        if not is_traced(table):
            clash = table.simultaneous() & _contradicts(event)
            differs = clash & (event != previous(event, -1))
            table.refuse_conflicts(kind, differs, names, np.array(self.EVENTS)[event])
            table.refuse_conflicts(tally, clash, names, count)
        self.unit, self.time, self._row = table.unit, table.time, table.row
        self.event, self.count = event, count
        self.units = None if names is None else tuple(names.tolist())
        self._sizes = table.sizes()

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield Condition("event", self.event, self.event <= RUNNING, "a position in EVENTS")
        later = self._first | ~self._used | (self.time > previous(self.time, 0))
        yield Condition("event", self.event, later | ~_contradicts(self.event), "unambiguous")


def _contradicts(event: Any) -> Any:
    """Whether an event cannot share its time with the one before."""
    return (event == previous(event, -1)) | (event == DEFECT)


def _events(column: Column) -> Any:
    """Each row's position in `EVENTS`, and -1 for a blank."""
    codes, words = column.labels()
    if words is None:
        return codes
    events = MaintenanceLog.EVENTS
    meanings = dict(enumerate(range(len(events)))) | {word: k for k, word in enumerate(events)}
    meanings[-1] = -1
    table = [meanings.get(w.lower() if isinstance(w, str) else w, -2) for w in words.tolist()]
    event = np.array([*table, -1])[codes]
    expected = ", ".join(map(repr, events))
    column.refuse(event == -2, f"'{{}}' is not an event. Write one of {expected}", column.cells())
    return event
