"""Sums of long, weighted series in work that grows with the logarithm of their length.

The first terms are added one by one. After that, a stretch over which the series is smooth is
replaced by the Gauss rule of its integers, which takes 12 terms at fractional indices however
long the stretch is. A stretch that is not smooth shrinks until it is summed exactly.

These are `while_loop`s: differentiate them under `jacobians.any_mode`.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from .._base.tracing import by_precision
from .polynomials import to_values
from .sum_rule import centred_sum_rule

_MIN_TERMS = 3  # A weight of zero still has a first and second derivative.
_EXACT_TERMS = 128
MAX_TERMS = 1 << 20
_MAX_STRETCHES = 4096
_NODES = 12
_LEVELS = 50  # Beyond this the rule is Gauss-Legendre's to rounding, its half-step shift included.


class Series(NamedTuple):
    """A sum so far: the number of `terms` added, and the `weight` of the next one."""

    total: Any
    terms: Array
    weight: Array
    converged: Array


def sum_series(
    term: Callable[[Array], Any],
    *,
    keep: Array | Callable[[Array], Array],
    negligible: Callable[[Array, Any, Any], Array],
    guide: Callable[[Array], tuple[Array, ...]] | None = None,
    count: ArrayLike = np.inf,
    log_keep: Array | None = None,
) -> Series:
    """Sum `weight[j] * term(j)` over j = 0, 1, ... below `count`.

    Args:
        term: A pytree of arrays for a scalar index, which may be fractional.
        keep: The ratio `weight[j + 1] / weight[j]`, with `weight[0] = 1`. If it is a function
            of j, it gives 1 less that ratio, which keeps more digits, and every term is added one
            by one, up to about a million.
        guide: Monotone functions of an array of indices, such that `term(j)` is smooth wherever
            they are smooth from j to j + 1. A survival function and its complement serve.
            Without a guide, too, terms are added one by one, which compiles faster.
        negligible: Whether the rest can be dropped, given the number of terms added, the last
            weighted term and the total. A NaN in the last term ends the sum unconverged.
        count: The number of terms. Zero skips the loops.
        log_keep: The logarithm of `keep`, where that is more accurate than taking it.
    """
    exact_terms = MAX_TERMS if callable(keep) or guide is None else _EXACT_TERMS

    def finished(index: Array, last: Any, total: Any) -> Array:
        return (index >= count) | ((index >= _MIN_TERMS) & negligible(index, last, total))

    # Over a million terms, float32 would drop the small ones and round each ratio the same way.
    compensated = exact_terms == MAX_TERMS and by_precision(False, True)

    def add_term(state: tuple[Series, Any]) -> tuple[Series, Any]:
        series, excess = state
        last = jax.tree.map(lambda leaf: series.weight * leaf, term(series.terms))
        if compensated:
            drop = keep(series.terms) if callable(keep) else 1 - keep
            old, change = (series.total, series.weight), (last, -series.weight * drop)
            (total, weight), excess = _kahan(old, change, (excess[0], excess[1] * (1 - drop)))
        else:
            total = jax.tree.map(operator.add, series.total, last)
            weight = series.weight * (1 - keep(series.terms) if callable(keep) else keep)
        weight = jnp.where(_has_nan(last), jnp.nan, weight)
        done = finished(series.terms + 1, last, total)
        return Series(total, series.terms + 1, weight, done), excess

    zero = jnp.zeros(())
    total = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), jax.eval_shape(term, zero))
    series, _ = jax.lax.while_loop(
        lambda state: _goes_on(state[0]) & (state[0].terms < exact_terms),
        add_term,
        (Series(total, zero, zero + 1, zero >= count), (total, zero) if compensated else None),
    )
    if not callable(keep) and guide is not None:
        rate = jnp.log(keep) if log_keep is None else log_keep
        series = _add_stretches(series, term, rate, guide, finished, count)
    return series._replace(converged=series.converged & ~jnp.isnan(series.weight))


def _kahan(total: Any, term: Any, excess: Any) -> tuple[Any, Any]:
    """A step of Kahan's compensated sum: the new total, and what rounding has added to it."""
    term = jax.tree.map(operator.sub, term, excess)
    new = jax.tree.map(operator.add, total, term)
    return new, jax.tree.map(lambda new, old, term: (new - old) - term, new, total, term)


