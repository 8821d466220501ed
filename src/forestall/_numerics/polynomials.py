"""Nodes on (0, 1), and the constant matrices that act on a function's values at them."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre


@functools.cache
def gauss_legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the Gauss–Legendre rule."""
    nodes, weights = legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def lobatto(size: int) -> np.ndarray:
    """Lobatto's nodes. They include both ends, so no step of a monotone curve can hide."""
    inner = legendre.Legendre.basis(size - 1).deriv().roots().real
    return (np.r_[-1.0, inner, 1.0] + 1) / 2


def to_legendre(nodes: np.ndarray) -> np.ndarray:
    """From values to the Legendre coefficients of their interpolant. The first is its mean."""
    return np.linalg.inv(legendre.legvander(2 * nodes - 1, nodes.size - 1))


def to_values(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From values to those of their interpolant at `points`."""
    return legendre.legvander(2 * points - 1, nodes.size - 1) @ to_legendre(nodes)


def to_integrals(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From values to the integrals of their interpolant from 0 to each of `points`."""
    coefficients = legendre.legint(to_legendre(nodes), lbnd=-1) / 2
    return legendre.legvander(2 * points - 1, nodes.size) @ coefficients


def apply_rule(matrix: np.ndarray, values: Array) -> Array:
    """Apply a constant matrix to the last axis."""
    # Accelerators round the factors of a float32 product unless told not to.
    return jnp.matmul(values, jnp.asarray(matrix.T, float), precision="highest")
