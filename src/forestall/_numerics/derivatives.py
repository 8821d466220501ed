"""Derivative rules: for loops of unknown length, and for keeping bad elements apart."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from .programs import library_settings
from .trees import select, take

# Tangent directions pushed through a loop at once; more are taken in turns to bound memory.
_DIRECTIONS = 48


def any_mode(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function(*args)`, which may hold `while_loop`s, so that every AD mode works.

    Reverse mode cannot run through a loop of unknown length. This rule takes the Jacobian in
    forward mode instead, for the perturbed leaves only, and leaves a matrix product to be
    transposed. It stores no iterations, and costs one tangent per perturbed number. `function`
    must take all its traced inputs through `args`, not from a closure.
    """
    leaves, structure = jax.tree.flatten(args)
    slots = [index for index, leaf in enumerate(leaves) if eqx.is_array(leaf)]
    fixed = [None if eqx.is_array(leaf) else leaf for leaf in leaves]

    def flat(*arrays: Array) -> Any:
        result = function(*jax.tree.unflatten(structure, _put(fixed, slots, arrays)))
        return tied(result, arrays)

    wrapped = jax.custom_jvp(flat)
    wrapped.defjvp(functools.partial(_jacobian_rule, flat), symbolic_zeros=True)
    return wrapped(*(leaves[index] for index in slots))


def tied(result: Any, inputs: Any) -> Any:
    """`result`, batched under `vmap` wherever any input is.

    JAX fixes a custom rule's batch axes from its primal, and miscompiles if the derivative later
    needs more. XLA removes the selection.
    """
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if eqx.is_array(leaf) and leaf.size]
    link = functools.reduce(jnp.logical_or, [jnp.ravel(leaf)[0] != 0 for leaf in arrays], False)
    return jax.tree.map(lambda x: jnp.where(link, x, x) if eqx.is_array_like(x) else x, result)


def _put(leaves: Any, slots: list[int], values: Any) -> list[Any]:
    replaced = dict(zip(slots, values, strict=True))
    return [replaced.get(index, leaf) for index, leaf in enumerate(leaves)]


@library_settings()
def _jacobian_rule(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    moving = [
        index
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and eqx.is_inexact_array(primals[index])
    ]

    def value_and_jacobian(*arrays: Array) -> Any:
        values = [arrays[index] for index in moving]
        point, unravel = ravel_pytree(values)

        def along(direction: Array) -> Any:
            def moved(values: list[Array]) -> Any:
                result = function(*_put(arrays, moving, values))
                return eqx.filter(result, eqx.is_inexact_array), result

            return jax.jvp(moved, (values,), (unravel(direction),), has_aux=True)[:0:-1]

        if point.size == 1:
            value, slopes = along(jnp.ones_like(point))
            return value, take(slopes, None)
        several = jax.vmap(along, out_axes=(None, 0))
        if point.size <= _DIRECTIONS:
            return several(jnp.eye(point.size, dtype=point.dtype))
        starts = jnp.arange(0, point.size, _DIRECTIONS)
        values, slopes = jax.lax.map(
            lambda start: several(jax.nn.one_hot(start + jnp.arange(_DIRECTIONS), point.size)),
            starts,
        )
        return (
            jax.tree.map(lambda leaf: leaf[0], values),
            jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: point.size], slopes),
        )

    # Wrapping again is what lets higher derivatives use reverse mode too.
    value, jacobian = any_mode(value_and_jacobian, *primals)
    direction, _ = ravel_pytree([tangents[index] for index in moving])

    def contract(leaf: Array, slopes: Array | None) -> Any:
        if slopes is None:
            return zero_from_primal(leaf, symbolic_zeros=True)
        return jnp.sum(slopes * direction.reshape(-1, *[1] * leaf.ndim), axis=0)

    return value, jax.tree.map(contract, value, jacobian)


def isolate(tree: Any, keep: Array) -> Any:
    """The same tree, through which no derivative passes unless `keep`, not even a NaN."""

    def gate(leaf: Any) -> Any:
        return jnp.where(keep, leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(lambda leaf: gate(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


@eqx.filter_custom_jvp
def call_isolated(function: Callable[[Any], Any], tree: Any, keep: Array) -> Any:
    """`function(isolate(tree, keep))`, where a batch's shared leaves stay shared in the value."""
    return tied(function(tree), (tree, keep))


@call_isolated.def_jvp
@library_settings()
def _call_isolated_jvp(primals: Any, tangents: Any) -> Any:
    function, tree, keep = primals
    return eqx.filter_jvp(
        lambda tree: tied(function(isolate(tree, keep)), (tree, keep)), (tree,), (tangents[1],)
    )


@jax.custom_jvp
def spoil(value: Array, bad: Array, own: list[Array]) -> Array:
    """NaN where `bad`, with a NaN derivative in each of `own` and none in anything else.

    `own` holds the inputs shaped like `bad`, which belong to one element each. Inputs that the
    batch shares keep a usable gradient.
    """
    return jnp.where(_trailing(bad, value), jnp.nan, value)


@spoil.defjvp
@library_settings()
def _spoil_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, bad, _ = primals
    poison = jnp.where(bad, jnp.nan, 0.0) * sum(tangents[2])
    tangent = jnp.where(_trailing(bad, value), 0.0, tangents[0]) + _trailing(poison, value)
    return spoil(*primals), tangent


def _trailing(mask: Array, value: Array) -> Array:
    return mask.reshape(mask.shape + (1,) * (value.ndim - mask.ndim))


def when(condition: Array, function: Callable[[], Any], otherwise: Any) -> Any:
    """`function()` if `condition`. Unlike with `cond`, a batch that never needs it skips it.

    This is a `while_loop`: differentiate it under `any_mode`.
    """

    def run(state: tuple[Array, Any]) -> tuple[Array, Any]:
        return jnp.zeros_like(state[0]), function()

    return jax.lax.while_loop(lambda state: state[0], run, (condition, otherwise))[1]


def when_any(condition: Array, function: Callable[[], Any], otherwise: Any) -> Any:
    """Like `when`, for a `function` that every AD mode can differentiate as it is."""
    return jax.lax.cond(
        in_any_element(condition),
        lambda: select(condition, function(), otherwise),
        lambda: otherwise,
    )


def in_any_element(condition: Array) -> Array:
    """Whether `condition` holds anywhere, in any element of the enclosing `vmap`s."""
    return unvmap_any(condition)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def clip_rounding(value: Array, low: float, high: float) -> Array:
    """Clip a value that only rounding takes out of its range. Its derivatives stay as they are."""
    return jnp.clip(value, low, high)


@clip_rounding.defjvp
@library_settings()
def _clip_rounding_jvp(low: float, high: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return clip_rounding(primals[0], low, high), tangents[0]
