"""The two records that the delay-time integrals pass around."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.special import one_minus_exp
from ...decisions.errors import false_alarm_probability, miss_probability
from ...decisions.ledger import discounted
from ...laws import Law
from .._discounting import WorthTable


class Unit(NamedTuple):
    """One element's laws and inspection errors. With a `rate`, every expectation is discounted.

    `delay_table` keeps `delay_worth` for all who need it.
    """

    onset: Law
    delay: Law
    miss: Any
    false_alarm: Any
    rate: Array | None = None
    delay_table: WorthTable | None = None

    def worth(self, amount: Array, time: Array) -> Array:
        """An `amount`, discounted over `time`."""
        return discounted(amount, self.rate, time)

    def lost_share(self, alarm: Array, interval: Array) -> Array:
        """What one interval takes from a sound unit's weight, by a false alarm and by discount."""
        if self.rate is None:
            return alarm
        return alarm + (1 - alarm) * one_minus_exp(self.rate * interval)

    def delay_integral(self) -> Callable[[Array], Any]:
        """The delay's restricted mean. With a discount, the worth of its failure and its time."""
        if self.rate is None:
            return self.delay.restricted_mean_function()
        return self.delay_worth().until

    def delay_worth(self) -> WorthTable:
        """The worth of the delay's failure and of its time, under a discount."""
        assert self.rate is not None
        return self.delay_table or WorthTable.of_life(self.delay, self.rate)

    def miss_at(self, age: Array, defect_age: Array) -> Array:
        return miss_probability(self.miss, self.delay, age, defect_age)

    def false_alarm_at(self, age: Array) -> Array:
        return false_alarm_probability(self.false_alarm, self.onset, age)

    def has_user_errors(self) -> bool:
        """Whether an error probability is the user's own function, which may leave [0, 1]."""
        return callable(self.miss) or callable(self.false_alarm)

    def declares_kinks(self) -> bool:
        """Whether every kink is declared, which holds for the library's own laws and errors."""

        def is_own(node: Any) -> bool:
            parts = jax.tree.leaves(node, is_leaf=lambda x: x is not node and isinstance(x, Law))
            ours = not isinstance(node, Law) or node._is_built_in()
            return ours and all(is_own(part) for part in parts if isinstance(part, Law))

        return not callable(self.miss) and is_own((self.onset, self.delay))


class Cycle(NamedTuple):
    """Expectations over one renewal cycle, or the share of them that some onset ages hold."""

    p_detected: Array
    p_false_alarm: Array
    p_planned: Array
    p_failure: Array
    inspections: Array
    uptime: Array

    @staticmethod
    def empty() -> "Cycle":
        return Cycle(*[jnp.zeros(())] * 6)

    @property
    def preventive(self) -> Array:
        return self.p_detected + self.p_false_alarm + self.p_planned

    def plus(self, other: "Cycle") -> "Cycle":
        return jax.tree.map(jnp.add, self, other)
