"""The log-logistic law."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base.module import POSITIVE
from .._base.tracing import as_float
from .._numerics.special import Tails, log_or_minus_inf
from .edges import is_regular, log_age, power_at_zero, regular, with_edges
from .tail_law import TailLaw


class LogLogistic(TailLaw):
    """sf(t) = 1 / (1 + (t / scale)^shape), with median `scale`.

    Its tail is heavy: the mean is infinite unless `shape` > 1. It is SciPy's `fisk`.

    Attributes:
        shape: A larger value gives less spread.
        scale: The median.

    Examples:
        >>> LogLogistic(shape=3.0, scale=40.0).hazard(50.0)
    """

    shape: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    scale: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _split(self, t: Array) -> Tails:
        log_odds = self.shape * log_age(t, self.scale)
        upper = jnp.where(is_regular(t), log_odds > 0, t > 0)
        log_term = jnp.where(is_regular(t), jnp.where(upper, -log_odds, log_odds), -jnp.inf)
        return Tails(log_term, 1 / (1 + jnp.exp(log_term)), upper)

    def _hazard(self, t: Array) -> Array:
        hazard = self._cdf(t) * (self.shape * (1 / regular(t)))
        return with_edges(t, hazard, 0.0, power_at_zero(self.shape, self.scale), 0.0)

    def _pdf(self, t: Array) -> Array:
        below, above = self.cdf_sf(t)
        density = below * above * (self.shape * (1 / regular(t)))
        return jnp.where(t == 0, power_at_zero(self.shape, self.scale), density)

    def _logpdf(self, t: Array) -> Array:
        tails = self._split(t)
        value = tails.log_term + jnp.log(self.shape * tails.ratio**2) - jnp.log(regular(t))
        return jnp.where(t == 0, log_or_minus_inf(power_at_zero(self.shape, self.scale)), value)

    def _quantile(self, p: Array, q: Array) -> Array:
        return self.scale * jnp.exp((jnp.log(p) - jnp.log(q)) / self.shape)

    def _mean(self) -> Array:
        shape = jnp.where(self.shape > 1, self.shape, 2.0)
        # sin(π / shape), from the nearer zero of the sine.
        sine = jnp.sin(jnp.pi * jnp.where(shape < 2, shape - 1, 1.0) / shape)
        return jnp.where(self.shape > 1, self.scale * jnp.pi / (shape * sine), jnp.inf)
