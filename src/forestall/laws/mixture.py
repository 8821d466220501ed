"""A population made of several kinds of unit."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base.module import NON_NEGATIVE, VECTOR, Condition
from .._base.tracing import as_float
from .._numerics.special import one_minus_exp
from .edges import clamp, stacked
from .law import Law

_MAX_COMPONENTS = 1000


def _as_laws(components: Sequence[Law]) -> tuple[Law, ...]:
    if not isinstance(components, Sequence) or not all(isinstance(c, Law) for c in components):
        raise TypeError(f"Mixture.components must be a list of laws, got {components!r}")
    if len(components) > _MAX_COMPONENTS:
        raise ValueError(
            f"Mixture.components must be at most {_MAX_COMPONENTS:,} laws, since each is compiled "
            f"on its own, got {len(components):,}"
        )
    return tuple(components)


class Mixture(Law):
    """A unit follows `components[i]` with probability `weights[i]`: sf = Σ weight·sf.

    The weights must sum to 1. Rounding of up to 0.5 % is scaled away.

    Attributes:
        components: A list of laws.
        weights: The share of units that follow each.

    Examples:
        >>> Mixture([Weibull(0.8, 50.0), Weibull(3.0, 900.0)], [0.1, 0.9]).mean()
    """

    components: tuple[Law, ...] = eqx.field(converter=_as_laws)
    weights: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE | VECTOR)

    def __check_init__(self) -> None:
        if self.weights.shape[-1:] != (len(self.components),):
            raise ValueError(
                f"Mixture.weights must hold one weight for each of {len(self.components)} "
                f"components, got shape {self.weights.shape}"
            )

    def _conditions(self) -> Iterator[Condition]:
        sums_to_one = abs(self.weights.sum(axis=-1) - 1) < 0.005
        yield Condition("weights", self.weights, sums_to_one, "numbers that sum to 1")

    def _probability_vectors(self) -> dict[str, Any]:
        return {"weights": True}

    @property
    def signed(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Whether any component may be negative."""
        return any(component.signed for component in self.components)

    def _shares(self) -> Array:
        return self.weights / self.weights.sum(axis=-1, keepdims=True)

    def _each(self, method: str, *arguments: Array) -> Array:
        return stacked([getattr(law, method)(*arguments) for law in self.components])

    def _average(self, values: Array) -> Array:
        shares, endless = self._shares(), values == jnp.inf
        total = jnp.sum(shares * jnp.where(endless, 0.0, values), axis=-1)
        return jnp.where(jnp.any(endless & (shares > 0), axis=-1), jnp.inf, total)

    def _probability(self, values: Array) -> Array:
        # Dividing last makes it exactly 1 where every component is.
        return jnp.sum(self.weights * values, axis=-1) / self.weights.sum(axis=-1)

    def _relative(self, logs: Array) -> tuple[Array, Array]:
        """The largest of `logs` that has weight, and each weighted term in units of that one."""
        counted = jnp.where(self.weights > 0, logs, -jnp.inf)
        leads = jnp.arange(len(self.components)) == jnp.argmax(counted, axis=-1, keepdims=True)
        top = jnp.where(leads, counted, 0.0).sum(axis=-1, keepdims=True)
        # The leader is exactly 1, derivatives included. Only a weightless term can be larger.
        gap = jnp.where(leads | jnp.isinf(top), 0.0, logs - jnp.where(jnp.isinf(top), 0.0, top))
        terms = jnp.exp(clamp(gap, -1000.0, 20.0))
        return top[..., 0], self._shares() * terms

    def _log_average(self, logs: Array) -> Array:
        top, terms = self._relative(logs)
        return top + jnp.log(terms.sum(axis=-1))

    def _log_tail(self, logs: Array) -> Array:
        rest = self._probability(one_minus_exp(-logs))
        most = rest < 0.5
        return jnp.where(most, jnp.log1p(-jnp.where(most, rest, 0.0)), self._log_average(logs))

    def _sf(self, t: Array) -> Array:
        return self._probability(self._each("sf", t))

    def _cdf(self, t: Array) -> Array:
        return self._probability(self._each("cdf", t))

    def _pdf(self, t: Array) -> Array:
        return self._average(self._each("pdf", t))

    def pdf_sf_cdf(self, t: Array) -> tuple[Array, Array, Array]:
        densities, above, below = zip(*(law.pdf_sf_cdf(t) for law in self.components), strict=True)
        tails = self._probability(stacked(above)), self._probability(stacked(below))
        return self._average(stacked(densities)), *tails

    def _logsf(self, t: Array) -> Array:
        return self._log_tail(self._each("logsf", t))

    def _logcdf(self, t: Array) -> Array:
        return self._log_tail(self._each("logcdf", t))

    def _logpdf(self, t: Array) -> Array:
        return self._log_average(self._each("logpdf", t))

    def _hazard(self, t: Array) -> Array:
        # Each component's hazard, weighted by its share of the survivors. In the limit, the
        # survivors are those with the least hazard.
        top, alive = self._relative(self._each("logsf", t))
        hazards = self._each("hazard", t)
        endless = hazards == jnp.inf
        rate = jnp.sum(alive * jnp.where(endless, 0.0, hazards), axis=-1) / alive.sum(axis=-1)
        rate = jnp.where(jnp.any(endless & (alive > 0), axis=-1), jnp.inf, rate)
        least = jnp.where(self.weights > 0, hazards, jnp.inf).min(axis=-1)
        return jnp.where(top == -jnp.inf, least, rate)

    def with_tables(self) -> Law:
        prepared = tuple(law.with_tables() for law in self.components)
        return eqx.tree_at(lambda law: law.components, self, prepared)

    def support_bounds(self) -> tuple[Array, Array]:
        lows, highs = zip(*(law.support_bounds() for law in self.components), strict=True)
        present = self.weights > 0
        low = jnp.where(present, stacked(lows), jnp.inf).min(axis=-1)
        return low, jnp.where(present, stacked(highs), -jnp.inf).max(axis=-1)

    def density_breakpoints(self) -> Array:
        return jnp.concatenate([law.density_breakpoints() for law in self.components])

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        choice_key, *keys = jax.random.split(key, 1 + len(self.components))
        draws = [law._draw(k, shape) for law, k in zip(self.components, keys, strict=True)]
        choice = jax.random.categorical(choice_key, jnp.log(self.weights), shape=shape)
        return jax.lax.select_n(choice, *draws)

    def _mean(self) -> Array:
        return self._average(self._each("mean"))

    def _restricted_mean(self, t: Array) -> Array:
        return self._average(self._each("restricted_mean", t))

    def restricted_mean_function(self) -> Callable[[Array], Array]:
        integrators = [law.restricted_mean_function() for law in self.components]
        return lambda t: self._average(stacked([integral(t) for integral in integrators]))
