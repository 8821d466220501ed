"""The best policies of one model: every control state and interval count, each solved exactly."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.module import is_valid, replace
from ..._numerics.status import Status, first_status
from ..._numerics.tracing import by_precision, is_traced
from ..._numerics.trees import take
from ...decisions.constraints import Constraint
from ...decisions.optimiser import as_optimum
from ...decisions.outcomes import Optimum, blank_failures
from ...decisions.spaces import Between, OneOf, is_searched, ranges_of
from . import cycles
from .branching import best_maps
from .iteration import Solution
from .outcomes import Averages, Totals, outcome_of
from .policy import MAX_INTERVALS, MultiLevel, admits
from .problems import Problem, pose
from .system import System

_FEW_INTERVALS = 16


def listed_intervals(space: MultiLevel) -> tuple[MultiLevel, int]:
    """The space with a concrete range of intervals as a list, and a bound on their number."""
    field = space.intervals
    if is_traced(field):
        return space, MAX_INTERVALS
    field = jax.device_get(field)
    most = max(np.max(leaf) for leaf in jax.tree.leaves(field))
    if isinstance(field, Between) and field.low.ndim == field.high.ndim == 0:
        space = replace(space, intervals=_listed("intervals", field))
    # Two sizes only, so that a new value seldom recompiles.
    return space, _FEW_INTERVALS if most <= _FEW_INTERVALS else MAX_INTERVALS


def listed_choices(space: MultiLevel) -> MultiLevel:
    """The space with a list for each range, for a search that can only try every policy."""
    if any(is_searched(targets) for _, targets in space._maps()):
        raise TypeError(
            "an Ensemble cannot search restoration maps: give a space with fixed ones, as in "
            "MultiLevel(Between(1, 3), Between(1, 12), restore=0)"
        )
    return replace(space, **{name: _listed(name, part) for name, part in ranges_of(space).items()})


def _listed(name: str, bounds: Between) -> OneOf:
    counts = np.arange(math.ceil(float(bounds.low)), math.floor(float(bounds.high)) + 1)
    if counts.size == 0:
        raise ValueError(f"MultiLevel.{name} must be a range that holds a whole number")
    return OneOf(counts)


def _plans(space: MultiLevel, most: int) -> Array:
    """The interval counts to try, in rising order and each once. 0 marks an unused place."""
    field = space.intervals
    if isinstance(field, Between):
        return jnp.where(admits(field, counts := jnp.arange(1, most + 1)), counts, 0)
    counts = field.values if isinstance(field, OneOf) else field[None]
    counts = jnp.sort(jnp.clip(counts.astype(int), 0, most))
    return jnp.where(jnp.diff(counts, prepend=0) > 0, counts, 0)


def _allowed(space: MultiLevel, possible: np.ndarray, control_state: Array) -> Array:
    """The starts that each origin may choose. An origin that cannot occur has state 0."""
    origins, count = possible.shape
    starts = jnp.arange(count)
    maps = [
        admits(targets, starts) if is_searched(targets) else targets[:, None] == starts
        for _, targets in space._maps()
    ]
    maps = jnp.stack([jnp.broadcast_to(own, (count + 1, count)) for own in maps], axis=1)
    wished = jnp.vstack([maps.reshape(-1, count), admits(space.purchase, starts)])
    ends = jnp.arange(origins)[:, None] // 2 >= control_state
    return jnp.where(ends, wished & possible & (starts < control_state), starts == 0)


def search(
    system: System,
    space: MultiLevel,
    objective: Callable[[Any], Array],
    constraints: Sequence[Constraint],
    most: int,
    count: int,
) -> Optimum[Any]:
    """The `count` best policies along a first axis, with at most `most` intervals."""
    possible, ways, rate = system.layout.offers.possible, system.restorations, system.rate
    origins, starts = possible.shape
    counts, levels = _plans(space, most), np.arange(1, starts + 1)
    stays = system.sojourns(counts, most)
    highest = jnp.where(admits(space.control_state, levels), levels, 0).max()
    soundness = first_status(
        (~is_valid(constraints), Status.INVALID_INPUT),
        otherwise=system.status(space, stays, highest),
    )

    def by_plan(control_state: Array) -> Totals:
        return jax.vmap(system.runs, (-1, None, None))(stays.stay, stays.uptime, control_state)

    # There is one problem for each control state and number of intervals.
    control_states, intervals = np.repeat(levels, counts.size), jnp.tile(counts, starts)
    runs = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), jax.vmap(by_plan)(levels))

    def measure(averages: Averages) -> Array:
        outcome = outcome_of(averages)
        # A limit that equals a policy's own value admits it, in spite of rounding.
        slack = by_precision(2e-9, 1e-6)
        excesses = [jnp.ravel(limit._excess(outcome) - slack) for limit in constraints]
        return jnp.concatenate([objective(outcome)[None], *excesses]).astype(float)

    def kinds(run: Totals, origin: Array, start: Array) -> Averages:
        totals = cycles.cycle(run, ways, rate, origin, start)
        return cycles.unmixed(totals, start)

    def one_problem(own: tuple[Totals, Array]) -> Problem:
        run, control_state = own
        exits = jnp.pad(run.p_exit.reshape(starts, -1), ((0, 0), (0, 1)))
        # No map starts at or above the control state. Such rows only have to be harmless.
        below = jnp.arange(starts)[:, None] < control_state
        exits = jnp.where(below, exits / exits.sum(axis=1, keepdims=True), exits[0])
        every = kinds(run, *jnp.indices((origins, starts)))
        return pose(every, exits, _allowed(space, possible, control_state), measure)

    def measure_map(problem: Array, solution: Solution) -> Array:
        run = take(runs, problem)
        return measure(
            cycles.mix(kinds(run, jnp.arange(origins), solution.targets), solution.shares)
        )

    problems = jax.lax.map(one_problem, (runs, control_states))
    usable = admits(space.control_state, control_states) & (intervals > 0) & soundness.ok
    usable &= problems.allowed.any(axis=2).all(axis=1)
    board = best_maps(problems, usable, measure_map, count)

    control_state, chosen = jnp.asarray(control_states)[board.problem], intervals[board.problem]
    states = jnp.arange(starts + 1)[:, None]
    maps = board.targets[:, :-1].reshape(count, -1, 2)
    maps = jnp.where(states >= control_state[:, None, None], maps, states)
    fields = (control_state, chosen, maps[..., 0], maps[..., 1], board.targets[:, -1])
    policy = MultiLevel(*(field.astype(jnp.int32) for field in fields))

    fewest, largest = jnp.where(intervals > 0, intervals, MAX_INTERVALS).min(), intervals.max()
    on_bound = (fewest < largest) & ((chosen == largest) | ((chosen == fewest) & (fewest > 1)))
    held_back = board.value[0] - board.least > by_precision(1e-10, 1e-5) * jnp.abs(board.least)
    status = first_status(
        (~soundness.ok, soundness),
        (~board.converged, Status.NOT_CONVERGED),
        (board.value == jnp.inf, Status.INFEASIBLE),
        (jnp.arange(count) > 0, Status.OK),
        (held_back, Status.CONSTRAINED),
        (on_bound, Status.ON_BOUND),
        otherwise=Status.OPTIMAL,
    )

    def outcome(policy: MultiLevel, problem: Array, status: Status) -> Any:
        run = take(runs, problem)
        status = first_status((status.ok, Status.OK), otherwise=status)
        return system.priced(system.long_run(run, policy), status)

    outcomes = blank_failures(jax.vmap(outcome)(policy, board.problem, status))
    best = as_optimum(policy, outcomes, status)
    # Integers have no NaN: -1 marks the lack of a policy.
    policy = jax.tree.map(lambda leaf: jnp.where(best.status.ok, leaf.T, -1).T, policy)
    return replace(best, policy=policy)
