"""Survival functions as piecewise polynomials, and their convolution.

A table resolves a law's singular ends, kinks and narrow peaks once. After that every law costs
the same few multiplications, and a convolution is a sum of integrals of polynomials.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from ..._base.tracing import as_float, by_precision, float_info
from ..._base.trees import stack
from ..._numerics.elementary import polynomial
from ..._numerics.polynomials import gauss_legendre, lobatto, to_legendre
from ..._runtime.derivatives import in_any_element

_BITS = 8
PANELS = 1 << _BITS

# The columns of a table. Coefficients follow, in powers of a variable that runs from -1 to 1.
_START, _STOP, _SCALE, _POWERS = range(4)


def panel_nodes() -> np.ndarray:
    """Where a panel's polynomial meets the function."""
    return lobatto(by_precision(13, 9))


@functools.cache
def _to_powers(size: int) -> np.ndarray:
    """From Legendre coefficients to those of powers."""
    matrix = np.zeros((size, size))
    for order in range(size):
        matrix[: order + 1, order] = legendre.leg2poly(np.eye(order + 1)[order])
    return matrix


class Table(NamedTuple):
    """A survival function on [0, inf), with one row for each panel. It is 0 from `end` on."""

    rows: Array
    end: Array
    converged: Array
    at_zero: Array  # the probability of a duration of 0, which includes a law's mass below 0

    def locate(self, age: Array) -> Array:
        """The row of each age, by bisection."""
        stops, row = jax.lax.stop_gradient(self.rows[:, _STOP]), jnp.zeros(age.shape, jnp.int32)
        for bit in reversed(range(_BITS)):
            row += jnp.where(_take(stops, row + ((1 << bit) - 1)) <= age, 1 << bit, 0)
        return row

    def panels(self, row: Array) -> Array:
        return _take(self.rows, row.astype(jnp.int32))

    def sf(self, age: Array) -> Array:
        return _survival(self.panels(self.locate(age)), age)


def _take(rows: Array, index: Array) -> Array:
    return rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _survival(panel: Array, age: Array) -> Array:
    x = (age - panel[..., _START]) * panel[..., _SCALE] - 1
    return polynomial(x, [panel[..., column] for column in range(_POWERS, panel.shape[-1])])


def _density(panel: Array, age: Array) -> Array:
    x = (age - panel[..., _START]) * panel[..., _SCALE] - 1
    slopes = [n * panel[..., _POWERS + n] for n in range(1, panel.shape[-1] - _POWERS)]
    return -panel[..., _SCALE] * polynomial(x, slopes)


