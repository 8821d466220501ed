"""The fields and formulas of `WearMonitoring`, which its searches build on."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._base.module import (
    FINITE,
    NON_NEGATIVE,
    Condition,
    expecting,
    replace,
)
from ..._base.status import Status, first_status
from ..._base.tracing import as_float, as_float_by_tag
from ...decisions.costs import PRICE, Costs, RepairTimes
from ...decisions.errors import as_reading_error
from ...decisions.events import Event
from ...decisions.ledger import Ledger, priced
from ...decisions.model import Model
from ...decisions.outcomes import per_time
from ...decisions.spaces import Between
from ...degradation import LinearPath, Process
from ...degradation.course import Course
from ...laws import Law, Normal
from ...laws.edges import regular
from . import simulator
from .history import History, as_history
from .outcome import Events, NextInspection, WearOutcome
from .outlook import CurveOutlook, Outlook, ProcessOutlook
from .scattered import LineOutlook
from .slope import SlopeOutlook
from .weibull_wear import WeibullWear, start_of


class WearBase(Model[WearOutcome]):
    """A unit with its readings, up to its next inspection. See `WearMonitoring`."""

    wear: WeibullWear | Process = eqx.field(
        metadata=expecting("a WeibullWear or a process such as GammaProcess")
    )
    defect_level: Array = eqx.field(converter=as_float_by_tag, metadata=FINITE)
    failure_level: Array = eqx.field(converter=as_float_by_tag, metadata=FINITE)
    costs: Costs = eqx.field(metadata=PRICE)
    repair_times: RepairTimes = eqx.field(default_factory=RepairTimes, metadata=PRICE, kw_only=True)
    inspection_time: Array = eqx.field(
        default=0.0, converter=as_float, metadata=NON_NEGATIVE | PRICE, kw_only=True
    )
    history: History = eqx.field(default_factory=lambda: as_history([], []), kw_only=True)
    noise: Law | None = eqx.field(default=None, converter=as_reading_error, kw_only=True)

    policies = (NextInspection,)

    def __check_init__(self) -> None:
        laws = (getattr(self.wear, "slope", None), self.noise)
        if self.noise is not None and not all(isinstance(law, Normal) for law in laws):
            raise TypeError(
                "WearMonitoring.noise must be a Normal law or a number, and needs a LinearPath "
                "with a Normal slope as the wear: fit(LinearPath, readings) gives both"
            )
        if self.noise is None and isinstance(self.wear, LinearPath):
            Course(self.wear).require_common_start("Without noise=, WearMonitoring")

    def _conditions(self) -> Iterator[Condition]:
        initial, defect, failure = start_of(self.wear), self.defect_level, self.failure_level
        if isinstance(self.wear, Process):
            yield from Course(self.wear).level_conditions("failure_level", failure)
        rising, falling = initial < defect, initial > defect
        yield Condition(
            "defect_level",
            defect,
            (rising & (defect <= failure)) | (falling & (defect >= failure)),
            "between wear.initial and failure_level (if readings fall, set initial to the "
            "reading of a new unit)",
        )

    def _warn_of_input(self) -> None:
        if isinstance(self.wear, Process):
            Course(self.wear).warn_of_direction("failure_level", self.failure_level)

    def _outlook(self) -> Outlook:
        outlook = self._outlook_of_wear()
        return replace(outlook, has_trend=outlook.has_trend & ~self.history._is_blank)

    def _outlook_of_wear(self) -> Outlook:
        levels = (self.defect_level, self.failure_level)
        if isinstance(self.wear, WeibullWear):
            return CurveOutlook.of(self.wear, levels, self.history)
        if isinstance(self.wear, LinearPath) and isinstance(self.noise, Normal):
            kind = SlopeOutlook if Course(self.wear).spread is None else LineOutlook
            return kind.learnt(self.wear, self.noise, levels, self.history)
        return ProcessOutlook.of(self.wear, levels, self.history)

    def expectations(self, policy: NextInspection) -> tuple[Events, Status]:
        events, converged = self._outlook().events(policy.interval)
        return events, first_status((~converged, Status.NOT_CONVERGED))

    def outcome(self, policy: NextInspection, means: Events) -> WearOutcome:
        ledger, outlook = Ledger.of(self), self._outlook()
        # An endless interval is priced by one unit of time in its long run.
        endless = policy.interval == jnp.inf
        uptime = jnp.where(endless, 1.0, policy.interval)
        inspections = jnp.where(endless, 0.0, means.p_no_defect + means.p_detected)
        failures = jnp.where(endless, means.late_rate, means.failures)

        cost, downtime = ledger.bill(inspections, means.p_detected, failures)
        length = uptime + downtime

        lifelong = priced(ledger.bill(0.0, 0.0, 1.0).cost, means.failures)
        lam, rho = outlook.curve() if isinstance(outlook, CurveOutlook) else (None, None)
        return WearOutcome(
            cost_rate=jnp.where(length > 0, cost / regular(length), jnp.inf),
            p_no_defect=means.p_no_defect,
            p_detected=means.p_detected,
            p_failure=means.p_failure,
            failures=means.failures,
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

    def new_unit(self, policy: NextInspection, key: Array) -> simulator.State:
        return simulator.State(policy.interval, jnp.asarray(False))

    def next_event(self, policy: Any, state: Any, key: Array) -> tuple[simulator.State, Event]:
        return simulator.next_event(self._outlook(), state, key)

    def default_space(self) -> NextInspection:
        outlook = self._outlook()
        low, _, high = outlook.default_range(outlook.endless(jnp.asarray(True)).late_rate)
        return NextInspection(Between(low, high))
