"""What one unit's readings say about its future."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ..._base.module import recast, replace
from ..._base.tracing import as_float, by_precision
from ..._base.trees import select
from ..._numerics.renewal import expected_renewals, renewal_probability, sketch_renewals
from ..._numerics.special import log_ndtr, normal_tails
from ..._runtime.derivatives import when_any
from ...degradation import LinearPath, Process, WienerProcess
from ...degradation.course import Course
from ...degradation.process import Passage, ScatteredPassage
from ...laws import Normal
from ...laws.edges import is_regular, regular
from .curve import fit_curve, latest
from .history import History
from .outcome import Events
from .passage import CurvePassage
from .weibull_wear import WeibullWear

# A curve is not extrapolated beyond this multiple of the unit's age, lest time overflow.
_FARTHEST = 1e6


class Outlook(eqx.Module):
    """The laws of the further times to the defect and failure levels, and of a new unit's life.

    The gaps are the distances left to the two levels. Where one is not positive, its law may be a
    stand-in.
    """

    defect: Any
    failure: Any
    life: Any
    defect_gap: Array
    failure_gap: Array
    has_trend: Array

    @property
    def is_due(self) -> Array:
        return self.defect_gap <= 0

    @abc.abstractmethod
    def _life_cdf(self) -> Any:
        """The distribution function of a new unit's life, as a pytree."""

    @abc.abstractmethod
    def _renewal_rate(self, wanted: Array) -> Array:
        """One over a new unit's mean life."""

    def _reach(self, law: Any) -> Array:
        """The chance that the time with this law is finite."""
        return as_float(1.0)

    def defect_quantile(self, share: float) -> Array:
        """The time by which this share of the defects that ever arise has arisen."""
        time = self.defect.ppf(share * self._reach(self.defect))
        return jnp.where(time > 0, time, jnp.inf)

    def horizon(self) -> Array:
        """The time by which a failure is nearly sure, if there is ever one."""
        return self.failure.ppf(0.9 * self._reach(self.failure))

    def default_range(self, late_rate: Array) -> tuple[Array, Array, Array]:
        """A time before any defect, the horizon, and a time several lives later.

        By then the cost rate moves steadily towards that of never inspecting.
        """
        horizon, life = self.horizon(), jnp.where(late_rate > 0, 1 / regular(late_rate), 0.0)
        return jnp.minimum(self.defect_quantile(1e-12), horizon) / 4, horizon, 4 * (horizon + life)

    def certain_times(self) -> Array:
        """The times to the defect and failure levels where they are certain, and otherwise NaN."""
        return jnp.where(jnp.stack([self.defect_gap, self.failure_gap]) <= 0, 0.0, jnp.nan)

    @abc.abstractmethod
    def _tails(self, t: Array) -> tuple[Array, Array, Array, Array]:
        """The chances of a defect or worse after `t` and of none, then of a failure and of none."""

    def chances(self, t: Array) -> tuple[Array, Array, Array]:
        """The chances of no defect, a defect and a failure after a positive, finite time."""
        passed, sound, failed, working = self._tails(t)
        # The smaller tails are the ones whose difference is accurate.
        defective = jnp.where(passed < 0.5, passed - failed, working - sound)
        return sound, jnp.where(defective < 0, 0.0, defective), failed

    def present(self) -> Events:
        """The events of an interval of no length."""
        due, over = as_float(self.is_due), as_float(self.failure_gap <= 0)
        return Events(1 - due, due - over, over, over, as_float(0.0))

    def _renewals(self, t: Array) -> tuple[Array, Array, Any]:
        """The failures up to `t` that are certain, and the time and first life of the others.

        Counting from a certain failure on keeps the jump of its law, which has no derivative, out
        of the renewal equation. The time is 0 where there are no others.
        """
        time = self.certain_times()[1]
        certain, reached = time == time, time <= t
        left = jnp.where(certain, t - jnp.where(reached, time, t), t)
        if type(self.life) is not type(self.failure):
            return as_float(reached), left, Partial(_either_cdf, certain, self.life, self.failure)
        return as_float(reached), left, select(certain, self.life, self.failure).cdf

    def within(self, t: Array) -> tuple[Events, Array]:
        """The events up to `t`, and whether their count converged. Any edge of `t` is skipped."""
        certain, left, first = self._renewals(regular(t))
        counted = is_regular(t) & self.has_trend & (left > 0)
        others, converged = expected_renewals(self._life_cdf(), _or_instant(left, counted), first)
        failures = certain + jnp.where(counted, others, 0.0)
        return Events(*self.chances(regular(t)), failures, as_float(0.0)), converged | ~counted

    def events(self, t: Array) -> tuple[Events, Array]:
        """`within`, for a `t` that may be 0 or inf too."""
        events, converged = self.within(t)
        edge = select(t == 0, self.present(), self.endless(t == jnp.inf))
        return select(is_regular(t), events, edge), converged

    def endless(self, wanted: Array) -> Events:
        """The events of an infinite interval. Their rate is computed only if `wanted`."""
        fails = jnp.where(self.failure_gap <= 0, 1.0, self._reach(self.failure))
        lasts = 1 - self._reach(self.life)
        failures = jnp.where((lasts > 0) | (fails == 0), fails / regular(lasts), jnp.inf)
        return Events(1 - fails, as_float(0.0), fails, failures, fails * self._renewal_rate(wanted))

    def sketch(self, end: Array, shares: Any) -> Events:
        """The events up to each of `end * shares`, with rough counts of failures."""
        times = end * shares
        sound, defective, failed = self.chances(times)
        later = self._life_cdf()(times)
        count = failed + sketch_renewals(self._life_cdf(), end, shares, self.failure.cdf)
        # Each further life ends in time with a probability of at most `later`.
        most = failed / jnp.maximum(1 - later, by_precision(1e-15, 1e-7))
        return Events(sound, defective, failed, jnp.clip(count, failed, most), 0 * times)

    def p_count(self, t: Array, count: Array) -> tuple[Array, Array]:
        """The chance of exactly `count` failures up to a finite `t`, and whether it converged."""
        certain, left, first = self._renewals(t)
        counted = (left > 0) & (count >= certain)
        chance, converged = renewal_probability(
            self._life_cdf(), _or_instant(left, counted), count - certain, first
        )
        return jnp.where(counted, chance, as_float(count == certain)), converged | ~counted


