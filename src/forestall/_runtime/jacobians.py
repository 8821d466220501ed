"""Derivatives in every mode through loops of unknown length."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from .._base.trees import take
from .derivatives import batched_like
from .internals import attempt
from .programs import library_settings
from .reversible import reversible
from .shortening import of_arrays, shortened

# Directions pushed through a loop at once. More are taken in turns, to bound memory.
_DIRECTIONS = 32
# Reverse mode costs about as much as so many directions for each result.
_DIRECTIONS_PER_RESULT = 4
# Directions in a turn that mends what reverse mode left undefined.
_MENDED = 8

# From a vector of shifts of the perturbed numbers to the float results, and to all the results.
Perturbed = Callable[[Array], tuple[Any, Any]]


def any_mode(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function(*args)`, which may hold `while_loop`s, so that every AD mode works.

    JAX's reverse mode cannot run through a loop of unknown length. This rule takes the Jacobian
    in the perturbed leaves, and leaves a matrix product to be transposed. For a few numbers it
    uses forward mode, which stores no iterations. For many it uses reverse mode with checkpoints,
    whose cost does not grow with their number. `function` must take all its traced inputs through
    `args`, not from a closure.
    """
    flat, arrays = of_arrays(function, *args)
    flat = shortened(flat)
    return _call(flat, flat, arrays)


def _call(function: Callable[..., Any], differentiable: Callable[..., Any], arrays: Any) -> Any:
    """`function(*arrays)`, with the derivatives of an equal function."""
    wrapped = jax.custom_jvp(lambda *arrays: batched_like(function(*arrays), arrays))
    wrapped.defjvp(functools.partial(_rule, differentiable), symbolic_zeros=True)
    return wrapped(*arrays)


def _put(leaves: Any, slots: list[int], values: Any) -> list[Any]:
    replaced = dict(zip(slots, values, strict=True))
    return [replaced.get(index, leaf) for index, leaf in enumerate(leaves)]


@library_settings()
def _rule(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    moving = [
        index
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and eqx.is_inexact_array(primals[index])
    ]

    def value_and_jacobian(method: Callable[[Perturbed, Array], Any], *arrays: Array) -> Any:
        values = [arrays[index] for index in moving]
        point, unravel = ravel_pytree(values)

        # Shifting each leaf keeps one that a batch shares from being batched with the others.
        def perturbed(shift: Array) -> tuple[Any, Any]:
            result = function(*_put(arrays, moving, map(jnp.add, values, unravel(shift))))
            return eqx.filter(result, eqx.is_inexact_array), result

        return method(perturbed, jnp.zeros(point.shape, point.dtype))

    # Wrapping again is what lets higher derivatives use reverse mode too.
    cheaper, forward = (functools.partial(value_and_jacobian, way) for way in (_cheaper, _forward))
    value, jacobian = _call(shortened(cheaper), forward, primals)
    direction, _ = ravel_pytree([tangents[index] for index in moving])

    def contract(leaf: Array, slopes: Array | None) -> Any:
        if slopes is None:
            return zero_from_primal(leaf, symbolic_zeros=True)
        return jnp.sum(slopes * direction.reshape(-1, *[1] * leaf.ndim), axis=0)

    return value, jax.tree.map(contract, value, jacobian)


def _cheaper(function: Perturbed, point: Array) -> tuple[Any, Any]:
    """The results and their Jacobian, whose first axis is that of `point`."""
    if point.size > _DIRECTIONS:
        results = jax.tree.leaves(jax.eval_shape(function, point)[0])
        if point.size > _DIRECTIONS_PER_RESULT * sum(result.size for result in results):
            # A loop within a `cond` or a `scan` stays irreversible.
            return attempt(_reverse, function, point) or _forward(function, point)
    return _forward(function, point)


def _along(function: Perturbed, point: Array, rows: Array) -> tuple[Any, Any]:
    """The results, and some rows of their Jacobian."""
    directions = jax.nn.one_hot(rows, point.size, dtype=point.dtype)
    return jax.vmap(
        lambda direction: jax.jvp(function, (point,), (direction,), has_aux=True)[:0:-1],
        out_axes=(None, 0),
    )(directions)


def _forward(function: Perturbed, point: Array) -> tuple[Any, Any]:
    if point.size == 1:
        _, slopes, value = jax.jvp(function, (point,), (jnp.ones_like(point),), has_aux=True)
        return value, take(slopes, None)
    if point.size <= _DIRECTIONS:
        return _along(function, point, jnp.arange(point.size))
    turns = -(-point.size // _DIRECTIONS)
    rows = jnp.arange(turns * -(-point.size // turns)).reshape(turns, -1)
    values, slopes = jax.lax.map(functools.partial(_along, function, point), rows)
    return take(values, 0), jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[: point.size], slopes)


def _reverse(function: Perturbed, point: Array) -> tuple[Any, Any]:
    columns, value = jax.jacrev(reversible(function), has_aux=True)(point)
    jacobian = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), columns)

    # In reverse mode an infinite slope in the unused branch of a `where` gives NaN. Forward mode
    # drops it, and so takes those rows again.
    def mend(state: tuple[Any, Array]) -> tuple[Any, Array]:
        jacobian, undefined = state
        rows = jnp.flatnonzero(undefined, size=_MENDED, fill_value=point.size)
        slopes = _along(function, point, rows)[1]
        jacobian = jax.tree.map(
            lambda old, new: old.at[rows].set(new, mode="drop"), jacobian, slopes
        )
        return jacobian, undefined.at[rows].set(False, mode="drop")

    rows = jnp.hstack([leaf.reshape(point.size, -1) for leaf in jax.tree.leaves(jacobian)])
    undefined = ~jnp.isfinite(rows).all(axis=1)
    return value, jax.lax.while_loop(lambda state: state[1].any(), mend, (jacobian, undefined))[0]
