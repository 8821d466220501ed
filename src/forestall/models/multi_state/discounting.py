"""The cost rate of the endless chain of cycles, with each payment discounted to time 0."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...decisions.ledger import annuity
from .money import Restorations
from .outcomes import Runs

# A start that is left less often than this, per cycle, is never left.
_NEVER = 2.0**-56


class Chain(NamedTuple):
    """Runs and restorations in turn. A worth is a discount factor, times the chance of its event.

    Money and time are discounted to the beginning of the run or the restoration. The last origin
    is the first unit, which is already paid for and in place.
    """

    exit_worth: Array  # (start, origin)
    run_cost: Array  # (start,)
    run_time: Array
    restored_worth: Array  # (origin, start)
    restoration_cost: Array
    restoration_time: Array
    rate: Array

    @classmethod
    def of(cls, runs: Runs, ways: Restorations, rate: Array) -> "Chain":
        cost, time = (part.at[-1].set(0.0) for part in (ways.cost + ways.penalty, ways.time))
        exits = jnp.pad(runs.exit_worth.reshape(len(runs.time_worth), -1), ((0, 0), (0, 1)))
        worth = jnp.exp(-between_cycles(rate) * time)
        return cls(exits, runs.totals.cost, runs.time_worth, worth, cost, annuity(rate, time), rate)

    def cost_rate(self, targets: Array) -> Array:
        """The cost rate when each origin is restored to its entry of `targets`."""
        chosen = jax.nn.one_hot(targets, len(self.run_cost))
        cost = self.run_cost + self.exit_worth @ (chosen * self.restoration_cost).sum(axis=1)
        time = self.run_time + self.exit_worth @ (chosen * self.restoration_time).sum(axis=1)
        steps = self.exit_worth @ (chosen * self.restored_worth)
        return equivalent_rate(steps, cost, time, self.rate, targets[-1])


def between_cycles(rate: Array) -> Array:
    """The rate at which later cycles count less.

    Where inflation outruns discount the present cost is infinite, and all cycles count alike.
    """
    return jnp.where(rate < 0, 0.0, rate)


def equivalent_rate(steps: Array, cost: Array, time: Array, rate: Array, first: Array) -> Array:
    """`rate * V[first]`, where `V = cost + steps @ V`, and its limit at a rate of 0.

    Each row of `steps` falls short of 1 by `rate * time`. That allows state reduction (Grassmann,
    Taksar and Heyman 1985), which subtracts nothing and so stays accurate as the rate vanishes.
    It does not matter how a row is scaled, with its cost and its time.
    """
    size, rate = len(cost), between_cycles(rate)
    others = 1 - jnp.eye(size, size + 2)

    def bypass(rows: Array, start: Array) -> tuple[Array, None]:
        leaving = rows[start, :size].sum()
        passing = leaving > _NEVER
        visits = rows[:, start] / jnp.where(passing, leaving + rate * rows[start, -1], 1.0)
        reduced = (rows.at[:, start].set(0.0) + visits[:, None] * rows[start]) * others
        return jnp.where(passing, reduced, rows), None

    rows, _ = jax.lax.scan(bypass, jnp.column_stack([steps, cost, time]) * others, jnp.arange(size))
    # The steps that remain lead to starts that are never left, each with a cost rate of its own.
    own = rows[:, -2] / jnp.where(rows[:, -1] == 0, 1.0, rows[:, -1])
    steps, (cost, time) = rows[first, :size], rows[first, size:]
    ending = steps.sum() + rate * time
    ending = jnp.where(ending == 0, 1.0, ending)
    base = jnp.where(steps.sum() > _NEVER, 0.0, own[first])
    return (
        base + (jnp.where(steps.sum() > _NEVER, rate * cost, 0.0) + steps @ (own - base)) / ending
    )
