"""Gauss rules for sums: a fixed number of terms at fractional indices stand for any number."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

# Longer sums have rules that are polynomials in 1 / count², of this degree to rounding.
_TABULATED, _DEGREE = 96, 13


def sum_rule(count: Array, order: int) -> tuple[Array, Array]:
    """Indices and weights, along a new last axis, for a sum over 0, 1, ... below `count`.

    Up to `order` terms, at most 32, are taken one by one. Longer sums are exact for polynomials of
    degree below twice that. Above 96, `count` may be fractional, and the rule is smooth in it.
    """
    table, series = (jnp.asarray(part, float) for part in _tables(order))
    listed = table[jnp.clip(jnp.round(count), 0, _TABULATED).astype(int)]
    length = jnp.maximum(count, _TABULATED)[..., None]
    shares = series[-1]
    for coefficient in series[-2::-1]:
        shares = shares * (_TABULATED / length[..., None]) ** 2 + coefficient
    short = count[..., None] <= _TABULATED
    return (
        jnp.where(short, listed[..., 0, :], shares[..., 0, :] * length + (length - 1) / 2),
        jnp.where(short, listed[..., 1, :], shares[..., 1, :] * length),
    )


def centred_sum_rule(count: float, order: int) -> np.ndarray:
    """The nodes, from the middle, and the weights, both as shares of `count` ≥ `order` terms."""
    # The recurrence of the discrete Chebyshev polynomials, by Golub and Welsch's method.
    degree = np.arange(1.0, order)
    coupling = degree / 2 * np.sqrt((1 - (degree / count) ** 2) / (4 * degree**2 - 1))
    nodes, vectors = np.linalg.eigh(np.diag(coupling, -1))
    return np.stack([nodes, vectors[0] ** 2])


@functools.cache
def _tables(order: int) -> tuple[np.ndarray, np.ndarray]:
    index = np.arange(order)
    table = [[np.minimum(index, max(count - 1, 0)), index < count] for count in range(order + 1)]
    for count in range(order + 1, _TABULATED + 1):
        nodes, weights = count * centred_sum_rule(count, order)
        table.append([nodes + (count - 1) / 2, weights])
    points = (np.polynomial.chebyshev.chebpts1(_DEGREE + 1) + 1) / 2
    rules = [centred_sum_rule(_TABULATED / point**0.5, order).ravel() for point in points]
    series = np.polynomial.polynomial.polyfit(points, rules, _DEGREE)
    return np.array(table, float), series.reshape(-1, 2, order)
