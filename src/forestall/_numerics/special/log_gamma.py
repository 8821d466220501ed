"""The logarithm of the gamma function, and of the Poisson term that holds it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import by_precision
from ..._runtime.elementwise import elementwise
from ..elementary import log, polynomial

# From this shape on, Stirling's series and the uniform expansion reach full precision.
LARGE_SHAPE = 10
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def _zeta(n: int, terms: int = 1000) -> float:
    """Riemann's ζ(n) for n ≥ 2, by the Euler–Maclaurin formula. SciPy is slow to import."""
    tail = terms**-n * (terms / (n - 1) + 1 / 2 + n / (12 * terms))
    return math.fsum([tail, *np.arange(1.0, terms) ** -n])


def _stirling_remainder(a: Array) -> Array:
    inverse = 1 / a
    return inverse * polynomial(inverse * inverse, _STIRLING[: by_precision(7, 2)])


@elementwise(lambda value, a: jnp.log(a + LARGE_SHAPE) + _digamma_remainder(a))
def log_gamma1p(a: Array) -> Array:
    """log Γ(1 + a) for a ≥ 0, with full relative accuracy near 0."""
    near, shift = a < 1 / 8, by_precision(LARGE_SHAPE, 4)
    small = jnp.where(near, a, 0.0)
    taylor = [(-1) ** n * _zeta(n) / n for n in range(2, by_precision(18, 9))]
    series = small * polynomial(small, [-np.euler_gamma, *taylor])
    # Γ(1 + a) = Γ(1 + b) / ((a + 1) ... (a + shift)), with each factor taken relative to b.
    b = a + shift
    inverse = 1 / b
    product = math.prod((a + n) * inverse for n in range(1, shift))
    stirling = (a + 0.5) * log(b) - b + 0.5 * math.log(2 * math.pi) + _stirling_remainder(b)
    return jnp.where(near, series, stirling - log(jnp.asarray(product)))


def deviance_factor(excess: Array, terms: int) -> Array:
    """(μ − log(1 + μ)) / μ² for μ = `excess`, by the series of artanh in r = μ / (2 + μ)."""
    inverse = 1 / (2 + excess)
    r = excess * inverse
    series = polynomial(r * r, [2 / (2 * n + 3) for n in range(terms)])
    return inverse * (1 - r * inverse * series)


@elementwise(lambda value, *at: poisson_slope(*at), None, lambda value, a, x, log_x: a - x)
def log_poisson_term(a: Array, x: Array, log_x: Array) -> Array:
    """log(x^a e^(−x) / Γ(a + 1)), without the cancellation of its terms at large a.

    Derivatives in x pass through `log_x`, which must be its logarithm.
    """
    large = a >= LARGE_SHAPE
    direct = a * log_x - x - log_gamma1p(a)
    a = jnp.where(large, a, LARGE_SHAPE)
    log_a, near = log(a), (x > a / 2) & (x < 2 * a)
    excess = jnp.where(near, x - a, 0.0) / a
    series = a * excess * excess * deviance_factor(excess, by_precision(15, 7))
    deviance = jnp.where(near, series, x - a - a * (log_x - log_a))
    saddle = -deviance - 0.5 * (log_a + math.log(2 * math.pi)) - _stirling_remainder(a)
    return jnp.where(large, saddle, direct)


def _digamma_remainder(a: Array) -> Array:
    """ψ(1 + a) − log(a + `LARGE_SHAPE`)."""
    inverse = 1 / (a + LARGE_SHAPE)
    series = [(2 * n + 1) * factor for n, factor in enumerate(_STIRLING[: by_precision(7, 2)])]
    steps = jnp.arange(1, LARGE_SHAPE, dtype=float).reshape(-1, *[1] * jnp.ndim(a))
    harmonic = jnp.sum(1 / (a + steps), axis=0)
    return -harmonic - inverse * (0.5 + inverse * polynomial(inverse * inverse, series))


@jax.jit
def poisson_slope(a: Array, x: Array, log_x: Array) -> Array:
    """The derivative of `log_poisson_term` in a, which is log x − ψ(1 + a)."""
    b = a + LARGE_SHAPE
    near = (x > b / 2) & (x < 2 * b)
    # x / b would round away the small difference that matters at a large shape.
    excess = jnp.where(near, x - a - LARGE_SHAPE, 0.0) / b
    return jnp.where(near, jnp.log1p(excess), log_x - jnp.log(b)) - _digamma_remainder(a)
