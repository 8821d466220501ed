"""How candidates are compared: first by how far they break the constraints, then by objective."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.tracing import by_precision


class Score(NamedTuple):
    """`violation` is zero if feasible, and infinite for a policy that is of no use.

    The `value` of such a policy is 1 if it could not be evaluated, and otherwise 0.
    """

    violation: Array
    value: Array

    def beats(self, other: "Score", margin: Array | float = 0.0) -> Array:
        """Whether it is better by more than a relative `margin`."""
        lower = self.value < other.value - margin * jnp.abs(other.value)
        return (self.violation < other.violation) | ((self.violation == other.violation) & lower)

    def is_unknown(self) -> Array:
        """Whether the policy could not be evaluated, and so may be better than any."""
        return jnp.isinf(self.violation) & (self.value == 1)

    def least(self) -> "Score":
        """The best along the last axis."""
        violation = self.violation.min(axis=-1)
        value = jnp.where(self.violation == violation[..., None], self.value, jnp.inf)
        return Score(violation, value.min(axis=-1))

    def argbest(self) -> Array:
        """The index of the best of a vector of scores."""
        least = self.violation == self.violation.min()
        return jnp.argmin(jnp.where(least, self.value, jnp.inf))


def score(values: Array) -> Score:
    """The score of an objective followed by the constraints' excesses, along the last axis."""
    excess = jnp.max(values[..., 1:], axis=-1, initial=0.0)
    violation = jnp.where(excess <= by_precision(1e-8, 1e-5), 0.0, excess)
    usable = jnp.isfinite(values[..., 0]) & ~jnp.isnan(excess)
    unknown = (jnp.isnan(values[..., 0]) | jnp.isnan(excess)) & (values[..., 0] != jnp.inf)
    return Score(jnp.where(usable, violation, jnp.inf), jnp.where(usable, values[..., 0], unknown))


def unusable(shape: tuple[int, ...] = ()) -> Score:
    """The score that every evaluated policy beats."""
    return Score(jnp.full(shape, jnp.inf, float), jnp.zeros(shape))


def tie() -> float:
    """The relative difference below which two objectives are equal to their accuracy."""
    return by_precision(1e-7, 5e-6)


def accuracy() -> float:
    """The relative error that an outcome may have, beyond which a difference is surely real."""
    return by_precision(1e-6, 1e-3)
