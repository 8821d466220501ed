"""The decision of `WearMonitoring`, and what it leads to."""

import math
from typing import NamedTuple

import equinox as eqx
from jax import Array

from ..._base.module import POSITIVE_OR_INFINITE, within
from ...decisions.outcomes import Outcome
from ...decisions.policies import Policy
from ...decisions.spaces import as_decision


class NextInspection(Policy):
    """Inspect again `interval` after the last reading. An infinite value means never.

    `optimize` returns an interval of 0 for a unit that is due for replacement now.

    Example: `NextInspection(1.5)`, or `NextInspection(Between(0.1, 10.0))` to search.

    Attributes:
        interval: The wait after the last reading.
    """

    interval: Array = eqx.field(converter=as_decision, metadata=POSITIVE_OR_INFINITE)


class Wait(NextInspection):
    """The same decision inside the model, where the 0 that `optimize` may return is valid."""

    interval: Array = eqx.field(converter=as_decision, metadata=within(0, math.inf, "[]"))


class Events(NamedTuple):
    """The expectations over one interval. `late_rate` counts failures if it is endless."""

    p_no_defect: Array
    p_detected: Array
    p_failure: Array
    failures: Array
    late_rate: Array


class WearOutcome(Outcome):
    """What happens from the last reading up to the next inspection.

    Attributes:
        cost_rate: `cycle_cost / cycle_length`, (3) of Christer and Wang (1995).
        p_no_defect: The chance that the inspection finds the unit short of the defect level.
        p_detected: The chance that it finds the unit defective but working.
        p_failure: The chance that the unit fails before it.
        failures: The expected number of failures, those of replacement units included.
        availability: The working share of `cycle_length`.
        cycle_cost: The expected cost.
        cycle_length: The interval and the expected downtime.
        lam: The factor of the unit's wear curve `lam * age**rho`. None for a process.
        rho: Its exponent, which is 0 where the readings give no curve.
        unavailability: The share of `cycle_length` spent not working.
        failure_rate: `failures` over the interval.
    """

    cost_rate: Array
    p_no_defect: Array
    p_detected: Array
    p_failure: Array
    failures: Array
    availability: Array
    cycle_cost: Array
    cycle_length: Array
    lam: Array | None
    rho: Array | None
    unavailability: Array
    failure_rate: Array
