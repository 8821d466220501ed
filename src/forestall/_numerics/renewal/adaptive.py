"""The inversion with as many panels and frequencies as the laws need."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from ..._base.tracing import by_precision
from .panels import Panels, partition, transforms
from .problem import Problem

_BLOCK = 64
_MAX_TERMS = 8192


class _Sum(NamedTuple):
    # Block -1 holds no terms: it looks along the real axis for the tilt.
    block: Array
    tilt: Array
    terms: Array
    value: Array
    settled: Array
    rounding: Array


def invert_adaptively(
    problem: Problem,
    transform: Callable[..., Array],
    known: Array,
    tolerance: float,
    wanted: Array,
    *,
    resonant: bool,
    decays: Array | bool = False,
) -> tuple[Array, Array, Array]:
    """Invert `transform(s, *transforms of the curves)` at the horizon.

    Args:
        problem: The curves.
        transform: The transform of what is to be added to `known`.
        known: The part of the answer that needs no inversion.
        tolerance: The error allowed, relative to the whole answer.
        wanted: False to return at once, with no answer.
        resonant: Whether the transform has peaks at multiples of the rate of renewal.
        decays: Whether the inverse falls to 0 in time, so that it may be tilted either way.

    Returns:
        The inverse, whether its sum settled, and the size of its rounding error.
    """
    panels, fitted = partition(problem, tolerance * by_precision(1e-3, 1e-1), wanted)
    k = jnp.arange(_MAX_TERMS, dtype=float)
    signs = np.r_[0.5, (-1.0) ** np.arange(1, _MAX_TERMS)]
    scales = np.geomspace(1, by_precision(200, 40), _BLOCK)
    trials = scales - jnp.where(decays, by_precision(7.0, 3.0), 0.0)
    floor = jnp.maximum(jnp.abs(known), by_precision(1e-14, 1e-9))
    outlasting = 1 - problem.cdf(problem.horizon)

    def unfinished(state: _Sum) -> Array:
        room = state.block < _MAX_TERMS // _BLOCK
        return wanted & fitted & room & ~state.settled & ~jnp.isnan(state.value)

    def add_block(state: _Sum) -> _Sum:
        looking, start = state.block < 0, jnp.maximum(state.block, 0) * _BLOCK
        line = state.tilt + 1j * jnp.pi * (start + k[:_BLOCK])
        s = jnp.where(looking, trials, line)
        new = transform(s, *transforms(problem, panels, s)) * jnp.exp(s.real)
        # Chernoff's bound is least at the saddle point. A fixed step beyond it makes aliasing
        # small against the answer, and not just against 1.
        saddle = trials[jnp.argmin(jnp.maximum(jnp.abs(new) * jnp.maximum(trials, 1), floor))]
        tilt = jnp.where(looking, saddle + by_precision(10.0, 4.5), state.tilt)

        terms = jax.lax.dynamic_update_slice_in_dim(state.terms, new, start, 0)
        count = start + _BLOCK
        fine, coarse = (signs * erfc((k / count - middle) / 0.06) / 2 for middle in (0.7, 0.5))
        value = jnp.sum(terms.real * fine)
        change = jnp.abs(jnp.sum(terms * (fine - coarse)))
        rounding = jnp.finfo(value.dtype).eps * jnp.sum(jnp.abs(terms.real) + jnp.abs(terms.imag))
        settled = change <= tolerance * jnp.maximum(jnp.abs(known + value), floor * 1e-3) + rounding
        if resonant:
            settled &= _sees_all_ripples(panels, outlasting, count / 2, tolerance)
        return _Sum(state.block + 1, tilt, terms, value, settled & ~looking, rounding)

    zero = jnp.zeros(())
    start = _Sum(jnp.asarray(-1), zero, jnp.zeros(_MAX_TERMS, complex), zero, zero > 0, zero)
    end = jax.lax.while_loop(unfinished, add_block, start)
    return end.value, end.settled, end.rounding


def _sees_all_ripples(panels: Panels, outlasting: Array, terms: Array, tolerance: float) -> Array:
    """Whether a sum that looks settled cannot have stopped short of a resonance.

    A narrow law makes the count ripple once per typical life. The terms are quiet until they reach
    that frequency. Either they have reached it, or it is damped: by the spread of the lives,
    and by the share of them `outlasting` the horizon.
    """
    inside, centres = panels.left < 1, panels.left + panels.width / 2
    mass = jnp.where(inside, jnp.abs(panels.mass), 0.0)
    mean = jnp.sum(jnp.where(inside, panels.area[:, 1], 0.0))
    # A few very long lives raise the mean, while runs of ordinary ones ripple at the median.
    below = jnp.sum(jnp.where(centres <= centres[:, None], mass, 0.0), axis=1)
    median = jnp.min(jnp.where(below >= mass.sum() / 2, centres, 1.0), initial=1.0)
    lives = 1 / jnp.maximum(jnp.stack([mean, median]), by_precision(1e-30, 1e-12))

    frequency = jnp.maximum(jnp.pi * terms, 5 * lives)[:, None]
    damping = jnp.sum(mass * jnp.minimum((frequency * panels.width) ** 2 / 24, 0.7), axis=1)
    damping += outlasting
    return jnp.all((terms >= 2 * lives) | (jnp.exp(-lives * damping) <= tolerance / mean))