def _either_cdf(condition: Array, rare: Any, usual: Any, t: Array) -> Array:
    return when_any(condition, lambda: rare.cdf(t), usual.cdf(t))


def _or_instant(t: Array, wanted: Array) -> Array:
    """`t`, or a time so short that the renewal equation has no work to do."""
    return jnp.where(wanted, t, by_precision(1e-40, 1e-15))


class CurveOutlook(Outlook):
    """The outlook under `WeibullWear`."""

    alpha0: Array
    log_wear: Array

    @classmethod
    def of(cls, wear: WeibullWear, levels: tuple[Array, Array], history: History) -> "CurveOutlook":
        toward = jnp.where(levels[1] < wear.initial, -1.0, 1.0)
        moved = toward * (history.readings - wear.initial)
        _, offset = latest(history.times, moved, history.times == 0)
        age, worn, rho, found = fit_curve(history.times, moved - offset)
        limits = [toward * (level - wear.initial) for level in levels]
        gaps = [limit - (offset + worn) for limit in limits]
        anchor, log_wear = regular(age), jnp.log(regular(worn))

        def passage(anchor: Array, used: Any, rho: Array, log_wear: Array, gap: Array) -> Any:
            log_distance = jnp.log(wear.alpha0 * regular(gap)) - log_wear
            return CurvePassage(anchor, as_float(used), rho, wear.beta, log_distance)

        # A replacement starts where this unit did, unless this one was defective from new.
        whole = limits[1] - jnp.where(offset < limits[0], offset, 0.0)
        if wear.new is None:
            life = passage(anchor, 0.0, rho, log_wear, whole)
        else:
            log_lam, rho = jnp.log(wear.new.lam), jnp.where(found, rho, wear.new.rho)
            log_wear = jnp.where((age > 0) & (worn > 0), log_wear, log_lam + rho * jnp.log(anchor))
            life, found = passage(as_float(1.0), 0.0, wear.new.rho, log_lam, whole), True
        defect, failure = (passage(anchor, age > 0, rho, log_wear, gap) for gap in gaps)
        return cls(
            defect, failure, life, gaps[0], gaps[1], jnp.asarray(found), wear.alpha0, log_wear
        )

    def curve(self) -> tuple[Array, Array]:
        """`lam` and `rho`, which are both 0 where there is no trend."""
        rho, anchor = self.failure.rho, self.failure.anchor
        lam = jnp.exp(self.log_wear - rho * jnp.log(anchor))
        return jnp.where(self.has_trend, lam, 0.0), jnp.where(self.has_trend, rho, 0.0)

    def _tails(self, t: Array) -> tuple[Array, Array, Array, Array]:
        log_gain = self.failure.log_gain(t)
        defect = select(self.is_due, (1.0, 0.0), self.defect.tails(log_gain))
        return *defect, *select(self.failure_gap <= 0, (1.0, 0.0), self.failure.tails(log_gain))

    def _life_cdf(self) -> Any:
        return self.life.cdf_from_new

    def _renewal_rate(self, wanted: Array) -> Array:
        return self.life.rate_from_new()

    def horizon(self) -> Array:
        law = self.failure
        farthest = jnp.where(law.start > 0, _FARTHEST * law.anchor, by_precision(1e200, 1e30))
        return jnp.minimum(super().horizon(), farthest)


