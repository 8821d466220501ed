"""Policy iteration (Howard 1960) for the least ratio of a cycle's cost to its length.

A table cannot tell apart the ages within one of its rows, nor the true wears behind one noisy
reading. Each action is then scored by its mean over those, weighted by how often the present rule
meets them (Jaakkola, Singh and Jordan 1995). That finds a local optimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._base.tracing import as_float, by_precision
from ...._base.trees import select
from ...._runtime.derivatives import in_any_element
from .chain import Chain, Grid
from .wear import Wear

_MAX_ITERATIONS = 80
# After so many iterations, a rule that cannot see the whole state moves only part of the way: half,
# and later the second number over the count. Full steps can swing back and forth for ever.
_FULL_STEPS, _SLOWING = 4, 5.0
# Readings are scored as far beyond the grid as an error of this chance takes them.
_RARE_ERROR = 1e-4
# A handicap, in cycle costs, that no action overcomes.
_CLOSED = 1e12


class Sight(NamedTuple):
    """What a rule sees: one of `rows` groups of ages, and the nearest of some `readings`.

    `likelihood` is the chance of each reading at each node, or None if readings are exact.
    """

    rows: int
    readings: Array
    likelihood: Array | None

    @classmethod
    def of(cls, wear: Wear, grid: Grid, rows: int) -> "Sight":
        if wear.noise is None:
            return cls(rows, grid.nodes, None)
        ends = (
            grid.nodes[0] + wear.noise.ppf(_RARE_ERROR),
            wear.failure + wear.noise.isf(_RARE_ERROR),
        )
        readings = jnp.linspace(*ends, grid.nodes.size)
        # A node stands for the wear around it, which counts if the noise is narrower than that.
        around = grid.nodes + grid.spacing * as_float([[-3 / 8], [-1 / 8], [1 / 8], [3 / 8]])
        borders = (readings[1:] + readings[:-1])[:, None, None] / 2
        below = wear.noise.cdf(borders - around).mean(axis=1)
        return cls(rows, readings, jnp.diff(below, axis=0, prepend=0.0, append=1.0))

    def is_complete(self) -> bool:
        return self.rows == 1 and self.likelihood is None

    def mean(self, table: Array, visits: Array) -> Array:
        """From a table by age, action and node to its mean by row, action and reading."""
        if self.is_complete():
            return table
        # A state that the rule never meets still needs an action, for units already in service.
        weights = (jnp.maximum(visits, 0.0) + by_precision(1e-10, 1e-5) * visits.max() + 1e-20)[
            :, None
        ]
        sums = jnp.concatenate([weights * table, weights], axis=1)
        sums = sums.reshape(self.rows, -1, *sums.shape[1:]).sum(axis=1)
        sums = sums if self.likelihood is None else sums @ self.likelihood.T
        return sums[:, :-1] / jnp.maximum(sums[:, -1:], 1e-30)

    def by_state(self, shares: Array, ages: int) -> Array:
        """From shares by row, action and reading to those by age, action and node."""
        shares = shares if self.likelihood is None else shares @ self.likelihood
        return jnp.repeat(shares, ages // self.rows, axis=0)


class Limits(NamedTuple):
    """Which waits are open.

    Attributes:
        later: Those that may follow a reading.
        max_risk: The cap on the chance of failure within a wait.
        worn: For exact readings, the wear at which each row's waits meet the cap.
    """

    later: Array
    max_risk: Array | None
    worn: Array | None


class Choice(NamedTuple):
    """Each row's action at each reading, and how far toward the next reading it holds."""

    actions: Array
    reach: Array

    @classmethod
    def best(cls, scores: Array, slack: Array | None) -> "Choice":
        """The least of `scores`, by row, action and reading, among those with `slack` ≥ 0."""
        actions = jnp.argmin(scores if slack is None else jnp.where(slack >= 0, scores, jnp.inf), 1)

        def ends(table: Array, actions: Array) -> tuple[Array, Array]:
            """An action's entries at the two ends of each step."""
            parts = (table[..., :-1], table[..., 1:])
            left, right = (jnp.take_along_axis(part, actions[:, None], 1)[:, 0] for part in parts)
            return left, right

        own, following = ends(scores, actions[:, :-1]), ends(scores, actions[:, 1:])
        reach = _crossing(following[0] - own[0], following[1] - own[1])
        # The parabolas through the neighbouring readings place the crossing better.
        bends = jnp.pad(jnp.diff(scores, 2), [(0, 0), (0, 0), (1, 1)], mode="edge")
        bend = sum(ends(bends, actions[:, 1:])) - sum(ends(bends, actions[:, :-1]))
        sag = reach * (1 - reach) * bend / 4
        reach = _crossing(following[0] - own[0] - sag, following[1] - own[1] - sag)
        if slack is not None:
            opens = _crossing(*(-end for end in ends(slack, actions[:, 1:])))
            reach = jnp.minimum(jnp.maximum(reach, opens), _crossing(*ends(slack, actions[:, :-1])))
        return cls(actions, reach)

    def shares(self, count: int) -> Array:
        """The share of each of `count` actions in the readings nearest to each reading."""
        actions = jnp.pad(self.actions, [(0, 0), (1, 1)], mode="edge")[:, None]
        reach = jnp.pad(self.reach, [(0, 0), (1, 1)], constant_values=0.5)[:, None]
        before, after = jnp.maximum(reach[..., :-1] - 0.5, 0), jnp.maximum(0.5 - reach[..., 1:], 0)
        parts = (
            (before, actions[..., :-2]),
            (1 - before - after, actions[..., 1:-1]),
            (after, actions[..., 2:]),
        )
        return sum(
            jnp.where(action == jnp.arange(count)[:, None], share, 0.0) for share, action in parts
        ) + jnp.zeros(())


