"""The life left to one unit whose wear follows a curve."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base.module import FINITE, NON_NEGATIVE, POSITIVE, VECTOR, replace, unchecked
from .._base.tracing import as_float, as_optional_float
from .._base.trees import select
from .._numerics.special import log_or_minus_inf
from ..laws import Law
from ..laws.edges import clamp, regular
from .reaction.trends import Trend
from .unit_life import LineLife, TwoTailed, UnitLife, WanderingLife

# The logarithm of an amount of wear beyond any level, which float32 still holds.
_ENDLESS = 80.0


class PowerLife(TwoTailed):
    """The further time after age `time`, averaged over the `powers` that the clock may have.

    Each power has a `LineLife`, or with `elapsed` a `WanderingLife`, along the last axis of the
    other fields. Its clock is (age / `time`)**power, which cannot overflow.
    """

    time: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    powers: Array = eqx.field(converter=as_float, metadata=POSITIVE | VECTOR)
    weights: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE | VECTOR)
    gap: Array = eqx.field(converter=as_float, metadata=FINITE | VECTOR)
    slope: Array = eqx.field(converter=as_float, metadata=FINITE | VECTOR)
    slope_error: Array = eqx.field(converter=as_float, metadata=POSITIVE | VECTOR)
    level_error: Array | None = eqx.field(converter=as_optional_float, metadata=POSITIVE | VECTOR)
    lag: Array | None = eqx.field(converter=as_optional_float, metadata=NON_NEGATIVE | VECTOR)
    elapsed: Array | None = eqx.field(converter=as_optional_float, metadata=POSITIVE | VECTOR)

    def _lives(self) -> UnitLife:
        shared = {"time": as_float(1.0), "power": self.powers, "freedom": None}
        shared |= {"gap": self.gap, "slope": self.slope, "slope_error": self.slope_error}
        if self.elapsed is None:
            return unchecked(LineLife, level_error=self.level_error, lag=self.lag, **shared)
        return unchecked(WanderingLife, elapsed=self.elapsed, **shared)

    def _in_ages(self, t: Array) -> Array:
        finite = jnp.isfinite(t)
        return jnp.where(finite, jnp.where(finite, t, 0.0) / self.time, t)[..., None]

    def cdf_sf(self, t: Array) -> tuple[Array, Array]:
        tails = self._lives().cdf_sf(self._in_ages(t))
        below, above = (jnp.sum(self.weights * tail, axis=-1) for tail in tails)
        return select(below < above, (below, 1 - below), (1 - above, above))

    def _logpdf(self, t: Array) -> Array:
        densities = jnp.exp(self._lives()._logpdf(self._in_ages(t)))
        return log_or_minus_inf(jnp.sum(self.weights * densities, axis=-1) / self.time)


class TrendLife(TwoTailed):
    """The life left to a path that is a `line` on the clock `trend`(age)."""

    trend: Trend
    line: LineLife

    def span_until(self, t: Array) -> Array:
        now, then = (
            jnp.exp(jnp.minimum(self.trend._log_share(age, as_float(1.0)), _ENDLESS))
            for age in (self.line.time, self.line.time + clamp(t, 0.0, jnp.inf))
        )
        return jnp.where(t < 0, -1.0, clamp(then - now, 0.0, jnp.inf))

    def cdf_sf(self, t: Array) -> tuple[Array, Array]:
        return self.line.cdf_sf(self.span_until(t))

    def _logpdf(self, t: Array) -> Array:
        inside = (t >= 0) & (t < jnp.inf)
        speed = self.trend._log_rate(regular(self.line.time + jnp.where(inside, t, 0.0)))
        return jnp.where(inside, self.line._logpdf(self.span_until(t)) + speed, -jnp.inf)

    def with_tables(self) -> Law:
        return replace(self, trend=self.trend._prepared())

    def density_breakpoints(self) -> Array:
        ahead = self.trend._breakpoints() - self.line.time
        return jnp.where(ahead > 0, ahead, jnp.inf)
