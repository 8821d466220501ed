"""One element's unit, and what its cycle adds up to."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...decisions.errors import false_alarm_probability
from ...decisions.ledger import discounted
from ...laws import Law


class Unit(NamedTuple):
    """A life, and the errors of its tests. An error is None if it is known never to occur.

    With a `rate`, every expectation is discounted.
    """

    life: Law
    miss: Any
    false_alarm: Any
    rate: Array | None = None

    def worth(self, amount: Array, time: Array) -> Array:
        """An `amount`, discounted over `time`."""
        return discounted(amount, self.rate, time)

    def false_alarm_at(self, age: Array) -> Array:
        """The probability that a test condemns a working unit."""
        if self.false_alarm is None:
            return jnp.zeros_like(age)
        return false_alarm_probability(self.false_alarm, self.life, age)

    def working(self, age: Array) -> Array:
        """Survival to a test. Age 0 has no test, so a unit that is dead on arrival counts too."""
        return jnp.where(age > 0, self.life.sf(age), 1.0)

    def failing(self, start: Array, end: Array) -> Array:
        """The probability of a failure after the test at `start`, up to `end`."""
        failed = self.life.cdf(end)
        early = failed - jnp.where(start > 0, self.life.cdf(start), 0.0)
        return jnp.where(failed < 0.5, early, self.working(start) - self.life.sf(end))


class Cycle(NamedTuple):
    """Expectations from one replacement to the next, without the time that replacing takes.

    Discounted, a failure counts when the unit is replaced, and `p_abandoned` from the time at which
    the totals stop.
    """

    p_failure: Array
    p_detected: Array
    p_false_alarm: Array
    p_planned: Array
    inspections: Array
    uptime: Array
    # The time spent failed and unnoticed.
    downtime: Array
    # The probability that a failed unit stays in place for ever. The three totals above then
    # leave out its time and its tests.
    p_abandoned: Array
