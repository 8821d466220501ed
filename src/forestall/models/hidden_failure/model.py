"""The hidden-failure model's public face."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.input_warnings import warn
from ..._base.module import NON_NEGATIVE, PROBABILITY, recast, replace
from ..._base.status import Status
from ..._base.tracing import as_optional_float, by_precision, is_exactly, is_traced
from ..._base.trees import select
from ..._runtime.jacobians import any_mode
from ...decisions.costs import PRICE, Costs, RepairTimes
from ...decisions.driver import run_cycle
from ...decisions.errors import FadingMiss, as_false_alarm, as_miss
from ...decisions.events import Event
from ...decisions.ledger import Ledger, annuity, discount
from ...decisions.model import Model
from ...decisions.optimiser import Hints, Optimiser, Question, Shortcut, Subject
from ...decisions.outcomes import Optimum, Outcome, per_time
from ...decisions.policies import Periodic, Schedule
from ...decisions.spaces import AnySchedule, Between
from ...decisions.tuning import Tuning
from ...laws import Law
from ...laws.edges import regular
from .._discounting import Discounted, with_endless_cycle, with_exact_limit
from .._lives import (
    age_range,
    age_span,
    inspection_hints,
    is_plain,
    is_smooth,
    landmarks,
    widening_for,
)
from . import simulator
from .best_interval import cheapest_interval
from .best_schedule import cheapest_schedule
from .cycle import expected_cycle
from .timetable import RepeatingSchedule, Timetable
from .unit import Cycle, Unit

# Limits on how often a unit fails, which say nothing of how long it then stays failed.
_FAILURE_COUNTS = ("failure_rate", "p_failure", "p_failure_found", "p_detected")
# A unit that is down for more than this share of the time protects nothing.
_MOSTLY_FAILED = 0.5


class HiddenFailureOutcome(Outcome):
    """Long-run rates, and expectations over one cycle from a replacement to the next.

    Attributes:
        cost_rate: The long-run cost per unit of time. It alone is discounted.
        availability: The share of time spent working.
        unavailability: The share of time spent failed or under repair: a proof test's PFDavg.
        failure_rate: Failures per unit of working time.
        p_failure: The chance that the unit fails in a cycle.
        p_failure_found: The part of `p_failure` that a test finds. The rest shows only at
            `replace_at`.
        p_detected: Another name for `p_failure_found`, which is the one to use. In every other
            model `p_detected` is the chance of finding a unit before it fails.
        p_false_alarm: The chance that a false alarm ends the cycle.
        p_planned: The chance that a working unit is replaced at `replace_at`.
        downtime: The mean time spent failed or under repair in a cycle.
        inspections: Their mean number in a cycle.
        uptime: The mean working time in a cycle.
        cycle_length: The mean length of a cycle, with its replacement.
        cycle_cost: The mean cost of a cycle.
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
    p_failure_found: Array = eqx.field(default=None)

    _endings: ClassVar = ("p_false_alarm", "p_planned", "p_failure")

    def __post_init__(self) -> None:
        if self.p_failure_found is None:
            self.p_failure_found = self.p_detected


