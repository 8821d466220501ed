"""One asset's actions, side by side in a few arrays.

The base class checks and isolates a model leaf by leaf. With dozens of actions, doing so on the
stacks instead compiles several times faster.
"""

from collections.abc import Iterator, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import NON_NEGATIVE, Condition, Module, unchecked
from ..._runtime.derivatives import clip_rounding
from .action import Action, distributions
from .problem import Problem, rate_condition


class Stacks(Module):
    """One element of a `GradedAsset`. Readings are padded with reports that never occur."""

    transitions: Array
    grade_costs: Array = eqx.field(metadata=NON_NEGATIVE)
    rate: Array
    start: Array
    prices: Array = eqx.field(metadata=NON_NEGATIVE)
    effects: Array
    readings: Array
    reports: tuple[int, ...] = eqx.field(static=True)

    def _conditions(self) -> Iterator[Condition]:
        yield rate_condition(self.rate)
        for name in ("transitions", "start", "effects", "readings"):
            yield from distributions(name, getattr(self, name))

    def problem(self) -> Problem:
        moves = _exact(self.effects) @ _exact(self.transitions)
        readings, start = _exact(self.readings).mT, _exact(self.start)
        return Problem(
            self.grade_costs, self.prices, moves, readings, self.rate, start, self.reports
        )


def stack(
    transitions: Array,
    actions: Sequence[Action],
    grade_costs: Array,
    rate: Array,
    start: Array | None,
) -> Stacks:
    """The stacks of one element's fields."""
    grades = len(grade_costs)
    stay, blind = jnp.eye(grades), jnp.ones((grades, 1))

    def padded(parts: list[Array], width: int, repeat: bool) -> Array:
        """By part, row and column. A missing column is 0, or with `repeat` the part's first."""
        sizes, column = np.array([[part.shape[-1]] for part in parts]), np.arange(width)
        first = np.cumsum(sizes)[:, None] - sizes
        joined = jnp.concatenate([*parts, jnp.zeros_like(parts[0][..., :1])], axis=-1)
        places = np.where(column < sizes, first + column, first if repeat else sizes.sum())
        return jnp.moveaxis(joined[..., places], -2, 0)

    readings = [blind if each.reading is None else each.reading for each in actions]
    reports = tuple(reading.shape[-1] for reading in readings)
    effects = [stay if each.effect is None else each.effect for each in actions]
    return unchecked(
        Stacks,
        transitions=transitions,
        grade_costs=grade_costs,
        rate=rate,
        start=stay[0] if start is None else start,
        prices=padded([each.cost for each in actions], grades, repeat=True),
        effects=jnp.concatenate(effects).reshape(-1, grades, grades),
        readings=padded(readings, max(reports), repeat=False),
        reports=reports,
    )


def _exact(shares: Array) -> Array:
    """Probabilities without the rounding that the checks let pass."""
    shares = clip_rounding(shares, 0.0, 1.0)
    return shares / shares.sum(axis=-1, keepdims=True)
