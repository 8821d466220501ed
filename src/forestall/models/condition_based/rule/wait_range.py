"""Waits from a range, as a list that is moved in stages to where the rule needs it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._base.tracing import as_float
from ...._numerics.roots import find_root
from ....decisions.spaces import Between
from ....degradation.course import Course
from .iteration import Solution
from .wear import Wear

# How many waits may follow a reading, and how many more are tried for a new unit.
_LATER, _FIRST = 24, 9
# At each stage, the logarithm of how far the latter reach from the best so far.
_FIRST_REACH = (1.0, 0.35, 0.1, 0.025)
# Without a range, waits run from a typical life over the first number to an age that fewer than
# exp(−the second) of the units outlive.
_SHORTEST, _LONGEST = 300.0, 12.0
# On a power-law clock, waits are whole multiples of about the longest wait over this. The ages of
# inspections then recur, and are few enough to follow one by one.
_MULTIPLES = 240.0
# A bound counts as met if a cycle holds so many waits on it.
_NOTICEABLE = 1e-3
# A wait that the table holds, but that hardly any cycle meets, counts as used so often.
_UNMET = 1e-4


class WaitRange(NamedTuple):
    """Waits from `low` to `high`, and for a new unit up to `safe`.

    A wait is chosen as a share of the typical `life`, and so has the derivative of that. If there
    is a `unit`, the waits after a reading are its multiples.
    """

    low: Array
    high: Array
    safe: Array
    life: Array
    unit: Array | None

    @classmethod
    def of(cls, wear: Wear, bounds: Between | None, max_risk: Array | None) -> "WaitRange":
        life = Course(wear.process).age((wear.failure + 0.5) / wear.pace)
        longest = wear.lifespan(_LONGEST)
        low, high = (life / _SHORTEST, longest) if bounds is None else (bounds.low, bounds.high)
        safe = jnp.full((), jnp.inf, float)
        if max_risk is not None:
            shape = find_root(
                lambda shape: wear.risk(shape, wear.failure) - max_risk,
                1e-20,
                1e3 + 2 * wear.failure,
            )
            safe = Course(wear.process).age(shape / wear.pace)
            low = jnp.minimum(low, safe / 4) if bounds is None else low
        unit = None
        if wear.process.power is not None:
            unit = high / jnp.ceil(_MULTIPLES * high / jnp.minimum(longest, 4 * life) - 1e-3)
        return cls(low, high, safe, life, unit)

    def narrowed(self, solve: Callable[[Array, Array, bool], Solution]) -> tuple[Array, Solution]:
        """The last list of waits, and what `solve` found for it."""
        later = np.arange(_FIRST + _LATER) >= _FIRST

        def stage(
            state: tuple[Array, Array], reach: Array
        ) -> tuple[tuple[Array, Array], tuple[Array, Solution]]:
            centre, points = jax.lax.stop_gradient(state)
            waits = self._waits(centre + reach * jnp.linspace(1, -1, _FIRST), points)
            solution = solve(waits, jnp.asarray(later), True)
            places = jnp.log(waits / self.life)
            used = solution.shares[:, _FIRST:-1].max(axis=(0, 2))
            # A given relative error costs about in proportion to the wait.
            stakes = (_uses(solution)[_FIRST:] + _UNMET * used) * jnp.exp(places[_FIRST:])
            points = _respaced(places[_FIRST:], stakes)
            return (places[solution.first], points), (waits, solution)

        ends = jnp.log(jnp.stack([self.low, self.high]) / self.life)
        start = (jnp.clip(-0.5, *ends), jnp.linspace(ends[0], ends[1], _LATER))
        stages = jax.lax.scan(stage, start, as_float(_FIRST_REACH))[1]
        return jax.tree.map(lambda leaf: leaf[-1], stages)

    def limits_met(self, waits: Array, solution: Solution) -> tuple[Array, Array]:
        """Whether the rule uses a bound of the range, and whether it first waits until `safe`."""
        uses = _uses(solution).at[solution.first].add(1.0)
        least = self.low if self.unit is None else self.low + self.unit
        on_bound = (waits <= least * (1 + 1e-5)) | (waits >= self.high * (1 - 1e-5))
        return jnp.sum(uses * on_bound) > _NOTICEABLE, waits[solution.first] >= self.safe

    def _waits(self, first: Array, later: Array) -> Array:
        first, later = self.life * jnp.exp(first), self.life * jnp.exp(later)
        first = jnp.maximum(jnp.minimum(first, jnp.minimum(self.high, self.safe)), self.low)
        later = jnp.clip(later, self.low, self.high)
        if self.unit is not None:
            later = self.unit * jnp.maximum(
                jnp.round(later / self.unit), jnp.ceil(self.low / self.unit)
            )
        return jnp.concatenate([first, jnp.minimum(later, self.high)])


def _uses(solution: Solution) -> Array:
    """How often each wait follows a reading in a cycle."""
    return jnp.einsum("awi,ai->w", solution.shares[:, :-1], jnp.maximum(solution.visits, 0.0))


def _respaced(points: Array, uses: Array) -> Array:
    """As many points, with a density that is the cube root of that of `uses`.

    That density has the least mean squared rounding error (Panter and Dite 1951).
    """
    borders = (points[1:] + points[:-1]) / 2
    outer = jnp.maximum(jnp.stack([points[1] - points[0], points[-1] - points[-2]]), 0.1)
    borders = jnp.concatenate([points[:1] - outer[0], borders, points[-1:] + outer[1]])
    # The best waits may lie beside those in use.
    padded = jnp.pad(uses, 1)
    uses += 0.02 * (padded[2:] + padded[:-2]) + 1e-15
    total = jnp.cumsum(jnp.append(0.0, jnp.cbrt(uses * (jnp.diff(borders) + 1e-3) ** 2)))
    return jnp.interp((jnp.arange(points.size) + 0.5) / points.size, total / total[-1], borders)
