"""Policy iteration over cycles: the restoration map that minimises a ratio of expectations."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import by_precision, float_info
from .discounting import Chain, between_cycles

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
    leaky = (exits * (1 - _renewal())).at[:, -1].add(_renewal())
    targets, p_start, converged = _improve(
        leaky, jnp.ones_like(cost), cost, length, allowed, targets
    )
    # Starts that only the tiny probability keeps alive have no share in the long run.
    reach = _reach(exits, targets)
    lasting = reach[targets[-1]] & jnp.all(reach.T | ~reach, axis=1)
    p_start = jnp.where(lasting, jnp.maximum(p_start, float_info().eps ** 2), 0.0)
    return Solution(targets, p_start @ exits / p_start.sum(), converged)


def cheapest(chain: Chain, allowed: Array, targets: Array) -> tuple[Array, Array]:
    """The map with the least discounted cost rate, starting from `targets`, and if it converged.

    Discounting is the same as starting afresh, with a unit that is paid for, at the discount
    rate. So this too is a long-run ratio. A tiny further rate gives every map one closed class.
    """
    tiny = _renewal() / jnp.maximum(chain.run_time.max(), chain.restoration_time.max())
    leaky = chain.exit_worth.at[:, -1].set((between_cycles(chain.rate) + tiny) * chain.run_time)
    scale, kept = leaky.sum(axis=1), chain.restored_worth * (1 - tiny * chain.restoration_time)
    cost = chain.restoration_cost + kept * (chain.run_cost / scale)
    length = chain.restoration_time + kept * (chain.run_time / scale)
    targets, _, converged = _improve(leaky / scale[:, None], kept, cost, length, allowed, targets)
    return targets, converged


def _renewal() -> float:
    """A chance per cycle that changes no result, and yet is not lost in rounding."""
    return by_precision(1e-9, 1e-5)


def _improve(
    exits: Array, kept: Array, cost: Array, length: Array, allowed: Array, targets: Array
) -> tuple[Array, Array, Array]:
    """Howard's policy iteration: the best map, each start's share under it, and if it converged.

    A restoration leads to its start with probability `kept`, and otherwise to the last origin.
    """
    starts, origins = exits.shape
    rows, slack = jnp.arange(origins), by_precision(1e-13, 2e-6)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        targets, _, _, count = state
        chosen = jax.nn.one_hot(targets, starts)
        lost = (chosen * (1 - kept)).sum(axis=1)

        def paid(table: Array) -> Array:
            own = table[rows, targets]
            return exits @ (own + lost * own[-1])

        steps = exits @ (chosen * kept + lost[:, None] * chosen[-1])
        fundamental = jnp.linalg.inv(jnp.eye(starts) - steps + 1 / starts)
        p_start = fundamental.mean(axis=0)
        ratio = (p_start @ paid(cost)) / (p_start @ paid(length))
        surplus = cost - ratio * length
        relative_value = fundamental @ paid(surplus)
        afresh = (surplus[-1] + relative_value)[targets[-1]]
        score = jnp.where(allowed, surplus + kept * relative_value + (1 - kept) * afresh, jnp.inf)
        noise = slack * (jnp.abs(cost) + jnp.abs(ratio) * length + jnp.abs(relative_value).max())
        best = jnp.argmin(score, axis=1)
        better = (score + noise)[rows, best] < (score - noise)[rows, targets]
        return jnp.where(better, best, targets), p_start, better.any(), count + 1

    targets = jnp.where(allowed[rows, targets], targets, jnp.argmax(allowed, axis=1))
    state = (targets, jnp.zeros(starts), jnp.array(True), jnp.array(0))
    targets, p_start, changed, _ = jax.lax.while_loop(
        lambda state: state[2] & (state[3] < _MAX_STEPS), improve, state
    )
    return targets, p_start, ~changed & jnp.isfinite(p_start).all()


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
