"""Mean degradation D(t), the integral of a reaction rate K(t)."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._numerics.module import POSITIVE, Module
from ..._numerics.tracing import as_float


class Trend(Module):
    @abc.abstractmethod
    def _amount(self, t: Array) -> Array: ...

    @abc.abstractmethod
    def _log_rate(self, t: Array) -> Array: ...


class ConstantRate(Trend):
    """Constant temperature and stress: D(t) = rate·t."""

    rate: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _amount(self, t: Array) -> Array:
        return self.rate * t

    def _log_rate(self, t: Array) -> Array:
        return jnp.log(self.rate)

    def _age_at(self, amount: Array) -> Array:
        return amount / self.rate
