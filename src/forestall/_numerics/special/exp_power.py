"""The integral of exp(±s^power), which is an incomplete gamma function of either sign."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import by_precision
from .gamma_sums import gamma_sum, prefers_fraction
from .log_gamma import log_gamma1p


@jax.jit
def log_mean_exp_power(a: Array, y: Array) -> Array:
    """The logarithm of the mean of exp(y s^(1/a)) over s in (0, 1), for finite y and a ≤ 100.

    That mean is Kummer's function M(a, a + 1, y). JAX's `hyp1f1` loses every digit of it where y
    is very negative.
    """
    a, y = jnp.broadcast_arrays(a, y)
    reach, terms = by_precision((40.0, 106), (20.0, 60))
    saturated, steep = prefers_fraction(a, -y), y > reach
    rising = (y > 0) & ~steep
    # For a positive y the fraction diverges, but only after it has reached full precision.
    total = gamma_sum(
        a,
        -y,
        saturated | steep,
        rising,
        terms=terms,
        fraction_terms=jnp.where(steep, by_precision(8, 3), terms),
    )
    x = jnp.where(saturated, -y, 1.0)
    log_whole = log_gamma1p(a) - a * jnp.log(x)
    rest = jnp.exp(jnp.where(saturated, y - log_whole, 0.0)) * total
    factor = jnp.where(rising, 1 + a * total, jnp.where(steep, -total, total))
    exponent = jnp.where(saturated, log_whole, jnp.where(rising, 0.0, y))
    return exponent + jnp.log(jnp.where(saturated, 1 - rest, factor))
