"""Parameters that come with labels, from pandas or xarray.

Parameters broadcast by position, and JAX arrays have no labels. So the labels of each converted
array are noted while it lives, and arrays whose labels ask for another pairing are refused.
`records/matching.py` reads the notes, to pair parameters with named units.
"""

import weakref
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")


class Axis(NamedTuple):
    """The name of an xarray dimension, the labels along it, and a pandas index, or None."""

    name: Any
    labels: np.ndarray | None
    pandas_index: Any = None


_AXES: dict[int, tuple[Axis, ...]] = {}


def axes_of(source: Any) -> tuple[Axis, ...]:
    """The axes of a pandas or xarray object. Anything else has none."""
    if hasattr(source, "dims") and hasattr(source, "shape"):
        indexes = getattr(source, "indexes", {})
        return tuple(
            Axis(name, np.asarray(indexes[name]) if name in indexes else None)
            for name in source.dims
        )
    if hasattr(source, "iloc"):
        return tuple(Axis(None, np.asarray(index), index) for index in source.axes)
    return ()


def noted_axes(source: Any) -> tuple[Axis, ...]:
    """The axes of a labelled object, or the leading ones of an array converted from one."""
    return _AXES.get(id(source)) or axes_of(source)


def note_axes(array: T, source: Any) -> T:
    """Return `array`, and remember the axes of the `source` that it was converted from."""
    return with_axes(array, noted_axes(source))


def with_axes(array: T, axes: tuple[Axis, ...]) -> T:
    """Return `array`, and remember these as its leading axes."""
    if axes:
        _AXES[id(array)] = axes
        weakref.finalize(array, _AXES.pop, id(array), None)
    return array


def keep_batch_axes(array: Any, own_axes: int | None) -> None:
    """Forget the last `own_axes` of an array, which do not broadcast. None forgets all."""
    if own_axes != 0 and id(array) in _AXES:
        rank = 0 if own_axes is None else max(array.ndim - own_axes, 0)
        _AXES[id(array)] = _AXES[id(array)][:rank]


def has_labels(arrays: Iterable[Any]) -> bool:
    """Whether any of the arrays was converted from one with labels."""
    return any(id(array) in _AXES for array in arrays)


def check_pairing(arrays: Iterable[Any]) -> None:
    """Refuse converted arrays that broadcasting would pair against their labels."""
    if _AXES:
        check_axes([_AXES[id(array)] for array in arrays if id(array) in _AXES])


def check_axes(all_axes: list[tuple[Axis, ...]]) -> None:
    """Raise unless the axes that line up, from the last one back, agree in name and order."""
    names: dict[int, Any] = {}
    places: dict[Any, int] = {}
    labels: dict[int, np.ndarray] = {}
    for axes in all_axes:
        for place, axis in enumerate(reversed(axes)):
            if axis.name is not None and (
                names.setdefault(place, axis.name) != axis.name
                or places.setdefault(axis.name, place) != place
            ):
                named = (tuple(a.name for a in each) for each in all_axes)
                dims = dict.fromkeys(str(each) for each in named if any(each))
                raise ValueError(
                    f"xarray input on the dimensions {' and '.join(dims)} would be paired by "
                    "position, not by name. Pass it through xarray.broadcast first, to get every "
                    "combination"
                )
            if axis.labels is not None:
                _check_order(labels.setdefault(place, axis.labels), axis.labels)


def _check_order(first: np.ndarray, second: np.ndarray) -> None:
    if first.shape != second.shape or np.array_equal(first, second):
        return
    left, right = first.tolist(), second.tolist()
    shared = set(left) & set(right)
    # Row numbers that only overlap are a filtered or shifted table, which pairs by position.
    if shared != set(left) | set(right) and not any(isinstance(name, str) for name in shared):
        return
    for row, (one, other) in enumerate(zip(left, right, strict=True)):
        if one != other and (one in shared or other in shared):
            raise ValueError(
                f"two inputs would be paired by position, against their labels: row {row} is "
                f"{one!r} in one and {other!r} in the other. Put them in one order with reindex, "
                "or drop the labels with to_numpy()"
            )
