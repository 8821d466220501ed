"""The column that says what each unit failed of."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.tracing import is_traced
from .columns import Column, is_blank

# The distinct entries of a column. Each lists the modes that it allows, and is empty if unknown.
Suspects = tuple[tuple[str | int, ...], ...]


def mode_column(mode: Any) -> Column:
    """The column, with sets for the tuples in a list, which NumPy would take for rows."""

    def packed(cell: Any) -> Any:
        if isinstance(cell, list):
            return list(map(packed, cell))
        return frozenset(cell) if isinstance(cell, tuple) else cell

    return Column("mode", packed(mode) if isinstance(mode, list) else mode)


def read_modes(column: Column, failed: Any) -> tuple[Any, Suspects | None]:
    """Each row's position among the suspects, and those. Both are None if no mode is known.

    A traced column can only hold the modes' numbers, with -1 for unknown, and has no suspects.
    """
    if is_traced(column.source):
        codes = column.labels()[0]
        return jnp.broadcast_to(codes, (*codes.shape[:-1], failed.shape[-1])), None
    # What a running unit has in this column, such as "suspended", is no mode.
    cells, failed = np.broadcast_arrays(
        column.cells(), np.ones(failed.shape[-1], bool) if is_traced(failed) else failed
    )
    seen: dict[Any, int] = {}
    positions = [
        seen.setdefault(frozenset(cell) if isinstance(cell, set | list) else cell, len(seen))
        for cell in cells[failed].tolist()
    ]
    entries = [_names(cell) for cell in seen]
    suspects = tuple(sorted(set(entries), key=repr))
    if not any(suspects):
        return None, None
    column.warn_of_spellings(sorted({name for names in suspects for name in names}, key=repr))
    codes = np.zeros(cells.shape, int)
    codes[failed] = np.array([suspects.index(entry) for entry in entries])[positions]
    return codes, suspects


def _names(cell: Any) -> tuple[Any, ...]:
    if isinstance(cell, frozenset | tuple):
        return tuple(sorted({name for part in cell for name in _names(part)}, key=repr))
    if is_blank(cell) or cell == -1:
        return ()
    is_whole = isinstance(cell, numbers.Real) and float(cell).is_integer()
    return (int(float(cell)) if is_whole else str(cell).strip(),)


def mode_cells(codes: Array, suspects: Suspects, failed: Any) -> np.ndarray:
    """The column again: None, a name or a tuple of names in each cell."""
    cells = np.fromiter((names if names[1:] else (*names, None)[0] for names in suspects), object)
    return np.where(failed, cells[np.asarray(codes)], None)  # pyright: ignore


def check_modes(suspects: Suspects | None, modes: list[str | int]) -> None:
    """Refuse records that name a mode which the law does not have."""
    if suspects is None:
        if any(isinstance(mode, str) for mode in modes):
            raise TypeError(
                "a traced mode column holds numbers, so give the components as a list. Or build "
                "the Lifetimes outside jit"
            )
    elif stray := [name for names in suspects for name in names if name not in modes]:
        raise ValueError(
            f"column 'mode' holds {stray[0]!r}, but the components are {modes}. Add a component "
            "of that name, or leave the cell blank if the mode is unknown"
        )


def possible_modes(codes: Array, suspects: Suspects | None, modes: list[str | int]) -> Array:
    """Whether each row's failure may be of each mode, on a new last axis."""
    if suspects is None:
        return (codes[..., None] < 0) | (codes[..., None] == np.array(modes))
    return jnp.array([[not names or mode in names for mode in modes] for names in suspects])[codes]