def _crossing(left: Array, right: Array) -> Array:
    """The share of a step over which a straight line stays positive, from its left end on."""
    falls = (left > 0) & (right < 0)
    return jnp.where(
        falls,
        left / jnp.where(falls, left - right, 1.0),
        1.0 * ((left >= 0) & (right >= 0) & (left + right > 0)),
    )


class Solution(NamedTuple):
    """A rule on the grid.

    Attributes:
        choice: What follows a reading.
        first: The index of the first wait.
        cost_rate: As the grid estimates it.
        capped: Whether the cap rules out an action that would be better.
        visits: How often a cycle meets each age and node, if asked for.
        shares: Those of the actions there.
    """

    choice: Choice
    first: Array
    cost_rate: Array
    capped: Array
    visits: Array
    shares: Array


def iterate(
    chain: Chain,
    grid: Grid,
    sight: Sight,
    waits: Array,
    limits: Limits,
    active: Array,
    *,
    counted: bool,
) -> Solution:
    """Improve the rule that replaces at any reading, until its cost no longer changes."""
    ages, size, complete = grid.ages.size, grid.nodes.size, sight.is_complete()
    open_first = jnp.ones(waits.size, bool)
    if limits.max_risk is not None:
        open_first &= chain.risk[0, :, grid.origin] <= limits.max_risk * (
            1 + by_precision(1e-10, 1e-4)
        )

    def slack_of(visits: Array) -> Array | None:
        if limits.max_risk is None:
            return None
        if limits.worn is None:
            slack = jnp.log(limits.max_risk / (sight.mean(chain.risk, visits) + 1e-30))
        else:
            slack = limits.worn[..., None] - sight.readings
        return jnp.pad(slack, [(0, 0), (0, 1), (0, 0)], constant_values=1.0)

    def improve(last: Solution, step: Array) -> Solution:
        def cycles_with(extra: Array) -> tuple[Array, Array]:
            values = chain.values(last.shares, extra[:, None])
            return chain.cycles(values, grid.origin), values

        nothing, visits, pull_back = jnp.zeros((ages, size)), last.visits, None
        if complete and not counted:
            cycles, values = cycles_with(nothing)
        else:
            cycles, pull_back, values = jax.vjp(cycles_with, nothing, has_aux=True)
        cost, length = cycles.T
        first = jnp.argmin(jnp.where(open_first, cost / length, jnp.inf))
        cost_rate = cost[first] / length[first]
        if pull_back is not None:
            # A payment at each visit to a state adds the number of those visits to the cost.
            (visits,) = pull_back(jnp.zeros_like(cycles).at[first, 0].set(1.0))

        scores = sight.mean(chain.scores(values, cost_rate), visits)
        # Of waits that tie, the longest keeps the table short.
        handicap = by_precision(1e-7, 1e-5) * cost[first] * (1 - waits / waits.max())
        handicap = jnp.where(limits.later, handicap, _CLOSED * (1 + cost[first]))
        scores += jnp.pad(handicap, (0, 1))[:, None]
        choice = Choice.best(scores, slack_of(visits))
        capped = jnp.asarray(False)
        if limits.max_risk is not None:
            capped = jnp.any(choice.actions != jnp.argmin(scores, axis=1))
            capped |= first != jnp.argmin(cost / length)
        shares = sight.by_state(choice.shares(waits.size + 1), ages)
        if not complete:
            stride = jnp.where(step < _FULL_STEPS, 1.0, jnp.minimum(0.5, _SLOWING / (step + 1)))
            shares = last.shares + stride * (shares - last.shares)
        return Solution(
            choice, first, jnp.where(open_first.any(), cost_rate, jnp.inf), capped, visits, shares
        )

    def advance(state: tuple[Array, Solution, Array]) -> tuple[Array, Solution, Array]:
        step, last, running = state
        found = improve(last, step)
        tolerance = 1e-5 if complete else by_precision(1e-8 if ages == 1 else 2e-6, 2e-6)
        moved = jnp.abs(found.cost_rate - last.cost_rate) > tolerance * found.cost_rate
        goes_on = running & (moved | (step < 1)) & jnp.isfinite(found.cost_rate)
        return step + 1, select(running, found, last), goes_on

    replacing = jnp.zeros((ages, waits.size + 1, size)).at[:, -1].set(1.0)
    choice = Choice(jnp.zeros((sight.rows, size), int), jnp.zeros((sight.rows, size - 1)))
    nothing = (
        jnp.zeros((), int),
        jnp.full((), jnp.nan, float),
        jnp.asarray(False),
        jnp.zeros((ages, size)),
    )
    return jax.lax.while_loop(
        lambda state: in_any_element(state[2]) & (state[0] < _MAX_ITERATIONS),
        advance,
        (jnp.zeros((), int), Solution(choice, *nothing, replacing), active),
    )[1]
