"""The best controller that the search finds, and the bound that says how good it is."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.trees import select
from .bound import lower_bound
from .known import may_reveal, reveals, solve_known
from .problem import Problem
from .search import search, waiting

# The weight of starts in a known grade. It costs `start` next to nothing, and `advise` needs them.
_SPREAD = 0.02
_BOUND_PASSES = 3
# With so few grades the bound is tight. If the gap is still above this share, the search has
# probably met a local optimum, and starts once more from the bound's own policy.
_FEW_GRADES, _SUSPECT = 8, 5e-4
# Under a very weak discount, the pairs of node and grade that keep a search to seconds. Fewer nodes
# than the second number make poor plans.
_QUICKLY_ELIMINATED, _FEWEST_NODES = 1280, 32

_State = tuple[tuple[Array, Array], tuple[Array, Array], Array, Array, Array]


def default_nodes(grades: int, slow: bool) -> int:
    """Enough nodes to come within about 0.1 % of the least cost, unless waits are long."""
    usual = 64 if grades <= _FEW_GRADES else 128
    return min(usual, max(_QUICKLY_ELIMINATED // grades, _FEWEST_NODES)) if slow else usual


def solve(problem: Problem, nodes: int) -> tuple[Array, Array, Array]:
    """A controller's actions and successors, and a lower bound on the cost from `start`."""
    starts = 2 if len(problem.start) <= _FEW_GRADES else 1

    def attempt(state: _State) -> _State:
        first, best, least, highest, count = state
        action, successor, values = search(problem, *first, _SPREAD)
        bound, cost = (
            lower_bound(problem, values, _SPREAD, _BOUND_PASSES),
            values[0] @ problem.start,
        )
        best, least = select(cost < least, ((action, successor), cost), (best, least))
        first = bound.controller(problem, nodes) if starts > 1 and len(bound.points) else first
        return first, best, least, jnp.maximum(highest, bound.at(problem, problem.start)), count + 1

    def unfinished(state: _State) -> Array:
        *_, least, highest, count = state
        return (count < starts) & (highest < least * (1 - _SUSPECT))

    first = waiting(problem, nodes)
    state = first, first, jnp.full((), jnp.inf), jnp.zeros(()), jnp.zeros((), int)
    if may_reveal(problem.reports, len(problem.start), nodes):
        action, successor, least = solve_known(problem, nodes)
        solved = first, (action, successor), least, least, jnp.asarray(starts)
        state = select(reveals(problem.readings), solved, state)
    _, best, _, highest, _ = jax.lax.while_loop(unfinished, attempt, state)
    return *best, highest
