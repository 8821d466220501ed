"""Likelihood-ratio confidence intervals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.batching import Batched, map_batch
from .._numerics.programs import compiled
from .._numerics.tracing import by_precision
from .likelihoods.catalogue import Records, likelihood_for
from .newton import Objective, maximise
from .padding import padded
from .records.columns import on_host
from .result import Fit, normal_width
from .templates import Peak, Whole, with_transforms
from .transforms import entries, limits, place

# The spring that pulls a parameter to a target, in units of its information.
_STIFFNESS = 25.0
# In standard errors. A likelihood that has not fallen by then is taken never to fall.
_FARTHEST = 60.0
_ITERATIONS = 40


def profile_interval(
    fitted: Fit[Any], records: Records, level: float = 0.95
) -> dict[str, tuple[Array, Array]]:
    """Confidence limits from the profile likelihood, by parameter name.

    They hold the values at which the likelihood, maximised over the other parameters, is within
    half the χ² quantile of its peak. With few failures or a weakly determined model they are
    more faithful than `Fit.confidence_interval`, at the cost of a few more fits for each limit.
    Where the data set no limit, it is the end of the parameter's range. A limit is NaN if its
    search fails, or if `records` are not those of the fit.

    Args:
        fitted: The result of `fit`.
        records: The records that it was fitted to.
        level: The confidence level, between 0 and 1.

    Returns:
        For each parameter's name, its two limits.

    Examples:
        >>> profile_interval(fit(Weibull, records), records)["shape"]
    """
    whole, peak = fitted._template_and_peak()
    likelihood = likelihood_for(type(whole.model), records)
    likelihood.check(whole, on_host(records))
    if not likelihood.is_smooth(whole):
        raise TypeError(f"the likelihood of {type(whole.model).__name__} is not smooth enough")
    ends = _limits(whole, padded(whole, records), peak, normal_width(level))
    low, high = (fitted._by_name(on_host(ends)[..., side]) for side in (0, 1))
    return {name: (low[name], high[name]) for name in fitted.names}


@compiled
def _limits(whole: Whole, records: Any, peak: Batched, width: float) -> Array:
    return map_batch(_element, whole, records, peak, width, chunk=1)


def _element(whole: Whole, records: Any, peak: Peak, width: Array) -> Array:
    transforms, centre, covariance, height = peak
    likelihood = likelihood_for(type(whole.model), records)
    transformed, noise = with_transforms(whole, transforms), likelihood.error(whole, records)
    on_log = jnp.concatenate([transform.is_positive() for transform in transforms])

    def rise(point: Array) -> Array:
        return likelihood.value(place(transformed, point), records) - height

    def scaled(point: Array) -> Array:
        values = entries(transforms, point)
        return jnp.where(on_log, jnp.log(jnp.where(on_log, values, 1.0)), values)

    # Moving along each principal axis also gives a scale at a fold, where the slope is 0.
    root = jnp.linalg.cholesky(covariance).T
    moves = jax.vmap(scaled)(centre + jnp.concatenate([root, -root]) / 2) - scaled(centre)
    errors = jnp.sqrt(2 * jnp.sum(moves**2, axis=0))
    ranges = jnp.stack(limits(transforms, centre, covariance, jnp.inf), axis=-1)

    def limit(task: Array) -> Array:
        index, upper = task // 2, task % 2

        def offset(point: Array) -> Array:
            return (2 * upper - 1) * (scaled(point) - scaled(centre))[index] / errors[index]

        end = _descend(rise, offset, centre, width, noise + 8 * jnp.spacing(jnp.abs(height)))
        otherwise = jnp.where(end.unlimited, ranges[index, upper], jnp.nan)
        return jnp.where(end.arrived, entries(transforms, end.point)[index], otherwise)

    ends = jax.lax.map(limit, jnp.arange(ranges.size)).reshape(ranges.shape)
    return jnp.where(jnp.abs(rise(centre)) < 1e-3 + 10 * noise, ends, jnp.nan)


class _Pull(NamedTuple):
    """A bracketed secant search for the spring's target. `excess` is in standard errors."""

    point: Array
    target: Array
    tried: Array
    excess: Array
    inside: Array
    outside: Array
    steps: Array

    @property
    def arrived(self) -> Array:
        return jnp.abs(self.excess) < by_precision(1e-5, 5e-3)

    @property
    def unlimited(self) -> Array:
        lost = jnp.max(jnp.abs(self.point)) > by_precision(40.0, 20.0)
        return (self.inside > _FARTHEST) | (lost & (self.excess < 0))


def _descend(
    rise: Objective, offset: Objective, centre: Array, width: Array, noise: Array
) -> _Pull:
    """Wherever a spring holds one parameter, the others are at their best: on the profile."""

    def pull(state: _Pull) -> _Pull:
        start, target = state.point, state.target

        def spring(point: Array) -> Array:
            return _STIFFNESS / 2 * (offset(point) - target) ** 2

        found = maximise(lambda step: rise(start + step) - spring(start + step), len(start), noise)
        point = start + found.point
        fall = -found.value - spring(point)
        excess = jnp.sign(fall) * jnp.sqrt(2 * jnp.abs(fall)) - width
        inside = jnp.where(excess < 0, target, state.inside)
        outside = jnp.where(excess < 0, state.outside, target)
        secant = target - excess * (target - state.tried) / (excess - state.excess)
        top = jnp.minimum(outside, 2 * target)
        fallback = jnp.where(top < outside, top, (inside + outside) / 2)
        following = jnp.where((secant > inside) & (secant < top), secant, fallback)
        point = jnp.where((excess < 0) | (found.status.ok & (excess < 1)), point, start)
        return _Pull(point, following, target, excess, inside, outside, state.steps + 1)

    def searching(state: _Pull) -> Array:
        hopeful = (state.steps < _ITERATIONS) & jnp.isfinite(state.point.sum())
        return hopeful & ~state.arrived & ~state.unlimited

    zero = jnp.zeros(())
    return jax.lax.while_loop(
        searching, pull, _Pull(centre, width, zero, -width, zero, zero + jnp.inf, zero)
    )
