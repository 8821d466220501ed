"""A search by values alone, for a likelihood in one or two coordinates that has corners."""

import itertools

import jax
import jax.numpy as jnp
from jax import Array

from .._base.status import Status, first_status
from .._base.tracing import by_precision
from .newton import ROUNDING, Maximum, Objective

_ITERATIONS = 600
_FARTHEST = 1e3
# The fall in log-likelihood at two standard errors.
_FALL = 2.0


def maximise_by_values(
    objective: Objective, size: int, noise: Array, parameters: Objective
) -> Maximum:
    """A compass search, which does not stall on corners that run along the axes.

    A corner has no curvature, so each standard error comes from how far its coordinate can move.
    `parameters` maps the coordinates to the estimates, which rounding must not blur.
    """
    compass = jnp.array(list(itertools.product((0.0, -1.0, 1.0), repeat=size)))
    smallest = by_precision(1e-10, 1e-5)

    def heights(points: Array) -> Array:
        values = jax.vmap(objective)(points)
        return jnp.where(jnp.isnan(values), -jnp.inf, values)

    def look_around(state: tuple[Array, ...]) -> tuple[Array, ...]:
        point, stride, iteration = state
        best = jnp.argmax(heights(point + stride * compass))
        return (
            point + stride * compass[best],
            stride * jnp.where(best == 0, 0.5, 1.2),
            iteration + 1,
        )

    point, stride, _ = jax.lax.while_loop(
        lambda state: (state[1] > smallest) & (state[1] < _FARTHEST) & (state[2] < _ITERATIONS),
        look_around,
        (jnp.zeros(size), jnp.full((), 0.37), jnp.asarray(0)),
    )
    value = objective(point)
    directions = jnp.concatenate([jnp.eye(size), -jnp.eye(size)])

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bracket[0] * bracket[1])
        inside = heights(point + middle[:, None] * directions) > value - _FALL
        return jnp.where(inside, middle, bracket[0]), jnp.where(inside, bracket[1], middle)

    ends = jnp.full(2 * size, smallest), jnp.full(2 * size, 10 * _FARTHEST)
    reach = jax.lax.fori_loop(0, 24, halve, ends)[0].reshape(2, size)
    undetermined = (reach.max(axis=0) > _FARTHEST) | (jnp.abs(point) > _FARTHEST / 10)
    # The fall grows with the square of the distance, and rounding hides the start of it.
    rounding, errors = noise + jnp.spacing(jnp.abs(value)), reach.mean(axis=0) / 2
    estimates = parameters(point)
    blur = jnp.abs(parameters(point + errors * jnp.sqrt(2 * rounding)) - estimates)
    scale = jnp.maximum(jnp.abs(estimates), jnp.abs(parameters(point + errors) - estimates))
    sharp = jnp.all(blur < ROUNDING * scale) & (rounding < 2 * _FALL * ROUNDING)
    status = first_status(
        (undetermined.any() | (value == jnp.inf), Status.NO_MAXIMUM),
        ((stride > smallest) | ~sharp, Status.NOT_CONVERGED),
    )
    return Maximum(point, value, jnp.diag(errors**2), status, undetermined)
