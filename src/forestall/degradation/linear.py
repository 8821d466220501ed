"""Paths that are straight lines on the clock, with a random slope."""

from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.module import FINITE, Condition, expecting, replace
from .._base.tracing import as_float
from ..laws.edges import clamp, is_regular, regular
from ..laws.law import Law
from ..laws.limited_failure import never_infinite
from ..laws.normals import Normal
from .process import Passage, Process


class LinearPath(Process):
    """Wear equal to `slope`·clock, where each unit keeps one slope drawn from that law.

    Units whose slope leads away from a level never reach it, so a normal slope makes the first
    passage defective. If all units start from one level, an exact reading after age 0 reveals the
    slope, and with it the remaining life. See `Process` for `power` and `falling`.

    Attributes:
        initial: The reading of a new unit, or its `Normal` law if new units differ.
        slope: The law of the wear per unit of the clock, among the units.

    Examples:
        >>> LinearPath(19.645, slope=Normal(0.0028, 0.0012)).first_passage(25.0).cdf(1500.0)
    """

    slope: Law = eqx.field(metadata=expecting("a law, such as Normal(0.2, 0.05)"))

    def __init__(
        self,
        initial: ArrayLike | Normal,
        slope: Law,
        *,
        power: ArrayLike | None = None,
        falling: bool = False,
    ) -> None:
        self.initial = initial  # pyright: ignore[reportAttributeAccessIssue]
        self.power = power  # pyright: ignore[reportAttributeAccessIssue]
        self.falling = falling
        self.slope = slope

    def remaining_life(self, level: ArrayLike, time: ArrayLike, reading: ArrayLike) -> Law:
        if not isinstance(self.initial, Normal):
            return LinearPassage(self, level, time, reading)
        if type(self.slope) is not Normal:
            raise TypeError("remaining_life needs a Normal slope where initial is a law")
        # The reading leaves open how much of the movement is the start's, and how much wear.
        clock, usual, spread = self._clock(as_float(time)), self.slope.loc, self.slope.scale
        surprise = self._sign * (as_float(reading) - self.initial.loc) - usual * clock
        variance = self.initial.scale**2 + (spread * clock) ** 2
        slope = replace(
            self.slope,
            loc=usual + spread**2 * clock * surprise / variance,
            scale=spread * self.initial.scale / jnp.sqrt(variance),
        )
        return Passage(replace(self, slope=slope), level, time, reading)

    def _conditions(self) -> Iterator[Condition]:
        return never_infinite("slope", self.slope)

    def _wear(self, span: Array) -> Law:
        return Scaled(self.slope, span)

    def _mean_wear(self) -> Array:
        return self.slope.mean()

    def _heading(self) -> ArrayLike:
        if isinstance(self.slope, Normal):
            return self.slope.loc
        return np.asarray(getattr(self.slope, "low", -1.0)) >= 0 if self.slope.signed else 1.0

    def _advance(self, level: Array, span: Array) -> Law:
        return Scaled(self.slope, self._sign * self._toward(level) * span)

    def _log_passage(self, level: Array, distance: Array, span: Array) -> tuple[Array, Array]:
        approach = self._advance(level, as_float(1.0))
        return approach._logsf(distance / span), approach._logcdf(distance / span)

    def _log_reach(self, level: Array, distance: Array) -> tuple[Array, Array]:
        return self._log_passage(level, as_float(0.0), as_float(1.0))

    def _turns(self, level: Array, span: Array, scores: Array) -> Array:
        # The chances have kinks at the ends of the slope's range, which derivatives must follow.
        turns = super()._turns(level, span, scores)
        ends = self._advance(level, span).support_bounds()
        ends = [jnp.where(jnp.isfinite(end), end, turns[:1]) for end in ends]
        return jnp.concatenate([turns, *ends])

    def _draw_paths(self, key: Array, clocks: Array) -> Array:
        return self._wear(jnp.ones(clocks.shape[1:])).sample(key) * clocks

    def _draw_passage(self, key: Array, distance: Array, span: Array, gained: Array) -> Array:
        return span * distance / gained


