"""The time that Weibull wear takes to cover a distance."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from ..._numerics.elementary import log
from ..._numerics.special import one_minus_exp

# exp(-exp(7)) has underflowed.
_LATEST_SCORE = 7.0


class CurvePassage(eqx.Module):
    """cdf(x) = exp(-(alpha0 distance / gain(x))**beta), from (12) of Christer and Wang (1995).

    Time is measured in units of `anchor`, and wear in units of the curve's value there. The unit's
    age is `start` anchors, which is 1 or 0, so `gain(x) = (start + x / anchor)**rho - start`.
    Times must be positive and finite.
    """

    anchor: Array
    start: Array
    rho: Array
    beta: Array
    # log(alpha0 distance)
    log_distance: Array

    def log_gain(self, x: Array) -> Array:
        step = x * (1 / self.anchor)
        end = self.start + step
        # The second term restores what the sum has rounded away from a short step.
        growth = self.rho * (log(end) + jax.lax.stop_gradient((step - (end - self.start)) / end))
        used = self.start > 0
        return growth + log(jnp.where(used, one_minus_exp(jnp.where(used, growth, 1.0)), 1.0))

    def time_to_gain(self, log_gain: Array) -> Array:
        """The inverse of `log_gain`."""
        used = self.start > 0
        growth = jnp.where(used, jnp.logaddexp(0.0, log_gain), log_gain) / self.rho
        return self.anchor * jnp.where(used, jnp.expm1(growth), jnp.exp(growth))

    def _exponent(self, log_gain: Array) -> Array:
        score = self.beta * (self.log_distance - log_gain)
        return jnp.exp(jnp.where(score > _LATEST_SCORE, _LATEST_SCORE, score))

    def cdf(self, x: Array) -> Array:
        return jnp.exp(-self._exponent(self.log_gain(x)))

    def tails(self, log_gain: Array) -> tuple[Array, Array]:
        """`cdf` and its complement, at the time when the curve has gained so much."""
        exponent = self._exponent(log_gain)
        return jnp.exp(-exponent), one_minus_exp(exponent)

    def ppf(self, p: Array) -> Array:
        return self.time_to_gain(self.log_distance - jnp.log(-jnp.log(p)) / self.beta)

    def cdf_from_new(self, x: Array) -> Array:
        """`cdf` where `start` is 0, for half the work. It is a Fréchet law."""
        return jnp.exp(-self._exponent(self.rho * log(x * (1 / self.anchor))))

    def rate_from_new(self) -> Array:
        """One over the mean where `start` is 0. The mean is infinite unless rho beta > 1."""
        finite = self.rho * self.beta > 1
        spread = gammaln(jnp.where(finite, 1 - 1 / (self.rho * self.beta), 1.0))
        return jnp.where(finite, jnp.exp(-self.log_distance / self.rho - spread) / self.anchor, 0.0)
