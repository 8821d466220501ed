"""Pair what is given for each unit with the units of a fleet.

`per_unit` does so for one argument, and `matched` for the parameters of a model, a policy or a law.
The units lie along the last batch axis, which is read as the first of these that fits:

1. a column of the very table from which the records were read;
2. by tag, if its labels name every unit. Other tags are left out, and a tag may repeat;
3. by position, in the order of the units, if it has no labels or only pandas' row numbers;
4. a column beside the records' rows, if it is as long as they are.

Entries for the same unit must agree, but some may be blank.
"""

import numbers
import weakref
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from .._base.input_warnings import first_few, warn
from .._base.labelled import Axis, axes_of, noted_axes, with_axes
from .._base.tracing import is_traced
from .._runtime.batching import batch_shapes
from .columns import Column, as_index, each, is_blank
from .histories import Histories

T = TypeVar("T")
# The units' tags in order, or records, beside whose rows a column may then stand.
Units = Sequence[Hashable] | Histories

_UNLABELLED = Axis(None, None)


class Rows(NamedTuple):
    """The user's table: each row's position among the units or -1, and the rows' labels."""

    owners: np.ndarray
    axis: Axis


_TABLES: dict[int, Rows] = {}


def per_unit(name: str, value: Any, units: Units, *, ndim: int = 0) -> Any:
    """The argument `name`, with one entry for each unit in order, or as given if all share it.

    It may be a mapping from tag, a labelled or plain array, or one value, and may hold numbers,
    words or dates. Its last `ndim` axes belong to one unit.
    """
    axes = noted_axes(value)
    if isinstance(value, Mapping):
        axes = (Axis(name, np.fromiter(value, object, len(value))),)
        value = list(value.values())
    if isinstance(value, list | tuple) and is_traced(value):
        value = jax.numpy.asarray(value)
    cells = value if isinstance(value, jax.Array) else Column(name, value).cells()
    if (rank := cells.ndim - ndim) < 1:
        return value
    axis = _unit_axis(name, axes[:rank], units)
    owners = _owners(name, axis, cells.shape[rank - 1], units)
    return value if owners is None else _gather(name, cells, rank - 1, owners, tags_of(units))


def matched(tree: T, units: Units) -> T:
    """A batch of models, policies or laws, or a tuple of such, in the order of the units.

    A parameter without labels follows one of its length that has them, since broadcasting pairs
    those two. It looks in its own part of the tuple first, and then in the others: so a rule that
    was optimised for a model stays with its unit.
    """
    paths, structure = jax.tree.flatten_with_path(tree)
    leaves, shapes, tags = [leaf for _, leaf in paths], batch_shapes(tree), tags_of(units)
    names = [jax.tree_util.keystr(path).lstrip("[0123456789].") for path, _ in paths]
    axes = {
        place: _unit_axis(names[place], noted_axes(leaves[place])[: len(shape)], units)
        for place, shape in enumerate(shapes)
        if shape
    }
    leaders: dict[tuple[Any, int], np.ndarray | None] = {}
    is_tuple = isinstance(tree, tuple)
    # Tags lead, then row numbers, and the rest follows.
    for place in sorted(axes, key=lambda p: (axes[p].labels is None, is_numbered(axes[p]))):
        name, axis, shape = names[place], axes[place], shapes[place]
        if axis.labels is None and shape[-1] == 1:
            continue
        follows = axis.labels is None or (is_numbered(axis) and not _are_numbers(tags))
        own, other = (paths[place][0][:1] if is_tuple else (), shape[-1]), (None, shape[-1])
        if follows and other in leaders:
            owners = leaders.get(own, leaders[other])
        else:
            owners = _owners(name, axis, shape[-1], units)
            leaders = {own: owners, other: owners} | leaders
        if owners is not None:
            with jax.ensure_compile_time_eval():
                leaf = jax.device_put(_gather(name, leaves[place], len(shape) - 1, owners, tags))
            leaves[place] = tagged(leaf, tags, len(shape))
    return jax.tree.unflatten(structure, leaves)


def tagged(array: T, tags: Sequence[Hashable], rank: int = 1) -> T:
    """Return `array`, and remember that the last of its `rank` batch axes holds these units."""
    labels = np.fromiter(tags, object, len(tags))
    return with_axes(array, (*[_UNLABELLED] * (rank - 1), Axis(None, labels)))


