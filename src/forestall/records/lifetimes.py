"""Lifetimes: exact, censored, truncated or grouped."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.module import FINITE, MATRIX, NON_NEGATIVE, VECTOR, Condition, Module, replace
from .._base.tracing import as_float, is_traced
from .columns import (
    Column,
    align,
    as_index,
    check_rows,
    counts,
    namespace,
    on_host,
    refuse_negative,
)
from .covariates import as_given, covariate_columns, design_matrix, named_columns
from .dates import origin_by_row, read_ages
from .histories import following, previous
from .modes import Suspects, mode_cells, mode_column, read_modes

# Pairs of codes for a failure and for a unit still running. A column keeps to one line of these.
_STATUS_CODES = (
    (
        ("f", "fail", "failed", "failure", "event"),
        ("c", "s", "censored", "running", "survived", "suspended", "suspension"),
    ),
    (("1", "true", "y", "yes"), ("0", "false", "n", "no")),
)


class Kinds(NamedTuple):
    """Which kinds of row may occur. The likelihood leaves out the terms of the others."""

    exact: bool
    interval: bool
    truncated: bool


class Lifetimes(Module):
    """Ages at failure, each known to lie in `(lower, upper]`.

    | the unit | `lower` | `upper` |
    |---|---|---|
    | failed at `t` | `t` | `t` |
    | is still running at `t` | `t` | `inf` |
    | had failed by `t` | 0 | `t` |
    | failed between `s` and `t` | `s` | `t` |

    Columns may be lists or NumPy, JAX, pandas or Polars columns. Axes before the last one make
    a batch of data sets.

    Args:
        lower: The last age at which the unit was known to work. A blank stands for 0.
        upper: The first age at which it was known to have failed. A blank stands for `inf`.
        count: How many units share the row. Rows with count 0 are ignored.
        entry: The age at which observation began, if units that failed earlier went unrecorded.
            As a date, it may lie before a unit was new.
        right_truncation: The age after which a failure would have gone unrecorded, if units are
            known only through their failures. A blank stands for `inf`.
        mode: What each unit failed of, as the name of a component of `CompetingRisks`. A blank
            stands for an unknown mode, and a tuple of names for one of those. Other laws ignore it.
        covariates: A data frame or a mapping of columns, a matrix with one row per record, or
            one column. A column of text gives a coefficient for each level but the first.
        time_unit: The unit into which dates and durations are converted, such as `"days"`.
        origin: The date of age 0, for all rows or for each.

    Examples:
        >>> Lifetimes(lower=[0, 186, 606], upper=[186, 606, float("inf")], count=[5, 16, 146])
    """

    lower: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE | VECTOR)
    upper: Array = eqx.field(converter=as_float, metadata=VECTOR)
    count: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE | VECTOR)
    entry: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE | VECTOR)
    covariates: Array | None = eqx.field(metadata=FINITE | MATRIX)
    right_truncation: Array | None = eqx.field(metadata=VECTOR)
    # Each row's position in `_suspects`. If that is None, its mode's number, or -1 for unknown.
    _mode: Array | None = eqx.field(metadata=VECTOR)
    _suspects: Suspects | None = eqx.field(static=True)
    _names: tuple[str, ...] | None = eqx.field(static=True)
    _repaired: bool = eqx.field(static=True)
    _kinds: Kinds = eqx.field(static=True)

    def __init__(
        self,
        lower: Any,
        upper: Any,
        count: Any = None,
        entry: Any = None,
        *,
        right_truncation: Any = None,
        mode: Any = None,
        covariates: Any = None,
        time_unit: str | None = None,
        origin: Any = None,
    ) -> None:
        first, last = (
            column if isinstance(column, _Ages) else _Ages.read(name, column, time_unit, origin)
            for name, column in (("lower", lower), ("upper", upper))
        )
        start = _Ages.read("entry", 0.0 if entry is None else entry, time_unit, origin)
        tally = Column("count", 1.0 if count is None else count)
        columns = {
            "count": counts(tally, tally.numbers()),
            "entry": start.ages,
            first.column.argument: first.ages,
            last.column.argument + " ": last.ages,
        }
        table, cause = covariate_columns(covariates), mode_column(mode)
        others = count, entry, right_truncation, mode, *(c.source for c in table)
        check_rows(first.column.source, last.column.source, *others)
        end = None
        if right_truncation is not None:
            end = _Ages.read("right_truncation", right_truncation, time_unit, origin)
            columns["right_truncation"] = end.ages
        if mode is not None:
            columns["mode"] = np.broadcast_to(
                0, np.shape(mode if is_traced(mode) else cause.cells())
            )
        self._names, matrix = None, None
        if table:
            self._names, matrix = design_matrix(table, named_columns(covariates) is not None)
            columns["covariates"] = matrix[..., 0]
        count, since, low, high, *_ = align(columns)
        if not isinstance(upper, _Ages):
            low, high = _open_ends(low, high)
        _check_ages(first.column, low, last.column, high, start.column, since)

        self.lower, self.upper, self.count, self.entry = low, as_float(high), count, since
        self.covariates = None if matrix is None else as_float(matrix)
        self.right_truncation = None if end is None else _last_recorded(end, high, since)
        self._mode, self._suspects = None, None
        if mode is not None:
            codes, self._suspects = read_modes(cause, high < np.inf)
            self._mode = None if codes is None else as_index(codes)
        self._repaired = False
        exact, interval = _exact_and_interval(as_float(low), self.upper)
        self._kinds = Kinds(
            exact=_may_occur(exact),
            interval=not isinstance(upper, _Ages) and _may_occur(interval),
            truncated=_may_occur(since > 0),
        )

    @classmethod
    def censored(
        cls,
        time: Any,
        failed: Any = True,
        count: Any = None,
        entry: Any = None,
        *,
        right_truncation: Any = None,
        mode: Any = None,
        covariates: Any = None,
        time_unit: str | None = None,
        origin: Any = None,
    ) -> "Lifetimes":
        """Units that failed at `time` where `failed` is true or 1, and were running elsewhere.

        `failed` may also hold status codes: "F" or "failed" against "C", "S", "censored" or
        "suspended", or "yes" against "no".

        Args:
            time: Each unit's age at failure, or its present age.
            failed: Whether it failed. By default, all did.

        Returns:
            The records. The other arguments are those of `Lifetimes`.

        Examples:
            >>> Lifetimes.censored([3, 7, 8, 12, 14], [1, 1, 1, 1, 0], count=[1, 1, 1, 1, 250])
        """
        ages, flags = _Ages.read("time", time, time_unit, origin), Column("failed", failed)
        table = (column.source for column in covariate_columns(covariates))
        check_rows(time, failed, count, entry, right_truncation, mode, *table)
        time, failed = align({"time": ages.ages, "failed": _flags(flags)})
        flags.refuse(
            (failed != 0) & (failed != 1), "expected true, false, 1 or 0, got {:g}", failed
        )
        where = namespace(time, failed).where
        upper = where(failed == 1, time, where(failed == 0, np.inf, np.nan))
        return cls(
            _Ages(ages.column, time),
            _Ages(ages.column, upper),
            count,
            entry,
            right_truncation=right_truncation,
            mode=mode,
            covariates=covariates,
            time_unit=time_unit,
            origin=origin,
        )

    @classmethod
    def repairable(
        cls,
        unit: Any,
        time: Any,
        failed: Any = True,
        entry: Any = None,
        *,
        end: Any = None,
        mode: Any = None,
        covariates: Any = None,
        time_unit: str | None = None,
        origin: Any = None,
    ) -> "Lifetimes":
        """Recurrent failures of systems that each repair leaves as old as they were.

        The failures are then a Poisson process whose rate is the hazard of the law that is
        fitted. With `Weibull` that is the power-law or Crow-AMSAA model. The law is ready for
        the `MinimalRepair` policy.

        A system is observed up to its last row. Unless that ended at a failure, give `end`, or add
        a row in which `failed` is false. A system that never failed needs such a row.

        Args:
            unit: The name or number of the system. Rows may come in any order.
            time: Its age at the event, counted from new and not from the last repair.
            failed: Whether the event is a failure, as in `censored`. By default, all are.
            entry: The age at which the system's observation began. By default, 0.
            end: The age at which it ended.
            origin: The date of age 0. Like `entry` and `end`, it may be one for all systems, a
                column, or a mapping or a Series by unit.

        Returns:
            One record for each stretch between events. The other arguments are those of
                `Lifetimes`.

        Examples:
            >>> Lifetimes.repairable(["a", "a", "a", "b"], [410, 780, 950, 620], end=1000)
        """
        owner = Column("unit", unit)
        origin, entry, end = (
            origin_by_row(given, Column("time", time), owner, name)
            for name, given in (("origin", origin), ("entry", entry), ("end", end))
        )
        check_rows(unit, time, failed, entry, end)
        calendar = {"time_unit": time_unit, "origin": origin}
        records = cls.censored(
            time, failed, None, entry, mode=mode, covariates=covariates, **calendar
        )
        codes, _ = owner.labels()
        owner.refuse(codes < 0, "the unit is blank")
        return _chained(records, codes, None if end is None else _Ages.read("end", end, **calendar))

    @property
    def mode(self) -> Any:
        """Each row's failure mode, with None where it is unknown. None if no mode is known."""
        if self._mode is None or self._suspects is None:
            return self._mode
        return mode_cells(self._mode, self._suspects, np.asarray(self.upper) < np.inf).tolist()

    def _conditions(self) -> Iterator[Condition]:
        lower, upper, entry = self.lower, self.upper, self.entry
        yield Condition("upper", upper, upper >= lower, "at least lower")
        observed = (entry <= lower) | ((lower == 0) & (entry < upper))
        yield Condition("entry", entry, observed, "at most lower")
        exact, interval = _exact_and_interval(lower, upper)
        for may_occur, occurs in zip(self._kinds, (exact, interval, entry > 0), strict=True):
            # Columns that are swapped in later must not need a term that was left out.
            yield Condition("upper", upper, ~occurs | may_occur, "of the kinds first given")
        if (end := self.right_truncation) is not None:
            yield Condition(
                "right_truncation", end, (end >= upper) & (end > entry), "at least upper"
            )

    def _size(self) -> Array:
        return jnp.sum(self.count, axis=-1)

    def _as_given(self) -> dict[str, Any]:
        return {"covariates": as_given(self._names, self.covariates)}


