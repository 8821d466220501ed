"""A sum of products whose factors have separate parameters, to second order in those.

Differentiating such a sum twice in all p parameters carries p² tangents through every node of
both factors. Expanding each factor in its own few parameters first is several times cheaper.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree


class Jet(NamedTuple):
    """A function's values and derivatives, with the parameters on the first axes.

    `shift` is 0, and carries the parameters' tangents. Any other derivative is lost.
    """

    value: Array
    slopes: Array
    bends: Array
    shift: Array

    @classmethod
    def of(cls, function: Callable[[Any], Array], parameters: Any) -> "Jet":
        point, unravel = ravel_pytree(parameters)
        fixed = jax.lax.stop_gradient(point)

        def derive(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
            along = jax.vmap(lambda at, to: jax.jvp(function, (at,), (to,)), (None, 0), (None, 0))
            return lambda at: along(at, jnp.eye(len(point)))

        (value, slopes), (_, bends) = derive(derive(lambda at: function(unravel(at))))(fixed)
        return cls(value, slopes, bends, point - fixed)


def product_sum(first: Jet, second: Jet) -> Array:
    """The sum of the two functions' products along the last axis."""

    def change(own: Jet, other: Array) -> Array:
        slopes, bends = (jnp.sum(part * other, axis=-1) for part in (own.slopes, own.bends))
        return _contract(own.shift, slopes + _contract(own.shift, bends) / 2)

    mixed = jnp.sum(first.slopes[:, None] * second.slopes, axis=-1)
    return (
        jnp.sum(first.value * second.value, axis=-1)
        + change(first, second.value)
        + change(second, first.value)
        + _contract(second.shift, _contract(first.shift, mixed))
    )


def _contract(shift: Array, derivatives: Array) -> Array:
    return sum(shift[k] * derivatives[k] for k in range(len(shift)))  # pyright: ignore[reportReturnType]
