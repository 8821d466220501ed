"""The regularised incomplete gamma functions P(a, x) and Q(a, x).

The smaller tail is the Poisson term x^a e^(−x) / Γ(a + 1) times a ratio of moderate size. The
ratio comes from a power series, Legendre's continued fraction or, for large a near x, Temme's
uniform expansion as arranged by Gil, Segura and Temme (2012). Each has a fixed length, so the
work does not grow with a. Derivatives of any order and mode exist.
"""

import functools
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._base.tracing import as_float, by_precision
from ..._runtime.batching import map_batch
from ..._runtime.elementwise import elementwise
from ..elementary import log
from ..quadrature import gauss
from .exponential import exp_remainder, exprel
from .gamma_sums import fraction_start, gamma_sum, prefers_fraction
from .log_gamma import LARGE_SHAPE, deviance_factor, log_gamma1p, log_poisson_term, poisson_slope
from .normal import upper_mills_ratio
from .tails import Tails

_CHUNK = 2048


@jax.jit
def gammainc(a: ArrayLike, x: ArrayLike) -> Array:
    """P(a, x), the probability that a gamma variable of shape a is below x."""
    return _in_chunks(Tails.lower, a, x)


@jax.jit
def gammaincc(a: ArrayLike, x: ArrayLike) -> Array:
    """Q(a, x) = 1 − P(a, x)."""
    return _in_chunks(Tails.upper, a, x)


@jax.jit
def log_gammainc(a: ArrayLike, x: ArrayLike) -> Array:
    """log P(a, x), also where P underflows."""
    return _in_chunks(Tails.log_lower, a, x)


@jax.jit
def log_gammaincc(a: ArrayLike, x: ArrayLike) -> Array:
    """log Q(a, x), also where Q underflows."""
    return _in_chunks(Tails.log_upper, a, x)


def _in_chunks(part: Any, a: ArrayLike, x: ArrayLike) -> Array:
    # The series are loops over whole arrays, which are fast only while those stay in the cache.
    return map_batch(lambda a, x: part(gamma_tails(a, x)), as_float(a), as_float(x), chunk=_CHUNK)


@jax.jit
def gamma_tails(a: Array, x: Array, log_x: Array | None = None) -> Tails:
    """Both tails and their logarithms, for the price of one.

    x ≤ 0 has nothing below it. Otherwise a = 0 has nothing above it, and a < 0 gives NaN. Passing
    `log_x` keeps the derivatives finite where 1/x² overflows.
    """
    regular_a, regular_x = (a > 0) & (a < jnp.inf), (x > 0) & (x < jnp.inf)
    invalid = ~(a >= 0) | jnp.isnan(x)
    nothing_above = (x > 0) & (a < jnp.inf)
    a, x = jnp.where(regular_a, a, 1.0), jnp.where(regular_x, x, 1.0)
    log_x = log(x) if log_x is None else jnp.where(regular_x, log_x, 0.0)
    regular = regular_a & regular_x
    edge = jnp.where(invalid, jnp.nan, -jnp.inf)
    return Tails(
        jnp.where(regular, log_poisson_term(a, x, log_x), edge),
        _ratio(a, x, log_x),
        jnp.where(regular, _is_upper(a, x, log_x), nothing_above),
    )


def _is_upper(a: Array, x: Array, log_x: Array) -> Array:
    return jnp.where(a < 1, a * log_x > -0.7, prefers_fraction(a, x))


def _log_x_slope(ratio: Array, a: Array, x: Array, log_x: Array) -> Array:
    """The ratio's derivative in log x."""
    # Far above a the exact form cancels, and the fraction's first term is the better one.
    far = x - a > by_precision(1e4, 1e2) * jnp.sqrt(a + 1)
    exact = jnp.where(_is_upper(a, x, log_x), -a, a) - ratio * (a - x)
    return jnp.where(far, -ratio * (x / jnp.where(far, x - a + 1, 1.0)), exact)


