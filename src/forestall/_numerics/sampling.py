"""Monte Carlo estimates of a function of expectations, in bounded memory."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._runtime.derivatives import when_any

_BLOCK = 1 << 13


def estimate(
    draw: Callable[[Array], Any],
    summarise: Callable[[Any], Any],
    key: Array,
    count: int,
    *,
    pilot: bool = False,
) -> tuple[Any, Any]:
    """`summarise` of the mean of `count` draws, and its standard error by the delta method.

    With `pilot`, one draw goes first. If that is NaN so is the result, and the rest are not made.
    """
    blocks = -(-count // _BLOCK)
    size = -(-count // blocks)
    shapes = jax.eval_shape(draw, key)
    zeros, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), shapes))

    def add_block(state: Any, block: Array) -> tuple[Any, None]:
        seen, mean, scatter = state
        keys = jax.random.split(jax.random.fold_in(key, block), size)
        rows = jax.vmap(lambda key: ravel_pytree(draw(key))[0])(keys).astype(zeros.dtype)
        # The surplus over `count` is spread, one draw to a block.
        used = (jnp.arange(size) > 0) | (block >= blocks * size - count)
        added = used.sum().astype(zeros.dtype)
        block_mean = jnp.where(used[:, None], rows, 0.0).sum(axis=0) / added
        centred = jnp.where(used[:, None], rows - block_mean, 0.0)
        shift, total = block_mean - mean, seen + added
        scatter += centred.T @ centred + jnp.outer(shift, shift) * (seen * added / total)
        return (total, mean + shift * (added / total), scatter), None

    start = (jnp.zeros(()), zeros, jnp.outer(zeros, zeros))

    def add_all() -> Any:
        return jax.lax.scan(add_block, start, jnp.arange(blocks))[0]

    if pilot:
        ends = ~jnp.isnan(ravel_pytree(draw(jax.random.fold_in(key, blocks)))[0]).any()
        _, mean, scatter = when_any(ends, add_all, jax.tree.map(lambda x: x + jnp.nan, start))
    else:
        _, mean, scatter = add_all()
    covariance = scatter / (count * (count - 1.0))

    def summary(mean: Array) -> tuple[Any, Any]:
        result = summarise(unravel(mean))
        return eqx.filter(result, eqx.is_inexact_array), result

    def standard_error(slopes: Array) -> Array:
        variance = jnp.einsum("...i,ij,...j->...", slopes, covariance, slopes)
        return jnp.sqrt(jnp.maximum(variance, 0.0))

    jacobian, result = jax.jacfwd(summary, has_aux=True)(mean)
    return result, eqx.combine(jax.tree.map(standard_error, jacobian), result)
