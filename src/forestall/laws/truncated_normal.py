"""The truncated normal law."""

import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base.module import FINITE, POSITIVE, Condition, within
from .._base.tracing import as_float, by_precision
from .._numerics.quadrature import gauss
from .._numerics.special import Tails
from .edges import clamp, far_reach, inward
from .normals import standardised
from .tail_law import TailLaw


class _Slice(NamedTuple):
    """A slice of the normal curve: where it is highest, and its area and mean relative to that."""

    peak: Array
    area: Array
    mean: Array


class TruncatedNormal(TailLaw):
    """A normal law, with `loc` and `scale` before truncation, restricted to (`low`, `high`).

    The bounds are in the variable's own unit, unlike SciPy's. By default they cut off negative
    values.

    Attributes:
        loc: The mean before truncation.
        scale: The standard deviation before truncation.
        low: The least value.
        high: The greatest value.

    Examples:
        >>> TruncatedNormal(loc=42.0, scale=20.0).mean()
    """

    signed: ClassVar[bool] = True

    loc: Array = eqx.field(converter=as_float, metadata=FINITE)
    scale: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    low: Array = eqx.field(
        default=0.0, converter=as_float, metadata=within(-math.inf, math.inf, "[)")
    )
    high: Array = eqx.field(
        default=math.inf, converter=as_float, metadata=within(-math.inf, math.inf, "(]")
    )

    def _conditions(self) -> Iterator[Condition]:
        yield Condition("high", self.high, self.high > self.low, "above low")

    def _slice(self, low: Array, high: Array) -> _Slice:
        # A difference of two values of Φ fails for a thin slice and in a far tail. One Gauss
        # panel, over the part of the slice that matters, is accurate for all of them.
        fall, order = by_precision((34.0, 36), (15.0, 18))
        peak = clamp(self.loc, low, high)
        depth = (peak - self.loc) / self.scale
        reach = jax.lax.stop_gradient(
            2 * fall / (jnp.hypot(depth, math.sqrt(2 * fall)) + abs(depth))
        )
        left = clamp(standardised(low, peak, self.scale), -reach, jnp.inf)
        right = clamp(standardised(high, peak, self.scale), -jnp.inf, reach)

        def height(step: Array) -> Array:
            return jnp.exp(-step * (depth + step / 2))

        area = gauss(height, left, right, order)
        moment = gauss(lambda step: step * height(step), left, right, order)
        return _Slice(peak, area, peak + self.scale * moment / jnp.where(area > 0, area, 1.0))

    def _whole(self) -> _Slice:
        return self._slice(self.low, self.high)

    def _log_height(self, t: Array, whole: _Slice) -> Array:
        step = (t - whole.peak) / self.scale
        return -step * ((whole.peak - self.loc) / self.scale + step / 2)

    def _is_near(self, t: Array) -> Array:
        return jnp.abs(t - self.loc) < far_reach() * self.scale

    def _split(self, t: Array) -> Tails:
        whole = self._whole()
        inside, upper = (t > self.low) & (t < self.high) & self._is_near(t), t > whole.mean
        t = jnp.where(inside, t, whole.mean)
        part = self._slice(jnp.where(upper, t, self.low), jnp.where(upper, self.high, t))
        log_term = jnp.where(inside, self._log_height(part.peak, whole), -jnp.inf)
        return Tails(log_term, part.area / whole.area, upper)

    def _logpdf(self, t: Array) -> Array:
        whole, inside = self._whole(), (t >= self.low) & (t <= self.high) & self._is_near(t)
        log_height = self._log_height(jnp.where(inside, t, whole.peak), whole)
        return jnp.where(inside, log_height - jnp.log(self.scale * whole.area), -jnp.inf)

    def _hazard(self, t: Array) -> Array:
        tails, over = self._split(t), (t >= self.high) | ((t > self.loc) & ~self._is_near(t))
        # Past the peak, the height that density and survival share cancels exactly.
        falling = tails.is_upper & (t > self.loc)
        late = 1 / (self.scale * self._whole().area * tails.ratio)
        early = self._pdf(t) / jnp.where(falling | over, 1.0, tails.upper())
        return jnp.where(over, jnp.inf, jnp.where(falling, late, early))

    def support_bounds(self) -> tuple[Array, Array]:
        return self.low, self.high

    def density_breakpoints(self) -> Array:
        return jnp.stack([jnp.where(self.low > -jnp.inf, self.low, jnp.inf), self.high])

    def _breakpoint_offsets(self) -> dict[str, Array]:
        return inward(jnp.minimum(self.high - self.low, self.scale))

    def _mean(self) -> Array:
        return self._whole().mean

    def _restricted_mean(self, t: Array) -> Array:
        whole, start = self._whole(), clamp(jnp.zeros(()), self.low, self.high)
        part = self._slice(start, clamp(t, start, self.high))
        failed = jnp.exp(self._log_height(part.peak, whole)) * part.area / whole.area
        survived = jnp.where((t < 0) | (t == jnp.inf), 0.0, t) * self._sf(t)
        return survived + jnp.where((t > start) & (self.high > 0), failed * part.mean, 0.0)
