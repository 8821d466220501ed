"""The base of all policies, and the two that plan inspections by age."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base.module import (
    POSITIVE_OR_INFINITE,
    VECTOR,
    Condition,
    Module,
    convert_plain_fields,
    dynamic_fields,
    replace,
)
from .._base.tracing import as_float, by_precision
from .spaces import Between, OneOf, as_decision


class Policy(Module):
    """What the planner decides. With `Between` or `OneOf` in a field, it is a search space."""

    def __check_init__(self) -> None:
        if not self._is_built_in():
            convert_plain_fields(self, (int, float, list))

    def _conditions(self) -> Iterator[Condition]:
        for field in dynamic_fields(type(self)):
            value, valid = getattr(self, field.name), field.metadata.get("range")
            if valid is not None and isinstance(value, Between | OneOf):
                options = (value.low, value.high) if isinstance(value, Between) else (value.values,)
                for option in options:
                    yield Condition(field.name, option, valid.holds(option), str(valid))


class EvenlySpaced(Policy):
    """The base of the policies that inspect every `interval` until the age `replace_at`."""

    interval: eqx.AbstractVar[Array]
    replace_at: eqx.AbstractVar[Array]


class Periodic(EvenlySpaced):
    """Inspect at ages `interval`, 2 `interval`, ... and replace at age `replace_at`.

    Age restarts at every replacement. An inspection due exactly at `replace_at` is not made.
    An infinite value means never.

    Attributes:
        interval: The time between inspections.
        replace_at: The age at which a unit still in service is replaced. By default, never.

    Examples:
        >>> Periodic(interval=50.0, replace_at=400.0)
    """

    interval: Array = eqx.field(converter=as_decision, metadata=POSITIVE_OR_INFINITE)
    replace_at: Array = eqx.field(
        default=math.inf, converter=as_decision, metadata=POSITIVE_OR_INFINITE
    )


class Schedule(Policy):
    """Inspect at the ages `times` and replace at age `replace_at`.

    Inspections at or after `replace_at` are not made. Pad with `inf` to batch schedules of
    different lengths.

    Attributes:
        times: The ages of the inspections, in rising order.
        replace_at: The age at which a unit still in service is replaced. By default, never.

    Examples:
        >>> Schedule([200.0, 300.0, 360.0], replace_at=400.0)
    """

    times: Array = eqx.field(converter=as_float, metadata=POSITIVE_OR_INFINITE | VECTOR)
    replace_at: Array = eqx.field(
        default=math.inf, converter=as_decision, metadata=POSITIVE_OR_INFINITE
    )

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        earlier, later = self.times[..., :-1], self.times[..., 1:]
        rising = ((later > earlier) | (later == math.inf)).all(axis=-1)
        yield Condition("times", self.times, rising, "strictly increasing")


def inspection_count(policy: EvenlySpaced | Schedule) -> Array:
    """How many inspections come before `replace_at`, as a float that may be infinite."""
    # 3 * 0.1 is not 0.3, so "exactly at replace_at" has to allow for rounding.
    end = policy.replace_at * (1 - by_precision(1e-13, 5e-7))
    if isinstance(policy, Schedule):
        return jnp.sum(policy.times < end).astype(float)
    return jnp.where(policy.interval < end, jnp.ceil(end / policy.interval) - 1, 0.0)


def inspection_age(policy: EvenlySpaced | Schedule, number: Array) -> Array:
    """The age at which inspection `number` is due: 0 for number 0, and infinite past the last."""
    if isinstance(policy, EvenlySpaced):
        finite = jnp.isfinite(policy.interval) & jnp.isfinite(number)
        age = jnp.where(finite, number, 0.0) * jnp.where(finite, policy.interval, 0.0)
        return jnp.where(finite | (number == 0), age, jnp.inf)
    ages = jnp.concatenate([jnp.zeros(1), policy.times, jnp.full(1, jnp.inf)])
    return ages[jnp.minimum(number, ages.size - 1).astype(int)]


class Progress(NamedTuple):
    """How far a unit has come in a plan of inspections.

    Attributes:
        age: The unit's age.
        done: How many inspections have been made since the `origin`.
        origin: The age from which even intervals are counted. It is 0 for any other plan.
    """

    age: Array
    done: Array
    origin: Array

    @classmethod
    def new(cls) -> "Progress":
        return cls(*[jnp.zeros(())] * 3)

    def left_before(self, policy: EvenlySpaced | Schedule, age: Array | None = None) -> Array:
        """How many inspections remain before `replace_at`, and before an `age` if one is given."""
        end = policy.replace_at if age is None else jnp.minimum(policy.replace_at, age)
        return inspection_count(replace(policy, replace_at=end - self.origin)) - self.done

    def due(self, policy: EvenlySpaced | Schedule, ahead: Array | float = 1.0) -> Array:
        """The age at the next inspection, or at a later one. An overdue one is made now."""
        age = self.origin + inspection_age(policy, self.done + ahead)
        is_made = (ahead <= self.left_before(policy)) & (self.age < policy.replace_at)
        return jnp.where(is_made, jnp.maximum(age, self.age), jnp.inf)

    def after(self, inspections: Array | float, age: Array) -> "Progress":
        return Progress(age, self.done + inspections, self.origin)
