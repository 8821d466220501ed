"""Normal scatter about a trend, and the age at which it passes a level."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._base.module import POSITIVE, Module, expecting
from ..._base.tracing import as_float, by_precision
from ...laws.edges import is_regular, regular
from ...laws.law import Law, where_valid
from ...laws.normals import NormalScoreLaw
from .trends import Trend


class NormalTrend(Module):
    """Degradation that is normal with mean D(t) = `trend(t)` and standard deviation `cv`·D(t).

    This is the model of Okumura (1997). Each unit follows the trend times a factor of its own.

    Attributes:
        trend: The mean degradation as a function of age.
        cv: The coefficient of variation: the standard deviation over the mean.

    Examples:
        >>> NormalTrend(ConstantRate(1.0), cv=0.1).first_passage(500.0).cdf(450.0)
    """

    trend: Trend = eqx.field(metadata=expecting("a ConstantRate, PowerStress or ReactionRate"))
    cv: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def mean(self, t: ArrayLike) -> Array:
        """The mean degradation at age t.

        Args:
            t: The ages.

        Returns:
            D(t).
        """
        return where_valid(self, self.trend(t))

    def first_passage(self, level: ArrayLike) -> Law:
        """The law of the age at which the degradation passes `level`.

        Its cdf is Φ((D(t) − level) / (cv D(t))), equation 4 of Okumura (1997). It is defective:
        a share Φ(−1/cv) of the units never gets there, and more if D levels off. So its mean is
        infinite.

        Args:
            level: The degradation to be reached.

        Returns:
            A law, which any model takes.
        """
        return TrendPassage(self.trend, self.cv, level)


class TrendPassage(NormalScoreLaw):
    """The first-passage law of a `NormalTrend`."""

    trend: Trend
    cv: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    level: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _progress(self, t: Array) -> tuple[Array, Array]:
        """Whether D(t) is negligible beside the level, and log(D(t) / level) if it is not."""
        log_share = self.trend._log_share(t, self.level)
        negligible = log_share < by_precision(-150.0, -18.0)
        return negligible, jnp.where(negligible, 0.0, log_share)

    def _score(self, t: Array) -> Array:
        negligible, log_share = self._progress(t)
        return jnp.where(negligible, -jnp.inf, (1 - jnp.exp(-log_share)) / self.cv)

    def _log_slope(self, t: Array) -> Array:
        log_rate = self.trend._log_rate(regular(t)) - jnp.log(self.level * self.cv)
        return jnp.where(is_regular(t), log_rate - 2 * self._progress(t)[1], -jnp.inf)

    def _at_score(self, z: Array) -> Array:
        speed = 1 - self.cv * z
        age = self.trend._age_at(self.level / jnp.where(speed > 0, speed, 1.0))
        return jnp.where(speed > 0, age, jnp.inf)

    def _mean(self) -> Array:
        return jnp.where(jnp.isnan(self._score(jnp.ones(()))), jnp.nan, jnp.inf)

    def with_tables(self) -> Law:
        return eqx.tree_at(lambda law: law.trend, self, self.trend._prepared())

    def density_breakpoints(self) -> Array:
        return self.trend._breakpoints()
