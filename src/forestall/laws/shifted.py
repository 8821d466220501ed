"""A life that begins with a time free of failures."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base.module import NON_NEGATIVE
from .._base.tracing import as_float
from .edges import clamp
from .law import Law


class Shifted(Law):
    """The law of `by` + T: sf(t) = law.sf(t − by).

    With a `Weibull` it is the three-parameter Weibull law, and `by` is its threshold or location.

    Attributes:
        law: The law of the time from the threshold to the failure.
        by: The threshold, often written γ.

    Examples:
        >>> Shifted(Weibull(shape=1.3, scale=93.0), by=90.0).ppf(0.1)
    """

    law: Law
    by: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE)

    @property
    def signed(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Whether the law that is shifted may be negative."""
        return self.law.signed

    def _sf(self, t: Array) -> Array:
        return self.law.sf(t - self.by)

    def _cdf(self, t: Array) -> Array:
        return self.law.cdf(t - self.by)

    def _pdf(self, t: Array) -> Array:
        return self.law.pdf(t - self.by)

    def _logsf(self, t: Array) -> Array:
        return self.law.logsf(t - self.by)

    def _logcdf(self, t: Array) -> Array:
        return self.law.logcdf(t - self.by)

    def _logpdf(self, t: Array) -> Array:
        return self.law.logpdf(t - self.by)

    def _hazard(self, t: Array) -> Array:
        return self.law.hazard(t - self.by)

    def cdf_sf(self, t: Array) -> tuple[Array, Array]:
        return self.law.cdf_sf(t - self.by)

    def pdf_sf_cdf(self, t: Array) -> tuple[Array, Array, Array]:
        return self.law.pdf_sf_cdf(t - self.by)

    def _quantile(self, p: Array, q: Array) -> Array:
        return self.by + self.law._quantile(p, q)

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.by + self.law._draw(key, shape)

    def _mean(self) -> Array:
        return self.by + self.law.mean()

    def _restricted_mean(self, t: Array) -> Array:
        if self.signed:
            return super()._restricted_mean(t)
        return self._time_survived(self.law.restricted_mean, t)

    def restricted_mean_function(self) -> Callable[[Array], Array]:
        if self.signed:
            table = self._tabulate()
            return lambda t: table.at(self.sf, as_float(t))
        after = self.law.restricted_mean_function()
        return lambda t: self._time_survived(after, t)

    def _time_survived(self, after: Callable[[Array], Array], t: Array) -> Array:
        return jnp.where(t > self.by, self.by + after(t - self.by), clamp(t, 0.0, self.by))

    def with_tables(self) -> Law:
        return eqx.tree_at(lambda life: life.law, self, self.law.with_tables())

    def support_bounds(self) -> tuple[Array, Array]:
        low, high = self.law.support_bounds()
        return self.by + low, self.by + high

    def density_breakpoints(self) -> Array:
        return self.by + jnp.append(self.law.density_breakpoints(), 0.0)

    def _breakpoint_offsets(self) -> dict[str, Array]:
        return {"by": 0.786 * self.by}
