"""Follow one defect from its origin to its repair or failure."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...decisions.errors import miss_probability
from ...laws import Law
from .defect_outcome import MAX_INSPECTIONS, DefectOutcome


def draw_outcome(delay: Law, miss: Any, interval: Array, key: Array) -> DefectOutcome:
    """One defect's outcome. It is NaN if that is still open after 20,000 inspections."""
    origin_key, delay_key, miss_key = jax.random.split(key, 3)
    first = interval * (1 - jax.random.uniform(origin_key))
    fails_at = delay.sample(delay_key)

    def age(number: Array) -> Array:
        return jnp.where(number > 0, first + number * interval, first)

    def inspect(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, _ = state
        missed = miss_probability(miss, delay, age(number), age(number))
        found = jax.random.uniform(jax.random.fold_in(miss_key, number)) >= missed
        return number + 1, jnp.where(jnp.isnan(missed), jnp.nan, 1.0 * found)

    def is_open(state: tuple[Array, Array]) -> Array:
        return (state[1] == 0) & (age(state[0]) < fails_at)

    state = jax.lax.while_loop(
        lambda state: is_open(state) & (state[0] < MAX_INSPECTIONS),
        inspect,
        (jnp.int32(0), jnp.zeros(())),
    )
    found = jnp.where(is_open(state), jnp.nan, state[1])
    return DefectOutcome(found, (1 - found) * (fails_at < jnp.inf))
