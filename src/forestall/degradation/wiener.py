"""The Wiener process."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base.module import FINITE, POSITIVE
from .._base.tracing import as_float
from .._numerics.special import crossing_tails, log_one_minus_exp
from ..laws import Law, Normal
from .process import Process


class WienerProcess(Process):
    """Wear with independent normal increments, of mean `drift`·span and variance `sigma`²·span.

    The reading can recover. Its first passage is inverse Gaussian on the clock, and defective if
    the drift leads away from the level. See `Process` for `initial`, `power` and `falling`.

    Attributes:
        drift: The mean wear per unit of the clock.
        sigma: The standard deviation of the wear over one unit of the clock.

    Examples:
        >>> WienerProcess(drift=2.0, sigma=0.4).first_passage(10.0).ppf(0.01)
    """

    drift: Array = eqx.field(converter=as_float, metadata=FINITE)
    sigma: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _wear(self, span: Array) -> Law:
        return Normal(self.drift * span, self.sigma * jnp.sqrt(span))

    def _mean_wear(self) -> Array:
        return self.drift

    def _heading(self) -> Array:
        return self.drift

    def _approach(self, level: Array) -> Array:
        return self._sign * self._toward(level) * self.drift

    def _advance(self, level: Array, span: Array) -> Law:
        return Normal(self._approach(level) * span, self.sigma * jnp.sqrt(span))

    def _log_reach(self, level: Array, distance: Array) -> tuple[Array, Array]:
        approach = self._approach(level)
        ever = jnp.where(approach < 0, 2 * approach * distance / self.sigma**2, 0.0)
        return ever, log_one_minus_exp(-ever)

    def _log_passage(self, level: Array, distance: Array, span: Array) -> tuple[Array, Array]:
        # The paths that do reach the level against the drift behave as if it were reversed.
        approach, root = self._approach(level), jnp.sqrt(span)
        speed = jnp.where(approach < 0, -approach, approach)
        barrier = distance / self.sigma / root
        tails = crossing_tails(speed / self.sigma * root - barrier, barrier)
        ever, never = self._log_reach(level, distance)
        unpassed = jnp.logaddexp(jnp.where(approach < 0, never, 0.0), ever + tails.log_upper())
        passed = ever + tails.log_lower()
        rare = passed < -1
        unpassed = jnp.where(rare, log_one_minus_exp(jnp.where(rare, -passed, 1.0)), unpassed)
        return passed, jnp.where(approach < 0, unpassed, tails.log_upper())
