"""Multi-state, multi-level maintenance after Williams and Hirani (1997)."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._base.module import FINITE, MATRIX, Condition, as_count, is_valid, replace
from ..._base.status import Status
from ..._base.tracing import as_float, is_traced
from ..._base.trees import frozen
from ..._numerics.breakpoint_offsets import with_breakpoint_offsets
from ..._runtime.batching import Batched, batch_shape, batch_shapes, map_batch
from ..._runtime.programs import compiled
from ...decisions.constraints import (
    Constraint,
    as_constraints,
    as_objective,
    objective_value,
)
from ...decisions.events import Event
from ...decisions.model import Model
from ...decisions.optimiser import Optimiser, Question, Subject, known_outcome
from ...decisions.outcomes import Optimum, Simulation, blank_failures
from ...decisions.policies import Policy
from ...decisions.spaces import Between, is_space
from ...decisions.tuning import Tuning
from . import checks, money, search, simulator
from .outcomes import CycleOutcome, MultiStateOutcome, outcome_of
from .policy import MAX_INTERVALS, MultiLevel, OneCycle
from .stacking import Offers
from .states import Diagnosis, State
from .system import System

_DEFAULT_INTERVALS = 12
_MAX_RANKED = 10_000
_RECEIPTS = ("salvage", "salvage_failed", "warranty_refund")


class _Optimiser(Optimiser):
    def solve(self, subject: Subject, question: Question) -> Optimum[Any]:
        space, objective, constraints, _ = question
        if isinstance(subject, MultiState):
            return subject._search(space, objective, constraints, None)
        space = subject._draws().default_space() if space is None else space
        listed = search.listed_choices(space) if is_space(space) else space
        return super().solve(subject, question._replace(space=listed))

    def chunk(self, model: "MultiState", space: Any) -> int:
        return 8 if model._shares_stays(space) else 1


class _Tuning(Tuning):
    _optimiser = _Optimiser()

    def _chunk(self, model: "MultiState", policy: Any) -> int:
        return 1024 if model._shares_stays(policy) else 4


class MultiState(Model[MultiStateOutcome]):
    """A unit that passes through worsening states, after Williams and Hirani (1997).

    Its state is always known. In each state a hidden fault comes before the next transition,
    which may stop the unit. Inspections, at ages of equal risk, look for that fault, so that a
    preventive action can avert the stop. A `MultiLevel` policy says at which state a cycle ends
    and to which state the unit is then restored. With r the discount rate less inflation,

        cost_rate = r E[present cost of all future payments],

    from a first unit that is already paid for. As r falls to 0, that becomes the expected cost of
    a cycle over its expected length. The paper's own criterion is `published_cost_rate`.

    `optimize` is exact. By default it tries up to 12 intervals, and up to 100 while more promise
    a gain. Its outcome is differentiable in the model, with the policy held. `simulate` shares its
    cycles among up to 400 independent units, each of which first runs at least 50 cycles that
    count only towards the cost rate.

    Attributes:
        states: The `State`s, from best to worst. They count from 0.
        transitions: The probability of each next state (columns) from each state (rows). A unit
            only moves to later states. The last row is not used: all 0, or 1 in its last place.
        diagnosis: The quality of an inspection.
        discount_rate: The continuous rate, per unit of time, at which money is discounted.
        inflation_rate: The same for the growth of all prices.

    Examples:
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

    policies: ClassVar[tuple[type[Policy], ...]] = (MultiLevel,)
    tuning = _Tuning()

    def __check_init__(self) -> None:
        checks.check_structure(self.states, self.transitions)

    def _conditions(self) -> Iterator[Condition]:
        yield from checks.transition_conditions(self.transitions, checks.routed(self.states))
        for index, state in enumerate(self.states):
            for name, price in state._prices():
                label = f"{name} of state {index}"
                yield from checks.price_conditions(label, price, name in _RECEIPTS)

    def _probability_vectors(self) -> dict[str, Any]:
        return {"transitions": np.triu(checks.routed(self.states), 1)}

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

        Returns:
            The expectations over that cycle.
        """
        outcome: Any = self.evaluate(OneCycle(start, control_state, intervals, after, failed))
        return replace(outcome, inspection_ages=outcome.inspection_ages[..., : _most(intervals)])

    def inspection_ages(self, intervals: ArrayLike) -> Array:
        """The equal-risk ages in each state but the last, as rows: (6) and (7) of the paper.

        With K `intervals` they are the quantiles 0, 1/K, ..., (K - 1)/K of the working time spent
        in the state. A batch of counts, or a traced one, gives rows padded with inf. A row is
        NaN if the input is invalid, or if the unit may stay in that state forever.

        Args:
            intervals: The number of inspection intervals in each state.

        Returns:
            A row of ages for each state but the last.
        """
        request = MultiLevel(len(self.states) - 1, intervals)
        return _inspection_ages(self, request)[..., : _most(intervals)]

    def capital_recovery(
        self, start: int, state: int, time: ArrayLike, *, failed: bool = False
    ) -> Array:
        """The depreciation to have collected by `time`: equation (34) of the paper.

        It is the price of a unit bought in `start`, less the salvage value in its present `state`,
        both as if due now and discounted to the order. `time` counts from the delivery.

        Args:
            start: The state in which the unit was bought.
            state: Its present state.
            time: The time since delivery.
            failed: Whether it has failed.

        Returns:
            An amount of money, for each time.
        """
        for_sale = Offers.of(self.states).for_sale
        if start not in np.flatnonzero(for_sale):
            raise ValueError(f"start must be a state that has a purchase price, got {start}")
        if state not in range(start, len(self.states)):
            raise ValueError(f"state must be in [{start}, {len(self.states) - 1}], got {state}")
        if not is_traced(time) and not np.all(np.asarray(time) >= 0):
            raise ValueError(f"time must be in [0, inf], got {time}")
        return _capital_recovery(self, as_float(time), start, 2 * state + failed)

    def rank(
        self,
        count: int,
        space: MultiLevel | None = None,
        *,
        objective: Callable[[MultiStateOutcome], Array] | None = None,
        subject_to: Constraint | Sequence[Constraint] = (),
    ) -> Optimum[MultiStateOutcome]:
        """The optimum and its runners-up: the `count` best policies, along a new first axis.

        The other arguments are those of `optimize`. Policies that differ only in choices that
        change nothing, such as the purchase state without discounting, count as one. If there are
        too few, the last places have the status `INFEASIBLE`.

        Args:
            count: How many policies to return.

        Returns:
            The policies, their outcomes and their statuses, with the best first.
        """
        if space is not None:
            self._check_kind(space)
        count = as_count("count", count, 1, _MAX_RANKED)
        return self._search(space, as_objective(objective), as_constraints(subject_to), count)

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
        """Estimate the result of `cycle` from independent cycles, with standard errors.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            cycles: How many cycles to draw.

        Returns:
            The estimated outcome and its standard errors. The other arguments are those of `cycle`.
        """
        request = OneCycle(start, control_state, intervals, after, failed)
        result: Any = self.simulate(request, key=key, cycles=cycles)
        return result

    # The base class checks and isolates a model leaf by leaf. This one has hundreds of leaves, so
    # it stacks them into a `System` first, which compiles several times faster.

    @compiled
    def _evaluate(self, policy: Any) -> Any:
        def element(model: MultiState, policy: Any) -> Any:
            system = with_breakpoint_offsets(model)._system()
            return system.priced(*system.integrals(policy))

        outcome = map_batch(element, self, policy, chunk=self.tuning._chunk(self, policy))
        shape, leaves = outcome.status.code.shape, jax.tree.leaves(self)
        own = [
            leaf.reshape(*shape, -1)
            for leaf, batch in zip(leaves, batch_shapes(self), strict=True)
            if batch == shape and eqx.is_inexact_array(leaf)
        ]
        inputs = Batched([jnp.concatenate(own, -1)] if own else [], len(shape))
        return blank_failures(outcome, inputs)

    @compiled
    def _simulate(self, policy: Any, key: Array, *, cycles: int) -> Simulation[Any]:
        def element(model: MultiState, policy: Any) -> Simulation[Any]:
            return simulator.simulate(model._system(), policy, key, cycles)

        return map_batch(element, self, policy, chunk=1)

    def _search(self, space: Any, objective: Any, constraints: Any, count: int | None) -> Any:
        widen = space is None
        space, most = search.listed_intervals(self.default_space() if widen else space)
        options = {"most": MAX_INTERVALS if widen else most, "count": count, "widen": widen}
        return _best_policies(self, space, constraints, objective, **options)

    def default_space(self) -> MultiLevel:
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

    def expectations(self, policy: Any) -> tuple[Any, Status]:
        return self._system().integrals(policy)

    def outcome(self, policy: Any, means: Any) -> Any:
        return outcome_of(*means)

    def new_unit(self, policy: Any, key: Array) -> simulator.State:
        return simulator.Simulator.of(self._system(), policy)[0].new_unit(policy, key)

    def next_event(self, policy: Any, state: Any, key: Array) -> tuple[Any, Event]:
        return simulator.Simulator.of(self._system(), policy)[0].next_event(policy, state, key)

    def sample_cycle(self, policy: Any, key: Array) -> Any:
        return simulator.draw(self._system(), policy, key, 1)[0]


def _most(intervals: ArrayLike) -> int:
    return MAX_INTERVALS if is_traced(intervals) else int(np.asarray(intervals).max())


@compiled
def _inspection_ages(model: MultiState, request: MultiLevel) -> Array:
    def element(model: MultiState, request: MultiLevel) -> Array:
        system = model._system()
        stays = system.sojourns(request.intervals.astype(int)[None], MAX_INTERVALS, False)
        sound = is_valid((system, request)) & stays.status.ok
        return jnp.where(sound[:, None], stays.ages[:, 0], jnp.nan)

    return map_batch(element, model, request, chunk=model.tuning._chunk(model, request))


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
def _best_policies(
    model: MultiState, space: MultiLevel, limits: Any, objective: Any, *, count: Any, **plans: Any
) -> Optimum[Any]:
    objective, *inputs = frozen((objective, model, space, limits))

    def element(model: MultiState, space: MultiLevel, limits: Any) -> Optimum[Any]:
        aim = functools.partial(objective_value, model, objective)
        return search.search(model._system(), space, aim, limits, count=count or 1, **plans)

    rank = len(batch_shape(inputs))
    best = jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, rank, 0) if count else leaf.squeeze(rank),
        map_batch(element, *inputs, chunk=model.tuning._optimiser.chunk(model, space)),
    )
    outcome = known_outcome(best.outcome, model, best.policy)
    return replace(best, outcome=replace(outcome, status=best.outcome.status))
