"""The likelihood of a process that only grows, seen through normal noise.

Let e be a reading's true wear less its measured one, so that the gain between two readings is
their difference plus e − e_before. Going backward through a unit, the chance B(e_before) of all
later readings is the integral over the gain of its density, the noise density of e, and B(e).
B is a blur of the noise and so is smooth: its logarithm is kept as a Chebyshev series. That keeps
its relative accuracy even at a reading that falls by many standard deviations.

A Gaussian filter and smoother only say where to put the nodes. Derivatives do not move them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import as_float
from ..._base.trees import select
from ...degradation.gains import NODES, Gain, gain_given, gain_rule, log_sum
from ...records.readings import Readings
from .steps import Increments, log_normal


class Resolution(NamedTuple):
    """The terms of each series, the nodes of each integral, and the width of each window."""

    terms: int
    nodes: int
    width: float


STANDARD, FINE = Resolution(20, NODES, 1.0), Resolution(36, 72, 1.3)


class _Filtered(NamedTuple):
    """The moments of a reading's e and of the one before it, given the readings so far."""

    mean: Array
    variance: Array
    mean_before: Array
    variance_before: Array
    covariance: Array


def from_scattered_start(process: Any, steps: Increments, resolution: Resolution) -> Array:
    """The log-density of each exact first reading: of a gain plus the unit's unknown start."""

    def step(span: Array, seen: Array, variance: Array) -> Array:
        fixed, still, blur = jax.lax.stop_gradient((Gain.of(process, span), seen, variance))
        top = jnp.maximum(still, 0.0) + 7 * jnp.sqrt(blur)
        gains, weights = gain_rule(
            fixed, lambda x: log_normal(x - still, blur), top, resolution.nodes
        )
        density = Gain.of(process, span).logpdf(gains) + log_normal(gains - seen, variance)
        return log_sum(weights + density)

    return jax.vmap(step)(steps.span, steps.gain - steps.start_mean, steps.start_variance)


def noisy_growth(
    process: Any, noise: Array, steps: Increments, records: Readings, resolution: Resolution
) -> Array:
    """The log-likelihood, with `noise` the standard deviation of one reading's error."""
    scatter = process._initial_spread
    fixed, sigma, still = jax.lax.stop_gradient((process, noise, steps))
    terms = resolution.terms
    angles = np.pi * (np.arange(terms) + 0.5) / terms
    to_series = (
        np.cos(np.arange(terms)[:, None] * angles) * np.append(1, [2] * (terms - 1))[:, None]
    )
    to_series, grid = as_float(to_series / terms), as_float(np.cos(angles))

    def half_width(variance: Array, margin: Array = sigma) -> Array:
        return resolution.width * (4 * jnp.sqrt(variance) + 1.5 * margin)

    def even_rule(centre: Array, variance: Array, prior: Array) -> tuple[Array, Array]:
        """Nodes and the log-weight for an e with these moments, and a `prior` variance."""
        reach = 1.7 * half_width(variance, jnp.minimum(sigma, jnp.sqrt(prior)))
        nodes = centre + reach * jnp.linspace(-1, 1, resolution.nodes)
        return jax.lax.stop_gradient((nodes, jnp.log(2 * reach / (resolution.nodes - 1))))

    def backward(state: Any, row: tuple[Increments, _Filtered, Array]) -> tuple[Any, Array, None]:
        (step, filtered, last), (centre, variance, series) = row, state
        centre = jnp.where(last, filtered.mean, centre)
        variance = jnp.where(last, filtered.variance, variance)
        half = half_width(variance)

        pull = filtered.covariance / filtered.variance
        centre_before = filtered.mean_before + pull * (centre - filtered.mean)
        variance_before = filtered.variance_before + pull**2 * (variance - filtered.variance)
        variance_before = jnp.maximum(variance_before, 0.0)
        half_before, exact = half_width(variance_before), step.from_nominal & (scatter is None)
        before = jnp.where(exact, 0.0, centre_before + half_before * grid)
        offset = before[:, None] - step.gain

        shift, span, frozen, blur = jax.lax.stop_gradient(
            (offset, step.span, series, step.variance)
        )

        def evidence(gains: Array) -> Array:
            e = gains + shift
            return _clenshaw(frozen, (e - centre) / half) - e**2 / (2 * blur)

        top = jnp.maximum(centre + half - shift[:, 0], 0.0) + 7 * sigma
        gains, weights = gain_rule(Gain.of(fixed, span), evidence, top, resolution.nodes)
        weights += Gain.of(process, step.span).logpdf(gains)
        # A unit's own level at age 0 has a flat prior, and takes the place of a gain.
        levels, spacing = even_rule(centre, variance, blur)
        # This moves the mean of the error's density, below, to `start_mean`.
        tilt = step.start_mean * (levels - step.start_mean / 2) / step.variance
        weights = jnp.where(step.counted, weights, spacing + tilt)
        e = jnp.where(step.counted, gains + offset, levels)
        ahead = jnp.tensordot(series, _basis((e - centre) / half, terms), 1)
        values = log_sum(weights + ahead - e**2 * (0.5 / step.variance))
        values -= jnp.log(2 * np.pi * step.variance) / 2
        series, term = to_series @ values, values[0]
        if scatter is not None:
            starts, spacing = even_rule(centre_before, variance_before, scatter**2)
            later = series @ _basis((starts - centre_before) / half_before, terms)
            started = spacing + jax.nn.logsumexp(
                later + log_normal(starts - step.start_mean, scatter**2)
            )
            term = jnp.where(step.counted, started, term)
        whole = (step.counted & step.from_nominal) | step.measured_origin
        return (centre_before, variance_before, series), jnp.where(whole, term, 0.0), None

    rows = steps, _filter(fixed, still, records), records._last
    return records._along_units(backward, (0.0, 1.0, np.zeros(terms)), rows, reverse=True)[0]


