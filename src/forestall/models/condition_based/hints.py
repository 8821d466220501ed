"""Where to search for the best control limit, and how much work one takes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...decisions.optimiser import CAUTIOUS, Hints, Kinks
from ...decisions.spaces import Between, ranges_of
from ...degradation.course import Course
from ...degradation.linear import LinearPath
from ...degradation.wiener import WienerProcess
from ...laws.edges import regular
from .base import Monitored
from .control_limit import ControlLimit, distance_to, typical_life
from .interval import rough_panel_count

# An error this rare does not occur in the most readings that a cycle can hold.
_RARE_ERROR = 1e-15


def sweep_length(model: Any, policy: Any) -> Array:
    """About how many steps the integral over wear takes, by which a batch is sorted."""
    process = model.process
    gap = jnp.maximum(
        distance_to(model, model.failure_level) - distance_to(model, policy.threshold), 0.0
    )
    panels = rough_panel_count(Course(process).pace() * policy.interval, process.rate * gap)
    return jnp.clip(jnp.nan_to_num(32 * panels), 0, 10_000).astype(int)


def _kinks(model: Monitored) -> Kinks:
    """The thresholds past which a linear path can pass inspection k and fail before the next."""
    process = model.process
    initial, whole = Course(process).start, model.failure_level - Course(process).start

    def number(threshold: Array) -> Array:
        share = Course(process).age(jnp.clip((threshold - initial) / whole, 0.0, 1.0))
        return share / (1 - share)

    return Kinks(
        "threshold", lambda k: initial + whole * Course(process).clock(k / (k + 1)), number
    )


def hints(model: Monitored, space: Any) -> Hints:
    """What the optimiser should know about the cost over a space of control limits."""
    exact_line = isinstance(model.process, LinearPath) and model.noise is None
    kinks = _kinks(model) if exact_line and isinstance(space.threshold, Between) else None
    if not isinstance(space.interval, Between):
        return Hints(kinks=kinks)
    # The cost dips wherever an inspection falls just before the likely failure, so the scan's
    # step follows the life's relative spread.
    step = jnp.clip(regular(typical_life(model)[1]) / 2, 5e-3, 0.2)
    points = jnp.ceil(jnp.log(space.interval.high / space.interval.low) / step)
    room, is_wiener = 0.0, isinstance(model.process, WienerProcess)
    if model.noise is not None and isinstance(space.threshold, Between):
        # Over many readings a rare error counts, which can move the best threshold this far.
        tails = jnp.array([0.01, _RARE_ERROR])
        reach = jnp.maximum(jnp.diff(model.noise.isf(tails)), -jnp.diff(model.noise.ppf(tails)))
        room = reach[0] / (space.threshold.high - space.threshold.low)
    return Hints(
        points=jnp.clip(points, 16, 1024),
        side_points=12 if len(ranges_of(space)) > 2 else 16 if is_wiener else 32,
        starts=12,
        widening=CAUTIOUS._replace(step=0.2),
        side_room=jax.lax.stop_gradient(room),
        kinks=kinks,
    )


def default_space(model: Monitored) -> ControlLimit:
    """Intervals around a typical life, and every threshold that a reading can meet."""
    life = regular(typical_life(model)[0])
    ends = (Course(model.process).start, model.failure_level)
    low, high = jnp.minimum(*ends), jnp.maximum(*ends)
    if model.noise is not None:
        errors = model.noise.ppf(jnp.array([0.01, 0.99]))
        low, high = low + errors[0], high + errors[1]
    # On a power-law clock, Wiener wear takes a matrix for each inspection.
    is_slow = isinstance(model.process, WienerProcess) and model.process.power is not None
    most = 100 if is_slow else 300
    return ControlLimit(Between(life / most, 3 * life), Between(low, high))
