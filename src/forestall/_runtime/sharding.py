"""Input that is spread over devices.

JAX writes into an array's type how it is spread, and a loop's state must keep its type. The loops
here start from plain constants. So those marks come off the input, and go back on the results.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec, reshard

from . import internals

Function = Callable[[list[Any]], Any]


def call_unmarked(function: Function, arrays: list[Any]) -> Any:
    """`function(arrays)` in a trace, under `shard_map` or on a mesh with explicit axes too."""
    meshes = (jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays))
    if mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None):
        return _on_automatic_axes(function, arrays, mesh)
    if _mark is not None and (varying := frozenset().union(*map(_varying, arrays))):
        # An input that the devices share is marked first, so that its gradient is their sum.
        marked = (jax.lax.pcast(x, tuple(varying - _varying(x)), to="varying") for x in arrays)
        results = function([_mark.bind(x, varying=frozenset()) for x in marked])
        return jax.tree.map(lambda x: _mark.bind(x, varying=varying), results)
    return function(arrays)


def without_mesh() -> Any:
    """A context for tracing a user's function, which `call_unmarked` will run on another mesh."""
    current = jax.sharding.get_abstract_mesh()
    return jax.sharding.use_abstract_mesh(current if current.manual_axes else AbstractMesh((), ()))


def on_each_device(function: Callable[[Any], Any], rows: Any) -> Any:
    """`function(rows)`, which keeps the first axis. The devices of a mesh each take a share.

    Without a mesh, or with rows that do not divide evenly, it is a plain call.
    """
    mesh, size = jax.sharding.get_abstract_mesh(), len(jax.tree.leaves(rows)[0])
    if not mesh.are_all_axes_auto or mesh.size < 2 or size % mesh.size:
        return function(rows)
    shares = PartitionSpec(mesh.axis_names)
    return jax.shard_map(function, in_specs=shares, out_specs=shares, check_vma=False)(rows)


def _on_automatic_axes(function: Function, arrays: list[Any], mesh: Any) -> Any:
    """Leave the layout to the compiler, and spread the results as the largest input is."""
    types = [jax.typeof(x) for x in arrays]
    spread = max((t for t in types if any(t.sharding.spec)), key=lambda t: t.size, default=None)
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    with jax.sharding.use_abstract_mesh(automatic):
        results = call_unmarked(function, reshard(arrays, PartitionSpec()))

    def restore(result: Any) -> Any:
        axes = (
            zip(np.shape(result), spread.shape, spread.sharding.spec, strict=False)
            if spread
            else ()
        )
        names = (name if size == given else None for size, given, name in axes)
        return reshard(result, NamedSharding(mesh, PartitionSpec(*names)))

    return jax.tree.map(restore, results)


def _varying(array: Any) -> frozenset[Any]:
    """The axes of the enclosing `shard_map` along which the devices hold different values."""
    return jax.typeof(array).manual_axis_type.varying


def _define_mark() -> Any:
    """The identity, which only changes that mark. Unlike `pcast`, reverse mode sums nothing."""
    _varying(np.zeros(()))  # This raises if JAX keeps the mark elsewhere.
    mark = internals.Primitive("mark_varying")
    mark.def_impl(lambda x, varying: x)
    mark.def_abstract_eval(
        lambda x, varying: x.update(manual_axis_type=x.manual_axis_type.update(varying=varying))
    )
    internals.register_lowering(mark, lambda _, x, varying: [x])
    internals.defvectorized(mark)
    internals.deflinear(
        mark, lambda slope, x, varying: [mark.bind(slope, varying=x.aval.manual_axis_type.varying)]
    )
    return mark


_mark: Any = internals.attempt(_define_mark)
