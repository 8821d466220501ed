"""Adaptive integration of densities against monotone functions, over a finite span.

The integrand sees a whole panel at once, edges included. That lets it prove that no narrow peak
or step hides between the nodes, from a distribution function's values at the edges.

This is a `while_loop`: differentiate it under `jacobians.any_mode`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.tracing import by_precision, float_info
from .polynomials import apply_rule, gauss_legendre, to_integrals, to_legendre, to_values

_NODES = 30
_MAX_PANELS = 3000
# The accepted panels' errors may add up to this many times one panel's allowance.
_SLACK = 16


class Panel(NamedTuple):
    """Gauss nodes with the panel's two edges around them, in rising order of `offset`.

    Attributes:
        offset: The distance from the start of the span.
        remainder: The distance to its end, which keeps its digits next to the end.
        stretch: The change of variable's derivative, zero at the edges.
        is_first: Whether the first edge is the start of the span.
        is_last: Whether the last edge is its end.
        trust: The least ratio of a quadrature error to the top Legendre coefficients.
    """

    offset: Array
    remainder: Array
    stretch: Array
    is_first: Array
    is_last: Array
    trust: float

    def integral(self, values: Array) -> tuple[Array, Array]:
        """The integrals over the last axis, and estimates of their errors."""
        weighted = self._weighted(values)
        rows = _rule().summary
        sums = jnp.abs(apply_rule(rows[1:], jax.lax.stop_gradient(weighted)))
        top, lower = sums[..., 0] + sums[..., 1], sums[..., 2] + sums[..., 3]
        # Coefficients that still fall fast leave the rule, of twice their degree, far less.
        decay = jnp.where(top < lower, top / lower, 1.0)
        return apply_rule(rows[:1], weighted)[..., 0], top * jnp.maximum(decay**3, self.trust)

    def weights(self, density: Array) -> Array:
        """The rule's weight for each point, in an integral against `density`."""
        return self._weighted(density) * jnp.asarray(_rule().summary[0], float)

    def running_integral(self, values: Array) -> Array:
        """The integral from the first edge to each point."""
        return apply_rule(_rule().running, self._weighted(values))

    def hidden_step(self, density: Array, monotone: Array) -> Array:
        """How much of the product's integral a step between an edge and its node could hold."""
        density, monotone, offset = jax.lax.stop_gradient((density, monotone, self.offset))
        surprise = jnp.abs(apply_rule(_rule().edges, monotone))
        gaps = jnp.stack([offset[1] - offset[0], offset[-1] - offset[-2]])
        return jnp.sum(surprise * gaps * jnp.stack([density[1], density[-2]]), axis=-1)

    def _weighted(self, values: Array) -> Array:
        # A density may be infinite at an edge.
        return jnp.where(self.stretch > 0, values * self.stretch, 0.0)


class Piece(NamedTuple):
    """A panel's share: a vector of integrals, their errors, and a vector of exact terms."""

    values: Array
    errors: Array
    extras: Array


