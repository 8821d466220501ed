"""Exponentials and logarithms near the points where they cancel or overflow."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import by_precision, float_info
from ..._runtime.elementwise import elementwise, for_few_values
from ..elementary import polynomial


def saturate(x: Array, limit: float) -> Array:
    """Clip to ±`limit`. Its derivative is one select, where that of `clip` is several."""
    return jnp.where(jnp.abs(x) < limit, x, jnp.clip(jax.lax.stop_gradient(x), -limit, limit))


def _exprel_series(x: Array, terms: int) -> Array:
    return polynomial(x, [1 / math.factorial(n + 1) for n in range(terms)])


@elementwise(lambda value, x: jnp.exp(-x))
def one_minus_exp(x: Array) -> Array:
    """1 − exp(−x) for x ≥ 0. Unlike `expm1`, it vectorises and reuses an `exp(-x)` beside it."""
    if for_few_values():
        return -jnp.expm1(-x)
    return jnp.where(x < 1 / 32, x * _exprel_series(-x, by_precision(7, 4)), 1 - jnp.exp(-x))


def _exprel_slope(value: Array, x: Array) -> Array:
    near = jnp.abs(x) < 1 / 4
    far = jnp.where(near, 1.0, x)
    terms = [n / math.factorial(n + 1) for n in range(1, by_precision(13, 7))]
    return jnp.where(near, polynomial(jnp.where(near, x, 0.0), terms), (jnp.exp(far) - value) / far)


@elementwise(_exprel_slope)
def exprel(x: Array) -> Array:
    """(exp(x) − 1) / x, smooth through 0."""
    if for_few_values():
        return jnp.where(jnp.abs(x) < float_info().eps, 1.0, jnp.expm1(x) / x)
    series = _exprel_series(x, by_precision(13, 7))
    return jnp.where(jnp.abs(x) < 1 / 4, series, (jnp.exp(x) - 1) / x)


def exp_remainder(x: Array) -> Array:
    """exp(x) − 1 − x, for moderate x."""
    series = polynomial(x, [1 / math.factorial(n + 2) for n in range(by_precision(7, 5))])
    return jnp.where(jnp.abs(x) < by_precision(1 / 32, 1 / 4), x * x * series, jnp.exp(x) - 1 - x)


def log_or_minus_inf(x: Array) -> Array:
    """log(x), and −inf with a zero derivative where x ≤ 0."""
    regular = (x > 0) & (x < jnp.inf)
    safe = jnp.where(regular, x, 1.0)
    # Relative to itself, so that the second derivative of a tiny x does not pass through 1/x².
    size = jax.lax.stop_gradient(jnp.minimum(safe, 1.0))
    edge = jnp.where(x <= 0, -jnp.inf, jax.lax.stop_gradient(x))
    return jnp.where(regular, jnp.log(safe * (1 / size)) + jnp.log(size), edge)


def log_one_minus_exp(x: Array) -> Array:
    """log(1 − exp(−x)) for x ≥ 0."""
    small = x < math.log(2)
    large = jnp.log1p(-jnp.exp(-jnp.where(small, 1.0, x)))
    return jnp.where(small, log_or_minus_inf(one_minus_exp(x)), large)


def chance_power(base: Array, exponent: Array) -> Array:
    """`base ** exponent` for a probability, with two derivatives at 0. `exponent` may be inf."""
    inside = (base > by_precision(1e-100, 1e-12)) & (exponent < jnp.inf)
    value = jnp.exp(jnp.where(inside, exponent, 0.0) * jnp.log(jnp.where(inside, base, 1.0)))
    cases = [exponent <= 0, exponent == 1, exponent == 2, inside]
    return jnp.select(cases, [1.0, base, base * base, value], 1.0 * (base == 1))
