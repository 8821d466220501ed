"""Mean degradation D(t), the integral of a reaction rate K(t), where it has a closed form."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._base.module import FINITE, POSITIVE, Module, within
from ..._base.tracing import as_float, by_precision
from ..._numerics.elementary import log
from ..._numerics.roots import find_root
from ..._numerics.special import log_gamma1p, log_mean_exp_power
from ..._runtime.programs import compiled
from ...laws.edges import log_age, regular, with_edges
from ...laws.law import where_valid


class Trend(Module):
    """The base of `ConstantRate`, `PowerStress` and `ReactionRate`. Call one to get D(t)."""

    def __call__(self, t: ArrayLike) -> Array:
        """The mean degradation by age t."""
        return _amount(self, as_float(t))

    @abc.abstractmethod
    def _log_amount(self, t: Array, unit: Array) -> Array:
        """log(D(t) / unit) for 0 < t < inf. D itself soon overflows under a rising stress."""

    @abc.abstractmethod
    def _log_rate(self, t: Array) -> Array:
        """log K(t) for 0 < t < inf."""

    def _log_limit(self, unit: Array) -> Array:
        """log(D(inf) / unit)."""
        return jnp.full_like(unit, jnp.inf)

    def _log_share(self, t: Array, unit: Array) -> Array:
        """log(D(t) / unit) for any t."""
        value = self._log_amount(regular(t), unit)
        return with_edges(t, value, -jnp.inf, -jnp.inf, self._log_limit(unit))

    def _age_at(self, amount: Array) -> Array:
        """The inverse of D, which is inf for an amount that is never reached."""
        return find_root(lambda t: self._log_share(t, amount), 0.0, jnp.inf)

    def _prepared(self) -> "Trend":
        """The same trend with any costly set-up done."""
        return self

    def _breakpoints(self) -> Array:
        """The ages at which one element's rate jumps or kinks."""
        return jnp.zeros(0)


@compiled
def _amount(trend: Trend, t: Array) -> Array:
    amount = jnp.exp(trend._prepared()._log_share(t, jnp.ones(())))
    return where_valid(trend, amount, t == t)


class ConstantRate(Trend):
    """Constant temperature and stress: D(t) = rate·t (Okumura 1997, equation 6).

    Attributes:
        rate: The degradation per unit of time.

    Examples:
        >>> ConstantRate(0.02)(100.0)
    """

    rate: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _log_amount(self, t: Array, unit: Array) -> Array:
        return log_age(t, unit / self.rate)

    def _log_rate(self, t: Array) -> Array:
        return jnp.log(self.rate)

    def _age_at(self, amount: Array) -> Array:
        return amount / self.rate


class PowerStress(Trend):
    """Constant temperature and a stress t^power: K(t) = rate·exp(growth·t^power).

    `rate` and `growth` are K₁ and K₂ in equation 7 of Okumura (1997). Powers 1, 2 and 3 give its
    equations 12, 14 and 16. With a negative `growth`, D(t) levels off.

    Attributes:
        rate: The rate of degradation at age 0.
        growth: How strongly the stress raises it.
        power: The power of the age in the stress.

    Examples:
        >>> PowerStress(rate=1.0, growth=1e-5, power=2)(300.0)
    """

    rate: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    growth: Array = eqx.field(converter=as_float, metadata=FINITE)
    power: Array = eqx.field(default=1.0, converter=as_float, metadata=within(0.01, 100, "[]"))

    def _exponent(self, t: Array) -> tuple[Array, Array]:
        """growth·t^power, and whether it was cut off to keep it and its derivatives finite."""
        log_most = by_precision(130.0, 21.0)
        # The stress alone may overflow where its product with the growth does not.
        unit = jnp.where(self.growth == 0, 1.0, jnp.abs(jax.lax.stop_gradient(self.growth)))
        log_size = self.power * log(t) + jnp.log(unit)
        cut = log_size > log_most
        return self.growth / unit * jnp.exp(jnp.where(cut, log_most, log_size)), cut

    def _log_amount(self, t: Array, unit: Array) -> Array:
        exponent, cut = self._exponent(t)
        value = log_age(t, unit / self.rate) + log_mean_exp_power(1 / self.power, exponent)
        return jnp.where(cut & (self.growth < 0), self._log_limit(unit), value)

    def _log_rate(self, t: Array) -> Array:
        return jnp.log(self.rate) + self._exponent(t)[0]

    def _log_limit(self, unit: Array) -> Array:
        bounded = self.growth < 0
        log_span = -jnp.log(jnp.where(bounded, -self.growth, 1.0)) / self.power
        limit = jnp.log(self.rate / unit) + log_gamma1p(1 / self.power) + log_span
        return jnp.where(bounded, limit, jnp.inf)
