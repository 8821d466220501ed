"""Draw the events of a multi-state unit one by one, and discount each payment at its own time.

It takes the inspection ages as given, since they are part of the plan. All else is its own.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.status import Status
from ..._base.trees import select
from ..._numerics.sampling import estimate
from ...decisions.driver import run_cycle
from ...decisions.events import Event
from ...decisions.ledger import annuity, discount
from ...decisions.outcomes import Simulation, blank_failures
from .discounting import between_cycles, equivalent_rate
from .outcomes import Averages, Totals
from .policy import OneCycle
from .stacking import Packed, Prices, Tariff
from .system import System

_MIN_CHAINS, _MAX_CHAINS = 50, 400
_MIN_WARM_UP = 50
_MONEY = [name for name in Totals._fields if name.endswith(("cost", "recovery", "salvage"))]


class _Books(NamedTuple):
    """The time since the cycle began, and what has been counted so far."""

    clock: Array
    totals: Totals

    def add(self, **amounts: Any) -> "_Books":
        sums = {name: getattr(self.totals, name) + amount for name, amount in amounts.items()}
        return self._replace(totals=self.totals._replace(**sums))


class State(NamedTuple):
    """A unit's stay in one state, with what was drawn for it on entering."""

    state: Array
    following: Array
    onset: Array
    end: Array
    doomed: Array
    # Whether inspections can show the fault, and would read it as one that ends in failure.
    alarming: Array
    inspected: Array
    known: Array
    acted: Array