def labelled_like(result: T, inputs: Any) -> T:
    """Return a batch of results, and remember for it the labels of its inputs' last batch axis."""
    leaves = zip(jax.tree.leaves(inputs), batch_shapes(inputs), strict=True)
    axes = [axis for leaf, shape in leaves for axis in noted_axes(leaf)[: len(shape)][-1:]]
    for axis in sorted((axis for axis in axes if axis.labels is not None), key=is_numbered)[:1]:
        for leaf, shape in zip(jax.tree.leaves(result), batch_shapes(result), strict=True):
            if axis.labels is not None and shape[-1:] == axis.labels.shape:
                with_axes(leaf, (*[_UNLABELLED] * (len(shape) - 1), axis))
    return result


def tags_of(units: Units) -> Sequence[Hashable]:
    """The units' tags, in order."""
    if not isinstance(units, Histories):
        return units
    if units.units is None:
        raise ValueError("records with a traced unit column have no tags to match")
    return units.units


def name_units(units: Units, chosen: Any) -> str:
    """Words such as "2 units (P1, P7)", for those where `chosen` holds along its last axis."""
    names = _chosen(units, chosen)
    return f"unit {names[0]}" if len(names) == 1 else f"{len(names):,} units ({first_few(names)})"


def units_have(units: Units, chosen: Any) -> str:
    """The start of a warning, such as "2 of 40 units (P1, P7) have"."""
    names = _chosen(units, chosen)
    verb = "has" if len(names) == 1 else "have"
    return f"{len(names):,} of {len(tags_of(units)):,} units ({first_few(names)}) {verb}"


def _chosen(units: Units, chosen: Any) -> np.ndarray:
    tags = tags_of(units)
    return np.fromiter(tags, object, len(tags))[np.reshape(chosen, (-1, len(tags))).any(axis=0)]


def tag_key(tag: Any) -> str:
    """What is equal for the same tag from two files: 7, 7.0 and "7", or "P1" and "P1 "."""
    if isinstance(tag, str):
        return tag.strip()
    is_whole = isinstance(tag, numbers.Real) and float(tag).is_integer()
    return str(int(tag) if is_whole else tag)  # pyright: ignore[reportArgumentType]


def note_rows(row: Any, owners: Any, columns: Sequence[Any]) -> Array:
    """The records' field `_row`. While it lives, the table of these columns is remembered."""
    row = as_index(row)
    if not is_traced((row, owners)) and row.ndim == 1:
        axes = (axes[-1] for axes in map(axes_of, columns) if axes)
        _TABLES[id(row)] = Rows(np.asarray(owners), next(axes, _UNLABELLED))
        weakref.finalize(row, _TABLES.pop, id(row), None)
    return row


def rows_of(units: Units) -> Rows | None:
    """The table from which records were read, if they are records and that is known."""
    if not isinstance(units, Histories) or is_traced(units._row) or units._row.ndim > 1:
        return None
    if id(units._row) in _TABLES:
        return _TABLES[id(units._row)]
    row = np.asarray(units._row)
    owners = np.full(row.max() + 1, -1)
    owners[row] = units.unit
    return Rows(owners, _UNLABELLED)


def _unit_axis(name: str, axes: tuple[Axis, ...], units: Units) -> Axis:
    """The last of the batch axes, provided that the tags are not on another."""
    tags = tags_of(units)
    named = [not is_numbered(axis) and _names_all(axis, tags) for axis in axes[:-1]]
    if any(named) and not _names_all(axes[-1], tags):
        raise ValueError(
            f"{name} must have the units along its last axis. Pick one column, or transpose it"
        )
    return axes[-1] if axes else _UNLABELLED


