"""Readings as steps from one to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.module import replace
from ..._numerics.special import normal_logpdf
from ...degradation import NormalTrend
from ...laws.edges import regular
from ...records.histories import previous
from ...records.readings import Readings
from ..regression import Arrhenius
from ..templates import Whole
from .base import average
from .replicates import merge


class Increments(NamedTuple):
    """For each row, the step that ends there. A unit's origin ends none and is not `counted`.

    Readings at age 0 that are all alike are a nominal level, which has no error. If they differ,
    each is a `measured_origin`. A step `from_nominal` begins at a nominal level or at `initial`,
    from which the true one differs with `start_variance`. `variance` is that of the reading. In a
    unit's first row, `start_mean` is the mean of that difference or of the origin's error.
    """

    span: Array
    gain: Array
    counted: Array
    from_nominal: Array
    measured_origin: Array
    variance: Array
    start_mean: Array
    start_variance: Array


class Lines(NamedTuple):
    """Each unit's least-squares line on the clock, and the fleet's scatter about those lines.

    A line passes through the origin, unless the unit's own origin was measured. Where starts are
    scattered it lies between those two. `leverage` is the sum of its squared clock times.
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

    Replicates are merged. With `own_levels`, each unit's first reading is its origin, whatever its
    age.
    """

    def __init__(self, model: Any, records: Readings, own_levels: Array | None = None) -> None:
        at_zero = records._used & (records.time == 0)
        highest = jnp.max(jnp.where(at_zero, records.value, -jnp.inf))
        differ = jnp.any(at_zero & (records.value < highest))
        records, self.count, self.squares = merge(records)
        self.model, self.records = model, records
        self.own_levels = jnp.asarray(False) if own_levels is None else own_levels
        self.process = process_of(Whole(model))
        trend = isinstance(self.process, NormalTrend)
        self.initial, self.sign = (
            (0.0, 1.0) if trend else (self.process._mean_initial, self.process._sign)
        )
        self.spread = None if trend else self.process._initial_spread
        self.origin = records._used & ((records.time == 0) | (self.own_levels & records._first))
        self.counted = records._used & ~self.origin
        self.measured = self.origin & (differ | self.own_levels | (self.spread is not None))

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

    def steps(self, noise: Array | float = 0.0) -> Increments:
        """The steps, if one reading has an error with the standard deviation `noise`."""
        first, variance = self.records._first, self._variance(noise)
        from_nominal = first | previous(self.origin & ~self.measured, False)
        gain, mean, scatter = self.gains(), jnp.zeros_like(variance), 0.0
        if self.spread is not None:
            # A reading at age 0 is drawn toward the fleet's mean start, and gains in precision.
            scatter, value = self.spread**2, self.records.value
            trust = jnp.where(self.measured, variance / (variance + scatter), 0.0)
            start = jnp.where(self.measured, value + trust * (self.initial - value), self.initial)
            # Derivatives in the start go by its mean, which costs far less than by the gain.
            fixed = jax.lax.stop_gradient(start)
            before = previous(jnp.where(self.measured, fixed, value), 0)
            gain = self.sign * (value - jnp.where(first, fixed, before))
            gain = jnp.where(self.counted, gain, jax.lax.stop_gradient(self.gains()))
            mean, variance = (
                jnp.where(first, self.sign * (start - fixed), 0),
                variance * (1 - trust),
            )
        span, start = self.span(*self.when()), (mean, jnp.where(first, scatter, 0.0))
        return Increments(span, gain, self.counted, from_nominal, self.measured, variance, *start)

    def _variance(self, noise: Array | float) -> Array:
        return noise**2 / (jnp.ones(len(self.counted)) if self.count is None else self.count)

    def _from_initial(self, value: Array) -> Array:
        return self.sign * (value - self.initial)

    def origin_term(self, noise: Array | float) -> Array | float:
        """The log-likelihood of the readings at age 0, from which `steps` go on."""
        if self.spread is None:
            return 0.0
        terms = log_normal(
            self._from_initial(self.records.value), self.spread**2 + self._variance(noise)
        )
        return jnp.where(self.measured, terms, 0.0).sum()

    def replicate_scatter(self) -> tuple[Array, Array]:
        """The sum of the squares of replicates about their means, and its degrees of freedom."""
        if self.count is None or self.squares is None:
            return jnp.zeros(()), jnp.zeros(())
        return self.squares.sum(), jnp.where(self.counted | self.measured, self.count - 1, 0).sum()

    def replicate_term(self, noise: Array) -> Array | float:
        """The log-likelihood of the replicates, given their means."""
        if self.count is None:
            return 0.0
        squares, freedom = self.replicate_scatter()
        shrinkage = jnp.where(self.counted | self.measured, jnp.log(self.count), 0.0).sum() / 2
        return freedom * log_normal(0 * noise, noise**2) - squares / (2 * noise**2) - shrinkage

    def _clock(self) -> Array:
        start, end, temperature = self.when()
        if temperature is None:
            first = _first_rows(self.records)
            since = jnp.where(self.counted & self.origin[first], self.records.time[first], 0.0)
            return jnp.where(self.counted, self.span(since, end, None), 0.0)
        spans = jnp.where(self.counted, self.span(start, end, temperature), 0.0)
        return self.records._along_units(lambda s, span: (s + span, 0.0, s + span), 0.0, spans)[1]

    def lines(self, noise: Array | None = None) -> Lines:
        """The lines. `noise` is needed only where starts are scattered."""
        records = self.records
        unit = jnp.minimum(jnp.cumsum(records._first), records._sizes.units + 1) - 1
        rows = self.counted | self.measured
        weight = jnp.where(rows, 1.0 if self.count is None else self.count, 0.0)

        def total(values: Array) -> Array:
            values = weight * jnp.where(rows, values, 0.0)
            return jax.ops.segment_sum(values, unit, records._sizes.units, indices_are_sorted=True)

        # These sums hold no parameter but the clock's, so most derivatives cost little.
        count, sloped = total(rows), total(self.counted) > 0
        first, clock = _first_rows(records), self._clock()
        wear = self.sign * (records.value - records.value[first])
        centre, level = (total(x) / jnp.maximum(count, 1.0) for x in (clock, wear))
        lag, lead = clock - centre[unit], wear - level[unit]
        # A single reading has no line of its own, whatever rounding leaves of its lag.
        lag = jnp.where((total(rows / jnp.maximum(weight, 1.0)) > 1.5)[unit], lag, 0.0)
        within = total(lag**2)
        own_slope = total(lag * lead) / regular(within)
        squares = jnp.sum(weight * jnp.where(rows, lead - own_slope[unit] * lag, 0.0) ** 2)

        # The mean reading says something of the slope too, as far as the start is known.
        head = jnp.zeros(len(count), int).at[unit].max(first, mode="drop")
        from_initial = self._from_initial(records.value[head])
        if self.spread is None or noise is None:
            own, freedom = total(self.measured) > 0, self.counted.sum()
            level += jnp.where(records.time[head] == 0, 0.0, from_initial)
            pull, dilution = jnp.where(own, 0.0, count), jnp.where(own, count, 1.0)
        else:
            level, freedom = level + from_initial, rows.sum()
            dilution = 1 + count * (self.spread / noise) ** 2
            pull = count / dilution
        longest = jnp.max(jax.lax.stop_gradient(clock))
        leverage = jnp.where(sloped, within + pull * centre**2, longest**2)
        slope = (within * own_slope + pull * centre * level) / leverage
        squares += jnp.sum(within * (own_slope - slope) ** 2 + pull * (level - slope * centre) ** 2)
        log_counts = jnp.log(dilution).sum()
        if self.count is not None:
            log_counts -= jnp.where(rows, jnp.log(self.count), 0.0).sum()
        return Lines(slope, leverage, sloped, squares, freedom - sloped.sum(), log_counts)


def log_normal(x: Array, variance: Array) -> Array:
    """The log-density of a normal error."""
    return normal_logpdf(x * jax.lax.rsqrt(variance)) - jnp.log(variance) / 2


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
