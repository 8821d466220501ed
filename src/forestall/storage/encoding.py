"""From objects to what JSON can hold."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._base.labelled import Axis, noted_axes
from .._base.module import Module, allowing_nan, require_concrete
from .._base.status import Status
from ..decisions.constraints import Constraint
from ..records.matching import is_numbered, tag_key
from .digits import as_cells, as_typed, is_unsafe
from .vocabulary import (
    DEEPEST,
    NUMBER_TYPES,
    OWN,
    REMEMBERED,
    parameters_of,
    static_fields,
    word_for,
)


class Encoder:
    """Encodes one value, and notes the user's classes in it."""

    def __init__(self) -> None:
        self.own_classes: dict[str, type] = {}

    def encode(self, value: Any, where: str = "value", depth: int = 0, bare: bool = False) -> Any:
        """`where` names the place for messages. With `bare`, a 0-d array is a plain number."""
        if depth > DEEPEST:
            raise ValueError("cannot save a value that is nested this deeply, or that holds itself")

        def part(item: Any, key: Any) -> Any:
            return self.encode(item, f"{where}[{key!r}]", depth + 1, bare)

        if isinstance(value, int) and is_unsafe(value):
            return {"class": "int", "value": str(value)}
        if value is None or isinstance(value, bool | int | str):
            return value
        is_column = type(value) is np.ndarray and value.dtype == object and value.ndim == 1
        if is_column and all(isinstance(name, str | int | float) for name in value):
            return {"class": "names", "items": part(value.tolist(), "items")}
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            array, tags = _array(value, where, bare), list(map(_tags, noted_axes(value)))
            return array | {"tags": tags} if any(tags) else array
        if isinstance(value, float):
            return value if math.isfinite(value) else {"class": "float", "value": repr(value)}
        if isinstance(value, list) or type(value) is tuple:
            items = [part(item, index) for index, item in enumerate(value)]
            return items if isinstance(value, list) else {"class": "tuple", "items": items}
        if isinstance(value, dict):
            if all(isinstance(key, str) and key != "class" for key in value):
                return {key: part(item, key) for key, item in value.items()}
            keys = [self.encode(key, f"a key of {where}", depth + 1) for key in value]
            return {"class": "dict", "keys": keys, "values": [part(value[k], k) for k in value]}
        if isinstance(value, range):
            ends = {"start": value.start, "stop": value.stop, "step": value.step}
            return {"class": "range"} | {name: part(end, name) for name, end in ends.items()}
        if isinstance(value, Status):
            return {"class": "Status", "name": np.asarray(value.name).tolist()}
        return self._object(value, where, depth)

    def _object(self, value: Any, where: str, depth: int) -> dict[str, Any]:
        cls, word = type(value), word_for(type(value))
        has_fields = dataclasses.is_dataclass(cls) or isinstance(value, tuple)
        if word is None or not has_fields:
            if callable(value):
                raise TypeError(
                    f"cannot save {where}: it is a function or other callable, and loading runs no "
                    "code. Use a number or a built-in class such as FadingMiss, or leave it out"
                )
            raise TypeError(f"cannot save {where}: the format has no place for a {cls.__name__}")
        if word.startswith(OWN):
            if self.own_classes.setdefault(word, cls) is not cls:
                raise TypeError(f"cannot save {where}: two of the classes are named {cls.__name__}")
            arguments = _own_arguments(value, where)
        elif cls.__module__.split(".")[1] in ("fitting", "records"):
            from . import fits

            arguments = fits.arguments_of(value)
        else:
            arguments = {name: getattr(value, name) for name in parameters_of(cls)}
        arguments |= {name: getattr(value, own) for name, own in REMEMBERED.get(word, {}).items()}
        if isinstance(value, Constraint) and value._rounding is not None:
            arguments["limit"] = np.float64(value.limit) + np.float64(value._rounding)
        settings, holds_arrays = static_fields(cls), isinstance(value, Module)
        return {"class": word} | {
            name: self.encode(
                item, f"{where}.{name}", depth + 1, holds_arrays and name not in settings
            )
            for name, item in arguments.items()
        }


def _own_arguments(value: Any, where: str) -> dict[str, Any]:
    """The arguments of a user's object, provided that they give the same object again."""
    try:
        arguments = {name: getattr(value, name) for name in parameters_of(type(value))}
        with allowing_nan():
            rebuilt = type(value)(**arguments)
        ours, theirs = (jax.tree.leaves(getattr(x, "__dict__", x)) for x in (value, rebuilt))
        same = len(ours) == len(theirs) and all(map(_same, ours, theirs))
    except (AttributeError, TypeError):
        same, arguments = False, {}
    if not same:
        raise TypeError(
            f"cannot save {where}: {type(value).__name__} must keep each argument of its "
            "constructor, unchanged, in an attribute of the same name"
        )
    return arguments


def _same(one: Any, other: Any) -> bool:
    if eqx.is_array_like(one) and eqx.is_array_like(other):
        return np.array_equal(one, other, equal_nan=True)
    return bool(one == other)


def _tags(axis: Axis) -> list[str] | None:
    """The labels of an axis as they are matched, unless they only count its rows."""
    if axis.labels is None:
        return None
    counts_rows = is_numbered(axis) and np.array_equal(axis.labels, range(len(axis.labels)))
    return None if counts_rows else list(map(tag_key, axis.labels.tolist()))


def _array(value: Any, where: str, bare: bool) -> Any:
    require_concrete(value, "save", "Return the result, and save it then.")
    if str(value.dtype) not in NUMBER_TYPES or np.ma.is_masked(value):
        raise TypeError(
            f"cannot save {where}: an array must hold plain numbers, got {type(value).__name__} of "
            f"{value.dtype}. Convert it with tolist() or astype(float)"
        )
    host = np.asarray(value)
    values = as_cells(as_typed(host) if host.dtype == np.float32 else host)
    if bare and host.ndim == 0 and host.dtype.kind == "f" and isinstance(value, jax.Array):
        return values.item() if np.isfinite(host) else {"class": "float", "value": values.item()}
    word = "array" if isinstance(value, jax.Array) else "numpy"
    encoded = {"class": word, "dtype": host.dtype.name, "values": values.tolist()}
    return encoded if host.size else encoded | {"shape": list(host.shape)}
