"""The base of every pytree: declared ranges, checked eagerly or element by element.

A field states its range once, in its metadata:

    scale: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    times: Array = eqx.field(converter=as_float, metadata=POSITIVE | VECTOR)

A concrete value outside it raises `ValueError`. A traced one makes `is_valid` false. A field whose
annotation names modules raises `TypeError` for anything else.
"""

import contextlib
import contextvars
import dataclasses
import functools
import math
import types
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar, get_args, get_origin

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .display import describe
from .labelled import axes_of, check_pairing, has_labels, keep_batch_axes, noted_axes, with_axes
from .tracing import as_float, is_number, is_traced

M = TypeVar("M", bound=eqx.Module)
_NAN_ALLOWED = contextvars.ContextVar("nan_allowed", default=False)
_LABELS = "noted labels"


class Range(NamedTuple):
    """An interval of valid values. `ends` is one of "()", "[)", "(]" and "[]"."""

    low: float
    high: float
    ends: str

    def holds(self, value: Any) -> Any:
        above = value >= self.low if self.ends[0] == "[" else value > self.low
        below = value <= self.high if self.ends[1] == "]" else value < self.high
        return above & below

    def __str__(self) -> str:
        return f"in {self.ends[0]}{self.low:g}, {self.high:g}{self.ends[1]}"


def within(low: float, high: float, ends: str) -> dict[str, Any]:
    """Field metadata for a range."""
    return {"range": Range(low, high, ends)}


def expecting(words: str) -> dict[str, Any]:
    """Field metadata that says what its classes are, where their names would not help."""
    return {"expected": words}


FINITE = within(-math.inf, math.inf, "()")
POSITIVE = within(0, math.inf, "()")
POSITIVE_OR_INFINITE = within(0, math.inf, "(]")
NON_NEGATIVE = within(0, math.inf, "[)")
PROBABILITY = within(0, 1, "[]")

# How many trailing axes of a field belong to one element. Those before them are batch axes.
VECTOR: dict[str, Any] = {"ndim": 1}
MATRIX: dict[str, Any] = {"ndim": 2}

# The field is the logarithm of a quantity, so 1 % more of that adds 0.01 to it.
LOGARITHM: dict[str, Any] = {"logarithm": True}


class Condition(NamedTuple):
    """A requirement, read as "`field` must be `expected`". `holds` is elementwise."""

    field: str
    value: Any
    holds: Any
    expected: str


class Module(eqx.Module):
    """A frozen pytree whose fields are checked."""

    def _conditions(self) -> Iterator[Condition]:
        """Requirements beyond the fields' ranges.

        Leaves are NumPy arrays here when concrete and tracers otherwise, so use operators,
        indexing and array methods, with batch axes in front.
        """
        return iter(())

    def _warn_of_input(self) -> None:
        """Warn of concrete input that is valid, but probably not what was meant."""

    def _breakpoint_offsets(self) -> dict[str, Array]:
        """For each field that places a jump, a step of its own size and direction."""
        return {}

    def _probability_vectors(self) -> dict[str, Any]:
        """Each field that sums to 1 along its last axis, with the entries that may be positive."""
        return {}

    def _is_batchable(self) -> bool:
        """False if the arrays below this module are one element's data, whatever their shape."""
        return True

    @classmethod
    def _is_built_in(cls) -> bool:
        """False for a user's subclass, whose annotations and kinks nothing vouches for."""
        return cls.__module__.startswith("forestall.")

    @classmethod
    def _described(cls) -> str:
        """What to call the class in a message that asks for one."""
        return f"a forestall {cls.__name__}"

    def __repr__(self) -> str:
        return describe(self)

    def __getstate__(self) -> dict[str, Any]:
        # A copy or a pickle has new arrays, which need the labels of the old.
        axes = {name: axes for name, value in vars(self).items() if (axes := noted_axes(value))}
        return vars(self) | ({_LABELS: axes} if axes else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name, axes in vars(self).pop(_LABELS, {}).items():
            if eqx.is_array(state[name]):
                with_axes(state[name], axes)

    def __check_init__(self) -> None:
        if self._is_built_in():
            _check_classes(self)
        leaves, structure = jax.tree.flatten(self)
        if has_labels(leaves):
            self._check_labels(leaves)
        traced = is_traced(leaves)
        host = jax.tree.unflatten(structure, [_on_host(leaf) for leaf in leaves])
        if _NAN_ALLOWED.get() and any(map(has_nan, leaves)):
            return
        with np.errstate(invalid="ignore"):
            for condition in _ranges(host):
                self._require(condition)
            if not traced:
                for condition in host._conditions():
                    self._require(condition)
                host._warn_of_input()

    def _check_labels(self, leaves: list[Any]) -> None:
        for field in dynamic_fields(type(self)):
            keep_batch_axes(getattr(self, field.name), field.metadata.get("ndim", 0))
        for leaf in () if self._is_batchable() else leaves:
            keep_batch_axes(leaf, None)
        check_pairing(leaves)

    def _require(self, condition: Condition) -> None:
        if is_traced((condition.holds, condition.value)) or np.all(condition.holds):
            return
        holds, value = np.asarray(condition.holds), np.asarray(condition.value)
        place = ""
        if holds.ndim and value.shape[: holds.ndim] == holds.shape:
            index = tuple(int(i) for i in np.argwhere(~holds)[0])
            value, place = value[index], f" at index {index[0] if len(index) == 1 else index}"
        raise ValueError(
            f"{type(self).__name__}.{condition.field} must be {condition.expected}, "
            f"got {value}{place}"
        )


@contextlib.contextmanager
def allowing_nan(allowed: bool = True) -> Iterator[None]:
    """Let constructors take NaN, with which a result marks its failed elements."""
    token = _NAN_ALLOWED.set(allowed or _NAN_ALLOWED.get())
    try:
        yield
    finally:
        _NAN_ALLOWED.reset(token)


def has_nan(leaf: Any) -> bool:
    """Whether a concrete leaf is an array with NaN in it."""
    return eqx.is_inexact_array(leaf) and bool(np.isnan(np.asarray(leaf)).any())


def is_valid(tree: Any) -> Array:
    """Whether every module in one element's tree meets its ranges and conditions."""
    valid = jnp.asarray(True)
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Module)):
        if isinstance(node, Module):
            for condition in (*_ranges(node), *node._conditions()):
                valid &= jnp.all(condition.holds)
            valid &= is_valid([getattr(node, field.name) for field in dynamic_fields(type(node))])
        elif is_number(node) and jnp.issubdtype(jnp.result_type(node), jnp.floating):
            valid &= ~jnp.any(jnp.isnan(node))
    return valid


