"""Laws with a simple cumulative hazard H, so that sf = exp(−H)."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._base.module import POSITIVE
from .._base.tracing import as_float, by_precision
from .._numerics.elementary import log, stored
from .._numerics.quadrature import gauss
from .._numerics.special import (
    exprel,
    log_gamma1p,
    log_one_minus_exp,
    log_or_minus_inf,
    one_minus_exp,
)
from .._numerics.special.gamma_sums import gamma_sum, prefers_fraction
from .._runtime.programs import library_settings
from .edges import (
    clamp,
    cumulative_hazard_at,
    is_regular,
    log_age,
    power_at_zero,
    regular,
    with_edges,
)
from .law import Law

# exp(−H) is 0 once log H passes this. Stopping there keeps its derivatives from being 0·inf.
_LOG_CERTAIN = 7.0


def _log_overflow() -> float:
    return by_precision(690.0, 76.0)


class Exponential(Law):
    """A constant hazard: sf(t) = exp(−t / scale), with mean `scale`.

    Attributes:
        scale: The mean life, which is 1 over the failure rate.

    Examples:
        >>> Exponential(scale=1000.0).cdf(24.0)
    """

    scale: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _logsf(self, t: Array) -> Array:
        age = jnp.where((t >= 0) & (t < jnp.inf), t, 0.0)
        return jnp.where(t == jnp.inf, -jnp.inf, -age / self.scale)

    def _sf(self, t: Array) -> Array:
        return jnp.exp(-self._cumulative(t))

    def _cdf(self, t: Array) -> Array:
        return one_minus_exp(self._cumulative(t))

    def _cumulative(self, t: Array) -> Array:
        certain = 1000 * self.scale
        return jnp.where(t < 0, 0.0, jnp.where(t < certain, t, certain)) * (1 / self.scale)

    def _pdf(self, t: Array) -> Array:
        return self._hazard(t) * self._sf(t)

    def _logpdf(self, t: Array) -> Array:
        return jnp.where(t < 0, -jnp.inf, self._logsf(t) - jnp.log(self.scale))

    def _hazard(self, t: Array) -> Array:
        return jnp.where(t < 0, 0.0, 1 / self.scale)

    def _quantile(self, p: Array, q: Array) -> Array:
        return self.scale * cumulative_hazard_at(p, q)

    def _mean(self) -> Array:
        return self.scale

    def _restricted_mean(self, t: Array) -> Array:
        return self.scale * self._cdf(t)


class Weibull(Law):
    """sf(t) = exp(−(t / scale)^shape). The hazard rises if `shape` > 1 and falls if it is below.

    Attributes:
        shape: Often written β.
        scale: The characteristic life η, by which 63 % have failed.

    Examples:
        >>> Weibull(shape=2.5, scale=500.0).ppf(0.1)
    """

    shape: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    scale: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _log_cumulative(self, t: Array) -> Array:
        return self.shape * log_age(t, self.scale)

    def _cumulative(self, t: Array) -> Array:
        # `sf`, `cdf` and `pdf` all start from this, so a compiler shares it between them.
        power = self._log_cumulative(t)
        edge = jnp.where(t > 0, _LOG_CERTAIN, -jnp.inf)
        return jnp.exp(jnp.where(is_regular(t) & (power < _LOG_CERTAIN), power, edge))

    def _sf(self, t: Array) -> Array:
        return jnp.exp(-self._cumulative(t))

    def _cdf(self, t: Array) -> Array:
        return one_minus_exp(self._cumulative(t))

    def _pdf(self, t: Array) -> Array:
        cumulative = self._cumulative(t)
        density = cumulative * jnp.exp(-cumulative) * (self.shape * (1 / regular(t)))
        return jnp.where(t == 0, power_at_zero(self.shape, self.scale), density)

    def pdf_sf_cdf(self, t: Array) -> tuple[Array, Array, Array]:
        return _weibull_kernel(self.shape, self.scale, t)[:3]

    def _logsf(self, t: Array) -> Array:
        return with_edges(t, -_exp_or_inf(self._log_cumulative(t)), 0.0, 0.0, -jnp.inf)

    def _logcdf(self, t: Array) -> Array:
        power = self._log_cumulative(t)
        tiny = is_regular(t) & (power < by_precision(-40.0, -18.0))
        return jnp.where(tiny, power, log_one_minus_exp(jnp.where(tiny, 1.0, self._cumulative(t))))

    def _log_hazard(self, t: Array) -> Array:
        # The second derivative of a quotient cubes the scale, which soon leaves float32.
        log_rate = jnp.log(self.shape) - jnp.log(self.scale)
        return log_rate + (self.shape - 1) * log_age(t, self.scale)

    def _logpdf(self, t: Array) -> Array:
        at_zero = log_or_minus_inf(power_at_zero(self.shape, self.scale))
        return with_edges(t, self._log_hazard(t) + self._logsf(t), -jnp.inf, at_zero, -jnp.inf)

    def _hazard(self, t: Array) -> Array:
        at_zero, at_end = (power_at_zero(k, self.scale) for k in (self.shape, 2 - self.shape))
        return with_edges(t, _exp_or_inf(self._log_hazard(t)), 0.0, at_zero, at_end)

    def _quantile(self, p: Array, q: Array) -> Array:
        return self.scale * jnp.exp(jnp.log(cumulative_hazard_at(p, q)) / self.shape)

    def _mean(self) -> Array:
        return self.scale * jnp.exp(log_gamma1p(1 / self.shape))

    def _restricted_mean(self, t: Array) -> Array:
        # mean·P(1 / shape, H), in which the mean times the Poisson term is just t·sf(t). The slow
        # case of the sums, a large 1 / shape close to H, needs an age of over 1e50 scales.
        a, cumulative = 1 / self.shape, self._cumulative(t)
        late = prefers_fraction(a, cumulative) | (t == jnp.inf)
        ratio = gamma_sum(a, cumulative, late, terms=by_precision(44, 24))
        part = jnp.where((t < 0) | (t == jnp.inf), 0.0, t) * (jnp.exp(-cumulative) * ratio)
        return jnp.where(late, self._mean() - part, part)


@jax.custom_jvp
def _weibull_terms(
    shape: Array, scale: Array, t: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The density, sf, cdf, cumulative hazard and log(t / scale)."""
    log_share = stored(log(t * (1 / scale)))
    power = jnp.where(shape * log_share < _LOG_CERTAIN, shape * log_share, _LOG_CERTAIN)
    cumulative = stored(jnp.exp(jnp.where(t > 0, power, -jnp.inf)))
    survival = stored(jnp.exp(-cumulative))
    density = jnp.where(is_regular(t), cumulative * survival * (shape * stored(1 / t)), 0.0)
    return density, survival, one_minus_exp(cumulative), cumulative, log_share


