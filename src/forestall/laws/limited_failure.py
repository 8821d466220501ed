"""A population in which only some units can fail."""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base.module import PROBABILITY, Condition
from .._base.tracing import as_float, by_precision
from .._numerics.special import log_or_minus_inf
from .edges import log_share, weighted
from .law import Law


class LimitedFailure(Law):
    """Only a `share` of the units can ever fail: cdf(t) = share·law.cdf(t).

    It is also called a defective subpopulation or a cure model. Unless `share` is 1, the mean is
    infinite, and so are the quantiles above `share`.

    Attributes:
        law: The life of the units that can fail.
        share: Their share of all units.

    Examples:
        >>> LimitedFailure(Weibull(shape=0.5, scale=28.0), share=0.007).cdf(100.0)
    """

    law: Law
    share: Array = eqx.field(converter=as_float, metadata=PROBABILITY)

    @property
    def signed(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Whether the life of the units that can fail may be negative."""
        return self.law.signed

    def _with_immune(self, survival: Array) -> Array:
        return (1 - self.share) + self.share * survival

    def _sf(self, t: Array) -> Array:
        return self._with_immune(self.law.sf(t))

    def _cdf(self, t: Array) -> Array:
        return self.share * self.law.cdf(t)

    def _pdf(self, t: Array) -> Array:
        return weighted(self.share, self.law.pdf(t))

    def cdf_sf(self, t: Array) -> tuple[Array, Array]:
        below, above = self.law.cdf_sf(t)
        return self.share * below, self._with_immune(above)

    def pdf_sf_cdf(self, t: Array) -> tuple[Array, Array, Array]:
        density, above, below = self.law.pdf_sf_cdf(t)
        return weighted(self.share, density), self._with_immune(above), self.share * below

    def _logsf(self, t: Array) -> Array:
        below, above = self.cdf_sf(t)
        gone = _has_vanished(above)
        return jnp.where(gone, self.law.logsf(t), log_share(jnp.where(gone, 1.0, above), below))

    def _logcdf(self, t: Array) -> Array:
        return log_or_minus_inf(self.share) + self.law.logcdf(t)

    def _logpdf(self, t: Array) -> Array:
        return jnp.where(
            self.share > 0, log_or_minus_inf(self.share) + self.law.logpdf(t), -jnp.inf
        )

    def _hazard(self, t: Array) -> Array:
        survival = self._sf(t)
        gone = _has_vanished(survival)
        hazard = weighted(1 / jnp.where(gone, 1.0, survival), self._pdf(t))
        return jnp.where(gone, self.law.hazard(t), hazard)

    def _quantile(self, p: Array, q: Array) -> Array:
        left = jnp.where(p < q, self.share - p, q - (1 - self.share))
        reached = left >= 0
        share = jnp.where(reached, self.share, 1.0)
        age = self.law._any_quantile(p / share, jnp.where(reached, left, q) / share)
        return jnp.where(reached, age, jnp.inf)

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        choice_key, life_key = jax.random.split(key)
        fails = jax.random.uniform(choice_key, shape) < self.share
        return jnp.where(fails, self.law._draw(life_key, shape), jnp.inf)

    def _mean(self) -> Array:
        return jnp.where(self.share < 1, jnp.inf, self.law.mean())

    def _restricted_mean(self, t: Array) -> Array:
        return self._time_survived(self.law.restricted_mean, t)

    def restricted_mean_function(self) -> Callable[[Array], Array]:
        mortal = self.law.restricted_mean_function()
        return lambda t: self._time_survived(mortal, t)

    def _time_survived(self, mortal: Callable[[Array], Array], t: Array) -> Array:
        immune = jnp.where(t >= 0, t, 0.0)
        return weighted(1 - self.share, immune) + weighted(self.share, mortal(t))

    def with_tables(self) -> Law:
        return eqx.tree_at(lambda life: life.law, self, self.law.with_tables())

    def support_bounds(self) -> tuple[Array, Array]:
        low, high = self.law.support_bounds()
        return as_float(low), jnp.where(self.share < 1, jnp.inf, high)

    def density_breakpoints(self) -> Array:
        return self.law.density_breakpoints()


def never_infinite(field: str, law: object) -> Iterator[Condition]:
    """The condition on a slope or a noise, for which a share of infinite values has no meaning."""
    parts = jax.tree.leaves(law, is_leaf=lambda node: isinstance(node, LimitedFailure))
    if isinstance(law, Law) and any(isinstance(part, LimitedFailure) for part in parts):
        infinite = law.sf(jnp.inf)
        yield Condition(field, infinite, infinite == 0, "a law whose share of infinite values is 0")


def _has_vanished(survival: Array) -> Array:
    """Whether its inverse square would overflow. That needs a share of 1, so `law` stands in."""
    return survival < by_precision(1e-100, 1e-12)
