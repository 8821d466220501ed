"""Lifetimes: exact, censored, truncated or grouped."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.module import FINITE, MATRIX, NON_NEGATIVE, VECTOR, Condition, Module
from ..._numerics.tracing import as_float, is_traced
from .columns import Column, align, counts, namespace, refuse_negative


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
        lower: The last age at which the unit was known to work.
        upper: The first age at which it was known to have failed. Among dates or durations,
            a blank stands for `inf`.
        count: How many units share the row. Rows with count 0 are ignored.
        entry: The age at which observation began, if units that failed earlier went unrecorded.
        covariates: A data frame or a mapping of columns, a matrix with one row per record, or
            one column.
        time_unit: The unit into which dates and durations are converted, such as `"days"`.
        origin: The date of age 0, for all rows or for each.

    Example:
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
        self._names, matrix = _covariates(covariates)
        if matrix is not None:
            columns["covariates"] = matrix[..., 0]
        count, since, low, high, *_ = align(columns)
        if last.column.holds_dates():
            high = np.where(np.isnan(high), np.inf, high)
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

        Example:
            >>> Lifetimes.censored([3, 7, 8, 12, 14], [1, 1, 1, 1, 0], count=[1, 1, 1, 1, 250])
        """
        ages, flags = _Ages.read("time", time, time_unit, origin), Column("failed", failed)
        time, failed = align({"time": ages.ages, "failed": flags.numbers()})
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
        yield Condition(
            "upper", upper, (upper >= lower) & (upper > 0), "positive, and not below lower"
        )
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
        return cls(column, column.times(time_unit, origin))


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
    last.refuse(upper != upper, "the time is blank. Write inf for a unit that is still running")
    refuse_negative(last, upper)
    last.refuse(upper < lower, "{:g} is below the lower bound {:g}", upper, lower)
    last.refuse(upper == 0, "a failure at age 0. Give it as an interval from 0 to a later age")
    late = (entry > lower) & ((lower > 0) | (entry >= upper))
    start.refuse(late, "observation begins at {:g}, after the age in this row", entry)


def named_columns(table: Any) -> dict[str, Any] | None:
    """The columns of a mapping or a data frame. None for anything else."""
    names = table if isinstance(table, Mapping) else getattr(table, "columns", None)
    return None if names is None else {str(name): table[name] for name in names}


def _covariates(table: Any) -> tuple[tuple[str, ...] | None, Any]:
    if table is None:
        return None, None
    named = named_columns(table)
    if named is None:
        matrix = table if hasattr(table, "ndim") else np.asarray(table, dtype=object)
        parts = [table] if matrix.ndim < 2 else [matrix[..., k] for k in range(matrix.shape[-1])]
        columns = [Column(f"covariates[{k}]", part) for k, part in enumerate(parts)]
    else:
        columns = [Column(name, source) for name, source in named.items()]
    if not columns:
        return None, None
    values = align({column.argument: column.numbers() for column in columns})
    xp = namespace(values)
    for column, value in zip(columns, values, strict=True):
        column.refuse(~xp.isfinite(value), "the covariate is blank or infinite")
    return (None if named is None else tuple(named)), xp.stack(xp.broadcast_arrays(*values), -1)
