"""The plans of many assets, each for itself at a price of money, and bounds on their costs.

Assets that differ only by a factor on all their costs are of one kind. With many kinds, some lead,
and each of the others borrows the controller of the leader that is most like it. Those that are
served worst then get their own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.trees import take
from ..._runtime.batching import Batched, map_batch
from ..._runtime.programs import compiled
from .bound import lower_bound, quick_bound
from .known import best_actions, reveals
from .problem import Problem, for_search, is_slow
from .search import normalised, search, waiting
from .simulator import pick
from .solver import default_nodes

# A search and its bound take some 30 ms. So many kinds are searched at every price that is tried.
# At the one that is used, up to so many kinds all get both. Past that, so many more get a search.
_LEADERS, _ALL_SOLVED, _RESCUED = 32, 256, 96
# Past so many kinds, the controllers are half the size, and are found so many at a time.
_FEW = 8
# Assets are met in every grade, so the known grades together count as much as a new asset.
_SPREAD = 1.0
# Steps in which a kind that borrows a controller corrects its values, in each of two passes.
_CORRECTIONS = 20
_CHUNK = 256


class _Plans(NamedTuple):
    """A controller for each of some kinds, with its present cost and its present spending."""

    action: Any
    successor: Any
    values: Any
    spending: Any


class Valuation(NamedTuple):
    """Present costs by kind, node and grade, and for each asset a bound on that of any plan."""

    values: Any
    lower_bound: np.ndarray


class Kinds:
    """Assets and what is known of them now, grouped by kind."""

    def __init__(self, problems: Problem, beliefs: np.ndarray) -> None:
        """`problems` has a first axis of length 1, or one entry for each row of `beliefs`."""
        count, grades = beliefs.shape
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
        problems = for_search(problems, slow := is_slow(problems.rate))
        self.problems, self.beliefs = take(problems, first), beliefs
        self.kind, self.scale = (np.broadcast_to(x.ravel(), count) for x in (kind, scale))
        self._leaders, self._leader = _leaders(rows[first], np.bincount(self.kind, self.scale))
        self._nodes = default_nodes(grades, slow) // (1 if len(first) <= _FEW else 2)
        self._is_known = bool(reveals(self.problems.readings))
        self._plans: dict[float, _Plans] = {}
        self._valuations: dict[float, Valuation] = {}

    def cost_and_spending(self, price: float) -> np.ndarray:
        """Roughly each asset's present cost and spending, if spending counts `1 + price` times."""
        if self._is_known:
            tables, own = _exact(Batched(self.problems, 1), price), self.kind
        else:
            tables, own = self._lead(price)[2:], self._leader[self.kind]
        priced, spent = (
            np.einsum("ams,as->am", np.asarray(x)[own], self.beliefs) for x in tables[:2]
        )
        best = np.arange(len(own)), np.argmin(priced, axis=1)
        return self.scale * [priced[best] - price * spent[best], spent[best]]

    def valuation(self, price: float) -> Valuation:
        """The plans' costs and the bounds, if spending counts `1 + price` times."""
        if price not in self._valuations:
            solve = self._solve_all if len(self._leader) <= _ALL_SOLVED else self._solve_some
            self._valuations[price] = (self._solve_exactly if self._is_known else solve)(price)
        return self._valuations[price]

    def totals(self, values: Array, beliefs: np.ndarray) -> np.ndarray:
        """By run and asset: each action's present cost, and last that of the best node."""
        costs = _look_ahead(self.problems, values, self.kind, Batched(beliefs.swapaxes(0, 1), 1))
        return np.asarray(costs, float).swapaxes(0, 1) * self.scale[:, None]

    def advance(self, beliefs: np.ndarray, action: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """By run and asset, the belief after an action and a report that is drawn."""
        drawn = Batched((beliefs.swapaxes(0, 1), action.T, uniform.T), 1)
        return np.asarray(_advance(self.problems, self.kind, drawn)).swapaxes(0, 1)

    def _lead(self, price: float) -> _Plans:
        if price not in self._plans:
            self._plans[price] = self._search(self._leaders, price)
        return self._plans[price]

    def _search(self, kinds: np.ndarray, price: float) -> _Plans:
        def some(kinds: np.ndarray) -> _Plans:
            return _search(Batched(take(self.problems, kinds), 1), price, nodes=self._nodes)

        return self._in_groups(some, kinds)

    def _in_groups(self, function: Callable[[np.ndarray], Any], kinds: np.ndarray) -> Any:
        """Groups of one size share a program, however many kinds there are."""
        size = 1 if len(self._leader) <= _FEW else _FEW
        parts = [function(group) for group in np.resize(kinds, (-(-len(kinds) // size), size))]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(kinds)], *parts)

    def _solve_exactly(self, price: float) -> Valuation:
        values, _, error = _exact(Batched(self.problems, 1), price)
        least = np.einsum("ams,as->am", np.asarray(values)[self.kind], self.beliefs).min(axis=1)
        return Valuation(values, self.scale * (least - np.asarray(error)[self.kind]))

    def _solve_all(self, price: float) -> Valuation:
        kinds, values = np.arange(len(self._leader)), self._lead(price).values[self._leader]
        if (others := np.setdiff1d(kinds, self._leaders)).size:
            values[others] = self._search(others, price).values
        priced = _at_price(self.problems, price)
        bounds = self._in_groups(
            lambda some: _bounds(Batched(take((priced, values), some), 1)), kinds
        )
        least = _bounds_at(priced, bounds, self.kind, Batched(self.beliefs, 1))
        return Valuation(jnp.asarray(values), self.scale * np.asarray(least))

    def _solve_some(self, price: float) -> Valuation:
        priced, lent = _at_price(self.problems, price), take(self._lead(price), self._leader)
        values, floors = map(np.array, _borrowed(Batched((priced, lent), 1)))
        # The bound is loose for the leader too. What a borrower's gap adds is due to the plan.
        gaps = gap_of(values.min(axis=1), floors.min(axis=1)).mean(axis=1)
        worst = np.argsort(gaps[self._leaders[self._leader]] - gaps, kind="stable")[:_RESCUED]
        least = np.einsum("ams,as->am", floors[self.kind], self.beliefs).min(axis=1)
        values[worst] = self._search(worst, price).values
        return Valuation(jnp.asarray(values), self.scale * least)


def gap_of(cost: Any, bound: Any) -> Any:
    """The share of a cost that lies above its bound."""
    return np.clip((cost - bound) / np.maximum(cost, 1e-300), 0.0, 1.0)


def _leaders(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading kinds, drawn as in k-means++, and the position of each kind's nearest one."""
    if len(rows) <= _LEADERS:
        return np.arange(len(rows)), np.arange(len(rows))
    # Ratios matter, except between numbers that are too small to.
    places, random = np.log(rows + 0.01), np.random.default_rng(0)
    leaders, distances, claim = [], [], weights
    for _ in range(_LEADERS):
        leaders.append(random.choice(len(rows), p=claim / claim.sum()))
        distances.append(np.sum((places - places[leaders[-1]]) ** 2, axis=1))
        claim = weights * np.min(distances, axis=0) + 1e-300
    return np.array(leaders), np.argmin(distances, axis=0)


def _at_price(problem: Problem, price: Any) -> Problem:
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
def _exact(problems: Batched, price: Any) -> tuple[Array, Array, Array]:
    """For known grades: the costs and the spending by first action and grade, and their error."""

    def element(problem: Problem) -> tuple[Array, Array, Array]:
        totals, error = best_actions(_at_price(problem, price))
        best = jnp.argmin(totals, axis=0), jnp.arange(len(problem.start))
        system = jnp.eye(len(problem.start)) - problem.discount * problem.moves[best]
        later = jnp.linalg.solve(system, problem.prices[best])
        return totals, problem.prices + problem.discount * problem.moves @ later, error

    return map_batch(element, problems, chunk=32)


@compiled
def _borrowed(pairs: Batched) -> tuple[Array, Array]:
    """For each problem and borrowed plan, costs that the plan does not exceed, and a bound."""

    def element(pair: tuple[Problem, _Plans]) -> tuple[Array, Array]:
        problem, plan = pair
        costs = problem.costs[plan.action]

        def correct(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            return costs + problem.future(plan.action, plan.successor, state[0]), state[0]

        # What is left of the error is nearly the same everywhere, and shrinks by the discount.
        # The largest change gives MacQueen's upper bound.
        values = plan.values
        for typical in (jnp.mean, jnp.max):
            values, before = jax.lax.fori_loop(0, _CORRECTIONS, correct, (values, values))
            values += (problem.horizon - 1) * typical(values - before)
        return values, quick_bound(problem, values)

    return map_batch(element, pairs, chunk=32)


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
def _bounds(pairs: Batched) -> Any:
    return map_batch(lambda pair: lower_bound(pair[0], pair[1], _SPREAD, passes=2), pairs, chunk=1)


@compiled
def _bounds_at(kinds: Problem, bounds: Any, kind: Any, beliefs: Batched) -> Array:
    def element(kind: Array, belief: Array) -> Array:
        return take(bounds, kind).at(take(kinds, kind), belief)

    return map_batch(element, kind, beliefs, chunk=16)
