"""Starting values for any law, from a rough Weibull picture of the data."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from ... import laws
from ..._base.module import dynamic_fields, replace
from ..._base.tracing import as_float, by_precision
from ..._numerics.elementary import log
from ..._numerics.special import ndtri
from ..._runtime.batching import in_chunks
from ...laws.edges import regular
from ..templates import begin, has_unknown, is_unknown, known, transform
from ..transforms import Simplex, Undeclared, place, transforms_of
from .base import average

_CANDIDATES = 4096
# A sliver's quartiles are closer than this share of its age, as with a Weibull shape above 50,
# and it is this many times narrower than another component.
_SLIVER, _NARROWER = 0.03, 10.0


class Pilot(NamedTuple):
    """A Weibull law that resembles the data, and the share of it that the data cover."""

    shape: Any
    scale: Any
    covered: Any = 1.0

    @classmethod
    def of(cls, lower: Array, upper: Array, count: Array, entry: Any = None) -> "Pilot":
        """From lifetimes, with each failure put in the middle of its interval."""
        failed = jnp.where(upper < jnp.inf, count, 0.0)
        age = jnp.where(upper < jnp.inf, (lower + upper) / 2, lower)
        seen = (count > 0) & (age > 0)
        logs = log(jnp.where(seen, age, 1.0))
        # A failure at age 0 counts, but has no place on the scale of logarithms.
        placed = jnp.where(seen, failed, 0.0)
        blur = jnp.where(placed > 0, (upper - lower) / age, 0.0) ** 2 / 12
        spread = jnp.sqrt(average((logs - average(logs, placed)) ** 2 + blur, placed))
        # Where most units outlast the failures, those are only the lower tail of a wider law.
        outlasting = jnp.where(failed > 0, 0.0, jnp.maximum(logs - average(logs, placed), 0.0))
        spread = jnp.maximum(spread, average(outlasting, seen * count))
        oldest = jnp.max(jnp.where(seen, logs, -jnp.inf))
        # Old survivors must not make the earliest failure impossible.
        reach = oldest - jnp.min(jnp.where(placed > 0, logs, jnp.inf))
        shape = regular(1 / jnp.maximum(spread / 1.2, reach / 16))
        hazards = jnp.where(seen, count * jnp.exp(shape * (logs - oldest)), 0.0)
        exposure = hazards.sum()
        if entry is not None:
            unseen = jnp.exp(shape * (log(jnp.minimum(entry, age)) - oldest))
            exposure = jnp.maximum(exposure - jnp.sum(count * unseen), exposure / 100)
        at_oldest = regular(failed.sum()) / exposure
        scale = regular(jnp.exp(oldest - jnp.log(at_oldest) / shape))
        return cls(shape, scale, -jnp.expm1(-at_oldest))

    @classmethod
    def with_moments(cls, mean: Array, deviation: Array) -> "Pilot":
        """From a positive mean and a standard deviation."""
        shape = (deviation / mean) ** -1.086
        return cls(shape, mean * jnp.exp(-gammaln(1 + 1 / shape)))

    @property
    def mean(self) -> Array:
        return self.scale * jnp.exp(gammaln(1 + 1 / self.shape))

    @property
    def cv(self) -> Array:
        return self.shape**-0.92

    def quantile(self, share: Any) -> Array:
        """The age by which `share` of the covered part has failed."""
        return self.scale * (-jnp.log1p(-share * self.covered)) ** (1 / self.shape)


def _normal(pilot: Pilot) -> dict[str, Any]:
    """Through two quantiles within the data. Beyond those, the two laws have little in common."""
    shares = as_float([0.1, 0.99])
    ages, scores = pilot.quantile(shares), ndtri(shares * pilot.covered)
    deviation = (ages[1] - ages[0]) / (scores[1] - scores[0])
    return {"loc": (ages[0] - scores[0] * deviation, deviation), "scale": deviation}


def _uniform(pilot: Pilot) -> dict[str, Any]:
    reach = 4 * pilot.mean * pilot.cv
    return {"low": (pilot.mean - reach, reach), "high": (pilot.mean + reach, reach)}


def _gompertz(pilot: Pilot) -> dict[str, Any]:
    age = pilot.quantile(0.7)
    growth = jnp.clip(pilot.shape - 0.5, 0.3, by_precision(300.0, 40.0))
    return {"shape": (age / pilot.scale) ** pilot.shape / jnp.expm1(growth), "scale": age / growth}


_RULES: dict[type, Callable[[Pilot], dict[str, Any]]] = {
    laws.Exponential: lambda pilot: {"scale": pilot.mean},
    laws.Weibull: lambda pilot: {"shape": pilot.shape, "scale": pilot.scale},
    laws.Gamma: lambda pilot: {"shape": pilot.cv**-2, "scale": pilot.mean * pilot.cv**2},
    laws.Normal: _normal,
    laws.TruncatedNormal: _normal,
    laws.Uniform: _uniform,
    laws.Gompertz: _gompertz,
    laws.InverseGaussian: lambda pilot: {"mu": pilot.mean, "shape": pilot.mean / pilot.cv**2},
    laws.LogLogistic: lambda pilot: {"shape": 1.3 * pilot.shape, "scale": pilot.scale},
    laws.LimitedFailure: lambda pilot: {"share": 0.8},
    laws.Shifted: lambda pilot: {"by": pilot.quantile(1e-3) / 2},
    laws.LogNormal: lambda pilot: {
        "mu": (jnp.log(pilot.scale) - 0.5 / pilot.shape, 1.3 / pilot.shape),
        "sigma": 1.3 / pilot.shape,
    },
}


def law_starts(law: Any, pilot: Pilot) -> list[Any]:
    """The law with a transform in each unknown field, once for each search that it needs."""
    if not has_unknown(law):
        return [law]
    if isinstance(law, laws.Mixture):
        return _mixture_starts(law, pilot)
    if isinstance(law, laws.CompetingRisks):
        return _competing_starts(law, pilot)
    if type(law) in _RULES:
        law = begin(law, **_RULES[type(law)](pilot))
    inner = {
        field.name: law_starts(part, pilot)[0]
        for field in dynamic_fields(type(law))
        if isinstance(part := getattr(law, field.name), laws.Law)
    }
    law = replace(law, **inner)
    return [_closest(law, pilot) if has_unknown(law) else law]


def _mixture_starts(law: laws.Mixture, pilot: Pilot) -> list[Any]:
    """Components side by side, with the cuts early, even and late, and then one inside another."""
    count = len(law.components)
    layouts = []
    for skew in (1.0, 2.7, 0.35):
        cuts = (jnp.arange(count) / count) ** skew * pilot.covered
        shares = jnp.diff(cuts, append=1.0)
        scales = pilot._replace(covered=1.0).quantile(cuts + shares / 2)
        layouts.append(
            [(Pilot(1.5 * pilot.shape, a), w) for a, w in zip(scales, shares, strict=True)]
        )
    sharpness = np.geomspace(0.7, 2.5, count)
    layouts.append([(pilot._replace(shape=pilot.shape * k), 1 / count) for k in sharpness])
    if len({jax.tree.structure(part) for part in law.components}) > 1:
        layouts += [layout[::-1] for layout in layouts]
    return [mixture_start(law, layout) for layout in layouts]


def mixture_start(law: laws.Mixture, layout: list[tuple[Pilot, Any]]) -> Any:
    """One start, from a pilot and a weight for each component."""
    pilots, weights = zip(*layout, strict=True)
    parts = (law_starts(*pair)[0] for pair in zip(law.components, pilots, strict=True))
    shares = transform(Simplex, jnp.array(weights), vector=True)
    return begin(replace(law, components=tuple(parts)), weights=shares)


def _competing_starts(law: laws.CompetingRisks, pilot: Pilot) -> list[Any]:
    """Ever steeper hazards, the last of which takes over early, late or at the very end."""
    count, layouts = len(law.components), []
    for flattest, steepest, reached in ((0.5, 1.5, 0.5), (0.7, 3.0, 0.8), (0.9, 8.0, 0.97)):
        # At this age, the components have equal parts of the pilot's cumulative hazard.
        age = pilot.quantile(reached)
        part = (age / pilot.scale) ** pilot.shape / count
        shapes = [pilot.shape * factor for factor in np.geomspace(flattest, steepest, count)]
        layouts.append([Pilot(k, age * part ** (-1 / k), -jnp.expm1(-part)) for k in shapes])
    if len({jax.tree.structure(part) for part in law._laws}) > 1:
        layouts += [layout[::-1] for layout in layouts]
    return [with_pilots(law, layout) for layout in layouts]


def with_pilots(law: laws.CompetingRisks, pilots: list[Pilot]) -> Any:
    """One start, from a pilot for each component."""
    return law._with_laws(law_starts(*pair)[0] for pair in zip(law._laws, pilots, strict=True))


def estimated(tree: Any, kinds: Any) -> list[Any]:
    """The outermost laws of these classes that have something to estimate."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kinds))
    return [node for node in nodes if isinstance(node, kinds) and has_unknown(node)]


