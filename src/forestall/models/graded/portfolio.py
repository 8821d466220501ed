"""Many graded assets under one budget for each step.

If money could be moved between steps, the budget would be one cap on the present spending. That cap
gets a price, at which each asset plans alone (Whittle's relaxation). The plans' values then give
the worth of this step's jobs, and their lower bounds give one for the portfolio.

Those values assume that a job which is put off is done in the next step. A large job may instead
lose to small ones in every step. So its gain is counted several times, as often as a simulation of
the lists finds best.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from ...decisions.budget import clearing_price
from . import knapsack
from .action import Action
from .affordable import too_dear, without
from .kinds import Kinds, gap_of
from .problem import Problem
from .results import WorkList

# The search is on 1 + price. That grows fourfold until the cap is met, and is found to 3 %.
_GROWTH, _DEAREST, _CLOSE, _MAX_PRICES = 4.0, 4.0**7, 0.03, 16
# The simulation follows about so many assets in all, in copies of the portfolio.
_SIMULATED, _LEAST_RUNS, _MOST_RUNS = 8192, 2, 512
# It stops when money has shrunk by exp(-3), or at the most steps. The last third then stands for
# the rest.
_DECAY, _LEAST_STEPS, _MOST_STEPS = 3.0, 48, 400
# A job is large if it takes this share of the budget. Smaller ones fit wherever they deserve to.
_LARGE = 0.1
# The further steps of waiting that the dearest job's gain may stand for. Others count in proportion
# to their price.
_URGENCIES = 1.0, 3.0, 9.0, 27.0
# No greater urgency is tried once the cost has risen by this share.
_PAST_BEST = 1e-3


class Course(NamedTuple):
    """What making a work list in every step leads to. The first two fields are for this step."""

    choice: np.ndarray
    totals: np.ndarray
    shadow_price: float
    present_cost: float
    standard_error: float
    lower_bound: float
    gap: float
    spending: np.ndarray
    grade_shares: np.ndarray


class _Trial(NamedTuple):
    """Simulated lists: the first, the present cost of each run, and the means in each step."""

    choice: np.ndarray
    present_cost: np.ndarray
    spending: np.ndarray
    grade_shares: np.ndarray
    large_jobs_wait: bool


class Portfolio:
    """Assets and what is known of them now."""

    def __init__(self, problems: Problem, beliefs: np.ndarray) -> None:
        """`problems` has a first axis of length 1, or one entry for each row of `beliefs`."""
        self.problems = jax.tree.map(lambda leaf: np.asarray(leaf, float), problems)
        if problems.prices.dtype == np.float32:
            # As they were typed, or a job for 0.1 would never fit a budget of 0.1.
            amounts, places = np.unique(np.asarray(problems.prices), return_inverse=True)
            typed = amounts.astype(str).astype(float)[places].reshape(problems.prices.shape)
            self.problems = eqx.tree_at(lambda each: each.prices, self.problems, typed)
        self.beliefs, self.rate = beliefs, float(self.problems.rate[0])
        self._kinds: dict[bytes, tuple[Kinds, np.ndarray]] = {}

    def advice(self) -> tuple[np.ndarray, np.ndarray]:
        """With no budget: each asset's present cost by action, and a lower bound on the least."""
        kinds = Kinds(self.problems, self.beliefs)
        values, bound = kinds.valuation(0.0)
        return kinds.totals(values, self.beliefs[None])[0, :, :-1], bound

    def follow(self, budget: float, steps: int) -> Course:
        """Simulate the beliefs under the work lists, and record the first `steps`."""
        if (least := self._prices().max(axis=2).min(axis=1).sum()) > budget:
            raise ValueError(
                f"budget must be at least {least:g}, which the cheapest actions may cost, got "
                f"{budget:g}. Add an action that is free"
            )
        dear = too_dear(self.problems, self.beliefs, budget)
        lists = _Lists(*self._without(dear), self._prices(), budget, self.rate)
        price = lists.price
        if dear.any():
            # If money could move between steps, it could be saved up for any job.
            price = _price(self._without(np.zeros_like(dear))[0], lists.cap)
        trial = lists.best(steps)
        present = trial.present_cost
        cost, error = float(present.mean()), float(present.std(ddof=1) / np.sqrt(len(present)))
        figures = price, cost, error, lists.bound, float(gap_of(cost, lists.bound))
        spending = np.minimum(trial.spending, budget)  # Only rounding could take the mean above it.
        return Course(trial.choice, lists.totals, *figures, spending, trial.grade_shares)

    def work_list(self, course: Course, units: np.ndarray, actions: dict[str, Action]) -> WorkList:
        """The jobs of a course's first step, with the most benefit for the money first."""
        names, rows, choice = sorted(actions), np.arange(len(units)), course.choice
        prices = _set_aside(self._prices(), self.beliefs)
        # Leaving an asset alone is its cheapest action. Of several, it is the one that does least.
        listed = (actions[name] for name in names)
        activity = [2 * (each.effect is not None) + (each.reading is not None) for each in listed]
        idle = np.argmin(np.where(prices == prices.min(axis=1)[:, None], activity, 4), axis=1)
        later = course.totals - np.einsum("nas,ns->na", self._prices(), self.beliefs)
        cost, benefit = prices[rows, choice], later[rows, idle] - later[rows, choice]
        extra = cost - prices[rows, idle]
        jobs = np.flatnonzero((extra > 0) | (benefit > 0))
        with np.errstate(divide="ignore"):
            jobs = jobs[np.argsort(-benefit[jobs] / extra[jobs], kind="stable")]
        action = np.array(names, object)[choice]
        return WorkList(units[jobs], action[jobs], cost[jobs], benefit[jobs], *course[2:7])

    def _without(self, dear: np.ndarray) -> tuple[Kinds, np.ndarray]:
        if (key := dear.tobytes()) not in self._kinds:
            problems, useless = without(self.problems, dear)
            self._kinds[key] = Kinds(problems, self.beliefs), useless
        return self._kinds[key]

    def _prices(self) -> np.ndarray:
        prices = self.problems.prices
        return np.broadcast_to(prices, (len(self.beliefs), *prices.shape[1:]))