def integrate_panels(
    integrand: Callable[[Panel], Piece],
    *,
    span: Array,
    cuts: Array,
    floor: Array,
    extras: int,
    smooth: bool,
    active: Array,
) -> tuple[Piece, Array]:
    """Add up `integrand` over panels that cover (0, `span`), and say whether that converged.

    Args:
        integrand: Its errors must shrink with the panel. A NaN ends the loop unconverged.
        span: The length to cover. Singularities at its ends and at the cuts are expected.
        cuts: Offsets at which the integrand is not smooth. Those outside the span are ignored.
        floor: For each integral, an absolute error that does not matter.
        extras: The length of a piece's `extras`.
        smooth: Whether `cuts` is known to be complete, which allows a sharper error estimate.
        active: If false, the sums are zero and nothing is evaluated.
    """
    tolerance = by_precision(3e-8, 2e-5)
    # XLA takes numbers below this for 0, and NumPy does not.
    floor = floor + float_info().tiny
    inside = (cuts > 0) & (cuts < span)
    edges = jnp.concatenate([jnp.zeros(1), jnp.sort(jnp.where(inside, cuts, span)), span[None]])
    trust = by_precision(1e-3, 1e-2) if smooth else 1.0

    def panel(segment: Array, low: Array, width: Array) -> Panel:
        start, end = (edges[segment], edges[segment + 1]) if cuts.size else (0.0, span)
        nodes = jnp.asarray(_rule().nodes, float)
        left, right = low + width * nodes, (1 - low - width) + width * nodes[::-1]
        stretch = 6 * left * right * ((nodes > 0) & (nodes < 1))
        return Panel(
            offset=start + (end - start) * _ease(left),
            remainder=(span - end) + (end - start) * _ease(right),
            stretch=(end - start) * width * stretch,
            is_first=(segment == 0) & (low == 0),
            is_last=(segment == inside.sum()) & (low + width == 1),
            trust=trust,
        )

    def advance(state: _Sweep) -> _Sweep:
        here = panel(state.segment, state.low, state.width)
        piece = integrand(here)
        values = jnp.abs(jax.lax.stop_gradient(piece.values))
        seen = jnp.maximum(state.scale, jnp.abs(jax.lax.stop_gradient(state.total.values)) + values)
        scale = jnp.where(state.repeating, state.scale, seen)
        split = jnp.any(piece.errors > tolerance * scale + floor)
        split &= state.width > by_precision(2.0**-48, 2.0**-21)

        if cuts.size:
            # Between two cuts that all but coincide, the integrand is mostly rounding.
            sliver = jnp.diff(edges)[state.segment] < by_precision(1e-6, 1e-3) * span
            split &= ~sliver | state.repeating
        total = jax.tree.map(lambda old, new: old + jnp.where(split, 0, new), state.total, piece)
        low = jnp.where(split, state.low, state.low + state.width)
        segment, low = state.segment + (low == 1), jnp.where(low == 1, 0.0, low)
        width = jnp.where(split, state.width / 2, jnp.minimum(2 * state.width, 1 - low))
        width = jnp.where(segment > state.segment, 1.0, width)

        # A coarse panel can overestimate the total, and with it the allowance. Then sweep again.
        final = jnp.abs(jax.lax.stop_gradient(total.values))
        ended = here.is_last & ~split
        converged = ended & jnp.all(total.errors <= _SLACK * (tolerance * final + floor))
        repeat = ended & ~converged & ~state.repeating
        broken = jnp.isnan(values.sum()) | (state.panels >= _MAX_PANELS)
        return _Sweep(
            total=jax.tree.map(lambda leaf: jnp.where(repeat, 0.0, leaf), total),
            scale=jnp.where(repeat, final / _SLACK, scale),
            segment=jnp.where(repeat, 0, segment),
            low=low,
            width=width,
            panels=state.panels + 1,
            repeating=state.repeating | repeat,
            running=~broken & (~ended | repeat),
            converged=converged,
        )

    zero, one, count = jnp.zeros(()), jnp.ones(()), jnp.zeros((), int)
    total = Piece(jnp.zeros(floor.shape), jnp.zeros(floor.shape), jnp.zeros(extras))
    start = _Sweep(total, total.values, count, zero, one, count, zero > 0, active, ~active)
    end = jax.lax.while_loop(lambda state: state.running, advance, start)
    return end.total, end.converged


class _Sweep(NamedTuple):
    total: Piece
    scale: Array
    segment: Array
    low: Array
    width: Array
    panels: Array
    repeating: Array
    running: Array
    converged: Array


def _ease(share: Array) -> Array:
    """A map of [0, 1] that is quadratic at both ends, which softens power singularities there."""
    return share**2 * (3 - 2 * share)


class _Rule(NamedTuple):
    nodes: np.ndarray
    summary: np.ndarray  # The integral, two top coefficients, and two that are four degrees lower.
    running: np.ndarray
    edges: np.ndarray  # Each edge's value less its extrapolation from the nodes.


@functools.cache
def _rule() -> _Rule:
    nodes = gauss_legendre(_NODES)[0]
    points = np.r_[0.0, nodes, 1.0]
    coefficients, running, fitted = (
        np.pad(matrix, ((0, 0), (1, 1)))
        for matrix in (to_legendre(nodes), to_integrals(nodes, points), to_values(nodes, points))
    )
    misfit = np.eye(points.size) - fitted
    return _Rule(points, coefficients[[0, -1, -2, -5, -6]], running, misfit[[0, -1]])
