"""The gamma law."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._base.module import POSITIVE
from .._base.tracing import as_float
from .._numerics.elementary import log, stored
from .._numerics.special import Tails, gamma_tails, log_or_minus_inf, log_poisson_term
from .edges import (
    far_reach,
    is_regular,
    log_ratio,
    power_at_zero,
    regular,
    time_survived,
    with_edges,
)
from .tail_law import TailLaw


class Gamma(TailLaw):
    """pdf(t) = (t / scale)^(shape − 1) exp(−t / scale) / (scale Γ(shape)).

    Its mean is `shape * scale`.

    Attributes:
        shape: The hazard rises if it is above 1, and falls if it is below.
        scale: The mean over `shape`.

    Examples:
        >>> Gamma(shape=3.0, scale=14.0).sf(60.0)
    """

    shape: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    scale: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _reduced(self, t: Array) -> tuple[Array, Array, Array]:
        """t / scale, then the same and its logarithm with 1 in place of an edge."""
        x = jax.lax.stop_gradient(t / self.scale)
        x = jnp.where(x > far_reach(), jnp.inf, x)
        age = jnp.where(is_regular(x), t, jax.lax.stop_gradient(self.scale))
        return x, age / self.scale, log_ratio(age, self.scale)

    def _split(self, t: Array, extra_shape: ArrayLike = 0.0) -> Tails:
        edge, x, log_x = self._reduced(t)
        return gamma_tails(self.shape + extra_shape, jnp.where(is_regular(edge), x, edge), log_x)

    def _logpdf(self, t: Array) -> Array:
        edge, x, log_x = self._reduced(t)
        value = log_poisson_term(self.shape, x, log_x) - log_x
        value += jnp.log(self.shape) - jnp.log(self.scale)
        at_zero = log_or_minus_inf(power_at_zero(self.shape, self.scale))
        return with_edges(edge, value, -jnp.inf, at_zero, -jnp.inf)

    def _pdf(self, t: Array) -> Array:
        density = jnp.exp(jnp.where(t == 0, 0.0, self._logpdf(t)))
        return jnp.where(t == 0, power_at_zero(self.shape, self.scale), density)

    def pdf_sf_cdf(self, t: Array) -> tuple[Array, Array, Array]:
        # Relative to the mean, the terms of the exponent do not cancel at a large shape.
        shape, mean = self.shape, self._mean()
        at_mean = stored(log_poisson_term(shape, shape, log(shape)) - log(self.scale))
        share = regular(t) * stored(1 / mean)
        log_share = stored(log(share))
        density = jnp.exp(at_mean + shape * (log_share - (share - 1)) - log_share)
        below, above = self.cdf_sf(t)
        return jnp.where(is_regular(t), density, 0.0), above, below

    def _hazard(self, t: Array) -> Array:
        tails = self._split(t)
        # In the upper tail, the exponential that density and survival share cancels exactly.
        late = self.shape / self.scale / (self._reduced(t)[1] * tails.ratio)
        early = self._pdf(jnp.where(t == 0, -1.0, t)) / jnp.where(
            tails.is_upper, 1.0, tails.upper()
        )
        at_zero = power_at_zero(self.shape, self.scale)
        hazard = jnp.where(tails.is_upper, late, early)
        return with_edges(self._reduced(t)[0], hazard, 0.0, at_zero, 1 / self.scale)

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.scale * jax.random.gamma(key, self.shape, shape)

    def _mean(self) -> Array:
        return self.shape * self.scale

    def _restricted_mean(self, t: Array) -> Array:
        # The integral of s·pdf(s) is the mean times the cdf of the next shape.
        extra = as_float([0.0, 1.0]).reshape(2, *[1] * jnp.ndim(t + self._mean()))
        tails = self._split(t, extra)
        return time_survived(t, tails.upper()[0], self._mean() * tails.lower()[1], self._mean())
