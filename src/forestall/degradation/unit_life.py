"""The life left to one unit, with all that its readings leave in doubt.

What is unknown of the unit has a normal law, given the size of the scatter. Where that size comes
from the same few readings it is uncertain too, and averaging over it gives Student's law.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base.module import FINITE, NON_NEGATIVE, POSITIVE, unchecked
from .._base.tracing import as_float, as_optional_float, by_precision
from .._base.trees import select
from .._numerics.polynomials import gauss_legendre
from .._numerics.special import log_or_minus_inf, ndtr, normal_loss, normal_pdf, saturate
from .._numerics.special.bivariate import normal_rise
from .._runtime.batching import batch_shape
from ..laws import Law, Normal
from ..laws.edges import clamp, log_share, regular
from .linear import LinearPath
from .process import log_clock_speed, span_after
from .wiener import WienerProcess

# No normal score lies beyond this.
REACH = 40.0


class Moments(NamedTuple):
    """One unit's count of readings, their mean clock and wear, and sums of products about those."""

    size: Array
    clock: Array
    wear: Array
    leverage: Array
    trend: Array

    @classmethod
    def of(cls, clocks: Array, wear: Array, used: Array) -> "Moments":
        """The moments of the readings that are `used`."""
        count = as_float(used).sum()
        clock, mean = (jnp.where(used, x, 0.0).sum() / regular(count) for x in (clocks, wear))
        lags = jnp.where(used, clocks - clock, 0.0)
        return cls(count, clock, mean, lags @ lags, lags @ jnp.where(used, wear - mean, 0.0))


class Evidence(NamedTuple):
    """What one unit's readings say of its line, whatever the fleet's law of slopes.

    A slope b toward the level has the likelihood exp(`pull`·b − `precision`·b² / 2). At the clock
    time `lag` before now, the `distance` to the level has `level_error`, and is independent of b.
    """

    pull: Array
    precision: Array
    distance: Array
    level_error: Array
    lag: Array

    @classmethod
    def of(
        cls,
        path: LinearPath,
        noise: Normal,
        level: Array,
        clocks: Array,
        values: Array,
        used: Array,
    ) -> "Evidence":
        """From the readings that are `used`. The others have the clock time 0."""
        toward = path._toward(level)
        own = Moments.of(clocks, toward * (values - noise.loc - path._mean_initial), used)
        # A common start is the limit of a small scatter.
        scatter = 1e-8 * noise.scale if path._initial_spread is None else path._initial_spread
        # How much the unit's readings, and how much the fleet's starts, say of its level.
        odds = own.size * (scatter / noise.scale) ** 2
        read, assumed = odds / (1 + odds), 1 / (1 + odds)
        lever = own.size * assumed * own.clock
        return cls(
            pull=(own.trend + lever * own.wear) / noise.scale**2,
            precision=(own.leverage + lever * own.clock) / noise.scale**2,
            distance=toward * (level - path._mean_initial) - read * own.wear,
            level_error=scatter * jnp.sqrt(assumed),
            lag=clamp(clocks.max() - read * own.clock, 0.0, jnp.inf),
        )


def stretches(freedom: Array, nodes: Array, depth: float) -> tuple[Array, Array]:
    """Factors on errors with this `freedom`, and their log densities, at `nodes` in (0, 1).

    The inverse square of the factor is χ² over its degrees of freedom. The nodes cover the
    logarithms whose density is above exp(−`depth`) of its peak.
    """
    fall = jax.lax.stop_gradient(2 * depth / freedom)
    reach = fall + jnp.sqrt(2 * fall)
    places = nodes * (reach + jnp.log1p(reach)) - reach
    return jnp.exp(-places / 2), freedom / 2 * (places - jnp.expm1(places))


class TwoTailed(Law):
    """A remaining life whose kernels follow from `cdf_sf`. It may be endless."""

    def _cdf(self, t: Array) -> Array:
        return self.cdf_sf(t)[0]

    def _sf(self, t: Array) -> Array:
        return self.cdf_sf(t)[1]

    def _logsf(self, t: Array) -> Array:
        return log_share(*self.cdf_sf(t)[::-1])

    def _mean(self) -> Array:
        # Readings never rule out that the unit moves away from the level.
        return jnp.where(self._sf(as_float(0.0)) > 0, jnp.inf, 0.0)


