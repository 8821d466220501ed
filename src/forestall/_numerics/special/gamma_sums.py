"""The series and continued fraction behind the incomplete gamma function.

They share one loop with one division a step, which keeps both compilation and running cheap.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import as_float, by_precision


def fraction_start() -> float:
    """Below this x the continued fraction is too slow, whatever the shape."""
    return by_precision(3.0, 1.5)


def prefers_fraction(a: Array, x: Array) -> Array:
    """Whether the continued fraction for Q converges faster than the series for P."""
    return (x >= a) & (x >= fraction_start())


def gamma_sum(
    a: Array,
    x: Array,
    fraction: Array,
    alternating: Array | None = None,
    *,
    terms: int,
    fraction_terms: Array | None = None,
) -> Array:
    """P(a, x) over the Poisson term x^a e^(−x) / Γ(a + 1), by its power series.

    Where `fraction`, it is Q(a, x) over that term, by Legendre's continued fraction. Where
    `alternating`, it is the sum of (−x)ⁿ / (n! (a + n)) over n ≥ 1.
    """

    def step(n: Array, total: Array) -> Array:
        shifted = a + n
        carried = 1 + total
        if alternating is not None:
            carried = jnp.where(alternating, (1 + total * shifted) * (-1 / n), carried)
        above, below = n * (a - n), x - a + (2 * n + 1) + total
        if fraction_terms is not None:
            used = n <= fraction_terms
            above, below = jnp.where(used, above, 0.0), jnp.where(used, below, 1.0)
        return jnp.where(fraction, above, x * carried) / jnp.where(fraction, below, shifted)

    def two_steps(index: Array, total: Array) -> Array:
        n = terms - 2 * as_float(index)
        return step(n - 1, step(n, total))

    total = jax.lax.fori_loop(0, terms // 2, two_steps, jnp.zeros(jnp.shape(x + a)))
    series = 1 + total if alternating is None else jnp.where(alternating, total, 1 + total)
    return jnp.where(fraction, a / jnp.where(fraction, x - a + 1 + total, 1.0), series)
