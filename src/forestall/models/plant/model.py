"""The plant model's public face."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import NON_NEGATIVE, PROBABILITY, replace
from ..._base.status import Status, first_status
from ..._base.tracing import as_float, as_optional_float, is_traced
from ..._runtime.jacobians import any_mode
from ...decisions.costs import PRICE, Costs, RepairTimes
from ...decisions.errors import as_miss, is_constant
from ...decisions.events import Event
from ...decisions.ledger import Ledger
from ...decisions.model import Model
from ...decisions.optimiser import Hints, Optimiser
from ...decisions.outcomes import Outcome
from ...decisions.policies import Periodic
from ...decisions.spaces import Between, is_searched
from ...decisions.tuning import Tuning
from ...laws import Law
from .._discounting import with_exact_limit
from .._lives import age_range, age_span, scan_points, widening_for
from .defect_outcome import DefectOutcome, expected_outcome
from .simulator import State, draw_outcome, draw_worth, next_event
from .worth import Stoppages, Worth, expected_worth

_Means = DefectOutcome | tuple[DefectOutcome, Worth]


class PlantOutcome(Outcome):
    """Long-run rates, the outcome of a defect, and expectations over one inspection interval.

    Attributes:
        cost_rate: The long-run cost per unit of time. It alone is discounted.
        availability: The share of time spent working.
        unavailability: The share of time spent not working.
        failure_rate: Failures per unit of working time.
        p_detected: The chance that a defect is found in time.
        p_failure: The chance that a defect causes a failure.
        inspections: Their number in one interval: 1, or 0 if the plant is never inspected.
        failures: Their mean number in one interval.
        repairs: The mean number of defects found in one interval.
        downtime: The mean time for which the plant is stopped in one interval.
        cycle_length: The interval plus that downtime.
        cycle_cost: The mean cost of one interval.
    """

    cost_rate: Array
    availability: Array
    unavailability: Array
    p_detected: Array
    p_failure: Array
    failure_rate: Array
    inspections: Array
    failures: Array
    repairs: Array
    downtime: Array
    cycle_length: Array
    cycle_cost: Array


class _Optimiser(Optimiser):
    def hints(self, model: "Plant", space: Any) -> Hints:
        if not isinstance(space.interval, Between):
            return Hints()
        low, high = space.interval.low, space.interval.high
        # Averaging over the defect's origin smooths the cost, however narrow the delay is.
        points = jnp.minimum(scan_points(model.delay, low, high, step=0.25), 256)
        return Hints(points=points, widening=widening_for(model.miss))


class _Tuning(Tuning):
    _optimiser = _Optimiser()
    _optional_fields = ("miss", "discount_rate")

    def _prices(self, model: "Plant") -> list[str]:
        # Every stop puts off the later payments, which matters under a discount.
        return super()._prices(model) if model.discount_rate is None else ["costs"]

    def _chunk(self, model: "Plant", policy: Any) -> int:
        if model.miss is None or is_constant(model.miss):
            return 256 if model.discount_rate is None else 64
        return 4


class Plant(Model[PlantOutcome]):
    r"""A system in which defects keep arising, as in Christer's delay-time model.

    Each defect causes a failure after its own `delay`, unless an inspection finds it first.
    Repairs remove one defect and never renew the plant. It takes `Periodic`, without
    `replace_at`. `simulate` follows one defect for each of its `cycles`.

    With perfect inspections every $T$, a defect rate $k$ and $F$ the delay's distribution function,

    $$ \text{failures per interval} = k \int_0^T F(h) \, dh. $$

    Attributes:
        defect_rate: The rate of the Poisson process of defects, per unit of running time.
        delay: The law of the time from a defect to its failure, also known as the P-F interval.
        costs: `preventive` is paid per defect found and `failure` per failure. `downtime` is
            charged while an inspection or a repair stops the plant.
        miss: The probability that an inspection overlooks a defect: a number, a `FadingMiss`, or
            a callable of `(age, defect_age)`. A plant has no age, so both are the defect's.
        inspection_time: How long an inspection stops the plant.
        repair_times: How long a repair stops it, for a defect found and for a failure.
        discount_rate: A payment at time t is worth `exp(-discount_rate * t)` now. The cost rate is
            then the steady flow with the same present value as all future payments, for a plant
            that starts free of defects.

    Examples:
        >>> import forestall as fs
        >>> costs = fs.Costs(inspection=10, preventive=5, failure=100)
        >>> plant = fs.Plant(0.1, fs.Exponential(20), costs, miss=0.2)
        >>> failures = plant.evaluate(fs.Periodic(7)).failures
    """

    defect_rate: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE | PRICE)
    delay: Law
    costs: Costs = eqx.field(metadata=PRICE)
    miss: Any = eqx.field(default=0.0, converter=as_miss, metadata=PROBABILITY, kw_only=True)
    inspection_time: Array = eqx.field(
        default=0.0, converter=as_float, metadata=NON_NEGATIVE | PRICE, kw_only=True
    )
    repair_times: RepairTimes = eqx.field(default_factory=RepairTimes, metadata=PRICE, kw_only=True)
    discount_rate: Array | None = eqx.field(
        default=None, converter=as_optional_float, metadata=NON_NEGATIVE, kw_only=True
    )

    policies = (Periodic,)
    tuning = _Tuning()
    _draws_discount = True

    def _check_kind(self, policy: Any) -> None:
        super()._check_kind(policy)
        end = policy.replace_at
        if is_searched(end) or not (is_traced(end) or np.all(np.isinf(end))):
            raise ValueError(f"Periodic.replace_at must be inf for a Plant, got {end}")

    def _stoppages(self) -> Stoppages:
        times = self.repair_times
        return Stoppages(self.defect_rate, self.inspection_time, times.preventive, times.failure)

    def expectations(self, policy: Any) -> tuple[_Means, Status]:
        defects = self.delay, self.miss, policy.interval
        defect, status = any_mode(expected_outcome, *defects)
        if self.discount_rate is None:
            return defect, status
        steady = jax.lax.stop_gradient(defect)
        worth = any_mode(expected_worth, *defects, self._stoppages(), self.discount_rate, steady)
        return (defect, worth), status

    def new_unit(self, policy: Any, key: Array) -> State:
        return State(*[jnp.zeros(())] * 3)

    def next_event(self, policy: Any, state: Any, key: Array) -> tuple[State, Event]:
        interval = jnp.where(policy.replace_at == jnp.inf, policy.interval, jnp.nan)
        return next_event(self.delay, self.miss, interval, self.defect_rate, state, key)

    def sample_cycle(self, policy: Any, key: Array) -> _Means:
        defects = self.delay, self.miss, policy.interval
        defect = draw_outcome(*defects, key)
        if self.discount_rate is None:
            return defect
        key = jax.random.fold_in(key, 3)
        return defect, draw_worth(*defects, self._stoppages(), self.discount_rate, key)

    def outcome(self, policy: Any, means: _Means) -> PlantOutcome:
        if isinstance(means, DefectOutcome):
            return self._undiscounted(policy, means)
        (defect, worth), rate = means, self.discount_rate
        assert rate is not None
        outcome = self._undiscounted(policy, defect)
        cost = Ledger.of(self).bill(worth.inspections, worth.repairs, worth.failures).cost
        cost_rate = with_exact_limit(cost / worth.time, rate, outcome.cost_rate)
        return replace(outcome, cost_rate=cost_rate)

    def _undiscounted(self, policy: Any, means: DefectOutcome) -> PlantOutcome:
        never = policy.interval == jnp.inf
        interval = jnp.where(never, 1.0, policy.interval)

        # Rates per unit of running time stay finite when the plant is never inspected.
        inspections = jnp.where(never, 0.0, 1 / interval)
        repairs, failures = (self.defect_rate * share for share in means)
        cost, stopped = Ledger.of(self).plain().bill(inspections, repairs, failures)

        def per_interval(rate: Array) -> Array:
            return jnp.where(never & (rate > 0), jnp.inf, rate * interval)

        return PlantOutcome(
            cost_rate=cost / (1 + stopped),
            availability=1 / (1 + stopped),
            unavailability=stopped / (1 + stopped),
            p_detected=means.p_detected,
            p_failure=means.p_failure,
            failure_rate=failures,
            inspections=per_interval(inspections),
            failures=per_interval(failures),
            repairs=per_interval(repairs),
            downtime=per_interval(stopped),
            cycle_length=per_interval(1 + stopped),
            cycle_cost=per_interval(cost),
            status=first_status((policy.replace_at < jnp.inf, Status.INVALID_INPUT)),
        )

    def default_space(self) -> Periodic:
        _, typical, late = age_span(self.delay)
        shortest = age_range(self.delay)[1] / 200 if callable(self.miss) else typical / 10_000
        return Periodic(Between(shortest, jnp.maximum(100 * typical, late)))
