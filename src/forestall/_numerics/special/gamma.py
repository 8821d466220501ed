"""The regularised incomplete gamma functions P(a, x) and Q(a, x).

The smaller tail is the Poisson term x^a e^(−x) / Γ(a + 1) times a ratio of moderate size. The
ratio comes from a power series, Legendre's continued fraction or, for large a near x, Temme's
uniform expansion as arranged by Gil, Segura and Temme (2012). Each has a fixed length, so the
work does not grow with a, and derivatives of any order and mode exist.
"""

import functools
import math
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from ..batching import map_batch
from ..elementary import log
from ..tracing import as_float, by_precision
from .exponential import exprel, polynomial
from .normal import mills_ratio
from .tails import Tails

# From this shape on, Stirling's series and the uniform expansion reach full precision.
_LARGE = 10
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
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


def _stirling_remainder(a: Array) -> Array:
    inverse = 1 / a
    return inverse * polynomial(inverse * inverse, _STIRLING[: by_precision(7, 2)])


@jax.jit
def log_gamma1p(a: Array) -> Array:
    """log Γ(1 + a) for a ≥ 0, with full relative accuracy near 0."""
    near, shift = a < 1 / 8, by_precision(_LARGE, 4)
    small = jnp.where(near, a, 0.0)
    taylor = [(-1) ** n * float(scipy.special.zeta(n)) / n for n in range(2, by_precision(18, 9))]
    series = small * polynomial(small, [-np.euler_gamma, *taylor])
    # Γ(1 + a) = Γ(1 + b) / ((a + 1) ... (a + shift)), with each factor taken relative to b.
    b = a + shift
    inverse = 1 / b
    product = math.prod((a + n) * inverse for n in range(1, shift))
    stirling = (a + 0.5) * log(b) - b + 0.5 * math.log(2 * math.pi) + _stirling_remainder(b)
    return jnp.where(near, series, stirling - log(jnp.asarray(product)))


def _deviance_factor(excess: Array, terms: int) -> Array:
    """(μ − log(1 + μ)) / μ² for μ = `excess`, by the series of artanh in r = μ / (2 + μ)."""
    inverse = 1 / (2 + excess)
    r = excess * inverse
    series = polynomial(r * r, [2 / (2 * n + 3) for n in range(terms)])
    return inverse * (1 - r * inverse * series)


@jax.jit
def log_poisson_term(a: Array, x: Array, log_x: Array) -> Array:
    """log(x^a e^(−x) / Γ(a + 1)), without the cancellation of its terms at large a."""
    large = a >= _LARGE
    direct = a * log_x - x - log_gamma1p(a)
    a = jnp.where(large, a, _LARGE)
    log_a, near = log(a), (x > a / 2) & (x < 2 * a)
    excess = jnp.where(near, x - a, 0.0) / a
    series = a * excess * excess * _deviance_factor(excess, by_precision(15, 7))
    deviance = jnp.where(near, series, x - a - a * (log_x - log_a))
    saddle = -deviance - 0.5 * (log_a + math.log(2 * math.pi)) - _stirling_remainder(a)
    return jnp.where(large, saddle, direct)


def _series_reach() -> float:
    """Below this x the continued fraction is too slow, whatever the shape."""
    return by_precision(3.0, 1.5)


def _is_upper(a: Array, x: Array, log_x: Array) -> Array:
    return jnp.where(a < 1, a * log_x > -0.7, x >= jnp.maximum(a, _series_reach()))


@jax.jit
def _expansions(a: Array, x: Array, log_x: Array) -> Array:
    upper = _is_upper(a, x, log_x)
    uniform = (a >= _LARGE) & (x > 0.3 * a) & (x < 2.35 * a)
    fraction = upper & (x >= _series_reach()) & ~uniform
    series = ~(uniform | fraction)
    # Every method runs on every element, so each gets a harmless x where it is not wanted.
    by_series = _series(a, jnp.where(series, x, 0.0), log_x, series & upper)
    by_fraction = _continued_fraction(a, jnp.where(fraction, x, 3 * a + 3), by_precision(26, 12))
    large = jnp.where(uniform, a, _LARGE)
    by_uniform = _uniform_expansion(large, jnp.where(uniform, x, _LARGE), upper)
    return jnp.where(series, by_series, jnp.where(fraction, by_fraction, by_uniform))


def _count_down(step: Any, start: Any, terms: int, unroll: int) -> Any:
    counts = jnp.arange(terms, 0, -1, dtype=float)
    return jax.lax.scan(lambda state, n: (step(state, n), None), start, counts, unroll=unroll)[0]


