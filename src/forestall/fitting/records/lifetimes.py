"""Lifetimes: exact, censored, truncated or grouped."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.module import FINITE, MATRIX, NON_NEGATIVE, VECTOR, Condition, Module
from ..._numerics.tracing import as_float, is_traced
from .columns import Column, align, check_rows, counts, namespace, refuse_negative
from .covariates import covariate_columns, design_matrix, named_columns
from .dates import origin_by_row, read_ages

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
    _names: tuple[str, ...] | None = eqx.field(static=True)
    _kinds: Kinds = eqx.field(static=True)

    def __init__(
        self,
        lower: Any,
        upper: Any,
        count: Any = None,
        entry: Any = None,
        *,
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
        table = covariate_columns(covariates)
        check_rows(
            first.column.source, last.column.source, count, entry, *(c.source for c in table)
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
        check_rows(time, failed, count, entry, *(c.source for c in covariate_columns(covariates)))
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
            covariates=covariates,
            time_unit=time_unit,
            origin=origin,
        )

    def _conditions(self) -> Iterator[Condition]:
        lower, upper, entry = self.lower, self.upper, self.entry
        yield Condition("upper", upper, upper >= lower, "at least lower")
        observed = (entry <= lower) | ((lower == 0) & (entry < upper))
        yield Condition("entry", entry, observed, "at most lower")
        exact, interval = _exact_and_interval(lower, upper)
        for may_occur, occurs in zip(self._kinds, (exact, interval, entry > 0), strict=True):
            # Columns that are swapped in later must not need a term that was left out.
            yield Condition("upper", upper, ~occurs | may_occur, "of the kinds first given")

    def _size(self) -> Array:
        return jnp.sum(self.count, axis=-1)


class _Ages(NamedTuple):
    column: Column
    ages: Any

    @classmethod
    def read(cls, name: str, source: Any, time_unit: str | None, origin: Any) -> "_Ages":
        column = Column(name, source)
        origin = origin_by_row(origin, column)
        check_rows(source, origin)
        return cls(column, read_ages(column, time_unit, origin))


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
