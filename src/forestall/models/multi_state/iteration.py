"""Policy iteration over cycles: the restoration map that minimises a ratio of expectations."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.tracing import by_precision

_MAX_STEPS = 200


class Solution(NamedTuple):
    """A start for each origin, and the share of cycles that come from each."""

    targets: Array
    shares: Array
    converged: Array


def iterate(exits: Array, cost: Array, length: Array, allowed: Array, targets: Array) -> Solution:
    """Minimise the long-run ratio of `cost` to `length`, starting from `targets`.

    `exits` has the probability of each origin after each start. The other matrices have a row
    for each origin and a column for each start. The last origin is the first purchase.

    A cycle is followed by a fresh purchase with a tiny probability. That gives every map one
    closed class, and makes the purchase a decision like the others: of the states that lead to
    the best long run, it picks the one with the least relative value.
    """
    starts, origins = exits.shape
    renewal, slack = by_precision(1e-9, 1e-5), by_precision(1e-13, 2e-6)
    leaky = (exits * (1 - renewal)).at[:, -1].add(renewal)
    rows = jnp.arange(origins)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        targets, _, _, count = state
        steps = leaky @ jax.nn.one_hot(targets, starts)
        fundamental = jnp.linalg.inv(jnp.eye(starts) - steps + 1 / starts)
        p_start = fundamental.mean(axis=0)
        shares = p_start @ leaky
        ratio = (shares @ cost[rows, targets]) / (shares @ length[rows, targets])
        surplus = cost - ratio * length
        relative_value = fundamental @ (leaky @ surplus[rows, targets])
        score = jnp.where(allowed, surplus + relative_value, jnp.inf)
        noise = slack * (jnp.abs(cost) + jnp.abs(ratio) * length + jnp.abs(relative_value).max())
        best = jnp.argmin(score, axis=1)
        better = (score + noise)[rows, best] < (score - noise)[rows, targets]
        return jnp.where(better, best, targets), p_start, better.any(), count + 1

    targets = jnp.where(allowed[rows, targets], targets, jnp.argmax(allowed, axis=1))
    state = (targets, jnp.zeros(starts), jnp.array(True), jnp.array(0))
    targets, p_start, changed, _ = jax.lax.while_loop(
        lambda state: state[2] & (state[3] < _MAX_STEPS), improve, state
    )
    # Starts that only the tiny probability keeps alive have no share in the long run.
    reach = _reach(exits, targets)
    lasting = reach[targets[-1]] & jnp.all(reach.T | ~reach, axis=1)
    p_start = jnp.where(lasting, jnp.maximum(p_start, jnp.finfo(float).eps ** 2), 0.0)
    return Solution(targets, p_start @ exits / p_start.sum(), ~changed)


def _reach(exits: Array, targets: Array) -> Array:
    """Whether each start can lead to each start, in any number of cycles."""
    starts = len(exits)
    reach = (exits > 0) @ jax.nn.one_hot(targets, starts) + jnp.eye(starts)
    for _ in range(math.ceil(math.log2(starts))):
        reach = jnp.minimum(reach @ reach, 1.0)
    return reach > 0


def has_one_class(exits: Array, usable: Array) -> Array:
    """Whether any two usable starts share an exit, so that no map can split the chain."""
    meets = (exits > 0) @ (exits > 0).T
    return jnp.all(meets | ~usable | ~usable[:, None])


def visited_origins(exits: Array, targets: Array) -> Array:
    """Which origins occur at all, the first purchase included."""
    return (_reach(exits, targets)[targets[-1]] @ (exits > 0)).at[-1].set(True)
