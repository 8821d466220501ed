"""One unit's wear over a stretch of time, drawn together with the moment at which it fails."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.tracing import float_info
from ..degradation import LinearPath, Process, WienerProcess
from ..degradation.course import Course
from ..degradation.jumps import JumpProcess
from ..laws import InverseGaussian
from ..laws.edges import regular

# The draws that fail in one step are timed in groups of one in this many of all draws.
_RARITY = 32


def draw_slope(process: Process, level: Array, key: Array) -> Array | None:
    """The slope toward `level` that a unit on a linear path keeps. Other wear has none."""
    if not isinstance(process, LinearPath):
        return None
    return Course(process).advance(level, jnp.ones(())).sample(key)


def draw_wear(
    process: Process,
    level: Array,
    age: Array,
    gap: Array,
    slope: Array | None,
    duration: Array,
    key: Array,
) -> tuple[Array, Array]:
    """The wear toward `level` that a unit gains in a finite `duration`, and its remaining life.

    At its `age` the unit is a `gap` short of the level. The life is infinite if it lasts.
    """
    span = Course(process).span(age, duration)
    if slope is not None:
        gain = slope * span
        fails, passage = gain >= gap, gap / slope
    elif isinstance(process, WienerProcess):
        gain, fails, passage = _diffuse(process, level, gap, span, key)
    else:
        assert isinstance(process, JumpProcess)
        gain_key, time_key = jax.random.split(key)
        gain = Course(process).draw_wear(gain_key, span)
        fails = (gain >= gap) & (gap > 0)
        passage = _for_few(fails, _draw_passage, process, time_key, gap, span, gain)
    life = jnp.where(fails, jnp.minimum(Course(process).duration(age, passage), duration), jnp.inf)
    return gain, jnp.where(gap > 0, life, 0.0)


def _draw_passage(process: JumpProcess, key: Array, gap: Array, span: Array, gain: Array) -> Array:
    return Course(process).draw_passage(key, gap, span, gain)


def _diffuse(
    process: WienerProcess, level: Array, gap: Array, span: Array, key: Array
) -> tuple[Array, Array, Array]:
    """The gain over a span, whether the path covers the `gap` meanwhile, and after which part."""
    gain_key, touch_key, time_key = jax.random.split(key, 3)
    gain = jnp.where(span > 0, Course(process).advance(level, regular(span)).sample(gain_key), 0.0)
    # A Brownian bridge may touch the level and come back.
    room = 2 * (gap / process.sigma) * ((gap - gain) / process.sigma)
    touches = jax.random.exponential(touch_key) * span >= room

    def passage(key: Array, beyond: Array, shape: Array) -> Array:
        # The ratio of the times before and after the touch is inverse Gaussian.
        ratio = InverseGaussian(1 / jnp.maximum(beyond, float_info().eps), shape).sample(key)
        return ratio / (1 + ratio)

    bridge = jnp.abs(gain / regular(gap) - 1), regular((gap / process.sigma) ** 2 / span)
    return gain, touches, span * _for_few(touches & (gap > 0), passage, time_key, *bridge)


def _for_few(wanted: Array, function: Callable[..., Array], *args: Any) -> Array:
    """The number `function(*args)` if it is `wanted`, and otherwise 0.

    Under `vmap` it runs for the wanted elements alone. Timing a failure costs more than a whole
    step, and among thousands of draws a few fail at nearly every step.
    """
    leaves, structure = jax.tree.flatten(args)

    def call(leaves: list[Array]) -> Array:
        return function(*jax.tree.unflatten(structure, leaves))

    def in_groups(size: int, batched: Any, wanted: Array, leaves: list[Array]) -> Any:
        wanted, group = jnp.broadcast_to(wanted, size), -(-size // _RARITY)
        queue = jnp.flatnonzero(wanted, size=group * _RARITY, fill_value=size)

        def at(index: Array) -> Array:
            pairs = zip(leaves, batched[1], strict=True)
            return call([leaf[index] if varies else leaf for leaf, varies in pairs])

        def fill(number: Array, results: Array) -> Array:
            chosen = queue.reshape(_RARITY, group)[number]
            return results.at[chosen].set(jax.vmap(at)(chosen % size), mode="drop")

        return jax.lax.fori_loop(0, -(-wanted.sum() // group), fill, jnp.zeros(size)), True

    @jax.custom_batching.custom_vmap
    def single(wanted: Array, leaves: list[Array]) -> Array:
        return jax.lax.cond(wanted, call, lambda _: jnp.zeros(()), leaves)

    single.def_vmap(in_groups)
    return single(wanted, leaves)
