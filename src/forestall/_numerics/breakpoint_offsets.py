"""Derivatives of integrals whose integrand jumps or kinks at coinciding points.

An integral is cut at such points, and its derivative follows the cuts as they move. Round numbers
often put two cuts in one place, where neither can be told from the other. So, under
differentiation only, each is first moved by a hair. At a true kink the slope is that beside it.
"""

from typing import Any

import equinox as eqx
import jax
from jax import Array

from .._base.module import Module, replace
from .._base.tracing import by_precision
from .._runtime.derivatives import batched_like
from .._runtime.programs import library_settings


def with_breakpoint_offsets(tree: Any) -> Any:
    """The same tree, with each module's `_breakpoint_offsets` applied under differentiation."""
    inputs = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    # A user's law is traced to find its offsets, so they are kept for the second look.
    offsets: dict[int, dict[str, Array]] = {}

    def has_offsets(node: Any) -> bool:
        if isinstance(node, Module) and id(node) not in offsets:
            offsets[id(node)] = node._breakpoint_offsets()
        return bool(offsets.get(id(node)))

    def moved(node: Any) -> Any:
        if not has_offsets(node):
            return node
        steps = offsets[id(node)].items()
        return replace(
            node, **{name: _offset(getattr(node, name), by, inputs) for name, by in steps}
        )

    return jax.tree.map(moved, tree, is_leaf=has_offsets)


@jax.custom_jvp
def _offset(value: Array, step: Array, inputs: list[Array]) -> Array:
    return batched_like(value, step)


@_offset.defjvp
@library_settings()
def _offset_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, step, _ = primals
    return value + by_precision(1e-9, 3e-5) * jax.lax.stop_gradient(step), tangents[0]