def _goes_on(series: Series) -> Array:
    return ~series.converged & (series.weight >= 0)


def _has_nan(tree: Any) -> Array:
    # One entry of each leaf stands for the rest, which keeps a reduction out of the hot loop.
    return jnp.isnan(sum(leaf.ravel()[leaf.size // 2] for leaf in jax.tree.leaves(tree)))


def _add_stretches(
    series: Series,
    term: Callable[[Array], Any],
    log_keep: Array,
    guide: Callable[[Array], tuple[Array, ...]],
    finished: Callable[[Array, Any, Any], Array],
    count: ArrayLike,
) -> Series:
    def rule(level: Array) -> tuple[Array, Array, Array]:
        """The length, the rows of nodes, weights and predictors, and the nodes' offsets."""
        length = _NODES * jax.lax.bitcast_convert_type((level + 127) << 23, jnp.float32)
        rows = jnp.asarray(_rules(), float)[jnp.minimum(level, _LEVELS - 1)]
        length = length.astype(rows.dtype)
        return length, rows, jnp.where(level == 0, jnp.arange(_NODES), rows[0] * length)

    def too_long(start: Array, level: Array) -> Array:
        # A monotone function cannot hide a step between nodes from a check at both ends.
        length, rows, offsets = rule(level)
        index = start + jnp.concatenate([offsets, jnp.array([0.0, 1.0]) * length])
        values = jax.lax.stop_gradient(jnp.stack([*guide(index), jnp.exp(index * log_keep)]))
        ends = values[:, _NODES:]
        predicted = jnp.sum(values[:, None, :_NODES] * rows[2:], axis=-1)
        allowed = by_precision(1e-7, 1e-4) * ends.max(axis=1, keepdims=True) + 1e-20
        return (start + length > count) | jnp.any(jnp.abs(predicted - ends) > allowed)

    def add_stretch(state: tuple[Series, Array, Array]) -> tuple[Series, Array, Array]:
        series, level, steps = state
        level, _ = jax.lax.while_loop(
            lambda trial: trial[1] & (trial[0] > 0),
            lambda trial: (trial[0] - 1, too_long(series.terms, trial[0] - 1)),
            (level + 2, jnp.asarray(True)),
        )
        length, rows, offsets = rule(level)
        index = series.terms + offsets
        weights = jnp.where(index < count, jnp.exp(index * log_keep), 0.0)
        terms = jax.vmap(term)(index)
        shares = weights * rows[1] * length
        total = jax.tree.map(
            lambda old, new: old + jnp.sum(jnp.moveaxis(new, 0, -1) * shares, axis=-1),
            series.total,
            terms,
        )
        last = jax.tree.map(lambda leaf: weights[-1] * leaf[-1], terms)
        end = jnp.minimum(series.terms + length, count)
        weight = jnp.where(_has_nan(last), jnp.nan, jnp.exp(end * log_keep))
        return Series(total, end, weight, finished(end, last, total)), level, steps + 1

    def goes_on(state: tuple[Series, Array, Array]) -> Array:
        series, _, steps = state
        return (
            _goes_on(series) & (steps < _MAX_STRETCHES) & (series.terms < by_precision(1e36, 1e24))
        )

    return jax.lax.while_loop(goes_on, add_stretch, (series, jnp.int32(1), jnp.int32(0)))[0]


@functools.cache
def _rules() -> np.ndarray:
    """For each level: the nodes and weights of the Gauss rule of `12 * 2**level` integers, as
    shares of their number, and the weights that extrapolate to the stretch's two ends."""
    rules = []
    for level in range(_LEVELS):
        length = _NODES * 2.0**level
        nodes, weights = centred_sum_rule(length, _NODES)
        predictors = to_values(nodes + 0.5, np.array([0.0, 1.0]) + 0.5 / length)
        rules.append([nodes + 0.5 - 0.5 / length, weights, *predictors])
    return np.array(rules)
