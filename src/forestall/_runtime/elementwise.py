"""Long elementwise formulas as single operations of JAX.

Each `vmap` and each derivative traces a program anew, at a cost per equation. A special function
has hundreds of equations and many callers. As one operation with known slopes, it is expanded only
when the program runs.
"""

import contextvars
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from . import internals
from .programs import library_settings
from .shortening import shortened

F = TypeVar("F", bound=Callable[..., Array])

# Up to so many values, a panel or two, vectorising gains less than a program takes to call.
_FEW = 64
_for_few = contextvars.ContextVar[bool]("for_few")


def for_few_values() -> bool:
    """Whether the formula being traced should be short, rather than fast on long arrays."""
    return _for_few.get(False)


def elementwise(*slopes: Callable[..., Any] | None) -> Callable[[F], F]:
    """Decorator for a function of float arrays that broadcast, with one result.

    Args:
        *slopes: For each argument, the derivative as a function of the result and the arguments.
            None if no derivative passes through it.
    """

    def decorate(function: F) -> F:
        formulas = _formula(function, few=False), _formula(function, few=True)
        if _elementwise is None:
            return cast(F, functools.wraps(function)(_with_slopes(formulas[0], slopes)))

        @functools.wraps(function)
        def call(*arguments: Any) -> Array:
            return _bind(*map(jnp.asarray, arguments), formulas=formulas, slopes=slopes)

        return cast(F, call)

    return decorate


def _formula(function: Callable[..., Array], *, few: bool) -> Callable[..., Array]:
    @functools.wraps(function)
    def traced(*arguments: Array) -> Array:
        token = _for_few.set(few)
        try:
            with library_settings():
                return function(*arguments)
        finally:
            _for_few.reset(token)

    return shortened(traced)


def _bind(*arguments: Array, **params: Any) -> Array:
    # Each `vmap` chooses the formula anew. One within another follows the outer one.
    size = math.prod(np.broadcast_shapes(*(x.shape for x in arguments)))
    params["formula"] = params["formulas"][size <= _FEW and _for_few.get(True)]
    # Scalars stay scalars, so that work which depends on them alone is done once.
    rank = max(x.ndim for x in arguments)
    aligned = (jax.lax.broadcast_to_rank(x, rank) if x.ndim else x for x in arguments)
    return _elementwise.bind(*aligned, **params)


def _result_type(*types: Any, **_: Any) -> Any:
    shape = np.broadcast_shapes(*(each.shape for each in types))
    return max(types, key=lambda each: each.ndim).update(shape=shape, weak_type=False)


def _batched(arguments: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    rank = max(x.ndim - (axis is not None) for x, axis in zip(arguments, axes, strict=True))

    def in_front(x: Array, axis: int) -> Array:
        x = jnp.moveaxis(x, axis, 0) if axis else x
        return jax.lax.expand_dims(x, range(1, 2 + rank - x.ndim))

    pairs = zip(arguments, axes, strict=True)
    return _bind(*(x if axis is None else in_front(x, axis) for x, axis in pairs), **params), 0


def _jvp(primals: Any, tangents: Any, **params: Any) -> tuple[Array, Any]:
    value = _elementwise.bind(*primals, **params)
    change = _chain_rule(params["slopes"], value, primals, tangents, internals.Zero)
    return value, internals.Zero(jax.typeof(value)) if change is None else change


@library_settings()
def _chain_rule(slopes: Any, value: Array, primals: Any, tangents: Any, zero: type) -> Array | None:
    """The change of the value, or None if there is none. Tangents of the class `zero` are 0."""
    changes = [
        slope(value, *primals) * tangent
        for slope, tangent in zip(slopes, tangents, strict=True)
        if slope is not None and not isinstance(tangent, zero)
    ]
    if not changes:
        return None
    change = functools.reduce(jnp.add, changes)
    return change if change.shape == value.shape else jnp.broadcast_to(change, value.shape)


def _with_slopes(formula: Callable[..., Array], slopes: Any) -> Callable[..., Array]:
    """The same in plain JAX, which traces the formula again under each transformation."""
    function = jax.custom_jvp(lambda *arguments: formula(*arguments))

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value = function(*primals)
        change = _chain_rule(slopes, value, primals, tangents, SymbolicZero)
        return value, jnp.zeros_like(value) if change is None else change

    function.defjvp(rule, symbolic_zeros=True)
    return lambda *arguments: function(*map(jnp.asarray, arguments))


def _expand(*arguments: Array, formula: Callable[..., Array], **_: Any) -> Array:
    return formula(*arguments)


def _define() -> Any:
    primitive = internals.Primitive("elementwise")
    primitive.def_impl(_expand)
    primitive.def_abstract_eval(_result_type)
    internals.derivative_rules[primitive] = _jvp
    internals.batching_rules[primitive] = _batched
    lowering = internals.lower_function(_expand, multiple_results=False)
    internals.register_lowering(primitive, lowering)
    return primitive


_elementwise: Any = internals.attempt(_define)