@functools.cache
def dynamic_fields(cls: type) -> tuple[dataclasses.Field[Any], ...]:
    """The fields of a module class that hold leaves, in the order of flattening."""
    return tuple(f for f in dataclasses.fields(cls) if not f.metadata.get("static", False))


def convert_plain_fields(module: Module, kinds: tuple[type, ...] = (int, float)) -> None:
    """Make float arrays of the numbers in a user's fields that have no converter."""
    for field in dynamic_fields(type(module)):
        value = getattr(module, field.name)
        if type(value) is float and value != value:
            raise ValueError(f"{type(module).__name__}.{field.name} must be a number, got nan")
        is_plain = type(value) in kinds and all(map(is_number, jax.tree.leaves(value)))
        if is_plain or axes_of(value) or isinstance(value, np.ma.MaskedArray):
            object.__setattr__(module, field.name, as_float(value))


def _check_classes(module: Module) -> None:
    for field in dynamic_fields(type(module)):
        value, is_union = getattr(module, field.name), isinstance(field.type, types.UnionType)
        classes: Any = get_args(field.type) if is_union else (get_origin(field.type) or field.type,)
        named = all(isinstance(cls, type) and issubclass(cls, Module | None) for cls in classes)
        if named and not isinstance(value, classes):
            names = ("None" if cls is type(None) else cls._described() for cls in classes)
            expected = field.metadata.get("expected", " or ".join(names))
            got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
            raise TypeError(f"{type(module).__name__}.{field.name} must be {expected}, got {got}")


def _ranges(module: Module) -> Iterator[Condition]:
    for field in dynamic_fields(type(module)):
        value, valid = getattr(module, field.name), field.metadata.get("range")
        if not is_number(value):
            continue
        if np.ndim(value) < (ndim := field.metadata.get("ndim", 0)):
            yield Condition(field.name, value, False, f"an array with at least {ndim} axes")
        if valid is not None:
            yield Condition(field.name, value, valid.holds(value), str(valid))


def _on_host(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_traced(leaf) else leaf


def require_concrete(tree: Any, what: str, advice: str) -> None:
    """Refuse traced values where Python has to see the numbers."""
    if is_traced(tree):
        raise TypeError(f"{what} cannot be used inside jit, vmap or grad. {advice}")


def as_count(name: str, value: Any, least: int, most: int) -> int:
    """A concrete whole number that sets a size."""
    is_scalar = is_number(value) and not is_traced(value) and np.ndim(value) == 0
    if not (is_scalar and least <= float(value) <= most and value == int(value)):
        raise ValueError(f"{name} must be a whole number in [{least}, {most:,}], got {value}")
    return int(value)


def replace(module: M, **fields: Any) -> M:
    """A copy with some fields changed, neither converted nor checked."""
    return recast(module, type(module), **fields)


def recast(module: Any, cls: type, **fields: Any) -> Any:
    """Like `replace`, under another class."""
    return unchecked(cls, **(vars(module) | fields))


def unchecked(cls: type[M], **fields: Any) -> M:
    """An instance with these fields, neither converted nor checked."""
    module = object.__new__(cls)
    vars(module).update(fields)
    return module
