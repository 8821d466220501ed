"""The decision of `Alarm`, and what it leads to."""

import equinox as eqx
from jax import Array
from jaxtyping import Float

from ..._base.module import FINITE, VECTOR
from ...decisions.outcomes import Outcome
from ...decisions.policies import Policy
from ...decisions.spaces import as_decision


class Threshold(Policy):
    """Raise an alarm if the reading is at or past `level`, as seen from the initial level.

    Example: `Threshold(23.3)`, or `Threshold(Between(22.0, 25.0))` to search.

    Attributes:
        level: The reading at which the alarm is raised.
    """

    level: Array = eqx.field(converter=as_decision, metadata=FINITE)


class AlarmOutcome(Outcome):
    """How often one inspection decides rightly and wrongly.

    Attributes:
        risk: The Bayes risk, `false_alarm_loss * p_false_alarm + miss_loss * p_undetected`.
        total_error: `p_false_alarm + p_undetected`.
        p_false_alarm: The chance of an alarm on a unit that would last to the next inspection, H2.
            Raza and Ulansky (2015) call it a false failure.
        p_undetected: The chance of no alarm on a unit that would not last, H3 + H5.
        probabilities: H1 to H6 along the last axis: no alarm and an alarm for a unit that lasts,
            for one that fails before the next inspection, and for one that has failed already.
    """

    risk: Array
    total_error: Array
    p_false_alarm: Array
    p_undetected: Array
    probabilities: Float[Array, "... 6"] = eqx.field(metadata=VECTOR)
