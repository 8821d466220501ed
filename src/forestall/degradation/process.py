"""The base of every degradation process, and the law of the time it takes to reach a level."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.input_warnings import warn
from .._base.module import FINITE, NON_NEGATIVE, POSITIVE, Condition, Module
from .._base.tracing import as_float, as_optional_float, by_precision, float_info
from .._base.trees import select
from .._numerics.special import log_ndtr, log_or_minus_inf, ndtr
from .._runtime.batching import batch_shape
from .._runtime.programs import compiled
from ..laws.edges import is_regular, power_at_zero, regular, with_edges
from ..laws.law import Law, as_shape, where_valid
from ..laws.normals import Normal
from .starts import START_SCORES, WEAR_SCORES, as_initial, over_starts


class Process(Module):
    """A reading that starts at `initial` and moves by the wear gained.

    Wear accrues on a clock, which is the age itself or a power of it. The clock's advance between
    two ages is called a span. All parameters broadcast.

    Attributes:
        initial: The reading of a new unit, or its `Normal` law if new units differ. A unit's start
            is independent of its wear.
        power: If given, the clock is age**`power`. Above 1 wear speeds up, and below 1 it slows.
        falling: Whether wear lowers the reading, as with a wall thickness.
    """

    initial: Array | Normal = eqx.field(
        default=0.0, converter=as_initial, metadata=FINITE, kw_only=True
    )
    power: Array | None = eqx.field(
        default=None, converter=as_optional_float, metadata=POSITIVE, kw_only=True
    )
    falling: bool = eqx.field(default=False, converter=bool, static=True, kw_only=True)

    # Whether wear can only grow.
    _monotone: ClassVar[bool] = False

    def increment(self, start: ArrayLike, end: ArrayLike) -> Law:
        """The law of the wear gained from age `start` to the later age `end`.

        Args:
            start: The earlier age.
            end: The later age.

        Returns:
            A law.
        """
        start, end = as_float(start), as_float(end)
        self._require(Condition("increment: start", start, start >= 0, "at least 0"))
        self._require(Condition("increment: end", end, end > start, "later than start"))
        return self._wear(self._span(start, end))

    def mean(self, t: ArrayLike) -> Array:
        """The mean reading at age `t`.

        Args:
            t: The ages.

        Returns:
            The readings.
        """
        return _mean(self, as_float(t))

    def sample(self, key: Array, times: ArrayLike, shape: int | tuple[int, ...] = ()) -> Array:
        """The readings of independent units at the ages `times`, which must not decrease.

        The axes are those of `shape`, then those of the parameters, then that of `times`.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            times: The ages at which each unit is read.
            shape: How many units to draw.

        Returns:
            The drawn readings.
        """
        times = jnp.atleast_1d(as_float(times))
        ordered = (jnp.diff(times, prepend=0.0) >= 0) & (times < jnp.inf)
        self._require(Condition("sample: times", times, ordered, "finite, from 0 up and in order"))
        return _sample(self, key, times, ordered, shape=as_shape(shape))

    def first_passage(self, level: ArrayLike) -> Law:
        """The law of the age at which the reading first reaches `level`.

        Under a scattered `initial`, a unit that starts at or past the level has the age 0.

        Args:
            level: The reading to be reached.

        Returns:
            A law, which any model takes.
        """
        if isinstance(self.initial, Normal):
            return ScatteredPassage(self, level, 0.0, self.initial.loc)
        return self.remaining_life(level, 0.0, self.initial)

    def remaining_life(self, level: ArrayLike, time: ArrayLike, reading: ArrayLike) -> Law:
        """The law of the further time to `level`, given an exact `reading` at age `time`.

        It is 0 for sure if the reading is at or past the level.

        Args:
            level: The reading to be reached.
            time: The unit's age at its latest reading.
            reading: That reading.

        Returns:
            A law, whose time counts from the reading.
        """
        return Passage(self, level, time, reading)

    @abc.abstractmethod
    def _wear(self, span: Array) -> Law:
        """The law of the wear gained over a positive span."""

    @abc.abstractmethod
    def _mean_wear(self) -> Array:
        """The mean wear per unit of the clock."""

    @abc.abstractmethod
    def _log_passage(self, level: Array, distance: Array, span: Array) -> tuple[Array, Array]:
        """The log chances of covering a positive distance to `level` within a span, and of not."""

    def _log_reach(self, level: Array, distance: Array) -> tuple[ArrayLike, ArrayLike]:
        """`_log_passage` for an endless span."""
        return 0.0, -jnp.inf

    def _advance(self, level: Array, span: Array) -> Law:
        """The law of the movement toward `level` over a positive span."""
        return self._wear(span)

    def _turns(self, level: Array, span: Array, scores: Array) -> Array:
        """Roughly the movement toward `level` at normal scores, which lie along a first axis."""
        law = jax.lax.stop_gradient(self._advance(level, span))
        return law._quantile(ndtr(scores), ndtr(-scores))

    def _draw_wear(self, key: Array, span: Array) -> Array:
        return jnp.where(span > 0, self._wear(regular(span)).sample(key), 0.0)

    def _draw_paths(self, key: Array, clocks: Array) -> Array:
        """The total wear at each clock time. Time runs along the first axis."""
        return jnp.cumsum(self._draw_wear(key, jnp.diff(clocks, axis=0, prepend=0.0)), axis=0)

    @property
    def _mean_initial(self) -> Array:
        return self.initial.loc if isinstance(self.initial, Normal) else self.initial

    @property
    def _initial_spread(self) -> Array | None:
        """The standard deviation of the units' starts, or None if all start from one level."""
        return self.initial.scale if isinstance(self.initial, Normal) else None

    def _require_common_start(self, user: str) -> None:
        if self._initial_spread is not None:
            raise TypeError(
                f"{user} needs all units to start from one level, but this {type(self).__name__} "
                "has a law as its initial. Give it a number, such as a cautious quantile of the law"
            )

    @property
    def _sign(self) -> float:
        return -1.0 if self.falling else 1.0

    @property
    def _power(self) -> ArrayLike:
        return 1.0 if self.power is None else self.power

    def _toward(self, level: Array) -> Array:
        """1 if the reading must rise to reach `level`, and -1 if it must fall."""
        return jnp.where(level < self._mean_initial, -1.0, 1.0)

    def _level_conditions(self, field: str, level: Array) -> Iterator[Condition]:
        initial = self._mean_initial
        if not self._monotone:
            yield Condition(field, level, level != initial, "other than the initial level")
        elif self.falling:
            yield Condition(field, level, level < initial, "below the initial level")
        else:
            expected = "above the initial level, unless the process has falling=True"
            yield Condition(field, level, level > initial, expected)

    def _heading(self) -> Any:
        """A number with the sign of the typical wear, if that is plain, and otherwise 0."""
        return 1.0

    def _warn_of_direction(self, field: str, level: Array) -> None:
        if self._monotone:
            return
        ahead = np.asarray(level) - np.asarray(self._mean_initial)
        if np.all(self._sign * np.asarray(self._heading()) * ahead < 0):
            warn(
                f"this {type(self).__name__} moves away from {field}, so few units ever reach it. "
                f"Did you mean falling={not self.falling}?"
            )

    def _clock(self, t: Array) -> Array:
        return t if self.power is None else _raised(t, self.power)

    def _age(self, clock: Array) -> Array:
        return clock if self.power is None else _raised(clock, 1 / self.power)

    def _span(self, start: Array, end: Array) -> Array:
        return self._span_after(start, end - start)

    def _span_after(self, start: Array, duration: Array) -> Array:
        return span_after(start, duration, self.power)

    def _duration(self, start: Array, span: Array) -> Array:
        """How long after age `start` the clock has advanced by `span`."""
        return span if self.power is None else _rise(self._clock(start), span, 1 / self.power)


