"""Draw the events of a multi-state unit one by one, and discount each payment at its own time.

It takes the inspection ages as given, since they are part of the plan. All else is its own.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.status import Status
from ..._numerics.sampling import estimate
from ...decisions.ledger import annuity
from ...decisions.outcomes import Simulation, blank_failures
from .discounting import between_cycles, equivalent_rate
from .outcomes import Averages, Totals
from .policy import OneCycle
from .stacking import Packed, Prices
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

    def work(self, time: Array) -> "_Books":
        return self.add(uptime=time)._replace(clock=self.clock + time)


class Simulator:
    """One element's model, under one control state and its inspection ages."""

    def __init__(self, system: System, ages: Array, control_state: Array) -> None:
        self.size, self.transitions = system.size, system.steps
        self.diagnosis, self.rate = system.diagnosis, system.rate
        self.states, self.faults, self.tariff = system.states, system.faults, system.tariff
        self.kinds, self.route = system.layout.kinds, jnp.asarray(system.layout.route)
        self.for_sale, self.repairable = map(jnp.asarray, system.layout.offers)
        self.ages = jnp.pad(ages, ((0, 0), (0, 1)), constant_values=jnp.inf)
        self.control_state = jnp.minimum(control_state, self.size - 1)

    def cycle(self, origin: Array, start: Array, key: Array) -> tuple[_Books, _Books, Array]:
        """A restoration and the run after it, each on a clock of its own, and the next origin."""

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            books, state, _ = carry
            return self._stay(books, state, jax.random.fold_in(key, state))

        blank = self._blank()
        restoration = self._restore(blank, origin, start, jax.random.fold_in(key, self.size))
        run, state, failed = jax.lax.while_loop(
            lambda carry: carry[1] < self.control_state, step, (blank, start.astype(int), False)
        )
        origin = 2 * state + failed
        run = run.add(
            salvage=self._pay(self.tariff.salvage.at(origin), run.clock),
            p_exit=jax.nn.one_hot(origin, 2 * self.size).reshape(-1, 2),
        )
        return restoration, run, origin

    def totals(self, restoration: _Books, run: _Books) -> Totals:
        """Those of the whole cycle, with money discounted to its start."""
        delay = jnp.exp(-self.rate * restoration.clock)
        later = run.totals._replace(**{name: getattr(run.totals, name) * delay for name in _MONEY})
        penalty = restoration.totals.downtime_cost
        return restoration.add(**later._asdict()).add(restoration_penalty=penalty).totals

    def chain(self, targets: Array, key: Array, warm_up: int, cycles: int) -> dict[str, Any]:
        """Means over the `cycles` cycles that follow the first `warm_up`.

        "onward" has a row for each start: the sums that `equivalent_rate` takes, from a run to the
        next. The first cycles matter most to a present cost, so these count them too.
        """
        starts = self.size - 1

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
        worth = jnp.exp(-self.rate * run.clock)
        step = start * worth * jnp.exp(-between_cycles(self.rate) * restoration.clock)
        cost = run.totals.cost + worth * restoration.totals.cost
        return jnp.hstack([step, cost, annuity(self.rate, run.clock + restoration.clock)])

    def _pay(self, price: Prices, clock: Array) -> Array:
        return jnp.sum(price.amount * price.instalments * jnp.exp(-self.rate * (clock + price.due)))

    def _stop(
        self, books: _Books, price: Prices, account: str, state: Array, happens: Any, moment: Array
    ) -> _Books:
        """Stop for some work. Its penalty falls due at a uniform `moment` of the stop."""
        time = jnp.where(happens, price.time, 0.0)
        penalty = self.states.downtime[state] * time
        return books.add(
            **{account: jnp.where(happens, self._pay(price, books.clock), 0.0)},
            downtime=time,
            downtime_cost=penalty * jnp.exp(-self.rate * (books.clock + moment * time)),
        )._replace(clock=books.clock + time)

    def _restore(self, books: _Books, origin: Array, start: Array, key: Array) -> _Books:
        owned = origin < 2 * self.size
        condition = jnp.where(owned, origin, 0)
        repair, purchase = self.tariff.repair.at(condition, start), self.tariff.purchase.at(start)
        forgone = self._pay(self.tariff.salvage.at(condition), books.clock)

        def quote(price: Prices) -> Array:
            decay = jnp.where(self.rate == 0, 1.0, self.rate)
            stopped = jnp.where(self.rate == 0, price.time, -jnp.expm1(-decay * price.time) / decay)
            return self._pay(price, books.clock) + self.states.downtime[start] * stopped

        cheaper = (quote(repair) + forgone <= quote(purchase)) | ~self.for_sale[start]
        repaired = owned & self.repairable[condition, start] & cheaper
        moment = jax.random.uniform(key)
        books = books.add(restoration_cost=jnp.where(repaired, forgone, 0.0))
        books = self._stop(books, repair, "restoration_cost", start, repaired, moment)
        return self._stop(books, purchase, "restoration_cost", start, ~repaired, moment)

    def _fault(self, state: Array, following: Array, inherited: Array, key: Array) -> Array:
        """The onset and the delay."""
        route = self.route[state, following]

        def chosen(onset: Array, delay: Array, inherited_delay: Array) -> Array:
            late = jnp.where(inherited, inherited_delay[state, route], delay[state, route])
            return jnp.stack([onset[state], late])

        def sample(law: Packed, key: Array) -> Array:
            return jnp.maximum(self.kinds.apply(lambda law: law.sample(key), law), 0.0)

        laws = jax.tree.map(chosen, *self.faults[:3])
        times = jax.vmap(sample)(laws, jax.random.split(key))
        return times.at[0].set(jnp.where(inherited, 0.0, times[0]))

    def _stay(self, books: _Books, state: Array, key: Array) -> tuple[_Books, Array, Array]:
        """From entering a state to being ready in the next: that state, and whether it failed."""
        tariff, diagnosis = self.tariff, self.diagnosis
        chance_key, fault_key, inspection_key = jax.random.split(key, 3)
        chance = jax.random.uniform(chance_key, (6,))
        cumulative = jnp.cumsum(self.transitions[state])
        following = jnp.sum(cumulative <= chance[0] * cumulative[-1])
        following = jnp.clip(following, state + 1, self.size - 1)
        doomed = chance[1] >= self.states.p_functional[following]
        inherited = chance[2] < self.states.p_inherited[state]
        visible = chance[3] < diagnosis.p_visible
        read_as_doomed = doomed == (chance[4] < diagnosis.p_status)
        onset, delay = self._fault(state, following, inherited, fault_key)
        ages, end = self.ages[state], onset + delay

        def inspect(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            books, number, known, acted = carry
            age, next_age = ages[number], ages[number + 1]
            finding, error, moment = jax.random.uniform(
                jax.random.fold_in(inspection_key, number), (3,)
            )
            books = self._stop(
                books, tariff.inspection.at(state), "inspection_cost", state, True, moment
            )
            known |= visible & (onset <= age) & (finding < diagnosis.p_detect)
            estimate = end + (2 * error - 1) * diagnosis.time_error * (next_age - age)
            acts = known & read_as_doomed & ~acted & (jnp.isinf(next_age) | (estimate < next_age))
            books = self._stop(
                books, tariff.preventive.at(state), "preventive_cost", state, acts, moment
            )
            books = books.add(inspections=1, preventive_actions=acts)
            return books.work(jnp.minimum(end, next_age) - age), number + 1, known, acted | acts

        books, _, _, acted = jax.lax.while_loop(
            lambda carry: ages[carry[1]] < end, inspect, (books, 0, False, False)
        )
        failed = doomed & ~acted
        claimed = (failed | acted) & (end < self.states.warranty_age[state])
        refund = self._pay(tariff.warranty_refund.at(state), books.clock)
        mended = failed & (following < self.control_state)
        books = books.add(warranty_recovery=jnp.where(claimed, refund, 0.0), minimal_repairs=mended)
        mending = tariff.minimal_repair.at(following)
        books = self._stop(books, mending, "minimal_repair_cost", state, mended, chance[5])
        return books, following, failed


def _as_averages(means: dict[str, Any], rate: Array, first: Array) -> Averages:
    """The long run, from the means that `Simulator.chain` records."""
    share, cost, uptime, length = means["by_origin"]
    weight, onward = share / jnp.where(share > 0, length, 1.0), means["onward"]
    cost_rate = equivalent_rate(onward[:, :-2], onward[:, -2], onward[:, -1], rate, first)
    return Averages(means["totals"], means["p_start"], weight @ cost, weight @ uptime, cost_rate)


def draw(system: System, policy: Any, key: Array, length: int) -> tuple[Any, Status]:
    """One cycle, or for the long run the means over `length` cycles of one unit."""
    stays, status = system.planned(policy, integrate=False)
    # A unit that might never leave a state is not run at all.
    simulator = Simulator(system, stays.ages, jnp.where(status.ok, policy.control_state, 0))
    if isinstance(policy, OneCycle):
        origin = jnp.asarray(policy._origin(system.size), int)
        restoration, run, _ = simulator.cycle(origin, policy.start.astype(int), key)
        return simulator.totals(restoration, run), status
    warm_up = max(_MIN_WARM_UP, length // 4)
    return simulator.chain(policy._targets(system.size), key, warm_up, length), status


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