class Simulator(NamedTuple):
    """One element's model under one plan. `targets` has the start that follows each origin."""

    system: System
    tariff: Tariff
    ages: Array
    control_state: Array
    targets: Array

    @classmethod
    def of(cls, system: System, policy: Any) -> tuple["Simulator", Status]:
        stays, status = system.planned(policy, integrate=False)
        ages = jnp.pad(stays.ages, ((0, 0), (0, 1)), constant_values=jnp.inf)
        # A unit that might never leave a state is not run at all.
        control = jnp.where(status.ok, jnp.minimum(policy.control_state, system.size - 1), 0)
        if isinstance(policy, OneCycle):
            targets = jnp.full(2 * system.size + 1, policy.start.astype(int))
        else:
            targets = policy._targets(system.size).astype(int)
        return cls(system, system.tariff, ages, control, targets), status

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def discount_rate(self) -> Array:
        return self.system.rate

    def new_unit(self, policy: Any, key: Array) -> State:
        return self._enter(self.targets[-1], key)

    def next_event(self, policy: Any, stay: State, key: Array) -> tuple[State, Event]:
        """An inspection, or else the end of a stay.

        If that ends the cycle, the restoration is part of the event, but not of its `means`.
        """
        work_key, restore_key, enter_key = jax.random.split(key, 3)
        luck, ages = jax.random.uniform(work_key, (3,)), self.ages[stay.state]
        age = ages[stay.inspected]
        worked = jnp.minimum(age, stay.end) - jnp.where(stay.inspected, ages[stay.inspected - 1], 0)
        inspects, failed = age < stay.end, stay.doomed & ~stay.acted
        inspected, inspection = self._inspect(stay, luck)
        books = select(inspects, inspection, self._leave(stay, failed, luck[2]))

        exits, origin = (
            ~inspects & (stay.following >= self.control_state),
            2 * stay.following + failed,
        )
        restoration = self._restore(self._blank(), origin, self.targets[origin], restore_key)
        restoration = select(exits, restoration, self._blank())
        later = discount(self.discount_rate, books.clock) * restoration.totals.cost
        event = Event(
            worked,
            inspections=inspects,
            preventive=books.totals.preventive_actions + (exits & ~failed),
            failures=~inspects & failed,
            stop=books.clock + restoration.clock,
            cost=books.totals.cost + later,
            means=books.add(uptime=worked).totals,
        )
        entered = self._enter(jnp.where(exits, self.targets[origin], stay.following), enter_key)
        return select(inspects, inspected, entered), event

    def cycle(self, origin: Array, start: Array, key: Array) -> tuple[_Books, _Books, Array]:
        """A restoration and the run after it, each on a clock of its own, and the next origin."""
        restore_key, enter_key, key = jax.random.split(key, 3)
        restoration = self._restore(self._blank(), origin, start, restore_key)
        first, runs = self._enter(start, enter_key), self.control_state > 0
        plain, worth = run_cycle(self, None, key, start=first, active=runs, ends=_exits)
        assert worth is not None
        run = plain.means._replace(**{name: getattr(worth.means, name) for name in _MONEY})
        return restoration, _Books(run.length, run), jnp.argmax(run.p_exit)

    def totals(self, restoration: _Books, run: _Books) -> Totals:
        """Those of the whole cycle, with money discounted to its start."""
        delay = jnp.exp(-self.discount_rate * restoration.clock)
        later = run.totals._replace(**{name: getattr(run.totals, name) * delay for name in _MONEY})
        penalty = restoration.totals.downtime_cost
        return restoration.add(**later._asdict()).add(restoration_penalty=penalty).totals

    def chain(self, key: Array, warm_up: int, cycles: int) -> dict[str, Any]:
        """Means over the `cycles` cycles that follow the first `warm_up`.

        "onward" has a row for each start: the sums that `equivalent_rate` takes, from a run to the
        next. The first cycles matter most to a present cost, so these count them too.
        """
        starts, targets = self.size - 1, self.targets

        def step(carry: tuple[Any, ...], index: Array) -> tuple[Any, None]:
            sums, origin, last_start, last_run = carry
            start = jax.nn.one_hot(targets[origin], starts)
            restoration, run, following = self.cycle(
                origin, targets[origin], jax.random.fold_in(key, index)
            )
            totals, weight = self.totals(restoration, run), (index >= warm_up) / cycles
            parts = jnp.stack([1.0, totals.published_cost, totals.uptime, totals.length])
            record = {
                "totals": totals,
                "p_start": start,
                "by_origin": parts[:, None] * jax.nn.one_hot(origin, 2 * self.size),
            }
            record = jax.tree.map(lambda new: weight * new, record)
            record["onward"] = last_start[:, None] * self._onward(last_run, restoration, start)
            return (jax.tree.map(jnp.add, sums, record), following, start, run), None

        blank = self._blank()
        sums = {
            "totals": blank.totals,
            "p_start": jnp.zeros(starts),
            "by_origin": jnp.zeros((4, 2 * self.size)),
            "onward": jnp.zeros((starts, starts + 2)),
        }
        carry = (sums, jnp.array(2 * self.size), jnp.zeros(starts), blank)
        return jax.lax.scan(step, carry, jnp.arange(warm_up + cycles))[0][0]

    def _blank(self) -> _Books:
        zero = jnp.zeros(())
        books = _Books(zero, Totals._make(zero for _ in Totals._fields))
        return books.add(p_exit=jnp.zeros((self.size, 2)))

    def _onward(self, run: _Books, restoration: _Books, start: Array) -> Array:
        """The discounted step to `start`, cost and length of a run and the next restoration."""
        worth = jnp.exp(-self.discount_rate * run.clock)
        step = start * worth * jnp.exp(-between_cycles(self.discount_rate) * restoration.clock)
        cost = run.totals.cost + worth * restoration.totals.cost
        return jnp.hstack([step, cost, annuity(self.discount_rate, run.clock + restoration.clock)])

    def _pay(self, price: Prices, clock: Array) -> Array:
        return jnp.sum(
            price.amount * price.instalments * jnp.exp(-self.discount_rate * (clock + price.due))
        )

    def _stop(
        self, books: _Books, price: Prices, account: str, state: Array, happens: Any, moment: Array
    ) -> _Books:
        """Stop for some work. Its penalty falls due at a uniform `moment` of the stop."""
        time = jnp.where(happens, price.time, 0.0)
        penalty = self.system.states.downtime[state] * time
        return books.add(
            **{account: jnp.where(happens, self._pay(price, books.clock), 0.0)},
            downtime=time,
            downtime_cost=penalty * jnp.exp(-self.discount_rate * (books.clock + moment * time)),
        )._replace(clock=books.clock + time)

    def _restore(self, books: _Books, origin: Array, start: Array, key: Array) -> _Books:
        for_sale, repairable = map(jnp.asarray, self.system.layout.offers)
        owned = origin < 2 * self.size
        condition = jnp.where(owned, origin, 0)
        repair, purchase = self.tariff.repair.at(condition, start), self.tariff.purchase.at(start)
        forgone = self._pay(self.tariff.salvage.at(condition), books.clock)

        def quote(price: Prices) -> Array:
            stopped = annuity(self.discount_rate, price.time)
            return self._pay(price, books.clock) + self.system.states.downtime[start] * stopped

        cheaper = (quote(repair) + forgone <= quote(purchase)) | ~for_sale[start]
        repaired = owned & repairable[condition, start] & cheaper
        moment = jax.random.uniform(key)
        books = books.add(restoration_cost=jnp.where(repaired, forgone, 0.0))
        books = self._stop(books, repair, "restoration_cost", start, repaired, moment)
        return self._stop(books, purchase, "restoration_cost", start, ~repaired, moment)

    def _fault(self, state: Array, following: Array, inherited: Array, key: Array) -> Array:
        """The onset and the delay."""
        route = jnp.asarray(self.system.layout.route)[state, following]

        def chosen(onset: Array, delay: Array, inherited_delay: Array) -> Array:
            late = jnp.where(inherited, inherited_delay[state, route], delay[state, route])
            return jnp.stack([onset[state], late])

        def sample(law: Packed, key: Array) -> Array:
            return jnp.maximum(
                self.system.layout.kinds.apply(lambda law: law.sample(key), law), 0.0
            )

        laws = jax.tree.map(chosen, *self.system.faults[:3])
        times = jax.vmap(sample)(laws, jax.random.split(key))
        return times.at[0].set(jnp.where(inherited, 0.0, times[0]))

    def _enter(self, state: Array, key: Array) -> State:
        system, (chance_key, fault_key) = self.system, jax.random.split(key)
        chance = jax.random.uniform(chance_key, (5,))
        cumulative = jnp.cumsum(system.steps[state])
        following = jnp.sum(cumulative <= chance[0] * cumulative[-1])
        following = jnp.clip(following, state + 1, self.size - 1)
        doomed = chance[1] >= system.states.p_functional[following]
        inherited = chance[2] < system.states.p_inherited[state]
        visible = chance[3] < system.diagnosis.p_visible
        alarming = visible & (doomed == (chance[4] < system.diagnosis.p_status))
        onset, delay = self._fault(state, following, inherited, fault_key)
        fresh = jnp.zeros((), int), jnp.asarray(False), jnp.asarray(False)
        return State(state, following, onset, onset + delay, doomed, alarming, *fresh)

    def _inspect(self, stay: State, luck: Array) -> tuple[State, _Books]:
        """An inspection, and the preventive action that it may lead to."""
        (finding, error, moment), diagnosis, state = luck, self.system.diagnosis, stay.state
        age, next_age = self.ages[state, stay.inspected], self.ages[state, stay.inspected + 1]
        known = stay.known | ((stay.onset <= age) & (finding < diagnosis.p_detect))
        estimate = stay.end + (2 * error - 1) * diagnosis.time_error * (next_age - age)
        acts = known & stay.alarming & ~stay.acted & (jnp.isinf(next_age) | (estimate < next_age))
        inspection, action = self.tariff.inspection.at(state), self.tariff.preventive.at(state)
        books = self._stop(self._blank(), inspection, "inspection_cost", state, True, moment)
        books = self._stop(books, action, "preventive_cost", state, acts, moment)
        stay = stay._replace(inspected=stay.inspected + 1, known=known, acted=stay.acted | acts)
        return stay, books.add(inspections=1, preventive_actions=acts)

    def _leave(self, stay: State, failed: Array, moment: Array) -> _Books:
        """The end of a stay: a warranty's refund, and a minimal repair or the unit's salvage."""
        tariff, state, books = self.tariff, stay.state, self._blank()
        claimed = (failed | stay.acted) & (stay.end < self.system.states.warranty_age[state])
        exits, origin = stay.following >= self.control_state, 2 * stay.following + failed
        books = books.add(
            warranty_recovery=claimed * self._pay(tariff.warranty_refund.at(state), books.clock),
            salvage=exits * self._pay(tariff.salvage.at(origin), books.clock),
            p_exit=exits * jax.nn.one_hot(origin, 2 * self.size).reshape(-1, 2),
            minimal_repairs=failed & ~exits,
        )
        mending = tariff.minimal_repair.at(stay.following)
        return self._stop(books, mending, "minimal_repair_cost", state, failed & ~exits, moment)