def _owners(name: str, axis: Axis, size: int, units: Units) -> np.ndarray | None:
    """Each entry's position among the units, or -1. None if the axis is to broadcast as it is."""
    tags, rows = tags_of(units), rows_of(units)
    column = _beside(rows, axis) if rows is not None and size == len(rows.owners) else None
    index, own_index = axis.pandas_index, rows and rows.axis.pandas_index
    if column is not None and index is not None and own_index is not None and index.is_(own_index):
        return column
    numbered = is_numbered(axis)
    is_column = column is not None and size != len(tags) > 1
    if axis.labels is not None:
        by_tag = _positions(axis, tags)
        missing = ~np.isin(np.arange(len(tags)), by_tag)
        if not missing.any() and not (numbered and is_column):
            return by_tag
        if len(tags) == 1 < size:
            return None  # Several cases for the one unit.
        if not (numbered and (is_column or _counts_rows(axis.labels, by_tag, tags))):
            raise ValueError(
                f"{name} has no value for {name_units(tags, missing)}. Its labels are "
                f"{first_few(axis.labels)}. Label it by the units' tags"
            )
    if is_column:
        return column
    if size == 1 or len(tags) == 1:
        return None
    if size != len(tags):
        beside = "" if rows is None else f", or for each of the {len(rows.owners):,} rows"
        raise ValueError(
            f"{name} needs one value, or one for each of the {len(tags):,} units{beside}, "
            f"got {size:,}"
        )
    if rows is not None and (numbered or column is not None):
        _warn_of_order(name, rows, tags)
    return np.arange(size)


def _warn_of_order(name: str, rows: Rows, tags: Sequence[Hashable]) -> None:
    """Warn if the units first appear in the table in another order than the sorted one."""
    _, first = np.unique(rows.owners[rows.owners >= 0], return_index=True)
    if np.any(np.diff(first) < 0):
        warn(
            f"{name} has no tags, so it is read in the sorted order of the units "
            f"({first_few(np.fromiter(tags, object))}), which is not that of their rows. To be "
            "sure, give a pandas Series with the tags as its index"
        )


def _beside(rows: Rows, axis: Axis) -> np.ndarray:
    """The owners of a column's cells, which its labels may put in another order than the rows."""
    if axis.labels is None or rows.axis.labels is None:
        return rows.owners
    places = _positions(axis, rows.axis.labels.tolist())
    is_reordered = np.array_equal(np.sort(places), np.arange(len(places)))
    return rows.owners[places] if is_reordered else rows.owners


def _positions(axis: Axis, tags: Sequence[Hashable]) -> np.ndarray:
    places = {tag_key(tag): place for place, tag in enumerate(tags)}
    labels = [] if axis.labels is None else axis.labels.tolist()
    return np.array([places.get(tag_key(label), -1) for label in labels], int)


def _names_all(axis: Axis, tags: Sequence[Hashable]) -> bool:
    return bool(np.isin(np.arange(len(tags)), _positions(axis, tags)).all())


def is_numbered(axis: Axis) -> bool:
    """Whether the labels may be the row numbers that pandas makes up: whole, and with no name."""
    index = axis.pandas_index
    return index is not None and index.name is None and index.dtype.kind in "iu"


def _are_numbers(tags: Sequence[Hashable]) -> bool:
    return any(tag_key(tag).isdigit() for tag in tags)


def _counts_rows(labels: np.ndarray, by_tag: np.ndarray, tags: Sequence[Hashable]) -> bool:
    """Whether whole numbers that do not name all units can only be row numbers."""
    if not _are_numbers(tags):
        return True
    shuffled = np.sort(labels) if np.all(by_tag < 0) else labels
    return np.array_equal(shuffled, np.arange(len(labels)))


def _gather(name: str, array: Any, axis: int, owners: np.ndarray, tags: Sequence[Hashable]) -> Any:
    """One entry along `axis` for each unit: the first of its own that is not blank."""
    known = np.flatnonzero(owners >= 0)
    if np.any(missing := ~np.isin(np.arange(len(tags)), owners)):
        raise ValueError(f"{name} has no value for {name_units(tags, missing)}")
    array = array if is_traced(array) else np.asarray(array)
    if len(known) == len(tags) or is_traced(array):
        return array.take(known[np.unique(owners[known], return_index=True)[1]], axis=axis)

    cells = np.moveaxis(array, axis, 0).reshape(len(owners), -1)
    is_empty = each(is_blank, cells) if cells.dtype.kind == "O" else cells != cells
    blank = np.asarray(is_empty.all(axis=1))
    known, filled = known[np.argsort(blank[known], kind="stable")], known[~blank[known]]
    source = known[np.unique(owners[known], return_index=True)[1]]
    differs = (cells[filled] != cells[source[owners[filled]]]).any(axis=1)
    if differs.any():
        unsure = name_units(tags, np.isin(np.arange(len(tags)), owners[filled[differs]]))
        raise ValueError(f"{name} has different values for {unsure}. Give one for each")
    return array.take(source, axis=axis)
