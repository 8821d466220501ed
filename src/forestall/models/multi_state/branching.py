"""The best few restoration maps of several problems, by branch and bound.

A node is a problem with some restorations ruled out. Policy iteration bounds it exactly, or by
Lagrangian relaxation under constraints. Without constraints, the best map needs no branching.
A discounted cost rate enters the bound at its least value in the node.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import by_precision
from ..._base.trees import select, take
from .iteration import Solution, cheapest, iterate, visited_origins
from .problems import Problem

MAX_NODES = 500_000
_MAX_PRICES = 16

# The objective and then the excesses of a solution to one of the problems.
Measure = Callable[[Array, Solution], Array]


class Board(NamedTuple):
    """The best maps so far. An empty place has an infinite value."""

    value: Array
    problem: Array
    targets: Array
    lasting: Array  # the origins that occur in the long run
    least: Array  # the least objective seen, feasible or not
    forecast: Array  # the least feasible objective of the problems that are forecasts
    converged: Array

    @classmethod
    def empty(cls, count: int, origins: int) -> "Board":
        zeros, inf = jnp.zeros((count, origins), int), jnp.full((), jnp.inf, float)
        return cls(jnp.full(count, inf), zeros[:, 0], zeros, zeros > 0, inf, inf, jnp.array(True))


class _Node(NamedTuple):
    problem: Array
    allowed: Array
    targets: Array
    bound: Array


def _tie() -> float:
    """The relative difference between objectives that rounding explains."""
    return by_precision(1e-12, 1e-6)


def _cutoff(board: Board, is_forecast: Array | bool = False) -> Array:
    """What a map must beat to enter the board."""
    worst = jnp.minimum(board.value.max(), jnp.where(is_forecast, board.forecast, jnp.inf))
    return worst * (1 - _tie() * jnp.sign(worst))


def best_maps(problems: Problem, usable: Array, measure: Measure, board: Board) -> Board:
    """The board, with the best maps of these problems on it. Earlier ones have the problem -1."""
    size, origins, starts = problems.allowed.shape
    # Without a bound every map must be listed, which is refused at once if there are too many.
    listed = jnp.maximum((problems.allowed & _occurring(problems)).sum(axis=2), 1.0).prod(axis=1)
    hopeless = jnp.where(usable & ~problems.is_ratio, 2 * listed, 0.0).sum() > MAX_NODES

    def visit(state: tuple[Any, ...]) -> tuple[Any, ...]:
        board, roots, guesses, stack, height, step = state
        # Every problem is surveyed before any is opened, so that the most promising goes first.
        surveying, deep = step < size, height > 0
        index = jnp.where(surveying, step, jnp.argmin(roots))
        root = _Node(index, problems.allowed[index], guesses[index], roots[index])
        base = jnp.maximum(height - 1, 0)
        node = select(deep, take(stack, base), root)
        problem = take(problems, node.problem)
        board, solution, bound, contested = _solve(problem, node, measure, board)

        roots = roots.at[index].set(
            jnp.where(surveying, bound, jnp.where(deep, root.bound, jnp.inf))
        )
        guesses = guesses.at[index].set(jnp.where(surveying, solution.targets, root.targets))
        children, divisible = _divide(problem, node, solution, bound, contested)
        stack = jax.tree.map(
            lambda leaf, new: jax.lax.dynamic_update_slice_in_dim(leaf, new, base, 0),
            stack,
            children,
        )
        opened = ~surveying & divisible & (bound < _cutoff(board, problem.is_forecast))
        return board, roots, guesses, stack, base + 2 * opened, step + 1

    def has_work(state: tuple[Any, ...]) -> Array:
        board, roots, _, _, height, step = state
        return (step < size) | (height > 0) | (roots.min() < _cutoff(board))

    board = board._replace(
        problem=jnp.full_like(board.problem, -1),
        forecast=jnp.full_like(board.forecast, jnp.inf),
        converged=board.converged & ~hopeless,
    )
    guesses = jnp.zeros((size, origins), int)
    blank = _Node(jnp.zeros((), int), problems.allowed[0], guesses[0], jnp.zeros(()))
    stack = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], origins * starts + 2, 0), blank)
    state = (board, jnp.where(usable, -jnp.inf, jnp.inf), guesses, stack, 0, 0)
    state = jax.lax.while_loop(
        lambda state: has_work(state) & state[0].converged & (state[-1] < MAX_NODES), visit, state
    )
    board = state[0]
    settled = jax.lax.map(lambda own: _settle(take(problems, own[0]), *own[1:]), board[1:4])
    targets = jnp.where(board.problem[:, None] < 0, board.targets, settled)
    return board._replace(targets=targets, converged=board.converged & ~has_work(state))


def _occurring(problems: Problem) -> Array:
    return (
        jnp.any(problems.exits > 0, axis=1).at[:, -1].set(problems.counts_first_cycles)[..., None]
    )


def _settle(problem: Problem, targets: Array, lasting: Array) -> Array:
    """The best choices at the origins that do not affect the long run, such as the purchase."""
    fixed = (lasting | ~problem.one_class | problem.counts_first_cycles)[:, None]
    chosen = targets[:, None] == jnp.arange(problem.allowed.shape[1])
    allowed = jnp.where(fixed, chosen, problem.allowed)
    return iterate(problem.exits, problem.cost, problem.length, allowed, targets).targets


class _Point(NamedTuple):
    """A map, with its objective and its excess per unit of the objective's denominator."""

    targets: Array
    value: Array
    excess: Array


