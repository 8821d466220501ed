"""The delay-time model's public face."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ..._base.module import NON_NEGATIVE, PROBABILITY, as_count, is_valid, replace
from ..._base.status import Status
from ..._base.tracing import as_optional_float
from ..._numerics.elementary import log
from ..._runtime.batching import map_batch
from ..._runtime.programs import compiled
from ...decisions.costs import PRICE, Costs, RepairTimes
from ...decisions.driver import run_cycle
from ...decisions.errors import as_false_alarm, as_miss
from ...decisions.events import Event
from ...decisions.ledger import Ledger
from ...decisions.model import Model
from ...decisions.optimiser import Hints, Optimiser
from ...decisions.outcomes import Outcome, per_time
from ...decisions.policies import Periodic, Schedule, inspection_age, inspection_count
from ...decisions.spaces import Between
from ...decisions.tuning import Tuning
from ...laws import Law
from .._discounting import Discounted, with_endless_cycle, with_exact_limit
from .._lives import age_span, finite_quantile, inspection_hints, widening_for
from . import simulator
from .cycle import expected_cycle
from .failure_law import FailureTime
from .unit import Cycle, Unit

_MAX_COUNTED = 1_000_000


class DelayTimeOutcome(Outcome):
    """Long-run rates, and expectations over one cycle from a replacement to the next.

    Attributes:
        cost_rate: The long-run cost per unit of time. It alone is discounted.
        availability: The share of time spent working.
        unavailability: The share of time spent not working.
        failure_rate: Failures per unit of working time.
        p_detected: The chance that a cycle ends because an inspection finds a defect.
        p_false_alarm: The chance that it ends with a false alarm.
        p_planned: The chance that it ends at `replace_at`.
        p_failure: The chance that it ends in failure.
        inspections: Their mean number in a cycle.
        uptime: The mean working time in a cycle.
        cycle_length: The mean length of a cycle, with its replacement.
        cycle_cost: The mean cost of a cycle.
    """

    cost_rate: Array
    availability: Array
    p_detected: Array
    p_false_alarm: Array
    p_planned: Array
    p_failure: Array
    inspections: Array
    uptime: Array
    cycle_length: Array
    cycle_cost: Array
    unavailability: Array
    failure_rate: Array


class _Optimiser(Optimiser):
    def chunk(self, model: "DelayTime", space: Any) -> int:
        return 16 if space is None or isinstance(space, Periodic) else 1

    def hints(self, model: "DelayTime", space: Any) -> Hints:
        def ages(share: Array) -> Array:
            return jnp.add(*_durations(model, share))

        if not isinstance(space, Periodic | Schedule):
            return Hints(ages=ages, starts=2)
        widening = widening_for(model.miss, model.false_alarm)
        return inspection_hints(space, 0.12, widening, model.onset, model.delay)


class _Tuning(Tuning):
    _optimiser = _Optimiser()
    _optional_fields = ("discount_rate",)
    _optional_replacement = True

    def _chunk(self, model: "DelayTime", policy: Any) -> int:
        if isinstance(policy, Periodic):
            return 64 if callable(model.miss) else 128
        return max(256 // (policy.times.shape[-1] + 1), 1)

    def _effort(self, model: "DelayTime", policy: Any) -> Callable[[Any, Any], Array] | None:
        return _periodic_effort if isinstance(policy, Periodic) else None


class DelayTime(Model[DelayTimeOutcome]):
    r"""A unit that develops a detectable defect at `onset` and fails a `delay` later.

    A failure announces itself. The unit is replaced when it fails, when an inspection reports a
    defect, rightly or not, and at the policy's `replace_at`. The cost rate is the expected cost
    of such a cycle over its expected length (Okumura 1997). It takes `Periodic` and `Schedule`.

    With $f$ the density of the onset, $S$ the delay's survival function and $m$ a constant miss,
    the inspection at age $t_k$ finds a defect with the probability

    $$ (1 - m) \sum_{j \le k} m^{k-j} \int_{t_{j-1}}^{t_j} f(x) \, S(t_k - x) \, dx $$

    if there are no false alarms.

    Attributes:
        onset: The law of the age at which the defect arises.
        delay: The law of the time from the defect to failure, also known as the P-F interval.
        costs: `downtime` is charged while a replacement takes place.
        miss: The probability that an inspection overlooks a defect: a number, a `FadingMiss`,
            or a callable of `(age, defect_age)`.
        false_alarm: The probability that it condemns a sound unit: a number, a
            `RisingFalseAlarm`, or a callable of `(age)`.
        repair_times: How long replacements take.
        discount_rate: A payment at time t is worth `exp(-discount_rate * t)` now. The cost rate is
            then the steady flow with the same present value as all future payments.

    Examples:
        >>> import forestall as fs
        >>> costs = fs.Costs(inspection=1, preventive=20, failure=200)
        >>> model = fs.DelayTime(fs.Weibull(2.5, 500), fs.Weibull(1.5, 60), costs, miss=0.2)
        >>> outcome = model.evaluate(fs.Periodic(interval=50))
    """

    onset: Law
    delay: Law
    costs: Costs = eqx.field(metadata=PRICE)
    miss: Any = eqx.field(default=0.0, converter=as_miss, metadata=PROBABILITY, kw_only=True)
    false_alarm: Any = eqx.field(
        default=0.0, converter=as_false_alarm, metadata=PROBABILITY, kw_only=True
    )
    repair_times: RepairTimes = eqx.field(default_factory=RepairTimes, metadata=PRICE, kw_only=True)
    discount_rate: Array | None = eqx.field(
        default=None, converter=as_optional_float, metadata=NON_NEGATIVE, kw_only=True
    )

    policies = (Periodic, Schedule)
    tuning = _Tuning()

    def time_to_failure(self) -> Law:
        """The law of onset plus delay: the life of a unit that is left alone.

        Returns:
            A law, which any model takes.
        """
        return FailureTime(self.onset, self.delay)

    def inspection_counts(
        self, policy: Periodic | Schedule, *, up_to: int
    ) -> Float[Array, "... n"]:
        """The probabilities that a cycle holds 0, 1, ..., `up_to` inspections: Okumura's (26).

        What they leave of 1 is the probability of more.

        Args:
            policy: The inspections and the replacement age.
            up_to: The largest count.

        Returns:
            The probabilities, along a last axis of length `up_to + 1`.
        """
        self._check_policy(policy)
        return _inspection_counts(self, policy, up_to=as_count("up_to", up_to, 0, _MAX_COUNTED))

    def _unit(self) -> Unit:
        return Unit(self.onset, self.delay, self.miss, self.false_alarm, self.discount_rate)

    def expectations(self, policy: Any) -> tuple[Cycle | Discounted, Status]:
        return expected_cycle(self._unit(), policy)

    def new_unit(self, policy: Any, key: Array) -> simulator.State:
        return simulator.new_unit(self._unit(), key)

    def next_event(self, policy: Any, state: Any, key: Array) -> tuple[simulator.State, Event]:
        return simulator.next_event(self._unit(), policy, state, key)

    def sample_cycle(self, policy: Any, key: Array) -> Cycle | Discounted:
        return simulator.as_cycle(self._unit(), policy, run_cycle(self, policy, key))

    def outcome(self, policy: Any, means: Cycle | Discounted) -> DelayTimeOutcome:
        if not isinstance(means, Discounted):
            return self._undiscounted(means)
        outcome, worth, rate = self._undiscounted(means.cycle), means.worth, self.discount_rate
        assert rate is not None
        cost, downtime = Ledger.of(self).bill(worth.inspections, worth.preventive, worth.p_failure)
        cost_rate = with_exact_limit(cost / (worth.uptime + downtime), rate, outcome.cost_rate)
        # A cycle with no end has no replacement age, so a periodic plan inspects it for ever.
        inspected = isinstance(policy, Periodic) and policy.interval < jnp.inf
        outcome = with_endless_cycle(outcome, means.endless > 0, inspected, self.costs)
        return replace(outcome, cost_rate=cost_rate)

    def _undiscounted(self, cycle: Cycle) -> DelayTimeOutcome:
        ledger = Ledger.of(self).plain()
        cost, downtime = ledger.bill(cycle.inspections, cycle.preventive, cycle.p_failure)
        length = cycle.uptime + downtime
        return DelayTimeOutcome(
            cost_rate=cost / length,
            availability=cycle.uptime / length,
            cycle_length=length,
            cycle_cost=cost,
            unavailability=downtime / length,
            failure_rate=per_time(cycle.p_failure, cycle.uptime),
            **cycle._asdict(),
        )

    def default_space(self) -> Periodic:
        onset, delay = _durations(self, 0.5)
        life = onset + delay
        shortest = jnp.clip(delay / 50, life * 1e-6, life / 200)
        return Periodic(Between(shortest, age_span(self.onset)[2] + age_span(self.delay)[2]))


def _durations(model: DelayTime, share: ArrayLike) -> list[Array]:
    """A quantile of the onset and of the delay, among those that are finite."""
    return [jnp.maximum(finite_quantile(law, share), 0.0) for law in (model.onset, model.delay)]


def _periodic_effort(model: DelayTime, policy: Periodic) -> Array:
    """The cumulative hazards over a few intervals tell how long the two sums are."""

    def grade(log_survival: Array, per_octave: int, grades: int) -> Array:
        octaves = jnp.nan_to_num(log(-log_survival) / math.log(2))
        return jnp.clip(octaves * per_octave + grades // 2, 0, grades - 1).astype(int)

    delay = grade(model.delay.logsf(2 * policy.interval), per_octave=1, grades=32)
    if policy.replace_at is None:
        return delay * 512 + grade(model.onset.logsf(32 * policy.interval), 8, grades=512)
    return delay * 512 + grade(-policy.replace_at / policy.interval, per_octave=8, grades=512)


@compiled
def _inspection_counts(model: DelayTime, policy: Any, *, up_to: int) -> Array:
    def element(model: DelayTime, policy: Any) -> Array:
        # A cycle holds inspection i exactly if a replacement at that age would find it in service.
        number = jnp.arange(1.0, up_to + 2)
        made = number <= inspection_count(policy)
        ends = jnp.where(made, inspection_age(policy, number), 1.0)
        cut = replace(model, discount_rate=None).evaluate(replace(policy, replace_at=ends))
        reached = jnp.append(1.0, cut.p_planned * made)
        ended = cut.p_detected + cut.p_false_alarm + cut.p_failure
        ended = jnp.append(0.0, jnp.where(made, ended, 1.0))
        # The smaller of two complementary probabilities keeps more digits in a difference.
        counts = jnp.where(ended[1:] < 0.5, jnp.diff(ended), -jnp.diff(reached))
        return jnp.where(is_valid((model, policy)), jnp.maximum(counts, 0.0), jnp.nan)

    return map_batch(element, model, policy, chunk=4)
