"""Laplace transforms of a problem's curves, through polynomials on adaptive panels.

Each polynomial is transformed exactly (Filon's idea), so the panels follow the laws and need not
follow the frequency.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from ..._base.tracing import by_precision
from ..polynomials import lobatto, to_legendre
from .problem import Problem

# The curves are cut off at this multiple of the horizon.
REACH = 2.0
_MAX_PANELS = 192
_GROUP = 8


class Panels(NamedTuple):
    """A partition of twice the horizon. Slots from `used` on are empty."""

    left: Array
    width: Array
    # Of each curve over each panel: the integral, and the error of the polynomial.
    area: Array
    error: Array
    # The probability of a later life's ending in each panel.
    mass: Array
    used: Array

    def relative_errors(self) -> Array:
        """Each panel's error, against the curves' integrals up to the horizon."""
        inside = (self.left < 1)[:, None]
        whole = jnp.sum(jnp.where(inside, self.area, 0.0), axis=0)
        scale = jnp.maximum(jnp.maximum(whole, self.area), by_precision(1e-18, 1e-12))
        return jnp.max(self.error / scale, axis=1)


class _Rule(NamedTuple):
    nodes: np.ndarray
    to_legendre: np.ndarray
    # From Legendre coefficients to three power series: in z, and in 1 / z at either end.
    to_series: np.ndarray
    switch: float


def partition(problem: Problem, tolerance: float, wanted: Array) -> tuple[Panels, Array]:
    """Halve the worst panel until all fit. Also returns whether they do."""
    problem = jax.lax.stop_gradient(problem)

    def unfinished(panels: Panels) -> Array:
        return wanted & (panels.used < _MAX_PANELS) & (panels.relative_errors().max() > tolerance)

    def halve(panels: Panels) -> Panels:
        worst = jnp.argmax(panels.relative_errors())
        width = jnp.full(2, panels.width[worst] / 2)
        left = panels.left[worst] + width * jnp.arange(2)
        values, coefficients = _fit(problem, left, width)
        area = width[:, None] * coefficients[..., 0]
        error = width[:, None] * jnp.abs(coefficients[..., -2:]).sum(axis=-1)
        halves = (left, width, area, error, values[:, 0, -1] - values[:, 0, 0])
        slots = jnp.stack([worst, panels.used])
        stored = (old.at[slots].set(new) for old, new in zip(panels[:-1], halves, strict=True))
        return Panels._make([*stored, panels.used + 1])

    empty, curves = jnp.zeros(_MAX_PANELS), jnp.zeros((_MAX_PANELS, 3))
    seed = Panels(empty, empty.at[0].set(REACH), curves, curves.at[0].set(1), empty, jnp.asarray(1))
    panels = jax.lax.while_loop(unfinished, halve, seed)
    return panels, panels.relative_errors().max() <= tolerance


def transforms(problem: Problem, panels: Panels, s: Array) -> Array:
    """The transforms of the three curves at the points `s`, one curve to a row."""
    rule = _rule(by_precision(True, False))

    def add_group(group: Array, total: Array) -> Array:
        left, width = (jax.lax.dynamic_slice_in_dim(a, group * _GROUP, _GROUP) for a in panels[:2])
        series = jnp.einsum("pcn,nem->pcem", _fit(problem, left, width)[1], rule.to_series)
        half = width[:, None] / 2
        z = half * s
        small = jnp.abs(z) <= rule.switch
        powers = _powers(jnp.where(small, z, 1 / jnp.where(small, 1, z)), series.shape[-1])
        parts = jnp.einsum("pcem,mpk->pcek", series, powers)
        decay = jnp.exp(-z)
        ends = [jnp.where(small, decay, 0), ~small, jnp.where(small, 0, -decay * decay)]
        factors = jnp.stack(ends, axis=1) * (half * jnp.exp(-left[:, None] * s))[:, None]
        sums = jax.lax.complex(*jnp.split(parts, 2, axis=-1))
        return total + jnp.sum(sums * factors[:, None], axis=(0, 2))

    groups = -(-panels.used // _GROUP)
    return jax.lax.fori_loop(0, groups, add_group, jnp.zeros((3, s.size), s.dtype))


def _fit(problem: Problem, left: Array, width: Array) -> tuple[Array, Array]:
    """The curves' values and Legendre coefficients, indexed by panel, curve and node."""
    rule = _rule(by_precision(True, False))
    x = left[:, None] + width[:, None] * rule.nodes
    # Age 0 itself is avoided, where a law's formula may have no derivative.
    values = jnp.stack(problem.curves(jnp.maximum(x, by_precision(1e-30, 1e-12))), axis=1)
    # Taking the level out first keeps rounding from posing as curvature.
    level = values[..., :1]
    return values, (values - level) @ rule.to_legendre + level * (np.arange(x.shape[1]) == 0)


def _powers(z: Array, count: int) -> Array:
    """The powers of `z` from the 0th on, each with its real and imaginary parts side by side."""

    def step(power: Array, _: None) -> tuple[Array, Array]:
        return power * z, jnp.concatenate([power.real, power.imag], axis=-1)

    return jax.lax.scan(step, jnp.ones_like(z), length=count)[1]


@functools.cache
def _rule(double: bool) -> _Rule:
    size, terms, switch = (12, 32, 4.0) if double else (7, 16, 2.0)

    to_series = np.zeros((size, 3, terms))
    for n in range(size):
        for m in range(n, terms, 2):
            j = (m - n) // 2
            odd_factorial = math.prod(range(1, m + n + 2, 2))
            to_series[n, 0, m] = 2 * (-1) ** n / (2**j * math.factorial(j) * odd_factorial)
        for m in range(n + 1):
            to_series[n, 1:, m + 1] = legendre.Legendre.basis(n).deriv(m)(np.array([-1.0, 1.0]))
    return _Rule(lobatto(size), to_legendre(lobatto(size)).T, to_series, switch)
