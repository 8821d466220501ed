"""When to replace a unit whose failure announces itself."""

import math

import equinox as eqx
from jax import Array

from ..._base.module import POSITIVE_OR_INFINITE
from ...decisions.policies import Policy
from ...decisions.spaces import as_decision


class AtAge(Policy):
    """Replace at failure or at `age`, whichever comes first. `AtAge()` runs to failure.

    Attributes:
        age: The age at which a working unit is replaced.
    """

    age: Array = eqx.field(default=math.inf, converter=as_decision, metadata=POSITIVE_OR_INFINITE)


class Block(Policy):
    """Replace at failure, and every `interval` on the calendar, however young the unit is.

    `Block(inf)` runs to failure.

    Attributes:
        interval: The time between planned replacements.
    """

    interval: Array = eqx.field(converter=as_decision, metadata=POSITIVE_OR_INFINITE)


class MinimalRepair(Policy):
    """Replace every `interval`. In between, repair each failure without making the unit younger.

    `MinimalRepair(inf)` repairs for ever.

    Attributes:
        interval: The time between replacements.
    """

    interval: Array = eqx.field(converter=as_decision, metadata=POSITIVE_OR_INFINITE)


def planned_time(policy: AtAge | Block | MinimalRepair) -> Array:
    """The time from the start of a cycle to its planned replacement."""
    return policy.age if isinstance(policy, AtAge) else policy.interval
