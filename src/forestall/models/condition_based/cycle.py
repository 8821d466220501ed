"""One element's problem, with levels as distances from the initial level toward failure."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._base.tracing import as_float, by_precision
from ..._runtime.derivatives import clip_rounding
from ...decisions.ledger import annuity, discount
from ...laws import Law
from ...laws.edges import clamp

Amounts = TypeVar("Amounts")


class Cycle(NamedTuple):
    """Expectations from one replacement to the next.

    With a discount, each event and each moment counts with its present worth. The solvers count a
    failure at the end of its interval.

    Attributes:
        readings: The inspections of a working unit.
        overrun: The time from a failure to the end of its interval.
        p_planned: The chance that a working unit is replaced at `replace_at`.
        p_late: The part of `p_failure` that comes after the last inspection before that age.
    """

    p_failure: Array
    p_detected: Array
    readings: Array
    uptime: Array
    overrun: Array
    p_planned: Any = 0.0
    p_late: Any = 0.0

    def bounded(self) -> "Cycle":
        """Within the ranges that rounding can leave."""
        limits = (1.0, 1.0, jnp.inf, jnp.inf, jnp.inf, 1.0, 1.0)
        pairs = zip(self, limits, strict=True)
        return Cycle(*(clip_rounding(as_float(x), 0.0, top) for x, top in pairs))


class Means(NamedTuple):
    """A `cycle`, and its present `worth` if there is a discount.

    In the latter, a failure counts when its replacement starts.

    Attributes:
        rounding: The absolute error of `worth.p_detected`, where that is a complement.
    """

    cycle: Cycle
    worth: Cycle | None = None
    rounding: Array | None = None


class Outlook(NamedTuple):
    """A unit's chances of failing in one interval and of not, and its times after and before.

    The two times are discounted to the interval's start.
    """

    failure: Array
    survival: Array
    overrun: Array
    uptime: Array


class Plan(NamedTuple):
    """A finite interval, the distances to failure and to the threshold, and the reading's error.

    Interval k follows inspection k, where 0 stands for the start.

    Attributes:
        idle: Whether no reading leads to a replacement.
        inspections: How many come before the replacement age. None, or infinite, if there is none.
        last_length: The time from the last of them to that age.
    """

    interval: Array
    failure: Array
    threshold: Array
    noise: Law | None
    idle: Array
    inspections: Array | None = None
    last_length: Array | None = None
    discount_rate: Array | None = None

    def doubtful(self, floor: float = 0.0) -> tuple[Array, Array]:
        """The wear below which a unit always passes, and that above which it never does."""
        if self.noise is None:
            ends = (self.threshold, self.threshold)
        else:
            rare = by_precision(1e-16, 1e-8)
            ends = (self.threshold - self.noise.isf(rare), self.threshold - self.noise.ppf(rare))
        low, high = (
            jnp.where(self.idle, self.failure, clamp(end, floor, self.failure)) for end in ends
        )
        return low, high

    def verdicts(self, wear: Array) -> tuple[Array, Array]:
        """The chances that a noisy reading of `wear` passes, and that it does not."""
        assert self.noise is not None
        return self.noise.cdf_sf(self.threshold - wear)

    def last(self) -> Array | float:
        """The number of the last interval, which may be infinite."""
        return jnp.inf if self.inspections is None else self.inspections

    def length(self, number: Array) -> Array:
        """That of an interval."""
        if self.last_length is None:
            return self.interval
        return jnp.where(number < self.last(), self.interval, self.last_length)

    def discounted(self, number: Array, amounts: Amounts) -> Amounts:
        """The worth at age 0 of `amounts` that are valued at inspection `number`."""
        if self.discount_rate is None:
            return amounts
        return scaled(amounts, discount(self.discount_rate, number * self.interval))

    def worth_of(self, count: Array | float) -> Array:
        """The present worth of the first `count` inspections, each as one."""
        rate, interval, count = self.discount_rate, self.interval, as_float(count)
        if rate is None:
            return count
        return discount(rate, interval) * annuity(rate, count * interval) / annuity(rate, interval)

    def closed(self, number: Array, cycle: Cycle) -> Cycle:
        """An interval's `cycle`, which ends with a reading, or with a replacement if it is last."""
        if self.inspections is None:
            return cycle
        last = number >= self.inspections
        return cycle._replace(
            p_detected=jnp.where(last, 0.0, cycle.p_detected),
            readings=jnp.where(last, 0.0, cycle.readings),
            p_planned=jnp.where(last, cycle.readings, 0.0),
            p_late=jnp.where(last, cycle.p_failure, 0.0),
        )

    def in_series(self, index: Array, skipped: Array | float = 0.0) -> Array:
        """The interval that is a series' term `index`, with some `skipped` after the first.

        The last interval comes second, since it is unlike the rest, which form a smooth sequence.
        """
        number = jnp.where(index > 0, index + skipped, 0.0)
        if self.inspections is None:
            return number
        moved = (index > 0) & (self.inspections < jnp.inf)
        return jnp.where(moved & (index == 1), self.inspections, number - moved)


def scaled(amounts: Amounts, factor: ArrayLike) -> Amounts:
    """Each of the `amounts`, times a factor."""
    return jax.tree.map(lambda leaf: factor * leaf, amounts)


def is_settled(count: Array, in_service: Array, cycle: Cycle) -> Array:
    """Whether the units still in service after `count` inspections no longer matter."""
    rarer = jnp.minimum(cycle.p_failure, cycle.p_detected)
    tolerance, floor = by_precision((1e-10, 1e-17), (1e-6, 1e-12))
    return (in_service * count <= tolerance * cycle.readings) & (
        in_service <= 10 * tolerance * jnp.abs(rarer) + floor
    )
