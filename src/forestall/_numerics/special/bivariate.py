"""Two standard normal variables with a correlation that is not negative."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import by_precision, float_info
from ..._runtime.derivatives import when_any
from ..._runtime.programs import library_settings
from ..quadrature import gauss
from .normal import ndtr, normal_pdf, normal_tails

# No probability is asked for to this absolute accuracy.
_NEGLIGIBLE = 1e-30


def normal_rise(h: Array, k: Array, parting: Array) -> tuple[Array, Array]:
    """P(X < h, Y ≥ k) and P(X < h, Y < k), for finite h and k.

    `parting` is sqrt((1 − ρ) / (1 + ρ)), which stays exact as the correlation ρ nears 1.
    """
    # Below this the two variables are one, to rounding.
    least = by_precision(1e-30, 1e-10)
    return _rise(*jnp.broadcast_arrays(h, k, jnp.where(parting > least, parting, least)))


@jax.custom_jvp
def _rise(h: Array, k: Array, parting: Array) -> tuple[Array, Array]:
    (under_h, over_h), (under_k, over_k) = normal_tails(h), normal_tails(k)
    between = jnp.where(h + k > 0, over_k - over_h, under_h - under_k)
    below, above = jnp.minimum(under_h, under_k), jnp.minimum(over_h, over_k)
    # The integral is at most the less of those two, which is mostly lost in rounding.
    lost = float_info().eps * jnp.minimum(jnp.abs(between), below) + _NEGLIGIBLE
    apart = _apart(h, k, parting, jnp.minimum(below, above) > lost)
    return jnp.maximum(between, 0.0) + apart, jnp.maximum(below - apart, 0.0)


def _apart(h: Array, k: Array, parting: Array, wanted: Array) -> Array:
    """P(X ≥ max(h, k), Y < min(h, k)), as the integral of the joint density over the correlation.

    In the logarithm of `parting` the integrand is one smooth bump, and the rule covers just that.
    """
    a, b = jnp.abs(h - k) / math.sqrt(8), jnp.abs(h + k) / math.sqrt(8)
    # The bump has fallen below the precision where |a / x − b x| is `reach`, or x is that small.
    reach, smallest = by_precision((5.0, 1e-9), (3.5, 1e-5))
    root = reach + jnp.sqrt(reach**2 + 4 * a * b)
    high = jnp.minimum(parting, root / (2 * b))
    low = jnp.clip(2 * a / root, smallest * high, high)

    def bump(place: Array) -> Array:
        x = jnp.exp(place)
        return x / (1 + x * x) * jnp.exp(-((a / x - b * x) ** 2))

    def integral() -> Array:
        area = gauss(bump, jnp.log(low), jnp.log(high), order=by_precision(32, 16))
        return jnp.where(wanted, jnp.exp(-jnp.maximum(h * h, k * k) / 2) * area / math.pi, 0.0)

    return when_any(jnp.any(wanted & (low < high)), integral, jnp.zeros_like(h))


@_rise.defjvp
@library_settings()
def _rise_jvp(primals: Any, tangents: Any) -> Any:
    (h, k, parting), (dh, dk, dparting) = primals, tangents
    odd, even = (k - h) / (2 * parting), parting * (k + h) / 2
    # The score of k given X = h is `even + odd`, and that of h given Y = k is `even − odd`.
    stays, rises = normal_tails(even + odd)
    swing = 2 * normal_pdf(h) * normal_pdf(even + odd) / (1 + parting**2)
    moved = swing * dparting - normal_pdf(k) * ndtr(even - odd) * dk
    entered = normal_pdf(h) * dh
    return _rise(*primals), (rises * entered + moved, stays * entered - moved)