@elementwise(lambda *at: _shape_slope(*at), None, _log_x_slope)
def _ratio(a: Array, x: Array, log_x: Array) -> Array:
    upper = _is_upper(a, x, log_x)
    uniform = (a >= LARGE_SHAPE) & (x > 0.3 * a) & (x < 2.35 * a)
    fraction = prefers_fraction(a, x) & ~uniform
    alternating = upper & ~fraction & ~uniform
    # Every method runs on every element, so each gets a harmless x where it is not wanted.
    total = gamma_sum(
        a, jnp.where(uniform, 0.0, x), fraction, alternating, terms=by_precision(36, 22)
    )
    large = jnp.where(uniform, a, LARGE_SHAPE)
    by_uniform = _uniform_expansion(large, jnp.where(uniform, x, LARGE_SHAPE), upper)
    # A small a leaves Q = 1 − u (1 + a total), with u = x^a / Γ(1 + a) close to 1.
    log_u = jnp.where(alternating, a * log_x - log_gamma1p(a), 0.0)
    complement = (-log_u * exprel(-log_u) - a * total) * jnp.exp(jnp.where(alternating, x, 0.0))
    return jnp.where(uniform, by_uniform, jnp.where(alternating, complement, total))


@functools.cache
def _uniform_coefficients(terms: int) -> list[float]:
    """The Taylor coefficients of η / μ in η, where η² / 2 = μ − log(1 + μ)."""
    excess = [Fraction(0), Fraction(1)]
    for n in range(2, terms + 2):
        cross = sum(k * excess[k] * excess[n + 1 - k] for k in range(2, n))
        excess.append((excess[n - 1] - cross) / (n + 1))
    inverse = [Fraction(1)]
    for n in range(1, terms + 1):
        inverse.append(-sum((excess[k + 1] * inverse[n - k] for k in range(1, n + 1)), Fraction()))
    return [float(coefficient) for coefficient in inverse]


def _uniform_expansion(a: Array, x: Array, upper: Array) -> Array:
    excess = (x - a) / a
    near = jnp.abs(excess) < 1 / 4
    far = jnp.where(near, 1.0, excess)
    series = deviance_factor(excess, by_precision(9, 4))
    eta = excess * jnp.sqrt(2 * jnp.where(near, series, (far - log(1 + far)) / (far * far)))
    terms = by_precision(26, 12)
    coefficients, inverse = _uniform_coefficients(terms), 1 / a
    odd = even = total = 0.0
    for n in range(terms, 0, -2):
        odd = coefficients[n] + (n + 1) * inverse * odd
        even = coefficients[n - 1] + n * inverse * even
        total = (total * eta + odd) * eta + even
    sign, root = jnp.where(upper, 1.0, -1.0), jnp.sqrt(a)
    return root * (1 + odd * inverse) * upper_mills_ratio(sign * eta * root) + sign * total


@jax.jit
def _shape_slope(ratio: Array, a: Array, x: Array, log_x: Array) -> Array:
    """The ratio's derivative in a, from two plain sums.

    Differentiating the expansions would run as fast, but take many times as long to compile.
    """
    small, upper = x < fraction_start(), _is_upper(a, x, log_x)
    axes = [1] * ratio.ndim

    # A small x: the alternating series, term by term.
    counts = np.arange(1, by_precision(28, 13))
    n = as_float(counts).reshape(-1, *axes)
    factors = as_float((-1.0) ** counts / np.cumprod(np.maximum(counts - 1.0, 1))).reshape(
        -1, *axes
    )
    low, log_low = jnp.where(small, x, 1.0), jnp.where(small, log_x, 0.0)
    series = jnp.sum(factors * jnp.exp(n * log_low + low) / (a + n) ** 2, axis=0)
    inverse_term = jnp.exp(-jnp.where(small & upper, log_poisson_term(a, x, log_x), 0.0))
    by_series = jnp.where(upper, -series - inverse_term * poisson_slope(a, x, log_x), series)

    # Otherwise the ratio is a times the integral of exp(±a s − x (exp(±s) − 1)) over s > 0.
    high = jnp.where(small, a + 3, x)
    gap = jnp.where(small | upper, high - a, a - high)
    sign = jnp.where(small | upper, 1.0, -1.0)

    def integrand(s: Array) -> Array:
        return s * jnp.exp(-gap * s - high * exp_remainder(sign * s))

    reach = _reach(*jax.lax.stop_gradient((a, high, gap)), sign > 0)
    moment = gauss(integrand, 0.0, reach, order=by_precision(30, 14))
    return jnp.where(small, by_series, ratio / a + sign * a * moment)


def _reach(a: Array, x: Array, gap: Array, upper: Array) -> Array:
    """A little past the s at which that integrand has become negligible."""
    fall = by_precision(36.0, 17.0)
    linear = jnp.where(upper, gap, gap - fall / 2)
    curvature = jnp.where(upper, x, a)
    root = 2 * fall / (linear + jnp.hypot(linear, jnp.sqrt(2 * fall) * jnp.sqrt(curvature)))
    return jnp.where(upper, jnp.minimum(root, jnp.log1p((fall + a * root) / x)), root)
