"""A lower bound on the cost of every policy.

The least cost is concave in the belief. So writing a belief as a mixture of a few chosen ones, the
points, can only understate it (Lovejoy, 1991). That leaves a finite decision process on the
points. The fast informed bound (Hauskrecht, 2000) serves where the points are sparse.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import by_precision, float_info
from ..._base.trees import select
from ..._runtime.batching import in_chunks
from .iteration import fixed_point
from .problem import Problem
from .search import normalised, promise

# Points for each node of the controller: at most so many, and fewer as a backup gets dearer.
_MOST_POINTS, _POINTS_BY_WORK = 4, 20
# Pivots towards near points rarely gain more after so many. Any number gives a valid mixture.
_PIVOTS = 7
# The shares of the cost that the iterations of the informed bound and of the points may give away.
_ROUGH, _FINE = 1e-3, 1e-7
# The same for the quick bound, and the steps after which it reveals a waiting asset's grade.
_QUICK, _LONGEST_WAIT = 1e-2, 12
_CACHED = 1 << 16


class Bound(NamedTuple):
    """The informed bound by action and grade, and at each of the `points` the bound itself, the
    action that attains it and the discounted visits under those actions."""

    informed: Array
    points: Array
    heights: Array
    action: Array
    visits: Array

    def controller(self, problem: Problem, nodes: int) -> tuple[Array, Array]:
        """The bound's own policy on its busiest points. Each report leads to the nearest one."""
        busy = jnp.argsort(-self.visits)[np.arange(nodes) % len(self.points)]
        points, action = self.points[busy], self.action[busy]
        overlap = jnp.sqrt(problem.after(points, action)) @ jnp.sqrt(points[: 3 * nodes // 4]).T
        return action, jnp.argmax(overlap, axis=-1)

    def at(self, problem: Problem, belief: Array) -> Array:
        """The bound at any belief, by looking one step ahead."""
        branches = problem.branches(belief)
        futures = (branches @ self.informed.T).min(axis=-1)
        if len(self.points):
            index, weight = _mixtures(branches, self.points, self.heights)
            futures = jnp.maximum(futures, (weight * self.heights[index]).sum(axis=-1))
        return problem.totals(belief, futures).min()


def lower_bound(problem: Problem, values: Array, spread: float, passes: int) -> Bound:
    """The bound, made tight where the controller with these `values` goes.

    The points grow from `start` and, with the weight `spread`, from each known grade. Each pass
    after the first adds some where the bound's own best policy goes.
    """
    grades, branches = len(problem.start), len(problem.owner)
    corners = jnp.eye(grades)
    guess = problem.look_ahead(corners, values).T
    informed = _from_below(problem, lambda q: problem.look_ahead(corners, q).T, guess, _ROUGH)
    extra = int(len(values) * min(_MOST_POINTS, _POINTS_BY_WORK / math.sqrt(branches * grades)))
    if extra < grades:
        return Bound(informed, corners[:0], *jnp.zeros((3, 0)))
    size = grades + 1 + extra

    def refine(done: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        points, *_, claims, filled = state
        until = size - (passes - 1 - done) * (extra // (2 * max(passes - 1, 1)))
        points = _grow(problem, values, points, claims, filled, until)
        # A little curvature makes near points the best mixture where the controller sees a tie.
        upper = (points @ values.T).min(axis=1)
        upper += 0.01 * upper[grades] * jnp.sqrt(points).sum(axis=1)
        following = problem.branches(points)
        chunk = max(_CACHED // (branches * max(size, grades**2)), 1)
        mixed = jax.vmap(lambda beliefs: _mixtures(beliefs, points, upper))
        index, weight = in_chunks(mixed, following, chunk)
        floor = (following @ informed.T).min(axis=-1)

        def totals(heights: Array) -> Array:
            mixture = (weight * heights[index]).sum(axis=-1)
            return problem.totals(points, jnp.maximum(floor, mixture))

        guess = (points @ values.T).min(axis=1)
        heights = _from_below(problem, lambda h: totals(h).min(axis=1), guess, _FINE)
        action = jnp.argmin(totals(heights), axis=1)
        taken = problem.discount * (problem.owner == action[:, None])
        rows = jnp.arange(size)[:, None, None]
        links = jnp.zeros((size, size)).at[index, rows].add(taken[..., None] * weight)
        visits = jnp.linalg.solve(jnp.eye(size) - links, roots)
        claims = visits[:, None] * taken * following.sum(axis=-1)
        return points, heights, action, visits, claims, until

    # A place that is not yet filled holds `start` again.
    points = jnp.vstack([corners, jnp.tile(problem.start, (1 + extra, 1))])
    roots = jnp.zeros(size).at[:grades].set(spread).at[grades].set(1.0)
    claims = roots[:, None] * promise(problem, values, points)
    state = points, roots, jnp.zeros(size, int), roots, claims, jnp.asarray(grades + 1)
    return Bound(informed, *jax.lax.fori_loop(0, passes, refine, state)[:4])


def quick_bound(problem: Problem, values: Array) -> Array:
    """Costs by grade, whose least mean under any belief is a lower bound. It is cheap but loose.

    It is the fast informed bound, except that waiting teaches nothing: the grade is revealed only
    when something is done, or after a long wait. `values` serve as a first guess.
    """
    corners, idle = jnp.eye(len(problem.start)), jnp.argmin(problem.prices.max(axis=1))
    is_blind = jnp.asarray(problem.reports)[idle] == 1
    cost, move = problem.costs[idle], problem.discount * problem.moves[idle]

    def wait(later: Array, _: None) -> tuple[Array, Array]:
        return jnp.where(is_blind, cost + later @ move.T, later), later

    def after_waits(informed: Array) -> Array:
        longest, shorter = jax.lax.scan(wait, informed, length=_LONGEST_WAIT)
        others = (idle + np.arange(1, len(informed))) % len(informed)
        return jnp.vstack([jnp.concatenate(shorter[:, others]), longest])

    def backup(informed: Array) -> Array:
        return problem.look_ahead(corners, after_waits(informed)).T

    return after_waits(_from_below(problem, backup, problem.look_ahead(corners, values).T, _QUICK))


def _from_below(
    problem: Problem, backup: Callable[[Array], Array], guess: Array, share: float
) -> Array:
    """Value iteration, lowered by MacQueen's bound on what further steps could take off."""
    tolerance = jnp.maximum(share / problem.horizon, float_info().eps) * jnp.mean(guess)
    before = fixed_point(backup, guess, problem.rate, problem.steps(20.0), tolerance=tolerance)
    values = backup(before)
    return values + (problem.horizon - 1) * jnp.minimum(jnp.min(values - before), 0.0)


def _grow(
    problem: Problem, values: Array, points: Array, claims: Array, filled: Array, until: Array
) -> Array:
    """Add points one by one: the successor with the most claim times distance from all points."""

    def add(place: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        points, claims, roots, overlap = state
        priority = claims * jnp.sqrt(jnp.maximum(1 - overlap, 0.0))
        parent = jnp.unravel_index(jnp.argmax(priority), priority.shape)
        point = jnp.where(priority[parent] > 0, roots[parent] ** 2, problem.start)
        points = points.at[place].set(point)
        own = jnp.sqrt(normalised(problem.branches(point)))
        overlap = jnp.maximum(overlap, roots @ jnp.sqrt(point))
        overlap = overlap.at[place].set((own @ jnp.sqrt(points).T).max(axis=-1))
        claims = claims.at[place].set(claims[parent] * promise(problem, values, point))
        return points, claims.at[parent].set(0.0), roots.at[place].set(own), overlap

    # The distance is Hellinger's, which comes from the overlap of the beliefs' square roots.
    roots = jnp.sqrt(normalised(problem.branches(points)))
    state = points, claims, roots, (roots @ jnp.sqrt(points).T).max(axis=-1)
    return jax.lax.fori_loop(filled, until, add, state)[0]


def _largest(gains: Array) -> tuple[Array, Array]:
    """Where the gain is about the largest, and whether it is positive.

    Positive floats are ordered like their bits. With the position in the last ones, a plain
    maximum finds it, several times faster than XLA's `argmax`.
    """
    last_bits = (1 << len(gains).bit_length()) - 1
    bits = jax.lax.bitcast_convert_type(gains.astype(jnp.float32), jnp.int32)
    largest = jnp.max(bits & ~last_bits | jnp.arange(len(gains), dtype=jnp.int32))
    return largest & last_bits, largest > last_bits


def _mixtures(beliefs: Array, points: Array, heights: Array) -> tuple[Array, Array]:
    """Each belief as the mixture of points with the greatest height, by the simplex method.

    It starts from the known grades, which are the first points. Returns positions and weights.
    """
    grades, tiny = points.shape[1], by_precision(1e-10, 1e-6)
    own = jnp.arange(grades)

    def mixture(belief: Array) -> tuple[Array, Array]:
        distance = jnp.maximum(1 - jnp.sqrt(points) @ jnp.sqrt(normalised(belief)), tiny)
        is_possible = points @ (belief == 0).astype(points.dtype) == 0
        appeal = jnp.where(is_possible, 1 / distance, 0.0)

        def pivot(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            index, weight, inverse = state
            plane = (heights[index, None] * inverse).sum(axis=0)
            enters, gains = _largest((heights * (1 - 2 * tiny) - points @ plane) * appeal)
            column = (inverse * points[enters]).sum(axis=1)
            leaves = own == jnp.argmin(jnp.where(column > tiny, weight / column, jnp.inf))
            factor = (column - leaves) / (column * leaves).sum()
            index = jnp.where(leaves, enters, index)
            weight = jnp.maximum(weight - factor * (weight * leaves).sum(), 0.0)
            inverse -= factor[:, None] * (inverse * leaves[:, None]).sum(axis=0)
            # A pivot that rounding has spoilt is not made.
            error = jnp.abs((weight[:, None] * points[index]).sum(axis=0) - belief).sum()
            return select(
                gains & (error <= 2 * tiny * belief.sum()), (index, weight, inverse), state
            )

        index, weight, _ = jax.lax.fori_loop(0, _PIVOTS, pivot, (own, belief, jnp.eye(grades)))
        return index, normalised(weight) * belief.sum()

    return jax.vmap(mixture)(beliefs)
