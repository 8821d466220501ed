"""Keeping values and derivatives right at ages 0 and inf, where the formulas break down."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._base.tracing import as_float, by_precision, float_info
from .._numerics.elementary import log
from .._numerics.special import log_or_minus_inf


def far_reach() -> float:
    """An age of this many scales counts as infinite, since second derivatives cube it."""
    return by_precision(1e90, 1e12)


def is_regular(t: Array) -> Array:
    """Whether 0 < t < inf."""
    return (t > 0) & (t < jnp.inf)


def regular(t: Array, otherwise: ArrayLike = 1.0) -> Array:
    """t where 0 < t < inf and a stand-in elsewhere, which keeps an unused branch finite."""
    return jnp.where(is_regular(t), t, otherwise)


def with_edges(t: Array, value: Array, below: ArrayLike, zero: ArrayLike, end: ArrayLike) -> Array:
    """`value` for 0 < t < inf, and the given limits for t < 0, t = 0 and t = inf."""
    edge = jnp.where(t > 0, end, jnp.where(t == 0, zero, below))
    return jnp.where(is_regular(t), value, edge)


def log_ratio(t: Array, scale: Array) -> Array:
    """log(t / scale), as accurate as the quotient, with the cheap derivative of a difference."""
    fixed = jax.lax.stop_gradient(scale)
    return log(t * (1 / fixed)) - jnp.log(scale / fixed)


def log_age(t: Array, scale: Array) -> Array:
    """`log_ratio` of a regular age, kept finite where the quotient leaves the range of floats."""
    fixed, tiny = jax.lax.stop_gradient(scale), 4 * float_info().tiny
    return log_ratio(clamp(regular(t), fixed * tiny, fixed / tiny), scale)


def power_at_zero(shape: Array, scale: Array) -> Array:
    """The limit at age 0 of a rate that starts like (t / scale)^(shape − 1) / scale."""
    return jnp.where(shape == 1, 1 / scale, jnp.where(shape < 1, jnp.inf, 0.0))


def time_survived(t: Array, survival: Array, failed_part: Array, mean: Array) -> Array:
    """The restricted mean, from sf(t) and the integral of s·pdf(s) over (0, t)."""
    at_zero = jnp.where(t == 0, t, 0.0)
    return with_edges(t, regular(t) * survival + failed_part, 0.0, at_zero, mean)


def clamp(t: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """Like `clip`, but on a bound the whole derivative goes to t."""
    return jnp.where(t < low, low, jnp.where(t > high, high, t))


def weighted(weight: Array, value: Array) -> Array:
    """`weight * value`, where `value` may be inf and a weight of 0 still gives 0."""
    endless = value == jnp.inf
    return jnp.where(endless & (weight > 0), jnp.inf, weight * jnp.where(endless, 0.0, value))


def stacked(values: Sequence[ArrayLike]) -> Array:
    """Values that broadcast, side by side on a new last axis."""
    return jnp.stack(jnp.broadcast_arrays(*map(as_float, values)), axis=-1)


def log_share(share: Array, rest: Array) -> Array:
    """log(share), where share + rest = 1 and the smaller of the two is exact."""
    most = share > rest
    return jnp.where(most, jnp.log1p(-jnp.where(most, rest, 0.0)), log_or_minus_inf(share))


def cumulative_hazard_at(p: Array, q: Array) -> Array:
    """The cumulative hazard at the quantile with p below it and q above."""
    return jnp.where(p < q, -jnp.log1p(-jnp.where(p < q, p, 0.0)), -jnp.log(q))


def inward(width: Array) -> dict[str, Array]:
    """`_breakpoint_offsets` for the ends of a support. What was impossible stays so."""
    return {"low": width, "high": -0.618 * width}
