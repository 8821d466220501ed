"""The safety function's public face."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import NON_NEGATIVE, Condition, replace, unchecked
from ..._base.status import Status, first_status
from ..._base.tracing import as_float, as_optional_float, by_precision, is_traced
from ..._runtime.batching import map_batch
from ..._runtime.jacobians import any_mode
from ..._runtime.programs import compiled
from ...decisions.costs import PRICE
from ...decisions.events import Event
from ...decisions.ledger import annuity, discount
from ...decisions.model import Model
from ...decisions.optimiser import Optimiser, Question, Subject
from ...decisions.outcomes import Optimum
from ...decisions.spaces import Between
from ...decisions.tuning import Tuning
from ...laws import Exponential, Law
from .curves import history
from .cycle import between_overhauls
from .hardware import Channel, Voted, typical_life
from .long_run import independent, long_run
from .outcome import Means, SafetyOutcome, as_outcome
from .plan import ProofTests
from .search import LONGEST_LIVES, cheapest_plan
from .simulator import Function, State, draw_between_overhauls, draw_long_run

# The joint states of all groups, times the elements of a chunk, that keep its arrays in the cache.
_CHUNK_STATES = 2048


class _Optimiser(Optimiser):
    def solve(self, subject: Subject, question: Question) -> Optimum[Any]:
        if question.space is None and subject._draws().overhaul_cost is None:
            subject._draws()._check_kind(ProofTests(math.inf))
        subject = subject._with_draws(subject._draws().tuning._simplify_model(subject._draws()))
        return cheapest_plan(subject, *question)

    def chunk(self, model: "SafetyFunction", space: ProofTests | None) -> int:
        return max(model.tuning._chunk(model, space or ProofTests(1.0)) // 4, 1)


class _Tuning(Tuning):
    _optimiser = _Optimiser()
    _optional_fields = ("discount_rate",)

    def _simplify_model(self, model: "SafetyFunction") -> "SafetyFunction":
        groups = tuple(group._simplified() for group in model.groups)
        return replace(super()._simplify_model(model), groups=groups)

    def _chunk(self, model: "SafetyFunction", policy: ProofTests) -> int:
        states = sum((2 + group._has("repair_time")) ** group._size for group in model.groups)
        return max(_CHUNK_STATES // (states * (1 if policy.overhaul is None else 8)), 1)


def _as_groups(groups: Any) -> tuple[Voted, ...]:
    listed = groups if isinstance(groups, Sequence) else [groups]
    if not (listed and all(isinstance(group, Voted | Channel) for group in listed)):
        raise TypeError(f"SafetyFunction.groups must be a list of Voted or Channel, got {groups!r}")
    return tuple(group if isinstance(group, Voted) else Voted(group, 1, 1) for group in listed)


class SafetyFunction(Model[SafetyOutcome]):
    r"""Voted groups in series, such as sensors, logic and valves, whose faults hide until a test.

    It takes `ProofTests`. With $u_g(t)$ the chance that group $g$ is down at the time $t$ since an
    overhaul, and overhauls every $L$,

    $$ \text{unavailability} = 1 - \frac{1}{L} \int_0^L \prod_g \bigl(1 - u_g(t)\bigr) \, dt. $$

    With no overhaul, each group is taken in its own long run, and their availabilities multiply.
    That needs a constant hazard and a `coverage` of 1.

    Attributes:
        groups: The `Voted` groups, all of which must work. A bare `Channel` is a group of one.
        overhaul_cost: The price of an overhaul, with the repairs that it includes. If it is given,
            `optimize` with no space chooses the time between overhauls too.
        discount_rate: A payment at time t counts exp(−`discount_rate` t). `cost_rate` is then this
            rate times the present cost of all future payments, from new.

    Examples:
        >>> import forestall as fs
        >>> valve = fs.Channel(fs.Exponential(5e5), test_cost=900)
        >>> function = fs.SafetyFunction([fs.Voted(valve, needed=1, of=2, beta=0.1)])
        >>> best = function.optimize(subject_to=fs.AtMost("unavailability", 1e-3))
    """

    groups: tuple[Voted, ...] = eqx.field(converter=_as_groups)
    overhaul_cost: Array | None = eqx.field(
        default=None, converter=as_optional_float, metadata=NON_NEGATIVE | PRICE, kw_only=True
    )
    discount_rate: Array | None = eqx.field(
        default=None, converter=as_optional_float, metadata=NON_NEGATIVE, kw_only=True
    )

    policies = (ProofTests,)
    tuning = _Tuning()

    def _check_kind(self, policy: Any) -> None:
        super()._check_kind(policy)
        for name in ("interval", "partial_tests", "staggered"):
            policy._each(name, len(self.groups))
        if policy.overhaul is None:
            for condition in self._long_run_conditions():
                self._require(condition)

    def _long_run_conditions(self) -> Iterator[Condition]:
        """Without these, faults would pile up for ever, or the hazard would never settle."""
        reason = "when there is no overhaul (give ProofTests one)"
        for index, group in enumerate(self.groups):
            for channel in group._channels():
                name, coverage, life = f"groups[{index}].channel", channel.coverage, channel.life
                if coverage is not None:
                    coverage = coverage if is_traced(coverage) else np.asarray(coverage)
                    yield Condition(f"{name}.coverage", coverage, coverage == 1, f"1 {reason}")
                if life is not None and type(life) is not Exponential:
                    kind, expected = type(life).__name__, f"a law of constant hazard {reason}"
                    holds = _is_memoryless(life)
                    yield Condition(f"{name}.life", f"an ageing {kind}", holds, expected)

    def expectations(self, policy: ProofTests) -> tuple[Means, Status]:
        means = self._means_and_peak_times(policy)[0]
        conditions = self._long_run_conditions() if policy.overhaul is None else ()
        invalid = [(jnp.logical_not(one.holds), Status.INVALID_INPUT) for one in conditions]
        return means, first_status(*invalid)

    def _means_and_peak_times(self, policy: ProofTests) -> tuple[Means, Any]:
        tables, rate = policy._timetables(self.groups), self.discount_rate
        if policy.overhaul is not None:
            return any_mode(between_overhauls, self.groups, tables, policy.overhaul, rate)
        pairs = zip(self.groups, tables, strict=True)
        groups, times = zip(*(any_mode(long_run, *pair, rate) for pair in pairs), strict=True)
        return independent(groups), times

    def _function(self, policy: ProofTests) -> Function:
        tests = self.groups, policy._timetables(self.groups), self.discount_rate
        return Function(*tests, policy.overhaul, self.overhaul_cost)

    def new_unit(self, policy: ProofTests, key: Array) -> State:
        return self._function(policy).new_unit(policy, key)

    def next_event(self, policy: ProofTests, state: State, key: Array) -> tuple[State, Event]:
        return self._function(policy).next_event(policy, state, key)

    def sample_cycle(self, policy: ProofTests, key: Array) -> Means:
        # A highest mean is no mean of draws. So the draws are looked at when the peak is due.
        model = jax.lax.stop_gradient(self)
        times = model._means_and_peak_times(policy)[1]
        tables, rate = policy._timetables(self.groups), self.discount_rate
        if policy.overhaul is not None:
            return draw_between_overhauls(self._function(policy), times, key)
        valid = jnp.all(jnp.array([True, *(one.holds for one in self._long_run_conditions())]))
        parts = zip(self.groups, tables, times, jax.random.split(key, len(tables)), strict=True)
        means = independent([draw_long_run(g, table, rate, t, k) for g, table, t, k in parts])
        return jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), means)

    def outcome(self, policy: ProofTests, means: Means) -> SafetyOutcome:
        if policy.overhaul is None or self.overhaul_cost is None:
            return as_outcome(means, 0.0)
        cost = self.overhaul_cost * discount(self.discount_rate, policy.overhaul)
        return as_outcome(means, cost / annuity(self.discount_rate, policy.overhaul))

    def _history(self, policy: ProofTests) -> tuple[np.ndarray, np.ndarray]:
        """Times from new, and the chance of being down at each, for one concrete element."""
        groups = self.tuning._simplify_model(self).groups
        tables, end = policy._timetables(groups), policy.overhaul
        if end is None:
            finite = [table.interval for table in tables if table.interval < math.inf]
            end = 3 * max(finite, default=groups[0]._channels()[0]._time_scale())
        return history(groups, tables, end)

    def default_space(self) -> ProofTests:
        # Beyond these ends, tests are so rare or so frequent that the risk all but stops changing.
        channels = [one for group in self.groups for one in group._channels()]
        channels = [one for one in channels if one.life is not None] or channels
        lives = jnp.stack([one._time_scale() for one in channels])
        repair = jnp.concatenate([group._each("repair_time") for group in self.groups]).max()
        least, overhaul = 1e-10, None
        if self.overhaul_cost is not None:
            # Every test up to the overhaul is followed, which limits their number.
            least, overhaul = 1e-5, unchecked(Between, low=1e-8 * lives.min(), high=lives.min())
        low = jnp.maximum(least * lives.min(), repair / 50)
        ends = unchecked(Between, low=low, high=jnp.maximum(LONGEST_LIVES * lives.max(), low))
        return replace(ProofTests(1.0), interval=ends, overhaul=overhaul)


@compiled
def _is_memoryless(life: Law) -> Array:
    def element(life: Law) -> Array:
        hazards = as_float([1e-2, 0.1, 0.5, 3.0, 10.0])
        found = -life.logsf(hazards * typical_life(life))
        return jnp.all(jnp.abs(found / hazards - 1) < by_precision(1e-8, 1e-4))

    return map_batch(element, jax.lax.stop_gradient(life))
