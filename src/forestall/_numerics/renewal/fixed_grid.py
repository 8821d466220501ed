"""The inversion on one fixed grid: a matrix product, for laws that the grid resolves."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .problem import Cdf, Problem

# The laws are cut off here. What lies beyond the horizon only has to be out of the taper's sight.
_REACH = 1.6


class _Plan(NamedTuple):
    nodes: np.ndarray
    s: np.ndarray
    # Columns: the real parts of the transform, its imaginary parts, the integral up to the
    # horizon, and high-order differences that vanish for a curve which the nodes resolve.
    matrix: np.ndarray
    taper: np.ndarray
    taper_change: np.ndarray


def invert_on_grid(problem: Problem, known: Array, tolerance: float) -> tuple[Array, Array]:
    """The expected count less its `known` part, and a generous estimate of its error."""
    plan = _plan(round(-math.log10(tolerance)))
    count = plan.s.size
    curves, sums, terms = _terms(problem, plan)
    value = jnp.sum(terms.real * plan.taper)

    later, survival, first = sums[:, 2 * count]
    rough = jnp.abs(sums[:, 2 * count + 1 :]).sum(axis=1)
    tiny = jnp.finfo(value.dtype).tiny
    repeats = later / survival
    quadrature = jnp.abs(value) * rough[1] / survival + rough[2] * repeats
    quadrature += jnp.minimum(rough[0] / survival, rough[0] / (later + tiny)) * (known + first)
    if problem.discount_rate is not None:
        quadrature += rough[2] * problem.discount_rate * problem.horizon
    # The modulus of the complex sum is an envelope, so it does not vanish by a lucky sign.
    truncation = jnp.abs(jnp.sum(terms * plan.taper_change))
    beyond = jnp.abs(value) + curves[2][-1] * curves[0][-1] / survival
    aliasing = 4 * math.exp(-2 * plan.s[0].real) * beyond
    return value, quadrature + truncation + aliasing


def sketch_renewals(cdf: Cdf, t: Array, shares: np.ndarray, first: Cdf | None = None) -> Array:
    """The expected renewals after the first, at fixed `shares` of `t`, from one transform.

    Its error is not checked, so it serves only to scan for a minimum. It is best for shares near
    1 and for laws that are not narrow.
    """
    plan = _plan(4)
    terms = _terms(Problem(cdf, first, t, None), plan)[2]
    waves = plan.taper[:, None] * np.exp(plan.s[:, None] * (shares - 1))
    return terms.real @ np.real(waves) - terms.imag @ np.imag(waves)


def _terms(problem: Problem, plan: _Plan) -> tuple[tuple[Array, ...], Array, Array]:
    """The curves at the nodes, their products with the plan's matrix, and the sum's terms."""
    count = plan.s.size
    curves = problem.curves(jnp.asarray(plan.nodes))
    # Stacking the curves first would keep their formulas from vectorising.
    sums = jnp.stack([curve @ plan.matrix for curve in curves])
    transforms = jax.lax.complex(sums[:, :count], sums[:, count : 2 * count])
    return curves, sums, problem.remainder(jnp.asarray(plan.s), *transforms)


@functools.cache
def _plan(digits: int) -> _Plan:
    tilt = 1.15 * digits + 2.5
    flat, sloping, shift = 3 * digits + 1, 2 * digits, digits // 2 + 1
    k = np.arange(flat + sloping + 1)
    s = tilt + 1j * np.pi * k
    signs = math.exp(tilt) * (-1.0) ** k * np.where(k == 0, 0.5, 1.0)

    def euler_taper(start: int) -> np.ndarray:
        beyond = np.arange(sloping + 1) + start >= k[:, None]
        return signs * (beyond @ _binomial(sloping))

    nodes, weights = _trapezoid(spacing=1 / (6.5 * digits), log_spacing=0.8 / digits, digits=digits)
    kernel = weights[:, None] * np.exp(-nodes[:, None] * s)
    differences = _differences(nodes.size, order=2 * digits + 2)
    centres = nodes[np.abs(differences).argmax(axis=0)]
    roughness = weights[:, None] * differences * np.exp(-tilt * np.maximum(centres - 1, 0))
    matrix = np.column_stack([np.real(kernel), np.imag(kernel), weights * (nodes <= 1), roughness])
    taper = euler_taper(flat)
    return _Plan(nodes, s, matrix, taper, taper - euler_taper(flat - shift))


def _trapezoid(spacing: float, log_spacing: float, digits: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes evenly spaced at large ages, geometric below, and doubly exponential towards 0."""
    knee = spacing / log_spacing
    onset = -0.5 * digits - 1
    u = np.arange(onset - math.log(2.3 * digits), _REACH / knee, log_spacing)
    v = u - np.exp(onset - u)
    return knee * np.logaddexp(0, v), spacing * np.exp(-np.logaddexp(0, -v)) * (
        1 + np.exp(onset - u)
    )


def _differences(size: int, order: int) -> np.ndarray:
    """Every third difference of the given order, scaled to pass the highest frequency whole."""
    stencil = (-1.0) ** np.arange(order + 1) * _binomial(order)
    starts = range(0, size - order, 3)
    return np.column_stack([np.pad(stencil, (start, size - order - 1 - start)) for start in starts])


def _binomial(tosses: int) -> np.ndarray:
    """The probabilities of 0, 1, ... heads."""
    return np.array([math.comb(tosses, heads) / 2**tosses for heads in range(tosses + 1)])