def _filter(process: Any, steps: Increments, records: Readings) -> _Filtered:
    def forward(state: tuple[Array, Array], step: Increments) -> tuple[Any, float, _Filtered]:
        mean, variance = select(step.from_nominal, (0.0, step.start_variance), state)
        seen, blur = step.gain - mean, step.variance + variance
        gained, spread = gain_given(process, step.span, seen, blur)
        share, surprise = step.variance / blur, gained - seen
        filtered = _Filtered(
            mean=jnp.where(step.counted, share * surprise, 0.0),
            variance=jnp.where(step.counted, share * variance + share**2 * spread, step.variance),
            mean_before=mean - (1 - share) * surprise,
            variance_before=share * variance + (1 - share) ** 2 * spread,
            covariance=share * variance - share * (1 - share) * spread,
        )
        return (filtered.mean, filtered.variance), 0.0, filtered

    return records._along_units(forward, (0.0, 0.0), steps)[1]


def _basis(x: Array, terms: int) -> Array:
    """Chebyshev polynomials. Beyond [−1, 1], those above the square go on in straight lines."""
    inside = jnp.clip(x, -1.0, 1.0)

    def next_order(pair: tuple[Array, Array], order: Array) -> tuple[Any, Array]:
        term = jnp.where(order == 2, 2 * x**2 - 1, pair[0] * (1 + order**2 * jnp.abs(x - inside)))
        return (pair[1], 2 * inside * pair[1] - pair[0]), term

    return jax.lax.scan(next_order, (jnp.ones_like(x), inside), jnp.arange(terms, dtype=x.dtype))[1]


def _clenshaw(series: Array, x: Array) -> Array:
    """The series in `_basis`, without storing the basis."""
    inside, orders = jnp.clip(x, -1.0, 1.0), np.arange(len(series))
    near = far = 0.0
    for factor in series[:0:-1]:
        near, far = factor + 2 * inside * near - far, near
    slope = jnp.where(x > 0, series @ orders**2, series @ (orders**2 * (-1) ** orders))
    beyond = jnp.abs(x - inside)
    return series[0] + inside * near - far + beyond * (slope + 2 * series[2] * beyond)
