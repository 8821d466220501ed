"""Array operations on whole pytrees."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def select(condition: Array, chosen: Any, other: Any) -> Any:
    """`where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def take(tree: Any, index: Any) -> Any:
    """Index every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
