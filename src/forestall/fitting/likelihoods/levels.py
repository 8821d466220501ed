"""Units that start from levels of their own, which the readings do not show."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._base.module import replace
from ...degradation import NormalTrend
from ...records.readings import Readings
from ..templates import Whole
from ..transforms import Transform, place
from .base import average
from .steps import Wear, process_of, with_process


def later_readings(records: Readings) -> Any:
    """How many readings follow an earlier one of the same unit."""
    return (records._used & ~records._first & ~records._replicate).sum(axis=-1)


def has_unread_start(records: Readings) -> Any:
    """Whether some unit has no reading at age 0."""
    return (records._used & records._first & (records.time > 0)).any(axis=-1)


def start_term(wear: Wear) -> Array:
    """What the first readings say of an estimated `initial`: the mean of the units' own levels.

    This normal term is 0 at its best `initial`, so it leaves the other estimates as they are.
    """
    starts, first = traced_back(wear), wear.records._used & wear.records._first
    mean, count = average(starts, first), first.sum()
    # The wear before a first reading is uncertain even where all the starts look alike.
    scatter = average(wear.gains() ** 2, wear.counted, 1.0) / jnp.maximum(wear.counted.sum(), 1)
    variance = jnp.maximum(average((starts - mean) ** 2, first), scatter) / count
    return jnp.where(wear.own_levels, -((mean - wear.initial) ** 2) / (2 * variance), 0.0)


def traced_back(wear: Wear) -> Array:
    """Each reading less the mean wear up to its age."""
    records = wear.records
    aged = records._used & (records.time > 0)
    age = jnp.where(aged, records.time, jnp.max(records.time))
    temperature = records.temperature
    if temperature is not None:
        temperature = jnp.where(aged, temperature, wear.model.reference)
    span = jnp.where(aged, wear.span(jnp.zeros(()), age, temperature), 0.0)
    return records.value - wear.sign * wear.process._mean_wear() * span


def typical_start(transformed: Whole, point: Array, records: Readings) -> Array | None:
    """The level for a fitted process whose `initial` was neither given, read nor estimated."""
    process = process_of(transformed)
    if isinstance(process, NormalTrend) or isinstance(process.initial, Transform):
        return None
    wear = Wear(place(transformed, point).model, records, transformed.own_levels)
    mean = average(traced_back(wear), wear.records._used & wear.records._first)
    unread = transformed.own_levels & ~jnp.any(records._used & (records.time == 0))
    return jnp.where(unread, mean, process.initial)


def with_initial(whole: Whole, initial: Array) -> Whole:
    """The same, with another level at age 0."""
    return with_process(whole, replace(process_of(whole), initial=initial))
