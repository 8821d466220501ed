"""Inspection errors: a probability, a ready-made curve, or any callable."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base.module import PROBABILITY, Module
from .._base.tracing import as_float, is_exactly, is_number
from .._runtime.callables import as_number_or_callable
from ..laws import Law, Normal


class FadingMiss(Module):
    """A miss probability that falls as the defect grows: `peak * delay.sf(defect_age)`.

    `delay` is the model's own law (Okumura 1997, section 3.1).

    Attributes:
        peak: The chance of missing a defect that has only just arisen.
    """

    peak: Array = eqx.field(converter=as_float, metadata=PROBABILITY)


class RisingFalseAlarm(Module):
    """A false-alarm probability that rises with age: `peak * onset.cdf(age)`.

    `onset` is the model's own law (Okumura 1997, section 3.1).

    Attributes:
        peak: The chance of a false alarm on a very old unit.
    """

    peak: Array = eqx.field(converter=as_float, metadata=PROBABILITY)


def as_miss(value: Any) -> Any:
    """Converter for a probability, a `FadingMiss` or a callable of `(age, defect_age)`."""
    return value if isinstance(value, FadingMiss) else as_number_or_callable(value, arguments=2)


def as_false_alarm(value: Any) -> Any:
    """Converter for a probability, a `RisingFalseAlarm` or a callable of `(age)`."""
    return (
        value if isinstance(value, RisingFalseAlarm) else as_number_or_callable(value, arguments=1)
    )


def as_reading_error(value: Any) -> Any:
    """Converter for a law, the standard deviation of a normal error, or None or 0 for no error."""
    if value is None or isinstance(value, Law | type):
        return value
    return None if is_exactly(value, 0.0) else Normal(0.0, value)


def is_constant(error: Any) -> bool:
    """Whether an inspection error is one probability at all ages."""
    return is_number(error)


def miss_probability(miss: Any, delay: Any, age: Array, defect_age: Array) -> Array:
    """One element's miss probability at arrays of ages. It is NaN where it leaves [0, 1]."""
    if isinstance(miss, FadingMiss):
        return miss.peak * delay.sf(defect_age)
    return _probability(miss, age, defect_age)


def false_alarm_probability(false_alarm: Any, onset: Any, age: Array) -> Array:
    """One element's false-alarm probability at an array of ages. It is NaN outside [0, 1]."""
    if isinstance(false_alarm, RisingFalseAlarm):
        return false_alarm.peak * onset.cdf(age)
    return _probability(false_alarm, age)


def _probability(error: Array | Callable[..., Any], *ages: Array) -> Array:
    ages = tuple(jnp.broadcast_arrays(*ages))
    if not callable(error):
        return jnp.broadcast_to(error, ages[0].shape)
    # The callable sees scalars, so a network needs no batching of its own.
    values = jax.vmap(lambda *at: as_float(error(*at)).reshape(()))(*(age.ravel() for age in ages))
    return jnp.where((values >= 0) & (values <= 1), values, jnp.nan).reshape(ages[0].shape)


def passes_before_alarm(chance: Array, luck: Array) -> Array:
    """How many inspections in a row raise no alarm, if each does with `chance`.

    It is the geometric count that a uniform `luck` in [0, 1) selects, and NaN if the chance is.
    """
    return jnp.where(
        chance == 0, jnp.inf, jnp.floor(jnp.abs(jnp.log1p(-luck) / jnp.log1p(-chance)))
    )
