"""The lowest point of a cost rate whose slope is known, along one time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.tracing import by_precision
from .._base.trees import select
from .._numerics.roots import secant_root
from ..decisions.optimiser.score import tie

# The cost rate at a time, and its trend: a number of order one with the sign of its slope.
Curve = Callable[[Array], tuple[Array, Array]]


class Lowest(NamedTuple):
    time: Array
    cost_rate: Array


def lowest_point(curve: Curve, grid: Array, cost_rate: Array, trend: Array) -> Lowest:
    """Settle every minimum that a scan of `curve` on `grid` brackets, and keep the lowest."""
    # A cell that starts by falling holds a minimum if it ends by rising, or ends higher.
    ceiling = cost_rate[:-1] * (1 + tie())
    turns = (trend[:-1] < 0) & ((trend[1:] >= 0) | (cost_rate[1:] > ceiling))

    def settle(state: tuple[Lowest, Array]) -> tuple[Lowest, Array]:
        best, waiting = state
        cell = jnp.argmax(waiting)
        pair = cell + jnp.arange(2)
        new = _turning_point(curve, grid[pair], trend[pair], ceiling[cell], waiting[cell])
        # An end of the grid loses a tie. A NaN wins, so that it is reported.
        better = ~(new.cost_rate > best.cost_rate * (1 + tie() * is_end(best)))
        return select(better, new, best), waiting & (jnp.arange(waiting.size) != cell)

    def is_end(point: Lowest) -> Array:
        return (point.time == grid[0]) | (point.time == grid[-1])

    at_end = cost_rate[-1] <= cost_rate[0] * (1 + tie() * (trend[0] < 0))
    start = select(at_end, Lowest(grid[-1], cost_rate[-1]), Lowest(grid[0], cost_rate[0]))
    return jax.lax.while_loop(lambda state: state[1].any(), settle, (start, turns))[0]


def _turning_point(
    curve: Curve, ends: Array, trends: Array, ceiling: Array, wanted: Array
) -> Lowest:
    """The root of the trend within one cell, in log time. A cost above `ceiling` lies past it."""

    def trend_at(place: Array) -> tuple[Array, Array]:
        cost_rate, trend = curve(ends[0] * jnp.exp(place))
        return jnp.where((cost_rate > ceiling) | jnp.isnan(trend), jnp.inf, trend), cost_rate

    span = jnp.log(ends[1] / ends[0])
    run = span / (trends[1] - trends[0])
    start = -trends[0] * run
    start = jnp.where(wanted, jnp.where((start > 0) & (start <= span), start, span / 2), jnp.nan)
    place, cost_rate = secant_root(
        trend_at,
        start,
        run,
        jnp.zeros(()),
        span,
        extra=ceiling,
        bracketed=True,
        accuracy=by_precision(1e-12, 1e-7),
    )
    return Lowest(ends[0] * jnp.exp(place), jnp.where(jnp.isnan(place), jnp.nan, cost_rate))
