"""The lowest point of a cost rate whose slope is known, along one time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.tracing import by_precision
from .._numerics.trees import select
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


def follow_root(slope: Callable[[Array], Array], root: Array, is_root: Array) -> Array:
    """A known `root`, with the derivative that keeps `slope` at zero. Without `is_root`, the
    derivative is arbitrary."""
    return jax.lax.custom_root(
        slope,
        root,
        lambda _, root: root,
        lambda linear, change: change / jnp.where(is_root, linear(jnp.ones(())), 1.0),
    )


class _Secant(NamedTuple):
    low: Array
    high: Array
    previous: tuple[Array, Array]
    latest: tuple[Array, Array]
    cost_rate: Array
    steps: Array
    done: Array


def _turning_point(
    curve: Curve, ends: Array, trends: Array, ceiling: Array, wanted: Array
) -> Lowest:
    """Secant steps in log time. Starting from the scan's values, they take half the evaluations
    of a general root search. Bisection takes over where the hazard jumps."""

    def propose(state: _Secant) -> Array:
        (x0, y0), (x1, y1) = state.previous, state.latest
        x = x1 - y1 * (x1 - x0) / (y1 - y0)
        trusted = (x >= state.low) & (x <= state.high) & jnp.isfinite(y0 + y1) & (state.steps < 12)
        return jnp.where(trusted, x, (state.low + state.high) / 2)

    def step(state: _Secant) -> _Secant:
        x = propose(state)
        cost_rate, trend = curve(ends[0] * jnp.exp(x))
        y = jnp.where(cost_rate > ceiling, jnp.inf, trend)
        low, high = jnp.where(y < 0, x, state.low), jnp.where(y < 0, state.high, x)
        # The error left after one more secant step is about the product of the last two.
        close = jnp.abs(y * state.latest[1]) < by_precision(1e-12, 1e-7)
        close &= (jnp.abs(y) < by_precision(1e-6, 1e-4)) & (state.steps < 11)
        done = close | (y == 0) | (high - low < by_precision(1e-12, 1e-6)) | (state.steps > 70)
        return _Secant(low, high, state.latest, (x, y), cost_rate, state.steps + 1, done)

    zero, span = jnp.zeros(()), jnp.log(ends[1] / ends[0])
    start = _Secant(zero, span, (zero, trends[0]), (span, trends[1]), ceiling, zero, ~wanted)
    end = jax.lax.while_loop(lambda state: ~state.done, step, start)
    x = jnp.where(end.latest[1] == 0, end.latest[0], propose(end))
    return Lowest(ends[0] * jnp.exp(x), end.cost_rate)