def _exits(event: Any) -> Array:
    return event.means.p_exit.any()


def _as_averages(means: dict[str, Any], rate: Array, first: Array) -> Averages:
    """The long run, from the means that `Simulator.chain` records."""
    share, cost, uptime, length = means["by_origin"]
    weight, onward = share / jnp.where(share > 0, length, 1.0), means["onward"]
    cost_rate = equivalent_rate(onward[:, :-2], onward[:, -2], onward[:, -1], rate, first)
    return Averages(means["totals"], means["p_start"], weight @ cost, weight @ uptime, cost_rate)


def draw(system: System, policy: Any, key: Array, length: int) -> tuple[Any, Status]:
    """One cycle, or for the long run the means over `length` cycles of one unit."""
    simulator, status = Simulator.of(system, policy)
    if isinstance(policy, OneCycle):
        origin = jnp.asarray(policy._origin(system.size), int)
        restoration, run, _ = simulator.cycle(origin, policy.start.astype(int), key)
        return simulator.totals(restoration, run), status
    warm_up = max(_MIN_WARM_UP, length // 4)
    return simulator.chain(key, warm_up, length), status


def simulate(system: System, policy: Any, key: Array, cycles: int) -> Simulation[Any]:
    """One element's estimated outcome, from at least `cycles` cycles."""
    single = isinstance(policy, OneCycle)
    draws = cycles if single else min(cycles, _MAX_CHAINS, _MIN_CHAINS + cycles // 100)

    def sample(key: Array) -> tuple[Any, Array]:
        drawn, status = draw(system, policy, key, math.ceil(cycles / draws))
        return drawn, status.code.astype(float)

    def price(means: tuple[Any, Array]) -> Any:
        drawn, code = means
        status = Status(jnp.round(code).astype(jnp.int32))
        if not single:
            drawn = _as_averages(drawn, system.rate, policy._targets(system.size)[-1])
        return system.priced((drawn, None), status)

    outcome, error = estimate(sample, price, key, draws)
    return Simulation(blank_failures(outcome), blank_failures(error))
