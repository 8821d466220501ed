"""A unit at its inspection: how far it has moved towards failure, and what that means."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import as_float
from ..._numerics.special import one_minus_exp
from ...degradation import LinearPath, NormalTrend, Process, WienerProcess
from ...degradation.course import Course
from ...laws import Law, Normal
from ...laws.edges import regular
from .noise import panel_cuts


class Unit(eqx.Module):
    """The advance towards the failure level is `factor` times a variable with the given `law`.

    The unit has failed once the advance reaches `distance`. `toward` is 1 if the reading rises to
    get there, and -1 if it falls.
    """

    law: Law
    factor: Array
    distance: Array
    toward: Array

    # Whether the advance leaves no doubt about the unit's state.
    is_certain: ClassVar[bool] = False

    @abc.abstractmethod
    def states(self, advance: Array) -> tuple[Array, Array, Array]:
        """The chances of lasting to the next inspection, failing before it, and having failed."""

    @abc.abstractmethod
    def boundaries(self) -> Array:
        """The advances at which `states` changes quickly."""

    @abc.abstractmethod
    def draw(self, key: Array) -> tuple[Array, Array, Array]:
        """An advance, whether the unit has failed, and whether it has by the next inspection."""


class StraightUnit(Unit):
    """A unit whose advance will be `growth` times as large at the next inspection."""

    growth: Array

    is_certain: ClassVar[bool] = True

    def states(self, advance: Array) -> tuple[Array, Array, Array]:
        lasts, works = (as_float(advance < boundary) for boundary in self.boundaries())
        return lasts, works - lasts, 1 - works

    def boundaries(self) -> Array:
        return jnp.stack([self.distance / self.growth, self.distance])

    def draw(self, key: Array) -> tuple[Array, Array, Array]:
        advance = self.factor * self.law.sample(key)
        return advance, advance >= self.distance, advance * self.growth >= self.distance


class WanderingUnit(Unit):
    """A unit with independent increments, whose clock runs for `span` to the next inspection."""

    process: Process
    level: Array
    span: Array

    def _next(self) -> Law:
        return Course(self.process).advance(self.level, regular(self.span))

    def _touch_exponent(self, law: Law, start: Array, end: Array) -> Array:
        """A Wiener path with these gaps at its ends has failed between them with exp(-this)."""
        assert isinstance(law, Normal)
        return 2 * (start / law.scale) * (end / law.scale)

    def states(self, advance: Array) -> tuple[Array, Array, Array]:
        gap = self.distance - advance
        works, failed = as_float(gap > 0), as_float(gap <= 0)
        if isinstance(self.process, WienerProcess):
            exponent = self._touch_exponent(self.law, self.distance, jnp.where(gap > 0, gap, 0.0))
            works, failed = one_minus_exp(exponent), jnp.exp(-exponent)
        fails, lasts = Course(self.process).log_passage(
            self.level, jnp.where(gap > 0, gap, self.distance), regular(self.span)
        )
        lasts = jnp.where(self.span > 0, jnp.exp(lasts), 1.0)
        return works * lasts, works * jnp.where(self.span > 0, jnp.exp(fails), 0.0), failed

    def boundaries(self) -> Array:
        gaps = jnp.abs(panel_cuts(self._next()))
        if isinstance(self.law, Normal):
            gaps = jnp.append(gaps, jax.lax.stop_gradient(15 * self.law.scale**2 / self.distance))
        return self.distance - jnp.append(gaps, 0.0)

    def draw(self, key: Array) -> tuple[Array, Array, Array]:
        first_key, second_key, touch_key = jax.random.split(key, 3)
        advance = self.law.sample(first_key)
        gap = self.distance - advance
        later_gap = gap - self._next().sample(second_key)
        failed, fails = gap <= 0, later_gap <= 0
        if isinstance(self.process, WienerProcess):
            first, second = jax.random.exponential(touch_key, (2,))
            failed = first >= self._touch_exponent(self.law, self.distance, gap)
            fails = second >= self._touch_exponent(self._next(), gap, later_gap)
        return advance, failed, failed | (fails & (self.span > 0))


def initial_level(process: Process | NormalTrend) -> Array | float:
    """The reading of a new unit."""
    return Course(process).start if isinstance(process, Process) else 0.0


def unit_of(process: Process | NormalTrend, level: Array, now: Array, until: Array) -> Unit:
    """The unit that is inspected at age `now`, and next at age `until`."""
    one = as_float(1.0)
    if isinstance(process, NormalTrend):
        mean = process.trend(now)
        return StraightUnit(Normal(one, process.cv), mean, level, one, process.trend(until) / mean)
    toward, clock = Course(process).toward(level), Course(process).clock(now)
    distance = toward * (level - Course(process).start)
    span = Course(process).span(now, until - now)
    if isinstance(process, LinearPath):
        factor = Course(process).sign * toward * clock
        return StraightUnit(process.slope, factor, distance, toward, 1 + span / clock)
    return WanderingUnit(
        Course(process).advance(level, clock), one, distance, toward, process, level, span
    )
