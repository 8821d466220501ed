"""Confidence limits for a fit with a threshold, whose estimates are not normal (Smith 1985).

Wald intervals then miss two or three times as often as they should, so the limits come from the
profile likelihood. Just past the threshold, let the chance of failure grow as the power k of the
time. Twice the fall of the log-likelihood at the true threshold is χ² with two degrees of freedom
for k = 1, and with one for a large k. In between, the quantile of two degrees gets the weight
1 / k², with which the limits cover at their rate in simulations.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from scipy.special import chdtri

from .._runtime.batching import Batched, map_batch
from .._runtime.programs import compiled
from ..laws import Shifted
from .profile import profile_limits
from .templates import Whole

# The power k is read at the age by which this share of the units has failed.
_EARLY = 0.01


def limits(
    whole: Whole, records: Any, peak: Batched, model: Any, level: float, usual: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The limits at this confidence `level`, or the `usual` ones where a search fails."""
    return _limits(whole, records, peak, model, chdtri([1, 2], 1 - level), usual)


@compiled
def _limits(
    whole: Whole, records: Any, peak: Batched, model: Any, quantiles: Any, usual: Any
) -> tuple[Array, Array]:
    def widened(model: Any) -> Array:
        nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Shifted))
        power = jnp.stack([_power(node) for node in nodes if isinstance(node, Shifted)]).min()
        weight = 1 / jnp.maximum(power, 1.0) ** 2
        return jnp.sqrt((1 - weight) * quantiles[0] + weight * quantiles[1])

    ends = profile_limits(whole, records, peak, map_batch(widened, model), None)
    ends = jnp.where(jnp.isnan(ends), jnp.stack(usual, axis=-1), ends)
    return ends[..., 0], ends[..., 1]


def _power(life: Shifted) -> Array:
    age = life.law.ppf(_EARLY)
    return age * life.law.pdf(age) / _EARLY
