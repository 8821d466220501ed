"""Broadcast a function of one element over pytrees, in cache-sized chunks."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.memory import require_memory
from .._base.module import Module, dynamic_fields
from .._base.tracing import is_number
from .sharding import on_each_device

Shape = tuple[int, ...]


class Batched(eqx.Module):
    """Marks the first `rank` axes of every leaf of `tree` as its batch axes."""

    tree: Any
    rank: int = eqx.field(static=True)


def batch_shapes(tree: Any, ndim: int = 0) -> list[Shape]:
    """The batch axes of each leaf. A foreign module, such as a network, has none."""
    shapes: list[Shape] = []
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, eqx.Module)):
        if isinstance(node, Batched):
            shapes += [leaf.shape[: node.rank] for leaf in jax.tree.leaves(node)]
        elif isinstance(node, Module) and node._is_batchable():
            for field in dynamic_fields(type(node)):
                shapes += batch_shapes(getattr(node, field.name), field.metadata.get("ndim", 0))
        elif is_number(node):
            shape = getattr(node, "shape", ())
            shapes.append(shape[: len(shape) - ndim])
        else:
            shapes += [()] * len(jax.tree.leaves(node))
    return shapes


def batch_shape(tree: Any) -> Shape:
    """The shape that the batch axes of all leaves broadcast to."""
    shapes = batch_shapes(tree)
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
        named = [
            f"{jax.tree_util.keystr(path).split(']', 1)[-1].lstrip('.')} {shape}"
            for path, shape in zip(paths, shapes, strict=True)
            if shape
        ]
        raise ValueError(f"parameter shapes do not broadcast: {', '.join(named)}") from None


def map_batch(
    function: Callable[..., Any],
    *args: Any,
    chunk: int | None = None,
    effort: Callable[..., Array] | None = None,
) -> Any:
    """Call `function` on the elements of the broadcast `args`, `chunk` at a time or all at once.

    A leaf without batch axes stays unbatched, so work that depends on such leaves alone is done
    once per chunk. Every leaf of the result has the batch shape in front.

    A chunk loops as long as its slowest element. `effort` maps an element to an integer in
    [0, 2**14), and elements with close values then share a chunk.
    """
    leaves, structure = jax.tree.flatten(args)
    shapes, shape = batch_shapes(args), batch_shape(args)
    size = math.prod(shape)
    require_room(shape, 4)
    varying = {
        index: _flatten(leaves[index], len(own), shape) for index, own in enumerate(shapes) if own
    }

    def element(values: dict[int, Array], function: Callable[..., Any] = function) -> Any:
        merged = [values.get(index, leaf) for index, leaf in enumerate(leaves)]
        trees = jax.tree.unflatten(structure, merged)
        return function(*(tree.tree if isinstance(tree, Batched) else tree for tree in trees))

    if not varying:
        return element({})

    def all_rows(rows: dict[int, Array]) -> Any:
        size = len(next(iter(rows.values())))
        if chunk is None or size <= chunk:
            return jax.vmap(element)(rows)
        if effort is None or size < 8 * chunk:
            return in_chunks(jax.vmap(element), rows, chunk)
        order = _order(
            jax.vmap(functools.partial(element, function=effort))(jax.lax.stop_gradient(rows))
        )
        flat = in_chunks(jax.vmap(element), _permute(rows, order), chunk)
        return _permute(
            flat, jnp.zeros_like(order).at[order].set(jnp.arange(size, dtype=order.dtype))
        )

    # The compiler can spread one `vmap` over devices by itself, but not a loop over chunks.
    looped = chunk is not None and size > chunk
    flat = on_each_device(all_rows, varying) if looped else all_rows(varying)
    require_room(
        shape, sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(flat)) / max(size, 1)
    )
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), flat)


def require_room(shape: Shape, each: float) -> None:
    """Refuse a batch of results of `each` bytes that cannot fit. An accelerator checks its own."""
    size = math.prod(shape) * each
    if size > 1e9 and jax.default_backend() == "cpu":
        advice = "Check that the shapes broadcast as you meant, or use sweep with reduce."
        require_memory(f"results of shape {shape}", size, advice)


def _flatten(leaf: Any, rank: int, shape: Shape) -> Array:
    event = leaf.shape[rank:]
    return jnp.broadcast_to(leaf, shape + event).reshape(math.prod(shape), *event)


def _order(keys: Array) -> Array:
    """Indices that sort each run of 2**17 keys, which keeps the time linear and the data local."""
    size, run = keys.size, min(keys.size, 1 << 17)
    padded = jnp.pad(keys.astype(jnp.int32), (0, -size % run), constant_values=(1 << 14) - 1)
    # One integer holds the key and the position, since sorting a single array is much faster.
    packed = jax.lax.sort(
        padded.reshape(-1, run) << 17 | jnp.arange(run, dtype=jnp.int32), is_stable=False
    )
    return ((packed & (1 << 17) - 1) + jnp.arange(0, size, run, dtype=jnp.int32)[:, None]).ravel()[
        :size
    ]


def _permute(tree: Any, order: Array) -> Any:
    return jax.tree.map(
        lambda leaf: leaf.at[order].get(unique_indices=True, mode="promise_in_bounds"), tree
    )


def in_chunks(function: Callable[[Any], Any], rows: Any, chunk: int) -> Any:
    """`function`, which keeps the first axis of `rows`, applied `chunk` rows at a time."""
    size = len(jax.tree.leaves(rows)[0])
    results = jax.lax.map(function, split_rows(rows, chunk))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:size], results)


def split_rows(rows: Any, chunk: int, fill: float | None = None) -> Any:
    """Equal chunks of at most `chunk` rows, padded with `fill` or with copies of the last row.

    Padding the last chunk, rather than running it apart, compiles a function of it only once.
    """

    def split(leaf: Array) -> Array:
        count = -(-len(leaf) // chunk)
        length = -(-len(leaf) // count)
        spare = jax.lax.stop_gradient(leaf[-1]) if fill is None else jnp.asarray(fill, leaf.dtype)
        padding = jnp.broadcast_to(spare, (count * length - len(leaf), *leaf.shape[1:]))
        return jnp.concatenate([leaf, padding]).reshape(count, length, *leaf.shape[1:])

    return jax.tree.map(split, rows)