def tabulate(
    sf: Callable[[Array], Array],
    kinks: Array,
    *,
    scale: Array,
    growth: Array,
    trials: tuple[float, ...],
    floor: float,
    wanted: Array,
) -> Table:
    """Cover a survival function from left to right, each time with the widest panel that fits.

    Args:
        sf: The function, of a vector of ages.
        kinks: Ages at which a panel must end. The table's edges follow their derivatives.
        scale: The first width to try.
        growth: The rate at which later ages gain weight, when inflation outruns discount.
        trials: The widths to try at once, as falling multiples of the last one.
        floor: The weighted survival at which the table ends.
        wanted: If false, no work is done.
    """
    nodes = panel_nodes()
    tolerance, info = by_precision(1e-9, 3e-6), float_info()
    scale, growth = jax.lax.stop_gradient((scale, growth))

    def add_panel(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, count, start, width, _, _ = state
        kink = jnp.min(jnp.where(kinks > start * (1 + 4 * info.eps), kinks, jnp.inf))
        least = jax.lax.stop_gradient(start * (16 * info.eps) + scale * info.tiny**0.5)
        widths = jnp.maximum(width * np.array(trials), least)
        stops = jnp.where(start + widths < kink, start + widths, kink)
        ages = start + (stops - start)[:, None] * nodes
        values = sf(ages.ravel()).reshape(ages.shape)
        series = (values - values[:, :1]) @ to_legendre(nodes).T

        damping = jnp.exp(-growth * stops)
        allowed = (tolerance * jnp.minimum(100 * values[:, 0], 1) + floor) * damping
        allowed += 16 * info.eps * values[:, 0]
        # At the spacing of floats a jump is as resolved as it can be.
        fits = (jnp.abs(series[:, -2:]).sum(axis=1) <= allowed) | (widths <= least)
        found, best = fits.any(), jnp.argmax(fits)
        stop = jnp.where(found, stops[best], start)
        powers = jnp.dot(_to_powers(nodes.size), series[best]).at[0].add(values[best, 0])
        row = jnp.concatenate([jnp.stack([start, stop, 2 / (stops[best] - start)]), powers])
        width = jnp.where(found, jnp.minimum(widths[best], 2 * (stop - start) + width), 0.0)
        width = jax.lax.stop_gradient(jnp.where(found, width, widths[-1] / trials[0] / 2))
        ended = found & (values[best, -1] < floor * damping[best])
        failed = ~jnp.isfinite(values.sum() + stop) | (count == PANELS - 2)
        return rows.at[count].set(row), count + found, stop, width, ended, failed

    beyond = np.zeros(_POWERS + nodes.size)
    beyond[_STOP] = np.inf
    rows, zero = jnp.tile(beyond, (PANELS, 1)), jnp.zeros(())
    state = (rows, jnp.int32(0), zero, scale, jnp.array(False), ~wanted)
    rows, count, end, _, ended, _ = jax.lax.while_loop(
        lambda state: ~(state[-2] | state[-1]), add_panel, state
    )
    at_zero = 1 - rows[0, _POWERS:] @ (-1.0) ** np.arange(nodes.size)
    return Table(rows.at[count].set(jnp.asarray(beyond).at[_START].set(end)), end, ended, at_zero)


def joint_survival(
    onset: Table, delay: Table, age: Array, cut: Callable[[Array], Array], last: Array, size: int
) -> Array:
    """P(cut(l - 1) < onset ≤ cut(l), onset + delay > age), for l from 1 to `last`, in row l.

    `age` and `last` are vectors, and cut(0) = 0 ≤ cut(l) ≤ age. Each entry walks along the onset,
    from one edge of either table or cut to the next, so that every integrand is a polynomial.
    """
    nodes, weights = map(as_float, gauss_legendre(by_precision(8, 6)))
    lanes = np.arange(age.size, dtype=np.int32)

    # The walk is packed into one array, since each array costs a kernel in every step.
    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, (low, part, early, late) = state
        first, second = onset.panels(early[:, None]), delay.panels(late[:, None])
        by_cut, by_onset = cut(jnp.minimum(part, last).astype(jnp.int32)), first[:, 0, _STOP]
        by_delay = jnp.where(late > 0, age - second[:, 0, _START], jnp.inf)
        onset_next = (by_onset < by_cut) & (by_onset <= by_delay)
        delay_next = (by_delay < by_cut) & ~onset_next
        high = jnp.where(onset_next, by_onset, jnp.where(delay_next, by_delay, by_cut))
        following = jnp.minimum(part + ~(onset_next | delay_next), last + 1)
        walk = jnp.stack([high, following, early + onset_next, late - delay_next])

        width = (walk[0] - low)[:, None]
        begins = low[:, None] + width * nodes
        terms = _density(first, begins) * _survival(second, age[:, None] - begins)
        piece = jnp.where((part <= last)[:, None], width * terms, 0.0) @ weights
        index = part.astype(jnp.int32) * age.size + lanes
        return total.at[index].add(piece, mode="drop", unique_indices=True), walk

    def unfinished(state: tuple[Array, Array]) -> Array:
        # A finished entry stands still, so a batch can share one test and need not copy its state.
        return in_any_element(state[1][1] <= last)

    zero = jnp.zeros_like(age)
    state = jnp.zeros(size * age.size), jnp.stack([zero, zero + 1, zero, delay.locate(age)])
    return jax.lax.while_loop(unfinished, advance, state)[0].reshape(size, age.size)


def survivals(tables: list[Table], age: Array) -> Array:
    """Several survival functions at the same ages, through one piece of code."""
    return jax.vmap(Table.sf, (0, None))(stack(tables), age)


def sum_survival(onset: Table, delay: Table, age: Array) -> Array:
    """P(onset + delay > age), at a vector of ages."""
    begun = joint_survival(onset, delay, age, lambda _: age, jnp.ones(age.size, jnp.int32), 2)[1]
    waiting, running = survivals([onset, delay], age)
    return waiting + onset.at_zero * running + begun
