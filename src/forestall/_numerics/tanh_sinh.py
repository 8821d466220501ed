"""Many integrals over (0, 1) at once, with singular ends allowed, refined until all settle."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.tracing import as_float, by_precision

NODES = 22
_BLOCKS = 64
_REACH = 3.4
_STEP = 2 * _REACH / NODES
# Nodes beyond each end. They reach the mass of x**power for any power above 1e-4.
_BEYOND = 32
# The share of the interval that the rule leaves out at each end.
MARGIN = math.exp(-math.pi * math.sinh(_REACH))


class Nodes(NamedTuple):
    """Points of (0, 1) by their distance from each end, both exact, and their weights.

    `offset` is the share of a step by which this block's even grid is shifted.
    """

    left: Array
    right: Array
    weight: Array
    offset: Array


def _blocks() -> Nodes:
    # Bit-reversed offsets, so that the first 2**k blocks together are an even grid.
    bits = _BLOCKS.bit_length() - 1
    offsets = np.array([int(f"{block:0{bits}b}"[::-1], 2) for block in range(_BLOCKS)]) / _BLOCKS
    t = _STEP * (np.arange(NODES) + offsets[:, None]) - _REACH
    left, right = (1 / (1 + np.exp(sign * np.pi * np.sinh(t))) for sign in (-1, 1))
    return Nodes(*map(as_float, (left, right, _STEP * np.pi * np.cosh(t) * left * right, offsets)))


def margin_weight(nodes: Nodes, power: Array, *, left: bool) -> Array:
    """What the rule would give, if it went on, for the `MARGIN` at one end, over its true mass.

    The mass within x of that end grows as x**`power`. A trapezoid rule that stops where its
    integrand has not died away is only of first order. Weighting the margin so completes it.
    """
    first = 1 - nodes.offset if left else nodes.offset
    t, end = _REACH + _STEP * (first + np.arange(_BEYOND)), _REACH + _STEP * _BEYOND

    def mass_beyond(t: Array | float) -> Array:
        return jnp.exp(-power * np.pi * (jnp.sinh(t) - math.sinh(_REACH)))

    return jnp.sum(_STEP * power * np.pi * jnp.cosh(t) * mass_beyond(t)) + mass_beyond(end)


def settle(
    weighted_sum: Callable[[Nodes], Array], rest: Array, *, smooth: Array | bool = True
) -> Array:
    """`rest` plus the integrals, which must be positive. NaN if one of them does not settle.

    If the integrands are `smooth`, each doubling of the nodes squares the error, so a modest
    change shows a far smaller error. At a kink it only quarters it.
    """
    blocks = _blocks()
    tolerance = jnp.where(smooth, by_precision(3e-4, 3e-3), by_precision(3e-6, 3e-4))

    def add_block(state: tuple[Array, ...]) -> tuple[Array, ...]:
        used, total, earlier, _ = state
        total += weighted_sum(jax.tree.map(lambda table: table[used], blocks))
        used += 1
        complete = used & (used - 1) == 0
        estimate = jax.lax.stop_gradient(rest + total / used)
        settled = jnp.all(jnp.abs(estimate - earlier) < tolerance * estimate)
        stop = (complete & settled) | ~jnp.isfinite(estimate.sum())
        return used, total, jnp.where(complete, estimate, earlier), stop

    zeros = jnp.zeros_like(rest)
    used, total, _, settled = jax.lax.while_loop(
        lambda state: ~state[3] & (state[0] < _BLOCKS),
        add_block,
        (jnp.asarray(0), zeros, zeros, jnp.asarray(False)),
    )
    return jnp.where(settled, rest + total / used, jnp.nan)
