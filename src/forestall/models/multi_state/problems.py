"""An objective and its constraints, as tables over restorations.

Every field of an outcome is a function of averages over cycles. Most objectives are ratios of two
such averages, and most constraints bound one. Those are recognised from their values on single
kinds of cycle, so that policy iteration applies to a function that it cannot look into.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.tracing import by_precision
from .cycles import mix
from .iteration import has_one_class
from .outcomes import Averages


class Problem(NamedTuple):
    """The choice of a restoration map, for one control state and one number of intervals.

    A map's objective is the ratio of the averages of `cost` and `length`, if `is_ratio`. If not,
    they are those of the cost rate and only settle ties. A map breaks a constraint if its average
    of that row of `excess` is positive. A constraint that has no such form has a row of zeros.
    """

    exits: Array  # (start, origin)
    allowed: Array  # (origin, start)
    cost: Array
    length: Array
    excess: Array  # (constraint, origin, start)
    is_ratio: Array
    one_class: Array


def pose(
    kinds: Averages, exits: Array, allowed: Array, measure: Callable[[Averages], Array]
) -> Problem:
    """`kinds` has a cycle for each origin and start. `measure` gives objective, then excesses."""
    flat = jax.tree.map(lambda leaf: leaf.reshape(allowed.size, *leaf.shape[2:]), kinds)
    occurs = allowed & (allowed.any(axis=0) @ (exits > 0)).at[-1].set(True)[:, None]
    totals = flat.totals
    denominators = jnp.stack([totals.length, totals.uptime, jnp.ones(allowed.size)])
    values = jnp.where(occurs.ravel(), jax.vmap(measure, out_axes=1)(flat), 0.0)
    numerators = values[:, None] * denominators

    def mismatch(weights: Array) -> Array:
        """How far each numerator is from linear. Any curvature shows, by Jensen's inequality."""
        weights = weights * occurs.ravel() / (weights @ occurs.ravel())
        mixed = measure(mix(flat, weights))[:, None] * (denominators @ weights)
        size = jnp.abs(numerators) @ weights
        return jnp.abs(mixed - numerators @ weights) / jnp.where(size == 0, 1.0, size)

    index = jnp.arange(allowed.size)
    trials = jnp.stack([jnp.ones(allowed.size), (0.01 + index * 0.618034 % 1) ** 4])
    gaps = jax.vmap(mismatch)(trials).max(axis=0)
    gaps = jnp.where(jnp.isnan(gaps), jnp.inf, gaps)
    form, linear = jnp.argmin(gaps, axis=1), gaps.min(axis=1) < by_precision(1e-9, 1e-4)
    numerators = jnp.where(linear[:, None], values * denominators[form], 0.0)
    cost = jnp.where(linear[0], numerators[0], totals.cost)
    length = denominators[jnp.where(linear[0], form[0], 0)]
    return Problem(
        exits,
        allowed,
        cost.reshape(allowed.shape),
        length.reshape(allowed.shape),
        numerators[1:].reshape(-1, *allowed.shape),
        linear[0],
        has_one_class(exits, allowed.any(axis=0)),
    )
