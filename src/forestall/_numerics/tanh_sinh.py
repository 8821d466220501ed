"""Many integrals over (0, 1) at once, with singular ends allowed, refined until all settle."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .tracing import as_float, by_precision

NODES = 22
_BLOCKS = 64
_REACH = 3.4
# The share of the interval that the rule leaves out at each end.
MARGIN = math.exp(-math.pi * math.sinh(_REACH))


class Nodes(NamedTuple):
    """Points of (0, 1) by their distance from each end, both exact, and their weights."""

    left: Array
    right: Array
    weight: Array


def _blocks() -> Nodes:
    # Bit-reversed offsets, so that the first 2**k blocks together are an even grid.
    bits = _BLOCKS.bit_length() - 1
    offsets = np.array([int(f"{block:0{bits}b}"[::-1], 2) for block in range(_BLOCKS)]) / _BLOCKS
    step = 2 * _REACH / NODES
    t = step * (np.arange(NODES) + offsets[:, None]) - _REACH
    left, right = (1 / (1 + np.exp(sign * np.pi * np.sinh(t))) for sign in (-1, 1))
    return Nodes(*map(as_float, (left, right, step * np.pi * np.cosh(t) * left * right)))


def settle(weighted_sum: Callable[[Nodes], Array], rest: Array, *, smooth: bool = True) -> Array:
    """`rest` plus the integrals, which must be positive. NaN if one of them does not settle.

    If the integrands are `smooth`, each doubling of the nodes squares the error, so a modest
    change shows a far smaller error. At a kink it only quarters it.
    """
    blocks = _blocks()
    tolerance = by_precision(3e-4, 3e-3) if smooth else by_precision(3e-6, 3e-4)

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
