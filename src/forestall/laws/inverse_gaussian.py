"""The inverse Gaussian law."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base.module import POSITIVE
from .._base.tracing import as_float
from .._numerics.elementary import log
from .._numerics.special import (
    Tails,
    crossing_tails,
    mills_drop,
    mills_ratio,
    ndtr,
    normal_logpdf,
    normal_pdf,
)
from .edges import far_reach, time_survived
from .tail_law import TailLaw


class InverseGaussian(TailLaw):
    """The time for a Brownian motion with drift to reach a level. Its mean is `mu`.

    pdf(t) = sqrt(shape / (2π t³)) exp(−shape (t − mu)² / (2 mu² t)), with variance mu³ / shape.
    It is SciPy's `invgauss(mu / shape, scale=shape)`.

    Attributes:
        mu: The mean.
        shape: A larger value gives less spread.

    Examples:
        >>> InverseGaussian(mu=100.0, shape=400.0).cdf(50.0)
    """

    mu: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    shape: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _scores(self, t: Array) -> tuple[Array, Array, Array, Array]:
        """Whether t is in range, a safe t, its normal score, and sqrt(shape / t)."""
        reach = far_reach()
        inside = (t > self.mu / reach) & (t < self.mu * reach)
        age = jnp.where(inside, t, jax.lax.stop_gradient(self.mu))
        root = jnp.sqrt(self.shape / age)
        return inside, age, root * (age - self.mu) / self.mu, root

    def _split(self, t: Array) -> Tails:
        inside, _, z, root = self._scores(t)
        log_term, ratio, upper = crossing_tails(z, root)
        log_term = jnp.where(inside, log_term, -jnp.inf)
        return Tails(log_term, ratio, jnp.where(inside, upper, t > self.mu))

    def _logpdf(self, t: Array) -> Array:
        inside, age, z, root = self._scores(t)
        return jnp.where(inside, normal_logpdf(z) + log(root) - log(age), -jnp.inf)

    def _hazard(self, t: Array) -> Array:
        inside, age, _, root = self._scores(t)
        tails = self._split(t)
        early = self._pdf(t) / jnp.where(tails.is_upper, 1.0, tails.upper())
        late = jnp.where(inside, root / age / tails.ratio, self.shape / self.mu / (2 * self.mu))
        return jnp.where(tails.is_upper, late, early)

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        # Michael, Schucany and Haas (1976): a squared normal score has two roots to choose from.
        score_key, side_key = jax.random.split(key)
        half = jax.random.normal(score_key, shape) ** 2 * self.mu / (2 * self.shape)
        factor = 1 + half + jnp.sqrt(half) * jnp.sqrt(half + 2)
        late = jax.random.uniform(side_key, shape) * (1 + factor) < 1
        return self.mu * jnp.where(late, factor, 1 / factor)

    def _mean(self) -> Array:
        return self.mu

    def _restricted_mean(self, t: Array) -> Array:
        inside, age, z, root = self._scores(t)
        early = z < 1
        drop = mills_drop(jnp.where(early, -z, 0.0), 2 * root * age / self.mu)
        late = ndtr(z) - normal_pdf(z) * mills_ratio(z + 2 * root)
        share = jnp.where(inside, jnp.where(early, normal_pdf(z) * drop, late), t > self.mu)
        return time_survived(t, self._sf(t), self.mu * share, self.mu)
