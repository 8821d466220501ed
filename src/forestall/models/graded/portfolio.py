"""Many graded assets under one budget for each step.

If money could be moved between steps, the budget would be one cap on the present spending. That cap
gets a price, at which each asset plans alone (Whittle's relaxation). The plans' values then rank
this step's jobs, and their lower bounds give one for the portfolio.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.trees import take
from ..._runtime.batching import Batched, map_batch
from ..._runtime.programs import compiled
from ...decisions.budget import clearing_price
from . import knapsack
from .action import Action
from .bound import lower_bound
from .problem import Problem
from .results import WorkList
from .search import normalised, search, waiting
from .simulator import pick
from .solver import default_nodes

# So many kinds of asset get a search and a bound of their own. Past the second number, the
# controllers are half the size.
_SOLVED, _FEW = 32, 8
# Assets are met in every grade, so the known grades together count as much as a new asset.
_SPREAD = 1.0
# Steps in which a kind that borrows a controller corrects its values.
_CORRECTIONS = 30
# The search is on 1 + price. That grows fourfold until the cap is met, and is found to 3 %.
_GROWTH, _DEAREST, _CLOSE, _MAX_PRICES = 4.0, 4.0**7, 0.03, 16
# The simulation follows about so many assets in all, in copies of the portfolio.
_SIMULATED, _LEAST_RUNS, _MOST_RUNS = 8192, 2, 512
# It stops when money has shrunk by exp(-3), or at the most steps. The last third then stands for
# the rest.
_DECAY, _LEAST_STEPS, _MOST_STEPS = 3.0, 48, 400
# A bound from a sample is lowered by so many standard errors.
_MARGIN = 3.0
_CHUNK = 256


class _Plans(NamedTuple):
    """A controller for each leading kind, with its present cost and its present spending."""

    action: Any
    successor: Any
    values: Any
    spending: Any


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


class Portfolio:
    """Assets and what is known of them now.

    Those that differ only by a factor on all their costs are of one kind. With many kinds, some
    lead, and each of the others borrows the controller of the leader that is most like it.
    """

    def __init__(self, problems: Problem, beliefs: np.ndarray) -> None:
        """`problems` has a first axis of length 1, or one entry for each row of `beliefs`."""
        problems = jax.tree.map(lambda leaf: np.asarray(leaf, float), problems)
        count, grades = beliefs.shape
        self.beliefs, self.rate = beliefs, float(problems.rate[0])
        self.prices = np.broadcast_to(problems.prices, (count, *problems.prices.shape[1:]))
        self._is_flat = np.all(problems.prices == problems.prices[..., :1])
        scale = problems.grade_costs.mean(axis=1) + problems.prices.mean(axis=(1, 2))
        scale = np.where(scale > 0, scale, 1.0)
        problems = eqx.tree_at(
            lambda each: (each.grade_costs, each.prices, each.start),
            problems,
            (
                problems.grade_costs / scale[:, None],
                problems.prices / scale[:, None, None],
                np.eye(grades)[[0] * len(scale)],
            ),
        )
        rows = np.hstack([leaf.reshape(len(scale), -1) for leaf in jax.tree.leaves(problems)])
        rows = rows[:, np.ptp(rows, axis=0) > 0]
        # To five digits, so that the rounding of float32 does not split a kind.
        rounded = np.round(np.log(rows + 1e-300) * 1e5).astype(np.int64)
        _, first, kind = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
        self.kinds = take(problems, first)
        self.kind, self.scale = (np.broadcast_to(x.ravel(), count) for x in (kind, scale))
        self.leaders, self.leader = _leaders(rows[first], np.bincount(self.kind, self.scale))
        self.nodes = default_nodes(grades) // (1 if len(first) <= _FEW else 2)
        self._plans: dict[float, _Plans] = {}
        self._table: dict[float, np.ndarray] = {}

    def values(self, price: float) -> Array:
        """Each kind's present cost by node and grade, when spending counts `1 + price` times."""
        plans = self._solve(price)
        if len(self.leaders) == len(self.leader):
            return plans.values
        return _borrowed(Batched(self.kinds, 1), price, Batched(take(plans, self.leader), 1))

    def totals(self, values: Array, beliefs: np.ndarray) -> np.ndarray:
        """By run and asset: each action's present cost, and last that of the best node."""
        costs = _look_ahead(self.kinds, values, self.kind, Batched(beliefs.swapaxes(0, 1), 1))
        return np.asarray(costs, float).swapaxes(0, 1) * self.scale[:, None]

    def set_aside(self, beliefs: np.ndarray) -> np.ndarray:
        """The most that each action can cost each asset, in the grades that it may be in."""
        if self._is_flat:
            return np.broadcast_to(self.prices[..., 0], (*beliefs.shape[:-1], self.prices.shape[1]))
        return (self.prices * (beliefs[..., None, :] > 0)).max(axis=-1)

    def follow(self, budget: float, steps: int) -> Course:
        """Simulate the beliefs under the work lists, and record the first `steps`."""
        if (least := self.prices.max(axis=2).min(axis=1).sum()) > budget:
            raise ValueError(
                f"budget must be at least {least:g}, which the cheapest actions may cost, got "
                f"{budget:g}. Add an action that is free"
            )
        cap = budget / -np.expm1(-self.rate)
        price = self._price(cap)
        values, assets = self.values(price), np.arange(len(self.kind))
        runs = int(np.clip(_SIMULATED // len(assets), _LEAST_RUNS, _MOST_RUNS))
        length = max(steps, int(np.clip(_DECAY / self.rate, _LEAST_STEPS, _MOST_STEPS)))
        beliefs = np.broadcast_to(self.beliefs, (runs, *self.beliefs.shape))
        random, first, excess, spending, shares = np.random.default_rng(0), [], [], [], []
        for step in range(length):
            costs = self.totals(values, beliefs)
            choice = knapsack.choose(costs[..., :-1], self.set_aside(beliefs), budget)
            first = first or [choice[0], costs[0]]
            # The costs are summed as differences from the plans' own, which vary far less.
            chosen = np.take_along_axis(costs, choice[..., None], axis=-1)[..., 0]
            excess.append((chosen - costs[..., -1]).sum(axis=1))
            if step < steps:
                spending.append(np.sum(self.prices[assets, choice] * beliefs) / runs)
                shares.append(beliefs.mean(axis=(0, 1)))
            drawn = beliefs.swapaxes(0, 1), choice.T, random.random(choice.T.shape)
            beliefs = np.asarray(_advance(self.kinds, self.kind, Batched(drawn, 1))).swapaxes(0, 1)

        choice, costs = first
        weights = np.exp(-self.rate * np.arange(length))
        weights[-(length // 3) :] += weights[-1] / np.expm1(self.rate) / (length // 3)
        present = costs[:, -1].sum() + weights @ np.array(excess)
        cost, error = float(present.mean()), float(present.std(ddof=1) / np.sqrt(runs))
        bound = max(self._bound(price, values, costs[:, -1]) - price * cap, 0.0)
        gap = max(1 - bound / cost, 0.0) if cost > 0 else 0.0
        spending = np.minimum(spending, budget)  # Only rounding could take the mean above it.
        return Course(
            choice, costs[:, :-1], price, cost, error, bound, gap, spending, np.array(shares)
        )

    def work_list(self, course: Course, units: np.ndarray, actions: dict[str, Action]) -> WorkList:
        """The jobs of a course's first step, with the most benefit for the money first."""
        names, rows, choice = sorted(actions), np.arange(len(units)), course.choice
        prices = self.set_aside(self.beliefs)
        # Leaving an asset alone is its cheapest action. Of several, it is the one that does least.
        listed = (actions[name] for name in names)
        activity = [2 * (each.effect is not None) + (each.reading is not None) for each in listed]
        idle = np.argmin(np.where(prices == prices.min(axis=1)[:, None], activity, 4), axis=1)
        later = course.totals - np.einsum("nas,ns->na", self.prices, self.beliefs)
        cost, benefit = prices[rows, choice], later[rows, idle] - later[rows, choice]
        extra = cost - prices[rows, idle]
        jobs = np.flatnonzero((extra > 0) | (benefit > 0))
        with np.errstate(divide="ignore"):
            jobs = jobs[np.argsort(-benefit[jobs] / extra[jobs], kind="stable")]
        action = np.array(names, object)[choice]
        return WorkList(units[jobs], action[jobs], cost[jobs], benefit[jobs], *course[2:7])

    def _solve(self, price: float) -> _Plans:
        """The leaders' plans at a price. Each asset's cost and spending under them join a table."""
        if price not in self._plans:
            leaders = Batched(take(self.kinds, self.leaders), 1)
            plans = jax.tree.map(np.asarray, _search(leaders, price, nodes=self.nodes))
            own = self.leader[self.kind]
            priced, spent = (np.einsum("ams,as->am", x[own], self.beliefs) for x in plans[2:])
            best = np.arange(len(own)), np.argmin(priced, axis=1)
            self._table[price] = self.scale * [priced[best] - price * spent[best], spent[best]]
            self._plans[price] = plans
        return self._plans[price]

    def _price(self, cap: float) -> float:
        """Kelley's cutting planes: clear the table of plans, and add the plans at that price."""

        def used(price: float) -> float:
            best = np.argmin(cost + price * spent, axis=0)
            return np.take_along_axis(spent, best[None], axis=0).sum()

        # Only this search's own prices count, so that other budgets do not change its result.
        price, prices = 0.0, []
        for _ in range(_MAX_PRICES):
            self._solve(price)
            prices.append(price)
            cost, spent = np.stack([self._table[tried] for tried in prices], axis=1)
            highest = min(_GROWTH * (1 + max(prices)), _DEAREST) - 1
            wanted = min(float(clearing_price(used, cap, 1.0)[1]), highest)
            price = min(prices, key=lambda tried: abs(np.log((1 + tried) / (1 + wanted))))
            if abs(price - wanted) <= _CLOSE * min(1 + wanted, 10 * wanted):
                break
            price = wanted
        return price

    def _bound(self, price: float, values: Array, costs: np.ndarray) -> float:
        """The sum of the assets' lower bounds at a price, given their plans' `costs`."""
        if len(self.leaders) == len(self.leader):
            bounds = _bounds(self.kinds, price, values, self.kind, Batched(self.beliefs, 1))
            return float(self.scale @ np.asarray(bounds))
        # With many kinds, assets are drawn in proportion to their cost, evenly over its range.
        order = np.argsort(costs / self.scale)
        marks = (np.arange(_SOLVED) + 0.5) / _SOLVED * costs.sum()
        drawn = order[np.searchsorted(np.cumsum(costs[order]), marks)]
        kinds, values = take((self.kinds, np.asarray(values)), self.kind[drawn])
        bounds = _bounds(kinds, price, values, np.arange(_SOLVED), Batched(self.beliefs[drawn], 1))
        shares = self.scale[drawn] * np.asarray(bounds) / np.maximum(costs[drawn], 1e-300)
        return costs.sum() * (shares.mean() - _MARGIN * shares.std(ddof=1) / np.sqrt(_SOLVED))


def _leaders(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading kinds, drawn as in k-means++, and the position of each kind's nearest one."""
    if len(rows) <= _SOLVED:
        return np.arange(len(rows)), np.arange(len(rows))
    # Ratios matter, except between numbers that are too small to.
    places, random = np.log(rows + 0.01), np.random.default_rng(0)
    leaders, distances, claim = [], [], weights
    for _ in range(_SOLVED):
        leaders.append(random.choice(len(rows), p=claim / claim.sum()))
        distances.append(np.sum((places - places[leaders[-1]]) ** 2, axis=1))
        claim = weights * np.min(distances, axis=0) + 1e-300
    return np.array(leaders), np.argmin(distances, axis=0)


def _at_price(problem: Problem, price: Array) -> Problem:
    return eqx.tree_at(lambda each: each.prices, problem, problem.prices * (1 + price))


@compiled
def _search(problems: Batched, price: Any, *, nodes: int) -> _Plans:
    def element(problem: Problem) -> _Plans:
        priced = _at_price(problem, price)
        action, successor, _ = search(priced, *waiting(priced, nodes), _SPREAD)
        solve = problem.solvers(action, successor)[0]
        return _Plans(
            action, successor, *(solve(x[action]) for x in (priced.costs, problem.prices))
        )

    return map_batch(element, problems, chunk=1)


@compiled
def _borrowed(problems: Batched, price: Any, plans: Batched) -> Array:
    def element(problem: Problem, plan: _Plans) -> Array:
        costs = _at_price(problem, price).costs[plan.action]

        def correct(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            return costs + problem.future(plan.action, plan.successor, state[0]), state[0]

        values, before = jax.lax.fori_loop(0, _CORRECTIONS, correct, (plan.values, plan.values))
        # What is left of the error is nearly the same everywhere, and shrinks by the discount.
        return values + (problem.horizon - 1) * jnp.mean(values - before)

    return map_batch(element, problems, plans, chunk=32)


@compiled
def _look_ahead(kinds: Problem, values: Array, kind: Any, beliefs: Batched) -> Array:
    def element(kind: Array, beliefs: Array) -> Array:
        problem, own = take((kinds, values), kind)
        return jnp.c_[problem.look_ahead(beliefs, own), (beliefs @ own.T).min(axis=1)]

    return map_batch(element, kind, beliefs, chunk=max(_CHUNK // beliefs.tree.shape[1], 1))


@compiled
def _advance(kinds: Problem, kind: Any, drawn: Batched) -> Array:
    def element(kind: Array, drawn: tuple[Array, Array, Array]) -> Array:
        beliefs, action, uniform = drawn
        following = take(kinds, kind).after(beliefs, action)
        report = jax.vmap(pick)(following.sum(axis=-1), uniform)
        return normalised(following[jnp.arange(len(report)), report])

    return map_batch(element, kind, drawn, chunk=4 * _CHUNK)


@compiled
def _bounds(kinds: Problem, price: Any, values: Array, kind: Any, beliefs: Batched) -> Array:
    kinds = _at_price(kinds, price)
    bounds = map_batch(
        lambda pair: lower_bound(pair[0], pair[1], _SPREAD, passes=2),
        Batched((kinds, values), 1),
        chunk=1,
    )

    def element(kind: Array, belief: Array) -> Array:
        return take(bounds, kind).at(take(kinds, kind), belief)

    return map_batch(element, kind, beliefs, chunk=16)
