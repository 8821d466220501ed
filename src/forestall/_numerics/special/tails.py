"""The two tails of a law, and their logarithms, from the smaller one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..elementary import log


class Tails(NamedTuple):
    """One tail, as `exp(log_term) * ratio`, from which the other follows without cancellation."""

    log_term: Array
    ratio: Array
    is_upper: Array

    def lower(self) -> Array:
        tail = jnp.exp(self.log_term) * self.ratio
        return jnp.where(self.is_upper, 1 - tail, tail)

    def upper(self) -> Array:
        return self._mirrored().lower()

    def log_lower(self) -> Array:
        tail = jnp.where(self.is_upper, jnp.exp(self.log_term) * self.ratio, 0.0)
        return jnp.where(self.is_upper, jnp.log1p(-tail), self.log_term + log(self.ratio))

    def log_upper(self) -> Array:
        return self._mirrored().log_lower()

    def _mirrored(self) -> "Tails":
        return self._replace(is_upper=~self.is_upper)
