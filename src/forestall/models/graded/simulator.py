"""One asset's future under a controller, step by step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...decisions.driver import run_until
from ...decisions.events import Event
from .problem import Problem

# A simulation ends when money has shrunk by exp(-16), which is 1e-7.
_DECAY = 16.0


def pick(shares: Array, uniform: Array) -> Array:
    """The position that a uniform number selects among `shares`. It never has a share of 0."""
    running = jnp.cumsum(shares)
    return jnp.argmax(running >= (1 - uniform) * running[-1])


class State(NamedTuple):
    """The controller's `node`, the asset's true `grade`, and the `wait` until the next step."""

    node: Array
    grade: Array
    wait: Array


class Asset(NamedTuple):
    """A problem, with each node's action and successors. Each event is the start of a step."""

    problem: Problem
    action: Array
    successor: Array

    @property
    def discount_rate(self) -> Array:
        return self.problem.rate

    def new_unit(self, policy: Any, key: Array) -> State:
        grade = pick(self.problem.start, jax.random.uniform(key))
        return State(jnp.zeros((), int), grade, jnp.zeros(()))

    def next_event(self, policy: Any, state: State, key: Array) -> tuple[State, Event]:
        problem, (node, grade, wait) = self.problem, state
        taken, (actions, grades) = self.action[node], problem.prices.shape
        means = (
            jnp.arange(grades) == grade,
            jnp.arange(actions) == taken,
            problem.prices[taken, grade],
        )
        event = Event(wait, cost=problem.costs[taken, grade], means=means)
        move, read = jax.random.uniform(key, (2,))
        grade = pick(problem.moves[taken, grade], move)
        report = pick(problem.readings[taken, :, grade], read)
        return State(self.successor[node, report], grade, jnp.ones(())), event

    def draw(self, key: Array) -> tuple[Array, ...]:
        """The discounted steps in each grade and with each action, and the discounted spending."""
        end = 1.0 * self.problem.steps(_DECAY)
        worth = run_until(self, None, None, end[None], key).worth
        assert worth is not None
        return tuple(mean[0] for mean in worth.means)