# A model's many calls share one trace.
_weibull_kernel = jax.jit(_weibull_terms)


@_weibull_terms.defjvp
@library_settings()
def _weibull_terms_jvp(primals: Any, tangents: Any) -> Any:
    """The closed-form scores, with which a further derivative costs a few multiplications."""
    (shape, scale, t), (d_shape, d_scale, d_t) = primals, tangents
    density, survival, _, cumulative, log_share = terms = _weibull_kernel(*primals)
    inside = (cumulative > 0) & (survival > 0)
    # XLA keeps a quotient in memory. It would repeat a bare logarithm for every derivative.
    log_share = jnp.where(inside, log_share, 0.0) / jnp.where(inside, 1.0, 2.0)
    d_log_t = jnp.where(inside, d_t * (1 / jnp.where(inside, t, 1.0)), 0.0)
    d_log_share = d_log_t - d_scale * (1 / scale)
    d_power = d_shape * log_share + shape * d_log_share
    d_density = density * ((1 - cumulative) * d_power + d_shape * (1 / shape) - d_log_t)
    d_cdf = cumulative * survival * d_power
    return terms, (d_density, -d_cdf, d_cdf, cumulative * d_power, d_log_share)


class Gompertz(Law):
    """A hazard that grows exponentially: sf(t) = exp(−shape (exp(t / scale) − 1)).

    The hazard starts from `shape / scale`.

    Attributes:
        shape: The first hazard, in units of 1 / `scale`.
        scale: The time in which the hazard grows by a factor of e.

    Examples:
        >>> Gompertz(shape=0.01, scale=80.0).mean()
    """

    shape: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    scale: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _reduced(self, t: Array) -> tuple[Array, Array]:
        """Whether the cumulative hazard overflows, and t / scale if it does not."""
        over = t > self.scale * (_log_overflow() - jnp.log(jnp.maximum(self.shape, 1.0)))
        return over, jnp.where(over | (t < 0), 0.0, t) / self.scale

    def _logsf(self, t: Array) -> Array:
        over, x = self._reduced(t)
        return jnp.where(over, -jnp.inf, -self.shape * x * exprel(x))

    def _capped(self, t: Array) -> Array:
        return clamp(t, -jnp.inf, self._age_at(math.exp(_LOG_CERTAIN)))

    def _sf(self, t: Array) -> Array:
        return jnp.exp(self._logsf(self._capped(t)))

    def _cdf(self, t: Array) -> Array:
        return one_minus_exp(-self._logsf(self._capped(t)))

    def _logcdf(self, t: Array) -> Array:
        return log_one_minus_exp(-self._logsf(self._capped(t)))

    def _pdf(self, t: Array) -> Array:
        return self._hazard(self._capped(t)) * self._sf(t)

    def _logpdf(self, t: Array) -> Array:
        log_hazard = jnp.log(self.shape / self.scale) + self._reduced(t)[1]
        return jnp.where(t < 0, -jnp.inf, log_hazard + self._logsf(t))

    def _hazard(self, t: Array) -> Array:
        over, x = self._reduced(t)
        return jnp.where(over, jnp.inf, jnp.where(t < 0, 0.0, self.shape / self.scale * jnp.exp(x)))

    def _age_at(self, cumulative: ArrayLike) -> Array:
        return self.scale * jnp.log1p(cumulative / self.shape)

    def _quantile(self, p: Array, q: Array) -> Array:
        return self._age_at(cumulative_hazard_at(p, q))

    def _restricted_mean(self, t: Array) -> Array:
        # Between these cumulative hazards one Gauss panel is exact, whatever the shape.
        levels = as_float([0.0, 1e-12, 1e-3, 0.3, 5.0, 40.0])
        ages = self._age_at(levels.reshape(-1, *[1] * jnp.ndim(t + self.shape + self.scale)))
        ends = jnp.where(t > ages[1:], ages[1:], t)
        reached = t > ages[:-1]
        parts = gauss(self._sf, ages[:-1], jnp.where(reached, ends, ages[:-1]))
        return jnp.where(t == 0, t, parts.sum(axis=0))


def _exp_or_inf(x: Array) -> Array:
    overflows = x > _log_overflow()
    return jnp.where(overflows, jnp.inf, jnp.exp(jnp.where(overflows, 0.0, x)))
