"""The replacement model's public face."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._numerics.derivatives import any_mode
from ..._numerics.module import NON_NEGATIVE, Condition
from ..._numerics.status import Status
from ..._numerics.tracing import as_float
from ...decisions.costs import PRICE, Costs, priced
from ...decisions.model import Model
from ...decisions.optimiser import Hints, Solver
from ...decisions.outcomes import Outcome, per_time
from ...decisions.spaces import Between
from ...laws import Law
from .._lives import age_span, is_plain, scan_points
from .cycle import Cycle, expected_cycle
from .policies import AtAge, Block, MinimalRepair, planned_time
from .simulator import draw_cycle
from .solver import cheapest_time
from .worth import Worth


class ReplacementOutcome(Outcome):
    """The cost rate, which alone is discounted, and expectations over one cycle.

    `p_failure` is the probability of at least one failure in a cycle, and `p_planned` that of its
    ending as planned. Replacements take no time, so `availability` is 1.
    """

    cost_rate: Array
    availability: Array
    p_planned: Array
    p_failure: Array
    failures: Array
    cycle_length: Array
    cycle_cost: Array
    unavailability: Array
    failure_rate: Array


class Replacement(Model[ReplacementOutcome]):
    """A unit that is never inspected, and whose failure announces itself.

    It takes `AtAge`, `Block` and `MinimalRepair` (Barlow and Proschan 1965). The cost rate is a
    cycle's expected cost over its expected length. With a discount it is the equivalent cost per
    unit of time: the steady flow with the same present value as all future payments.

    Attributes:
        life: The law of a new unit's life.
        costs: `preventive` per planned replacement, and `failure` per replacement or minimal
            repair after a failure. The other two must be 0.
        discount_rate: A payment at time t is worth `exp(-discount_rate * t)` now.

    Example:
        >>> import forestall as fs
        >>> model = fs.Replacement(fs.Weibull(2.5, 1000), fs.Costs(preventive=1, failure=5))
        >>> round(float(model.optimize().policy.age))
        493
    """

    life: Law
    costs: Costs = eqx.field(metadata=PRICE)
    discount_rate: Array = eqx.field(
        default=0.0, converter=as_float, metadata=NON_NEGATIVE, kw_only=True
    )

    _policies = (AtAge, Block, MinimalRepair)
    _optional = ("discount_rate",)

    def _conditions(self) -> Iterator[Condition]:
        if self.costs is None:
            return
        inspection, downtime = self.costs.inspection, self.costs.downtime
        yield Condition("costs.inspection", inspection, inspection == 0, "0: nothing is inspected")
        yield Condition("costs.downtime", downtime, downtime == 0, "0: add it to the other costs")

    def _integrals(self, policy: Any) -> tuple[Cycle, Status]:
        return any_mode(expected_cycle, self.life, self.discount_rate, policy)

    def _draw(self, policy: Any, key: Array) -> Cycle:
        return draw_cycle(self.life, self.discount_rate, policy, key)

    def _cost(self, failures: Array, planned: Array) -> Array:
        return priced(self.costs.failure, failures) + self.costs.preventive * planned

    def _cost_rate(self, worth: Worth) -> Array:
        return self._cost(worth.failures, worth.planned) / worth.time

    def _outcome(self, policy: Any, integrals: Cycle) -> ReplacementOutcome:
        cycle = integrals
        failure_rate = per_time(cycle.failures, cycle.length)
        if isinstance(policy, MinimalRepair):
            endless = cycle.length == jnp.inf
            failure_rate = jnp.where(endless, self.life.hazard(jnp.inf), failure_rate)
        return ReplacementOutcome(
            cost_rate=self._cost_rate(cycle.worth),
            availability=jnp.ones(()),
            p_planned=cycle.p_planned,
            p_failure=cycle.p_failure,
            failures=cycle.failures,
            cycle_length=cycle.length,
            cycle_cost=self._cost(cycle.failures, cycle.p_planned),
            unavailability=jnp.zeros(()),
            failure_rate=failure_rate,
        )

    def _default_space(self) -> AtAge:
        early, _, late = age_span(self.life)
        return AtAge(Between(early, late))

    def _hints(self, space: Any) -> Hints:
        bounds = planned_time(space)
        if not isinstance(bounds, Between):
            return Hints()
        return Hints(points=scan_points(self.life, bounds.low, bounds.high, step=0.25))

    def _chunk(self, policy: Any) -> int:
        return 32 if isinstance(policy, Block) or self.discount_rate is not None else 1024

    def _solver(self, space: Any) -> tuple[Solver, int] | None:
        searched = space is None or isinstance(planned_time(space), Between)
        if isinstance(space, Block) or not searched:
            return None
        return cheapest_time, 512 if is_plain(self.life) and self.discount_rate is None else 64
