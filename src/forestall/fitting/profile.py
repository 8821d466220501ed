"""The search for the ends of a likelihood-ratio confidence region."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.tracing import as_float, by_precision, is_number
from .._runtime.batching import Batched, map_batch
from .._runtime.programs import compiled
from .draws import outline
from .likelihoods.catalogue import likelihood_for
from .newton import Objective, maximise
from .templates import Peak, Whole, with_transforms
from .transforms import entries, limits, place

# The spring that pulls a parameter to a target, in units of its information.
_STIFFNESS = 25.0
# In standard errors. A likelihood that has not fallen by then is taken never to fall.
_FARTHEST = 60.0
_ITERATIONS = 40
# Where the likelihood never falls, a quantity that grows by this factor has no limit.
_ENDLESS = 1e3
# A spring whose force is below this is slack, and shows no slope. It is about 2 at a limit.
_SLACK = 0.1


@compiled
def profile_limits(whole: Whole, records: Any, peak: Batched, width: Any, of: Any) -> Array:
    """The two limits, on a last axis, where the log-likelihood has fallen by `width`² / 2.

    They are those of the function `of` the model, or with None those of every parameter.
    """

    def element(whole: Whole, records: Any, peak: Peak, width: Array) -> Array:
        likelihood = likelihood_for(type(whole.model), records)
        transformed = with_transforms(whole, peak.transforms)
        noise = likelihood.error(whole, records) + 8 * jnp.spacing(jnp.abs(peak.value))

        def rise(point: Array) -> Array:
            return likelihood.value(place(transformed, point), records) - peak.value

        def quantity(point: Array) -> Array:
            value = of(place(transformed, point).model)
            if not (is_number(value) or isinstance(value, list | tuple)):
                raise TypeError(f"of must give a number or an array, got {type(value).__name__}")
            return as_float(value)

        region = _Region(rise, width, noise)
        if of is None:
            ends = _parameter_limits(region, peak)
        else:
            ends = _quantity_limits(region, peak, quantity, *outline(whole, records, peak, width))
        return jnp.where(jnp.abs(rise(peak.point)) < 1e-3 + 10 * noise, ends, jnp.nan)

    return map_batch(element, whole, records, peak, width, chunk=1)


class _Region(NamedTuple):
    """The points at which `rise`, known to within `noise`, is above −`width`² / 2."""

    rise: Objective
    width: Array
    noise: Array


def _parameter_limits(region: _Region, peak: Peak) -> Array:
    transforms, centre, covariance, _ = peak
    on_log = jnp.concatenate([transform.is_positive() for transform in transforms])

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

        end = _descend(region, offset, centre, lost=by_precision(40.0, 20.0))
        otherwise = jnp.where(end.unlimited, ranges[index, upper], jnp.nan)
        return jnp.where(end.arrived, entries(transforms, end.point)[index], otherwise)

    return jax.lax.map(limit, jnp.arange(ranges.size)).reshape(ranges.shape)


def _quantity_limits(
    region: _Region, peak: Peak, quantity: Objective, rim: Array, inner: Array
) -> Array:
    """The most extreme point of the region's outline, and from there a local search."""
    points = jnp.concatenate([rim, inner, peak.point[None]])
    table = jax.vmap(quantity)(points)
    steps = by_precision(3e-3, 3e-2) * jnp.linalg.cholesky(peak.covariance)
    region = region._replace(noise=region.noise + by_precision(1e-6, 1e-4))

    def limit(task: Array) -> Array:
        index, sign = task // 2, 2.0 * (task % 2) - 1
        values = sign * table.reshape(len(points), -1)[:, index]
        best = jnp.argmax(values)
        top, finite = values[best], jnp.isfinite(values)
        spread = top - jnp.min(values, where=finite, initial=jnp.inf)
        # The change for one standard error here, which may be far from that at the estimate.
        slope = jnp.abs(values[best % len(rim)] - values[best % len(rim) + len(rim)])
        rounding = by_precision(1e-9, 1e-5) * jnp.abs(top)
        unit = jnp.where((slope > rounding) & (slope < jnp.inf), 10 * slope, spread) / region.width

        def offset(point: Array) -> Array:
            change = sign * quantity(point).ravel()[index] - top
            return region.width + jnp.arcsinh(change / unit)

        # A quantity that is infinite here, or hardly changes, leaves nothing to search for.
        settled = ~jnp.isfinite(top) | (spread <= rounding)
        start = jnp.where(settled, jnp.nan, points[best])
        end = _descend(region, _by_differences(offset, steps), start, lost=jnp.inf)
        # The spring's force is the profile's slope, along which the last excess is taken off.
        force = _STIFFNESS * (end.tried - end.reached)
        rest = jnp.where(end.arrived & (force > _SLACK), end.excess * region.width / force, 0.0)
        gain = unit * jnp.sinh(end.reached - rest - region.width)
        gain = jnp.where((gain > _ENDLESS * (spread + jnp.abs(top))) & end.unlimited, jnp.inf, gain)
        negligible = settled | (unit <= 100 * rounding)
        gain = jnp.where(end.arrived | end.unlimited, gain, jnp.where(negligible, 0.0, jnp.nan))
        # `reached` is a difference of large numbers where the spring is stretched far.
        return sign * top + sign * jnp.where(gain < by_precision(1e-9, 1e-4) * unit, 0.0, gain)

    return jax.lax.map(limit, jnp.arange(2 * table[0].size)).reshape(*table.shape[1:], 2)


