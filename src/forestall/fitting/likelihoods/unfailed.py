"""Levels of a covariate in which nothing failed.

The likelihood rises for ever as such a level's life grows, although the other parameters settle.
So the level gets the Weibayes bound: the life at which one of its units is expected to have failed.
Its units' log-likelihood is −H, for their total cumulative hazard H, and adding 1 + log H moves its
greatest value, 0, to H = 1. The level's own coefficient meets that whatever the other parameters
are, so their estimates and errors are those of the records without the level.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import is_traced
from ..._runtime.batching import batch_shape
from ...records.columns import on_host
from ...records.lifetimes import Lifetimes
from ..regression import Regression
from ..templates import is_unknown


class Level(NamedTuple):
    """The rows in which all of some `columns` of the covariates have a `value`."""

    name: str
    columns: tuple[int, ...]
    value: int

    def rows(self, covariates: Any) -> Any:
        """Which rows those are."""
        return (covariates[:, list(self.columns)] == self.value).all(axis=-1)


def unfailed_levels(model: Any, records: Any) -> tuple[Level, ...]:
    """Those that a template must estimate from one concrete data set, in which others did fail."""
    if not (isinstance(model, Regression) and is_unknown(model.coefficients)):
        return ()
    if records.covariates is None or is_traced(records) or batch_shape(records):
        return ()
    records = on_host(records)
    seen = (records.count > 0) & (records.lower > records.entry)
    failed = (records.count > 0) & (records.upper < np.inf)
    return tuple(
        level
        for level in (_levels(records) if failed.any() else ())
        if (rows := level.rows(records.covariates))[seen].any() and not rows[failed].any()
    )


def _levels(records: Lifetimes) -> list[Level]:
    """Those of each column of text, and the two of each other column that holds only 0 and 1."""
    matrix = np.asarray(records.covariates)
    names = records._names or [f"covariates[{k}]" for k in range(matrix.shape[-1])]
    levels: list[Level] = []
    compared: dict[str, list[int]] = {}
    for column in np.flatnonzero(np.isin(matrix, (0, 1)).all(axis=0)).tolist():
        own, is_text, first = names[column].rpartition(" vs ")
        own, first = (own, first) if is_text else (f"{names[column]}=1", "0")
        levels.append(Level(own, (column,), 1))
        compared.setdefault(f"{own.partition('=')[0]}={first}", []).append(column)
    return levels + [Level(name, tuple(columns), 0) for name, columns in compared.items()]


def bound_term(levels: tuple[Level, ...], records: Lifetimes, terms: Array) -> Array:
    """What the bounds add to the sum of the rows' `terms`."""
    rows = jnp.stack([level.rows(records.covariates) for level in levels])
    return jnp.sum(1 + jnp.log(-jnp.where(rows, terms, 0.0).sum(axis=-1)))
