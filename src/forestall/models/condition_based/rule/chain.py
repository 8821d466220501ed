"""The decision problem on an even grid of wear, with values that are linear between its nodes.

Increments do not depend on the wear, so a wait's transition matrix is Toeplitz, and one row holds
it. Values are held relative to that at the failure level, which ends the row there. For Wiener
wear, the method of images adds the mirrored values beyond that level.

On a power-law clock there is such a grid at each of a number of ages, and values are linear between
those too. Otherwise there is one age. Arrays have the axes age, wait, cost or length, and node.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from ....decisions.ledger import discount
from ..cycle import Cycle
from .wear import Wear

# The cost and the length of some events, with the replacements that they lead to.
Pricing = Callable[[Cycle], tuple[Array, Array]]

# A Wiener path falls this far below its start with a chance of exp(−2 × this).
_LOWEST = 4.0


class Grid(NamedTuple):
    """Nodes `spacing` apart, of which the last is the failure level, and a new unit's node."""

    nodes: Array
    spacing: Array
    origin: Array | int
    ages: Array

    @classmethod
    def of(cls, wear: Wear, size: int, ages: Array) -> "Grid":
        origin = 0
        if wear.recovers:
            origin = jnp.ceil((size - 1) * _LOWEST / (_LOWEST + wear.failure))
            origin = jnp.minimum(origin, 0.95 * size).astype(int)
        spacing = wear.failure / (size - 1 - origin)
        return cls(spacing * (jnp.arange(size) - origin), spacing, origin, ages)


