"""Shares near 1, such as an availability of 0.99999, judged by what they leave of 1.

Rounding takes most of that remainder's digits from the share itself, but the outcome has them in
its other fields.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.module import replace
from .._base.tracing import as_float, by_precision
from .._runtime.jaxprs import inputs_read

# The ways in which a cycle can end, unless the outcome names others in its own `_endings`.
_ENDINGS = ("p_detected", "p_false_alarm", "p_planned", "p_failure")


def split_at_one(
    outcome: Any, quantity: str | Callable[[Any], Array], value: Array
) -> tuple[Array, Array] | None:
    """A quantity's `value`, as its value at a share of 1 and an accurate difference from that.

    It is None unless the quantity is a share with a complement, or a function of the availability
    alone.
    """
    if isinstance(quantity, str):
        others = [getattr(outcome, name) for name in _other_parts(outcome, quantity)]
        if not others:
            return None
        full, slope, complement = jnp.ones(()), 1.0, sum(others)
    elif hasattr(outcome, "unavailability") and _reads_only_availability(quantity, outcome):

        def at(availability: Array) -> Array:
            return as_float(quantity(replace(outcome, availability=availability)))

        one, complement = jnp.ones_like(outcome.availability), outcome.unavailability
        full, slope = at(one), jax.jvp(at, (1 - complement / 2,), (one,))[1]
    else:
        return None
    difference = -slope * complement
    rounding = by_precision(1e-9, 1e-5) * (jnp.abs(full) + jnp.abs(slope))
    agrees = (jnp.abs(full + difference - value) <= rounding) & jnp.isfinite(rounding)
    full = jnp.where(jnp.isfinite(full), full, 0.0)
    return full, jnp.where(agrees, difference, value - full)


def _other_parts(outcome: Any, name: str) -> list[str]:
    for whole in (("availability", "unavailability"), getattr(outcome, "_endings", _ENDINGS)):
        if name in whole:
            return [other for other in whole if other != name and hasattr(outcome, other)]
    return []


def _reads_only_availability(function: Callable[[Any], Array], outcome: Any) -> bool:
    def of(availability: Array, outcome: Any) -> Array:
        return function(replace(outcome, availability=availability))

    first, *others = inputs_read(of, outcome.availability, outcome) or [False]
    return first and not any(others)
