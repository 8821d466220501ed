"""Starting values for the laws that need more of the lifetimes than one pilot shows."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import replace
from ..._base.tracing import as_float, by_precision
from ..._base.trees import take
from ...laws import CompetingRisks, Exponential, LimitedFailure, Mixture, Shifted, Uniform
from ...laws.edges import regular
from ..templates import begin, has_unknown, is_unknown, transform
from ..transforms import Bounded, Folded, LogBounded
from .base import average
from .law_starts import Pilot, law_starts, mixture_start, with_pilots

# A threshold this close to the first failure, as a share of the way to the second, has run into
# it. At a proper maximum that share is about the shape less 1, or larger.
_CLOSEST = 1e-4
# A share that fails below exp(−this) is taken for none.
_RAREST = 28.0
# Shares of the failures at which one component of a mixture may end and the next begin,
_CUTS = (0.03, 0.1, 0.5, 0.94)
# and between which a narrow one may stand on a wide one. In seeded samples these are the starts
# that find most of the maxima that others miss.
_WINDOWS = ((0.0, 0.05), (0.1, 0.3), (0.25, 0.45), (0.4, 0.6), (0.6, 0.8), (0.9, 1.0))
# Of each of those two kinds. Every one costs a search.
_MOST_LAYOUTS = 12


class Lives(NamedTuple):
    """The columns of one data set. `entry` is None without truncation."""

    lower: Array
    upper: Array
    units: Array
    entry: Array | None

    @property
    def failures(self) -> Array:
        return jnp.where(self.upper < jnp.inf, self.units, 0.0)

    def pilot(self) -> Pilot:
        return Pilot.of(*self)

    def first_failure(self, after: Array | float = -jnp.inf) -> Array:
        """The least age above `after` by which a unit is known to have failed."""
        return jnp.min(jnp.where((self.units > 0) & (self.upper > after), self.upper, jnp.inf))

    def since(self, age: Array) -> "Lives":
        """With the ages counted from `age`."""
        lower, upper = jnp.maximum(self.lower - age, 0.0), self.upper - age
        entry = None if self.entry is None else jnp.maximum(self.entry - age, 0.0)
        return Lives(lower, upper, self.units, entry)

    def with_failures(self, share: Array) -> "Lives":
        """With this share of each row's failures, and the others censored."""
        own = self._replace(units=share * self.units)
        others = Lives(self.lower, self.upper + jnp.inf, (1 - share) * self.units, self.entry)
        pairs = zip(own, others, strict=True)
        return Lives(*(None if a is None else jnp.concatenate([a, b]) for a, b in pairs))  # pyright: ignore


def life_starts(law: Any, lives: Lives, *, capped: bool) -> list[Any]:
    """Like `law_starts`. If `capped`, the ages are the law's own, so they bound a threshold."""
    if has_unknown(law) and isinstance(law, Shifted):
        return _shifted_starts(law, lives, capped)
    if has_unknown(law) and isinstance(law, LimitedFailure):
        return _limited_starts(law, lives, capped)
    if has_unknown(law) and isinstance(law, Mixture):
        return law_starts(law, lives.pilot()) + _clustered_starts(law, lives)
    return law_starts(law, lives.pilot())


