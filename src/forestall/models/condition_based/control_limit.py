"""A control limit, posed as the problem that the solver of each kind of wear takes."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._base.module import FINITE, POSITIVE_OR_INFINITE, is_valid, replace
from ..._base.status import Status, first_status
from ..._base.tracing import by_precision
from ..._base.trees import take
from ...decisions.policies import EvenlySpaced, inspection_count
from ...decisions.spaces import Between, OneOf, as_decision
from ...degradation.course import Course
from ...degradation.jumps import JumpProcess
from ...degradation.linear import LinearPath, Scaled
from ...degradation.wiener import WienerProcess
from ...laws import Law
from .base import Monitored
from .cycle import Cycle, Means, Plan
from .jump_cycle import jump_cycle
from .linear_cycle import linear_cycle, never_ends
from .wiener_cycle import wiener_cycle

# The absolute error of a discounted chance that is found as a complement, in float64 and float32.
_COMPLEMENT_ERRORS = (1e-12, 3e-7)

_Decision = ArrayLike | Sequence[Any] | Between | OneOf


class ControlLimit(EvenlySpaced):
    """Take a reading every `interval`, and replace the unit if it is at or past `threshold`.

    The threshold is on the scale of the readings. Age restarts at every replacement, and an
    infinite interval means never inspecting. An inspection due exactly at `replace_at` is not made.

    Attributes:
        interval: The time between readings.
        threshold: The reading at which the unit is replaced.
        replace_at: The age at which a unit still in service is replaced. By default, never.

    Examples:
        >>> ControlLimit(interval=0.5, threshold=8.5)
    """

    interval: Array = eqx.field(converter=as_decision, metadata=POSITIVE_OR_INFINITE)
    threshold: Array = eqx.field(converter=as_decision, metadata=FINITE)
    replace_at: Array = eqx.field(
        default=math.inf, converter=as_decision, metadata=POSITIVE_OR_INFINITE
    )

    if TYPE_CHECKING:
        # A type checker would put the base's `replace_at` before `threshold`.
        def __init__(
            self, interval: _Decision, threshold: _Decision, replace_at: _Decision = math.inf
        ) -> None: ...

    def _neglect(self) -> tuple[Array, Array]:
        """Whether a unit is never inspected, and whether it is never visited at all."""
        idle = jnp.isinf(self.interval)
        return idle, idle if self.replace_at is None else idle & jnp.isinf(self.replace_at)


def distance_to(model: Monitored, level: Array) -> Array:
    """The wear from a new unit's reading to `level`, counted toward failure."""
    return Course(model.process).toward(model.failure_level) * (level - Course(model.process).start)


def _rising(model: Monitored) -> JumpProcess | WienerProcess | LinearPath:
    """The process, with a Wiener process's drift taken toward failure."""
    if not isinstance(model.process, WienerProcess):
        return model.process
    return replace(model.process, drift=Course(model.process).approach(model.failure_level))


def _slope(model: Monitored) -> Law | None:
    """The law of a linear path's slope toward failure."""
    if not isinstance(model.process, LinearPath):
        return None
    return Course(model.process).advance(model.failure_level, jnp.ones(()))


def typical_life(model: Monitored) -> tuple[Array, Array]:
    """Roughly the median life, and its relative spread."""
    process, distance, slope = model.process, distance_to(model, model.failure_level), _slope(model)
    if isinstance(process, JumpProcess):
        root = jnp.sqrt(process.rate * distance)
        span, spread = root * (root + 0.3) / Course(process).pace(), 1 / root
    elif isinstance(process, WienerProcess):
        # Without a drift toward failure, the scatter alone sets the pace.
        drift = jnp.maximum(Course(process).approach(model.failure_level), 0.0)
        speed = drift + process.sigma**2 / (2 * distance)
        span, spread = distance / speed, process.sigma / jnp.sqrt(speed * distance)
    else:
        assert slope is not None
        fast, median = slope.isf(jnp.array([0.16, 0.5]))
        span, spread = distance / median, fast / median - 1
    return Course(process).age(span), spread / Course(process).power


def _plan(model: Monitored, policy: ControlLimit) -> Plan:
    # Never inspecting gives the same lives as inspecting at any interval and not acting.
    idle, life = jnp.isinf(policy.interval), jax.lax.stop_gradient(typical_life(model)[0])
    toward = Course(model.process).toward(model.failure_level)
    interval, inspections, last_length = jnp.where(idle, 4 * life, policy.interval), None, None
    if policy.replace_at is not None:
        ends = policy.replace_at < jnp.inf
        age = jnp.where(ends, policy.replace_at, interval)
        count = jnp.where(ends, jax.lax.stop_gradient(inspection_count(policy)), 0.0)
        interval, inspections = (
            jnp.where(count > 0, interval, age),
            jnp.where(ends, count, jnp.inf),
        )
        last_length = age - count * interval
    return Plan(
        interval=interval,
        failure=distance_to(model, model.failure_level),
        threshold=distance_to(model, policy.threshold),
        noise=None if model.noise is None else Scaled(model.noise, toward),
        idle=idle,
        inspections=inspections,
        last_length=last_length,
        discount_rate=model.discount_rate,
    )


def is_endless(model: Monitored, policy: ControlLimit) -> Array:
    """Whether the mean cycle is infinite."""
    plan, process, slope = _plan(model, policy), _rising(model), _slope(model)
    if isinstance(process, WienerProcess):
        return (process.drift <= 0) & (plan.last() == jnp.inf)
    return jnp.asarray(False) if slope is None else never_ends(slope, plan)


def expected_cycle(model: Monitored, policy: ControlLimit) -> tuple[Means, Status]:
    """What `Model.expectations` gives for a control limit."""
    plan, process, slope = _plan(model, policy), _rising(model), _slope(model)
    endless = is_endless(model, policy)
    active = is_valid((model, policy)) & ~endless

    def solve(rate: Array | None) -> tuple[Cycle, Array]:
        at_rate = plan._replace(discount_rate=rate)
        if isinstance(process, JumpProcess):
            return jump_cycle(process, at_rate, active)
        if isinstance(process, WienerProcess):
            return wiener_cycle(process, at_rate, active)
        assert slope is not None
        return linear_cycle(process, slope, at_rate, active)

    if (rate := model.discount_rate) is None:
        cycle, converged = solve(None)
        means = Means(cycle)
    else:
        both, converged = jax.vmap(solve)(jnp.stack([0.0, rate]))
        cycle, worth = take(both, 0), take(both, 1)
        if not model.hidden_failure:
            # A payment at the failure is worth that at the interval's end, and its interest.
            worth = worth._replace(p_failure=worth.p_failure + rate * worth.overrun)
        is_complement = isinstance(process, JumpProcess) & (plan.doubtful()[1] < plan.failure)
        means = Means(cycle, worth, is_complement * by_precision(*_COMPLEMENT_ERRORS))
    return means, first_status(
        (endless, Status.INFINITE_CYCLE), (~converged.all(), Status.NOT_CONVERGED)
    )