class _Lists:
    """The work lists under one budget. `useless` marks the actions that each asset never gets."""

    def __init__(
        self, kinds: Kinds, useless: np.ndarray, prices: np.ndarray, budget: float, rate: float
    ) -> None:
        self.kinds, self.useless, self.budget, self.rate = kinds, useless, budget, rate
        is_flat = np.all(prices == prices[..., :1])
        self.prices = prices[..., :1] if is_flat else prices
        self.cap = budget / -np.expm1(-rate)
        self.price = _price(kinds, self.cap)
        self.values, bounds = kinds.valuation(self.price)
        self.bound = max(float(bounds.sum()) - self.price * self.cap, 0.0)
        self.totals = kinds.totals(self.values, kinds.beliefs[None])[0, :, :-1]
        self.dearest = prices.max(where=(prices <= budget) & ~useless[..., None], initial=0.0)

    def best(self, steps: int) -> _Trial:
        """The simulation of the lists whose urgency for large jobs costs least."""
        trials = {0.0: self._simulate(0.0, steps, seed=0)}
        for urgency in _URGENCIES:
            costs = [trial.present_cost.mean() for trial in trials.values()]
            is_past = costs[-1] > min(costs) * (1 + _PAST_BEST)
            if is_past or not [*trials.values()][-1].large_jobs_wait:
                break
            trials[urgency] = self._simulate(urgency, steps, seed=0)
        urgency = min(trials, key=lambda tried: trials[tried].present_cost.mean())
        # The winner was favoured by the numbers that chose it, so it is priced on fresh ones.
        return self._simulate(urgency, steps, seed=1) if urgency else trials[urgency]

    def _urged(self, totals: np.ndarray, prices: np.ndarray, urgency: float) -> np.ndarray:
        """The totals, less further multiples of each action's gain over the cheaper ones."""
        if not urgency:
            return totals
        finite = np.where(np.isfinite(prices), prices, 0.0)
        priced = totals + self.price * finite
        gain = np.zeros_like(totals)
        for action in range(totals.shape[-1]):
            is_cheaper = prices < prices[..., action, None]
            rival = np.where(is_cheaper, priced, np.inf).min(axis=-1)
            gain[..., action] = np.where(rival < np.inf, rival - priced[..., action], 0.0)
        return totals - urgency * finite / self.dearest * np.maximum(gain, 0.0)

    def _simulate(self, urgency: float, steps: int, seed: int) -> _Trial:
        kinds, assets = self.kinds, np.arange(len(self.prices))
        runs = int(np.clip(_SIMULATED // len(assets), _LEAST_RUNS, _MOST_RUNS))
        length = int(np.clip(_DECAY / self.rate, _LEAST_STEPS, _MOST_STEPS))
        # An asset gets the same random numbers wherever it stands among the others.
        rank = np.argsort(np.lexsort([*kinds.beliefs.T, kinds.scale, kinds.kind]))
        random, excess, spending, shares = np.random.default_rng(seed), [], [], []
        beliefs = np.broadcast_to(kinds.beliefs, (runs, *kinds.beliefs.shape))
        first, own, waits = assets, 0.0, False
        for step in range(max(steps, length)):
            costs = kinds.totals(self.values, beliefs)
            prices = np.where(self.useless, np.inf, _set_aside(self.prices, beliefs))
            totals = self._urged(costs[..., :-1], prices, urgency)
            if step == 0:
                first, own = (
                    knapsack.solve(totals[0], prices[0], self.budget),
                    costs[0, :, -1].sum(),
                )
                choice = np.broadcast_to(first, (runs, len(assets)))
            else:
                choice = knapsack.choose(totals, prices, self.budget)
            # The costs are summed as differences from the plans' own, which vary far less.
            chosen = np.take_along_axis(costs, choice[..., None], axis=-1)
            excess.append((chosen[..., 0] - costs[..., -1]).sum(axis=1))
            if step < length and not waits and self.dearest > _LARGE * self.budget:
                is_large = (prices > _LARGE * self.budget) & (prices <= self.budget)
                waits = bool(np.any(is_large & (costs[..., :-1] < chosen)))
            if step < steps:
                spending.append(np.sum(self.prices[assets, choice] * beliefs) / runs)
                shares.append(beliefs.mean(axis=(0, 1)))
            beliefs = kinds.advance(beliefs, choice, random.random(choice.shape)[:, rank])

        weights = np.exp(-self.rate * np.arange(length))
        weights[-(length // 3) :] += weights[-1] / np.expm1(self.rate) / (length // 3)
        present = own + weights @ np.array(excess[:length])
        return _Trial(first, present, np.array(spending), np.array(shares), waits)


def _set_aside(prices: np.ndarray, beliefs: np.ndarray) -> np.ndarray:
    """The most that each action can cost each asset, in the grades that it may be in."""
    if prices.shape[-1] == 1:
        return np.broadcast_to(prices[..., 0], (*beliefs.shape[:-1], prices.shape[1]))
    return (prices * (beliefs[..., None, :] > 0)).max(axis=-1)


def _price(kinds: Kinds, cap: float) -> float:
    """Kelley's cutting planes: clear the table of plans, and add the plans at that price."""

    def used(price: float) -> float:
        best = np.argmin(cost + price * spent, axis=0)
        return np.take_along_axis(spent, best[None], axis=0).sum()

    price, table = 0.0, {}
    for _ in range(_MAX_PRICES):
        table[price] = kinds.cost_and_spending(price)
        cost, spent = np.stack([*table.values()], axis=1)
        highest = min(_GROWTH * (1 + max(table)), _DEAREST) - 1
        wanted = min(float(clearing_price(used, cap, 1.0)[1]), highest)
        price = min(table, key=lambda tried: abs(np.log((1 + tried) / (1 + wanted))))
        if abs(price - wanted) <= _CLOSE * min(1 + wanted, 10 * wanted):
            break
        price = wanted
    return price
