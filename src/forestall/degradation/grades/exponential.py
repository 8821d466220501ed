"""The transition matrix exp(Qt) of a Markov chain, by uniformisation (Jensen, 1953) and squaring.

With λ the highest rate of leaving a state, R = I + Q/λ has no negative entry, and

    exp(Qt) = Σ Poisson(k; λt) Rᵏ.

No term cancels another, so small chances keep their digits, and equal rates need no care. A long
time is halved until the sum is short, and the result is squared as often.

A matrix takes the first two axes of an array. Any further ones run over times.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import by_precision
from ..._runtime.programs import library_settings
from ...laws.edges import regular

# After this many jumps at the highest rate, a chain is taken to have settled.
_SETTLED = 1e15


def generator_of(rates: Array) -> Array:
    """Q, from a matrix of the rates between distinct states."""
    return rates - _identity(rates) * rates.sum(axis=1, keepdims=True)


def settling_time(generator: Array) -> Array:
    """The longest time that is worth following."""
    return _SETTLED / _pace(generator)


def transition_matrix(generator: Array, t: Array, *, reverse: bool = False) -> Array:
    """exp(Qt), for one Q or one for each time.

    It has forward derivatives. With `reverse`, its first derivative is in reverse mode instead.
    """
    t = jnp.minimum(t, settling_time(generator))
    wrap = _with_adjoint if reverse else lambda function: function
    if generator.ndim == 2:
        return wrap(_squared)(*first_step(generator, t))
    return wrap(_exponential)(generator * t)


def first_step(generator: Array, t: Array) -> tuple[Array, Array]:
    """exp(Qt / 2ˢ) and s, for one Q. All times share the powers of R, so the sum may be long."""
    # The mean number of jumps in a step, and the terms that then leave out less than rounding.
    reach, terms = by_precision((12.0, 46), (4.0, 18))
    size, pace = len(generator), _pace(generator)
    terms, halvings = terms + size, _halvings(pace * t / reach)
    share, jump = pace * t / reach * 0.5**halvings, jnp.eye(size) + generator / pace

    # Powers by the binary digits of k. Unlike logarithms, products keep their derivatives at 0.
    def multiply(state: tuple[Array, Array], digit: Any) -> tuple[tuple[Array, Array], None]:
        powers, jump = state
        return (jnp.where(digit[:, None, None], powers @ jump, powers), jump @ jump), None

    digits = (np.arange(terms) >> np.arange(terms.bit_length())[:, None]) % 2 == 1
    factors = np.cumprod([1, *(reach / np.arange(1, terms))])[:, None, None]
    (powers, _), _ = jax.lax.scan(multiply, (jnp.eye(size) * factors, jump), digits)
    weights = jnp.exp(-reach * share)
    for digit in digits.reshape(*digits.shape, *[1] * t.ndim):
        weights, share = weights * jnp.where(digit, share, 1.0), share * share
    return jnp.tensordot(powers, weights, (0, 0)), halvings


def _exponential(exponent: Array) -> Array:
    """exp(Qt) where each time has its own Q. Two terms cost a product, so the sum is short."""
    reach, pairs = 0.5, (len(exponent) + by_precision(12, 7)) // 2
    pace, identity = _pace(exponent, 0.0), _identity(exponent)
    halvings = _halvings(pace / reach)
    jumps = (exponent + pace * identity) * 0.5**halvings
    square = _product(jumps, jumps)

    def horner(total: Array, factors: Any) -> tuple[Array, None]:
        return factors[0] * identity + factors[1] * jumps + _product(total, square), None

    last, *others = (1 / np.cumprod([1.0, *range(1, 2 * pairs)])).reshape(pairs, 2)[::-1]
    total, _ = jax.lax.scan(horner, last[0] * identity + last[1] * jumps, np.array(others))
    return _squared(total * jnp.exp(-pace * 0.5**halvings), halvings)


def _squared(matrix: Array, halvings: Array) -> Array:
    def square(state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, left = state
        twice = _product(matrix, matrix)
        # Rows sum to 1 but for rounding, which would double with every squaring.
        twice *= 1 / jax.lax.stop_gradient(twice).sum(axis=1, keepdims=True)
        return jnp.where(left > 0, twice, matrix), left - 1

    return jax.lax.while_loop(lambda state: jnp.any(state[1] > 0), square, (matrix, halvings))[0]


def _with_adjoint(function: Callable[..., Array]) -> Callable[..., Array]:
    """A power series of a matrix, with a reverse derivative that stores no steps.

    That derivative is the forward one, between two transposes (Higham, 2008, chapter 3).
    """

    @library_settings()
    def backward(inputs: tuple[Array, ...], weights: Array) -> tuple[Any, ...]:
        matrix, *counts = inputs
        _, change = jax.jvp(lambda x: function(x, *counts), (matrix,), (weights.swapaxes(0, 1),))
        return change.swapaxes(0, 1), *[None] * len(counts)

    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda *inputs: (function(*inputs), inputs), backward)
    return wrapped


def _pace(generator: Array, otherwise: float = 1.0) -> Array:
    """λ. The sum is exact for any value, so it needs no derivative."""
    return regular(jnp.max(-jax.lax.stop_gradient(generator), axis=(0, 1)), otherwise)


def _halvings(size: Array) -> Array:
    return jnp.ceil(jnp.log2(jnp.maximum(regular(jax.lax.stop_gradient(size)), 1.0)))


def _identity(like: Array) -> Array:
    return jnp.eye(len(like)).reshape(like.shape[:2] + (1,) * (like.ndim - 2))


def _product(left: Array, right: Array) -> Array:
    # Written out, it is fused into one loop, three times as fast as a sum along an axis.
    columns, rows = jnp.split(left, len(left), axis=1), jnp.split(right, len(right), axis=0)
    return functools.reduce(jnp.add, map(jnp.multiply, columns, rows))
