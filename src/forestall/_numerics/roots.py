"""Roots of monotone functions, elementwise, with implicit derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .tracing import as_float, by_precision


class _Point(NamedTuple):
    x: Array
    value: Array


def find_root(function: Callable[[Array], Array], low: ArrayLike, high: ArrayLike) -> Array:
    """The least x in [low, high] at which the increasing, elementwise `function` reaches 0.

    It is `low` if the function is not negative there, `high` if it stays negative, and NaN if it
    gives NaN. The bounds may be infinite, and the root of any magnitude: no guess is needed.
    Derivatives of every order and mode reach whatever `function` closes over. They are zero on a
    bound.
    """
    low, high = jax.lax.stop_gradient((as_float(low), as_float(high)))
    shape = jax.eval_shape(function, low + high).shape
    low, high = jnp.broadcast_to(low, shape), jnp.broadcast_to(high, shape)

    def solve(function: Callable[[Array], Array], _: Array) -> Array:
        return _bracket(function, low, high)

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        flat = (slope == 0) | jnp.isinf(slope)
        return jnp.where(flat, 0.0, change) / jnp.where(flat, 1.0, slope)

    root = jax.lax.custom_root(function, low, solve, divide)
    return jnp.where(root <= low, low, jnp.where(root >= high, high, root))


def _rank(x: Array) -> Array:
    """The position of x among the floats."""
    bits = jax.lax.bitcast_convert_type(jnp.abs(x), by_precision(jnp.int64, jnp.int32))
    return jnp.where(x < 0, -bits, bits)


def _middle(a: Array, b: Array) -> Array:
    """The float with as many floats between it and a as between it and b."""
    rank = (_rank(a) >> 1) + (_rank(b) >> 1)
    size = jax.lax.bitcast_convert_type(jnp.abs(rank), a.dtype)
    return jnp.where(rank < 0, -size, size)


def _pick(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _bracket(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Chandrupatla's (1997) method, bisecting by rank so that wide brackets shrink quickly."""
    info = jnp.finfo(low.dtype)

    def tolerance(a: Array, b: Array) -> Array:
        size = jnp.minimum(jnp.minimum(jnp.abs(a), jnp.abs(b)), info.max)
        return 2 * info.eps * size + 4 * info.tiny

    def is_open(new: _Point, other: _Point) -> Array:
        wide = jnp.abs(new.x - other.x) > 2 * tolerance(new.x, other.x)
        return (
            wide
            & (_middle(new.x, other.x) != jnp.minimum(new.x, other.x))
            & (new.value == new.value)
        )

    def step(state: Any) -> Any:
        count, new, other, old = state
        xi = (new.x - other.x) / (old.x - other.x)
        phi = (new.value - other.value) / (old.value - other.value)
        weight_other = new.value / (other.value - new.value) * old.value / (other.value - old.value)
        weight_old = new.value / (old.value - new.value) * other.value / (old.value - other.value)
        guess = new.x + weight_other * (other.x - new.x) + weight_old * (old.x - new.x)
        left, right = jnp.minimum(new.x, other.x), jnp.maximum(new.x, other.x)
        margin = tolerance(left, right)
        guess = jnp.clip(guess, left + margin, right - margin)
        # Bisection alone takes over after `info.bits` steps, which bounds the work.
        smooth = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi) & (count < info.bits)
        narrow = right - left < 16 * jnp.minimum(jnp.abs(left), jnp.abs(right))
        x = jnp.where(smooth & narrow & jnp.isfinite(guess), guess, _middle(left, right))
        # The low end is tried inside the loop, so that the function is compiled only once.
        x = jnp.where(count == 0, low, x)
        point = _Point(x, function(x))
        same_side = (point.value < 0) == (new.value < 0)
        moved = (point, *_pick(same_side, (other, new), (new, other)))
        return count + 1, *_pick(is_open(new, other), moved, (new, other, old))

    def unfinished(state: Any) -> Array:
        return jnp.any(is_open(state[1], state[2])) & (state[0] < 3 * info.bits)

    below = _Point(low, jnp.full_like(low, -jnp.inf))
    above = _Point(high, jnp.full_like(low, jnp.inf))
    _, new, other, _ = jax.lax.while_loop(unfinished, step, (0, below, above, below))
    root = jnp.where(new.value < 0, other.x, new.x)
    return jnp.where(jnp.isnan(new.value), jnp.nan, root)
