"""The global stage: walk a grid in blocks, and keep its most promising local minima."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import by_precision
from ..._base.trees import join, select, take
from .gaps import Gaps
from .score import Score, tie, unusable
from .widening import Widening, still_falls

# How many points are evaluated together.
BLOCK = 16


class Minima(NamedTuple):
    """Grid points, best first. A parabola through each one's rows refines `score` and `row`."""

    score: Score
    row: Array
    column: Array
    curvature: Array


class Walk(NamedTuple):
    """A scan's state. It walks up from row 0, and then, with `direction` -1, down from there."""

    start: Array
    direction: Array
    goes_on: Array
    # The two rows before `start`, and rows 1 and 0, which come before the way down.
    behind: Score
    bottom: Score
    # The most promising local minima, and the lowest point.
    kept: Minima
    best: Minima
    # The first and the last row that could be evaluated.
    ends: Array
    # Whether it had to stop while it was coming nearer to meeting the constraints.
    cut_short: Array
    gaps: Gaps


class Scanner:
    """A solver whose function scores rows and columns of a grid.

    It finds up to `keep + 1` starts. With `first`, minima are ranked by row instead of by value.
    With a `widening`, a grid of several rows goes on below row 0 and above its last row.
    """

    def __init__(
        self, rows: Array, columns: int, keep: int, first: bool, widening: Widening | None
    ) -> None:
        self._rows, self._keep, self._first, self._widening = rows, keep, first, widening
        self._row_of, self._column_of = np.indices((max(BLOCK // columns, 2), columns))
        self._spare_rows = 0 if widening is None else widening.rows() * (rows > 1)
        self._least, self._most = -self._spare_rows, rows - 1 + self._spare_rows

    def init(self) -> Walk:
        keep, columns = self._keep, self._row_of.shape[1]
        zero, edge = jnp.zeros((), int), unusable((2, columns))
        return Walk(
            start=zero,
            direction=zero + 1,
            goes_on=self._rows > 0,
            behind=edge,
            bottom=edge,
            kept=_no_minima((keep,)),
            best=_no_minima(()),
            ends=jnp.array([self._most, self._least]),
            cut_short=jnp.asarray(False),
            gaps=Gaps.none(columns),
        )

    def trial(self, walk: Walk) -> tuple[Array, Array]:
        row = jnp.clip(walk.start + walk.direction * self._row_of.ravel(), self._least, self._most)
        return row.astype(float), jnp.asarray(self._column_of.ravel())

    def is_done(self, walk: Walk) -> Array:
        return ~walk.goes_on

    def step(self, walk: Walk, scores: Score) -> Walk:
        rows, (height, columns) = self._rows, self._row_of.shape
        row, at = walk.start + walk.direction * self._row_of, self.trial(walk)
        flat = select(row.ravel() == at[0], scores, unusable((row.size,)))
        block = jax.tree.map(lambda leaf: leaf.reshape(row.shape), flat)
        lowest = take(Minima(flat, *at, jnp.zeros(row.size)), flat.argbest())

        start = walk.start + walk.direction * height
        after = walk._replace(
            start=start,
            goes_on=(start > 0) & (start < rows),
            behind=take(block, slice(-2, None)),
            best=select(lowest.score.beats(walk.best.score), lowest, walk.best),
            gaps=walk.gaps.after(join(walk.behind, block), (row >= 0) & (row < rows)),
        )
        window = join(walk.behind, block, unusable((1, columns)))
        if self._widening is not None:
            after = _widen(self._widening, walk, after, window, self._spare_rows > 0)
        # The block's last row is judged with the next block, unless there is none.
        is_last = ~after.goes_on | (after.direction != walk.direction)
        found = _local_minima(window, ((np.arange(height + 1) < height) | is_last)[:, None])
        found = found._replace(row=walk.start + walk.direction * (found.row - 1))
        return after._replace(kept=_best_few(join(walk.kept, found), self._keep, self._first))

    def starts(self, walk: Walk) -> Minima:
        """The points to refine. The unused ones have an unusable score."""
        # Ties along two axes can leave the lowest point without a local minimum near it.
        missed = walk.best.score.beats(take(walk.kept.score, 0), 10 * tie()) & (not self._first)
        return join(walk.kept, take(select(missed, walk.best, _no_minima(())), None))


def _no_minima(shape: tuple[int, ...]) -> Minima:
    return Minima(unusable(shape), jnp.zeros(shape), jnp.zeros(shape, int), jnp.zeros(shape))


def _widen(widening: Widening, before: Walk, walk: Walk, window: Score, allowed: Any) -> Walk:
    """After a block, go on past the end of the grid, or turn to its other end, if that may pay."""
    bottom = select(before.start == 0, take(window, slice(3, 1, -1)), walk.bottom)
    edges = join(walk.behind, bottom).least()
    inner, outer = take(edges, slice(0, None, 2)), take(edges, slice(1, None, 2))
    downward = walk.direction < 0
    onward, back = allowed & widening.goes_on(
        inner, outer, walk.best.score, downward | np.array([False, True])
    )
    onward |= walk.goes_on
    turns = back & ~onward & ~downward

    violation = window.violation[:-1].min(axis=1)
    row = before.start + walk.direction * np.arange(-2, violation.size - 2)
    usable = jnp.isfinite(violation)
    first = jnp.where(usable, row, walk.ends[0]).min()
    last = jnp.where(usable, row, walk.ends[1]).max()
    # A row with a usable neighbour on one side only. Row 0 has had no chance of another yet.
    brink = (usable[:-2] != usable[2:]) & (violation[1:-1] > 0) & (row[1:-1] != 0)
    brink &= still_falls(jnp.minimum(violation[:-2], violation[2:]), violation[1:-1])
    return walk._replace(
        start=jnp.where(turns, -1, walk.start),
        direction=jnp.where(turns, -1, walk.direction),
        goes_on=onward | turns,
        behind=select(turns, bottom, walk.behind),
        bottom=bottom,
        ends=jnp.stack([jnp.minimum(first, walk.ends[0]), jnp.maximum(last, walk.ends[1])]),
        cut_short=walk.cut_short | brink.any(),
    )


def _local_minima(window: Score, judged: Any) -> Minima:
    before, here, after = (take(window, slice(i, i - 2 or None)) for i in range(3))
    wall = unusable((here.value.shape[0], 1))
    wide = jax.tree.map(lambda edge, mid: jnp.concatenate([edge, mid, edge], 1), wall, here)
    left, right = take(wide, (..., slice(-2))), take(wide, (..., slice(2, None)))
    # A plateau counts once, at its start.
    flat = by_precision(1e-9, 1e-6)
    lowest = here.beats(before, flat) & ~after.beats(here, flat)
    lowest &= here.beats(left, flat) & ~right.beats(here, flat) & judged

    curvature = before.value + after.value - 2 * here.value
    smooth = (before.violation == 0) & (after.violation == 0) & (curvature > 0)
    # Next to a row that is many times worse, a parabola says nothing about the minimum.
    smooth &= curvature < jnp.abs(here.value)
    slope = (after.value - before.value) / 2
    shift = jnp.where(smooth, jnp.clip(-slope / curvature, -0.5, 0.5), 0.0)
    refined = Score(jnp.where(lowest, here.violation, jnp.inf), here.value + slope * shift / 2)
    row, column = jnp.indices(shift.shape)
    found = Minima(refined, row + shift, column, jnp.where(smooth, curvature, 0.0))
    return jax.tree.map(jnp.ravel, found)


def _best_few(found: Minima, keep: int, first: bool) -> Minima:
    def pick(violation: Array, _: None) -> tuple[Array, Minima]:
        index = Score(violation, found.row if first else found.score.value).argbest()
        left = found._replace(score=Score(violation, found.score.value))
        return jnp.where(jnp.arange(violation.size) == index, jnp.inf, violation), take(left, index)

    return jax.lax.scan(pick, found.score.violation, length=keep)[1]
