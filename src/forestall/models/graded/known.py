"""An asset whose grade every action reads correctly: an ordinary Markov decision process."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import float_info
from .problem import Problem

# Policy iteration seldom takes ten rounds. If it is cut short, the bound shows it.
_MAX_ROUNDS = 300


def reveals(readings: Any) -> Any:
    """Whether each report comes from one grade at most. The grades are on the last axis."""
    return ((readings > 0).sum(axis=-1) <= 1).all()


def may_reveal(reports: Iterable[int], grades: int, nodes: int) -> bool:
    """Whether the sizes allow a known grade, and a node for each grade and for the start."""
    return min(reports) >= grades and nodes > grades


def best_actions(problem: Problem) -> tuple[Array, Array]:
    """The costs by first action and grade, and how far they may lie above the least.

    This is Howard's policy iteration. It compares costs relative to that of grade 0, since a weak
    discount makes their common part so large that its rounding would hide their differences.
    """
    own = jnp.arange(len(problem.start))

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        action, *_, count = state
        system = jnp.eye(len(own)) - problem.discount * problem.moves[action, own]
        solution = jnp.linalg.solve(system.at[:, 0].set(1.0), problem.costs[action, own])
        per_step, relative = solution[0], solution.at[0].set(0.0)
        totals = problem.costs + problem.discount * problem.moves @ relative
        gain = totals[action, own] - totals.min(axis=0)
        gain = jnp.where(gain > 8 * float_info().eps * (jnp.abs(relative) + per_step), gain, 0.0)
        action = jnp.where(gain > 0, jnp.argmin(totals, axis=0), action)
        return action, totals + (problem.horizon - 1) * per_step, gain.max(), count + 1

    first = jnp.argmin(problem.costs, axis=0), problem.costs, jnp.ones(()), jnp.zeros((), int)
    _, totals, gain, _ = jax.lax.while_loop(
        lambda state: (state[2] > 0) & (state[3] < _MAX_ROUNDS), improve, first
    )
    return totals, gain * problem.horizon


def solve_known(problem: Problem, nodes: int) -> tuple[Array, Array, Array]:
    """The best controller, with node 0 for the start and then one for each grade, and its bound."""
    totals, error = best_actions(problem)
    first = totals @ problem.start
    action = jnp.append(jnp.argmin(first), jnp.argmin(totals, axis=0))
    action = jnp.pad(action, (0, nodes - len(action)), "edge")
    successor = 1 + jnp.argmax(problem.readings[action], axis=-1)
    # The reports that an action lacks repeat its first, so that they show no false branch.
    exists = jnp.arange(successor.shape[1]) < jnp.asarray(problem.reports)[action, None]
    return action, jnp.where(exists, successor, successor[:, :1]), first.min() - error
