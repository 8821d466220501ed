"""The working precision, and telling traced values from concrete ones."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from .labelled import Axis, note_axes, with_axes

T = TypeVar("T")

_NUMBERS = (jax.Array, np.ndarray, np.number, float, int)


def by_precision(double: T, single: T) -> T:
    """Pick a constant for the working precision, which is JAX's default float."""
    return double if jnp.result_type(float) == np.float64 else single


def is_traced(tree: Any) -> bool:
    """Whether any leaf's value is hidden by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_number(leaf: Any) -> bool:
    """Whether a leaf is an array or a Python number. A Python bool counts as a setting."""
    return isinstance(leaf, _NUMBERS) and not isinstance(leaf, bool)


def as_float(value: Any) -> Array:
    """Convert to the working precision. Concrete input stays concrete, also inside `jit`."""
    dtype = jnp.result_type(float)
    if isinstance(value, jax.Array) and value.dtype == dtype and not value.weak_type:
        return value
    if is_traced(value):
        return jnp.asarray(value, dtype)
    host = as_numpy(value).astype(dtype)
    with jax.ensure_compile_time_eval():
        return note_axes(jax.device_put(host), value)


def as_float_by_tag(value: Any) -> Array:
    """`as_float`, which also takes a mapping from each unit's tag to its number."""
    if not isinstance(value, Mapping):
        return as_float(value)
    return with_axes(as_float(list(value.values())), (Axis(None, np.fromiter(value, object)),))


def as_numpy(value: Any) -> np.ndarray:
    """Concrete real numbers of any origin, as an array of one of NumPy's own types."""
    if _is_masked(value):
        raise ValueError(
            "a masked array hides some of its values, and each element needs one. Leave them out "
            "with compressed(), or give them a value with filled()"
        )
    host = np.asarray(value)
    if host.dtype.kind in "fiub":
        return host
    if jnp.issubdtype(host.dtype, jnp.floating):  # bfloat16 and the 8-bit floats
        return host.astype(np.float32)
    raise TypeError(f"expected a number or an array of numbers, got {value!r}")


def _is_masked(value: Any) -> bool:
    if isinstance(value, list | tuple):
        nested = any(issubclass(kind, list | tuple | np.ndarray) for kind in set(map(type, value)))
        return nested and any(map(_is_masked, value))
    return isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)


def as_optional_float(value: Any) -> Array | None:
    """`as_float`, for a field that may be None."""
    return None if value is None else as_float(value)


def float_info() -> Any:
    """The limits of the working precision. `jnp.finfo(float)` gives those of float64 in either."""
    return jnp.finfo(by_precision(np.float64, np.float32))


def is_exactly(value: Any, constant: float) -> bool:
    """Whether a field is one concrete number, equal to `constant`."""
    single = is_number(value) and not is_traced(value) and np.shape(value) == ()
    return single and float(value) == constant
