"""The uniform law."""

from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base.module import FINITE, Condition
from .._base.tracing import as_float
from .._numerics.special import log_or_minus_inf
from .edges import clamp, inward, log_share
from .law import Law


class Uniform(Law):
    """Equally likely anywhere between `low` and `high`.

    Attributes:
        low: The least value.
        high: The greatest value.

    Examples:
        >>> Uniform(low=20.0, high=60.0).cdf(30.0)
    """

    signed: ClassVar[bool] = True

    low: Array = eqx.field(converter=as_float, metadata=FINITE)
    high: Array = eqx.field(converter=as_float, metadata=FINITE)

    def _conditions(self) -> Iterator[Condition]:
        yield Condition("high", self.high, self.high > self.low, "above low")

    def _sf(self, t: Array) -> Array:
        return (self.high - clamp(t, self.low, self.high)) / (self.high - self.low)

    def _cdf(self, t: Array) -> Array:
        return (clamp(t, self.low, self.high) - self.low) / (self.high - self.low)

    def _pdf(self, t: Array) -> Array:
        return jnp.where((t >= self.low) & (t <= self.high), 1 / (self.high - self.low), 0.0)

    def _logsf(self, t: Array) -> Array:
        return log_share(self._sf(t), self._cdf(t))

    def _logcdf(self, t: Array) -> Array:
        return log_share(self._cdf(t), self._sf(t))

    def _logpdf(self, t: Array) -> Array:
        return log_or_minus_inf(self._pdf(t))

    def support_bounds(self) -> tuple[Array, Array]:
        return self.low, self.high

    def density_breakpoints(self) -> Array:
        return jnp.stack([self.low, self.high])

    def _breakpoint_offsets(self) -> dict[str, Array]:
        return inward(self.high - self.low)

    def _quantile(self, p: Array, q: Array) -> Array:
        width = self.high - self.low
        return jnp.where(p < q, self.low + p * width, self.high - q * width)

    def _mean(self) -> Array:
        return (self.low + self.high) / 2

    def _restricted_mean(self, t: Array) -> Array:
        start, last = clamp(self.low, 0.0, jnp.inf), clamp(self.high, 0.0, jnp.inf)
        end = clamp(t, start, last)
        sloping = (end - start) * self._sf((start + end) / 2)
        return jnp.where(t < start, clamp(t, 0.0, start), start + sloping)
