"""The next inspection of a unit whose wear is measured."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from ..._numerics.batching import map_batch
from ..._numerics.derivatives import isolate
from ..._numerics.module import (
    FINITE,
    NON_NEGATIVE,
    Condition,
    expecting,
    is_valid,
    replace,
    unchecked,
)
from ..._numerics.status import Status, first_status
from ..._numerics.tracing import as_float, compiled
from ...decisions.constraints import Constraint, Objective
from ...decisions.costs import PRICE, Costs, RepairTimes, priced
from ...decisions.errors import as_reading_error
from ...decisions.model import Model
from ...decisions.optimiser import Hints
from ...decisions.outcomes import Optimum, per_time
from ...decisions.spaces import Between, is_searched
from ...degradation import LinearPath, Process
from ...laws import Law, Normal
from ...laws.edges import regular
from .doubts import doubt_readings, doubt_waits
from .general_search import general_minimum
from .history import History, as_history
from .outcome import Events, NextInspection, Wait, WearOutcome
from .outlook import CurveOutlook, Outlook, ProcessOutlook
from .search import first_minimum, is_risk_cap, replace_due_units
from .simulator import draw_events
from .slope import SlopeOutlook
from .weibull_wear import WeibullWear


class WearMonitoring(Model[WearOutcome]):
    """When to measure a unit next, given its readings so far (Christer and Wang 1995).

    The next inspection replaces a unit found at or past `defect_level`. A unit that reaches
    `failure_level` sooner fails, is replaced at once, and that inspection is dropped. Over an
    interval t, with no downtime,

        cost_rate = (inspection p_no_defect + (inspection + preventive) p_detected
                     + failure failures) / t.

    `optimize` finds the first local minimum along the interval. Long intervals can look cheap,
    since no inspection is charged after a failure. If one scores lower, the status is
    `LOCAL_OPTIMUM`. Near the defect level that minimum vanishes, so no unit waits longer than it
    would with less wear: where that shortens the wait, the status is `CONSTRAINED`. A unit at or
    past the defect level gets the interval 0 and `ACT_NOW`. Where failures matter, pass
    `subject_to=AtMost("p_failure", ...)`.

    Attributes:
        wear: A `WeibullWear`, which follows each unit's own trend, or a degradation process.
        defect_level: The reading at which an inspection replaces the unit.
        failure_level: The reading at which it fails. Readings may rise or fall towards it.
        costs: All four are charged.
        repair_times: The downtime of each kind of replacement.
        inspection_time: The downtime of an inspection.
        history: The readings, which `given` sets. Without any, the unit is new.
        noise: The `Normal` error of a reading, or its standard deviation. It needs a `LinearPath`
            with a `Normal` slope, and each unit's slope is then learnt from all its readings.

    Example:
        >>> costs = Costs(inspection=20, preventive=80, failure=200)
        >>> model = WearMonitoring(WeibullWear(0.55, 1.2), 18, 20, costs)
        >>> model.given(times=[4, 8], readings=[3, 8]).optimize().policy.interval
    """

    wear: WeibullWear | Process = eqx.field(
        metadata=expecting("a WeibullWear or a process such as GammaProcess")
    )
    defect_level: Array = eqx.field(converter=as_float, metadata=FINITE)
    failure_level: Array = eqx.field(converter=as_float, metadata=FINITE)
    costs: Costs = eqx.field(metadata=PRICE)
    repair_times: RepairTimes = eqx.field(default_factory=RepairTimes, metadata=PRICE, kw_only=True)
    inspection_time: Array = eqx.field(
        default=0.0, converter=as_float, metadata=NON_NEGATIVE | PRICE, kw_only=True
    )
    history: History = eqx.field(default_factory=lambda: as_history([], []), kw_only=True)
    noise: Law | None = eqx.field(default=None, converter=as_reading_error, kw_only=True)

    _policies = (NextInspection,)

    def __check_init__(self) -> None:
        laws = (getattr(self.wear, "slope", None), self.noise)
        if self.noise is not None and not all(isinstance(law, Normal) for law in laws):
            raise TypeError(
                "WearMonitoring.noise must be a Normal law or a number, and needs a LinearPath "
                "with a Normal slope as the wear: fit(LinearPath, readings) gives both"
            )

    def _conditions(self) -> Iterator[Condition]:
        initial, defect, failure = self.wear.initial, self.defect_level, self.failure_level
        if isinstance(self.wear, Process):
            yield from self.wear._level_conditions("failure_level", failure)
        rising, falling = initial < defect, initial > defect
        yield Condition(
            "defect_level",
            defect,
            (rising & (defect <= failure)) | (falling & (defect >= failure)),
            "between wear.initial and failure_level (if readings fall, set initial to the "
            "reading of a new unit)",
        )

    def given(self, times: Any, readings: Any = None) -> "WearMonitoring":
        """The same model, for the unit or the fleet with these readings.

        Args:
            times: The unit's age at each reading, in any order. For a fleet, one row per unit, or
                one row that all share. Rows may be lists of different lengths. Or pass `Readings`
                alone, for a fleet in the order of its `units`.
            readings: The readings, laid out like `times`. NaN marks a missing one.
        """
        if readings is None:
            if not hasattr(times, "histories"):
                raise TypeError("given takes times and readings, or one Readings")
            times, readings = times.histories()
        model = replace(self, history=as_history(times, readings))
        doubt_readings(model)
        return model

    def p_failures(self, policy: NextInspection, count: ArrayLike) -> Array:
        """The chance of exactly `count` failures before the next inspection, (5) of the paper.

        `count` broadcasts with the model and the policy. The result is NaN for an infinite
        interval, and wherever `evaluate` has no result either.
        """
        self._check_policy(policy)
        count = as_float(count)
        self._require(Condition("p_failures: count", count, _is_count(count), "0, 1, 2, ..."))
        return _p_failures(self, self._lean(policy), count)

    def _optimize(
        self, space: Any, objective: Objective, constraints: tuple[Constraint, ...], never: bool
    ) -> Optimum[Any]:
        ranged = space is None or isinstance(space.interval, Between)
        if ranged and all(map(is_risk_cap, constraints)):
            best = first_minimum(self, space, constraints, objective, never=never)
        else:
            best = general_minimum(self, space, constraints, objective, never=never)
        doubt_waits(self, best.policy.interval)
        return best

    def _optimize_ensemble(
        self, ensemble: Any, space: Any, objective: Objective, constraints: Any, never: bool
    ) -> Optimum[Any]:
        return general_minimum(ensemble, space, constraints, objective, never=never)

    def _finished(self, best: Optimum[Any]) -> Optimum[Any]:
        return replace_due_units(self, best)

    def _outlook(self) -> Outlook:
        levels = (self.defect_level, self.failure_level)
        if isinstance(self.wear, WeibullWear):
            return CurveOutlook.of(self.wear, levels, self.history)
        if isinstance(self.wear, LinearPath) and isinstance(self.noise, Normal):
            return SlopeOutlook.learnt(self.wear, self.noise, levels, self.history)
        return ProcessOutlook.of(self.wear, levels, self.history)

    def _lean(self, policy: Any) -> Any:
        if is_searched(policy.interval):
            return policy
        return unchecked(Wait, interval=policy.interval)

    def _integrals(self, policy: NextInspection) -> tuple[Events, Status]:
        events, converged = self._outlook().events(policy.interval)
        return events, first_status((~converged, Status.NOT_CONVERGED))

    def _outcome(self, policy: NextInspection, integrals: Events) -> WearOutcome:
        costs, times, outlook = self.costs, self.repair_times, self._outlook()
        # An endless interval is priced by one unit of time in its long run.
        endless = policy.interval == jnp.inf
        uptime = jnp.where(endless, 1.0, policy.interval)
        inspections = jnp.where(endless, 0.0, integrals.p_no_defect + integrals.p_detected)
        failures = jnp.where(endless, integrals.late_rate, integrals.failures)

        downtime = self.inspection_time * inspections + times._total(integrals.p_detected, failures)
        cost = costs._total(inspections, integrals.p_detected, failures, downtime)
        length = uptime + downtime

        per_failure = costs.failure + costs.downtime * times.failure
        lifelong = priced(per_failure, integrals.failures)
        lam, rho = outlook.curve() if isinstance(outlook, CurveOutlook) else (None, None)
        return WearOutcome(
            cost_rate=jnp.where(length > 0, cost / regular(length), jnp.inf),
            p_no_defect=integrals.p_no_defect,
            p_detected=integrals.p_detected,
            p_failure=integrals.p_failure,
            failures=integrals.failures,
            availability=1 - downtime / regular(length),
            cycle_cost=jnp.where(endless, lifelong, cost),
            cycle_length=jnp.where(endless, jnp.inf, length),
            lam=lam,
            rho=rho,
            unavailability=downtime / regular(length),
            failure_rate=per_time(failures, uptime),
            status=first_status(
                (~outlook.has_trend & (policy.interval > 0), Status.NO_TREND),
                (outlook.is_due, Status.ACT_NOW),
                (policy.interval == 0, Status.INVALID_INPUT),
            ),
        )

    def _draw(self, policy: NextInspection, key: Array) -> Events:
        return draw_events(self._outlook(), policy.interval, key)

    def _default_space(self) -> NextInspection:
        outlook = self._outlook()
        low, _, high = outlook.default_range(outlook.endless(jnp.asarray(True)).late_rate)
        return NextInspection(Between(low, high))

    def _hints(self, space: NextInspection) -> Hints:
        points = 16 * jnp.log(space.interval.high / space.interval.low)
        return Hints(points=jnp.clip(jnp.ceil(points), 32, 1024), first_minimum=True)


def _is_count(count: Array) -> Array:
    return (count >= 0) & (count == jnp.floor(count)) & (count < jnp.inf)


@compiled
def _p_failures(model: WearMonitoring, policy: NextInspection, count: Array) -> Array:
    def element(model: WearMonitoring, policy: NextInspection, count: Array) -> Array:
        valid = is_valid((model, policy)) & _is_count(count) & (policy.interval < jnp.inf)
        model, policy = isolate((model, policy), valid)
        outlook = model._outlook()
        chance, converged = outlook.p_count(policy.interval, jax.lax.stop_gradient(count))
        return jnp.where(valid & converged & outlook.has_trend, chance, jnp.nan)

    return map_batch(element, model, policy, count, chunk=8)
