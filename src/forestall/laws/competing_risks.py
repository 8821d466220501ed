"""A unit that can fail in several independent ways."""

import functools
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from .._base.module import replace
from .edges import stacked, weighted
from .law import Law

Components = dict[str | int, Law] | tuple[Law, ...]


def as_components(components: Any) -> Components:
    """A tuple, or a dict in the order of its names, which is the order that JAX keeps."""
    named = isinstance(components, Mapping)
    parts = components.values() if named else components
    if not (named or isinstance(parts, Sequence)) or not all(isinstance(c, Law) for c in parts):
        raise TypeError(
            f"CompetingRisks.components must be a dict or a list of laws, got {components!r}"
        )
    if not parts:
        raise ValueError("CompetingRisks.components must hold at least one law, got none")
    if not named:
        return tuple(parts)
    for kind, plain in ((str, str), (numbers.Integral, int)):
        if all(isinstance(name, kind) for name in components):
            return {plain(name): components[name] for name in sorted(components)}
    raise TypeError(
        "the names of CompetingRisks.components must be all text or all whole numbers, "
        f"got {list(components)}"
    )


class CompetingRisks(Law):
    """The first of several independent failure modes ends the life: sf = Π component.sf.

    The hazards add up, as in a series system. In a `Mixture`, each unit has only one mode.

    Attributes:
        components: For each mode, the life that it would allow by itself. A dict names the modes,
            and a list numbers them from 0.

    Examples:
        >>> modes = {"surge": Weibull(0.7, 450.0), "wear": Weibull(4.3, 340.0)}
        >>> CompetingRisks(modes).mean()
    """

    components: Components = eqx.field(converter=as_components)

    @property
    def _modes(self) -> list[str | int]:
        parts = self.components
        return list(parts if isinstance(parts, dict) else range(len(parts)))

    @property
    def _laws(self) -> list[Law]:
        parts = self.components
        return list(parts.values() if isinstance(parts, dict) else parts)

    def _with_laws(self, laws: Iterable[Law]) -> "CompetingRisks":
        named = isinstance(self.components, dict)
        parts = dict(zip(self._modes, laws, strict=True)) if named else tuple(laws)
        return replace(self, components=parts)

    @property
    def signed(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Whether any component may be negative."""
        return any(law.signed for law in self._laws)

    def _combined(self, join: Callable[[Any, Any], Any], method: str, *arguments: Any) -> Any:
        return functools.reduce(join, (getattr(law, method)(*arguments) for law in self._laws))

    def _sf(self, t: Array) -> Array:
        return self._combined(jnp.multiply, "sf", t)

    def _cdf(self, t: Array) -> Array:
        return self.cdf_sf(t)[0]

    def _pdf(self, t: Array) -> Array:
        terms = ((law.pdf(t), law.sf(t), 0.0) for law in self._laws)
        return functools.reduce(_first_of, terms)[0]

    def cdf_sf(self, t: Array) -> tuple[Array, Array]:
        terms = ((0.0, *law.cdf_sf(t)[::-1]) for law in self._laws)
        _, above, below = functools.reduce(_first_of, terms)
        return below, above

    def pdf_sf_cdf(self, t: Array) -> tuple[Array, Array, Array]:
        return self._combined(_first_of, "pdf_sf_cdf", t)

    def _logsf(self, t: Array) -> Array:
        return self._combined(jnp.add, "logsf", t)

    def _hazard(self, t: Array) -> Array:
        return self._combined(jnp.add, "hazard", t)

    def _logpdf(self, t: Array) -> Array:
        return self._log_density_of(np.ones(len(self.components), bool), t)

    def _log_density_of(self, modes: Any, t: Array) -> Array:
        """The log of the density of failures by the modes marked on the last axis of `modes`."""
        survived, terms = [law.logsf(t) for law in self._laws], []
        for index, law in enumerate(self._laws):
            others = sum(survived[:index] + survived[index + 1 :], 0.0)
            counts = modes[..., index] & (others > -jnp.inf)
            terms.append(jnp.where(counts, law.logpdf(t) + others, -jnp.inf))
        top = functools.reduce(jnp.maximum, lax.stop_gradient(terms))
        finite = jnp.isfinite(top)
        total = sum(jnp.exp(jnp.where(finite, term - top, 0.0)) for term in terms)
        return top + jnp.log(total)

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        pairs = zip(self._laws, random.split(key, len(self.components)), strict=True)
        return functools.reduce(jnp.minimum, (law._draw(own, shape) for law, own in pairs))

    def with_tables(self) -> Law:
        return self._with_laws(law.with_tables() for law in self._laws)

    def support_bounds(self) -> tuple[Array, Array]:
        lows, highs = zip(*(law.support_bounds() for law in self._laws), strict=True)
        return stacked(lows).min(axis=-1), stacked(highs).min(axis=-1)

    def density_breakpoints(self) -> Array:
        return jnp.concatenate([law.density_breakpoints() for law in self._laws])


def _first_of(one: Sequence[Any], other: Sequence[Any]) -> Any:
    """The density, sf and cdf of the shorter of two lives, from theirs. No term is negative."""
    (f, above, below), (g, other_above, other_below) = one, other
    density = weighted(other_above, f) + weighted(above, g)
    return density, above * other_above, below + above * other_below
