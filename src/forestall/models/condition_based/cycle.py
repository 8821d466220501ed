"""One element's problem, with levels as distances from the initial level toward failure."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics.derivatives import clip_rounding
from ..._numerics.tracing import by_precision
from ...laws import Law
from ...laws.edges import clamp


class Cycle(NamedTuple):
    """Expectations from one replacement to the next.

    Attributes:
        readings: The inspections of a working unit.
        overrun: The time from a failure to the next inspection that is due.
    """

    p_failure: Array
    p_detected: Array
    readings: Array
    uptime: Array
    overrun: Array

    def bounded(self) -> "Cycle":
        """Within the ranges that rounding can leave."""
        limits = (1.0, 1.0, jnp.inf, jnp.inf, jnp.inf)
        pairs = zip(self, limits, strict=True)
        return Cycle(*(clip_rounding(x, 0.0, top) for x, top in pairs))


class Plan(NamedTuple):
    """A finite interval, the distances to failure and to the threshold, and the reading's error.

    If `idle`, no reading leads to a replacement.
    """

    interval: Array
    failure: Array
    threshold: Array
    noise: Law | None
    idle: Array

    def doubtful(self) -> tuple[Array, Array]:
        """The wear below which a unit always passes, and that above which it never does."""
        if self.noise is None:
            ends = (self.threshold, self.threshold)
        else:
            rare = by_precision(1e-16, 1e-8)
            ends = (self.threshold - self.noise.isf(rare), self.threshold - self.noise.ppf(rare))
        low, high = (
            jnp.where(self.idle, self.failure, clamp(end, 0.0, self.failure)) for end in ends
        )
        return low, high

    def verdicts(self, wear: Array) -> tuple[Array, Array]:
        """The chances that a noisy reading of `wear` passes, and that it does not."""
        assert self.noise is not None
        return self.noise.cdf_sf(self.threshold - wear)


def is_settled(count: Array, in_service: Array, cycle: Cycle) -> Array:
    """Whether the units still in service after `count` inspections no longer matter."""
    rarer = jnp.minimum(cycle.p_failure, cycle.p_detected)
    tolerance, floor = by_precision((1e-10, 1e-17), (1e-6, 1e-12))
    return (in_service * count <= tolerance * cycle.readings) & (
        in_service <= 10 * tolerance * jnp.abs(rarer) + floor
    )
