"""Derivatives of integrals whose integrand jumps or kinks at coinciding points.

An integral is cut at such points, and its derivative follows the cuts as they move. Round numbers
often put two cuts in one place, where neither can be told from the other. So, under
differentiation only, each is first moved by a hair. At a true kink the slope is that beside it.
"""

from typing import Any

import equinox as eqx
import jax
from jax import Array

from .derivatives import tied
from .module import Module, replace
from .programs import library_settings
from .tracing import by_precision


def untied(tree: Any) -> Any:
    """The same tree, in which the modules apply their `_nudges` if anything is differentiated."""
    inputs = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))

    def has_nudges(node: Any) -> bool:
        return isinstance(node, Module) and type(node)._nudges is not Module._nudges

    def nudged(node: Any) -> Any:
        if not has_nudges(node):
            return node
        steps = node._nudges().items()
        return replace(
            node, **{name: _nudge(getattr(node, name), by, inputs) for name, by in steps}
        )

    return jax.tree.map(nudged, tree, is_leaf=has_nudges)


@jax.custom_jvp
def _nudge(value: Array, step: Array, inputs: list[Array]) -> Array:
    return tied(value, step)


@_nudge.defjvp
@library_settings()
def _nudge_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, step, _ = primals
    return value + by_precision(1e-9, 3e-5) * jax.lax.stop_gradient(step), tangents[0]
