"""The life left to a straight path, in a fleet whose slopes have any law."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.module import FINITE, NON_NEGATIVE, POSITIVE, VECTOR, replace, unchecked
from .._base.tracing import as_float, as_optional_float, by_precision
from .._base.trees import select
from .._numerics.polynomials import gauss_legendre
from .._numerics.special import log_or_minus_inf, ndtr, saturate
from .._runtime.batching import map_batch
from ..laws import Law
from ..laws.edges import clamp, regular
from .linear import LinearPath, Scaled
from .process import log_clock_speed, span_after
from .unit_life import REACH, Evidence, TwoTailed

# Panels end at these normal scores of each factor of an integrand.
_SCORES = np.arange(-8.0, 9.0, 2.0)
_ORDER = 10
# Slopes whose weight is below exp(−this) of the greatest do not count.
_DEPTH = 30.0
# Where the fleet and the readings disagree, each pass closes in on the slopes that both allow.
_PASSES, _EVEN_EDGES = 3, 13
_CHUNK = 256


class SlopeLife(TwoTailed):
    """The further time after age `time`, by Bayes' rule on the slope toward the level.

    That has the law `slopes` in the fleet, and `slope` with `precision` by the unit's readings.
    `edges` are those of the panels of the integral over it. `distance`, `level_error` and `lag`
    are those of `Evidence`. Where all units start alike, `level_error` is None.
    """

    time: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE)
    power: Array | None = eqx.field(converter=as_optional_float, metadata=POSITIVE)
    slopes: Law
    slope: Array = eqx.field(converter=as_float, metadata=FINITE)
    precision: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE)
    distance: Array = eqx.field(converter=as_float, metadata=FINITE)
    level_error: Array | None = eqx.field(converter=as_optional_float, metadata=POSITIVE)
    lag: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE)
    edges: Array = eqx.field(converter=as_float, metadata=FINITE | VECTOR)

    @classmethod
    def in_fleet(cls, path: LinearPath, seen: Evidence, level: Array, time: Array) -> "SlopeLife":
        """For one unit of a fleet that follows `path`."""
        life = unchecked(
            cls,
            time=time,
            power=path.power,
            slopes=unchecked(Scaled, law=path.slope, factor=path._sign * path._toward(level)),
            slope=seen.pull / regular(seen.precision),
            precision=seen.precision,
            distance=seen.distance,
            level_error=None if path._initial_spread is None else seen.level_error,
            lag=seen.lag,
            edges=None,
        )
        return replace(life, edges=jax.lax.stop_gradient(life)._edges())

    def _edges(self) -> Array:
        """At the quantiles of each factor of the posterior, and evenly where their product is."""
        scores = as_float(_SCORES)
        fleet = self.slopes._quantile(ndtr(scores), ndtr(-scores))
        own = self.slope + scores * jax.lax.rsqrt(regular(self.precision))
        ends = jnp.stack(list(map(as_float, self.slopes.support_bounds())))
        fixed = jnp.concatenate(
            [fleet, jnp.where(self.precision > 0, own, fleet), self.slopes.density_breakpoints()]
        )
        fixed = jnp.append(fixed, jnp.append(ends, 0.0))
        fixed = jnp.clip(jnp.where(jnp.isfinite(fixed), fixed, fleet[len(scores) // 2]), *ends)

        def close_in(_: int, even: Array) -> Array:
            slopes, heights = map(jnp.ravel, self._nodes(jnp.append(fixed, even)))
            kept = heights >= heights.max() - _DEPTH
            low, high = (jnp.where(kept, side * slopes, jnp.inf).min() for side in (1, -1))
            # The neighbours of the kept nodes bracket a peak that is narrower than their spacing.
            before = jnp.where(slopes < low, slopes, fixed.min()).max()
            after = jnp.where(slopes > -high, slopes, fixed.max()).min()
            return jnp.linspace(before, after, _EVEN_EDGES)

        even = jax.lax.fori_loop(0, _PASSES, close_in, jnp.full(_EVEN_EDGES, fixed[0]))
        return jnp.append(fixed, even)

    def _nodes(self, edges: Array) -> tuple[Array, Array]:
        """Slopes, and the logarithms of their weights in the posterior, less a constant."""
        edges = jnp.sort(edges)[:, None]
        nodes, weights = map(as_float, gauss_legendre(_ORDER))
        width = jnp.diff(edges, axis=0)
        # An empty panel may lie on a pole of the density, so it borrows the widest one's place.
        widest = jnp.argmax(width[:, 0])
        slopes = edges[:-1] + width * nodes
        slopes = jnp.where(width > 0, slopes, slopes[widest])
        heights = self.slopes.logpdf(slopes) - self.precision * (slopes - self.slope) ** 2 / 2
        heights += jnp.log(weights * regular(width))
        return slopes, jnp.where((width > 0) & (heights < jnp.inf), heights, -jnp.inf)

    def _tails(self, span: Array) -> tuple[Array, Array]:
        """`cdf` and `sf` of one element after a span."""
        blur = 0.0 if self.level_error is None else self.level_error
        margins = 0.0 if self.level_error is None else blur * as_float(_SCORES)
        cuts = (self.distance + margins) / regular(self.lag + span)
        cuts = clamp(cuts, self.edges.min(), self.edges.max())
        slopes, heights = self._nodes(jnp.append(self.edges, cuts))
        weights = jnp.exp(heights - jax.lax.stop_gradient(heights.max()))
        # A unit that moves away is nearest to the level now.
        beyond = slopes * (self.lag + jnp.where(slopes > 0, span, 0.0)) - self.distance
        if self.level_error is None:
            chances = beyond >= 0, beyond < 0
        else:
            score = saturate(beyond / blur, REACH)
            chances = ndtr(score), ndtr(-score)
        below, above = (jnp.sum(weights * chance) / weights.sum() for chance in chances)
        return select(below < above, (below, 1 - below), (1 - above, above))

    def span_until(self, t: Array) -> Array:
        """The clock's advance. Beyond the longest, only the sign of the slope matters."""
        usual = regular(jnp.abs(self.distance) / jnp.abs(self.edges).max())
        longest = by_precision(1e40, 1e15) * jax.lax.stop_gradient(usual)
        span = span_after(self.time, jnp.where((t > 0) & (t < jnp.inf), t, 0.0), self.power)
        return jnp.where((t < jnp.inf) & (span < longest), span, longest)

    def cdf_sf(self, t: Array) -> tuple[Array, Array]:
        tails = map_batch(lambda life, t: life._tails(life.span_until(t)), self, t, chunk=_CHUNK)
        low, _ = self.slopes.support_bounds()
        tails = select((t == jnp.inf) & (as_float(low) >= 0), (1.0, 0.0), tails)
        return select(t < 0, (0.0, 1.0), tails)

    def _logpdf(self, t: Array) -> Array:
        def density(life: SlopeLife, t: Array) -> Array:
            span = life.span_until(t)
            _, (rise, _) = jax.jvp(life._tails, (span,), (jnp.ones_like(span),))
            return rise

        inside = (t >= 0) & (t < jnp.inf)
        speed = log_clock_speed(self.time + jnp.where(inside, t, 0.0), self.power)
        height = log_or_minus_inf(map_batch(density, self, t, chunk=_CHUNK))
        return jnp.where(inside & (height > -jnp.inf), height + speed, -jnp.inf)

    def _mean(self) -> Array:
        # A positive law of slopes can give a finite mean.
        return Law._mean(self)
