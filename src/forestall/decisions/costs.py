"""What maintenance costs, in money and in time."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base.module import NON_NEGATIVE, Module
from .._base.tracing import as_float
from .._numerics.special import exprel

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

    def _total(
        self, inspections: Array, preventive: Array, failures: Array, downtime: Array
    ) -> Array:
        """The cost of so many events of each kind, and of so much time not working."""
        return (
            self.inspection * inspections
            + self.preventive * preventive
            + self.failure * failures
            + self.downtime * downtime
        )


class RepairTimes(Module):
    """The mean time that a replacement takes, during which nothing works or ages.

    Attributes:
        preventive: For a unit that has not failed.
        failure: For a failed unit.
    """

    preventive: Array = eqx.field(default=0.0, converter=as_float, metadata=NON_NEGATIVE)
    failure: Array = eqx.field(default=0.0, converter=as_float, metadata=NON_NEGATIVE)

    def _total(self, preventive: Array, failures: Array) -> Array:
        """The time that so many replacements of each kind take."""
        return self.preventive * preventive + self.failure * failures


def priced(price: Array, amount: Array) -> Array:
    """`price * amount`, where the amount may be infinite and yet be free."""
    endless = amount == jnp.inf
    return jnp.where(endless & (price > 0), jnp.inf, price * jnp.where(endless, 0.0, amount))


def discount(rate: Array | None, time: Array) -> Array:
    """The worth now of a payment at a finite `time`."""
    return jnp.ones_like(time) if rate is None else jnp.exp(-rate * time)


def annuity(rate: Array | None, time: Array) -> Array:
    """The worth now of a steady unit flow up to a finite `time`."""
    return time if rate is None else time * exprel(-rate * time)
