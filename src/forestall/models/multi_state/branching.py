"""The best few restoration maps of several problems, by branch and bound.

A node is a problem with some restorations ruled out. Policy iteration bounds it exactly, or by
Lagrangian relaxation under constraints. Without constraints, the best map needs no branching.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.tracing import by_precision
from ..._numerics.trees import select, take
from .iteration import Solution, iterate, visited_origins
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
    converged: Array


class _Node(NamedTuple):
    problem: Array
    allowed: Array
    targets: Array
    bound: Array


def _cutoff(board: Board) -> Array:
    """What a map must beat to enter the board."""
    worst = board.value.max()
    return worst * (1 - by_precision(1e-12, 1e-6) * jnp.sign(worst))


def best_maps(problems: Problem, usable: Array, measure: Measure, count: int) -> Board:
    """The `count` best maps that differ in the long run, best first."""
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
        opened = ~surveying & divisible & (bound < _cutoff(board))
        return board, roots, guesses, stack, base + 2 * opened, step + 1

    def has_work(state: tuple[Any, ...]) -> Array:
        board, roots, _, _, height, step = state
        return (step < size) | (height > 0) | (roots.min() < _cutoff(board))

    zeros = jnp.zeros((count, origins), int)
    board = Board(
        jnp.full(count, jnp.inf), zeros[:, 0], zeros, zeros > 0, jnp.array(jnp.inf), ~hopeless
    )
    guesses = jnp.zeros((size, origins), int)
    blank = _Node(jnp.zeros((), int), problems.allowed[0], guesses[0], jnp.zeros(()))
    stack = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], origins * starts + 2, 0), blank)
    state = (board, jnp.where(usable, -jnp.inf, jnp.inf), guesses, stack, 0, 0)
    state = jax.lax.while_loop(
        lambda state: has_work(state) & state[0].converged & (state[-1] < MAX_NODES), visit, state
    )
    board = state[0]
    order = jnp.argsort(board.value)
    board = Board._make([*take(board[:4], order), board.least, board.converged & ~has_work(state)])
    settled = jax.lax.map(lambda own: _settle(take(problems, own[0]), *own[1:]), board[1:4])
    return board._replace(targets=settled)


def _occurring(problems: Problem) -> Array:
    return jnp.any(problems.exits > 0, axis=1)[..., None]


def _settle(problem: Problem, targets: Array, lasting: Array) -> Array:
    """The best choices at the origins that do not affect the long run, such as the purchase."""
    fixed = (lasting | ~problem.one_class)[:, None]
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
    which those two differ.
    """
    rows = jnp.arange(len(node.targets))
    excesses = jnp.concatenate([problem.excess, jnp.zeros((1, *problem.cost.shape))])

    def relax(state: tuple[Any, ...]) -> tuple[Any, ...]:
        board, solution, bound, broken, over, under, stage, _ = state
        gap = jnp.where(stage < 2, 1.0, over.excess - under.excess)
        price = jnp.where(stage < 2, stage, jnp.maximum(under.value - over.value, 0.0) / gap)
        priced = jnp.where(stage == 1, 0.0, problem.cost) + price * excesses[broken]
        solution = iterate(problem.exits, priced, problem.length, node.allowed, solution.targets)
        board = _offer(board, node.problem, solution, measure(node.problem, solution))

        def ratio(table: Array) -> Array:
            chosen = (..., rows, solution.targets)
            return (table[chosen] @ solution.shares) / (problem.length[chosen] @ solution.shares)

        each = ratio(excesses)
        broken = jnp.where(stage == 0, jnp.argmax(each), broken)
        point = _Point(solution.targets, ratio(problem.cost), each[broken])
        breaks, relaxed = point.excess > 0, point.value + price * point.excess
        bound = jnp.where(problem.is_ratio & (stage != 1), jnp.maximum(bound, relaxed), bound)
        bound = jnp.where((stage == 1) & breaks, jnp.inf, bound)
        tied = over.value + price * over.excess
        progress = relaxed < tied - by_precision(1e-12, 1e-6) * jnp.abs(tied)
        goes_on = jnp.where(stage == 0, breaks & problem.is_ratio, (stage == 1) | progress)
        goes_on &= (bound < _cutoff(board)) & (stage < _MAX_PRICES)
        over, under = select(breaks | (stage == 0), point, over), select(breaks, under, point)
        return board, solution, bound, broken, over, under, stage + 1, goes_on

    solution = Solution(node.targets, jnp.zeros(rows.size), jnp.array(True))
    point = _Point(node.targets, jnp.zeros(()), jnp.zeros(()))
    state = (board, solution, node.bound, 0, point, point, 0, node.bound < _cutoff(board))
    board, solution, bound, _, over, under, _, _ = jax.lax.while_loop(
        lambda state: state[-1], relax, state
    )
    return board, solution, bound, over.targets != under.targets


def _offer(board: Board, problem: Array, solution: Solution, measures: Array) -> Board:
    lasting, value = solution.shares > 0, measures[0]
    alike = (board.lasting == lasting) & ((board.targets == solution.targets) | ~lasting)
    same = (board.problem == problem) & alike.all(axis=1) & (board.value < jnp.inf)
    place = jnp.where(same.any(), jnp.argmax(same), jnp.argmax(board.value))
    enters = jnp.all(measures[1:] <= 0) & (value < board.value[place])
    entry = (value, problem, solution.targets, lasting)
    places = [
        leaf.at[place].set(jnp.where(enters, new, leaf[place]))
        for leaf, new in zip(board[:4], entry, strict=True)
    ]
    sound = board.converged & solution.converged & ~jnp.isnan(measures).any()
    return Board(*places, least=jnp.minimum(board.least, value), converged=sound)


def _divide(
    problem: Problem, node: _Node, solution: Solution, bound: Array, contested: Array
) -> tuple[_Node, Array]:
    """Two nodes: without the solution's choice at one origin, and on top, with that choice."""
    visited = visited_origins(problem.exits, solution.targets)
    matters = jnp.where(problem.one_class, solution.shares > 0, visited)
    is_open = matters & (node.allowed.sum(axis=1) > 1)
    origin = jnp.argmax(jnp.where(is_open, solution.shares + contested, -1.0))
    chosen = jnp.arange(node.allowed.shape[1]) == solution.targets[origin]
    own = jnp.stack([node.allowed[origin] & ~chosen, chosen])
    node = node._replace(targets=solution.targets, bound=bound)
    pair = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), node)
    return pair._replace(allowed=pair.allowed.at[:, origin].set(own)), is_open.any()
