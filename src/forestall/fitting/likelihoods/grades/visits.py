"""Ratings in the form that their likelihood reads."""

import equinox as eqx
import numpy as np
from jax import Array

from ...._base.module import FINITE, MATRIX, NON_NEGATIVE, VECTOR, Module
from ...._base.tracing import as_float, as_optional_float
from ....degradation.grades import GradeProcess
from ....records.columns import as_index, namespace, on_host
from ....records.histories import previous
from ....records.ratings import Ratings

# What a visit follows, if not a rating: age 0, or nothing that is known.
NEW, UNKNOWN = -1, -2
# Shorter histories count as this long, so that they share a program.
_SHORT = 16


class Visits(Module):
    """`count` ratings of `grade`, each `gap` after a rating of `source`.

    The covariates are those that held in between. With misreadings the rows are in order, and
    `longest` bounds those of one unit. Without, each row stands alone, and `longest` is 1.
    """

    source: Array = eqx.field(converter=as_index, metadata=VECTOR)
    grade: Array = eqx.field(converter=as_index, metadata=VECTOR)
    gap: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE | VECTOR)
    count: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE | VECTOR)
    covariates: Array | None = eqx.field(converter=as_optional_float, metadata=FINITE | MATRIX)
    exact: tuple[int, ...] = eqx.field(static=True)
    longest: int = eqx.field(static=True)

    def _size(self) -> Array:
        return self.count.sum(axis=-1)


def sources(process: GradeProcess, ratings: Ratings) -> Array:
    """What each rating follows: the grade of the one before, `NEW` or `UNKNOWN`."""
    where = namespace(ratings).where
    first = UNKNOWN if process.start is None else NEW
    return where(
        ratings.repaired, UNKNOWN, where(ratings._first, first, previous(ratings.grade, 0))
    )


def visits_of(process: GradeProcess, ratings: Ratings) -> Visits:
    """The visits that count for this kind of process. Equal ones are merged where they can be."""
    ratings = on_host(ratings)
    xp, time, covariates = namespace(ratings), ratings.time, ratings.covariates
    source = sources(process, ratings)
    gap = xp.where(source == UNKNOWN, 0.0, time - xp.where(source == NEW, 0.0, previous(time, 0)))
    count = 1.0 * (ratings._used & ((source != UNKNOWN) | bool(process.misreadings)))
    if covariates is not None:
        earlier = previous(covariates.swapaxes(-1, -2), 0).swapaxes(-1, -2)
        covariates = xp.where(source[..., None] < 0, covariates, earlier)
    # An unknown traced grade is negative. It must spoil the fit, not pass for a first rating.
    gap = xp.where(ratings.grade < 0, np.nan, xp.where(count > 0, gap, 0.0))
    columns = source, ratings.grade, gap, count, covariates
    longest = max(_SHORT, ratings._sizes.longest) if process.misreadings else 1
    if longest == 1 and xp is np and gap.ndim == 1:
        columns = _merged(*columns)  # pyright: ignore[reportArgumentType]
    return Visits(*columns, tuple(map(ratings.order.index, ratings.exact)), longest)


def _merged(
    source: np.ndarray,
    grade: np.ndarray,
    gap: np.ndarray,
    count: np.ndarray,
    covariates: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
    """The distinct visits by rising gap, so that only the last blocks have long gaps to square."""
    rows = np.flatnonzero(count) if count.any() else np.zeros(1, int)
    keys = [source, grade, *(() if covariates is None else covariates.T), gap]
    rows = rows[np.lexsort([key[rows] for key in keys])]
    starts = np.flatnonzero(np.any([np.diff(key[rows], prepend=np.nan) != 0 for key in keys], 0))
    count, rows = np.add.reduceat(count[rows], starts), rows[starts]
    covariates = None if covariates is None else covariates[rows]
    return source[rows], grade[rows], gap[rows], count, covariates
