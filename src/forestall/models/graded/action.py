"""What a planner can do in one step."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._base.module import MATRIX, NON_NEGATIVE, VECTOR, Condition, Module
from ..._base.tracing import as_float, as_numpy, as_optional_float, is_traced

# Shares that were typed to six digits, or computed in float32, pass. They are then rescaled.
_SUM_TOLERANCE = 1e-5


def distributions(name: str, shares: Any) -> Iterator[Condition]:
    """The conditions for probabilities along the last axis, which allow for rounding."""
    yield Condition(name, shares, shares >= -_SUM_TOLERANCE, "in [0, 1]")
    total = shares.sum(axis=-1)
    yield Condition(name, total, abs(total - 1) <= _SUM_TOLERANCE, "rows that each sum to 1")


def _as_costs(cost: Any) -> Array:
    if is_traced(cost):
        return jnp.atleast_1d(as_float(cost))
    return as_float(cost if as_numpy(cost).ndim else [cost])


class Action(Module):
    """Something to do to a `GradedAsset` in one step: wait, inspect, repair or a mix of those.

    Attributes:
        cost: One amount, or one for each true grade. The last axis is always the grade, so a batch
            of single amounts has the shape `(assets, 1)`.
        effect: The chance of each new grade (columns) from each grade (rows). It acts before the
            step's deterioration. By default the grade stays.
        reading: The chance of each report (columns) in each grade (rows), at the end of the step.
            There may be more or fewer reports than grades. By default nothing is learnt.

    Examples:
        >>> inspect = Action(cost=5, reading=[[0.9, 0.1], [0.2, 0.8]])
        >>> repair = Action(cost=[40, 90], effect=[[1, 0], [1, 0]])
    """

    cost: Array = eqx.field(default=0.0, converter=_as_costs, metadata=NON_NEGATIVE | VECTOR)
    effect: Array | None = eqx.field(default=None, converter=as_optional_float, metadata=MATRIX)
    reading: Array | None = eqx.field(default=None, converter=as_optional_float, metadata=MATRIX)

    def _conditions(self) -> Iterator[Condition]:
        for name in self._probability_vectors():
            yield from distributions(name, getattr(self, name))

    def _probability_vectors(self) -> dict[str, Any]:
        return {name: True for name in ("effect", "reading") if getattr(self, name) is not None}
