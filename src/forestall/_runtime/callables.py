"""The user's functions, as fields of a pytree and as inputs of a program.

A program is looked up by the structure of its inputs. A function object is new each time its
`lambda` is reached, so it is traced, and split into its operations and its numbers.
"""

import contextlib
import dataclasses
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.tracing import as_float, is_number, is_traced
from .internals import ClosedJaxpr, Jaxpr, Literal, Var, attempt, eval_jaxpr
from .sharding import without_mesh

# The structure of a function's arguments, and the shape and type of each.
Signature = tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]

_NEEDS_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class _Callable(eqx.Module):
    """A callable whose only leaves are numbers, which plain `jax.jit` and `jax.grad` require."""

    weights: Any
    rest: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, function: Any) -> None:
        self.weights, rest = eqx.partition(function, is_number)
        leaves, self.structure = jax.tree.flatten(rest)
        self.rest = tuple(leaves)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        function = eqx.combine(self.weights, jax.tree.unflatten(self.structure, self.rest))
        return function(*arguments, **named)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("weights", "rest", "structure"):
            raise AttributeError(name)
        return getattr(self.weights, name)

    def __repr__(self) -> str:
        return repr(eqx.combine(self.weights, jax.tree.unflatten(self.structure, self.rest)))


class Closure(_Callable):
    """A function that `compiled` traces at every call. `scalars` counts its arguments, if known."""

    scalars: int = eqx.field(static=True)

    def __init__(self, function: Any, scalars: int = 0) -> None:
        super().__init__(function)
        self.scalars = scalars

    def signatures(self) -> list[Signature]:
        """The ways in which it is known to be called."""
        age = jax.ShapeDtypeStruct((), jnp.result_type(float))
        return [signature_of((age,) * self.scalars, {})] if self.scalars else []


@jax.tree_util.register_static
class _Name(str):
    """A string that is no leaf."""


def as_closure(value: Any) -> Any:
    """Converter for a function of the user's, or for a name or None in its place."""
    if isinstance(value, str):
        return _Name(value)
    return Closure(value) if callable(value) and not isinstance(value, Closure | Lifted) else value


def as_number_or_callable(value: Any, arguments: int = 1) -> Any:
    """Converter for a constant, or for a function or module of so many scalar arguments."""
    if not callable(value):
        return as_float(value)
    if all(is_number(leaf) for leaf in jax.tree.leaves(value)):
        return value
    if isinstance(value, eqx.Module):
        return _Callable(value)
    # A function may close over a traced value, which has to become a leaf to get a gradient.
    with explained_tracer_errors(), without_mesh():
        hoisted = eqx.filter_closure_convert(value, *[as_float(1.0)] * arguments)
    return Closure(hoisted if is_traced(hoisted) else value, arguments)


@contextlib.contextmanager
def explained_tracer_errors() -> Iterator[None]:
    """Say what to do about a function that asks for the value of a traced number."""
    try:
        yield
    except _NEEDS_VALUE as error:
        raise TypeError(
            "a function that you gave to forestall needs the value of a number, but JAX calls it "
            "with placeholders. Write jnp.where(condition, a, b) in place of `if`, & and | in "
            "place of `and` and `or`, and jax.numpy's functions in place of min, max, float, math "
            "and NumPy's. The error above shows the line"
        ) from error


class NewSignature(Exception):
    """A lifted function was called in a way that it had not been traced for."""

    def __init__(self, slot: Any = None, signature: Any = None) -> None:
        self.slot, self.signature = slot, signature


@dataclasses.dataclass(frozen=True)
class _Operations:
    """A jaxpr whose inputs are the numbers of a function and then its arguments."""

    key: Hashable
    jaxpr: Any = dataclasses.field(compare=False)
    results: Any


class _Trace(eqx.Module):
    """A function, traced for one signature."""

    # Concrete floats are held as their bits, so that nothing takes them for parameters.
    numbers: list[Any]
    operations: _Operations = eqx.field(static=True)

    def __call__(self, *arguments: Array) -> Any:
        jaxpr = self.operations.jaxpr
        numbers = [
            x if x.dtype == var.aval.dtype else jax.lax.bitcast_convert_type(x, var.aval.dtype)
            for x, var in zip(self.numbers, jaxpr.invars, strict=False)
        ]
        results = eval_jaxpr(jaxpr, [], *numbers, *arguments)
        return jax.tree.unflatten(self.operations.results, results)


class Lifted(eqx.Module):
    """A closure whose numbers are leaves, and whose operations compare by value.

    `slot` tells the caller which of its closures this one stands for. The function may name the
    axes of `mesh`.
    """

    traces: list[Callable[..., Any]]
    signatures: tuple[Signature, ...] = eqx.field(static=True)
    slot: Hashable = eqx.field(static=True)

    def __init__(
        self, closure: Closure, signatures: list[Signature], slot: Hashable, mesh: Any = None
    ) -> None:
        self.traces = [_trace(closure, signature, mesh) for signature in signatures]
        self.signatures, self.slot = tuple(signatures), slot

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        signature = signature_of(arguments, named)
        if signature not in self.signatures:
            raise NewSignature(self.slot, signature)
        leaves = zip(jax.tree.leaves((arguments, named)), signature[1], strict=True)
        inputs = (jnp.asarray(leaf, wanted.dtype) for leaf, wanted in leaves)
        return self.traces[self.signatures.index(signature)](*inputs)