def has_spikes(tree: Any) -> bool:
    """Whether a density can pile up on an exact value, so that only local maxima are estimates."""
    return bool(estimated(tree, laws.Mixture | laws.CompetingRisks | laws.Shifted))


def has_sliver(whole: Any, fitted: Any) -> Array:
    """Whether a mixture that `whole` estimates has a component that is next to a spike."""
    if not estimated(whole, laws.Mixture):
        return jnp.asarray(False)
    slivers = []
    for node in jax.tree.leaves(fitted, is_leaf=lambda node: isinstance(node, laws.Mixture)):
        if isinstance(node, laws.Mixture):
            low, high = jnp.stack([law.ppf(as_float([0.25, 0.75])) for law in node.components]).T
            widths = (high - low) / jnp.abs(high)
            slivers.append(widths.min() < jnp.minimum(_SLIVER, widths.max() / _NARROWER))
    return jnp.stack(slivers).any()


def _closest(law: Any, pilot: Pilot) -> Any:
    """For a law without a rule: the trial values whose cumulative hazard is nearest the pilot's.

    A parameter may be a pure number, a time, a rate or the like, so each tries all of those.
    """
    fields = [field for field in dynamic_fields(type(law)) if is_unknown(getattr(law, field.name))]
    names = [field.name for field in fields]
    age, shape = pilot.quantile(0.6), pilot.shape
    sizes = [size * age**power for power in (0, 1, -1) for size in (0.03, 0.3, 1.0, 3.0)]
    shaped = [shape, 1 / shape, age / shape, shape / age, age * shape**2, pilot.scale]
    trials = jnp.stack([*sizes, *shaped, age**2, age**-2, age**-shape, jnp.log(age), -age, 0 * age])
    if len(trials) ** len(names) <= 4 * _CANDIDATES:
        choices = np.array(list(itertools.product(range(len(trials)), repeat=len(names))))
    else:
        choices = np.random.default_rng(0).integers(len(trials), size=(4 * _CANDIDATES, len(names)))
    ages = pilot.quantile(jnp.array([0.01, 0.1, 0.3, 0.6, 0.9, 0.99]))
    target = pilot.shape * jnp.log(ages / pilot.scale)

    def transformed(values: Array) -> Any:
        starts = [as_float(known(getattr(law, name), values[k])) for k, name in enumerate(names)]
        guesses = [(start, regular(jnp.abs(start), age)) for start in starts]
        return begin(law, **dict(zip(names, guesses, strict=True)))

    def misfit(trial: Any) -> Array:
        """inf for values that make no law, whose cumulative hazard must be positive and rise."""
        size = sum(leaf.size for _, leaf, _ in transforms_of(trial))
        levels = jnp.log(-place(trial, jnp.zeros(size)).logsf(ages))
        squares = jnp.sum((levels - target) ** 2)
        return jnp.where(jnp.isfinite(squares) & (levels[-1] > levels[0]), squares, jnp.inf)

    misfits = in_chunks(
        jax.vmap(lambda row: misfit(transformed(row))), trials[choices], _CANDIDATES
    )
    best = transformed(trials[jnp.asarray(choices)[jnp.argmin(misfits)]])
    free = {f.name: getattr(best, f.name) for f in fields if "range" not in f.metadata}

    def keeps_sign(index: Array) -> Array:
        """Whether a small value of the opposite sign makes no law."""
        flipped = {
            name: replace(own, start=jnp.where(index == k, -own.start / 1000, own.start))
            for k, (name, own) in enumerate(free.items())
        }
        return misfit(replace(best, **flipped)) == jnp.inf

    signs = jax.vmap(keeps_sign)(jnp.arange(len(free))) if free else []
    transforms = {
        name: Undeclared(own.start, own.unit, kept & (own.start != 0), vector=own.vector)
        for (name, own), kept in zip(free.items(), signs, strict=True)
    }
    return replace(best, **transforms)
