"""A sweep's results as labelled tables."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.extras import require
from .._base.status import Status
from ..decisions.outcomes import split_entries


def to_xarray(result: Any, axes: dict[str, Any]) -> Any:
    """A `Dataset` with a variable per leaf and a dimension per axis."""
    variables = {
        name: ((*axes, *(f"{name}_{i}" for i in range(values.ndim - len(axes)))), values)
        for name, values in _variables(result, axes).items()
    }
    return require("xarray", "xarray").Dataset(variables, coords=_coordinates(axes))


def to_frame(result: Any, axes: dict[str, Any]) -> Any:
    """A `DataFrame` with a row per grid point, and a column per axis and per number."""
    grids = np.meshgrid(*_coordinates(axes).values(), indexing="ij")
    columns = {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}
    for name, values in _variables(result, axes).items():
        for label, column in split_entries(name, values, len(axes)).items():
            columns[label] = column.ravel()
    return require("pandas", "pandas").DataFrame(columns)


def is_plain(axis: Any) -> bool:
    """Whether an axis holds one number at each point, as opposed to a key, an array or a pytree."""
    return getattr(axis, "ndim", None) == 1 and not is_key(axis)


def is_key(value: Any) -> bool:
    """Whether a value is an array of JAX's random keys."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _coordinates(axes: dict[str, Any]) -> dict[str, np.ndarray]:
    """An axis of plain numbers is labelled by them, and any other by position."""
    return {
        name: values if is_plain(values) else np.arange(len(jax.tree.leaves(values)[0]))
        for name, values in axes.items()
    }


def _variables(result: Any, axes: dict[str, Any]) -> dict[str, np.ndarray]:
    variables = {}
    for path, leaf in jax.tree.leaves_with_path(result, lambda node: isinstance(node, Status)):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
        values = np.asarray(leaf.name if isinstance(leaf, Status) else leaf)
        variables[f"result.{name}" if name in axes else name] = values
    return variables