def _solve(
    problem: Problem, node: _Node, measure: Measure, board: Board
) -> tuple[Board, Solution, Array, Array]:
    """Bound a node, and offer the board each map that turns up on the way.

    The first map ignores the constraints. If it breaks one, the second is the map that keeps that
    one best. Each further map minimises the objective plus a price on that excess: the price at
    which the nearest maps on either side of the limit tie. The last result marks the origins at
    which those two differ, or the last map and the one with the least discounted cost.
    """
    rows = jnp.arange(len(node.targets))
    excesses = jnp.concatenate([problem.excess, jnp.zeros((1, *problem.cost.shape))])
    thrifty, converged = cheapest(problem.chain, node.allowed, node.targets)
    board = board._replace(converged=board.converged & (converged | ~problem.is_discounted))
    thrifty = jnp.where(problem.is_discounted, thrifty, node.targets)
    least_terms = jnp.append(problem.weights, 0.0) * problem.chain.cost_rate(thrifty)

    def relax(state: tuple[Any, ...]) -> tuple[Any, ...]:
        board, solution, bound, broken, over, under, stage, _ = state
        gap = jnp.where(stage < 2, 1.0, over.excess - under.excess)
        price = jnp.where(stage < 2, stage, jnp.maximum(under.value - over.value, 0.0) / gap)
        priced = jnp.where(stage == 1, 0.0, problem.cost) + price * excesses[broken]
        solution = iterate(problem.exits, priced, problem.length, node.allowed, solution.targets)
        board = _offer(board, node.problem, problem, solution, measure(node.problem, solution))

        def ratio(table: Array) -> Array:
            chosen = (..., rows, solution.targets)
            return (table[chosen] @ solution.shares) / (problem.length[chosen] @ solution.shares)

        each = ratio(excesses) + least_terms[1:]
        broken = jnp.where(stage == 0, jnp.argmax(each), broken)
        point = _Point(solution.targets, ratio(problem.cost) + least_terms[0], each[broken])
        breaks, relaxed = point.excess > 0, point.value + price * point.excess
        bound = jnp.where(problem.is_ratio & (stage != 1), jnp.maximum(bound, relaxed), bound)
        bound = jnp.where((stage == 1) & breaks, jnp.inf, bound)
        tied = over.value + price * over.excess
        progress = relaxed < tied - _tie() * jnp.abs(tied)
        goes_on = jnp.where(stage == 0, breaks & problem.is_ratio, (stage == 1) | progress)
        goes_on &= (bound < _cutoff(board, problem.is_forecast)) & (stage < _MAX_PRICES)
        over, under = select(breaks | (stage == 0), point, over), select(breaks, under, point)
        return board, solution, bound, broken, over, under, stage + 1, goes_on

    solution = Solution(thrifty, jnp.zeros(rows.size), jnp.array(True))
    point = _Point(node.targets, jnp.zeros(()), jnp.zeros(()))
    promising = node.bound < _cutoff(board, problem.is_forecast)
    state = (board, solution, node.bound, 0, point, point, 0, promising)
    board, solution, bound, _, over, under, _, _ = jax.lax.while_loop(
        lambda state: state[-1], relax, state
    )
    strays = problem.is_discounted & (solution.targets != thrifty)
    return board, solution, bound, (over.targets != under.targets) | strays


def _offer(
    board: Board, index: Array, problem: Problem, solution: Solution, measures: Array
) -> Board:
    lasting, value = solution.shares > 0, measures[0]
    alike = (board.lasting == lasting) & ((board.targets == solution.targets) | ~lasting)
    same = (board.problem == index) & alike.all(axis=1) & (board.value < jnp.inf)
    same &= ~problem.counts_first_cycles | (jnp.abs(board.value - value) <= _tie() * jnp.abs(value))
    place = jnp.where(same.any(), jnp.argmax(same), jnp.argmax(board.value))
    feasible, real = jnp.all(measures[1:] <= 0), ~problem.is_forecast
    enters = feasible & real & (value < board.value[place])
    entry = (value, index, solution.targets, lasting)
    places = [
        leaf.at[place].set(jnp.where(enters, new, leaf[place]))
        for leaf, new in zip(board[:4], entry, strict=True)
    ]
    sound = board.converged & solution.converged & ~(real & jnp.isnan(measures).any())
    least = jnp.minimum(board.least, jnp.where(real, value, jnp.inf))
    forecast = jnp.fmin(board.forecast, jnp.where(feasible & ~real, value, jnp.inf))
    return Board(*places, least=least, forecast=forecast, converged=sound)


def _divide(
    problem: Problem, node: _Node, solution: Solution, bound: Array, contested: Array
) -> tuple[_Node, Array]:
    """Two nodes: without the solution's choice at one origin, and on top, with that choice."""
    visited = visited_origins(problem.exits, solution.targets)
    matters = jnp.where(
        problem.one_class & ~problem.counts_first_cycles, solution.shares > 0, visited
    )
    is_open = matters & (node.allowed.sum(axis=1) > 1)
    origin = jnp.argmax(jnp.where(is_open, solution.shares + contested, -1.0))
    chosen = jnp.arange(node.allowed.shape[1]) == solution.targets[origin]
    own = jnp.stack([node.allowed[origin] & ~chosen, chosen])
    node = node._replace(targets=solution.targets, bound=bound)
    pair = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), node)
    return pair._replace(allowed=pair.allowed.at[:, origin].set(own)), is_open.any()
