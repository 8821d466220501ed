"""Cells of wear, on each of which a function is a polynomial, and the moves between them.

A function is held by its values at each cell's Gauss nodes. Its mean after a wait is then a
weighted sum of those values, whose weights integrate the increment's density against the Lagrange
polynomials: product integration (Atkinson 1997, section 4.2).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._base.tracing import as_float, by_precision
from ...._numerics.polynomials import gauss_legendre
from ...._runtime.derivatives import in_any_element
from ....laws import Law
from .bands import FAR, Bands, Later
from .wear import Wear

T = TypeVar("T")

NODES, MAX_CELLS = 8, 128
# Noise takes several cells for each level. Back substitution can afford them: unlike the other
# methods, it does no work for an empty cell.
_MAX_NOISY_CELLS = 512
_GAIN_NODES = 24
# A Wiener path falls this far below its start with a chance of exp(−2 × this).
_LOWEST = 10.0
# The tails of the noise at which cells end. Between them, its distribution function is smooth.
_NOISE_TAILS = (1e-9, 0.02)


class Mesh(NamedTuple):
    """So many `cells` between `edges`, and then empty ones at the failure level."""

    edges: Array
    cells: Array

    @classmethod
    def of(
        cls, wear: Wear, bands: Bands, later: Later | None, age: Array, refinement: Array, room: int
    ) -> "Mesh":
        """Cells that end at the levels of this age and at `later` ones, and shrink toward them.

        Just short of such a level, the chance of getting past it is a power of the distance, and
        that power is the increment's shape. Each step of `refinement` adds half as many cells.
        The mesh is of no use if they are more than it has `room` for.
        """
        bottom = -_LOWEST * wear.recovers
        cuts, least_shapes = _cuts(wear, bands.levels), 0.0
        if later is not None:
            least_shapes = jnp.append(jnp.zeros_like(cuts), later.shapes)
            order = jnp.argsort(cuts := jnp.append(cuts, later.levels))
            cuts, least_shapes = cuts[order], jnp.append(least_shapes[order], 0.0)
        cuts = jnp.clip(cuts, bottom, wear.failure)
        cuts = jnp.concatenate([jnp.full(1, bottom), cuts, wear.failure[None]])
        widths = jnp.diff(cuts)
        sizes, middles = jax.lax.stop_gradient((widths, cuts[1:] - widths / 2))
        waits, blur = bands.wait(middles), jnp.zeros_like(sizes)
        if wear.noise is not None:
            # A unit may be misread into any band, and the most worn ones have the shortest waits.
            shortest = jnp.min(jnp.where(bands.waits > 0, bands.waits, jnp.inf))
            waits = jnp.where(waits > 0, waits, jnp.where(shortest < jnp.inf, shortest, 0.0))
            # Noise blurs every level but that of failure.
            blur = jnp.where(cuts[1:] < wear.failure, _noise_spread(wear.noise) / 4, 0.0)
        shapes = jnp.maximum(jax.lax.stop_gradient(wear.shape(age, waits)), least_shapes)
        needed, rough = _resolution(wear, sizes, shapes, blur)
        counts = jnp.ceil(needed * 1.5**refinement + refinement / 2 - 1e-3)
        counts = jnp.where(sizes > 0, jnp.where(waits > 0, counts, 1.0), 0.0)

        ends, edge = jnp.cumsum(counts), jnp.arange(room + 1.0)
        piece = jnp.minimum(jnp.sum(edge[:, None] >= ends, axis=1), ends.size - 1)
        left = jnp.maximum(ends[piece] - edge, 0.0) / jnp.maximum(counts[piece], 1.0)
        below_top = jnp.where(rough[piece], left**3, left**2)
        return cls(cuts[piece] + widths[piece] * (1 - below_top), ends[-1].astype(int))

    @property
    def room(self) -> int:
        return self.edges.size - 1

    def nodes(self, cell: Array) -> Array:
        low, high = self.edges[cell], self.edges[cell + 1]
        return low + (high - low) * as_float(gauss_legendre(NODES)[0])

    def cell_of(self, wear: Array) -> Array:
        return jnp.minimum(jnp.sum(wear[..., None] >= self.edges[1:], axis=-1), self.cells - 1)

    def interpolation(self, wear: Array) -> Array:
        """The weights that give a function's value at each wear, by cell and node."""
        cell = self.cell_of(wear)
        place = _place(wear, self.edges[cell], self.edges[cell + 1])
        weights = _lagrange(place[None], jnp.ones_like(place)[None])
        return weights[:, None] * (cell[:, None] == jnp.arange(MAX_CELLS))[..., None]

    def fold(
        self,
        wear: Wear,
        units: "Waiting",
        cells: tuple[Array, Array],
        step: int,
        add: Callable[[T, Array, Array], T],
        start: T,
    ) -> T:
        """Apply `add(so_far, cell, weights)` to a range of `cells`, `step` of them at a time.

        The weights give the mean of a function after the wait, by unit, cell and node.
        """
        least, most = wear.likely_gains(wear.shape(units.age, units.wait))
        gap = wear.failure - units.wear
        edges = jnp.pad(self.edges, (0, step), mode="edge")

        def add_cells(state: tuple[Array, T]) -> tuple[Array, T]:
            cell, so_far = state
            ends = jax.lax.dynamic_slice_in_dim(edges, cell, step + 1)[:, None] - units.wear
            low, high = (jnp.clip(end, least, most) for end in (ends[:-1], ends[1:]))
            gains, weights = _gauss(low, high, graded=not wear.recovers)
            weights *= wear.density(units.age, units.wait, gap, gains)
            weights = _lagrange(_place(gains, ends[:-1], ends[1:]), weights)
            return cell + step, add(so_far, cell, jnp.swapaxes(weights, 0, 1))

        def goes_on(state: tuple[Array, T]) -> Array:
            return in_any_element(state[0] < cells[1])

        return jax.lax.while_loop(goes_on, add_cells, (cells[0], start))[1]


