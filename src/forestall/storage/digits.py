"""Numbers that JSON tools, or a change of precision, would alter."""

from typing import Any

import numpy as np

from .vocabulary import NOT_FINITE, NUMBER_TYPES

# JavaScript and jq hold every number as a float64, in which larger integers merge.
_LARGEST_SAFE = 2**53 - 1
# Any decimal of so many digits comes back from a float32.
_FLOAT32_DIGITS = 6


def is_unsafe(integers: Any) -> Any:
    """Whether each has to be stored as text."""
    return (integers > _LARGEST_SAFE) | (integers < -_LARGEST_SAFE)


def as_typed(single: np.ndarray) -> np.ndarray:
    """Each float32 as the float64 of its shortest decimal: 9.2, and not 9.199999809265137."""
    decimal = single.astype(str).astype(np.float64)
    # Rounding twice can end at the neighbouring float32.
    return np.where(decimal.astype(np.float32) == single, decimal, single)


def without_float32_tail(number: float) -> float:
    """The short decimal of which `number` is the float32, if there is one, or else the number."""
    decimal = float(f"{number:.{_FLOAT32_DIGITS}g}")
    with np.errstate(over="ignore"):
        return decimal if float(np.float32(decimal)) == number else number


def as_cells(host: np.ndarray) -> np.ndarray:
    """An array's entries as Python numbers, or as text where JSON has no safe number."""
    cells = host.astype(object)
    if host.dtype.kind == "f" or host.dtype.itemsize == 8:
        odd = ~np.isfinite(host) if host.dtype.kind == "f" else is_unsafe(cells)
        cells[odd] = [repr(number) for number in host[odd].tolist()]
    return cells


def from_cells(values: Any, dtype: str, shape: Any) -> np.ndarray:
    """The array whose entries `as_cells` gave."""
    if dtype not in NUMBER_TYPES:
        raise ValueError(f"{dtype[:80]!r} is not a type of number")
    cells, kind = np.array(values, object), np.dtype(dtype).kind
    allowed = {"b": (bool,), "f": (float, int)}.get(kind, (int, str))
    for cell in cells.ravel():
        if type(cell) not in allowed and not (kind == "f" and cell in NOT_FINITE):
            raise ValueError(f"expected equally long rows of {dtype}, got {cell!r:.80}")
    with np.errstate(over="raise"):
        return cells.astype(dtype).reshape(cells.shape if shape is None else shape)
