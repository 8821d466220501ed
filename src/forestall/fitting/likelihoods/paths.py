"""The likelihoods of readings whose only scatter about a known form is normal."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.trees import select
from ..._numerics.special import normal_logpdf
from ..._numerics.tanh_sinh import Nodes, settle
from ...laws import Law, Normal
from ...records.readings import Readings
from .steps import Increments, Lines, log_normal

_DEVIATIONS = 12.0


def noisy_wiener(process: Any, steps: Increments, records: Readings) -> Array:
    """A Kalman filter on the true wear less the last reading."""

    def update(state: tuple[Array, Array], step: Increments) -> tuple[Any, Array, None]:
        mean, variance = select(step.from_nominal, (step.start_mean, step.start_variance), state)
        surprise = step.gain - mean - process.drift * step.span
        total = variance + process.sigma**2 * step.span + step.variance
        share = step.variance / total
        mean = jnp.where(step.counted, -share * surprise, step.start_mean)
        variance = step.variance * jnp.where(step.counted, 1 - share, 1.0)
        return (mean, variance), jnp.where(step.counted, log_normal(surprise, total), 0.0), None

    return records._along_units(update, (0.0, 0.0), steps)[0]


def linear_paths(slope: Law, noise: Array | None, lines: Lines) -> Array:
    """The fitted slopes and the scatter about the lines are independent, so their terms add."""
    typical = jax.lax.stop_gradient(lines.slope[jnp.argmax(lines.sloped)])
    fitted = jnp.where(lines.sloped, lines.slope, typical)
    if noise is None:
        density, scatter = slope.logpdf(fitted), jnp.where(lines.freedom > 0, -jnp.inf, 0.0)
    else:
        error = noise * jax.lax.rsqrt(lines.leverage)
        density = _blurred_logpdf(slope, fitted, error)
        scatter = lines.freedom * log_normal(0 * noise, noise**2) - lines.squares / (2 * noise**2)
    units = jnp.where(lines.sloped, density - jnp.log(lines.leverage) / 2, 0.0)
    return units.sum() + scatter - lines.log_counts / 2


def _blurred_logpdf(law: Law, x: Array, error: Array) -> Array:
    """The log-density at x of a draw from the law plus a normal error."""
    if type(law) is Normal:
        return log_normal(x - law.loc, law.scale**2 + error**2)
    # Panels end at the peak of each factor, and wherever the density may be singular or jump.
    points = jnp.append(
        law.density_breakpoints(), jnp.array([0.0, jax.lax.stop_gradient(law).ppf(0.5)])
    )
    x, error = x[:, None], error[:, None]
    reach = _DEVIATIONS * error
    edges = jnp.sort(jnp.hstack([x - reach, x, x + reach, jnp.clip(points, x - reach, x + reach)]))
    low, high, width = edges[:, :-1, None], edges[:, 1:, None], jnp.diff(edges)[..., None]

    def weighted_sum(nodes: Nodes) -> Array:
        slopes = jnp.where(nodes.left < 0.5, low + width * nodes.left, high - width * nodes.right)
        slopes = jnp.where(width > 0, slopes, x[..., None])
        density = law.pdf(slopes) * jnp.exp(
            normal_logpdf((slopes - x[..., None]) / error[..., None])
        )
        return jnp.sum(nodes.weight * width * density, axis=(1, 2))

    return jnp.log(settle(weighted_sum, jnp.zeros(len(x))) / error[:, 0])