def _clustered_starts(law: Mixture, lives: Lives) -> list[Any]:
    """Each component starts from the failures between two ranks, so that it finds a cluster."""
    count = len(law.components)
    side_by_side = [
        list(itertools.pairwise((0.0, *cuts, 1.0)))
        for cuts in itertools.combinations(_CUTS, count - 1)
    ]
    on_a_background = [[*each, (0.0, 1.0)] for each in itertools.combinations(_WINDOWS, count - 1)]
    layouts = [
        layout
        for kind in (side_by_side, on_a_background)
        for layout in kind[:: 1 + len(kind) // _MOST_LAYOUTS]
    ]
    if len({jax.tree.structure(part) for part in law.components}) > 1:
        layouts += [layout[::-1] for layout in layouts]
    if count < 2 or not layouts:
        return []

    ages = jnp.where(lives.upper < jnp.inf, (lives.lower + lives.upper) / 2, lives.lower)
    order = jnp.argsort(ages)
    failures = (lives.failures / regular(lives.failures.sum()))[order]
    # The ranks that each row's failures cover. A unit that still runs goes with the last failures.
    top = jnp.zeros_like(failures).at[order].set(jnp.cumsum(failures))
    width = jnp.zeros_like(failures).at[order].set(failures)

    def started(windows: Array) -> Any:
        low, high = windows[:, :1], windows[:, 1:]
        inside = jnp.clip(top, low, high) - jnp.clip(top - width, low, high)
        shares = jnp.where(width > 0, inside / regular(width), high == 1)
        units = lives.units * shares / regular(shares.sum(axis=0))
        pilots = jax.vmap(lambda own: lives._replace(units=own).pilot())(units)
        weights = units.sum(axis=1) / regular(units.sum())
        return mixture_start(law, [(take(pilots, k), weights[k]) for k in range(count)])

    starts = jax.vmap(started)(as_float(np.array(layouts)))
    return [take(starts, k) for k in range(len(layouts))]


def _shifted_starts(law: Shifted, lives: Lives, capped: bool) -> list[Any]:
    """From just before the first failure, from well before it, and from nearly no threshold."""

    def starts(law: Shifted, by: Array) -> list[Any]:
        inner = life_starts(law.law, lives.since(by), capped=capped)
        return [replace(law, law=start) for start in inner]

    if not is_unknown(law.by):
        return starts(law, law.by)
    first = regular(lives.first_failure())
    spacing = jnp.minimum(lives.first_failure(first) - first, first)
    # Closer than this, the time since the threshold would be mostly rounding.
    closest = jnp.maximum(_CLOSEST * spacing, by_precision(1e-10, 1e-6) * first)
    spread = regular(average(lives.upper, lives.failures) - first, first)

    def threshold(by: Array) -> Any:
        if not capped:
            return transform(Folded, by, 0.0)
        if isinstance(law.law, Exponential):
            # Its density is finite at the threshold, which may therefore reach the first failure.
            return transform(Bounded, by, 0.0, first, closed=True)
        return transform(LogBounded, by, 0.0, first, jnp.log(first / closest))

    gaps = spread / regular(lives.failures.sum()), spread
    ages = [*(first - jnp.clip(gap, 10 * closest, 0.7 * first) for gap in gaps), first / 100]
    return [start for by in ages for start in starts(begin(law, by=threshold(by)), by)]


def _limited_starts(law: LimitedFailure, lives: Lives, capped: bool) -> list[Any]:
    """As if nearly all that can fail had done so, and as if most units could."""
    seen = lives.pilot().covered
    guesses = (
        (jnp.minimum(1.1 * seen, 0.9), lives._replace(units=lives.failures)),
        (jnp.clip(seen, 0.7, 0.95), lives),
    )
    return [
        begin(replace(law, law=inner), share=transform(LogBounded, share, 1.0, 0.0, _RAREST))
        for share, mortal in guesses
        for inner in life_starts(law.law, mortal, capped=capped)
    ]


def mode_starts(
    law: CompetingRisks, lives: Lives, possible: Array, *, masked: bool, capped: bool
) -> list[Any]:
    """Each component starts from its own failures, and an equal part of those that may be its."""
    shares = (possible / possible.sum(axis=-1, keepdims=True)).T
    if masked:
        pilots = [lives.with_failures(share).pilot() for share in shares]
        return [with_pilots(law, pilots), *law_starts(law, lives.pilot())]
    each = [
        life_starts(
            part, lives._replace(upper=jnp.where(own > 0, lives.upper, jnp.inf)), capped=capped
        )
        for part, own in zip(law._laws, shares, strict=True)
    ]
    return [
        law._with_laws(starts[index % len(starts)] for starts in each)
        for index in range(max(map(len, each)))
    ]


def uniform_start(law: Uniform, lives: Lives) -> Uniform:
    """The ends of a uniform law can come as close as the first failure and the last survivor."""
    pilot, last = lives.pilot(), jnp.max(jnp.where(lives.units > 0, lives.lower, 0.0))
    first = jnp.minimum(lives.first_failure(), last)
    reach = pilot.mean * pilot.cv
    low, high = transform(Folded, first - reach, first), transform(Folded, last + reach, last)
    return begin(law, low=low, high=high)