class _Optimiser(Optimiser):
    def solve(self, subject: Subject, question: Question) -> Optimum[Any]:
        if isinstance(question.space, AnySchedule) and not question.space.replace:
            repeating = subject._with_draws(recast(subject._draws(), _Repeating))
            best = super().solve(repeating, question)
            best = replace(best, policy=recast(best.policy, RepeatingSchedule))
        else:
            best = super().solve(subject, question)
        names = [cap.quantity for cap in question.constraints if cap.quantity in _FAILURE_COUNTS]
        down = best.outcome.unavailability
        if names and not is_traced(down) and np.any(np.asarray(down) > _MOSTLY_FAILED):
            warn(
                f"the best policy meets the limit on {names[0]}, but leaves the unit failed for "
                f"{np.nanmax(down):.0%} of the time. Give costs.downtime its true price, or add a "
                'limit such as AtMost("unavailability", 0.01)'
            )
        return best

    def hints(self, model: "HiddenFailure", space: Any) -> Hints:
        if isinstance(space, AnySchedule):
            return Hints(ages=lambda share: landmarks(model.life, -jnp.log1p(-share)), starts=2)
        step = 0.5 if space.replace_at is None else 0.12
        return inspection_hints(
            space, step, widening_for(model.miss, model.false_alarm), model.life
        )

    def chunk(self, model: "HiddenFailure", space: Any) -> int:
        return 32 if space is None or isinstance(space, Periodic) else 1

    def shortcut(self, model: "HiddenFailure", space: Any) -> Shortcut | None:
        if model.false_alarm is not None or callable(model.miss) or not is_smooth(model.life):
            return None
        discounts = model.discount_rate is not None
        if isinstance(space, AnySchedule):
            # A discounted refund of the survivors' tests ties the last age to all the others.
            applies = (
                space.replace and model.miss is None and not (discounts and model.as_published)
            )
            chunk = 64 if is_plain(model.life) else 4
            return Shortcut(cheapest_schedule, chunk) if applies else None
        if discounts:
            return None
        periodic = isinstance(space, Periodic) and isinstance(space.interval, Between)
        if space is None or (periodic and is_exactly(space.replace_at, jnp.inf)):
            return Shortcut(cheapest_interval, 128)
        return None


