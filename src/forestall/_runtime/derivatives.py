"""Derivative rules that keep bad elements apart, and branches that a batch can skip."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array

from .._base.tracing import is_traced
from .._base.trees import select
from .programs import library_settings


def batched_like(result: Any, inputs: Any) -> Any:
    """`result`, batched under `vmap` wherever any input is.

    JAX fixes a custom rule's batch axes from its primal, and miscompiles if the derivative later
    needs more. XLA removes the selection.
    """
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if eqx.is_array(leaf) and leaf.size]
    entries = [jnp.ravel(leaf)[0] if leaf.ndim else leaf for leaf in arrays]
    # Unlike with `or`, no constant among them can decide the result, and so cut the link.
    link = functools.reduce(jnp.logical_xor, [entry != 0 for entry in entries], False)
    return jax.tree.map(lambda x: jnp.where(link, x, x) if eqx.is_array_like(x) else x, result)


def isolate(tree: Any, keep: Array) -> Any:
    """The same tree, through which no derivative passes unless `keep`, not even a NaN."""

    def gate(leaf: Any) -> Any:
        return jnp.where(keep, leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(lambda leaf: gate(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


@eqx.filter_custom_jvp
def call_isolated(function: Callable[[Any], Any], tree: Any, keep: Array) -> Any:
    """`function(isolate(tree, keep))`, where a batch's shared leaves stay shared in the value."""
    return batched_like(function(tree), (tree, keep))


@call_isolated.def_jvp
@library_settings()
def _call_isolated_jvp(primals: Any, tangents: Any) -> Any:
    function, tree, keep = primals
    return eqx.filter_jvp(
        lambda tree: batched_like(function(isolate(tree, keep)), (tree, keep)),
        (tree,),
        (tangents[1],),
    )


@jax.custom_jvp
def spoil(values: Any, bad: Array, own: list[Array]) -> Any:
    """NaN in each leaf where `bad`, with a NaN derivative in each of `own` and in nothing else.

    `own` holds the inputs shaped like `bad`, which belong to one element each. Inputs that the
    batch shares keep a usable gradient.
    """
    return jax.tree.map(lambda value: jnp.where(_trailing(bad, value), jnp.nan, value), values)


@spoil.defjvp
@library_settings()
def _spoil_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    bad = primals[1]
    poison = jnp.where(bad, jnp.nan, 0.0) * sum(tangents[2])

    def spoiled(change: Array) -> Array:
        return jnp.where(_trailing(bad, change), 0.0, change) + _trailing(poison, change)

    return spoil(*primals), jax.tree.map(spoiled, tangents[0])


def _trailing(mask: Array, value: Array) -> Array:
    return mask.reshape(mask.shape + (1,) * (value.ndim - mask.ndim))


def refuse_derivatives(tree: Any, allowed: Callable[[str], bool], message: str) -> Any:
    """The same tree, in which only the leaves whose path is `allowed` can be differentiated.

    For any other, a `TypeError` gives the `message`, with the path in place of its braces.
    """

    def guarded(keys: Any, leaf: Any) -> Any:
        path = jax.tree_util.keystr(keys, simple=True, separator=".")
        if allowed(path) or not (is_traced(leaf) and eqx.is_inexact_array(leaf)):
            return leaf
        identity = jax.custom_jvp(lambda leaf: leaf)

        @identity.defjvp
        def refuse(*_: Any) -> Any:
            raise TypeError(message.format(path))

        return identity(leaf)

    return jax.tree.map_with_path(guarded, tree)


def when(condition: Array, function: Callable[[], Any], otherwise: Any) -> Any:
    """`function()` if `condition`. Unlike with `cond`, a batch that never needs it skips it.

    This is a `while_loop`: differentiate it under `any_mode`.
    """

    def run(state: tuple[Array, Any]) -> tuple[Array, Any]:
        # XLA moves whatever does not depend on the state out of the loop, and then always runs
        # it. So the inputs pass one barrier with the state, and the new state is read from there.
        converted, inputs = jax.closure_convert(lambda: function())
        running, inputs = jax.lax.optimization_barrier((state[0], inputs))
        return running & ~running, converted(*inputs)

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