def span_after(start: Array, duration: Array, power: Array | None) -> Array:
    """The advance of the clock age**`power` over a `duration` from the age `start`."""
    return duration if power is None else _rise(start, duration, power)


def log_clock_speed(t: Array, power: Array | None) -> Array:
    """The logarithm of that clock's slope at the age t."""
    if power is None:
        return jnp.zeros_like(t)
    value = jnp.log(power) + (power - 1) * jnp.log(regular(t))
    return jnp.where(t == 0, log_or_minus_inf(power_at_zero(power, jnp.ones(()))), value)


def _raised(base: Array, power: Array) -> Array:
    return with_edges(base, jnp.exp(power * jnp.log(regular(base))), jnp.nan, 0.0, jnp.inf)


def _rise(base: Array, step: Array, power: Array) -> Array:
    """(base + step)**power − base**power, also for a step that is tiny beside the base."""
    short = jnp.abs(step) < base
    growth = jnp.expm1(power * jnp.log1p(jnp.where(short, step, 0.0) / regular(base)))
    start = _raised(base, power)
    return jnp.where(short, start * growth, _raised(base + step, power) - start)


@compiled
def _mean(process: Process, t: Array) -> Array:
    value = process._mean_initial + process._sign * process._mean_wear() * process._clock(t)
    return where_valid(process, value, t >= 0)


@compiled
def _sample(
    process: Process, key: Array, times: Array, ordered: Array, *, shape: tuple[int, ...]
) -> Array:
    shape += jnp.broadcast_shapes(batch_shape(process), times.shape[:-1])
    ages = jnp.moveaxis(jnp.broadcast_to(times, shape + times.shape[-1:]), -1, 0)
    initial = process.initial
    if isinstance(initial, Normal):
        start_key, key = jax.random.split(key)
        initial = initial._draw(start_key, shape)
    readings = initial + process._sign * process._draw_paths(key, process._clock(ages))
    return jnp.moveaxis(where_valid(process, readings, ordered.all(axis=-1)), 0, -1)


