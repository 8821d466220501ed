"""Normal scatter about a trend, and the age at which it passes a level."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._numerics.elementary import log
from ..._numerics.module import POSITIVE, Module
from ..._numerics.tracing import as_float
from ...laws.edges import regular, with_edges
from ...laws.law import Law
from ...laws.normals import NormalScoreLaw
from .trends import ConstantRate


class NormalTrend(Module):
    """Degradation that is normal with mean D(t) and standard deviation `cv`·D(t)."""

    trend: ConstantRate
    cv: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def first_passage(self, level: ArrayLike) -> Law:
        """The law of the age at which the degradation passes `level`."""
        return TrendPassage(self, level)


class TrendPassage(NormalScoreLaw):
    """cdf(t) = Φ((D(t) − level) / (cv D(t)))."""

    process: NormalTrend
    level: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _score(self, t: Array) -> Array:
        z = (1 - self.level / self.process.trend._amount(regular(t))) / self.process.cv
        return with_edges(t, z, -jnp.inf, -jnp.inf, 1 / self.process.cv)

    def _log_slope(self, t: Array) -> Array:
        trend, age = self.process.trend, regular(t)
        value = jnp.log(self.level / self.process.cv) + trend._log_rate(age)
        return with_edges(t, value - 2 * log(trend._amount(age)), 0.0, 0.0, -jnp.inf)

    def _at_score(self, z: Array) -> Array:
        speed = 1 - self.process.cv * z
        age = self.process.trend._age_at(self.level / jnp.where(speed > 0, speed, 1.0))
        return jnp.where(speed > 0, age, jnp.inf)

    def _mean(self) -> Array:
        return jnp.asarray(jnp.inf)