class _Tuning(Tuning):
    _optimiser = _Optimiser()
    _optional_fields = ("miss", "false_alarm", "discount_rate")
    _optional_replacement = True

    def _chunk(self, model: "HiddenFailure", policy: Any) -> int:
        if callable(model.miss):
            return 16
        return 512 if isinstance(policy, Periodic) else max(2048 // (policy.times.shape[-1] + 1), 1)


class HiddenFailure(Model[HiddenFailureOutcome]):
    r"""A unit whose failure goes unnoticed until a test finds it, such as a standby pump.

    The unit is replaced when a test reports a failure, rightly or not, and at the policy's
    `replace_at`. The cost rate is the expected cost of such a cycle over its expected length
    (Gong 1983). It takes `Periodic`, `Schedule` and `RepeatingSchedule`.

    A policy that stops testing and never replaces leaves a failed unit in place for good. Its
    availability is then 0, and its cost rate is `costs.downtime`. So `optimize` answers
    `AnySchedule(n, replace=False)` with a `RepeatingSchedule` of `n` free ages.

    With perfect tests every $T$, no replacement age and $S$ the life's survival function,

    $$ \text{unavailability} = 1 - \frac{\int_0^\infty S(t) \, dt}{T \sum_{k \ge 0} S(kT)}. $$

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
        discount_rate: A payment at time t is worth `exp(-discount_rate * t)` now. The cost rate is
            then the steady flow with the same present value as all future payments.

    Examples:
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
    discount_rate: Array | None = eqx.field(
        default=None, converter=as_optional_float, metadata=NON_NEGATIVE, kw_only=True
    )

    policies = (Periodic, Schedule, RepeatingSchedule)
    tuning = _Tuning()

    def __check_init__(self) -> None:
        if isinstance(self.miss, FadingMiss):
            raise ValueError(
                "HiddenFailure.miss must be a probability or a callable, got a FadingMiss, "
                "which needs a delay law"
            )

    def _unit(self) -> Unit:
        return Unit(self.life, self.miss, self.false_alarm, self.discount_rate)

    def _timetable(self, policy: Any) -> Timetable:
        return Timetable.of(policy)

    def expectations(self, policy: Any) -> tuple[Cycle | Discounted, Status]:
        return any_mode(expected_cycle, self._unit(), self._timetable(policy))

    def new_unit(self, policy: Any, key: Array) -> simulator.State:
        return simulator.new_unit(self._unit(), key)

    def next_event(self, policy: Any, state: Any, key: Array) -> tuple[simulator.State, Event]:
        return simulator.next_event(self._unit(), self._timetable(policy), state, key)

    def sample_cycle(self, policy: Any, key: Array) -> Cycle | Discounted:
        books = run_cycle(self, policy, key, ends=simulator.ends_cycle)
        return simulator.as_cycle(self._unit(), books)

    def outcome(self, policy: Any, means: Cycle | Discounted) -> HiddenFailureOutcome:
        table = self._timetable(policy)
        if not isinstance(means, Discounted):
            return self._undiscounted(table, means)
        assert self.discount_rate is not None
        cycle, outcome = means.cycle, self._undiscounted(table, means.cycle)
        cost_rate = self._discounted_rate(table, cycle, means.worth, self.discount_rate)
        cost_rate = with_exact_limit(cost_rate, self.discount_rate, outcome.cost_rate)

        # The last unit of all either works for ever, or is left failed for ever.
        immortal = jnp.maximum(1 - cycle.p_failure - cycle.p_false_alarm, 0.0)
        stranded = jnp.where(_is_lost(cycle), jnp.maximum(cycle.p_failure - cycle.p_detected, 0), 0)
        down = stranded / regular(stranded + immortal)
        endless = means.endless > 0
        lasting = self._undiscounted(table, cycle._replace(p_abandoned=stranded))
        lasting = with_endless_cycle(lasting, endless, table.total == jnp.inf, self.costs)
        lasting = replace(lasting, availability=1 - down, unavailability=down)
        return replace(select(endless, lasting, outcome), cost_rate=cost_rate)

    def _discounted_rate(self, table: Timetable, cycle: Cycle, worth: Cycle, rate: Array) -> Array:
        costs, preventive = self.costs, worth.p_false_alarm + worth.p_planned
        charged = worth.inspections
        if self.as_published:
            tests = table.tests_worth(rate, jnp.where(table.replaces, table.total, 0.0))
            charged -= tests * cycle.p_planned
        cost, downtime = Ledger.of(self).bill(charged, preventive, worth.p_failure, worth.downtime)

        # An abandoned unit adds a time of 1 / rate, so then everything is taken times the rate.
        idle_rate = costs.downtime
        if table.step is not None:
            futile = discount(rate, table.step) / annuity(rate, table.step)
            idle_rate += jnp.where(table.repeats == jnp.inf, costs.inspection * futile, 0.0)
        scale = jnp.where(_is_lost(cycle), rate, 1.0)
        idle = jnp.where(_is_lost(cycle), worth.p_abandoned, 0.0)
        return (scale * cost + idle * idle_rate) / (scale * (worth.uptime + downtime) + idle)

    def _undiscounted(self, table: Timetable, cycle: Cycle) -> HiddenFailureOutcome:
        costs, ledger = self.costs, Ledger.of(self).plain()
        preventive = cycle.p_false_alarm + cycle.p_planned
        charged = cycle.inspections
        if self.as_published:
            charged -= jnp.where(table.replaces, table.total, 0.0) * cycle.p_planned
        cost, downtime = ledger.bill(charged, preventive, cycle.p_failure, cycle.downtime)
        length = cycle.uptime + downtime

        lost = _is_lost(cycle)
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

    def default_space(self) -> Periodic:
        _, typical, late = age_span(self.life)
        shortest = 1e-5 * typical
        if callable(self.miss) or callable(self.false_alarm):
            shortest = 1e-3 * age_range(self.life)[1]
        return Periodic(Between(shortest, jnp.maximum(20 * typical, late)))


def _is_lost(cycle: Cycle) -> Array:
    """Whether sooner or later one unit is left failed, and then decides every long-run rate."""
    return cycle.p_abandoned > by_precision(1e-10, 1e-7)


class _Repeating(HiddenFailure):
    """Reads a `Schedule` as repeating its last interval, so that the optimiser can search it."""

    def _timetable(self, policy: Any) -> Timetable:
        return Timetable.of(recast(policy, RepeatingSchedule))
