"""One cycle, drawn reading by reading."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import float_info
from ...decisions.ledger import annuity, discount
from ...degradation.jumps import JumpProcess
from ...degradation.linear import LinearPath
from ...degradation.wiener import WienerProcess
from ...laws import InverseGaussian, Law
from ...laws.edges import regular
from .cycle import Cycle, Means, Plan

_MAX_INSPECTIONS = 1_000_000


class _Unit(NamedTuple):
    key: Array
    intervals: Array
    earlier_wear: Array
    wear: Array
    in_service: Array
    # The present worth of the inspections before the latest interval's end.
    passed_worth: Array


def draw_gain(process: JumpProcess | WienerProcess, key: Array, gap: Array, span: Array) -> Array:
    """The wear gained over a span, which is at least `gap` if the unit has failed meanwhile.

    A Wiener process must rise toward failure.
    """
    if isinstance(process, JumpProcess):
        return process._draw_wear(key, span)
    wear_key, touch_key = jax.random.split(key)
    gain = process._draw_wear(wear_key, span)
    # A Brownian bridge may touch the level and come back. Such a path is reflected in the level.
    room = 2 * (gap / process.sigma) * ((gap - gain) / process.sigma) / span
    touched = jax.random.exponential(touch_key) > room
    return jnp.where(touched, gap + jnp.abs(gap - gain), gain)


def draw_passage(
    process: JumpProcess | WienerProcess | LinearPath,
    key: Array,
    gap: Array,
    span: Array,
    gain: Array,
) -> Array:
    """The part of `span` after which a path with a `gain` of at least `gap` had failed."""
    if not isinstance(process, WienerProcess):
        return process._draw_passage(key, gap, span, gain)
    # For a Brownian bridge, the ratio of the times before and after is inverse Gaussian.
    beyond = jnp.maximum(gain / regular(gap) - 1, float_info().eps)
    ratio = InverseGaussian(1 / beyond, regular((gap / process.sigma) ** 2 / span)).sample(key)
    return span * ratio / (1 + ratio)


def draw_cycle(
    process: JumpProcess | WienerProcess | LinearPath,
    slope: Law | None,
    plan: Plan,
    hidden: bool,
    key: Array,
    active: Array,
) -> Means:
    """A cycle, which is NaN unless it is `active` and ends. A linear path needs its `slope`."""
    path_key, slope_key, failure_key = jax.random.split(key, 3)
    own_slope, rate = None if slope is None else slope.sample(slope_key), plan.discount_rate

    def span_after(number: Array) -> Array:
        return process._span_after(number * plan.interval, plan.length(number))

    def inspect(unit: _Unit) -> _Unit:
        key, wear_key, noise_key = jax.random.split(unit.key, 3)
        span, gap = span_after(unit.intervals), plan.failure - unit.wear
        if isinstance(process, LinearPath):
            assert own_slope is not None
            gain = own_slope * span
        else:
            gain = draw_gain(process, wear_key, gap, span)
        wear = unit.wear + gain
        wear = jnp.where(gain < gap, wear, jnp.maximum(wear, plan.failure))
        reading = wear if plan.noise is None else wear + plan.noise.sample(noise_key)
        passes = ((reading < plan.threshold) | plan.idle) & (unit.intervals < plan.last())
        worth = (unit.intervals > 0) * discount(rate, unit.intervals * plan.interval)
        in_service = passes & (wear < plan.failure)
        return _Unit(
            key, unit.intervals + 1, unit.wear, wear, in_service, unit.passed_worth + worth
        )

    zero = jnp.zeros(())
    unit = jax.lax.while_loop(
        lambda unit: unit.in_service & (unit.intervals < _MAX_INSPECTIONS),
        inspect,
        _Unit(path_key, zero, zero, zero, active, zero),
    )
    failed, passed = unit.wear >= plan.failure, jnp.maximum(unit.intervals - 1, 0.0)
    gap, gain = plan.failure - unit.earlier_wear, unit.wear - unit.earlier_wear
    span = draw_passage(process, failure_key, gap, span_after(passed), jnp.maximum(gain, gap))
    start, length, last = passed * plan.interval, plan.length(passed), passed >= plan.last()
    worked = jnp.where(failed, process._duration(start, span), length)

    def count(rate: Array | None, readings: Array) -> Cycle:
        stop, end = discount(rate, start + worked), discount(rate, start + length)
        failure, detected = failed * (end if hidden else stop), (~failed & ~last) * end
        return Cycle(
            p_failure=failure,
            p_detected=detected,
            readings=readings + detected,
            uptime=annuity(rate, start + worked),
            overrun=stop * annuity(rate, length - worked),
            p_planned=(~failed & last) * end,
            p_late=last * failure,
        )

    means = Means(count(None, passed), None if rate is None else count(rate, unit.passed_worth))
    return jax.tree.map(lambda leaf: jnp.where(active & ~unit.in_service, leaf, jnp.nan), means)
