"""Draw the failures of one replacement cycle."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.roots import find_root
from ...decisions.costs import annuity, discount
from ...laws import Law
from .cycle import Cycle
from .policies import AtAge, Block, MinimalRepair, planned_time
from .worth import Worth

_MAX_FAILURES = 100_000


def draw_cycle(life: Law, rate: Array, policy: AtAge | Block | MinimalRepair, key: Array) -> Cycle:
    """One cycle. It is NaN if it has no end, or more than 100,000 failures."""
    end = planned_time(policy)
    repairs = isinstance(policy, MinimalRepair)
    ends_at_failure = isinstance(policy, AtAge) | ((end == jnp.inf) & (not repairs))

    def next_failure(now: Array, count: Array) -> Array:
        own = jax.random.fold_in(key, count.astype(jnp.uint32))
        if repairs:
            return _age_at(life, -life.logsf(now) * (count > 0) + jax.random.exponential(own), end)
        return now + jnp.maximum(life.sample(own), 0.0)

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        due, count, _ = state
        return (due < end) & (count < _MAX_FAILURES) & ~(ends_at_failure & (count > 0))

    def fail(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        due, count, worth = state
        following = jnp.where(ends_at_failure, due, next_failure(due, count + 1))
        return following, count + 1, worth + discount(rate, due)

    zero = jnp.zeros(())
    due, count, worth = jax.lax.while_loop(goes_on, fail, (next_failure(zero, zero), zero, zero))
    cut = ends_at_failure & (count > 0)
    length = jnp.where(cut, due, end)
    length = jnp.where((count < _MAX_FAILURES) & (length < jnp.inf), length, jnp.nan)
    worth = Worth(worth, ~cut * discount(rate, length), annuity(rate, length))
    return Cycle(1.0 * (count > 0), 1.0 - cut, count, length, worth)


def _age_at(life: Law, cumulative_hazard: Array, end: Array) -> Array:
    # `isf` would underflow after a few hundred repairs.
    high = jnp.where(end < jnp.inf, end, 0.0)
    age = find_root(lambda age: -life.logsf(age) - cumulative_hazard, 0.0, high)
    return jnp.where(age < high, age, jnp.inf)
