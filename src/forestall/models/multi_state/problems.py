"""An objective and its constraints, as tables over restorations.

Every field of an outcome is a function of averages over cycles. Most objectives are ratios of two
such averages, and most constraints bound one. Those are recognised from their values on single
kinds of cycle, so that policy iteration applies to a function that it cannot look into.
A discounted cost rate is not such a ratio, so a multiple of it is recognised as a term apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import by_precision
from ..._base.trees import join
from .cycles import mix
from .discounting import Chain
from .iteration import has_one_class
from .outcomes import Averages


class Problem(NamedTuple):
    """The choice of a restoration map, for one control state and one number of intervals.

    A map's objective is the ratio of the averages of `cost` and `length`, if `is_ratio`. If not,
    they are those of the cost rate and only settle ties. A map breaks a constraint if its average
    of that row of `excess` is positive. A constraint that has no such form has a row of zeros.

    To those ratios, the objective and then each excess adds its entry of `weights` times the cost
    rate of `chain`. It `is_discounted` if that has a part in any of them. A problem that
    `is_forecast` stands for plans that have not been solved.
    """

    exits: Array  # (start, origin)
    allowed: Array  # (origin, start)
    cost: Array
    length: Array
    excess: Array  # (constraint, origin, start)
    is_ratio: Array
    one_class: Array
    chain: Chain
    weights: Array
    is_discounted: Array
    is_forecast: Array

    @property
    def counts_first_cycles(self) -> Array:
        return self.is_discounted & (self.chain.rate > 0)


def pose(
    kinds: Averages,
    exits: Array,
    chain: Chain,
    allowed: Array,
    measure: Callable[[Averages], Array],
    is_forecast: Array,
) -> Problem:
    """`kinds` has a cycle for each origin and start. `measure` gives objective, then excesses."""
    flat = jax.tree.map(lambda leaf: leaf.reshape(allowed.size, *leaf.shape[2:]), kinds)
    occurs = (allowed & (allowed.any(axis=0) @ (exits > 0)).at[-1].set(True)[:, None]).ravel()
    totals, tolerance = flat.totals, by_precision(1e-9, 1e-4)
    one_class = has_one_class(exits, allowed.any(axis=0))
    # Without discounting, and with one long run, the cost rate is a ratio like any other.
    is_average = (chain.rate == 0) & one_class

    uneven = (0.01 + np.arange(allowed.size) * 0.618034 % 1) ** 4
    trials = jnp.stack([occurs, occurs * uneven]).astype(float)
    trials /= trials.sum(axis=1, keepdims=True)
    mixtures = jax.vmap(mix, (None, 0))(flat, trials)
    # Each kind is measured with no discounted cost, and then with one from far below to above.
    added = jnp.where(occurs & ~is_average, 4 * uneven * flat.cost_rate, 0.0)
    cases = join(flat, flat, mixtures)
    rates = jnp.where(is_average, cases.cost_rate, 0.0).at[: allowed.size].add(added)
    measured = jax.vmap(measure, out_axes=1)(cases._replace(cost_rate=rates))
    raised, values, mixed = jnp.split(measured, [allowed.size, 2 * allowed.size], axis=1)
    raised, values = jnp.where(occurs, raised, 0.0), jnp.where(occurs, values, 0.0)

    largest = jnp.argmax(jnp.abs(added))
    weights = (raised - values)[:, largest] / jnp.where(added[largest] == 0, 1.0, added[largest])
    misfit = jnp.abs(raised - values - weights[:, None] * added)
    additive = jnp.all(misfit <= tolerance * (jnp.abs(raised) + jnp.abs(values)), axis=1)

    # How far each numerator is from linear. Any curvature shows, by Jensen's inequality.
    denominators = jnp.stack([totals.length, totals.uptime, jnp.ones(allowed.size)])
    numerators = values[:, None] * denominators
    gaps = jnp.abs(mixed[:, None] * (denominators @ trials.T) - numerators @ trials.T)
    size = jnp.abs(numerators) @ trials.T
    gaps = (gaps / jnp.where(size == 0, 1.0, size)).max(axis=-1)
    gaps = jnp.where(jnp.isnan(gaps) | ~(additive & (weights >= 0))[:, None], jnp.inf, gaps)
    form = jnp.argmin(gaps, axis=1)
    own = jnp.where(gaps[0].min() < tolerance, form[0], 0)
    # The cost rate can only be added to an excess that has the objective's denominator.
    form = jnp.where(weights > 0, own, form)
    linear = gaps[jnp.arange(form.size), form] < tolerance
    numerators = jnp.where(linear[:, None], values * denominators[form], 0.0)
    return Problem(
        exits,
        allowed,
        jnp.where(linear[0], numerators[0], totals.cost).reshape(allowed.shape),
        denominators[own].reshape(allowed.shape),
        numerators[1:].reshape(-1, *allowed.shape),
        linear[0],
        one_class,
        chain,
        jnp.where(linear, weights, 0.0),
        ~is_average & jnp.any(raised != values),
        is_forecast,
    )
