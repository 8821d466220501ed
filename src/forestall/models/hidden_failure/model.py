"""The hidden-failure model's public face."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._numerics.derivatives import any_mode
from ..._numerics.module import PROBABILITY, recast, replace
from ..._numerics.status import Status
from ..._numerics.tracing import by_precision, is_exactly
from ...decisions.costs import PRICE, Costs, RepairTimes
from ...decisions.errors import FadingMiss, as_false_alarm, as_miss
from ...decisions.model import Model
from ...decisions.optimiser import Hints, Solver
from ...decisions.outcomes import Optimum, Outcome, per_time
from ...decisions.policies import Periodic, Schedule
from ...decisions.spaces import AnySchedule, Between
from ...laws import Law
from .._lives import (
    age_range,
    age_span,
    inspection_hints,
    is_plain,
    is_smooth,
    landmarks,
    widening_for,
)
from .best_interval import cheapest_interval
from .best_schedule import cheapest_schedule
from .cycle import expected_cycle
from .simulator import draw_cycle
from .timetable import RepeatingSchedule, Timetable
from .unit import Cycle, Unit


class HiddenFailureOutcome(Outcome):
    """Long-run rates, and expectations over one cycle from a replacement to the next.

    `unavailability` is the share of time spent failed or under repair: a proof test's PFDavg.
    `p_failure`, `p_false_alarm` and `p_planned` sum to 1. `p_detected` is the part of `p_failure`
    that a test finds. The rest shows only at the replacement age.
    """

    cost_rate: Array
    availability: Array
    unavailability: Array
    p_detected: Array
    p_false_alarm: Array
    p_planned: Array
    p_failure: Array
    inspections: Array
    uptime: Array
    downtime: Array
    cycle_length: Array
    cycle_cost: Array
    failure_rate: Array

    _endings: ClassVar = ("p_false_alarm", "p_planned", "p_failure")


class HiddenFailure(Model[HiddenFailureOutcome]):
    """A unit whose failure goes unnoticed until a test finds it, such as a standby pump.

    The unit is replaced when a test reports a failure, rightly or not, and at the policy's
    `replace_at`. The cost rate is the expected cost of such a cycle over its expected length
    (Gong 1983). It takes `Periodic`, `Schedule` and `RepeatingSchedule`.

    A policy that stops testing and never replaces leaves a failed unit in place for good. Its
    availability is then 0, and its cost rate is `costs.downtime`. So `optimize` answers
    `AnySchedule(n, replace=False)` with a `RepeatingSchedule` of `n` free ages.

    Attributes:
        life: The law of the age at failure.
        costs: `failure` is paid to replace a failed unit and `preventive` a working one.
            `downtime` runs from a failure until the replacement is complete.
        miss: The probability that a test overlooks a failure: a number, or a callable of the age
            and the time since the failure.
        false_alarm: The probability that it condemns a working unit: a number, a
            `RisingFalseAlarm`, or a callable of the age.
        repair_times: How long replacements take.
        as_published: Leave out the tests of a unit that survives to `replace_at` from the cost,
            as Gong's (1) does.

    Example:
        >>> import forestall as fs
        >>> costs = fs.Costs(inspection=1, preventive=5, failure=5, downtime=0.1)
        >>> valve = fs.HiddenFailure(fs.Weibull(2.5, 1000), costs)
        >>> best = valve.optimize(subject_to=fs.AtMost("unavailability", 0.01))
    """

    life: Law
    costs: Costs = eqx.field(metadata=PRICE)
    miss: Any = eqx.field(default=0.0, converter=as_miss, metadata=PROBABILITY, kw_only=True)
    false_alarm: Any = eqx.field(
        default=0.0, converter=as_false_alarm, metadata=PROBABILITY, kw_only=True
    )
    repair_times: RepairTimes = eqx.field(default_factory=RepairTimes, metadata=PRICE, kw_only=True)
    as_published: bool = eqx.field(default=False, converter=bool, static=True, kw_only=True)

    _policies = (Periodic, Schedule, RepeatingSchedule)
    _optional = ("miss", "false_alarm")
    _optional_replacement = True

    def __check_init__(self) -> None:
        if isinstance(self.miss, FadingMiss):
            raise ValueError(
                "HiddenFailure.miss must be a probability or a callable, got a FadingMiss, "
                "which needs a delay law"
            )

    def _posed(self, space: Any) -> tuple[Any, Any]:
        repeats = isinstance(space, AnySchedule) and not space.replace
        return (recast(self, _Repeating) if repeats else self)._reduced(), space

    def _unit(self) -> Unit:
        return Unit(self.life, self.miss, self.false_alarm)

    def _timetable(self, policy: Any) -> Timetable:
        return Timetable.of(policy)

    def _integrals(self, policy: Any) -> tuple[Cycle, Status]:
        return any_mode(expected_cycle, self._unit(), self._timetable(policy))

    def _draw(self, policy: Any, key: Array) -> Cycle:
        return draw_cycle(self._unit(), self._timetable(policy), key)

    def _outcome(self, policy: Any, integrals: Cycle) -> HiddenFailureOutcome:
        cycle, costs, times = integrals, self.costs, self.repair_times
        table = self._timetable(policy)
        p_preventive = cycle.p_false_alarm + cycle.p_planned
        downtime = cycle.downtime + times._total(p_preventive, cycle.p_failure)
        charged = cycle.inspections
        if self.as_published:
            charged -= jnp.where(table.replaces, table.total, 0.0) * cycle.p_planned
        cost = costs._total(charged, p_preventive, cycle.p_failure, downtime)
        length = cycle.uptime + downtime

        # Sooner or later one unit is left failed, and it then decides every long-run rate.
        lost = cycle.p_abandoned > by_precision(1e-10, 1e-7)
        futile = lost & (table.repeats == jnp.inf)
        idle_rate = costs.downtime + (
            0 if table.step is None else futile * costs.inspection / table.step
        )
        return HiddenFailureOutcome(
            cost_rate=jnp.where(lost, idle_rate, cost / length),
            availability=jnp.where(lost, 0.0, cycle.uptime / length),
            unavailability=jnp.where(lost, 1.0, downtime / length),
            p_detected=cycle.p_detected,
            p_false_alarm=cycle.p_false_alarm,
            p_planned=cycle.p_planned,
            p_failure=cycle.p_failure,
            inspections=jnp.where(futile, jnp.inf, cycle.inspections),
            uptime=cycle.uptime,
            downtime=jnp.where(lost, jnp.inf, downtime),
            cycle_length=jnp.where(lost, jnp.inf, length),
            cycle_cost=jnp.where(lost & (idle_rate > 0), jnp.inf, cost),
            failure_rate=per_time(cycle.p_failure, cycle.uptime),
        )

    def _default_space(self) -> Periodic:
        _, typical, late = age_span(self.life)
        shortest = 1e-5 * typical
        if callable(self.miss) or callable(self.false_alarm):
            shortest = 1e-3 * age_range(self.life)[1]
        return Periodic(Between(shortest, jnp.maximum(20 * typical, late)))

    def _hints(self, space: Any) -> Hints:
        if isinstance(space, AnySchedule):
            return Hints(ages=lambda share: landmarks(self.life, -jnp.log1p(-share)), starts=2)
        step = 0.5 if space.replace_at is None else 0.12
        return inspection_hints(space, step, widening_for(self.miss, self.false_alarm), self.life)

    def _chunk(self, policy: Any) -> int:
        if callable(self.miss):
            return 16
        return 512 if isinstance(policy, Periodic) else max(2048 // (policy.times.shape[-1] + 1), 1)

    def _search_chunk(self, space: Any) -> int:
        return 32 if space is None or isinstance(space, Periodic) else 1

    def _solver(self, space: Any) -> tuple[Solver, int] | None:
        if self.false_alarm is not None or callable(self.miss) or not is_smooth(self.life):
            return None
        if isinstance(space, AnySchedule):
            applies = space.replace and self.miss is None
            return (cheapest_schedule, 64 if is_plain(self.life) else 4) if applies else None
        periodic = isinstance(space, Periodic) and isinstance(space.interval, Between)
        if space is None or (periodic and is_exactly(space.replace_at, jnp.inf)):
            return cheapest_interval, 128
        return None


class _Repeating(HiddenFailure):
    """Reads a `Schedule` as repeating its last interval, so that the optimiser can search it."""

    def _timetable(self, policy: Any) -> Timetable:
        return Timetable.of(recast(policy, RepeatingSchedule))

    def _finished(self, best: Optimum[Any]) -> Optimum[Any]:
        return replace(best, policy=recast(best.policy, RepeatingSchedule))
