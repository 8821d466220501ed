"""One element of a multi-state model, as a few arrays, and its expectations under a policy."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import FINITE, Condition, Module, is_valid, replace
from ..._base.status import Status, first_status
from ..._base.trees import take
from ..._runtime.derivatives import isolate
from ...decisions.outcomes import within_range
from . import checks, cycles, money
from .inspections import Stay, Terms
from .outcomes import Averages, Runs, outcome_of
from .policy import MAX_INTERVALS, MultiLevel, OneCycle
from .sojourn import Sojourns, sojourns
from .stacking import Faults, Kinds, Offers, Prices, Tariff, stack_faults, stack_field, stack_prices
from .states import Diagnosis, Price, State

_NUMBERS = ("p_inherited", "p_functional", "warranty_age", "downtime")


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """What is known of a model before its numbers are."""

    kinds: Kinds
    route: np.ndarray
    routed: np.ndarray
    places: Tariff
    offers: Offers


class System(Module):
    """The numbers of `states` have an entry for each state, and `prices` lists every price."""

    layout: Layout = eqx.field(static=True)
    faults: Faults
    states: State
    prices: Price
    inspection_times: Array
    transitions: Array
    diagnosis: Diagnosis
    rate: Array = eqx.field(metadata=FINITE)

    @classmethod
    def of(
        cls, states: Sequence[State], transitions: Array, diagnosis: Diagnosis, rate: Array
    ) -> "System":
        """Stack the parts of a model."""
        kinds, faults, route = stack_faults(states)
        prices, places = stack_prices(states)
        layout = Layout(kinds, route, checks.routed(states), places, Offers.of(states))
        numbers = replace(State(), **{name: stack_field(states, name) for name in _NUMBERS})
        # Kept apart, so that a batch of other times still shares the costly integrals.
        times = jnp.stack([state.inspection.time if state.inspection else 0.0 for state in states])
        return cls(layout, faults, numbers, prices, times, transitions, diagnosis, rate)

    def _conditions(self) -> Iterator[Condition]:
        yield from checks.transition_conditions(self.transitions, self.layout.routed)
        places = self.layout.places
        receipts = np.isin(range(self.prices.time.size), [*places.salvage, *places.warranty_refund])
        yield from checks.price_conditions("prices", self.prices, receipts)

    @property
    def size(self) -> int:
        return len(self.transitions)

    @property
    def steps(self) -> Array:
        """The rows in use. Scaling them to 1 makes a derivative in one entry meaningful."""
        steps = jnp.triu(self.transitions, 1)[:-1]
        return steps / steps.sum(axis=1, keepdims=True)

    @property
    def tariff(self) -> Tariff:
        listed = Prices(*(getattr(self.prices, name) for name in Prices._fields))
        return Tariff(*map(listed.at, self.layout.places))

    @property
    def restorations(self) -> money.Restorations:
        return money.restorations(self.layout.offers, self.tariff, self.states.downtime, self.rate)

    def sojourns(self, intervals: Array, size: int, integrate: bool = True) -> Sojourns:
        """The stay in each state, for each of some numbers of intervals up to `size`."""
        errors = self.diagnosis.p_detect, self.diagnosis.time_error
        terms = Terms(*errors, self.inspection_times, self.states.warranty_age, self.rate)
        laws = (
            self.layout.kinds,
            self.faults,
            self.layout.route,
            self.steps,
            self.states.p_inherited,
        )
        return sojourns(*laws, terms, intervals, size=size, integrate=integrate)

    def status(self, policy: Any, stays: Sojourns, control_state: Array) -> Status:
        """Whether the model and a policy or space are valid, and the stays that it needs sound."""
        conditions = checks.policy_conditions(self.layout.offers, policy)
        suits = jnp.all(jnp.array([jnp.all(condition.holds) for condition in conditions]))
        valid = suits & is_valid((self, policy)) & jnp.all(stays.status != Status.INVALID_INPUT)
        failed = (jnp.arange(self.size - 1) < control_state) & ~stays.status.ok
        return first_status(
            (~valid, Status.INVALID_INPUT), (failed.any(), stays.status[jnp.argmax(failed)])
        )

    def planned(self, policy: Any, integrate: bool) -> tuple[Sojourns, Status]:
        """The stays under one policy, without the axis of plans, and whether it can use them."""
        intervals = jnp.clip(policy.intervals.astype(int), 1, MAX_INTERVALS)
        stays = self.sojourns(intervals[None], MAX_INTERVALS, integrate)
        below = jnp.arange(self.size - 1)[:, None] < policy.control_state
        stays = stays._replace(
            ages=jnp.where(below, stays.ages[:, 0], jnp.inf),
            stay=take(stays.stay, (..., 0)),
        )
        return stays, self.status(policy, stays, policy.control_state)

    def runs(self, stay: Stay, uptime: Array, control_state: Array) -> Runs:
        parts = self.steps, self.states, self.diagnosis, self.tariff, self.rate
        return cycles.runs(stay, uptime, *parts, control_state)

    def long_run(self, run: Runs, policy: MultiLevel) -> tuple[Averages, Array]:
        """The averages over the chain of cycles, and which exits are repaired."""
        targets, ways = policy._targets(self.size), self.restorations
        repaired = ways.repaired[jnp.arange(2 * self.size), targets[:-1]].reshape(-1, 2)
        repaired &= jnp.arange(self.size)[:, None] >= policy.control_state
        return cycles.long_run(run, ways, self.rate, targets), repaired

    def integrals(self, policy: Any) -> tuple[Any, Status]:
        """The arguments of `outcome_of`."""
        stays, status = self.planned(policy, integrate=True)
        system, stays = isolate((self, stays), status.ok)
        run = system.runs(stays.stay, stays.uptime, policy.control_state)
        if not isinstance(policy, OneCycle):
            return system.long_run(run, policy), status
        origin, start = policy._origin(self.size).astype(int), policy.start.astype(int)
        totals = cycles.cycle(run.totals, system.restorations, system.rate, origin, start)
        return (totals, stays.ages), status

    @staticmethod
    def priced(integrals: Any, status: Status) -> Any:
        """The outcome, which keeps a good status only if its averages are finite."""
        means, detail = integrals
        finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(means)))
        status = first_status((status.ok & ~finite, Status.NOT_CONVERGED), otherwise=status)
        return replace(
            within_range(outcome_of(*isolate((means, detail), status.ok))), status=status
        )
