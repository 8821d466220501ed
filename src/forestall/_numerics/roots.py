"""Roots of monotone functions, with implicit derivatives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._base.tracing import as_float, by_precision
from .._base.trees import select
from .solvers import solve

_MAX_STEPS = 150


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

    def inside(x: Array) -> Array:
        # A root on a bound does not move, whatever the function's slope is there.
        return jnp.where((x <= low) | (x >= high), 0.0, function(x))

    root = follow_root(inside, lambda _: _bracket(function, low, high), low)
    return jnp.where(root <= low, low, jnp.where(root >= high, high, root))


def follow_root(
    function: Callable[[Array], Array],
    find: Callable[[Callable[[Array], Array]], Array],
    like: Array,
) -> Array:
    """`find(function)`, with the derivative that keeps the elementwise `function` at zero.

    `like` has the root's shape. The derivative is NaN where the function's slope is. It is zero
    where the slope is infinite, and where it is zero, as on either side of a jump.
    """

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        held = (slope == 0) | jnp.isinf(slope)
        return jnp.where(held, 0.0, change) / jnp.where(held, 1.0, slope)

    return jax.lax.custom_root(function, like, lambda function, _: find(function), divide)


class _Secant(NamedTuple):
    trial: Array
    last: _Point
    # The root lies between these, which are infinite until that side is known.
    below: Array
    above: Array
    extra: Any
    done: Array
    steps: Array


def secant_root(
    function: Callable[[Array], tuple[Array, Any]],
    start: Array,
    run: Array,
    low: Array,
    high: Array,
    *,
    extra: Any = None,
    bracketed: bool = False,
    accuracy: float = math.inf,
) -> tuple[Array, Any]:
    """The root of a rising, nearly straight function of order one, or the bound that comes closest.

    From a good start it needs a third of the trials of `find_root`. It has no derivative, and is
    NaN if the start or a value is. An element that has finished asks for the value at NaN.

    Args:
        function: For one number, the value and an `extra`. The last extra is returned too.
        start: The first trial.
        run: A guess of the inverse slope.
        low: The lower bound.
        high: The upper bound.
        extra: Stands for the extra until there is one.
        bracketed: Whether the root is known to lie between the bounds.
        accuracy: Also wait until the product of the last two values is below this. That is about
            the error left after the final step.
    """
    end = solve(_SecantSteps(run, low, high, accuracy), function, start, extra, bracketed)
    return jnp.where(end.done, end.trial, jnp.nan), end.extra


class _SecantSteps(NamedTuple):
    """The solver of `secant_root`."""

    run: Array
    low: Array
    high: Array
    accuracy: float

    def init(self, start: Array, extra: Any, bracketed: bool) -> _Secant:
        start, one = jnp.clip(start, self.low, self.high), jnp.ones(())
        sides = (self.low, self.high) if bracketed else (-jnp.inf * one, jnp.inf * one)
        return _Secant(
            start, _Point(start, one), *sides, extra, jnp.isnan(start), jnp.zeros((), int)
        )

    def trial(self, state: _Secant) -> Array:
        return jnp.where(state.done, jnp.nan, state.trial)

    def is_done(self, state: _Secant) -> Array:
        return state.done | (state.steps >= _MAX_STEPS)

    def step(self, state: _Secant, answer: tuple[Array, Any]) -> _Secant:
        (run, low, high, accuracy), (value, extra) = self, answer
        x, last = state.trial, state.last
        below, above = jnp.where(value < 0, x, state.below), jnp.where(value < 0, state.above, x)
        inverse = jnp.where(state.steps == 0, run, (x - last.x) / (value - last.value))
        guess = x - value * inverse
        trusted = (inverse > 0) & (guess >= below) & (guess <= above) & jnp.isfinite(guess)
        # At a jump the secant can crawl, so in the end every other step is a bisection.
        trusted &= (state.steps < 10) | (state.steps % 2 == 0)
        # Halfway to a side that is still unknown is infinitely far, which tries its bound.
        trial = jnp.clip(jnp.where(trusted, guess, (below + above) / 2), low, high)
        close = jnp.abs(value) < by_precision(1e-6, 1e-3)
        close &= jnp.abs(value * last.value) < accuracy
        width = by_precision(1e-12, 1e-6) * jnp.maximum(jnp.abs(low), jnp.abs(high))
        pinched = (above - below <= width) | (below >= high) | (above <= low)
        done = (trusted & close) | pinched | jnp.isnan(value)
        trial = jnp.where(jnp.isnan(value), jnp.nan, trial)
        return _Secant(trial, _Point(x, value), below, above, extra, done, state.steps + 1)


def _rank(x: Array) -> Array:
    """The position of x among the floats."""
    bits = jax.lax.bitcast_convert_type(jnp.abs(x), by_precision(jnp.int64, jnp.int32))
    return jnp.where(x < 0, -bits, bits)


def _middle(a: Array, b: Array) -> Array:
    """The float with as many floats between it and a as between it and b."""
    rank = (_rank(a) >> 1) + (_rank(b) >> 1)
    size = jax.lax.bitcast_convert_type(jnp.abs(rank), a.dtype)
    return jnp.where(rank < 0, -size, size)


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
        moved = (point, *select(same_side, (other, new), (new, other)))
        return count + 1, *select(is_open(new, other), moved, (new, other, old))

    def unfinished(state: Any) -> Array:
        return jnp.any(is_open(state[1], state[2])) & (state[0] < 3 * info.bits)

    below = _Point(low, jnp.full_like(low, -jnp.inf))
    above = _Point(high, jnp.full_like(low, jnp.inf))
    _, new, other, _ = jax.lax.while_loop(unfinished, step, (0, below, above, below))
    root = jnp.where(new.value < 0, other.x, new.x)
    return jnp.where(jnp.isnan(new.value), jnp.nan, root)
