"""The life that is left to a unit that has survived to an age."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base.module import NON_NEGATIVE, Condition
from .._base.tracing import as_float, float_info
from .._numerics.quadrature import gauss
from .edges import clamp
from .law import Law


class RemainingLife(Law):
    """The law of T − `age`, given T > `age`: sf(t) = law.sf(age + t) / law.sf(age).

    Its mean is the mean residual life.

    Attributes:
        law: The law of a new unit's life.
        age: The age that the unit has survived.

    Examples:
        >>> RemainingLife(Weibull(2.5, 500.0), 300.0).mean()
    """

    law: Law
    age: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE)

    def _conditions(self) -> Iterator[Condition]:
        survivable = self.law.logsf(self.age) > -jnp.inf
        yield Condition("age", self.age, survivable, "an age that a unit can survive")

    def _logsf(self, t: Array) -> Array:
        so_far = -self.law.logsf(self.age)
        difference = self._drop(t)
        # Over a short time that difference is mostly rounding. The integral of the hazard is
        # not, and is the better value wherever the two agree to within that rounding.
        short = difference < so_far / 64
        span = jnp.where(short & (t >= 0) & (t < jnp.inf), t, 0.0)

        def hazard(step: Array) -> Array:
            value = self.law.hazard(self.age + step)
            return jnp.where(short & (value < jnp.inf), value, 0.0)

        integral = gauss(hazard, 0.0, span, order=4)
        drift = self.age * integral / jnp.where(span > 0, span, 1.0)
        rounding = 64 * float_info().eps * (so_far + drift)
        cumulative = jnp.where(
            short & (jnp.abs(integral - difference) <= rounding), integral, difference
        )
        return -cumulative

    def _sf(self, t: Array) -> Array:
        return jnp.exp(-self._drop(t))

    def _drop(self, t: Array) -> Array:
        drop = self.law.logsf(self.age) - self.law.logsf(self.age + t)
        return jnp.where((t < 0) | (drop < 0), 0.0, drop)

    def _logpdf(self, t: Array) -> Array:
        return jnp.where(t < 0, -jnp.inf, self.law.logpdf(self.age + t) - self.law.logsf(self.age))

    def _hazard(self, t: Array) -> Array:
        return jnp.where(t < 0, 0.0, self.law.hazard(self.age + t))

    def with_tables(self) -> Law:
        return eqx.tree_at(lambda life: life.law, self, self.law.with_tables())

    def support_bounds(self) -> tuple[Array, Array]:
        low, high = map(as_float, self.law.support_bounds())
        return clamp(low - self.age, 0.0, jnp.inf), high - self.age

    def density_breakpoints(self) -> Array:
        points = self.law.density_breakpoints()
        return jnp.where(points > self.age, points - self.age, jnp.inf)
