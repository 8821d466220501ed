"""Multi-state, multi-level maintenance after Williams and Hirani (1997)."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._numerics.batching import batch_shape, map_batch
from ..._numerics.module import FINITE, MATRIX, Condition, is_valid, replace
from ..._numerics.sampling import estimate
from ..._numerics.status import Status, first_status
from ..._numerics.tracing import as_float, compiled, is_traced
from ...decisions.constraints import Constraint, as_constraints
from ...decisions.model import Model, _priced
from ...decisions.outcomes import Optimum, Simulation, blank_failures
from ...decisions.policies import Policy
from ...decisions.spaces import AnySchedule, Between
from . import checks, cycles, money, search
from .outcomes import CycleOutcome, MultiStateOutcome, Totals, long_run_outcome
from .policy import MOST_INTERVALS, MultiLevel, OneCycle, admits, as_whole
from .simulator import Simulator, as_mixture
from .sojourn import Sojourns, sojourns
from .stacking import offers, stack_field, stack_tariff
from .states import Diagnosis, State

_DEFAULT_INTERVALS = 12
_CHAINS = 400
_LEAST_WARM_UP = 50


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
        return checks.model_conditions(self.states, self.transitions)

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
        in the state. A batch of counts, or a traced one, gives rows padded with inf.
        """
        start = np.argmax(offers(self.states)[0])
        ages: Any = self.cycle(start, len(self.states) - 1, intervals).inspection_ages
        return ages

    def capital_recovery(
        self, start: int, state: int, time: ArrayLike, *, failed: bool = False
    ) -> Array:
        """The depreciation to have collected by `time`: equation (34) of the paper.

        It is the price of a unit bought in `start`, less the salvage value in its present `state`,
        both as if due now and discounted to the order. `time` counts from the delivery.
        """
        for_sale = offers(self.states)[0]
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

        The cycles are shared among 400 independent units. Each is bought, runs at least 50 cycles
        that are not counted, and then its share, rounded up.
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
            for condition in checks.policy_conditions(self.states, jax.device_get(policy)):
                policy._require(condition)

    def _chunk(self, policy: Any) -> int:
        # Work that no element of a batch changes is done once for each chunk.
        stays = [
            (state.onset, state.delay, state.inherited_delay, state.p_inherited, state.warranty_age)
            for state in self.states
        ]
        times = [state.inspection and state.inspection.time for state in self.states]
        shared = replace(self, states=()), policy.intervals
        return 4 if batch_shape((stays, times, shared)) else 1024

    @property
    def _rate(self) -> Array:
        return self.discount_rate - self.inflation_rate

    @property
    def _steps(self) -> Array:
        """The rows in use. Scaling them to 1 makes a derivative in one entry meaningful."""
        steps = jnp.triu(self.transitions, 1)[:-1]
        return steps / steps.sum(axis=1, keepdims=True)

    def _sojourns(self, intervals: Array, size: int, integrate: bool = True) -> Sojourns:
        parts = self.states, self._steps, self.diagnosis, self._rate
        return sojourns(*parts, intervals, size=size, integrate=integrate)

    def _planned(self, policy: Any, integrate: bool) -> tuple[Sojourns, Status]:
        """The stays under a policy, without the axis of plans, and whether it can use them."""
        intervals = jnp.clip(policy.intervals.astype(int), 1, MOST_INTERVALS)
        stays = self._sojourns(intervals[None], MOST_INTERVALS, integrate)
        below = jnp.arange(len(stays.uptime)) < policy.control_state
        stays = stays._replace(
            ages=jnp.where(below[:, None], stays.ages[:, 0], jnp.inf),
            stay=jax.tree.map(lambda leaf: leaf[..., 0], stays.stay),
        )
        return stays, _status(self, policy, stays, below)

    def _runs(self, tariff: Any, stay: Any, uptime: Array, control_state: Array) -> Totals:
        p_functional = stack_field(self.states, "p_functional")
        parts = self._steps, p_functional, self.diagnosis, tariff, self._rate
        return cycles.runs(stay, uptime, *parts, control_state)

    def _integrals(self, policy: Any) -> tuple[Any, Status]:
        stays, status = self._planned(policy, integrate=True)
        size, tariff = len(self.states), stack_tariff(self.states)
        run = self._runs(tariff, stays.stay, stays.uptime, policy.control_state)
        ways = money.restorations(self.states, tariff, self._rate)
        if isinstance(policy, OneCycle):
            origin, start = policy._origin(size).astype(int), policy.start.astype(int)
            return (cycles.cycle(run, ways, self._rate, origin, start), stays.ages), status
        targets = policy._targets(size)
        repaired = ways.repaired[jnp.arange(2 * size), targets[:-1]].reshape(size, 2)
        repaired &= jnp.arange(size)[:, None] >= policy.control_state
        return (cycles.long_run(run, ways, self._rate, targets), repaired), status

    def _outcome(self, policy: Any, integrals: Any) -> Any:
        means, detail = integrals
        if isinstance(policy, OneCycle):
            return CycleOutcome(**means.summary(), inspection_ages=detail)
        return long_run_outcome(means, detail)

    def _draw(self, policy: Any, key: Array, length: int = 1) -> Any:
        """One cycle, or for the long run the means over `length` cycles of one unit."""
        stays, status = self._planned(policy, integrate=False)
        # A unit that might never leave a state is not run at all.
        control_state = jnp.where(status.ok, policy.control_state, 0)
        parts = self.states, self._steps, self.diagnosis, self._rate
        simulator, size = Simulator(*parts, stays.ages, control_state), len(self.states)
        if isinstance(policy, OneCycle):
            origin = jnp.asarray(policy._origin(size), int)
            drawn = simulator.cycle(origin, policy.start.astype(int), key)[0]
        else:
            warm_up = max(_LEAST_WARM_UP, length // 4)
            drawn = simulator.chain(policy._targets(size), key, warm_up, length)
        return drawn, status.code.astype(float)


def _most(intervals: ArrayLike) -> int:
    return MOST_INTERVALS if is_traced(intervals) else int(np.max(as_whole(intervals)))


def _status(model: MultiState, policy: Any, stays: Sojourns, needed: Array) -> Status:
    conditions = checks.policy_conditions(model.states, policy)
    suits = jnp.all(jnp.array([jnp.all(condition.holds) for condition in conditions]))
    failed = needed & ~stays.status.ok
    return first_status(
        (~suits, Status.INVALID_INPUT), (failed.any(), stays.status[jnp.argmax(failed)])
    )


@compiled
def _capital_recovery(model: MultiState, time: Array, start: Array, condition: Array) -> Array:
    def element(model: MultiState, time: Array) -> Array:
        tariff, rate = stack_tariff(model.states), model._rate
        purchase, salvage = (
            tariff.purchase.at(start.astype(int)),
            tariff.salvage.at(condition.astype(int)),
        )
        loss = money.present_value(purchase, rate) - money.present_value(salvage, rate)
        value = loss * jnp.exp(-rate * (purchase.time + time))
        return jnp.where(is_valid(model) & (time >= 0), value, jnp.nan)

    return map_batch(element, model, time, chunk=1 << 12)


@compiled
def _simulate(model: MultiState, policy: Any, key: Array, *, count: int) -> Simulation[Any]:
    single = isinstance(policy, OneCycle)
    draws = count if single else min(count, _CHAINS)

    def element(model: MultiState, policy: Any) -> Simulation[Any]:
        def price(means: Any) -> Any:
            drawn, code = means
            integrals = (drawn if single else as_mixture(drawn), None)
            return _priced(model, policy, (integrals, Status(jnp.round(code).astype(jnp.int32))))

        length = math.ceil(count / draws)
        outcome, error = estimate(lambda key: model._draw(policy, key, length), price, key, draws)
        return Simulation(blank_failures(outcome), blank_failures(error))

    return map_batch(element, model, policy, chunk=1)


@compiled
def _optimize(
    model: MultiState, space: MultiLevel, limits: Any, objective: Any, *, most: int, count: Any
) -> Optimum[Any]:
    def element(model: MultiState, space: MultiLevel, limits: Any) -> tuple[MultiLevel, Status]:
        intervals = search.plans(space, most)
        stays, tariff = model._sojourns(intervals, most), stack_tariff(model.states)
        control_states = jnp.arange(1, len(model.states))
        highest = jnp.where(admits(space.control_state, control_states), control_states, 0).max()
        status = first_status(
            (~is_valid((model, space, limits)), Status.INVALID_INPUT),
            otherwise=_status(model, space, stays, control_states <= highest),
        )

        def runs(control_state: Array) -> Totals:
            by_plan = jax.vmap(model._runs, (None, -1, None, None))
            return by_plan(tariff, stays.stay, stays.uptime, control_state)

        choices = search.Choices(
            jax.vmap(runs)(control_states),
            money.restorations(model.states, tariff, model._rate),
            money.possible_restorations(model.states),
            model._rate,
            intervals,
        )
        aim = model._objective if objective is None else objective
        policy, found = search.search(choices, space, aim, limits, status.ok, count or 1)
        return policy, first_status((~status.ok, status), otherwise=found)

    inputs = (model, space, limits)
    rank = len(batch_shape(inputs))
    policy, status = jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, rank, 0) if count else leaf.squeeze(rank),
        map_batch(element, *jax.lax.stop_gradient(inputs), chunk=1),
    )
    # Integers have no NaN: -1 marks the lack of a policy, and `evaluate` refuses it.
    policy = jax.tree.map(
        lambda leaf: jnp.where(
            jnp.expand_dims(status.ok, range(status.ok.ndim, leaf.ndim)), leaf, -1
        ),
        policy,
    )
    outcome = model.evaluate(policy)
    status = first_status((status.ok & ~outcome.status.ok, outcome.status), otherwise=status)
    own = first_status((status.ok, outcome.status), otherwise=status)
    return Optimum(policy, replace(outcome, status=own), status)
