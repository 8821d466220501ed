"""Units that start from scattered levels."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.tracing import as_float
from .._numerics.polynomials import gauss_legendre
from .._numerics.special import log_ndtr, log_one_minus_exp, log_or_minus_inf, normal_logpdf
from ..laws import Law, Normal
from ..laws.edges import clamp, regular

# Panels end at these normal scores of the start, which leave out a share of 4e-33,
START_SCORES = np.arange(-12.0, 13.0, 4.0)
# and at these of the wear, whose law may be far narrower than the start's.
WEAR_SCORES = np.arange(-8.0, 9.0, 4.0)
_ORDER = 12
# So many units that read exactly alike when new were given a nominal level, and not measured.
FEWEST_NOMINAL = 4


def as_initial(value: Any) -> Array | Normal:
    """Converter for a level that all units share, or the normal law of their levels."""
    if isinstance(value, Law | type) and type(value) is not Normal:
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(
            f"initial must be a number or a Normal law, such as Normal(12.0, 0.15), got {got}"
        )
    return value if isinstance(value, Normal) else as_float(value)


def over_starts(
    log_passage: Callable[[Array], tuple[Array, Array]], mean: Array, spread: Array, turns: Array
) -> tuple[Array, Array]:
    """The log chances of a passage and of none, averaged over a normal distance.

    Args:
        log_passage: Those chances for positive distances. At others the passage is over.
        mean: The mean distance.
        spread: Its standard deviation.
        turns: Along the first axis, the distances around which the chances change. The other axes
            are those of the result.
    """

    def column(values: np.ndarray, rank: int) -> Array:
        return as_float(values.reshape(-1, *[1] * (rank - 1)))

    own = jnp.broadcast_to(column(START_SCORES, turns.ndim), (START_SCORES.size, *turns.shape[1:]))
    scores = clamp(jnp.concatenate([own, (turns - mean) / spread]), own[0], own[-1])
    edges = jnp.sort(clamp(scores, -mean / spread, jnp.inf), axis=0)
    nodes, weights = (column(part, turns.ndim + 1) for part in gauss_legendre(_ORDER))
    width = jnp.diff(edges, axis=0)
    scores = edges[:-1] + width * nodes
    distances = mean + spread * scores
    chances = log_passage(jnp.where(distances > 0, distances, regular(mean, spread)))

    def average(logs: Array) -> Array:
        logs = jnp.where(width > 0, logs + normal_logpdf(scores), -jnp.inf)
        peak = jax.lax.stop_gradient(logs.max(axis=(0, 1)))
        peak = jnp.where(peak > -jnp.inf, peak, 0.0)
        return peak + log_or_minus_inf(jnp.sum(weights * width * jnp.exp(logs - peak), axis=(0, 1)))

    passed, unpassed = map(average, chances)
    passed = jnp.logaddexp(passed, log_ndtr(-mean / spread))
    # The smaller tail is the accurate one.
    early = passed < unpassed
    rest = log_one_minus_exp(-jnp.where(early, passed, unpassed))
    return jnp.where(early, passed, rest), jnp.where(early, rest, unpassed)
