"""Records in a few shapes, so that a new number of rows or units reuses a traced program."""

from typing import Any

import jax
import numpy as np

from .._base.module import dynamic_fields, replace
from .._base.tracing import is_traced
from .._runtime.batching import batch_shape, batch_shapes
from ..records.columns import namespace, on_host
from ..records.histories import _UNUSED, Histories, Sizes
from .likelihoods.catalogue import likelihood_for
from .templates import Whole

# Sizes are counted in densities for one evaluation. Up to this many, the fixed cost of an array
# operation is larger than that of its elements, so padding is nearly free.
_FREE = 1 << 9
# Beyond this many, the search takes about as long as tracing it, so padding adds at most a quarter.
_COSTLY = 1 << 16
_FEWEST_ROWS = 16


def padded(whole: Whole, records: Any) -> Any:
    """The records without the units' names, and with rows of no weight up to a round size.

    A batch keeps its size, since it would pay for the padding in every data set. So does traced
    input, whose program is the caller's.
    """
    records = likelihood_for(type(whole.model), records).condensed(whole, records)
    if isinstance(records, Histories):
        records = replace(records, units=None)
    if is_traced((whole, records)) or batch_shape((whole, records)):
        return records
    records = on_host(records)
    rows = len(jax.tree.leaves(records)[0])
    work = likelihood_for(type(whole.model), records).work(whole, records)
    size = _round_size(rows, work // rows)
    is_history = isinstance(records, Histories)
    blank = {"unit": _UNUSED, "time": 0} if is_history else {"count": 0}

    def extended(name: str, column: np.ndarray) -> np.ndarray:
        filler = blank.get(name, 1 if is_history else column[-1])
        spare = np.full((size - rows, *column.shape[1:]), filler, column.dtype)
        return np.concatenate([column, spare])

    columns = {field.name: getattr(records, field.name) for field in dynamic_fields(type(records))}
    fields: Any = {name: extended(name, x) for name, x in columns.items() if x is not None}
    if is_history:
        longest = max(_FEWEST_ROWS, _next_power(records._sizes.longest, 2))
        # A costly likelihood may take an integral for each unit, and for each one that pads.
        is_cheap = size <= _COSTLY and work // rows == 1
        units = size if is_cheap else max(_FEWEST_ROWS, _next_power(records._sizes.units, 2))
        fields["_sizes"] = Sizes(min(units, size), min(longest, size))
    return replace(records, **fields)


def _round_size(rows: int, work_per_row: int) -> int:
    if rows * work_per_row > _COSTLY:
        step = max(1, _next_power(rows, 2) // 8)
        return -(-rows // step) * step
    if work_per_row == 1:
        return _FREE * _next_power(-(-rows // _FREE), 4 if rows <= 16 * _FREE else 2)
    return _next_power(max(rows, _FEWEST_ROWS, _FREE // work_per_row), 2)


def _next_power(size: int, base: int) -> int:
    power = 1
    while power < size:
        power *= base
    return power


def with_whole_batch(records: Any) -> Any:
    """The records with all their batch axes on every column, so that a batch can be indexed."""
    shape = batch_shape(records)
    if not shape:
        return records
    leaves, structure = jax.tree.flatten(on_host(records))
    spread = [
        namespace(leaf).broadcast_to(leaf, shape + leaf.shape[len(own) :])
        for leaf, own in zip(leaves, batch_shapes(records), strict=True)
    ]
    return jax.tree.unflatten(structure, spread)
