"""The global stage: walk a grid in blocks, and keep its most promising local minima."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.tracing import by_precision
from ..._numerics.trees import join, select, take
from .score import Score, tie, unusable

_BLOCK = 16


class Minima(NamedTuple):
    """Grid points, best first. A parabola through each one's rows refines `score` and `row`."""

    score: Score
    row: Array
    column: Array
    curvature: Array


def scan(
    evaluate: Callable[[Array, Array], Score], rows: Array, columns: int, keep: int, first: bool
) -> tuple[Minima, Score]:
    """Up to `keep + 1` starts, the unused ones with an unusable score, and the grid's best score.

    With `first`, minima are ranked by row instead of by value.
    """
    height = max(_BLOCK // columns, 2)
    row_of, column_of = jnp.indices((height, columns))

    def add_block(
        state: tuple[Array, Score, Minima, Minima],
    ) -> tuple[Array, Score, Minima, Minima]:
        start, above, kept, best = state
        row = start + row_of
        at = jnp.minimum(row, rows - 1).ravel().astype(float), column_of.ravel()
        block = jax.tree.map(lambda leaf: leaf.reshape(row.shape), jax.vmap(evaluate)(*at))
        block = select(row < rows, block, unusable(row.shape))

        window = join(above, block, unusable((1, columns)))
        # The block's last row is judged with the next block, unless there is none.
        judged = (jnp.arange(height + 1) < height) | (start + height >= rows)
        found = _local_minima(window, start - 1, judged[:, None])
        kept = _best_few(join(kept, found), keep, first)

        flat = jax.tree.map(jnp.ravel, block)
        lowest = take(Minima(flat, *at, jnp.zeros(row.size)), flat.argbest())
        best = select(lowest.score.beats(best.score), lowest, best)
        return start + height, take(block, slice(-2, None)), kept, best

    empty = Minima(unusable((keep,)), jnp.zeros(keep), jnp.zeros(keep, int), jnp.zeros(keep))
    start = (jnp.zeros((), int), unusable((2, columns)), empty, take(empty, 0))
    _, _, kept, best = jax.lax.while_loop(lambda state: state[0] < rows, add_block, start)

    # Ties along two axes can leave the lowest point without a local minimum near it.
    missed = best.score.beats(take(kept.score, 0), 10 * tie()) & (not first)
    spare = take(select(missed, best, take(empty, 0)), None)
    return join(kept, spare), best.score


def _local_minima(window: Score, first_row: Array, judged: Array) -> Minima:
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
    slope = (after.value - before.value) / 2
    shift = jnp.where(smooth, jnp.clip(-slope / curvature, -0.5, 0.5), 0.0)
    refined = Score(jnp.where(lowest, here.violation, jnp.inf), here.value + slope * shift / 2)
    row, column = jnp.indices(shift.shape)
    found = Minima(refined, first_row + row + shift, column, jnp.where(smooth, curvature, 0.0))
    return jax.tree.map(jnp.ravel, found)


def _best_few(found: Minima, keep: int, first: bool) -> Minima:
    def pick(violation: Array, _: None) -> tuple[Array, Minima]:
        index = Score(violation, found.row if first else found.score.value).argbest()
        left = found._replace(score=Score(violation, found.score.value))
        return jnp.where(jnp.arange(violation.size) == index, jnp.inf, violation), take(left, index)

    return jax.lax.scan(pick, found.score.violation, length=keep)[1]
