"""The replacement model's public face."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._base.input_warnings import warn
from ..._base.module import NON_NEGATIVE, Condition
from ..._base.status import Status
from ..._base.tracing import as_float
from ..._runtime.jacobians import any_mode
from ...decisions.costs import PRICE, Costs
from ...decisions.driver import run_cycle
from ...decisions.events import Event
from ...decisions.ledger import Ledger
from ...decisions.model import Model
from ...decisions.optimiser import Hints, Optimiser, Question, Shortcut, Subject
from ...decisions.outcomes import Optimum, Outcome, per_time
from ...decisions.spaces import Between
from ...decisions.tuning import Tuning
from ...laws import Exponential, Law
from ...records.repairs import is_of_repairs
from .._lives import age_span, is_plain, scan_points
from . import simulator
from .cycle import Cycle, expected_cycle
from .policies import AtAge, Block, MinimalRepair, planned_time
from .solver import cheapest_time
from .worth import Worth

# Above any ratio of the costs of a failure and of a planned replacement that is met in practice.
_BEYOND_FAILURES = 1e6


class ReplacementOutcome(Outcome):
    """The cost rate, which alone is discounted, and expectations over one cycle.

    Attributes:
        cost_rate: The long-run cost per unit of time.
        availability: Always 1, since replacements take no time.
        unavailability: Always 0.
        failure_rate: Failures per unit of working time.
        p_planned: The chance that a cycle ends as planned.
        p_failure: The chance of at least one failure in a cycle.
        failures: Their mean number in a cycle.
        cycle_length: The mean length of a cycle.
        cycle_cost: The mean cost of a cycle.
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


class _Optimiser(Optimiser):
    def solve(self, subject: Subject, question: Question) -> Optimum[Any]:
        if question.space is None:
            subject._draws()._warn_of_repairs(AtAge)
        return super().solve(subject, question)

    def hints(self, model: "Replacement", space: Any) -> Hints:
        bounds = planned_time(space)
        if not isinstance(bounds, Between):
            return Hints()
        return Hints(points=scan_points(model.life, bounds.low, bounds.high, step=0.25))

    def shortcut(self, model: "Replacement", space: Any) -> Shortcut | None:
        searched = space is None or isinstance(planned_time(space), Between)
        if isinstance(space, Block) or not searched:
            return None
        is_light = is_plain(model.life) and model.discount_rate is None
        return Shortcut(cheapest_time, 512 if is_light else 64)


class _Tuning(Tuning):
    _optimiser = _Optimiser()
    _optional_fields = ("discount_rate",)

    def _chunk(self, model: "Replacement", policy: Any) -> int:
        return 32 if isinstance(policy, Block) or model.discount_rate is not None else 1024


class Replacement(Model[ReplacementOutcome]):
    r"""A unit that is never inspected, and whose failure announces itself.

    It takes `AtAge`, `Block` and `MinimalRepair` (Barlow and Proschan 1965). The cost rate is a
    cycle's expected cost over its expected length. With a discount it is the equivalent cost per
    unit of time: the steady flow with the same present value as all future payments.

    With $F$ and $S$ the life's distribution and survival functions, replacing at age $T$ costs

    $$ \text{cost rate} = \frac{c_f \, F(T) + c_p \, S(T)}{\int_0^T S(t) \, dt}, $$

    where $c_f$ and $c_p$ are the costs of a failure and of a preventive replacement.

    Attributes:
        life: The law of a new unit's life.
        costs: `preventive` per planned replacement, and `failure` per replacement or minimal
            repair after a failure. The other two must be 0.
        discount_rate: A payment at time t is worth `exp(-discount_rate * t)` now.

    Examples:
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

    policies = (AtAge, Block, MinimalRepair)
    tuning = _Tuning()

    def _conditions(self) -> Iterator[Condition]:
        if self.costs is None:
            return
        inspection, downtime = self.costs.inspection, self.costs.downtime
        yield Condition("costs.inspection", inspection, inspection == 0, "0: nothing is inspected")
        yield Condition("costs.downtime", downtime, downtime == 0, "0: add it to the other costs")

    def _check_kind(self, policy: Any) -> None:
        super()._check_kind(policy)
        self._warn_of_repairs(type(policy))

    def _warn_of_repairs(self, policy: type) -> None:
        # Without ageing, a repair is as good as a renewal.
        renews = not issubclass(policy, MinimalRepair) and not isinstance(self.life, Exponential)
        if renews and is_of_repairs(self.life):
            warn(
                "this life was fitted to Lifetimes.repairable, where a repair leaves a system as "
                f"old as it was, but {policy.__name__} takes each failure to renew it. That can "
                "understate the cost many times over. Use MinimalRepair, as in "
                "optimize(MinimalRepair(Between(low, high)))"
            )

    def expectations(self, policy: Any) -> tuple[Cycle, Status]:
        return any_mode(expected_cycle, self.life, self.discount_rate, policy)

    def new_unit(self, policy: Any, key: Array) -> simulator.State:
        return simulator.new_unit(self.life, key)

    def next_event(self, policy: Any, state: Any, key: Array) -> tuple[simulator.State, Event]:
        return simulator.next_event(self.life, policy, state, key)

    def sample_cycle(self, policy: Any, key: Array) -> Cycle:
        ends = not isinstance(policy, MinimalRepair) or policy.interval < jnp.inf
        return simulator.as_cycle(run_cycle(self, policy, key, active=ends))

    def _cost(self, failures: Array, planned: Array) -> Array:
        return Ledger.of(self).cost(0.0, planned, failures, 0.0)

    def _cost_rate(self, worth: Worth) -> Array:
        return self._cost(worth.failures, worth.planned) / worth.time

    def outcome(self, policy: Any, means: Cycle) -> ReplacementOutcome:
        cycle = means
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

    def default_space(self) -> AtAge:
        early, _, late = age_span(self.life)
        if not is_plain(self.life):
            # A unit that cannot fail stays until the planned age, so the cost rate falls again long
            # after the last failure, and in the end below every dip.
            immune = self.life.sf(jnp.inf)
            beyond = _BEYOND_FAILURES / jnp.maximum(immune, 1 / _BEYOND_FAILURES)
            late *= jnp.where(immune > 0, beyond, 1.0)
        return AtAge(Between(early, late))
