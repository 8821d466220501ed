"""The standard normal law. Every function accepts ±inf, where its derivatives are zero."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
from jax import Array
from numpy.polynomial import chebyshev

from ..._base.tracing import as_float, by_precision
from ..._runtime.elementwise import elementwise
from ..._runtime.programs import library_settings
from ..elementary import polynomial
from ..polynomials import gauss_legendre
from .exponential import saturate

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# The density and the tails have underflowed by here.
_REACH = 40.0
# The polynomial for the Mills ratio converges fastest with this z in the middle of its range.
_PIVOT = 5.0


def normal_pdf(z: Array) -> Array:
    """The density φ(z)."""
    z = saturate(z, _REACH)
    return jnp.exp(-0.5 * z * z - _LOG_ROOT_TWO_PI)


def normal_logpdf(z: Array) -> Array:
    """log φ(z)."""
    overflows = jnp.abs(z) > by_precision(1e150, 1e18)
    z = jnp.where(overflows, 0.0, z)
    return jnp.where(overflows, -jnp.inf, -0.5 * z * z - _LOG_ROOT_TWO_PI)


@jax.custom_jvp
def normal_tails(z: Array) -> tuple[Array, Array]:
    """Φ(z) and 1 − Φ(z), from one error function."""
    tail = 0.5 * jax.lax.erfc(jnp.abs(z) * math.sqrt(0.5))
    return jnp.where(z < 0, tail, 1 - tail), jnp.where(z < 0, 1 - tail, tail)


@normal_tails.defjvp
@library_settings()
def _normal_tails_jvp(primals: Any, tangents: Any) -> Any:
    change = normal_pdf(primals[0]) * tangents[0]
    return normal_tails(primals[0]), (change, -change)


@elementwise(lambda value, z: jnp.where(z < 0, 1.0, -1.0) * normal_pdf(z))
def smaller_tail(z: Array) -> Array:
    """Φ(−|z|), for hot loops. XLA's float64 error function is a scalar library call on CPUs."""
    if z.dtype != jnp.float64:
        return 0.5 * jax.lax.erfc(jnp.abs(z) * math.sqrt(0.5))
    return jnp.exp(-0.5 * z * z - _LOG_ROOT_TWO_PI) * upper_mills_ratio(jnp.abs(z))


def upper_mills_ratio(z: Array) -> Array:
    """`mills_ratio` for z ≥ 0, in plain arithmetic: a polynomial in 1 / (z + `_PIVOT`)."""
    inverse = 1 / (z + _PIVOT)
    return inverse * polynomial(2 * _PIVOT * inverse - 1, _mills_coefficients(by_precision(22, 10)))


@functools.cache
def _mills_coefficients(degree: int) -> list[float]:
    def scaled(place: float) -> float:
        z = 2 * _PIVOT / (place + 1) - _PIVOT
        if z < 2:
            ratio = math.erfc(z / math.sqrt(2)) * math.exp(z * z / 2) * math.sqrt(math.pi / 2)
            return (z + _PIVOT) * ratio
        fraction = z
        for n in range(200, 0, -1):
            fraction = z + n / fraction
        return (z + _PIVOT) / fraction

    places = chebyshev.chebpts1(4 * degree)
    return chebyshev.cheb2poly(chebyshev.chebfit(places, [*map(scaled, places)], degree)).tolist()


def ndtr(z: Array) -> Array:
    """Φ(z)."""
    return normal_tails(z)[0]


def mills_ratio(z: Array) -> Array:
    """M(z) = (1 − Φ(z)) / φ(z), for z above about −10."""
    return _mills(z)[0]


def _mills(z: Array) -> tuple[Array, Array]:
    """M(z), and minus its derivative, 1 − z M(z)."""
    switch, terms = by_precision((12.0, 10), (4.0, 8))
    near = z < switch
    low, high = jnp.where(near, z, 0.0), jnp.where(near, switch, z)
    direct = jax.lax.erfc(low * math.sqrt(0.5)) * jnp.exp(0.5 * low * low) * math.sqrt(math.pi / 2)
    # Laplace's continued fraction, in 1/z so that z may be infinite.
    inverse = 1 / high
    square, tail = inverse * inverse, 0.0
    for n in range(terms, 0, -1):
        tail = n * square / (1 + tail)
    ratio = jnp.where(near, direct, inverse / (1 + tail))
    return ratio, jnp.where(near, 1 - low * direct, tail / (1 + tail))


def mills_drop(z: Array, gap: Array) -> Array:
    """M(z) − M(z + gap), also for a gap so small that the two nearly cancel."""
    z, gap = jnp.broadcast_arrays(z, gap)
    nodes, weights = gauss_legendre(by_precision(3, 2))
    ratios, slopes = _mills(z[..., None] + gap[..., None] * as_float([0.0, 1.0, *nodes]))
    close = gap < by_precision(0.01, 0.05) * jnp.maximum(z, 1.0)
    integral = gap * jnp.sum(slopes[..., 2:] * as_float(weights), axis=-1)
    return jnp.where(close, integral, ratios[..., 0] - ratios[..., 1])


def log_ndtr(z: Array) -> Array:
    """log Φ(z)."""
    negative = z < 0
    depth = jnp.where(negative & (z > -jnp.inf), -z, 0.0)
    lower = normal_logpdf(z) + jnp.log(mills_ratio(depth))
    return jnp.where(negative, lower, jnp.log1p(-ndtr(jnp.where(negative, 0.0, -z))))


def normal_loss(z: Array) -> Array:
    """The integral of 1 − Φ over (z, inf), which is the mean excess of a normal over z."""
    z = jnp.where(z > _REACH, _REACH, z)
    return normal_pdf(z) - z * ndtr(-z)


@jax.custom_jvp
def ndtri(p: Array) -> Array:
    """The inverse of Φ."""
    return jax.scipy.special.ndtri(p)


@ndtri.defjvp
@library_settings()
def _ndtri_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    z = ndtri(primals[0])
    return z, tangents[0] / normal_pdf(jnp.where(jnp.isinf(z), 0.0, z))