class Chain(NamedTuple):
    """What each wait does from each age and node. Moves and payments are discounted.

    Attributes:
        moves: The chance of each offset between two nodes.
        working: The chance of working at the end.
        risk: The chance of failing, without discount.
        payments: The cost and the length of the wait, with the inspection or failure that ends it.
        replacement: Those of a preventive replacement.
        later: The fractional index of the age at the end.
        images: For Wiener wear, the weight of each node's mirror image.
    """

    moves: Array
    working: Array
    risk: Array
    payments: Array
    replacement: Array
    later: Array
    images: Array | None

    @classmethod
    def of(
        cls, wear: Wear, grid: Grid, waits: Array, rate: Array | None, price: Pricing
    ) -> "Chain":
        size, spacing = grid.nodes.size, grid.spacing
        # The last node stands for the units just short of the failure level.
        gaps = spacing * jnp.maximum(jnp.arange(size + 1.0), 1e-2)

        def of_wait(age: Array, wait: Array) -> tuple[Array, ...]:
            outlook = wear.rough_outlook(age, wait, gaps, rate)
            moves = _moves(wear, wear.shape(age, wait), spacing, outlook.failure)
            events = wear.events(outlook, wait, rate)
            by_gap = (events.readings, outlook.failure, jnp.stack(price(events)))
            return discount(rate, wait) * moves, *(part[..., -2::-1] for part in by_gap)

        def of_age(age: Array) -> tuple[Array, ...]:
            return jax.vmap(of_wait, (None, 0))(age, waits)

        each = jax.vmap(of_age) if grid.ages.size == 1 else functools.partial(jax.lax.map, of_age)
        later = jnp.zeros((1, waits.size))
        if grid.ages.size > 1:
            later = jnp.interp(
                grid.ages[:, None] + waits, grid.ages, jnp.arange(1.0 * grid.ages.size)
            )
        replacement = jnp.stack(price(Cycle(*jnp.eye(5)[1])))
        images = jnp.exp(2 * (grid.nodes - wear.failure)) if wear.recovers else None
        moves, working, risk, payments = each(grid.ages)
        return cls(moves, working, risk, payments, replacement, later, images)

    def values(self, shares: Array, extra: Array | float = 0.0) -> Array:
        """The cost and length to come, if the waits, and last a replacement, have these `shares`.

        `extra` is paid at each visit to a node.
        """
        waiting = shares[:, :-1]
        paid = _weighted(waiting[:, :, None], self.payments) + extra
        paid += shares[:, -1, None] * self.replacement[:, None]
        if len(paid) == 1:
            return self._solved(0, waiting[0], paid[0])[None]

        def go_back(values: Array, age: Array) -> tuple[Array, None]:
            # The values at this age are still 0. A short wait leads partly back to them.
            ahead = jax.vmap(self._expected, (None, 1), 1)(age, values)
            stays = jnp.maximum(1 - (self.later[age] - age), 0.0)[:, None]
            known = paid[age] + jnp.sum(waiting[age][:, None] * ahead, axis=0)
            return values.at[age].set(self._solved(age, stays * waiting[age], known)), None

        return jax.lax.scan(go_back, jnp.zeros_like(paid), jnp.arange(len(paid)), reverse=True)[0]

    def cycles(self, values: Array, origin: Array | int) -> Array:
        """The cost and the length of a whole cycle, for each first wait."""
        extended, last = self._extended(0, values)
        moves = self.moves[0][:, None]
        ahead = jax.lax.dynamic_slice_in_dim(extended, origin, moves.shape[-1], axis=-1)
        later = (moves @ jnp.swapaxes(ahead, -1, -2))[:, 0] + self.working[
            0, :, origin, None
        ] * last[..., 0]
        return self.payments[0, :, :, origin] + later

    def scores(self, values: Array, cost_rate: Array) -> Array:
        """By wait and last a replacement, the cost to come less `cost_rate` times its length."""
        relative = values[:, 0] - cost_rate * values[:, 1]
        if len(values) == 1:
            later = self._expected(0, relative)[None]
        else:
            later = jax.lax.map(lambda age: self._expected(age, relative), jnp.arange(len(values)))
        waiting = self.payments[:, :, 0] - cost_rate * self.payments[:, :, 1] + later
        replacing = self.replacement[0] - cost_rate * self.replacement[1]
        return jnp.concatenate([waiting, jnp.full_like(waiting[:, :1], replacing)], axis=1)

    def _extended(self, age: Array | int, values: Array) -> tuple[Array, Array]:
        """The values when each wait ends: relative ones, wherever a move leads, and the last."""
        if len(values) > 1:
            before = jnp.minimum(jnp.floor(self.later[age]), len(values) - 2).astype(int)
            share = (self.later[age] - before).reshape(-1, *[1] * (values.ndim - 1))
            values = (1 - share) * values[before] + share * values[before + 1]
        relative, nothing = values - values[..., -1:], jnp.zeros_like(values[..., 1:])
        parts = [relative, nothing]
        if self.images is not None:
            mirrored = -(self.images * relative)[..., -2::-1]
            parts = [nothing + relative[..., :1], relative, mirrored, nothing]
        return jnp.concatenate(parts, axis=-1), values[..., -1:]

    def _expected(self, age: Array | int, values: Array) -> Array:
        """The mean, after each wait from each node, of values by age and node."""
        (extended, last), moves, size = (
            self._extended(age, values),
            self.moves[age],
            values.shape[1],
        )
        if len(values) == 1:
            window = functools.partial(jax.lax.dynamic_slice_in_dim, extended[0], slice_size=size)
            means = moves @ jax.vmap(window)(jnp.arange(moves.shape[1], dtype=jnp.uint32))
        else:
            length = 2 * size if self.images is None else 4 * size
            spectrum = jnp.fft.rfft(extended, length) * jnp.fft.rfft(moves, length).conj()
            means = jnp.fft.irfft(spectrum, length)[:, :size]
        return means + self.working[age] * last

    def _solved(self, age: Array | int, shares: Array, paid: Array) -> Array:
        """The values at one age, if these `shares` of the waits end at that age too."""
        size, moves = shares.shape[-1], self.moves[age]
        leaving = 1 - _weighted(shares[None], self.working[age][None])[0]
        last = paid[:, -1:] / leaving[-1]
        known = (paid - leaving * last).T
        # Cutting the rows anew, each one shorter, turns offsets into nodes.
        if self.images is None:
            moves = jnp.vstack([jnp.pad(-moves, [(0, 0), (0, 1)]), jnp.eye(1, size + 1)])
            rows = jnp.vstack([shares, jnp.ones(size)]).T @ moves
            system = rows.ravel()[:-size].reshape(size, size)
            return solve_triangular(system.T, known, trans="T", lower=True).T + last
        rows = jnp.pad(shares.T @ moves, [(0, 0), (0, size)]).ravel()[:-size].reshape(size, -1)
        below, within, beyond = jnp.split(rows, [size - 1, 2 * size - 1], axis=1)
        mirrored = jnp.hstack([within[:, -1:], beyond[:, : size - 1]])[:, ::-1]
        matrix = (within - self.images * mirrored).at[:, 0].add(below.sum(axis=1))
        return jnp.linalg.solve(jnp.eye(size) - matrix, known).T + last


def _weighted(shares: Array, terms: Array) -> Array:
    """The sum over the waits. Written out, it runs as one loop along the nodes."""
    products = shares * terms
    return functools.reduce(jnp.add, jnp.unstack(products, axis=1))


def _moves(wear: Wear, shape: Array, spacing: Array, beyond: Array) -> Array:
    """The chance of each offset, from 0 up, or for Wiener wear from minus the grid's width.

    Sharing an increment between the two nearest nodes keeps its mean, and gives second differences
    of the stop-loss function. That adds spacing² / 6 to its variance, which is then taken out.
    """
    size = beyond.size - 1
    if wear.recovers:
        losses = wear.stop_loss(shape, spacing * jnp.arange(-size - 1.0, 2 * size + 1), beyond)
    else:
        losses = wear.stop_loss(shape, spacing * jnp.arange(1.0, size + 1), beyond[1:])
        losses = jnp.concatenate([jnp.stack([shape + spacing, shape]), losses])
    chances = jnp.diff(losses, 2) / spacing
    excess = jnp.minimum(1 / 12, shape / (2 * spacing**2))
    if wear.recovers:
        return chances[1:-1] - excess * jnp.diff(chances, 2)
    # No gain is negative, so the units that stay at their node are left alone.
    return chances - excess * jnp.diff(jnp.pad(chances[1:], (2, 1)), 2)
