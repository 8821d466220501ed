"""Elementary functions for hot loops."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.elementwise import elementwise, for_few_values

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


@elementwise(lambda value, x: 1.0)
def stored(x: Array) -> Array:
    """The same array, computed once and kept in memory.

    XLA otherwise repeats an exponential in each of its consumers, and fuses a chain of them into
    one loop that waits on its own results. Separate loops over a chunk run twice as fast.
    Equal calls are not merged, so this suits a kernel that returns all its results at once.
    """
    return jax.lax.optimization_barrier(x)


def polynomial(x: Array, coefficients: Sequence[Any]) -> Array:
    """The sum of `coefficients[n] * x**n`, by Estrin's scheme, whose steps can overlap."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms, x = [low + high * x for low, high in pairs] + terms[len(terms) // 2 * 2 :], x * x
    return terms[0]


@elementwise(lambda value, x: 1 / x)
def log(x: Array) -> Array:
    """The natural logarithm, to 2 ulp.

    XLA's float64 logarithm is a scalar library call on CPUs, which also keeps the loop around
    it from vectorising. This one is plain arithmetic.
    """
    if x.dtype != jnp.float64 or for_few_values():
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    square = ratio * ratio
    series = polynomial(square, [2 / odd for odd in range(1, 22, 2)])
    value = exponent.astype(jnp.float64) * math.log(2) + ratio * series
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)