class Scaled(Law):
    """The law of `factor`, which may be negative, times a variable."""

    signed: ClassVar[bool] = True

    law: Law
    factor: Array = eqx.field(converter=as_float, metadata=FINITE)

    def _reduced(self, t: Array) -> Array:
        finite = jnp.isfinite(t)
        return jnp.where(finite, jnp.where(finite, t, 0.0) / self.factor, self._oriented(t, -t))

    def _oriented(self, kept: ArrayLike, mirrored: ArrayLike) -> Array:
        return jnp.where(self.factor > 0, kept, mirrored)

    def cdf_sf(self, t: Array) -> tuple[Array, Array]:
        below, above = self.law.cdf_sf(self._reduced(t))
        return self._oriented(below, above), self._oriented(above, below)

    def _cdf(self, t: Array) -> Array:
        return self.cdf_sf(t)[0]

    def _sf(self, t: Array) -> Array:
        return self.cdf_sf(t)[1]

    def _logsf(self, t: Array) -> Array:
        return self._oriented(self.law.logsf(self._reduced(t)), self.law.logcdf(self._reduced(t)))

    def _logcdf(self, t: Array) -> Array:
        return self._oriented(self.law.logcdf(self._reduced(t)), self.law.logsf(self._reduced(t)))

    def _logpdf(self, t: Array) -> Array:
        return self.law.logpdf(self._reduced(t)) - jnp.log(jnp.abs(self.factor))

    def times_factor(self, value: ArrayLike) -> Array:
        finite = jnp.isfinite(value)
        edge = self._oriented(value, -jnp.asarray(value))
        return jnp.where(finite, jnp.where(finite, value, 0.0) * self.factor, edge)

    def support_bounds(self) -> tuple[Array, Array]:
        low, high = map(self.times_factor, self.law.support_bounds())
        return self._oriented(low, high), self._oriented(high, low)

    def density_breakpoints(self) -> Array:
        points = self.law.density_breakpoints()
        return jnp.where(jnp.isfinite(points), self.times_factor(points), jnp.inf)

    def _quantile(self, p: Array, q: Array) -> Array:
        return self.times_factor(self.law._quantile(self._oriented(p, q), self._oriented(q, p)))

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.factor * self.law._draw(key, shape)

    def _mean(self) -> Array:
        return self.factor * self.law.mean()


class LinearPassage(Passage):
    """The passage of a linear path, which is certain once a reading has shown its slope."""

    def _approach(self) -> Law:
        return self.process._advance(self.level, as_float(1.0))

    def _life_at(self, slope: Array) -> Array:
        """The remaining life of a unit that nears the level with this slope."""
        distance = self.way_to_go()
        life = self.process._duration(self.time, regular(distance) / regular(slope))
        life = jnp.where(is_regular(slope), life, jnp.where(slope > 0, 0.0, jnp.inf))
        return jnp.where(distance > 0, life, 0.0)

    def known_life(self) -> Array:
        moved = self.process._toward(self.level) * (self.reading - self.process._mean_initial)
        return self._life_at(moved / self.process._clock(regular(self.time)))

    def log_tails(self, t: Array) -> tuple[Array, Array]:
        passed, unpassed = super().log_tails(t)
        life = self.known_life()
        over = (t >= life) & (life < jnp.inf)
        return (
            jnp.where(self.time > 0, jnp.where(over, 0.0, -jnp.inf), passed),
            jnp.where(self.time > 0, jnp.where(over, -jnp.inf, 0.0), unpassed),
        )

    def _log_span_density(self, distance: Array, span: Array) -> Array:
        slope = distance / span
        density = self._approach().logpdf(slope) + jnp.log(slope) - jnp.log(span)
        return jnp.where(self.time > 0, -jnp.inf, density)

    def density_breakpoints(self) -> Array:
        slopes = self._approach().density_breakpoints()
        return jnp.where(slopes < jnp.inf, self._life_at(slopes), jnp.inf)

    def _quantile(self, p: Array, q: Array) -> Array:
        unknown = self._life_at(self._approach()._quantile(q, p))
        return jnp.where(self.time > 0, self.known_life(), unknown)

    def _restricted_mean(self, t: Array) -> Array:
        known = clamp(t, 0.0, self.known_life())
        return jnp.where(self.time > 0, known, super()._restricted_mean(t))