class Waiting(NamedTuple):
    """Units that begin the same wait, each with its own wear and age."""

    wear: Array
    age: Array
    wait: Array


def most_cells(wear: Wear, aged: bool) -> int:
    """The room that a mesh has, for a rule that depends on age or one that does not."""
    return MAX_CELLS if wear.noise is None or wear.recovers or aged else _MAX_NOISY_CELLS


def _noise_spread(noise: Law) -> Array:
    """The range of the usual errors, which is four standard deviations of normal ones."""
    return jax.lax.stop_gradient(noise.isf(_NOISE_TAILS[1]) - noise.ppf(_NOISE_TAILS[1]))


def _cuts(wear: Wear, levels: Array) -> Array:
    """The levels at which the chance of some wait changes abruptly, in rising order."""
    if wear.noise is None:
        return levels
    tails = as_float(_NOISE_TAILS)
    errors = jax.lax.stop_gradient(jnp.concatenate([wear.noise.ppf(tails), wear.noise.isf(tails)]))
    cuts = jnp.sort((levels[:, None] - errors).ravel())
    # Where bands are narrow beside the noise, one cut serves several of them.
    bins = jnp.floor(cuts / (_noise_spread(wear.noise) / 2))
    cuts = jnp.where(bins == jnp.roll(bins, 1).at[0].set(-jnp.inf), wear.failure, cuts)
    kinks = levels[:, None] - jnp.nan_to_num(wear.noise.density_breakpoints(), posinf=-2 * FAR)
    return jnp.sort(jnp.concatenate([cuts, kinks.ravel()]))


def _resolution(wear: Wear, widths: Array, shapes: Array, blur: Array) -> tuple[Array, Array]:
    """How many cells each piece needs at first, and whether they must shrink steeply."""
    # At a distance d from a level, the chance of passing it varies over a length of √d.
    # The chance of failure also grows e-fold with each unit of wear, which counts in narrow pieces.
    needed = jnp.minimum(jnp.sqrt(widths) / 2.3 + 2, widths / 5)
    if wear.recovers:
        needed += jnp.log1p(widths / jnp.sqrt(shapes + 1e-30)) / 2
        return jnp.maximum(needed, 1.0), needed < 0
    top = _top_width(shapes)
    if wear.noise is not None:
        # Within the `blur` of a level, the power of the distance is higher by at least 1.
        top = jnp.maximum(top, jnp.minimum(blur, _top_width(shapes + 1)))
    rough = shapes < 1.5
    graded = (widths / top) ** jnp.where(rough, 1 / 3, 1 / 2)
    return jnp.maximum(jnp.maximum(needed, graded), 1.0), rough


def _top_width(power: Array) -> Array:
    """Gauss's rule errs by about 10^(−2 power) h^(1 + power) / 100 in a top cell of width h."""
    return 10 ** ((2 * power - 4.5) / (1 + power))


def _gauss(low: Array, high: Array, *, graded: bool) -> tuple[Array, Array]:
    """Nodes and weights on a new first axis. If `graded`, the rule is in the gain's fourth root,
    in which a density that is unbounded at 0 is smooth enough."""
    nodes, weights = (as_float(part)[:, None, None] for part in gauss_legendre(_GAIN_NODES))
    if not graded:
        return low + (high - low) * nodes, (high - low) * weights
    first, last = jnp.sqrt(jnp.sqrt(low)), jnp.sqrt(jnp.sqrt(high))
    # Unlike the difference of the roots, this keeps its digits in a narrow cell.
    width = (high - low) / ((first + last) * (first**2 + last**2))
    step = width * nodes
    root = first + step
    return low + step * (first + root) * (first**2 + root**2), 4 * width * weights * root**3


def _place(wear: Array, low: Array, high: Array) -> Array:
    """The position in a cell, from −1 to 1."""
    inverse = 2 / jnp.maximum(high - low, by_precision(1e-100, 1e-12))
    return jnp.clip((wear - low) * inverse - 1, -1.0, 1.0)


def _lagrange(places: Array, weights: Array) -> Array:
    """The weighted sum of each node's Lagrange polynomial over the first axis of `places`."""
    exponents = np.arange(NODES).reshape(-1, *[1] * (places.ndim - 1))
    moments = jnp.zeros((NODES, *places.shape[1:]))
    # Written out, the sum of powers runs as one vectorised loop, several times as fast as `sum`.
    for place, term in zip(jnp.unstack(places), jnp.unstack(weights), strict=True):
        moments = _plus_powers(moments, place, term, exponents)
    powers = np.vander(2 * gauss_legendre(NODES)[0] - 1, increasing=True)
    return jnp.tensordot(moments, as_float(np.linalg.inv(powers)), (0, 0))


@jax.jit
def _plus_powers(total: Array, base: Array, term: Array, exponents: Array) -> Array:
    for bit in range((NODES - 1).bit_length()):
        term, base = term * jnp.where(exponents >> bit & 1, base, 1.0), base * base
    return total + term
