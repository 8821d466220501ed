"""Array operations on whole pytrees."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array


def select(condition: Array, chosen: Any, other: Any) -> Any:
    """`where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def take(tree: Any, index: Any) -> Any:
    """Index every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: Sequence[Any]) -> Any:
    """Like trees, side by side on a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def join(*trees: Any) -> Any:
    """Like trees, one after another along their first axis."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def frozen(tree: Any) -> Any:
    """`stop_gradient`, for a tree that may hold functions and other settings."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)
