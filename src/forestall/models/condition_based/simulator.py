"""One cycle, drawn reading by reading."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...degradation.jumps import JumpProcess
from ...degradation.linear import LinearPath
from ...laws import Law
from .cycle import Cycle, Plan

_MAX_INSPECTIONS = 1_000_000


class _Unit(NamedTuple):
    key: Array
    inspections: Array
    earlier_wear: Array
    wear: Array
    in_service: Array


def draw_cycle(
    process: JumpProcess | LinearPath, slope: Law | None, plan: Plan, key: Array, active: Array
) -> Cycle:
    """A cycle, which is NaN unless it is `active` and ends. A linear path needs its `slope`."""
    path_key, slope_key, failure_key = jax.random.split(key, 3)
    own_slope = None if slope is None else slope.sample(slope_key)

    def span_after(inspections: Array) -> Array:
        return process._span_after(inspections * plan.interval, plan.interval)

    def inspect(unit: _Unit) -> _Unit:
        key, wear_key, noise_key = jax.random.split(unit.key, 3)
        span = span_after(unit.inspections)
        wear = unit.wear + (
            process._draw_wear(wear_key, span) if own_slope is None else own_slope * span
        )
        if plan.noise is None:
            passes = wear < plan.threshold
        else:
            passes = wear + plan.noise.sample(noise_key) < plan.threshold
        in_service = (passes | plan.idle) & (wear < plan.failure)
        return _Unit(key, unit.inspections + 1, unit.wear, wear, in_service)

    zero = jnp.zeros(())
    unit = jax.lax.while_loop(
        lambda unit: unit.in_service & (unit.inspections < _MAX_INSPECTIONS),
        inspect,
        _Unit(path_key, zero, zero, zero, active),
    )
    failed, passed = unit.wear >= plan.failure, jnp.maximum(unit.inspections - 1, 0.0)
    distance, gained = plan.failure - unit.earlier_wear, unit.wear - unit.earlier_wear
    span = process._draw_passage(
        failure_key, distance, span_after(passed), jnp.maximum(gained, distance)
    )
    last = jnp.where(failed, process._duration(passed * plan.interval, span), plan.interval)
    cycle = Cycle(
        p_failure=1.0 * failed,
        p_detected=1.0 * ~failed,
        readings=unit.inspections - failed,
        uptime=passed * plan.interval + last,
        overrun=plan.interval - last,
    )
    return jax.tree.map(lambda leaf: jnp.where(active & ~unit.in_service, leaf, jnp.nan), cycle)
