"""Inspection errors: a probability, a ready-made curve, or any callable."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.module import PROBABILITY, Module
from .._numerics.tracing import as_float, is_number, is_traced


class FadingMiss(Module):
    """A miss probability that falls as the defect grows: `peak * delay.sf(defect_age)`.

    `delay` is the model's own law (Okumura 1997, section 3.1).
    """

    peak: Array = eqx.field(converter=as_float, metadata=PROBABILITY)


class RisingFalseAlarm(Module):
    """A false-alarm probability that rises with age: `peak * onset.cdf(age)`.

    `onset` is the model's own law (Okumura 1997, section 3.1).
    """

    peak: Array = eqx.field(converter=as_float, metadata=PROBABILITY)


class _Callable(eqx.Module):
    """A callable whose only leaves are numbers, which plain `jax.jit` and `jax.grad` require."""

    weights: Any
    rest: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, function: Any) -> None:
        self.weights, rest = eqx.partition(function, is_number)
        leaves, self.structure = jax.tree.flatten(rest)
        self.rest = tuple(leaves)

    def __call__(self, *ages: Array) -> Array:
        return eqx.combine(self.weights, jax.tree.unflatten(self.structure, self.rest))(*ages)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("weights", "rest", "structure"):
            raise AttributeError(name)
        return getattr(self.weights, name)


def as_miss(value: Any) -> Any:
    """Converter for a probability, a `FadingMiss` or a callable of `(age, defect_age)`."""
    return value if isinstance(value, FadingMiss) else _as_error(value, arguments=2)


def as_false_alarm(value: Any) -> Any:
    """Converter for a probability, a `RisingFalseAlarm` or a callable of `(age)`."""
    return value if isinstance(value, RisingFalseAlarm) else _as_error(value, arguments=1)


def _as_error(value: Any, arguments: int) -> Any:
    if not callable(value):
        return as_float(value)
    if all(is_number(leaf) for leaf in jax.tree.leaves(value)):
        return value
    if not isinstance(value, eqx.Module):
        # A function may close over a traced value, which has to become a leaf to get a gradient.
        hoisted = eqx.filter_closure_convert(value, *[as_float(1.0)] * arguments)
        value = hoisted if is_traced(hoisted) else value
    return _Callable(value)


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
