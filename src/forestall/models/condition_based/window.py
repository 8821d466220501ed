"""The wear of the units in service, over the range in which a noisy reading may go either way.

Below that window every unit passes, so the density is the process's own. Inside it, the density
is a polynomial on each of a number of equal cells, held as masses at the cell's Gauss nodes. An
increment acts on those by Galerkin's method. Its error is the product of two: that of the density,
which is rough near zero wear, and that of a unit's prospects, which are rough near failure.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import as_float, by_precision
from ..._numerics.polynomials import gauss_legendre, to_values
from ...degradation.course import Course
from .interval import MAX_PANELS, Density, Interval, depth, shape_short_of, step_up

MAX_CELLS = 128
_ORDER, _PANEL_NODES = 10, 24


class Window(NamedTuple):
    """`cells` equal cells from `low` to `high`. Arrays have a row for each of `MAX_CELLS`."""

    low: Array
    high: Array
    cells: Array

    def width(self) -> Array:
        """That of a cell, or 1 if there are none."""
        return jnp.where(self.cells > 0, (self.high - self.low) / jnp.maximum(self.cells, 1), 1.0)

    def edge(self, cell: Array) -> Array:
        """Where a cell begins."""
        return jnp.where(cell < self.cells, self.low + self.width() * cell, self.high)

    def nodes(self) -> Array:
        """The wear at each node."""
        return self.edge(jnp.arange(MAX_CELLS))[:, None] + self.width() * _nodes(_ORDER)

    def density(self, masses: Array, cell: Array) -> Density:
        """The polynomial that one cell's masses stand for."""
        values = masses[cell] / (self.width() * as_float(gauss_legendre(_ORDER)[1]))

        def density(wear: Array, low: Array, high: Array) -> Array:
            place = jax.lax.stop_gradient((wear - self.edge(cell)) / self.width())
            return jnp.sum(_basis(place, _ORDER) * values, axis=-1)

        return density

    def project(self, density: Density, least_shape: Array, first_cell: Array) -> Array:
        """The masses of a sum of increments' densities.

        If the window starts at 0, where they may be unbounded, `first_cell` is their mass in it.
        """
        return self._moments(density, least_shape, first_cell, _ORDER)

    def transfer(self, interval: Interval, leaving: Array) -> Array:
        """For each lag in cells, the matrix by which an increment changes the masses.

        `leaving` is the chance that the increment exceeds a cell's width.
        """
        process, shape = interval.process, interval.shape()

        def density(gain: Array, low: Array, high: Array) -> Array:
            return Course(process).density(shape, gain)

        # Leaving out the identity keeps the digits of the change when increments are tiny.
        gains = Window(jnp.zeros(()), self.high - self.low, self.cells)
        moments = gains._moments(density, shape, -leaving, 2 * _ORDER)
        pairs = jnp.concatenate([moments, jnp.pad(moments[:-1], ((1, 0), (0, 0)))], axis=1)
        return jnp.tensordot(pairs, as_float(_overlaps()), 1, precision="highest")

    def arrivals(self, transfer: Array, unchecked: Array, removed: Array) -> Array:
        """The masses that come to an inspection.

        `unchecked` is what they would be if no unit were ever replaced, and `removed` is how far
        the masses fell short of that after the inspection before.
        """

        def add_lag(lag: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            arriving, shifted = state
            lost = jnp.matmul(shifted, transfer[lag].T, precision="highest")
            return arriving - lost, jnp.pad(shifted[:-1], ((1, 0), (0, 0)))

        arriving, _ = jax.lax.fori_loop(0, self.cells, add_lag, (unchecked - removed, removed))
        return jnp.where(jnp.arange(MAX_CELLS)[:, None] < self.cells, arriving, 0.0)

    def all_arrivals(
        self, transfer: Array, unchecked: Array, verdicts: tuple[Array, Array], shape: Array
    ) -> Array:
        """The sum of `arrivals` over all inspections, when every increment has the same `shape`.

        It solves a Volterra equation, cell by cell. `unchecked` is such a sum too, and `verdicts`
        are the chances of passing and of not passing at each node.
        """
        entering = self.arrivals(transfer, unchecked, unchecked)
        # Further in than any increment reaches, that difference is rounding alone. It would swamp
        # the few units that get so far.
        inside = jnp.arange(MAX_CELLS)[:, None] * self.width()
        entering = jnp.where(shape_short_of(inside, 2 * depth()) > shape, 0.0, entering)

        def add_cell(cell: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            arriving, recent = state
            passes, stops = verdicts[0][cell], verdicts[1][cell]
            carried = jnp.sum(transfer[1:] * recent[:, None, :], axis=(0, 2))
            here = jnp.linalg.solve(
                jnp.diag(stops) - transfer[0] * passes, entering[cell] + carried
            )
            return arriving.at[cell].set(here), jnp.vstack([passes * here, recent[:-1]])

        zeros = jnp.zeros_like(unchecked)
        return jax.lax.fori_loop(0, self.cells, add_cell, (zeros, zeros[1:]))[0]

    def _moments(self, density: Density, shape: Array, first_cell: Array, order: int) -> Array:
        """The integrals of a density against each cell's Lagrange polynomials."""
        nodes, weights = map(as_float, gauss_legendre(_PANEL_NODES))
        width, singular = self.width(), (self.low == 0) & (self.cells > 0)
        low, size, shape = jax.lax.stop_gradient((self.low, width, shape))
        nearest = by_precision(1e-9, 1e-4) ** (1 / (1 + shape))
        nearest *= jnp.minimum(jnp.minimum(shape, 1.0) ** 2, size)
        at_zero = _basis(jnp.zeros(()), order)

        def add_panel(state: tuple[Array, ...]) -> tuple[Array, ...]:
            moments, cell, done, panels = state
            wear = low + size * (cell + done)
            step = jnp.where(wear < nearest / 2, nearest, step_up(wear))
            end = jnp.minimum(done + step / size, 1.0)
            place = done + (end - done) * nodes
            values = density(self.low + width * (cell + place), wear, low + size * (cell + end))
            # Less their values at 0, the polynomials cancel the density's pole.
            basis = _basis(place, order) - jnp.where(singular & (cell == 0), at_zero, 0.0)
            added = width * (end - done) * jnp.sum((weights * values)[:, None] * basis, axis=0)
            return moments.at[cell].add(added), cell + (end >= 1), end % 1, panels + 1

        start = (
            jnp.zeros((MAX_CELLS, order)).at[0].set(jnp.where(singular, first_cell, 0) * at_zero)
        )
        count = jnp.zeros((), int)
        moments, cell, _, _ = jax.lax.while_loop(
            lambda state: (state[1] < self.cells) & (state[3] < MAX_PANELS) & (state[2] >= 0),
            add_panel,
            (start, count, jnp.zeros(()), count),
        )
        return jnp.where(cell < self.cells, jnp.nan, moments)


def _nodes(order: int) -> Array:
    return as_float(gauss_legendre(order)[0])


def _basis(place: Array, order: int) -> Array:
    """The Lagrange polynomials of the Gauss nodes, by the barycentric formula."""
    nodes, weights = gauss_legendre(order)
    offset = place[..., None] - as_float(nodes)
    terms = as_float((-1) ** np.arange(order) * np.sqrt(nodes * (1 - nodes) * weights))
    terms /= jnp.where(offset == 0, 1e-20, offset)
    return terms / terms.sum(axis=-1, keepdims=True)


@functools.cache
def _overlaps() -> np.ndarray:
    """How a shift by part of a cell moves masses within the cell, and then into the next.

    The entries are polynomials in the shift, so their values at twice as many nodes fix them.
    """
    nodes, weights = gauss_legendre(_ORDER)
    shift = gauss_legendre(2 * _ORDER)[0][:, None]

    def overlap(source: np.ndarray, target: np.ndarray, length: np.ndarray) -> np.ndarray:
        old, new = (to_values(nodes, start + length * nodes) for start in (source, target))
        return np.einsum("sq,sqm,sqn->smn", length * weights, new, old) / weights

    return np.concatenate(
        [overlap(0 * shift, shift, 1 - shift), overlap(1 - shift, 0 * shift, shift)]
    )
