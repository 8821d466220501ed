"""The law of an inverse Gaussian increment."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.module import POSITIVE
from .._numerics.special import normal_logpdf
from .._numerics.tracing import as_float
from ..laws.edges import regular, with_edges
from ..laws.law import Law
from .crossing import crossing_tails


class InverseGaussian(Law):
    """The inverse Gaussian law with mean `mu`."""

    mu: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    shape: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _scores(self, t: Array) -> tuple[Array, Array]:
        barrier = jnp.sqrt(self.shape / regular(t))
        return barrier * regular(t) / self.mu, barrier

    def _logsf(self, t: Array) -> Array:
        return with_edges(t, crossing_tails(*self._scores(t)).log_upper(), 0.0, 0.0, -jnp.inf)

    def _logcdf(self, t: Array) -> Array:
        return with_edges(t, crossing_tails(*self._scores(t)).log_lower(), -jnp.inf, -jnp.inf, 0.0)

    def _logpdf(self, t: Array) -> Array:
        travel, barrier = self._scores(t)
        value = normal_logpdf(travel - barrier) + jnp.log(barrier / regular(t))
        return with_edges(t, value, -jnp.inf, -jnp.inf, -jnp.inf)

    def _mean(self) -> Array:
        return self.mu

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        first, second = jax.random.split(key)
        w = jax.random.normal(first, shape) ** 2 * self.mu / (2 * self.shape)
        factor = 1 + w + jnp.sqrt(w * (w + 2))
        large = jax.random.uniform(second, shape) * (1 + factor) < 1
        return self.mu * jnp.where(large, factor, 1 / factor)