class ProcessOutlook(Outlook):
    """The outlook under a degradation process, for which the last reading says everything."""

    @classmethod
    def of(cls, wear: Process, levels: tuple[Array, Array], history: History) -> "ProcessOutlook":
        toward = Course(wear).toward(levels[1])
        initial = Course(wear).start
        used = history.times < jnp.inf
        age, worn = latest(history.times, toward * (history.readings - initial), used)
        reading = initial + toward * worn
        defect, failure = (wear.remaining_life(level, age, reading) for level in levels)
        near, far = (toward * (level - initial) - worn for level in levels)
        kind = {LinearPath: LinearOutlook, WienerProcess: WienerOutlook}.get(type(wear), cls)
        # Where starts are scattered, it takes a reading to place the unit.
        is_placed = jnp.asarray(True) if Course(wear).spread is None else used.any()
        return kind(defect, failure, wear.first_passage(levels[1]), near, far, is_placed)

    def _tails(self, t: Array) -> tuple[Array, Array, Array, Array]:
        passed, sound, failed, working = map(
            jnp.exp, (*self.defect.log_tails(t), *self.failure.log_tails(t))
        )
        return passed, sound, failed, working

    def _life_cdf(self) -> Any:
        return self.life.cdf

    def sketch(self, end: Array, shares: Any) -> Events:
        # A rough count can do without the costly average over the starts of the replacements.
        is_scattered = isinstance(self.life, ScatteredPassage)
        life = recast(self.life, Passage) if is_scattered else self.life
        return Outlook.sketch(replace(self, life=life), end, shares)

    def _renewal_rate(self, wanted: Array) -> Array:
        def rate() -> Array:
            mean = self.life.mean()
            return jnp.where(mean == jnp.inf, 0.0, 1 / jnp.where(mean == jnp.inf, 1.0, mean))

        return when_any(wanted, rate, as_float(0.0))

    def _reach(self, law: Any) -> Array:
        return law.cdf(jnp.inf)

    def horizon(self) -> Array:
        # A unit that will never fail has no time scale but its age.
        horizon = super().horizon()
        return jnp.where(is_regular(horizon), horizon, regular(self.failure.time))


class LinearOutlook(ProcessOutlook):
    """A linear path, whose slope is known once it has been read."""

    def certain_times(self) -> Array:
        times = jnp.stack([self.defect.known_life(), self.failure.known_life()])
        return jnp.where(self.failure.time > 0, times, super().certain_times())


class WienerOutlook(ProcessOutlook):
    """A Wiener process, which may pass the defect level and recover before the inspection."""

    def _tails(self, t: Array) -> tuple[Array, Array, Array, Array]:
        failed, working = map(jnp.exp, self.failure.log_tails(t))
        process, barrier = self.failure.process, regular(self.failure_gap)
        advance = Course(process).advance(self.failure.level, self.failure.span_until(t))
        assert isinstance(advance, Normal)
        mean, deviation = advance.loc, advance.scale

        short, past = normal_tails((self.defect_gap - mean) / deviation)
        # The chance of ending short of the defect level after touching the barrier, by reflection.
        mirrored = log_ndtr((self.defect_gap - 2 * barrier - mean) / deviation)
        returned = jnp.exp(2 * barrier * (mean / deviation) / deviation + mirrored)
        sound = jnp.where(short > returned, short - returned, 0.0)
        return *select(self.failure_gap <= 0, (1.0, 0.0), (past + returned, sound)), failed, working
