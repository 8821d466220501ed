"""What maintenance costs, in money and in time."""

from typing import Any

import equinox as eqx
from jax import Array

from .._base.module import NON_NEGATIVE, Module
from .._base.tracing import as_float

# Marks a model's field that only prices the integrals, so that a grid over it reuses them.
PRICE: dict[str, Any] = {"price": True}


class Costs(Module):
    """The cost of each event, and of each unit of time not working.

    Attributes:
        inspection: Per inspection.
        preventive: Per replacement of a unit that has not failed.
        failure: Per replacement of a failed unit, in place of `preventive`.
        downtime: Per unit of time not working.
    """

    inspection: Array = eqx.field(default=0.0, converter=as_float, metadata=NON_NEGATIVE)
    preventive: Array = eqx.field(default=0.0, converter=as_float, metadata=NON_NEGATIVE)
    failure: Array = eqx.field(default=0.0, converter=as_float, metadata=NON_NEGATIVE)
    downtime: Array = eqx.field(default=0.0, converter=as_float, metadata=NON_NEGATIVE)


class RepairTimes(Module):
    """The mean time that a replacement takes, during which nothing works or ages.

    Attributes:
        preventive: For a unit that has not failed.
        failure: For a failed unit.
    """

    preventive: Array = eqx.field(default=0.0, converter=as_float, metadata=NON_NEGATIVE)
    failure: Array = eqx.field(default=0.0, converter=as_float, metadata=NON_NEGATIVE)
