"""A lower bound on a Weibull scale from records without a failure: Weibayes.

With the shape given, the chance that nothing fails is exp(−H), where H is the cumulative hazard
summed over the units. The scale at which H = −log(1 − level) is an exact lower confidence limit.
The one at which H = 1, the 63 % limit, stands in for the estimate, as if a failure were imminent.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.module import replace
from .._base.status import Status
from .._base.tracing import as_float, by_precision, is_traced
from .._base.trees import select
from .._runtime.batching import map_batch
from .._runtime.programs import compiled
from ..laws import Exponential, Weibull
from ..laws.edges import regular
from ..records.columns import on_host
from ..records.lifetimes import Lifetimes
from .newton import Maximum
from .templates import Whole, has_unknown, is_unknown
from .transforms import Transform

_SCALES = 64
# A quantity that still changes by this factor over the last step goes on to 0 or to infinity.
_MOVING = 1.01


def applies(whole: Whole) -> bool:
    """Whether the template leaves only the scale of a Weibull or exponential law to estimate."""
    law = whole.model
    return (
        type(law) in (Exponential, Weibull)
        and is_unknown(law.scale)
        and not has_unknown(_shape(law))
    )


def occurs(whole: Whole, status: Status) -> bool:
    """Whether a fit may hold such a bound."""
    may_be = is_traced(status) or bool(np.any(on_host(status) == Status.LOWER_BOUND))
    return may_be and applies(whole)


def _shape(law: Any) -> Any:
    return getattr(law, "shape", 1.0)


def or_bound(maximum: Maximum, whole: Whole, scale: Transform, records: Lifetimes) -> Maximum:
    """One data set's maximum, or the 63 % limit if nothing failed."""
    shape, seen = _shape(whole.model), records.count > 0
    oldest = regular(jax.lax.stop_gradient(jnp.max(jnp.where(seen, records.lower, 0.0))))

    def cumulative(age: Array) -> Array:
        counted = seen & (age > 0)
        return jnp.where(counted, (jnp.where(counted, age, oldest) / oldest) ** shape, 0.0)

    exposure = jnp.sum(records.count * (cumulative(records.lower) - cumulative(records.entry)))
    point = jnp.log(oldest / scale.start) + jnp.log(regular(exposure)) / shape
    variance = jnp.full((1, 1), shape**-2)
    bound = Maximum(point, -jnp.ones(()), variance, Status.LOWER_BOUND, jnp.zeros(1, bool))
    survived = ~jnp.any(seen & (records.upper < jnp.inf)) & (exposure > 0)
    return select(survived & (maximum.status != Status.INVALID_INPUT), bound, maximum)


def _expecting(law: Any, failures: Any) -> Any:
    """From the 63 % limit, the law under which the records would expect so many failures."""
    return replace(law, scale=law.scale * failures ** (-1 / _shape(law)))


@compiled
def limits(law: Any, status: Status, level: float, usual: Any) -> tuple[Array, Array]:
    """The `usual` limits of the scale on a last axis, or the one-sided ones if nothing failed."""
    bound = (status == Status.LOWER_BOUND)[..., None]
    low = _expecting(law, -jnp.log1p(-level)).scale[..., None]
    return jnp.where(bound, low, usual[0]), jnp.where(bound, jnp.inf, usual[1])


@compiled
def draws(law: Any, status: Status, key: Array, usual: Any) -> Any:
    """The `usual` draws, or if nothing failed, those whose quantiles are the lower limits."""
    scale = _expecting(law, jax.random.exponential(key, usual.scale.shape)).scale
    return replace(usual, scale=jnp.where(status == Status.LOWER_BOUND, scale, usual.scale))


@compiled
def quantity_limits(law: Any, status: Status, level: float, of: Any, usual: Array) -> Array:
    """Like `limits`, for a function `of` the law. The two limits are on the last axis."""

    def element(law: Any) -> Array:
        # From the lower limit outward in ever longer steps, to where next to nothing fails.
        reach = by_precision(40.0, 18.0) * np.linspace(0, 1, _SCALES) ** 3
        scales = _expecting(law, -jnp.log1p(-level)).scale * np.exp(reach)
        values = jax.vmap(lambda scale: as_float(of(replace(law, scale=scale))))(scales)
        last, change = values[-1], jnp.abs(values[-1] / values[-2])
        end = jnp.where(change > _MOVING, last * jnp.inf, jnp.where(change < 1 / _MOVING, 0, last))
        values = values.at[-1].set(end)
        return jnp.stack([values.min(axis=0), values.max(axis=0)], axis=-1)

    ends, bound = map_batch(element, law, chunk=1), status == Status.LOWER_BOUND
    return jnp.where(bound.reshape(bound.shape + (1,) * (ends.ndim - bound.ndim)), ends, usual)