class Passage(Law):
    """The time that a process takes to reach `level` from `reading` at age `time`."""

    process: Process
    level: Array = eqx.field(converter=as_float, metadata=FINITE)
    time: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE)
    reading: Array = eqx.field(converter=as_float, metadata=FINITE)

    def _conditions(self) -> Iterator[Condition]:
        return self.process._level_conditions("level", self.level)

    def _warn_of_input(self) -> None:
        self.process._warn_of_direction("level", self.level)

    def way_to_go(self) -> Array:
        return self.process._toward(self.level) * (self.level - self.reading)

    def _way_left(self) -> tuple[Array, Array]:
        """A distance that `_log_passage` takes, and whether the level may still lie ahead."""
        return regular(self.way_to_go()), self.way_to_go() > 0

    def span_until(self, t: Array) -> Array:
        """The span up to t, with a harmless one in place of an edge."""
        span = self.process._span_after(self.time, jnp.where(is_regular(t), t, 0.0))
        # A process that jumps has a positive density at 0, which is the limit from above.
        least, most = by_precision((1e-60, 1e100), (1e-12, 1e18))
        return jnp.where(span < least, least, jnp.where(span > most, most, span))

    def _log_passage(self, distance: Array, span: Array) -> tuple[Array, Array]:
        return self.process._log_passage(self.level, distance, span)

    def log_tails(self, t: Array) -> tuple[Array, Array]:
        process, distance = self.process, self.way_to_go()
        passed, unpassed = self._log_passage(regular(distance), self.span_until(t))
        ever, never = process._log_reach(self.level, regular(distance))
        over = (distance <= 0) & (t >= 0)
        return (
            jnp.where(over, 0.0, with_edges(t, passed, -jnp.inf, -jnp.inf, ever)),
            jnp.where(over, -jnp.inf, with_edges(t, unpassed, 0.0, 0.0, never)),
        )

    def _logcdf(self, t: Array) -> Array:
        return self.log_tails(t)[0]

    def _logsf(self, t: Array) -> Array:
        return self.log_tails(t)[1]

    def _cdf(self, t: Array) -> Array:
        return jnp.exp(self._logcdf(t))

    def _log_span_density(self, distance: Array, span: Array) -> Array:
        (passed, unpassed), (rise, fall) = jax.jvp(
            lambda span: self._log_passage(distance, span), (span,), (jnp.ones_like(span),)
        )
        # The smaller tail is the one whose slope is accurate.
        early = passed < unpassed
        return jnp.where(early, passed, unpassed) + log_or_minus_inf(jnp.where(early, rise, -fall))

    def _logpdf(self, t: Array) -> Array:
        distance, ahead = self._way_left()
        density = self._log_span_density(distance, self.span_until(t))
        speed = log_clock_speed(self.time + jnp.where(is_regular(t), t, 0.0), self.process.power)
        # Without jumps the density vanishes at 0, however fast the clock starts.
        started = t >= 0 if self.process._monotone else t > 0
        return jnp.where(started & (t < jnp.inf) & ahead, density + speed, -jnp.inf)


class ScatteredPassage(Passage):
    """The passage of a unit whose level at `time` is normal, with the mean `reading`.

    Its standard deviation is that of the process's `initial`.
    """

    def start_spread(self) -> Array:
        assert self.process._initial_spread is not None
        return self.process._initial_spread

    def _way_left(self) -> tuple[Array, Array]:
        return self.way_to_go(), self.way_to_go() > START_SCORES[0] * self.start_spread()

    def _log_passage(self, distance: Array, span: Array) -> tuple[Array, Array]:
        shape = jnp.broadcast_shapes(batch_shape(self), span.shape)
        scores = as_float(WEAR_SCORES.reshape(-1, *[1] * len(shape)))
        turns = self.process._turns(self.level, span, scores)
        return over_starts(
            lambda distances: self.process._log_passage(self.level, distances, span),
            distance,
            self.start_spread(),
            jnp.broadcast_to(turns, (len(turns), *shape)),
        )

    def log_tails(self, t: Array) -> tuple[Array, Array]:
        distance = self.way_to_go()
        # The longest span stands in for an endless one.
        span = self.span_until(jnp.where(t == jnp.inf, float_info().max, t))
        passed, unpassed = self._log_passage(distance, span)
        _, never = self.process._log_reach(self.level, regular(distance))
        sure = (t == jnp.inf) & (never == -jnp.inf)
        passed, unpassed = select(sure, (0.0, -jnp.inf), (passed, unpassed))
        score = distance / self.start_spread()
        at_once = select(t == 0, (log_ndtr(-score), log_ndtr(score)), (-jnp.inf, 0.0))
        return select(t > 0, (passed, unpassed), at_once)
