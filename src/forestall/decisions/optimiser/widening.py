"""How a scan goes on past the ends of a default range."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.tracing import by_precision
from .score import Score, tie

# The step grows by its first length in this many rows. Far from every law's scale the objective
# follows a power of the time, which a coarse scan resolves.
_GROWTH_ROWS = 12.5
# A violation that falls by less than this share from one row to the next has levelled off.
_LEVEL = 1e-3


def widest_factor() -> float:
    """How far a default range of times may widen at either end, well short of overflow."""
    return by_precision(1e25, 1e14)


class Widening(NamedTuple):
    """The rows that a scan may add at either end. It adds them while the score improves.

    Attributes:
        step: The first step, in the logarithm of the field.
        factor: The most that an end may move, if less than `widest_factor`.
        thorough: Whether to cross level stretches towards short times, behind which a law's
            early tail may hide a better policy.
    """

    step: float = 0.25
    factor: float = math.inf
    thorough: bool = True

    def distance(self, rows: Array) -> Array:
        """The logarithmic distance from an end to the row that lies `rows` past it."""
        return self.step * rows * (1 + jnp.abs(rows) / (2 * _GROWTH_ROWS))

    def rows(self) -> int:
        """The most rows past either end."""
        steps = math.log(min(self.factor, widest_factor())) / self.step
        return math.ceil(_GROWTH_ROWS * (math.sqrt(1 + 2 * steps / _GROWTH_ROWS) - 1))

    def goes_on(self, inner: Score, edge: Score, best: Score, downward: Array) -> Array:
        """Whether a better policy may lie past the `edge` row, which follows the `inner` one."""
        feasible = edge.violation == 0
        improves = jnp.where(
            feasible, edge.beats(inner, tie()), still_falls(inner.violation, edge.violation)
        )
        if not self.thorough:
            return improves
        # Acting more often saves at most the best cost so far. Once the cost is twice that, the
        # actions alone cost more than the best policy.
        affordable = feasible & (edge.value < best.value + jnp.abs(best.value))
        usable = jnp.isfinite(edge.violation)
        return improves | (downward & usable & (affordable | (best.violation > 0)))


def still_falls(violation: Array, following: Array) -> Array:
    """Whether the constraints come clearly nearer to being met."""
    return following < (1 - _LEVEL) * violation


# For a model whose work grows with the number of inspections: a block of rows must not reach much
# further than it has to, and a thousand times the usual work is as much as anyone will wait for.
CAUTIOUS = Widening(step=0.05, factor=1e3, thorough=False)
