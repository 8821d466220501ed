"""From what JSON holds back to objects. Nothing in it is trusted."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._base.module import Module, allowing_nan, has_nan, replace
from .._base.status import Status, status_named
from .._base.tracing import as_float
from ..decisions.outcomes import Outcome
from .vocabulary import (
    DEEPEST,
    NOT_FINITE,
    NUMBER_TYPES,
    OWN,
    REMEMBERED,
    class_named,
    parameters_of,
    static_fields,
)

# Where a search or a fit has failed, these hold objects with NaN in them.
_RESULTS = ("Fit", "Optimum")


class _Located(ValueError):
    """An error whose message names its place already."""


class Decoder:
    """Decodes one value. `rounded` says afterwards whether float32 has changed a number."""

    def __init__(self, classes: Iterable[type]) -> None:
        classes = list(classes)
        if stray := [cls for cls in classes if not isinstance(cls, type)]:
            raise TypeError(f"classes takes a list of classes, got {stray[0]!r} in it")
        self.own_classes = {OWN + cls.__name__: cls for cls in classes}
        self.rounded = False

    def decode(self, node: Any, where: str = "value", depth: int = 0, bare: bool = False) -> Any:
        """`where` names the place for messages. With `bare`, a float becomes a 0-d array."""
        if depth > DEEPEST:
            raise _Located("it is nested too deeply")
        if isinstance(node, list):
            return [self.decode(x, f"{where}[{k}]", depth + 1, bare) for k, x in enumerate(node)]
        if not isinstance(node, dict):
            return self._on_device(np.asarray(node)) if bare and type(node) is float else node
        if "class" not in node:
            return {k: self.decode(x, f"{where}[{k!r}]", depth + 1, bare) for k, x in node.items()}
        with _blamed_on(where):
            return self._tagged(node, where, depth, bare)

    def _tagged(self, node: dict[str, Any], where: str, depth: int, bare: bool) -> Any:
        match node:
            case {"class": "tuple", "items": list(items)}:
                return tuple(self.decode(items, where, depth, bare))
            case {"class": "names", "items": list(items)}:
                return np.fromiter(self.decode(items, where, depth), object, len(items))
            case {"class": "dict", "keys": list(keys), "values": list(values)}:
                keys, values = (
                    self.decode(keys, where, depth),
                    self.decode(values, where, depth, bare),
                )
                return dict(zip(keys, values, strict=True))
            case {"class": "range", "start": int(start), "stop": int(stop), "step": int(step)}:
                return range(start, stop, step)
            case {"class": "float", "value": str(word)} if word in NOT_FINITE:
                return self.decode(float(word), where, depth, bare)
            case {"class": "numpy" | "array" as word, "dtype": str(dtype), "values": values}:
                host = _numbers(values, dtype, node.get("shape"))
                return self._on_device(host) if word == "array" else host[()]
            case {"class": "Status", "name": names}:
                return status_named(names)
            case {"class": str(word)}:
                return self._object(word, node, where, depth)
        raise ValueError("its class must be a word")

    def _object(self, word: str, node: dict[str, Any], where: str, depth: int) -> Any:
        cls = self.own_classes.get(word) or class_named(word)
        if cls is None and word.startswith(OWN):
            name = word.removeprefix(OWN)[:80]
            raise ValueError(f"{name} is not a class of forestall. Give load classes=[{name}]")
        if cls is None or cls is Status:
            raise ValueError(f"{word[:80]!r} is damaged, or is a class of a later release")
        settings, holds_arrays = static_fields(cls), issubclass(cls, Module)
        with allowing_nan(word in _RESULTS):
            arguments = {
                name: self.decode(
                    item, f"{where}.{name}", depth + 1, holds_arrays and name not in settings
                )
                for name, item in node.items()
                if name != "class"
            }
        leaves = jax.tree.leaves(list(arguments.values()))
        # So do the failed elements of a batch, also when it is saved on its own.
        with allowing_nan(word in _RESULTS or any(has_nan(leaf) and leaf.ndim for leaf in leaves)):
            if word == "Fit":
                from . import fits

                return fits.fit_from(**arguments)
            members = REMEMBERED.get(word, {})
            known = {members[name]: arguments.pop(name) for name in members if name in arguments}
            if stray := [name for name in arguments if name not in parameters_of(cls)]:
                raise ValueError(f"{word} has no argument {stray[0][:80]!r}")
            if cls.__module__.startswith("forestall.") and issubclass(cls, Outcome):
                _require_arrays(leaves)
            return _remembering(cls(**arguments), known)

    def _on_device(self, host: np.ndarray) -> jax.Array:
        array = as_float(host) if host.dtype == np.float64 else jax.device_put(host)
        if array.dtype != host.dtype and not np.array_equal(array, host, equal_nan=True):
            self.rounded = True
        return array


def _remembering(built: Any, known: dict[str, Any]) -> Any:
    """The object with these attributes, each of which must be like the one that it replaces."""
    for name, value in known.items():
        usual = getattr(built, name)
        own, found = ((type(each), getattr(each, "shape", None)) for each in (usual, value))
        if found != own:
            raise ValueError(f"expected a value like {usual!r}, got {value!r:.80}")
    return replace(built, **known) if known else built


def _require_arrays(leaves: list[Any]) -> None:
    """Refuse text and the like among a result's numbers, which no constructor checks."""
    if stray := [leaf for leaf in leaves if not eqx.is_array(leaf)]:
        raise ValueError(f"expected numbers with a decimal point, got {stray[0]!r:.80}")


@contextlib.contextmanager
def _blamed_on(where: str) -> Iterator[None]:
    """Whatever a constructor raises, the file's content is the cause."""
    try:
        yield
    except _Located:
        raise
    except Exception as error:
        raise _Located(f"at {where}: {error}") from error


def _numbers(values: Any, dtype: str, shape: Any) -> np.ndarray:
    if dtype not in NUMBER_TYPES:
        raise ValueError(f"{dtype[:80]!r} is not a type of number")
    cells, kind = np.array(values, object), np.dtype(dtype).kind
    allowed = {"b": (bool,), "f": (float, int)}.get(kind, (int,))
    for cell in cells.ravel():
        if type(cell) not in allowed and not (kind == "f" and cell in NOT_FINITE):
            raise ValueError(f"expected equally long rows of {dtype}, got {cell!r:.80}")
    with np.errstate(over="raise"):
        return cells.astype(dtype).reshape(cells.shape if shape is None else shape)
