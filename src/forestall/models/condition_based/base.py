"""The fields of `ConditionBased`, and the prices that it puts on the cycle of any policy."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._base.module import FINITE, NON_NEGATIVE, Condition, expecting
from ..._base.tracing import as_float, as_float_by_tag, as_optional_float, by_precision
from ...decisions.costs import PRICE, Costs, RepairTimes
from ...decisions.errors import as_reading_error
from ...decisions.ledger import Ledger
from ...decisions.model import Model
from ...decisions.outcomes import per_time
from ...degradation.course import Course
from ...degradation.jumps import JumpProcess
from ...degradation.linear import LinearPath
from ...degradation.wiener import WienerProcess
from ...laws import Law
from ...laws.limited_failure import never_infinite
from .cycle import Cycle, Means
from .outcome import ConditionBasedOutcome


class Monitored(Model[ConditionBasedOutcome]):
    """A unit whose wear is read at inspections. See `ConditionBased`."""

    process: JumpProcess | WienerProcess | LinearPath = eqx.field(
        metadata=expecting(
            "a GammaProcess, an InverseGaussianProcess, a WienerProcess or a LinearPath"
        )
    )
    failure_level: Array = eqx.field(converter=as_float_by_tag, metadata=FINITE)
    costs: Costs = eqx.field(metadata=PRICE)
    hidden_failure: bool = eqx.field(default=False, converter=bool, static=True, kw_only=True)
    noise: Law | None = eqx.field(default=None, converter=as_reading_error, kw_only=True)
    repair_times: RepairTimes = eqx.field(default_factory=RepairTimes, metadata=PRICE, kw_only=True)
    discount_rate: Array | None = eqx.field(
        default=None, converter=as_optional_float, metadata=NON_NEGATIVE, kw_only=True
    )

    def _conditions(self) -> Iterator[Condition]:
        Course(self.process).require_common_start("ConditionBased")
        yield from Course(self.process).level_conditions("failure_level", self.failure_level)
        yield from never_infinite("noise", self.noise)

    def _warn_of_input(self) -> None:
        Course(self.process).warn_of_direction("failure_level", self.failure_level)

    def _spending(
        self, cycle: Cycle, rate: Array | None, idle: Array | bool
    ) -> tuple[Array, Array, Array]:
        """A cycle's inspections, downtime and cost. It is discounted at `rate`, as they are."""
        ledger, inspections, unnoticed = Ledger.of(self)._replace(rate=rate), cycle.readings, None
        if self.hidden_failure:
            inspections, unnoticed = inspections + cycle.p_failure - cycle.p_late, cycle.overrun
        inspections, preventive = (
            jnp.where(idle, 0.0, inspections),
            cycle.p_detected + cycle.p_planned,
        )
        cost, downtime = ledger.bill(inspections, preventive, cycle.p_failure, unnoticed)
        return inspections, downtime, cost

    def _cost_and_length(self, worth: Cycle, idle: Array | bool = False) -> tuple[Array, Array]:
        """Those of a cycle at the model's discount. Their ratio is the cost rate."""
        _, downtime, cost = self._spending(worth, self.discount_rate, idle)
        return cost, worth.uptime + downtime

    def _outcome(self, means: Means, idle: Array, abandoned: Array) -> ConditionBasedOutcome:
        """That of a unit that is never inspected if `idle`, nor ever visited if `abandoned`."""
        cycle, costs = means.cycle, self.costs
        inspections, downtime, cost = self._spending(cycle, None, idle)
        length = cycle.uptime + downtime
        # A hidden failure that nobody looks for lasts for ever.
        lost = abandoned & self.hidden_failure
        cost_rate = jnp.where(lost, costs.downtime, cost / length)
        if (worth := means.worth) is not None and (rate := self.discount_rate) is not None:
            present_cost, present_length = self._cost_and_length(worth, idle)
            failing = worth.p_failure + rate * worth.overrun
            cost_rate = jnp.where(lost, costs.downtime * failing, present_cost / present_length)
            if means.rounding is not None:
                blurred = (
                    costs.preventive * means.rounding > by_precision(1e-6, 1e-3) * present_cost
                )
                cost_rate = jnp.where(blurred, jnp.nan, cost_rate)
        return ConditionBasedOutcome(
            cost_rate=cost_rate,
            availability=jnp.where(lost, 0.0, cycle.uptime / length),
            p_detected=cycle.p_detected,
            p_failure=cycle.p_failure,
            inspections=inspections,
            uptime=cycle.uptime,
            cycle_length=jnp.where(lost, jnp.inf, length),
            cycle_cost=jnp.where(lost, jnp.where(costs.downtime > 0, jnp.inf, 0.0), cost),
            unavailability=jnp.where(lost, 1.0, downtime / length),
            failure_rate=per_time(cycle.p_failure, cycle.uptime),
            p_planned=as_float(cycle.p_planned),
        )
