"""The alarm threshold of one noisy inspection."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from ..._base.module import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Condition,
    expecting,
    is_valid,
    unchecked,
)
from ..._base.status import Status, first_status
from ..._base.tracing import as_float
from ..._runtime.batching import map_batch
from ..._runtime.derivatives import call_isolated
from ..._runtime.programs import compiled
from ...decisions.costs import PRICE
from ...decisions.model import Model
from ...decisions.optimiser import Hints, Optimiser, Shortcut, Widening
from ...decisions.spaces import Between
from ...decisions.tuning import Tuning
from ...degradation import LinearPath, NormalTrend, Process
from ...degradation.course import Course
from ...laws import Law, Normal
from ...laws.edges import is_regular, regular
from ...laws.limited_failure import never_infinite
from .expectation import Noise, expect
from .noise import NormalNoise, as_noise, oriented
from .outcome import AlarmOutcome, Threshold
from .search import every_threshold, least_risk
from .unit import Unit, initial_level, unit_of


class _Optimiser(Optimiser):
    def hints(self, model: "Alarm", space: Any) -> Hints:
        return Hints(never=False, widening=Widening(step=0.05, thorough=False))

    def shortcut(self, model: "Alarm", space: Any) -> Shortcut | None:
        normal = isinstance(model.noise, Normal) or not isinstance(model.noise, Law)
        ranged = space is None or isinstance(space.level, Between)
        chunk = model.tuning._chunk(model, None)
        return Shortcut(_best_threshold, chunk) if normal and ranged else None


class _Tuning(Tuning):
    _optimiser = _Optimiser()

    def _chunk(self, model: "Alarm", policy: Any) -> int:
        return 128 if isinstance(model.process, LinearPath | NormalTrend) else 16


class Alarm(Model[AlarmOutcome]):
    """At what reading to take a unit out of service (Raza and Ulansky 2015).

    The unit is read at age `now`, with an error, and will next be read at age `until`. An alarm is
    right if the unit would fail by then. With H2 the chance of a needless alarm, and H3 and H5
    those of none on a unit that is about to fail or has failed,

        risk = false_alarm_loss H2 + miss_loss (H3 + H5).

    Under much noise, or very unequal losses, the best threshold may lie before the initial level or
    past the failure level.

    Attributes:
        process: Any degradation process whose `initial` is a number. It may rise or fall towards
            `failure_level`.
        noise: The law of the error that is added to the true value. A number is the standard
            deviation of a normal error, and 0 or None means an exact reading.
        failure_level: The true value at which the unit fails.
        now: The age at this inspection. Pass `times[:-1]` for a whole schedule.
        until: The age at the next one. Pass `times[1:]`.
        false_alarm_loss: The loss from a needless alarm.
        miss_loss: The loss from a missing one. With equal losses, the optimum has the least total
            error.

    Examples:
        >>> voltage = LinearPath(19.645, slope=Normal(0.0028, 0.0012))
        >>> Alarm(voltage, Normal(0.0, 0.2), 25.0, now=1000, until=1500).optimize().policy.level
    """

    process: Process | NormalTrend = eqx.field(
        metadata=expecting("a degradation process such as LinearPath")
    )
    noise: Law | Array = eqx.field(converter=as_noise, metadata=NON_NEGATIVE)
    failure_level: Array = eqx.field(converter=as_float, metadata=FINITE)
    now: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    until: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    false_alarm_loss: Array = eqx.field(
        default=1.0, converter=as_float, metadata=NON_NEGATIVE | PRICE, kw_only=True
    )
    miss_loss: Array = eqx.field(
        default=1.0, converter=as_float, metadata=NON_NEGATIVE | PRICE, kw_only=True
    )

    policies = (Threshold,)
    tuning = _Tuning()
    goal = "risk"

    def __check_init__(self) -> None:
        if isinstance(self.process, Process):
            Course(self.process).require_common_start("Alarm")

    def _conditions(self) -> Iterator[Condition]:
        yield Condition("until", self.until, self.until >= self.now, "at least now")
        yield from never_infinite("noise", self.noise)
        if isinstance(self.process, Process):
            yield from Course(self.process).level_conditions("failure_level", self.failure_level)
        else:
            yield Condition("failure_level", self.failure_level, self.failure_level > 0, "above 0")

    def _warn_of_input(self) -> None:
        if isinstance(self.process, Process):
            Course(self.process).warn_of_direction("failure_level", self.failure_level)

    def error_density(self, policy: Threshold, error: ArrayLike, failure_time: ArrayLike) -> Array:
        """The density of the error in the estimated failure time, given the true one (Theorem 2).

        The estimate is the age at which the path, shifted by the noise, reaches the threshold.
        This needs a `LinearPath` with no `power`. Without noise there is no density, and it is NaN.

        Args:
            policy: The threshold.
            error: The estimate less the true failure time.
            failure_time: The true failure time.

        Returns:
            The density, over the broadcast arguments.
        """
        self._check_policy(policy)
        if not isinstance(self.process, LinearPath) or self.process.power is not None:
            raise TypeError("the densities of the estimate need a LinearPath with no power")
        return _error_density(self, policy, as_float(error), as_float(failure_time))

    def joint_density(
        self, policy: Threshold, failure_time: ArrayLike, estimate: ArrayLike
    ) -> Array:
        """The joint density of the failure time and its estimate (Theorem 1).

        Its total is the share of units that ever fail. See `error_density`.

        Args:
            policy: The threshold.
            failure_time: The true failure time.
            estimate: The estimated one.

        Returns:
            The density, over the broadcast arguments.
        """
        time = as_float(failure_time)
        given_time = self.error_density(policy, as_float(estimate) - time, time)
        return self.process.first_passage(self.failure_level).pdf(time) * given_time

    def _parts(self) -> tuple[Unit, Noise]:
        unit = unit_of(self.process, self.failure_level, self.now, self.until)
        return unit, oriented(self.noise, unit.toward)

    def _advance(self, level: Array) -> Array:
        """How far a level lies from the initial one, towards the failure level."""
        initial = initial_level(self.process)
        return jnp.where(self.failure_level < initial, initial - level, level - initial)

    def expectations(self, policy: Threshold) -> tuple[Array, Status]:
        threshold = jnp.where(is_valid(self), self._advance(policy.level), jnp.nan)
        chances, converged = expect(_decisions, *self._parts(), threshold)
        # Rescaling removes the last rounding, which could take a probability past 1.
        return chances.ravel() / chances.sum(), first_status((~converged, Status.NOT_CONVERGED))

    def outcome(self, policy: Threshold, means: Array) -> AlarmOutcome:
        false_alarm, undetected = means[1], means[2] + means[4]
        return AlarmOutcome(
            risk=self.false_alarm_loss * false_alarm + self.miss_loss * undetected,
            total_error=false_alarm + undetected,
            p_false_alarm=false_alarm,
            p_undetected=undetected,
            probabilities=means,
        )

    def sample_cycle(self, policy: Threshold, key: Array) -> Array:
        (unit, noise), (unit_key, noise_key) = self._parts(), jax.random.split(key)
        advance, failed, fails = unit.draw(unit_key)
        alarm = advance + noise.sample(noise_key) >= self._advance(policy.level)
        return jax.nn.one_hot(2 * failed.astype(int) + 2 * fails.astype(int) + alarm, 6)

    def default_space(self) -> Threshold:
        ends = initial_level(self.process), self.failure_level
        errors = oriented(self.noise, as_float(1.0)).usual_range()
        return Threshold(Between(jnp.minimum(*ends) + errors[0], jnp.maximum(*ends) + errors[1]))


def _best_threshold(model: Alarm, space: Any, never: bool) -> tuple[Threshold, Status]:
    return call_isolated(lambda inputs: _search(*inputs), (model, space), is_valid((model, space)))


def _search(model: Alarm, space: Any) -> tuple[Threshold, Status]:
    (unit, noise), initial = model._parts(), initial_level(model.process)
    assert isinstance(noise, NormalNoise)
    if space is None:
        levels = initial + unit.toward * every_threshold(unit, noise)
    else:
        levels = jnp.stack([space.level.low, space.level.high])
    ends = jnp.where(is_valid((model, space)), model._advance(levels), jnp.nan)
    root = least_risk(unit, noise, model.false_alarm_loss, model.miss_loss, ends)

    early, late = root <= ends.min(), root >= ends.max()
    bound = jnp.where(early == (unit.toward > 0), levels.min(), levels.max())
    level = jnp.where(early | late, bound, initial + unit.toward * root)
    return unchecked(Threshold, level=level), first_status(
        (jnp.isnan(level), Status.NOT_CONVERGED),
        (early | late, Status.ON_BOUND),
        otherwise=Status.OPTIMAL,
    )


def _decisions(noise: Noise, margin: Array) -> tuple[Array, Array]:
    return noise.tails(margin)


@compiled
def _error_density(model: Alarm, policy: Threshold, error: Array, failure_time: Array) -> Array:
    def element(model: Alarm, policy: Threshold, error: Array, failure_time: Array) -> Array:
        unit, noise = model._parts()
        slope = unit.distance / regular(failure_time)
        density = slope * noise.pdf(model._advance(policy.level) - unit.distance - slope * error)
        density = jnp.where(is_regular(failure_time), density, 0.0)
        return jnp.where(is_valid((model, policy, error, failure_time)), density, jnp.nan)

    return map_batch(element, model, policy, error, failure_time, chunk=1 << 12)