class UnitLife(TwoTailed):
    """The further time after age `time` until a unit has closed the `gap` to a level.

    It nears the level by about `slope` for each unit of the clock age**`power`. `freedom` counts
    the degrees of freedom behind its errors, and is None if their size is known.
    """

    time: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE)
    power: Array | None = eqx.field(converter=as_optional_float, metadata=POSITIVE)
    gap: Array = eqx.field(converter=as_float, metadata=FINITE)
    slope: Array = eqx.field(converter=as_float, metadata=FINITE)
    slope_error: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    freedom: Array | None = eqx.field(converter=as_optional_float, metadata=POSITIVE)

    @abc.abstractmethod
    def _tails(self, span: Array, stretch: Array) -> tuple[Array, Array]:
        """`cdf` and `sf` after a span, if all errors are `stretch` times their estimates."""

    @abc.abstractmethod
    def _span_density(self, span: Array, stretch: Array) -> Array:
        """The slope of that `cdf` in the span."""

    def span_until(self, t: Array) -> Array:
        """The clock's advance. Beyond the longest, only the sign of the slope matters."""
        usual = regular(jax.lax.stop_gradient(jnp.abs(self.gap) / self.slope_error))
        longest = by_precision(1e18, 1e8) * usual
        span = span_after(self.time, jnp.where((t > 0) & (t < jnp.inf), t, 0.0), self.power)
        return jnp.where((t < jnp.inf) & (span < longest), span, longest)

    def _stretches(self, t: Array) -> tuple[Array, Array]:
        """Factors on the errors, and their weights, along a new first axis."""
        ones = [1] * len(jnp.broadcast_shapes(batch_shape(self), t.shape))
        if self.freedom is None:
            return jnp.ones((1, *ones)), jnp.ones((1, *ones))
        depth, order = by_precision((30.0, 160), (18.0, 80))
        nodes, weights = (as_float(part.reshape(-1, *ones)) for part in gauss_legendre(order))
        factors, heights = stretches(self.freedom, nodes, depth)
        weights *= jnp.exp(heights)
        return factors, weights / weights.sum(axis=0)

    def cdf_sf(self, t: Array) -> tuple[Array, Array]:
        factors, weights = self._stretches(t)
        below, above = ((weights * x).sum(axis=0) for x in self._tails(self.span_until(t), factors))
        # The smaller tail is the accurate one.
        tails = select(below < above, (below, 1 - below), (1 - above, above))
        return select(t < 0, (0.0, 1.0), tails)

    def _logpdf(self, t: Array) -> Array:
        factors, weights = self._stretches(t)
        density = jnp.sum(weights * self._span_density(self.span_until(t), factors), axis=0)
        inside = (t >= 0) & (t < jnp.inf) & (density > 0)
        speed = log_clock_speed(self.time + jnp.where(inside, t, 0.0), self.power)
        return jnp.where(inside, log_or_minus_inf(density) + speed, -jnp.inf)


class LineLife(UnitLife):
    """The life left to a straight path, whose level and slope are both uncertain.

    The two are independent at the clock time `lag` before now, where the level has `level_error`.
    """

    level_error: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    lag: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE)

    @classmethod
    def in_fleet(cls, path: LinearPath, seen: Evidence, level: Array, time: Array) -> "LineLife":
        """Bayes' rule, for one unit of a fleet whose slopes are normal."""
        assert isinstance(path.slope, Normal)
        usual, weight = path._sign * path._toward(level) * path.slope.loc, path.slope.scale**2
        precision = 1 + weight * seen.precision
        slope = (usual + weight * seen.pull) / precision
        return unchecked(
            cls,
            time=time,
            power=path.power,
            gap=seen.distance - slope * seen.lag,
            slope=slope,
            slope_error=path.slope.scale / jnp.sqrt(precision),
            freedom=None,
            level_error=seen.level_error,
            lag=seen.lag,
        )

    def scores_at(self, span: Array, margin: Array | float) -> tuple[Array, Array, Array]:
        """The gap now and that after a span, less `margin`, in errors, and how far the two part."""
        before, after = self.lag * self.slope_error, (self.lag + span) * self.slope_error
        now, then = jnp.hypot(self.level_error, before), jnp.hypot(self.level_error, after)
        together = (
            1 + (self.level_error / now) * (self.level_error / then) + before / now * after / then
        )
        parting = self.level_error / now * (span * self.slope_error / then) / together
        return self.gap / now, (self.gap - margin - self.slope * span) / then, parting

    def _tails(self, span: Array, stretch: Array) -> tuple[Array, Array]:
        *scores, parting = self.scores_at(span, 0.0)
        now, then = (saturate(score / stretch, REACH) for score in scores)
        passes, stays = normal_rise(now, then, parting)
        return ndtr(-now) + passes, stays

    def _span_density(self, span: Array, stretch: Array) -> Array:
        # Rice's formula: the density of being at the level, times the mean speed of crossing it.
        after = (self.lag + span) * self.slope_error
        error = jnp.hypot(self.level_error, after)
        score = (self.gap - self.slope * span) / error
        speed = self.slope + self.slope_error * after / error * score
        doubt = stretch * self.slope_error * self.level_error / error
        rising = jnp.maximum(speed, 0.0) + doubt * normal_loss(jnp.abs(speed) / doubt)
        return normal_pdf(score / stretch) / (stretch * error) * rising


class WanderingLife(UnitLife):
    """The life left to a Wiener path, whose drift is known from a span of `elapsed` alone."""

    elapsed: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _tails(self, span: Array, stretch: Array) -> tuple[Array, Array]:
        # An uncertain drift is a known one on a clock that stops at `elapsed`.
        gap, sigma = regular(self.gap), stretch * self.slope_error * jnp.sqrt(self.elapsed)
        drift, clock = self.slope + gap / self.elapsed, span / (1 + span / self.elapsed)
        known = unchecked(WienerProcess, drift=drift, sigma=sigma, initial=0.0, falling=False)
        passed, unpassed = map(jnp.exp, known._log_passage(gap, gap, regular(clock, self.elapsed)))
        tails = select(span > 0, (passed, unpassed), (0.0, 1.0))
        return select(self.gap > 0, tails, (1.0, 0.0))

    def _span_density(self, span: Array, stretch: Array) -> Array:
        started, span = (span > 0) & (self.gap > 0), regular(span, self.elapsed)
        error = stretch * self.slope_error * jnp.sqrt(span) * jnp.sqrt(span + self.elapsed)
        density = self.gap / span * normal_pdf((self.gap - self.slope * span) / error) / error
        return jnp.where(started, density, 0.0)