def _series(a: Array, x: Array, log_x: Array, upper: Array) -> Array:
    """Σ xⁿ / ((a + 1) ... (a + n)) for P. A small a needs Q, from Σ (−x)ⁿ / (n! (a + n))."""

    def step(total: Array, n: Array) -> Array:
        shifted = a + n
        return x * jnp.where(upper, (1 + total * shifted) * (-1 / n), 1 + total) / shifted

    total = _count_down(step, jnp.zeros(upper.shape), by_precision(36, 22), 2)
    # With u = x^a / Γ(1 + a), Q = 1 − u (1 + a total), and the Poisson term is u e^(−x).
    log_u = jnp.where(upper, a * log_x - log_gamma1p(a), 0.0)
    complement = (-log_u * exprel(-log_u) - a * total) * jnp.exp(jnp.where(upper, x, 0.0))
    return jnp.where(upper, complement, 1 + total)


def _continued_fraction(a: Array, x: Array, terms: int) -> Array:
    def step(tail: Array, n: Array) -> Array:
        return n * (a - n) / (x - a + (2 * n + 1) + tail)

    return a / (x - a + 1 + _count_down(step, jnp.zeros(jnp.shape(x - a)), terms, 2))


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
    series = _deviance_factor(excess, by_precision(9, 4))
    eta = excess * jnp.sqrt(2 * jnp.where(near, series, (far - log(1 + far)) / (far * far)))
    terms = by_precision(26, 12)
    coefficients, inverse = jnp.asarray(_uniform_coefficients(terms)), 1 / a

    def step(state: Any, half: Array) -> Any:
        odd, even, total = state
        n = 2 * half
        odd = coefficients[n.astype(int)] + (n + 1) * inverse * odd
        even = coefficients[n.astype(int) - 1] + n * inverse * even
        return odd, even, (total * eta + odd) * eta + even

    odd, _, total = _count_down(step, (jnp.zeros(eta.shape),) * 3, terms // 2, 1)
    sign, root = jnp.where(upper, 1.0, -1.0), jnp.sqrt(a)
    return root * (1 + odd * inverse) * mills_ratio(sign * eta * root) + sign * total


@jax.custom_jvp
def _ratio(a: Array, x: Array, log_x: Array) -> Array:
    return _expansions(a, x, log_x)


def _ratio_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Reverse mode then stores two slopes, not every step of the series.
    a, x, log_x = primals
    a_dot, _, log_x_dot = tangents
    if isinstance(a_dot, SymbolicZero):
        ratio = _ratio(a, x, log_x)
        change = jnp.zeros_like(ratio)
    else:
        ratio, slope = jax.jvp(lambda a: _expansions(a, x, log_x), (a,), (jnp.ones_like(a),))
        change = slope * a_dot
    if not isinstance(log_x_dot, SymbolicZero):
        change += (jnp.where(_is_upper(a, x, log_x), -a, a) - ratio * (a - x)) * log_x_dot
    return ratio, change


_ratio.defjvp(_ratio_jvp, symbolic_zeros=True)


@jax.jit
def log_mean_exp_power(a: Array, y: Array) -> Array:
    """The logarithm of the mean of exp(y s^(1/a)) over s in (0, 1), for finite y of either sign.

    That mean is Kummer's function M(a, a + 1, y), the continuation of P(a, −y) to negative
    arguments. JAX's `hyp1f1` loses every digit of it where y is very negative.
    """
    reach, terms = by_precision((40.0, 106), (20.0, 52))
    a, y = jnp.broadcast_arrays(a, y)
    falling, steep = y < -1, y > reach
    x = jnp.where(falling, -y, 1.0)
    tails = gamma_tails(a, x)
    saturated = tails.log_lower() + log_gamma1p(a) - a * log(x)
    by_gamma = jnp.where(tails.is_upper, saturated, log(tails.ratio) - x)

    moderate = jnp.where(falling | steep, 0.0, y)
    total = _count_down(
        lambda total, n: (total + a / (a + n)) * moderate * (1 / n), jnp.zeros(x.shape), terms, 2
    )
    large = jnp.where(steep, y, reach)
    # The fraction diverges for negative arguments, but only after it has reached full precision.
    asymptotic = -_continued_fraction(a, -large, by_precision(8, 3))
    rising = jnp.where(steep, large, 0.0) + log(jnp.where(steep, asymptotic, 1 + total))
    return jnp.where(falling, by_gamma, rising)
