"""One asset as stacked arrays, and the equations of a controller on it.

A belief is a vector over the grades. It need not sum to 1: everything here is homogeneous in it,
so a belief times its probability stands for both.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import Condition, replace
from ..._base.tracing import by_precision, is_traced
from ..._runtime.batching import in_chunks
from .iteration import fixed_point

# Below this discount rate, sums take too many steps, and float32 no longer holds 1e-3.
LEAST_RATE = 1e-4
# Up to so many pairs of node and grade, elimination is quicker than iteration.
_MOST_DENSE = 640
# The same in a search under a discount rate below the first number. Its trial controllers often mix
# too slowly for iteration.
_SLOW_RATE, _MOST_DENSE_IF_SLOW = 0.002, 2560
# So many products of a belief and a node's values fit in the cache.
_CACHED = 1 << 17


def rate_condition(rate: Array) -> Condition:
    """What a discount rate must be."""
    expected = f"in [{LEAST_RATE:g}, inf), as costs add up without end unless discounted"
    return Condition("discount_rate", rate, (rate >= LEAST_RATE) & (rate < np.inf), expected)


def is_slow(rate: Array) -> bool:
    """Whether a search under this discount rate should avoid iteration. A traced one need not."""
    return not is_traced(rate) and bool(np.any(np.asarray(rate) < _SLOW_RATE))


def for_search(problem: "Problem", slow: bool) -> "Problem":
    """The problem, with larger controllers solved by elimination if the discount is `slow`."""
    return replace(problem, most_dense=_MOST_DENSE_IF_SLOW) if slow else problem


class Problem(eqx.Module):
    """A partially observable Markov decision process.

    Attributes:
        grade_costs: By grade.
        prices: The actions' costs, by action and grade.
        moves: By action, grade and next grade.
        readings: By action, report and next grade. A report that an action lacks has zeros.
        rate: The discount rate.
        start: The first belief.
        reports: How many reports each action has.
        most_dense: Up to so many pairs of node and grade, a controller is solved by elimination.
    """

    grade_costs: Array
    prices: Array
    moves: Array
    readings: Array
    rate: Array
    start: Array
    reports: tuple[int, ...] = eqx.field(static=True)
    most_dense: int = eqx.field(static=True, default=_MOST_DENSE)

    @property
    def costs(self) -> Array:
        return self.grade_costs + self.prices

    @property
    def discount(self) -> Array:
        return jnp.exp(-self.rate)

    @property
    def horizon(self) -> Array:
        """The discounted number of all steps."""
        return -1 / jnp.expm1(-self.rate)

    @property
    def owner(self) -> np.ndarray:
        """The action of each branch. The branches are all the pairs of action and report."""
        return np.repeat(np.arange(len(self.reports)), self.reports)

    def steps(self, decay: float) -> Array:
        """The number of steps in which discounting shrinks money to exp(-`decay`)."""
        return jnp.where(self.rate > LEAST_RATE / 2, jnp.ceil(decay / self.rate), 0).astype(int)

    def after(self, beliefs: Array, action: Array) -> Array:
        """The beliefs that follow one action each, by report, times their probabilities."""
        moved = jnp.einsum("...s,...st->...t", beliefs, self.moves[action])
        return moved[..., None, :] * self.readings[action]

    def branches(self, beliefs: Array) -> Array:
        """The beliefs that follow in every branch, times their probabilities."""
        report = np.concatenate([np.arange(count) for count in self.reports])
        moved = jnp.einsum("...s,ast->...at", beliefs, self.moves)
        return moved[..., self.owner, :] * self.readings[self.owner, report]

    def totals(self, beliefs: Array, futures: Array) -> Array:
        """Each action's present cost, from the future cost in each branch."""
        members = self.owner[:, None] == np.arange(len(self.reports))
        return beliefs @ self.costs.T + self.discount * (futures @ members.astype(futures.dtype))

    def look_ahead(self, beliefs: Array, values: Array) -> Array:
        """The point-based backup: each action's present cost, if the best node follows it."""

        def some(beliefs: Array) -> Array:
            return self.totals(beliefs, (self.branches(beliefs) @ values.T).min(axis=-1))

        chunk = max(_CACHED // (len(self.owner) * len(values)), 1)
        is_small = beliefs.ndim == 1 or len(beliefs) <= chunk
        return some(beliefs) if is_small else in_chunks(some, beliefs, chunk)

    def future(self, action: Array, successor: Array, values: Array) -> Array:
        """For each node and grade, the discounted mean of `values` one step later."""
        reported = (self.readings[action] * values[successor]).sum(axis=-2)
        return self.discount * (self.moves[action] * reported[..., None, :]).sum(axis=-1)

    def inflow(self, action: Array, successor: Array, visits: Array) -> Array:
        """The transpose of `future`: the discounted `visits`, one step later."""
        return self.discount * jnp.zeros_like(visits).at[successor].add(self.after(visits, action))

    def solvers(
        self, action: Array, successor: Array, decay: float = np.inf
    ) -> tuple[Callable[..., Array], Callable[..., Array]]:
        """The solvers of `values = costs + future` and of `visits = entries + inflow`.

        Each takes the first term and perhaps a guess. A large controller is solved by iteration,
        which shrinks the guess's error by exp(-`decay`), or down to rounding.
        """
        nodes, grades = len(action), len(self.start)
        size = nodes * grades
        if size <= self.most_dense:
            leads_to = (successor[..., None] == jnp.arange(nodes)).astype(self.rate.dtype)
            links = jnp.einsum("mon,mot->mnt", leads_to, self.readings[action])
            step = (self.moves[action][:, :, None, :] * links[:, None]).reshape(size, size)
            # The columns' diagonals dominate. So no rows swap, and small visits keep their digits.
            factors = jax.scipy.linalg.lu_factor(jnp.eye(size) - self.discount * step.T)

            def eliminate(transposed: int) -> Callable[..., Array]:
                return lambda first, guess=None: jax.scipy.linalg.lu_solve(
                    factors, first.ravel(), transposed
                ).reshape(first.shape)

            return eliminate(1), eliminate(0)

        # Most actions have few reports, so only the edges that exist are followed, in blocks.
        exists = (jnp.arange(successor.shape[1]) < jnp.asarray(self.reports)[action, None]).ravel()
        edges = jnp.flatnonzero(exists, size=exists.size)
        source, report = jnp.divmod(edges, successor.shape[1])
        chance = self.readings[action[source], report]
        chance *= (jnp.arange(exists.size) < exists.sum())[:, None]
        chance, source, target = (
            rows.reshape(-1, nodes, *rows.shape[1:])
            for rows in (chance, source, successor[source, report])
        )
        moves = self.discount * self.moves[action]

        def along(origin: Array, end: Array, x: Array) -> Array:
            def add(block: Array, total: Array) -> Array:
                return total.at[end[block]].add(chance[block] * x[origin[block]])

            return jax.lax.fori_loop(0, -(-exists.sum() // nodes), add, jnp.zeros_like(x))

        def iterate(later: Callable[[Array], Array]) -> Callable[..., Array]:
            sweeps = self.steps(min(decay, by_precision(36.0, 18.0)))
            return lambda first, guess=None: fixed_point(
                lambda x: first + later(x), first if guess is None else guess, self.rate, sweeps
            )

        return (
            iterate(lambda x: jnp.einsum("mst,mt->ms", moves, along(target, source, x))),
            iterate(lambda x: along(source, target, jnp.einsum("mst,ms->mt", moves, x))),
        )

    def visits(self, action: Array, successor: Array) -> Array:
        """The discounted number of steps in each node and grade, from node 0 and `start`."""
        backward, forward = jax.lax.stop_gradient(self).solvers(action, successor)
        return jax.lax.custom_linear_solve(
            lambda visits: visits - self.inflow(action, successor, visits),
            (jnp.arange(len(action)) == 0)[:, None] * self.start,
            lambda _, entries: forward(entries),
            lambda _, costs: backward(costs),
        )