class _Ages(NamedTuple):
    column: Column
    ages: Any

    @classmethod
    def read(cls, name: str, source: Any, time_unit: str | None, origin: Any) -> "_Ages":
        column = Column(name, source)
        origin = origin_by_row(origin, column)
        check_rows(source, origin)
        return cls(column, read_ages(column, time_unit, origin))


def _last_recorded(end: _Ages, upper: Any, entry: Any) -> Array:
    """The ages of right truncation, checked."""
    xp = namespace(end.ages, upper)
    ages = xp.where(end.ages != end.ages, np.inf, end.ages)
    ages = xp.broadcast_to(ages, (*ages.shape[:-1], upper.shape[-1]))
    end.column.refuse(
        (upper == np.inf) & (ages < np.inf),
        "this unit is still running, so it was recorded without having failed: it is censored, and "
        "not truncated. Leave its right_truncation blank",
    )
    end.column.refuse(ages < upper, "{:g} is before the failure at {:g}", ages, upper)
    end.column.refuse(ages <= entry, "{:g} is not after the entry at {:g}", ages, entry)
    return as_float(ages)


def _chained(records: Lifetimes, unit: Any, end: _Ages | None) -> Lifetimes:
    """Let each row enter at its unit's previous event, and add a row from the last one to `end`."""
    records = on_host(records)
    columns = {"unit": unit, "time": records.lower, "entry": records.entry}
    xp = namespace(columns, records, end and end.ages)
    unit, time, entry = xp.broadcast_arrays(*align(columns))
    if time.shape[-1] != records.lower.shape[-1]:
        raise ValueError("the columns differ in length: time needs one age for each row of unit")
    order = xp.lexsort((time, unit))
    back = xp.argsort(order)
    units, times = (xp.take_along_axis(column, order, -1) for column in (unit, time))
    first = units != previous(units, -1)
    since = xp.take_along_axis(xp.where(first, 0.0, previous(times, 0.0)), back, -1)
    kinds = records._kinds._replace(truncated=True)
    records = replace(records, entry=xp.maximum(entry, since), _kinds=kinds, _repaired=True)
    if end is not None:
        stop, _ = align({"end": end.ages, "time": time})
        end.column.refuse(~(stop < np.inf), "the time is blank or infinite")
        stop = xp.asarray(stop, time.dtype)
        end.column.refuse(stop < time, "{:g} is before the event at {:g}", stop, time)
        last = xp.take_along_axis(following(first, True), back, -1)
        rest = replace(records, lower=stop, upper=stop + np.inf, entry=time, count=1.0 * last)
        # Only a single data set can do without the rows of no weight.
        kept = np.flatnonzero(last) if xp is np and last.ndim == 1 else slice(None)

        def joined(own: Any, added: Any) -> Any:
            axis = -2 if own is records.covariates else -1
            own, added = (xp.moveaxis(part, axis, 0) for part in xp.broadcast_arrays(own, added))
            return xp.moveaxis(xp.concatenate([own, added[kept]]), 0, axis)

        records = jax.tree.map(joined, records, rest)
    return jax.tree.map(lambda x: as_index(x) if x.dtype.kind == "i" else as_float(x), records)


