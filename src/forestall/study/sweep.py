"""Evaluate a function on a grid, in chunks, on several devices."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from .._base.labelled import axes_of, check_axes
from .._base.tracing import as_numpy, is_traced
from .._base.trees import take
from .._runtime.programs import compiled, lift
from .collect import REDUCTIONS, Collector, reduce_traced
from .labels import is_key, is_plain, to_frame, to_xarray
from .progress import with_progress

# A round is what runs between two returns to Python. About this many keep a progress bar moving.
_ROUNDS = 64
_MAX_CHUNKS_PER_ROUND = 256


def sweep(
    function: Callable[..., Any],
    /,
    *,
    reduce: Literal["min", "max", "argmin", "argmax", "sum", "mean"] | None = None,
    over: str | tuple[str, ...] = (),
    output: Literal["arrays", "xarray", "pandas"] = "arrays",
    chunk: int = 256,
    progress: bool | None = None,
    **axes: Any,
) -> Any:
    """Evaluate `function(**point)` at every point of the grid that the named `axes` span.

    The function is compiled once and the work is spread over all of JAX's devices, or over
    those given as `devices=jax.devices()[:2]`, or as their number. Under `jax.distributed`, every
    process makes the same call and gets the whole result.

    Args:
        function: A JAX function that takes one value from each axis and returns any pytree.
        reduce: Keep only this summary along `over`, so that the grid need not fit in memory.
            "argmin" and "argmax" give the axis's value. NaN propagates, as does a failed `Status`.
        over: The axis or axes to reduce.
        output: "arrays" gives the function's pytree, with one leading array axis per named axis.
            "xarray" gives a labelled `Dataset` and "pandas" a `DataFrame` with a row per point.
        chunk: How many points to evaluate at once. Raise it on a GPU.
        progress: Whether to show a bar. By default, on long work in a terminal or notebook.
        **axes: The values along each axis: an array of numbers or of random keys, or a pytree such
            as a batch of models.

    Raises:
        MemoryError: If the results cannot fit in memory. Nothing is computed then.

    Returns:
        The function's result, with an axis in front for each of `axes` that was not reduced.

    Examples:
        >>> import forestall as fs
        >>> def risk(shape, age):
        ...     return fs.Weibull(shape, 500.0).cdf(age)
        >>> fs.sweep(risk, shape=[1.5, 2.5], age=[100, 200, 300]).shape
        (2, 3)
    """
    mesh = _mesh(_take_devices(axes))
    axes = {name: _as_axis(name, values) for name, values in axes.items()}
    over = (over,) if isinstance(over, str) else tuple(over)
    _check_options(axes, reduce, over, output, chunk)
    kept = {name: values for name, values in axes.items() if name not in over}
    # With the reduced axes last, each kept point is one run of consecutive grid points.
    names = (*kept, *over)
    shape = tuple(len(jax.tree.leaves(axes[name])[0]) for name in names)
    size, devices = math.prod(shape), 1 if mesh is None else mesh.size

    chunks = -(-size // (chunk * devices))
    per_round = min(max(chunks // _ROUNDS, 1), _MAX_CHUNKS_PER_ROUND)
    layout = (per_round, -(-size // (chunks * devices)))
    length = math.prod(layout) * devices
    point = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), axes)
    grid = {"names": names, "shape": shape, "layout": layout, "mesh": mesh}
    run = functools.partial(_round, lift(function, point, mesh), axes, **grid)

    def digits(start: Any) -> np.ndarray:
        return np.array(np.unravel_index(start, shape), np.int32).T

    labels = axes[over[0]] if over else None
    collector = Collector(jax.eval_shape(run, digits(0)), shape, len(kept), reduce, labels)
    starts = range(0, size, length)
    pending = run(digits(0))
    if is_traced(pending):
        rounds = jax.lax.map(run, digits(np.array(starts)))
        rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], rounds)
        return reduce_traced(rows, shape, len(kept), reduce, labels)
    for start in with_progress(starts, progress):
        # The devices start on the next round while the host stores this one.
        rows, pending = pending, run(digits(start + length)) if start + length < size else None
        collector.add(start, rows)
    result = collector.result()
    return (
        result
        if output == "arrays"
        else {"xarray": to_xarray, "pandas": to_frame}[output](result, kept)
    )


def _take_devices(axes: dict[str, Any]) -> tuple[Any, ...]:
    """Remove the option `devices` from the keywords. An axis of that name keeps its place."""
    given, every = axes.get("devices"), tuple(jax.devices())
    if given is None or isinstance(given, int):
        if given is not None and not 1 <= given <= len(every):
            raise ValueError(f"devices must be in [1, {len(every)}], got {given}")
        axes.pop("devices", None)
        return every[:given]
    listed = np.ravel(given) if isinstance(given, np.ndarray) else jax.tree.leaves(given)
    if not len(listed) or not all(isinstance(device, jax.Device) for device in listed):
        return every
    del axes["devices"]
    return tuple(dict.fromkeys(listed))


def _mesh(devices: tuple[Any, ...]) -> Any:
    """The mesh to spread the grid over, or None. One that the caller has set comes first."""
    current = jax.sharding.get_abstract_mesh()
    if current.empty:
        return Mesh(np.array(devices), ("devices",)) if jax.device_count() > 1 else None
    if len(devices) not in (jax.device_count(), current.size):
        raise ValueError("sweep uses the mesh that is set. Leave out devices, or leave the mesh")
    return None if current.manual_axes else current


def _as_axis(name: str, values: Any) -> Any:
    def as_array(leaf: Any) -> Any:
        if is_key(leaf):
            return leaf
        stacked = is_traced(leaf) or (isinstance(leaf, list | tuple) and any(map(is_key, leaf)))
        return jnp.asarray(leaf) if stacked else as_numpy(leaf)

    problem = f"axis {name} must be a non-empty sequence of numbers or keys, got "
    is_tree = hasattr(values, "__dataclass_fields__") or isinstance(values, dict)
    leaves, structure = jax.tree.flatten(values, lambda _: not is_tree)
    check_axes([axes_of(leaf)[:1] for leaf in leaves])
    try:
        leaves = [as_array(leaf) for leaf in leaves]
    except TypeError:
        raise ValueError(problem + repr(values)) from None
    lengths = {len(leaf) for leaf in leaves if leaf.ndim}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(problem + repr(values))
    # In a batch of models, a parameter that does not vary has no axis of its own.
    repeat = np.zeros(lengths.pop(), int)
    return structure.unflatten(leaf if leaf.ndim else leaf[None][repeat] for leaf in leaves)


def _check_options(
    axes: dict[str, Any], reduce: str | None, over: tuple[str, ...], output: str, chunk: int
) -> None:
    if not axes:
        raise ValueError("sweep needs at least one named axis, as in interval=[10, 20, 30]")
    if (reduce is None) != (not over) or (over and reduce not in REDUCTIONS):
        raise ValueError(f"give over together with reduce, one of {', '.join(REDUCTIONS)}")
    if not set(over) <= set(axes) or len(set(over)) < len(over):
        raise ValueError(f"over must name axes among {', '.join(axes)} once each, got {over}")
    if reduce in ("argmin", "argmax") and [is_plain(axes[name]) for name in over] != [True]:
        raise ValueError(f"{reduce} needs one axis of numbers in over, got {over}")
    if output not in ("arrays", "xarray", "pandas"):
        raise ValueError(f'output must be "arrays", "xarray" or "pandas", got {output!r}')
    if chunk < 1:
        raise ValueError(f"chunk must be at least 1, got {chunk}")


@compiled
def _round(
    function: Callable[..., Any],
    axes: dict[str, Any],
    first: Array,
    *,
    names: tuple[str, ...],
    shape: tuple[int, ...],
    layout: tuple[int, int],
    mesh: Any,
) -> Any:
    """The rows of one round, from the grid index `first` on."""
    share = math.prod(layout)

    def on_device(function: Any, axes: dict[str, Any], first: Array, start: Any) -> Any:
        def point(offset: Array) -> Any:
            # Adding digit by digit reaches grids beyond the range of an integer. The last round's
            # surplus wraps around to the start, and is dropped.
            values, carry = {}, offset
            for axis in reversed(range(len(shape))):
                carry, index = jnp.divmod(first[axis] + carry, shape[axis])
                values[names[axis]] = take(axes[names[axis]], index)
            return function(**values)

        offsets = start + jnp.arange(share, dtype=jnp.int32)
        rows = jax.lax.map(jax.vmap(point), offsets.reshape(layout))
        return jax.tree.map(lambda leaf: leaf.reshape(share, *leaf.shape[2:]), rows)

    def own_share(*inputs: Any) -> Any:
        rows = on_device(*inputs, start=jax.lax.axis_index(mesh.axis_names) * share)
        return jax.lax.all_gather(rows, mesh.axis_names, tiled=True)

    if mesh is None:
        return on_device(function, axes, first, 0)
    mesh, whole = (
        mesh if isinstance(mesh, Mesh) else jax.sharding.get_abstract_mesh(),
        PartitionSpec(),
    )
    spread = jax.shard_map(own_share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(function, axes, first)
