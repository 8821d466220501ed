"""Multi-state, multi-level maintenance after Williams and Hirani (1997)."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._numerics.batching import Batched, batch_shape, batch_shapes, map_batch
from ..._numerics.module import FINITE, MATRIX, Condition, is_valid, replace
from ..._numerics.status import Status
from ..._numerics.tracing import as_float, compiled, is_traced
from ...decisions.constraints import Constraint, as_constraints
from ...decisions.model import Model
from ...decisions.outcomes import Optimum, Simulation, blank_failures
from ...decisions.policies import Policy
from ...decisions.spaces import AnySchedule, Between
from . import checks, money, search, simulator
from .outcomes import CycleOutcome, MultiStateOutcome, outcome_of
from .policy import MOST_INTERVALS, MultiLevel, OneCycle
from .stacking import Offers
from .states import Diagnosis, State
from .system import System

_DEFAULT_INTERVALS = 12
_RECEIPTS = ("salvage", "salvage_failed", "warranty_refund")


class MultiState(Model[MultiStateOutcome]):
    """A unit that passes through worsening states, after Williams and Hirani (1997).

    Its state is always known. In each state a hidden fault comes before the next transition,
    which may stop the unit. Inspections, at ages of equal risk, look for that fault, so that a
    preventive action can avert the stop. A `MultiLevel` policy says at which state a cycle ends
    and to which state the unit is then restored. The cost rate is

        E[net present cost of a cycle, at its start] / E[length of a cycle].

    Attributes:
        states: The `State`s, from best to worst. They count from 0.
        transitions: The probability of each next state (columns) from each state (rows). A unit
            only moves to later states. The last row is not used: all 0, or 1 in its last place.
        diagnosis: The quality of an inspection.
        discount_rate: The continuous rate, per unit of time, at which money is discounted.
        inflation_rate: The same for the growth of all prices.

    Example:
        >>> import forestall as fs
        >>> laws = fs.Weibull(2.0, 300.0), fs.Weibull(2.0, 100.0)
        >>> new = fs.State(*laws, inspection=5.0, purchase=500.0)
        >>> worn = fs.State(*laws, p_functional=0.6, inspection=5.0, minimal_repair=300.0)
        >>> model = fs.MultiState([new, worn, fs.State()], [[0, 0.8, 0.2], [0, 0, 1], [0, 0, 1]])
        >>> best = model.optimize()
    """

    states: tuple[State, ...] = eqx.field(converter=tuple)
    transitions: Array = eqx.field(converter=as_float, metadata=MATRIX)
    diagnosis: Diagnosis = eqx.field(default_factory=Diagnosis)
    discount_rate: Array = eqx.field(default=0.0, converter=as_float, metadata=FINITE, kw_only=True)
    inflation_rate: Array = eqx.field(
        default=0.0, converter=as_float, metadata=FINITE, kw_only=True
    )

    _policies: ClassVar[tuple[type[Policy], ...]] = (MultiLevel,)

    def __check_init__(self) -> None:
        if not isinstance(self.diagnosis, Diagnosis):
            raise TypeError(f"MultiState.diagnosis must be a Diagnosis, got {self.diagnosis!r}")
        checks.check_structure(self.states, self.transitions)

    def _conditions(self) -> Iterator[Condition]:
        yield from checks.transition_conditions(self.transitions, checks.routed(self.states))
        for index, state in enumerate(self.states):
            for name, price in state._prices():
                label = f"{name} of state {index}"
                yield from checks.price_conditions(label, price, name in _RECEIPTS)

    def evaluate(self, policy: Policy) -> MultiStateOutcome:
        """What following a `MultiLevel` policy leads to in the long run.

        The parameters of the model and the policy broadcast together, as in NumPy.
        """
        self._check_policy(policy)
        return _evaluate(self, policy)

    def cycle(
        self,
        start: ArrayLike,
        control_state: ArrayLike,
        intervals: ArrayLike,
        *,
        after: ArrayLike | None = None,
        failed: ArrayLike = False,
    ) -> CycleOutcome:
        """One cycle: the unit is bought in state `start` and runs until `control_state` or worse.

        The arguments broadcast with the model's parameters.

        Args:
            start: The state in which the cycle starts.
            control_state: Reaching this state or a worse one ends it.
            intervals: The number of inspection intervals in each state.
            after: The state in which the cycle before ended. With it, this one starts with the
                cheaper of repair and replacement.
            failed: Whether that cycle ended with a failed unit.
        """
        outcome: Any = self.evaluate(OneCycle(start, control_state, intervals, after, failed))
        return replace(outcome, inspection_ages=outcome.inspection_ages[..., : _most(intervals)])

    def inspection_ages(self, intervals: ArrayLike) -> Array:
        """The equal-risk ages in each state but the last, as rows: (6) and (7) of the paper.

        With K `intervals` they are the quantiles 0, 1/K, ..., (K - 1)/K of the working time spent
        in the state. A batch of counts, or a traced one, gives rows padded with inf. A row is
        NaN if the input is invalid, or if the unit may stay in that state forever.
        """
        request = MultiLevel(len(self.states) - 1, intervals)
        return _inspection_ages(self, request)[..., : _most(intervals)]

    def capital_recovery(
        self, start: int, state: int, time: ArrayLike, *, failed: bool = False
    ) -> Array:
        """The depreciation to have collected by `time`: equation (34) of the paper.

        It is the price of a unit bought in `start`, less the salvage value in its present `state`,
        both as if due now and discounted to the order. `time` counts from the delivery.
        """
        for_sale = Offers.of(self.states).for_sale
        if start not in np.flatnonzero(for_sale):
            raise ValueError(f"start must be a state that has a purchase price, got {start}")
        if state not in range(start, len(self.states)):
            raise ValueError(f"state must be in [{start}, {len(self.states) - 1}], got {state}")
        if not is_traced(time) and not np.all(np.asarray(time) >= 0):
            raise ValueError(f"time must be in [0, inf], got {time}")
        return _capital_recovery(self, as_float(time), start, 2 * state + failed)

    def optimize(
        self,
        space: Policy | AnySchedule | None = None,
        *,
        objective: Callable[[MultiStateOutcome], Array] | None = None,
        subject_to: Constraint | Sequence[Constraint] = (),
        allow_never: bool = True,
    ) -> Optimum[MultiStateOutcome]:
        """Find the best control state, number of intervals, restoration map and purchase state.

        The search is exact. The outcome is differentiable in the model, with the policy held.

        Args:
            space: A `MultiLevel` with `Between` or `OneOf` in the fields to search. By default,
                every policy with up to 12 intervals.
            objective: A function of the outcome to minimise, such as
                `lambda outcome: -outcome.availability`. By default, the cost rate.
            subject_to: One or more `AtMost` and `AtLeast` limits.
            allow_never: It has no effect, since every policy inspects on entering a state.
        """
        return self._search(space, objective, subject_to, None)

    def rank(
        self,
        count: int,
        space: MultiLevel | None = None,
        *,
        objective: Callable[[MultiStateOutcome], Array] | None = None,
        subject_to: Constraint | Sequence[Constraint] = (),
    ) -> Optimum[MultiStateOutcome]:
        """The optimum and its runners-up: the `count` best policies, along a new first axis.

        The other arguments are those of `optimize`. Policies that differ only in choices that the
        long run never meets, such as the purchase state, count as one. If there are too few, the
        last places have the status `INFEASIBLE`.
        """
        if not isinstance(count, int | np.integer) or not 1 <= count <= 10_000:
            raise ValueError(f"count must be a whole number in [1, 10000], got {count}")
        return self._search(space, objective, subject_to, int(count))

    def simulate(
        self, policy: Policy, *, key: Array, cycles: int = 100_000
    ) -> Simulation[MultiStateOutcome]:
        """Estimate the long run under `policy` by drawing events, with standard errors.

        The cycles are shared among up to 400 independent units. Each is bought, runs at least 50
        cycles that are not counted, and then its share, rounded up.
        """
        self._check_policy(policy)
        if not cycles >= 2 or cycles != int(cycles):
            raise ValueError(f"cycles must be a whole number of at least 2, got {cycles}")
        return _simulate(self, policy, key, count=int(cycles))

    def simulate_cycle(
        self,
        start: ArrayLike,
        control_state: ArrayLike,
        intervals: ArrayLike,
        *,
        key: Array,
        cycles: int = 100_000,
        after: ArrayLike | None = None,
        failed: ArrayLike = False,
    ) -> Simulation[CycleOutcome]:
        """Estimate the result of `cycle` from independent cycles, with standard errors."""
        request = OneCycle(start, control_state, intervals, after, failed)
        result: Any = self.simulate(request, key=key, cycles=cycles)
        return result

    def _search(self, space: Any, objective: Any, subject_to: Any, count: int | None) -> Any:
        space = self._default_space() if space is None else space
        self._check_kind(space)
        if not (objective is None or callable(objective)):
            raise TypeError(f"objective must be a function of the outcome, got {objective!r}")
        space, most = search.listed_intervals(space)
        return _optimize(self, space, as_constraints(subject_to), objective, most=most, count=count)

    def _default_space(self) -> MultiLevel:
        last = len(self.states) - 1
        starts = Between(0, last - 1)
        return MultiLevel(Between(1, last), Between(1, _DEFAULT_INTERVALS), starts, starts, starts)

    def _check_kind(self, policy: Any) -> None:
        if not isinstance(policy, OneCycle):
            super()._check_kind(policy)
            checks.check_map_sizes(len(self.states), policy)
        if not is_traced(policy):
            for condition in checks.policy_conditions(
                Offers.of(self.states), jax.device_get(policy)
            ):
                policy._require(condition)

    def _chunk(self, policy: Any) -> int:
        return 1024 if self._shares_stays(policy) else 4

    def _search_chunk(self, space: Any) -> int:
        return 8 if self._shares_stays(space) else 1

    def _shares_stays(self, policy: Any) -> bool:
        """Whether a batch has the costly integrals in common. A chunk then computes them once."""
        stays = [
            (state.onset, state.delay, state.inherited_delay, state.p_inherited, state.warranty_age)
            for state in self.states
        ]
        times = [state.inspection and state.inspection.time for state in self.states]
        shared = replace(self, states=()), policy.intervals
        return not batch_shape((stays, times, shared))

    def _system(self) -> System:
        rate = self.discount_rate - self.inflation_rate
        return System.of(self.states, self.transitions, self.diagnosis, rate)

    def _integrals(self, policy: Any) -> tuple[Any, Status]:
        return self._system().integrals(policy)

    def _outcome(self, policy: Any, integrals: Any) -> Any:
        return outcome_of(*integrals)

    def _draw(self, policy: Any, key: Array) -> Any:
        return simulator.draw(self._system(), policy, key, 1)[0]


def _most(intervals: ArrayLike) -> int:
    return MOST_INTERVALS if is_traced(intervals) else int(np.asarray(intervals).max())


# The base class checks and isolates a model leaf by leaf. This one has hundreds of leaves, so
# these functions stack them into a `System` first, which compiles several times faster.


@compiled
def _evaluate(model: MultiState, policy: Any) -> Any:
    def element(model: MultiState, policy: Any) -> Any:
        system = model._system()
        return system.priced(*system.integrals(policy))

    outcome = map_batch(element, model, policy, chunk=model._chunk(policy))
    shape, leaves = outcome.status.code.shape, jax.tree.leaves(model)
    own = [
        leaf.reshape(*shape, -1)
        for leaf, batch in zip(leaves, batch_shapes(model), strict=True)
        if batch == shape and eqx.is_inexact_array(leaf)
    ]
    return blank_failures(outcome, Batched([jnp.concatenate(own, -1)] if own else [], len(shape)))


@compiled
def _inspection_ages(model: MultiState, request: MultiLevel) -> Array:
    def element(model: MultiState, request: MultiLevel) -> Array:
        system = model._system()
        stays = system.sojourns(request.intervals.astype(int)[None], MOST_INTERVALS, False)
        sound = is_valid((system, request)) & stays.status.ok
        return jnp.where(sound[:, None], stays.ages[:, 0], jnp.nan)

    return map_batch(element, model, request, chunk=model._chunk(request))


@compiled
def _capital_recovery(model: MultiState, time: Array, start: Any, condition: Any) -> Array:
    def element(model: MultiState, time: Array) -> Array:
        system = model._system()
        tariff, rate = system.tariff, system.rate
        purchase = tariff.purchase.at(start.astype(int))
        salvage = tariff.salvage.at(condition.astype(int))
        loss = money.present_value(purchase, rate) - money.present_value(salvage, rate)
        value = loss * jnp.exp(-rate * (purchase.time + time))
        return jnp.where(is_valid(system) & (time >= 0), value, jnp.nan)

    return map_batch(element, model, time, chunk=1 << 12)


@compiled
def _simulate(model: MultiState, policy: Any, key: Array, *, count: int) -> Simulation[Any]:
    def element(model: MultiState, policy: Any) -> Simulation[Any]:
        return simulator.simulate(model._system(), policy, key, count)

    return map_batch(element, model, policy, chunk=1)


@compiled
def _optimize(
    model: MultiState, space: MultiLevel, limits: Any, objective: Any, *, most: int, count: Any
) -> Optimum[Any]:
    numbers, rest = eqx.partition((objective, model, space, limits), eqx.is_array)
    objective, *inputs = eqx.combine(jax.lax.stop_gradient(numbers), rest)

    def element(model: MultiState, space: MultiLevel, limits: Any) -> Optimum[Any]:
        aim = model._objective if objective is None else objective
        return search.search(model._system(), space, aim, limits, most, count or 1)

    rank = len(batch_shape(inputs))
    best = jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, rank, 0) if count else leaf.squeeze(rank),
        map_batch(element, *inputs, chunk=model._search_chunk(space)),
    )
    outcome = _following(model, best.policy, best.outcome)
    return replace(best, outcome=replace(outcome, status=best.outcome.status))


@eqx.filter_custom_jvp
def _following(model: MultiState, policy: MultiLevel, outcome: Any) -> Any:
    """The known `outcome` of `policy`. Only its derivative has to evaluate the model again."""
    return outcome


@_following.def_jvp
def _following_jvp(primals: Any, tangents: Any) -> Any:
    model, policy, _ = primals
    return eqx.filter_jvp(lambda model: _evaluate(model, policy), (model,), tangents[:1])
