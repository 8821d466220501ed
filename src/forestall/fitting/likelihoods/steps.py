"""Readings as steps from one to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..records.histories import previous
from ..records.readings import Readings
from .base import average


class Steps(NamedTuple):
    """For each row, the step that ends there. A row at age 0 ends none and is not `counted`.

    Readings at age 0 that are all alike are a nominal level, which has no error. If they differ,
    each is a `measured_origin`. A step `from_exact` begins at a level known without error.
    """

    span: Array
    gain: Array
    counted: Array
    from_exact: Array
    measured_origin: Array


def ages(records: Readings) -> tuple[Array, Array]:
    """The start and the end of each step. Where there is none, a harmless stand-in."""
    counted = records._used & (records.time > 0)
    start = jnp.where(records._first | ~counted, 0.0, previous(records.time, 0))
    return start, jnp.where(counted, records.time, jnp.max(records.time))


def steps_of(records: Readings, initial: Any, sign: Any, span: Callable[..., Array]) -> Steps:
    """The steps in the direction `sign`, with `span(start, end)` the process's clock time."""
    counted, origin = (records._used & ask for ask in (records.time > 0, records.time == 0))
    highest = jnp.max(jnp.where(origin, records.value, -jnp.inf))
    measured = origin & jnp.any(origin & (records.value < highest))
    gain = sign * (records.value - jnp.where(records._first, initial, previous(records.value, 0)))
    typical = average(jnp.abs(gain), counted, 1.0)
    return Steps(
        span=span(*ages(records)),
        gain=jnp.where(counted, gain, typical),
        counted=counted,
        from_exact=records._first | previous(origin & ~measured, False),
        measured_origin=measured,
    )


def wear_since_new(records: Readings, initial: Any) -> Array:
    """Each reading less its unit's reading at age 0, or less `initial` if it has none."""
    first = jax.lax.cummax(jnp.where(records._first, jnp.arange(len(records.unit)), 0))
    return records.value - jnp.where(records.time[first] == 0, records.value[first], initial)


def mean_origin(records: Readings) -> Array:
    """The mean reading at age 0 of each data set, or 0 if there is none."""
    origin = records._used & (records.time == 0)
    return jnp.sum(jnp.where(origin, records.value, 0.0), -1) / jnp.maximum(origin.sum(-1), 1)


def power_law(records: Readings, wear: Array) -> tuple[Array, Array]:
    """The pooled curve `lam * age**rho`, by least squares on logarithms."""
    usable = records._used & (records.time > 0) & (wear > 0)
    x, y = (jnp.log(jnp.where(usable, column, 1.0)) for column in (records.time, wear))
    # Steps within units give the exponent, so that fast and slow units do not tilt it.
    paired = usable & previous(usable, False) & ~records._first
    dx, dy = (
        jnp.where(paired.any(), column - previous(column, 0), column - average(column, usable))
        for column in (x, y)
    )
    weight = jnp.where(paired.any(), paired, usable)
    trend, spread = average(dx * dy, weight), average(dx**2, weight)
    rho = jnp.where(trend > 0, trend / jnp.where(trend > 0, spread, 1.0), 1.0)
    return jnp.exp(average(y - rho * x, usable)), rho
