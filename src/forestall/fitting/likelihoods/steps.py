"""Readings as steps from one to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.module import replace
from ...degradation import NormalTrend
from ..records.histories import previous
from ..records.readings import Readings
from ..regression import Arrhenius
from ..templates import Whole
from .base import average


class Increments(NamedTuple):
    """For each row, the step that ends there. A unit's origin ends none and is not `counted`.

    Readings at age 0 that are all alike are a nominal level, which has no error. If they differ,
    each is a `measured_origin`. A step `from_exact` begins at a level known without error.
    """

    span: Array
    gain: Array
    counted: Array
    from_exact: Array
    measured_origin: Array


class Lines(NamedTuple):
    """Each unit's least-squares line on the clock, and the fleet's scatter about those lines.

    A line passes through the origin, unless the unit's own origin was measured. `leverage` is
    the sum of its squared clock times.
    """

    slope: Array
    leverage: Array
    sloped: Array
    squares: Array
    freedom: Array
    log_counts: Array


def process_of(whole: Whole) -> Any:
    """The process, also when it depends on temperature."""
    return whole.model.process if isinstance(whole.model, Arrhenius) else whole.model


def with_process(whole: Whole, process: Any) -> Whole:
    """The same, with another process."""
    heated = isinstance(whole.model, Arrhenius)
    return replace(whole, model=replace(whole.model, process=process) if heated else process)


class Wear:
    """One data set, measured on a model's clock and in its direction.

    With `own_levels`, each unit's first reading is its origin, whatever its age.
    """

    def __init__(self, model: Any, records: Readings, own_levels: Array | None = None) -> None:
        self.model, self.records = model, records
        self.own_levels = jnp.asarray(False) if own_levels is None else own_levels
        self.process = process_of(Whole(model))
        trend = isinstance(self.process, NormalTrend)
        self.initial, self.sign = (
            (0.0, 1.0) if trend else (self.process.initial, self.process._sign)
        )
        self.origin = records._used & ((records.time == 0) | (self.own_levels & records._first))
        self.counted = records._used & ~self.origin
        highest = jnp.max(jnp.where(self.origin, records.value, -jnp.inf))
        differ = jnp.any(self.origin & (records.value < highest))
        self.measured = self.origin & (differ | self.own_levels)

    def when(self) -> tuple[Array, Array, Array | None]:
        """Each step's start, end and temperature. Where there is no step, harmless stand-ins."""
        records = self.records
        start = jnp.where(records._first | ~self.counted, 0.0, previous(records.time, 0))
        end = jnp.where(self.counted, records.time, jnp.max(records.time))
        if records.temperature is None:
            return start, end, None
        return start, end, jnp.where(self.counted, records.temperature, self.model.reference)

    def span(self, start: Array, end: Array, temperature: Array | None) -> Array:
        """The clock time of steps."""
        if isinstance(self.process, NormalTrend):
            span = self.process.trend(end) - self.process.trend(start)
        else:
            span = self.process._span(start, end)
        return span if temperature is None else span * self.model._factor(temperature)

    def gains(self) -> Array:
        """The wear gained in each step, as measured."""
        value = self.records.value
        gain = self.sign * (
            value - jnp.where(self.records._first, self.initial, previous(value, 0))
        )
        typical = jax.lax.stop_gradient(average(jnp.abs(gain), self.counted, 1.0))
        return jnp.where(self.counted, gain, typical)

    def steps(self) -> Increments:
        from_exact = self.records._first | previous(self.origin & ~self.measured, False)
        return Increments(
            self.span(*self.when()), self.gains(), self.counted, from_exact, self.measured
        )

    def _clock(self) -> Array:
        start, end, temperature = self.when()
        if temperature is None:
            first = _first_rows(self.records)
            since = jnp.where(self.counted & self.origin[first], self.records.time[first], 0.0)
            return jnp.where(self.counted, self.span(since, end, None), 0.0)
        spans = jnp.where(self.counted, self.span(start, end, temperature), 0.0)
        return self.records._along_units(lambda s, span: (s + span, 0.0, s + span), 0.0, spans)[1]

    def lines(self) -> Lines:
        records = self.records
        unit = jnp.minimum(jnp.cumsum(records._first), records._sizes.units + 1) - 1
        rows = self.counted | self.measured

        def total(values: Array) -> Array:
            values = jnp.where(rows, values, 0.0)
            return jax.ops.segment_sum(values, unit, records._sizes.units, indices_are_sorted=True)

        own = total(self.measured) > 0
        count = jnp.where(own, total(rows), 1.0)
        clock, wear = self._clock(), self.sign * wear_since_new(records, self.initial)
        clock, wear = (x - jnp.where(own, total(x) / count, 0.0)[unit] for x in (clock, wear))
        sloped = total(self.counted) > 0
        leverage = jnp.where(sloped, total(clock**2), jnp.max(jax.lax.stop_gradient(clock)) ** 2)
        slope = total(clock * wear) / leverage
        squares = jnp.sum(jnp.where(rows, wear - slope[unit] * clock, 0.0) ** 2)
        freedom = self.counted.sum() - sloped.sum()
        return Lines(slope, leverage, sloped, squares, freedom, jnp.log(count).sum())


def _first_rows(records: Readings) -> Array:
    return jax.lax.cummax(jnp.where(records._first, jnp.arange(len(records.unit)), 0))


def wear_since_new(records: Readings, initial: Any) -> Array:
    """Each reading less its unit's reading at age 0, or less `initial` if it has none."""
    first = _first_rows(records)
    return records.value - jnp.where(records.time[first] == 0, records.value[first], initial)


def mean_origin(records: Readings) -> Array:
    """The mean reading at age 0 of each data set, or 0 if there is none."""
    origin = records._used & (records.time == 0)
    return (origin * records.value).sum(axis=-1) / origin.sum(axis=-1).clip(1)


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
