"""Readings of one unit at one time, as their mean and the scatter about it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.module import replace
from ...records.histories import _UNUSED
from ...records.readings import Readings


class Merged(NamedTuple):
    """A row for each unit and time, with the mean of `size` readings and their sum of squares.

    Under normal noise the means and the squares are independent, so their log-likelihoods add.
    Both are None for records that are known to have no replicates.
    """

    records: Readings
    size: Array | None
    squares: Array | None


def merge(records: Readings) -> Merged:
    """One data set with its replicates merged. The rows that this frees become padding."""
    if records._course.has_replicates is False:
        return Merged(records, None, None)
    size = len(records.unit)
    group = jnp.cumsum(~records._replicate) - 1

    def total(values: Array) -> Array:
        return jax.ops.segment_sum(values, group, size, indices_are_sorted=True)

    first = jax.ops.segment_min(jnp.arange(size), group, size, indices_are_sorted=True)
    used, first = first < size, jnp.minimum(first, size - 1)
    count = jnp.maximum(total(jnp.ones(size)), 1.0)
    # Relative to one of the readings, the mean of equal ones is exact.
    base = jnp.asarray(records.value)[first]
    mean = base + total(records.value - base[group]) / count
    merged = replace(
        records,
        unit=jnp.where(used, jnp.asarray(records.unit)[first], _UNUSED),
        time=jnp.where(used, jnp.asarray(records.time)[first], 0.0),
        value=mean,
        temperature=jax.tree.map(lambda kelvin: jnp.asarray(kelvin)[first], records.temperature),
    )
    return Merged(merged, count, total((records.value - mean[group]) ** 2))
