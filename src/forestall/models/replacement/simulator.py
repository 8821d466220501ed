"""The events of a unit that is never inspected: its failures, and its planned replacement."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import by_precision
from ..._numerics.roots import find_root
from ...decisions.driver import Books
from ...decisions.events import Event
from ...laws import Law
from .cycle import Cycle
from .policies import AtAge, Block, MinimalRepair, planned_time
from .worth import Worth


class State(NamedTuple):
    """The `time` since the cycle began, and that of the next `failure` on the same clock."""

    time: Array
    failure: Array


def new_unit(life: Law, key: Array) -> State:
    return State(jnp.zeros(()), jnp.maximum(life.sample(key), 0.0))


def next_event(
    life: Law, policy: AtAge | Block | MinimalRepair, state: State, key: Array
) -> tuple[State, Event]:
    """A failure, or else the planned replacement, which is made at once if it is overdue."""
    end = jnp.maximum(planned_time(policy), state.time)
    failed, time = state.failure < end, jnp.minimum(state.failure, end)
    if isinstance(policy, AtAge):
        following, renews = time, True
    elif isinstance(policy, Block):
        following, renews = time + new_unit(life, key).failure, ~failed | (end == jnp.inf)
    else:
        following, renews = failure_after(life, time, key), ~failed
    event = Event(time - state.time, preventive=~failed, failures=failed, renews=renews)
    return State(time, following), event


def failure_after(life: Law, age: Array, key: Array) -> Array:
    """The age at the next failure of a unit that works at `age`."""
    # `isf` would underflow after a few hundred repairs.
    hazard = jax.random.exponential(key) - jnp.where(age > 0, life.logsf(age), 0.0)
    never = by_precision(1e150, 1e30)
    failure = find_root(lambda age: -life.logsf(age) - hazard, 0.0, never)
    return jnp.where(failure < never, jnp.maximum(failure, age), jnp.inf)


def as_cycle(books: Books) -> Cycle:
    """A drawn cycle, laid out like an expected one. It is NaN if it has no end."""
    plain, worth = books.plain, books.worth or books.plain
    length = jnp.where(plain.uptime < jnp.inf, plain.uptime, jnp.nan)
    present = Worth(worth.failures, worth.preventive, worth.uptime + 0 * length)
    return Cycle(
        jnp.minimum(plain.failures, 1.0), plain.preventive, plain.failures, length, present
    )