def signature_of(arguments: tuple[Any, ...], named: dict[str, Any]) -> Signature:
    leaves, structure = jax.tree.flatten((arguments, named))
    return structure, tuple(jax.ShapeDtypeStruct(np.shape(x), _working_type(x)) for x in leaves)


def _working_type(leaf: Any) -> Any:
    dtype = jnp.result_type(leaf)
    return jnp.result_type(float) if jnp.issubdtype(dtype, jnp.floating) else dtype


def _trace(closure: Closure, signature: Signature, mesh: Any) -> Callable[..., Any]:
    def function(*leaves: Array) -> Any:
        arguments, named = jax.tree.unflatten(signature[0], leaves)
        return closure(*arguments, **named)

    axes = None if mesh is None else list(mesh.shape.items())
    with without_mesh():
        closed, shapes = jax.make_jaxpr(function, axis_env=axes, return_shape=True)(*signature[1])
        if (trace := attempt(_split, closed, shapes, closure.rest)) is not None:
            return trace
        # In plain JAX a function is equal to itself alone, and so each call needs a new program.
        examples = (jnp.zeros(leaf.shape, leaf.dtype) for leaf in signature[1])
        converted, numbers = jax.closure_convert(function, *examples)
    return jax.tree_util.Partial(lambda numbers, *leaves: converted(*leaves, *numbers), numbers)


def _split(closed: Any, shapes: Any, identity: Hashable) -> _Trace:
    """Turn the constants and literals of a jaxpr into inputs."""
    jaxpr, numbers, inputs = closed.jaxpr, list(closed.consts), list(closed.jaxpr.constvars)

    def lifted(var: Any) -> Any:
        if isinstance(var, Literal):
            numbers.append(np.asarray(var.val, var.aval.dtype))
            inputs.append(var := Var(var.aval))
        return var

    steps = [step.replace(invars=list(map(lifted, step.invars))) for step in jaxpr.eqns]
    results = list(map(lifted, jaxpr.outvars))
    info = jaxpr.debug_info.with_unknown_names()
    jaxpr = Jaxpr([], inputs + list(jaxpr.invars), results, steps, jaxpr.effects, info)
    operations = _Operations(_key(jaxpr, identity), jaxpr, jax.tree.structure(shapes))
    return _Trace(list(map(_as_bits, numbers)), operations)


def _as_bits(number: Any) -> Any:
    if is_traced(number) or not jnp.issubdtype(number.dtype, jnp.floating):
        return number
    return np.asarray(number).view(f"u{number.dtype.itemsize}")


def _key(closed: Any, identity: Hashable) -> Hashable:
    """Equal for jaxprs that compute the same. `identity` stands for what cannot be compared."""
    jaxpr = getattr(closed, "jaxpr", closed)
    places = {var: place for place, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    parts: list[Any] = [tuple(var.aval for var in places)]
    parts += [_setting(constant, identity) for constant in getattr(closed, "consts", ())]

    def read(var: Any) -> Hashable:
        return (var.aval, _setting(var.val, identity)) if isinstance(var, Literal) else places[var]

    for step in jaxpr.eqns:
        settings = dict(step.params)
        if str(settings.get("name")).startswith("forestall."):
            # The library's own programs are traced once, and are long.
            settings = {"jaxpr": id(settings["jaxpr"])}
        elif "jvp_jaxpr_fun" in settings and _is_from_jax(settings["call_jaxpr"].jaxpr):
            del settings["jvp_jaxpr_fun"]
        described = tuple((name, _setting(value, identity)) for name, value in settings.items())
        parts.append((step.primitive, described, *map(read, step.invars)))
        places |= {var: (len(parts), index) for index, var in enumerate(step.outvars)}
    return (*parts, *map(read, jaxpr.outvars))


def _is_from_jax(jaxpr: Any) -> bool:
    return "/jax/_src/" in jaxpr.debug_info.func_src_info.replace("\\", "/")


def _setting(value: Any, identity: Hashable) -> Hashable:
    if isinstance(value, (Jaxpr, ClosedJaxpr)):
        return _key(value, identity)
    if isinstance(value, tuple | list):
        return tuple(_setting(part, identity) for part in value)
    if isinstance(value, float) or (hasattr(value, "shape") and hasattr(value, "__array__")):
        hidden = is_traced(value) or jnp.issubdtype(jnp.result_type(value), jax.dtypes.extended)
        return identity if hidden else np.asarray(value).tobytes()
    # JAX wraps a derivative rule or a callback anew in each trace.
    is_code = isinstance(value, types.FunctionType) or hasattr(value, "call_wrapped")
    return value if isinstance(value, Hashable) and not is_code else identity
