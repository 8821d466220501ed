"""Laws under which an increasing function of the variable is standard normal."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base.module import FINITE, LOGARITHM, POSITIVE
from .._base.tracing import as_float
from .._numerics.elementary import log, stored
from .._numerics.quadrature import gauss
from .._numerics.special import (
    log_ndtr,
    mills_ratio,
    ndtr,
    ndtri,
    normal_logpdf,
    normal_loss,
    normal_pdf,
    normal_tails,
)
from .._numerics.special.normal import smaller_tail
from .edges import far_reach, regular, time_survived, with_edges
from .law import Law


class NormalScoreLaw(Law):
    """cdf(t) = Φ(score(t))."""

    @abc.abstractmethod
    def _score(self, t: Array) -> Array:
        """The normal score. Where it is infinite, its derivatives are zero."""

    @abc.abstractmethod
    def _log_slope(self, t: Array) -> Array:
        """The logarithm of the score's derivative. It is never +inf."""

    @abc.abstractmethod
    def _at_score(self, z: Array) -> Array:
        """The inverse of `_score`."""

    def _sf(self, t: Array) -> Array:
        return normal_tails(self._score(t))[1]

    def _cdf(self, t: Array) -> Array:
        return normal_tails(self._score(t))[0]

    def pdf_sf_cdf(self, t: Array) -> tuple[Array, Array, Array]:
        z = stored(self._score(t))
        tail = stored(smaller_tail(z))
        above, below = jnp.where(z < 0, 1 - tail, tail), jnp.where(z < 0, tail, 1 - tail)
        return jnp.exp(normal_logpdf(z) + stored(self._log_slope(t))), above, below

    def _logsf(self, t: Array) -> Array:
        return log_ndtr(-self._score(t))

    def _logcdf(self, t: Array) -> Array:
        return log_ndtr(self._score(t))

    def _logpdf(self, t: Array) -> Array:
        return normal_logpdf(self._score(t)) + self._log_slope(t)

    def _hazard(self, t: Array) -> Array:
        z = self._score(t)
        endless = z == jnp.inf
        late = jnp.exp(self._log_slope(t)) / mills_ratio(jnp.where((z > 0) & ~endless, z, 0.0))
        early = self._pdf(t) / ndtr(jnp.where(z > 0, 0.0, -z))
        return jnp.where(endless, self._final_hazard(), jnp.where(z > 0, late, early))

    def _final_hazard(self) -> float:
        return jnp.inf

    def _quantile(self, p: Array, q: Array) -> Array:
        return self._at_score(jnp.where(p < q, 1.0, -1.0) * ndtri(jnp.where(p < q, p, q)))

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self._at_score(jax.random.normal(key, shape))


def standardised(t: Array, loc: Array, scale: Array) -> Array:
    """(t − loc) / scale, which is infinite with zero derivatives beyond `far_reach`."""
    far = jnp.abs(t - loc) > far_reach() * scale
    return jnp.where(
        far, jnp.where(t > loc, jnp.inf, -jnp.inf), jnp.where(far, 0.0, t - loc) / scale
    )


class Normal(NormalScoreLaw):
    """The normal law with mean `loc` and standard deviation `scale`.

    Example: `Normal(loc=0.0, scale=0.2).sf(0.5)`. For a duration, see also `TruncatedNormal`.

    Attributes:
        loc: The mean.
        scale: The standard deviation.
    """

    signed: ClassVar[bool] = True

    loc: Array = eqx.field(converter=as_float, metadata=FINITE)
    scale: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _score(self, t: Array) -> Array:
        return standardised(t, self.loc, self.scale)

    def _log_slope(self, t: Array) -> Array:
        return -jnp.log(self.scale)

    def _at_score(self, z: Array) -> Array:
        return self.loc + self.scale * z

    def _mean(self) -> Array:
        return self.loc

    def _restricted_mean(self, t: Array) -> Array:
        t = jnp.where(t < 0, 0.0, t)
        start, end = -self.loc / self.scale, self._score(t)
        # Each closed form subtracts small numbers on its own side of the mean.
        early = end < 0
        sign = jnp.where(early, -1.0, 1.0)
        losses = self.scale * (normal_loss(sign * start) - normal_loss(sign * end))
        closed = jnp.where(early, t, 0.0) + losses
        short = t < self.scale / 16
        span = jnp.where(short, t, 0.0) / self.scale
        direct = gauss(lambda step: ndtr(-start - step), 0.0, span, order=6)
        return jnp.where(short, self.scale * direct, closed)


class LogNormal(NormalScoreLaw):
    """The law whose logarithm is normal with mean `mu` and standard deviation `sigma`.

    Its median is exp(mu).

    Attributes:
        mu: The logarithm of the median.
        sigma: The standard deviation of the logarithm.

    Examples:
        >>> LogNormal(mu=jnp.log(42.0), sigma=0.5).mean()
    """

    mu: Array = eqx.field(converter=as_float, metadata=FINITE | LOGARITHM)
    sigma: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _score(self, t: Array) -> Array:
        z = (log(regular(t)) - self.mu) * (1 / self.sigma)
        return with_edges(t, z, -jnp.inf, -jnp.inf, jnp.inf)

    def _log_slope(self, t: Array) -> Array:
        return -log(regular(t)) - jnp.log(self.sigma)

    def _at_score(self, z: Array) -> Array:
        return jnp.exp(self.mu + self.sigma * z)

    def _final_hazard(self) -> float:
        return 0.0

    def _mean(self) -> Array:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    def _restricted_mean(self, t: Array) -> Array:
        z = self._score(t)
        # mean·Φ(z − sigma), in a form that holds also where the mean overflows.
        early = z < self.sigma
        ratio = mills_ratio(jnp.where(early, self.sigma - z, 0.0))
        mean = jnp.exp(jnp.where(early, 0.0, self.mu + self.sigma**2 / 2))
        late = mean * ndtr(z - self.sigma)
        failed_part = jnp.where(early, regular(t) * normal_pdf(z) * ratio, late)
        return time_survived(t, self._sf(t), failed_part, mean)
