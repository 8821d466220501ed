"""The likelihood of a process that only grows, seen through normal noise.

Let e be a reading's true wear less its measured one, so that the gain between two readings is
their difference plus e − e_before. Going backward through a unit, the chance B(e_before) of all
later readings is the integral over the gain of its density, the noise density of e, and B(e).
B is a blur of the noise and so is smooth: its logarithm is kept as a Chebyshev series. That keeps
its relative accuracy even at a reading that falls by many standard deviations.

A Gaussian filter and smoother only say where to put the nodes. Derivatives do not move them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from ..._base.tracing import as_float
from ..._base.trees import select
from ..._numerics.elementary import log
from ...degradation import GammaProcess
from ...records.readings import Readings
from .steps import Increments, log_normal

_NEGLIGIBLE = 21.0
_SCOUTS = 24


class Resolution(NamedTuple):
    """The terms of each series, the nodes of each integral, and the width of each window."""

    terms: int
    nodes: int
    width: float


STANDARD, FINE = Resolution(20, 44, 1.0), Resolution(36, 72, 1.3)


class _Gain(NamedTuple):
    """One gain's moments, and its log-density as a combination of 1, log x, x and 1 / x.

    The nodes have no derivatives, so in this form only four numbers carry any.
    """

    mean: Array
    variance: Array
    factors: tuple[Any, ...]

    @classmethod
    def of(cls, process: Any, span: Array) -> "_Gain":
        rate, mean = process.rate, process._mean_wear() * span
        shape = mean * rate
        if isinstance(process, GammaProcess):
            factors = shape * jnp.log(rate) - gammaln(shape), shape - 1, -rate, 0.0
        else:
            constant = shape + jnp.log(shape * mean / (2 * np.pi)) / 2
            factors = constant, -1.5, -rate / 2, -shape * mean / 2
        return cls(mean, mean / rate, factors)

    def logpdf(self, x: Array) -> Array:
        constant, power, linear, inverse = self.factors
        return constant + power * log(x) + linear * x + inverse * (1 / x)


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
        fixed, still, blur = jax.lax.stop_gradient((_Gain.of(process, span), seen, variance))
        top = jnp.maximum(still, 0.0) + 7 * jnp.sqrt(blur)
        gains, weights = _rule(fixed, lambda x: log_normal(x - still, blur), top, resolution.nodes)
        density = _Gain.of(process, span).logpdf(gains) + log_normal(gains - seen, variance)
        return _log_sum(weights + density)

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
        gains, weights = _rule(_Gain.of(fixed, span), evidence, top, resolution.nodes)
        weights += _Gain.of(process, step.span).logpdf(gains)
        # A unit's own level at age 0 has a flat prior, and takes the place of a gain.
        levels, spacing = even_rule(centre, variance, blur)
        # This moves the mean of the error's density, below, to `start_mean`.
        tilt = step.start_mean * (levels - step.start_mean / 2) / step.variance
        weights = jnp.where(step.counted, weights, spacing + tilt)
        e = jnp.where(step.counted, gains + offset, levels)
        ahead = jnp.tensordot(series, _basis((e - centre) / half, terms), 1)
        values = _log_sum(weights + ahead - e**2 * (0.5 / step.variance))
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
        gain = _Gain.of(process, step.span)

        def evidence(x: Array) -> Array:
            return -((x - seen) ** 2) / (2 * blur)

        top = jnp.maximum(seen, 0.0) + 7 * jnp.sqrt(blur)
        gains, weights = _rule(gain, evidence, top, STANDARD.nodes)
        terms = weights + gain.logpdf(gains) + evidence(gains)
        chances = jnp.exp(terms - _log_sum(terms))
        gained = chances @ gains
        spread = chances @ (gains - gained) ** 2 + jnp.maximum(1 - chances.sum(), 0) * gained**2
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


def _nodes(low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """A trapezoid rule, even in the gain's logarithm near 0 and in the gain itself further out."""
    knee = high[..., None] / 10
    first, last = (jnp.log(jnp.expm1(end[..., None] / knee)) for end in (low, high))
    u = first + (last - first) * jnp.linspace(0, 1, count)
    rise = jnp.exp(u)
    softplus = jnp.where(rise < 1e-3, rise * (1 - rise * (1 / 2 - rise / 3)), log(1 + rise))
    return knee * softplus, jnp.log(knee * (last - first) / (count - 1)) + u - softplus


def _rule(
    gain: _Gain, evidence: Callable[[Array], Array], top: Array, count: int
) -> tuple[Array, Array]:
    """Nodes and log-weights on the range where density times evidence is not negligible."""

    def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, _ = state
        gains, weights = _nodes(low, high, _SCOUTS)
        terms = weights + gain.logpdf(gains) + evidence(gains)
        kept = terms >= terms.max(axis=-1, keepdims=True) - _NEGLIGIBLE
        before = jnp.maximum(jnp.argmax(kept, axis=-1) - 1, 0)
        after = jnp.minimum(_SCOUTS - jnp.argmax(kept[..., ::-1], axis=-1), _SCOUTS - 1)
        ends = jnp.take_along_axis(gains, jnp.stack([before, after], axis=-1), axis=-1)
        new_low, new_high = ends[..., 0], ends[..., 1]
        return new_low, new_high, jnp.any(new_high - new_low < 0.5 * (high - low))

    # Below this, a gamma density is a pure power, and an inverse Gaussian one has vanished.
    bottom = 1e-5 * jnp.minimum(top, gain.mean * jnp.minimum(gain.mean**2 / gain.variance, 1.0))
    top = jnp.maximum(top, gain.mean + 8 * jnp.sqrt(gain.variance))
    low, high, _ = jax.lax.while_loop(
        lambda state: state[2], narrow, (bottom, top, jnp.asarray(True))
    )
    return _nodes(low, high, count)


def _log_sum(terms: Array) -> Array:
    """The log of the rule's sum, continued as a geometric series towards a gain of 0."""
    peak = jax.lax.stop_gradient(terms.max(axis=-1))
    slope = terms[..., 1] - terms[..., 0]
    falls = slope > 1e-9
    tail = jnp.exp(terms[..., 0] - peak) / jnp.expm1(jnp.clip(jnp.where(falls, slope, 1.0), max=30))
    return peak + jnp.log(jnp.exp(terms - peak[..., None]).sum(axis=-1) + jnp.where(falls, tail, 0))
