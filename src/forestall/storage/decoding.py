"""From what JSON holds back to objects. Nothing in it is trusted."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._base.labelled import Axis, with_axes
from .._base.module import Module, allowing_nan, has_nan, replace
from .._base.status import Status, status_named
from .._base.tracing import as_float, by_precision
from ..decisions.outcomes import Outcome
from .digits import as_typed, from_cells, without_float32_tail
from .vocabulary import (
    DEEPEST,
    NAMES,
    NOT_FINITE,
    OWN,
    REMEMBERED,
    array_fields,
    class_named,
    parameters_of,
    static_fields,
)

# Where a search or a fit has failed, these hold objects with NaN in them.
_RESULTS = ("Fit", "Optimum")
# A few bytes can describe a range, or the axes of an empty array, that a constructor would spell
# out in gigabytes. This is the most entries that a file's objects may claim in that way.
_MOST_IMPLIED = 10**6

# The types of plain number that stand for a 0-d array.
Bare = tuple[type, ...]


class _Located(ValueError):
    """An error whose message names its place already."""


class Decoder:
    """Decodes one value, which was saved with floats of `precision` bits if the file says so.

    `rounded` says afterwards whether float32 has changed a number.
    """

    def __init__(self, classes: Iterable[type], precision: int | None) -> None:
        classes = list(classes)
        if stray := [cls for cls in classes if not isinstance(cls, type)]:
            raise TypeError(f"classes takes a list of classes, got {stray[0]!r} in it")
        self.own_classes = {OWN + cls.__name__: cls for cls in classes}
        self.precision, self.rounded, self.implied = precision, False, 0

    def decode(self, node: Any, where: str = "value", depth: int = 0, bare: Bare = ()) -> Any:
        """`where` names the place for messages."""
        if depth > DEEPEST:
            raise _Located("it is nested too deeply")
        if isinstance(node, list):
            return [self.decode(x, f"{where}[{k}]", depth + 1, bare) for k, x in enumerate(node)]
        if not isinstance(node, dict):
            return self._scalar(node, where) if type(node) in bare else node
        if "class" not in node:
            return {k: self.decode(x, f"{where}[{k!r}]", depth + 1, bare) for k, x in node.items()}
        with _blamed_on(where):
            return self._tagged(node, where, depth, bare)

    def _tagged(self, node: dict[str, Any], where: str, depth: int, bare: Bare) -> Any:
        match node:
            case {"class": "tuple", "items": list(items)}:
                return tuple(self.decode(items, where, depth, bare))
            case {"class": "names", "items": list(items)}:
                names = self.decode(items, where, depth)
                if not all(isinstance(name, str | int | float) for name in names):
                    raise ValueError("names must be text or numbers")
                return np.fromiter(names, object, len(items))
            case {"class": "dict", "keys": list(keys), "values": list(values)}:
                keys, values = (
                    self.decode(keys, where, depth),
                    self.decode(values, where, depth, bare),
                )
                return dict(zip(keys, values, strict=True))
            case {"class": "range", "start": start, "stop": stop, "step": step}:
                return range(*self.decode([start, stop, step], where, depth))
            case {"class": "int", "value": str(digits)}:
                return int(digits)
            case {"class": "float", "value": str(word)} if word in NOT_FINITE:
                return self.decode(float(word), where, depth, bare)
            case {"class": "numpy" | "array" as word, "dtype": str(dtype), "values": values}:
                host = from_cells(values, dtype, node.get("shape"))
                if bare and dtype == "float32" and by_precision(True, False):
                    host = as_typed(host)
                if word == "numpy":
                    return host[()]
                return with_axes(self._on_device(host), _axes(node.get("tags", []), host.shape))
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
        with allowing_nan(word in _RESULTS):
            arguments = {
                name: self.decode(item, f"{where}.{name}", depth + 1, _bare(word, cls, name))
                for name, item in node.items()
                if name != "class"
            }
        leaves = jax.tree.leaves(list(arguments.values()))
        # Only these keep a range as it is.
        kept = static_fields(cls) if word == "AnySchedule" or word.startswith(OWN) else ()
        self._count_implied([item for name, item in arguments.items() if name not in kept])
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

    def _count_implied(self, arguments: list[Any]) -> None:
        for leaf in jax.tree.leaves(arguments):
            if isinstance(leaf, range):
                self.implied += len(leaf[: _MOST_IMPLIED + 1])
            elif eqx.is_array(leaf) and leaf.size == 0:
                self.implied += math.prod(filter(None, leaf.shape))
        if self.implied > _MOST_IMPLIED:
            raise ValueError(f"a range or an empty array claims over {_MOST_IMPLIED:,} entries")

    def _scalar(self, number: float, where: str) -> jax.Array:
        with _blamed_on(where):
            number = float(number)
        if self.precision is None and by_precision(True, False):
            number = without_float32_tail(number)
        return self._on_device(np.asarray(number))

    def _on_device(self, host: np.ndarray) -> jax.Array:
        array = as_float(host) if host.dtype == np.float64 else jax.device_put(host)
        # A file of float32 numbers holds their short decimals, which round to those numbers.
        expected = self.precision == 32 and host.dtype.kind == "f"
        if array.dtype != host.dtype and not expected:
            self.rounded |= not np.array_equal(array, host, equal_nan=True)
        return array


def _axes(tags: Any, shape: tuple[int, ...]) -> tuple[Axis, ...]:
    def fits(labels: Any, size: int) -> bool:
        is_text = isinstance(labels, list) and all(isinstance(label, str) for label in labels)
        return labels is None or (is_text and len(labels) == size)

    if not (isinstance(tags, list) and len(tags) <= len(shape) and all(map(fits, tags, shape))):
        raise ValueError("tags must hold, for each axis, null or one text for each entry")
    return tuple(Axis(None, None if each is None else np.array(each, object)) for each in tags)


def _bare(word: str, cls: type, name: str) -> Bare:
    if not issubclass(cls, Module) or name in static_fields(cls) or name in NAMES.get(word, ()):
        return ()
    # jq and JavaScript write 2.0 as 2.
    return (float, int) if name in array_fields(cls) else (float,)


def _remembering(built: Any, known: dict[str, Any]) -> Any:
    """The object with these attributes, each of which must be like the one that it replaces."""
    if (rows := known.pop("_row", None)) is not None:
        built = _with_rows(built, np.asarray(rows))
    if (units := known.pop("units", None)) is not None:
        built = _with_units(built, tuple(units))
    for name, value in known.items():
        usual = getattr(built, name)
        own, found = ((type(each), getattr(each, "shape", None)) for each in (usual, value))
        if found != own:
            raise ValueError(f"expected a value like {usual!r}, got {value!r:.80}")
    return replace(built, **known) if known else built


def _with_rows(records: Any, rows: np.ndarray) -> Any:
    """Records that know where each row stood in the user's table, and not in the file."""
    in_file = np.asarray(records._row)
    if rows.dtype.kind != "i" or rows.min() < 0 or rows.shape[-1] <= in_file.max():
        raise ValueError("rows must hold a position for each row. Correct it, or leave it out")
    in_table = np.take_along_axis(rows, in_file, -1).astype(in_file.dtype)
    return replace(records, _row=jax.device_put(in_table))


def _with_units(records: Any, units: tuple[Any, ...]) -> Any:
    """Records that also name the units whose rows were all blank."""
    named = set(records.units)
    places = np.flatnonzero([name in named for name in units])
    if tuple(units[place] for place in places) != records.units:
        raise ValueError("units must list every unit in order. Correct it, or leave it out")
    codes, used = np.array(records.unit), np.asarray(records._used)
    codes[used] = places[codes[used]]
    return replace(records, unit=jax.device_put(codes), units=units)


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
