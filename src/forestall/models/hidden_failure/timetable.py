"""One description of every inspection policy: some listed ages, then a steady step."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._base.module import POSITIVE_OR_INFINITE, VECTOR, Condition, recast
from ..._base.tracing import as_float
from ...decisions.ledger import discounted, payments_worth
from ...decisions.policies import Periodic, Policy, Schedule, inspection_count
from ...decisions.spaces import as_decision


class RepeatingSchedule(Policy):
    """Inspect at the ages `times`, go on at the last interval, and replace at age `replace_at`.

    `RepeatingSchedule([300, 500, 600])` inspects at 300, 500, 600, 700, 800, ... Unlike a
    `Schedule`, it finds every hidden failure in the end, so it needs no replacement age.

    Attributes:
        times: The ages of the first inspections, in rising order.
        replace_at: The age at which a unit still in service is replaced. By default, never.
    """

    times: Array = eqx.field(converter=as_float, metadata=POSITIVE_OR_INFINITE | VECTOR)
    replace_at: Array = eqx.field(
        default=math.inf, converter=as_decision, metadata=POSITIVE_OR_INFINITE
    )

    def _conditions(self) -> Iterator[Condition]:
        return recast(self, Schedule)._conditions()


class Timetable(NamedTuple):
    """`listed` inspections at `edges[1:]`, then `repeats` more, `step` apart, then `end`.

    `edges` starts at 0 and stays level after the last listed age. A `Schedule` has no `step`.
    `end` is None if it is known to be infinite.
    """

    edges: Array
    listed: Array
    step: Array | None
    repeats: Array
    end: Array | None

    @classmethod
    def of(cls, policy: Periodic | Schedule | RepeatingSchedule) -> "Timetable":
        end = jnp.full((), jnp.inf) if policy.replace_at is None else policy.replace_at
        if isinstance(policy, Periodic):
            edges, listed, step = jnp.zeros(1), jnp.zeros(()), policy.interval
        else:
            listed = inspection_count(Schedule(policy.times, end))
            ages = jnp.append(0.0, policy.times)
            edges = ages[jnp.minimum(jnp.arange(ages.size), listed.astype(int))]
            if isinstance(policy, Schedule):
                return cls(edges, listed, None, jnp.zeros(()), policy.replace_at)
            goes_on = (listed > 0) & (listed == jnp.isfinite(policy.times).sum())
            step = jnp.where(goes_on, edges[-1] - edges[listed.astype(int) - 1], jnp.inf)
        repeats = jax.lax.stop_gradient(inspection_count(Periodic(step, end - edges[-1])))
        return cls(edges, listed, jnp.where(step < jnp.inf, step, 1.0), repeats, policy.replace_at)

    @property
    def total(self) -> Array:
        """The number of inspections, which may be infinite."""
        return self.listed + self.repeats

    @property
    def replaces(self) -> Array:
        return jnp.asarray(False) if self.end is None else self.end < jnp.inf

    def age(self, number: Array) -> Array:
        """The age at a finite inspection `number`, which may be fractional after the listed."""
        age = self.edges[jnp.minimum(number, self.edges.size - 1).astype(int)]
        return age if self.step is None else age + jnp.maximum(number - self.listed, 0) * self.step

    def tests_before(self, age: Array) -> Array:
        """How many of the inspections come before an `age`."""
        count = jnp.minimum(jnp.sum(self.edges[1:] < age), self.listed)
        if self.step is not None:
            count += jnp.maximum(jnp.ceil((age - self.edges[-1]) / self.step) - 1, 0.0)
        return jnp.minimum(count, self.total)

    def gap(self, number: Array) -> Array:
        """The time from inspection `number` to the next, or else to the replacement, or else 0."""
        following = self.age(number + 1) - self.age(number)
        if self.step is not None:
            following = jnp.where(number >= self.listed, self.step, following)
        return jnp.where(number < self.total, following, self.closing_gap())

    def tests_worth(self, rate: Array, number: Array) -> Array:
        """The worth at age 0 of a unit payment at each of the first `number` inspections."""
        made = jnp.arange(1, self.edges.size) <= jnp.minimum(number, self.listed)
        listed = discounted(1.0 * made, rate, self.edges[1:]).sum()
        if self.step is None:
            return listed
        repeated = payments_worth(rate, self.step, jnp.maximum(number - self.listed, 0.0))
        return listed + discounted(repeated, rate, self.edges[-1])

    def closing_gap(self) -> Array:
        """The time from the last inspection to the replacement, and 0 if there is none."""
        if self.end is None:
            return jnp.zeros(())
        last = self.age(jnp.where(self.replaces, self.total, 0.0))
        return jnp.where(self.replaces, jnp.maximum(self.end - last, 0.0), 0.0)
