"""Turn a table of covariates into a matrix. A column of text gives a 0 or 1 for each level."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.tracing import as_float, is_traced
from .columns import Column, align, check_rows, each, is_blank, namespace, reads_as_number
from .foreign import is_categorical
from .matching import tag_key


def named_columns(table: Any) -> dict[str, Any] | None:
    """The columns of a mapping or a data frame. None for anything else."""
    # The `columns` of an Arrow table are not their names.
    titles = getattr(table, "column_names", getattr(table, "columns", None))
    names = table if isinstance(table, Mapping) else titles
    return None if names is None else {str(name): table[name] for name in names}


def covariate_columns(table: Any) -> list[Column]:
    """The columns of a mapping, a data frame or a matrix, or the one column given."""
    if (named := named_columns(table)) is not None:
        return [Column(name, source) for name, source in named.items()]
    if table is None:
        return []
    matrix = table if hasattr(table, "ndim") else np.asarray(table, dtype=object)
    parts = [table] if matrix.ndim < 2 else [matrix[..., k] for k in range(matrix.shape[-1])]
    return [Column(f"covariates[{k}]", part) for k, part in enumerate(parts)]


def design_matrix(
    columns: list[Column], named: bool, *, blanks: bool = False
) -> tuple[tuple[str, ...] | None, Any]:
    """The covariates' names, and their values along the last axis.

    Each level of text or of a categorical column is compared with the first in sorted order, as
    in "material=steel vs iron". With `blanks`, a blank cell gives NaN in place of an error.
    """
    values = {}
    for column in columns:
        if (levels := _levels(column)) is None:
            values[column.argument] = numbers = column.numbers()
            unusable = abs(numbers) == np.inf if blanks else ~namespace(numbers).isfinite(numbers)
            column.refuse(unusable, "the covariate is blank or infinite")
            continue
        codes, _ = column.labels()
        column.refuse((codes < 0) & (not blanks), "the covariate is blank")
        column.warn_of_spellings(levels)
        if len(levels) < 2:
            raise ValueError(f"{column.title} is {levels[0]!r} in every row, so leave it out")
        for code, level in enumerate(levels[1:], start=1):
            name = f"{column.argument}={level} vs {levels[0]}"
            values[name] = np.where(codes < 0, np.nan, codes == code)
        named = True
    parts = align(values)
    xp = namespace(parts)
    return tuple(values) if named else None, xp.stack(xp.broadcast_arrays(*parts), -1)


def as_given(names: tuple[str, ...] | None, matrix: Any) -> Any:
    """The argument `covariates` from which `design_matrix` gives these again."""
    if names is None:
        return matrix
    return dict(zip(names, np.moveaxis(np.asarray(matrix), -1, 0), strict=True))


def covariate_values(names: tuple[str, ...] | None, size: int, table: Any) -> Array:
    """The `size` covariates of other units along the last axis, from a table or an array."""
    named = named_columns(table)
    if named is None and names and (is_text(table) or _lists_levels(names, table)):
        named = {names[0].partition("=")[0]: table}
    if named is not None:
        columns = [as_float(column) for column in covariates_by_name(names, named)]
        return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)
    values = as_float(table)
    if size == 1 and (values.ndim < 2 or values.shape[-1] != 1):
        values = values[..., None]
    if values.shape[-1:] != (size,):
        raise ValueError(f"expected {size} covariates on the last axis, got shape {values.shape}")
    return values


def covariates_by_name(names: tuple[str, ...] | None, table: dict[str, Any]) -> list[Any]:
    """The columns of `design_matrix` that have these names, for other units."""
    check_rows(*table.values())
    values = {}
    for title, source in table.items():
        column = Column(title, source)
        own = [name for name in names or () if name.startswith(f"{title}=") and " vs " in name]
        if title in (names or ()):
            values[title] = column.numbers()
        elif own:
            levels, cells = _named_levels(title, own), _words(column)
            known = ", ".join(levels).replace("{", "{{").replace("}", "}}")
            column.refuse(~np.isin(cells, levels), f"'{{}}' is none of the levels {known}", cells)
            values |= {name: cells == level for name, level in zip(own, levels[1:], strict=True)}
    if names is None or not set(names) <= set(values):
        raise ValueError(f"the covariates are {names or 'unnamed'}, got {tuple(table)}")
    return [values[name] for name in names]


def _named_levels(title: str, names: Sequence[str]) -> list[str]:
    """The levels of one column, from the names of its coefficients."""
    pairs = [name.removeprefix(f"{title}=").partition(" vs ") for name in names]
    return [pairs[0][2], *(level for level, _, _ in pairs)]


def _words(column: Column) -> np.ndarray:
    return np.asarray(np.frompyfunc(tag_key, 1, 1)(column.cells()), str)


def _lists_levels(names: tuple[str, ...], table: Any) -> bool:
    """Whether bare numbers are levels of the only covariate, and not the 0 or 1 of each level."""
    title = names[0].partition("=")[0]
    is_only = all(name.startswith(f"{title}=") and " vs " in name for name in names)
    if not is_only or is_traced(table) or np.ndim(table) > 1:
        return False
    return bool(np.isin(_words(Column(title, table)), _named_levels(title, names)).all())


def is_text(source: Any) -> bool:
    """Whether a cell or a column holds words."""
    return _levels(Column("covariates", source)) is not None


def _levels(column: Column) -> list[str] | None:
    """The sorted levels of a column. None for plain numbers, of which some may be mistyped."""
    if is_traced(column.source):
        return None
    if is_categorical(column.source):
        names = column.labels()[1]
        return None if names is None else [tag_key(name) for name in names.tolist()] or None
    if (cells := column.cells()).dtype.kind != "O":
        return None
    filled = cells[~each(is_blank, cells)]
    if not filled.size or not each(lambda cell: isinstance(cell, str), filled).all():
        return None
    words = sorted({word.strip() for word in filled})
    return None if any(reads_as_number(word.replace(",", ".", 1)) for word in words) else words
