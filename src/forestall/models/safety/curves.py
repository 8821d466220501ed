"""The chance of being down, as a curve over time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import as_float
from ..._runtime.programs import compiled
from ...decisions.outcomes import per_time
from .cycle import Course, Progress, advance, start
from .hardware import Voted
from .long_run import long_run
from .plan import Timetable

# The time between overhauls is cut into so many bins. With 25 tests, a bin is 5 % of an interval.
_BINS = 512


@compiled
def profiles(
    groups: tuple[Voted, ...], timetables: tuple[Timetable, ...], overhaul: Array | None
) -> Array:
    """For each group, its highest chance of being down in each bin of time, over its mean chance.

    With no overhaul the groups' peaks are taken to coincide, so there is one bin.
    """
    if overhaul is None:
        runs = [long_run(*pair, None)[0] for pair in zip(groups, timetables, strict=True)]
        return jnp.stack([per_time(peak, risk.down) for risk, peak, _ in runs])[:, None]
    course = Course.to_overhaul(groups, timetables, overhaul, None)
    ends = overhaul * as_float(np.arange(1, _BINS + 1) / _BINS)

    def add_block(state: tuple[Progress, Array]) -> tuple[Progress, Array]:
        at, highest = state
        after, (times, down, accepted) = advance(course, at)
        down = jnp.where(accepted[:, None], down[:-1], 0.0)
        # Between tests the chance rises, so it is highest at a test or at the end of the bin.
        at_ends = jax.vmap(lambda one: jnp.interp(ends, times.ravel(), one.ravel()))(down)
        highest = jnp.maximum(
            highest, jnp.where((ends > at.time) & (ends < after.time), at_ends, 0)
        )
        bins = jnp.ceil(times[:, -1] / overhaul * _BINS).astype(int) - 1
        at_tests = jnp.where(
            jnp.minimum(bins, _BINS - 1)[:, None] == np.arange(_BINS), down[..., -1:], 0
        )
        return after, jnp.maximum(highest, at_tests.max(axis=1))

    end, highest = jax.lax.while_loop(
        lambda state: state[0].time < overhaul,
        add_block,
        (start(course), jnp.zeros((len(groups), _BINS))),
    )
    return per_time(highest, end.totals[:-1, :1] / overhaul)


def history(
    groups: tuple[Voted, ...], timetables: tuple[Timetable, ...], end: Array
) -> tuple[np.ndarray, np.ndarray]:
    """The rule's times from new to `end`, and the chance of being down at each."""
    at, parts = None, []
    while at is None or at.time < end:
        at, (times, down, accepted) = _next_block(groups, timetables, end, at)
        parts.append(np.stack([times, down[-1]])[:, np.asarray(accepted)].reshape(2, -1))
    times, down = np.hstack(parts)
    return times, down


@compiled
def _next_block(
    groups: tuple[Voted, ...], timetables: tuple[Timetable, ...], end: Array, at: Progress | None
) -> tuple[Progress, tuple[Array, Array, Array]]:
    course = Course.to_overhaul(groups, timetables, end, None)
    return advance(course, start(course) if at is None else at)
