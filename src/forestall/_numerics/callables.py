"""Fields that hold either a number or a function."""

from typing import Any

import equinox as eqx
import jax
from jax import Array

from .tracing import as_float, is_number, is_traced


class _Callable(eqx.Module):
    """A callable whose only leaves are numbers, which plain `jax.jit` and `jax.grad` require."""

    weights: Any
    rest: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, function: Any) -> None:
        self.weights, rest = eqx.partition(function, is_number)
        leaves, self.structure = jax.tree.flatten(rest)
        self.rest = tuple(leaves)

    def __call__(self, *ages: Array) -> Array:
        return eqx.combine(self.weights, jax.tree.unflatten(self.structure, self.rest))(*ages)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("weights", "rest", "structure"):
            raise AttributeError(name)
        return getattr(self.weights, name)


def as_number_or_callable(value: Any, arguments: int = 1) -> Any:
    """Converter for a constant, or for a function or module of so many scalar arguments."""
    if not callable(value):
        return as_float(value)
    if all(is_number(leaf) for leaf in jax.tree.leaves(value)):
        return value
    if not isinstance(value, eqx.Module):
        # A function may close over a traced value, which has to become a leaf to get a gradient.
        hoisted = eqx.filter_closure_convert(value, *[as_float(1.0)] * arguments)
        value = hoisted if is_traced(hoisted) else value
    return _Callable(value)
