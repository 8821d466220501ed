"""What the columns of pandas, Polars, Arrow and xarray hold that NumPy would lose.

None of those libraries is ours to import, so each is known by its attributes.
"""

from typing import Any

import numpy as np


def whole_cells(source: Any) -> np.ndarray | None:
    """The cells as objects, if NumPy would drop their time zone, their blanks or their digits."""
    source = _unwrapped(source)
    if hasattr(source, "as_py"):
        return np.array(source.as_py(), object)
    if hasattr(source, "to_pylist") and hasattr(source, "type"):
        kind = source.type
        has_gaps = source.null_count and str(kind).endswith("int64")
        is_lossy = has_gaps or hasattr(kind, "ordered") or getattr(kind, "tz", None)
        return np.fromiter(source.to_pylist(), object) if is_lossy else None
    kind = getattr(source, "dtype", None)
    if getattr(kind, "time_zone", None):
        return np.array(source.to_list(), object)
    return np.asarray(source, object) if getattr(kind, "tz", None) else None


def is_categorical(source: Any) -> bool:
    """Whether a column is declared to hold categories, even if they look like numbers."""
    source = _unwrapped(source)
    name = str(getattr(source, "dtype", getattr(source, "type", "")))
    return name.lower().startswith(("categor", "enum", "dictionary"))


def declared_order(source: Any) -> list[Any] | None:
    """The categories of an ordered categorical column, and None for any other."""
    source = _unwrapped(source)
    kind: Any = getattr(source, "dtype", None)
    if getattr(kind, "ordered", False) or type(kind).__name__ == "Enum":
        return list(kind.categories)
    if not getattr(getattr(source, "type", None), "ordered", False):
        return None
    # Each chunk of an Arrow column lists its own categories, perhaps only some.
    orders = [chunk.dictionary.to_pylist() for chunk in getattr(source, "chunks", [source])]
    longest = max(orders, key=len)
    agree = all([name for name in longest if name in order] == order for order in orders)
    return longest if agree else None


def _unwrapped(source: Any) -> Any:
    """The pandas array inside an xarray one, and the Arrow array inside a pandas one."""
    if hasattr(source, "dims") and not isinstance(getattr(source, "dtype", None), np.dtype):
        source = getattr(source, "data", source)
    if hasattr(getattr(source, "dtype", None), "pyarrow_dtype"):
        return getattr(source, "array", source).__arrow_array__()
    return source