def _flags(column: Column) -> Any:
    """1 for a failure and 0 for a unit still running, from numbers or from status codes."""
    if is_traced(column.source) or column.cells().dtype.kind != "O":
        return column.numbers()
    codes, labels = column.labels()
    if labels is None or labels.dtype.kind != "U":
        return column.numbers()
    words = np.append(np.char.lower(labels), "")[codes]
    # "F" is a failure beside "S", but may mean false beside "T" or "yes".
    failed, running = max(_STATUS_CODES, key=lambda pair: np.isin(words, sum(pair, ())).sum())
    column.refuse(
        ~np.isin(words, failed + running),
        f"the status {{!r}} is unknown, or unclear beside the others. Write one of {failed} for a "
        f"failure and {running} for a unit still running, or pass true and false, as in "
        'status == "F"',
        column.cells(),
    )
    return 1.0 * np.isin(words, failed)


def _open_ends(lower: Any, upper: Any) -> tuple[Any, Any]:
    """A blank bound leaves that end open, provided that the other end is known."""
    where, no_lower, no_upper = namespace(lower, upper).where, lower != lower, upper != upper
    return where(no_lower & (upper < np.inf), 0.0, lower), where(no_upper, np.inf, upper)


def _exact_and_interval(lower: Any, upper: Any) -> tuple[Any, Any]:
    if not is_traced((lower, upper)):
        lower, upper = np.asarray(lower), np.asarray(upper)
    return lower == upper, (lower < upper) & (upper < np.inf)


def _may_occur(rows: Any) -> bool:
    return is_traced(rows) or bool(rows.any())


def _check_ages(
    first: Column, lower: Any, last: Column, upper: Any, start: Column, entry: Any
) -> None:
    for column, ages in ((first, lower), (start, entry)):
        column.refuse(ages != ages, "the time is blank. Dropping a lifetime would bias the fit")
        column.refuse(ages == np.inf, "the time is infinite")
        refuse_negative(column, ages)
    refuse_negative(last, upper)
    last.refuse(upper < lower, "{:g} is below the lower bound {:g}", upper, lower)
    late = (entry > lower) & ((lower > 0) | (entry >= upper))
    start.refuse(late, "observation begins at {:g}, after the age in this row", entry)