def _by_differences(function: Objective, steps: Array) -> Objective:
    """`function`, with two derivatives from central differences along the columns of `steps`.

    It may hold a whole optimisation, whose own second derivative would take minutes to trace.
    """
    size, axes = len(steps), np.eye(len(steps))
    lines = np.array([*axes, *(a + b for a, b in itertools.combinations(axes, 2))])
    # A quadratic form is a sum of squares along these lines. This gives their weights.
    to_weights = np.linalg.inv((lines @ lines.T) ** 2)
    stencil, inverse = (
        np.concatenate([0 * axes[:1], lines, -lines]) @ steps.T,
        jnp.linalg.inv(steps),
    )

    def expanded(point: Array) -> Array:
        fixed = jax.lax.stop_gradient(point)
        values = jax.vmap(function)(fixed + stencil)
        ahead, behind = jnp.where(values[0] == jnp.inf, 0.0, values[1:] - values[0]).reshape(2, -1)
        along = lines @ (inverse @ (point - fixed))
        slopes, bends = (ahead - behind)[:size] / 2, to_weights @ (ahead + behind)
        return values[0] + slopes @ along[:size] + bends @ along**2 / 2

    return expanded


class _Pull(NamedTuple):
    """A bracketed secant search for the spring's target. `excess` is in standard errors.

    `reached` is the offset of the last point tried.
    """

    point: Array
    target: Array
    tried: Array
    excess: Array
    inside: Array
    outside: Array
    steps: Array
    reached: Array
    unlimited: Array

    @property
    def arrived(self) -> Array:
        return jnp.abs(self.excess) < by_precision(1e-5, 5e-3)


def _descend(region: _Region, offset: Objective, start: Array, lost: float) -> _Pull:
    """Wherever a spring holds one quantity, all else is at its best: on the profile.

    A region that reaches coordinates beyond `lost` is taken to have no end.
    """
    rise, width, noise = region

    def pull(state: _Pull) -> _Pull:
        start, target = state.point, state.target

        def spring(point: Array) -> Array:
            stretch = offset(point) - target
            return _STIFFNESS / 2 * jnp.where(stretch == jnp.inf, 0.0, stretch) ** 2

        found = maximise(lambda step: rise(start + step) - spring(start + step), len(start), noise)
        point = start + found.point
        fall = -rise(point)
        excess = jnp.sign(fall) * jnp.sqrt(2 * jnp.abs(fall)) - width
        inside = jnp.where(excess < 0, target, state.inside)
        outside = jnp.where(excess < 0, state.outside, target)
        secant = target - excess * (target - state.tried) / (excess - state.excess)
        top = jnp.minimum(outside, 2 * target)
        fallback = jnp.where(top < outside, top, (inside + outside) / 2)
        following = jnp.where((secant > inside) & (secant < top), secant, fallback)
        reached = target - jnp.sqrt(2 * jnp.maximum(-found.value - fall, 0.0) / _STIFFNESS)
        point = jnp.where((excess < 0) | (found.status.ok & (excess < 1)), point, start)
        unlimited = (inside > _FARTHEST) | ((jnp.max(jnp.abs(point)) > lost) & (excess < 0))
        steps = state.steps + 1
        return _Pull(point, following, target, excess, inside, outside, steps, reached, unlimited)

    def searching(state: _Pull) -> Array:
        hopeful = (state.steps < _ITERATIONS) & jnp.isfinite(state.point.sum())
        return hopeful & ~state.arrived & ~state.unlimited

    zero = jnp.zeros(())
    first = _Pull(start, width, zero, -width, zero, zero + jnp.inf, zero, zero, zero > 0)
    return jax.lax.while_loop(searching, pull, first)
