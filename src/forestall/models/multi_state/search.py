"""The best policies of one model: every control state and interval count, each solved exactly."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import is_valid, replace
from ..._base.status import Status, first_status
from ..._base.tracing import by_precision, is_traced
from ..._base.trees import select, take
from ..._runtime.derivatives import in_any_element
from ...decisions.constraints import Constraint
from ...decisions.optimiser import as_optimum
from ...decisions.outcomes import Optimum, blank_failures
from ...decisions.spaces import Between, OneOf, is_searched, ranges_of
from . import cycles
from .branching import Board, best_maps
from .discounting import Chain
from .inspections import Stay
from .iteration import Solution
from .outcomes import Averages, Runs, Totals, outcome_of
from .policy import MAX_INTERVALS, MultiLevel, admits
from .problems import Problem, pose
from .system import System

_FEW_INTERVALS = 16
# A search that widens forecasts the plans with so many more intervals than it has tried.
_FORECASTS = (1, 3, 9, 27, 88)
# The forecast follows the trend of this many of the last plans, which evens out their rounding.
_TREND = 3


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


def _with_forecasts(stay: Stay, largest: Array) -> Stay:
    """The stays of consecutive plans up to `largest` intervals, and then those of `_FORECASTS`.

    Each further inspection catches fewer faults than the one before. So a straight line, followed
    until no fault is missed, shows more inspections at their best.
    """
    last = take(stay, (..., slice(-1, None)))
    trend = jax.tree.map(
        lambda leaf: (leaf[..., -1:] - leaf[..., -1 - _TREND, None]) / _TREND, stay
    )
    further = jnp.clip(np.array(_FORECASTS, float), 0, MAX_INTERVALS - largest)
    useful = jnp.where(trend.missed < 0, jnp.minimum(further, -last.missed / trend.missed), further)

    def extended(name: str, known: Array, value: Array, slope: Array) -> Array:
        steps = useful if "acted" in name or "missed" in name or "action" in name else further
        return jnp.concatenate([known, jnp.maximum(value + steps * slope, 0.0)], axis=-1)

    return Stay._make(map(extended, Stay._fields, stay, last, trend))


class _Progress(NamedTuple):
    """The board, with each place's control state, intervals and runs, after some plans."""

    board: Board
    places: tuple[Array, Array, Runs]
    soundness: Status
    counts: Array  # the next plans
    goes_on: Array


def search(
    system: System,
    space: MultiLevel,
    objective: Callable[[Any], Array],
    constraints: Sequence[Constraint],
    *,
    most: int,
    count: int,
    widen: bool,
) -> Optimum[Any]:
    """The `count` best policies along a first axis, with at most `most` intervals.

    With `widen`, as many plans again follow those of `space`, while a forecast promises a gain.
    """
    possible, ways, rate = system.layout.offers.possible, system.restorations, system.rate
    origins, starts = possible.shape
    first, levels = _plans(space, most), np.arange(1, starts + 1)
    highest = jnp.where(admits(space.control_state, levels), levels, 0).max()
    # There is one problem for each control state and plan.
    plans = first.size + widen * len(_FORECASTS)
    control_states = jnp.asarray(np.repeat(levels, plans))
    is_forecast = np.tile(np.arange(plans) >= first.size, starts)

    def measure(averages: Averages) -> Array:
        outcome = outcome_of(averages)
        # A limit that equals a policy's own value admits it, in spite of rounding.
        slack = by_precision(2e-9, 1e-6)
        excesses = [jnp.ravel(limit._excess(outcome) - slack) for limit in constraints]
        return jnp.concatenate([objective(outcome)[None], *excesses]).astype(float)

    def kinds(run: Totals, origin: Array, start: Array) -> Averages:
        return cycles.unmixed(cycles.cycle(run, ways, rate, origin, start), start)

    def one_problem(own: tuple[Runs, Array, Array]) -> Problem:
        runs, control_state, is_forecast = own
        # No map starts at or above the control state. Such rows only have to be harmless.
        runs = take(runs, jnp.where(jnp.arange(starts) < control_state, jnp.arange(starts), 0))
        exits = jnp.pad(runs.totals.p_exit.reshape(starts, -1), ((0, 0), (0, 1)))
        exits /= exits.sum(axis=1, keepdims=True)
        every = kinds(runs.totals, *jnp.indices((origins, starts)))
        allowed = _allowed(space, possible, control_state)
        return pose(every, exits, Chain.of(runs, ways, rate), allowed, measure, is_forecast)

    def add_plans(state: _Progress) -> _Progress:
        counts = jnp.where(state.counts <= most, state.counts, 0)
        stays = system.sojourns(counts, most)
        soundness = first_status(
            (~state.soundness.ok | ~state.goes_on, state.soundness),
            otherwise=system.status(space, stays, highest),
        )
        stay = _with_forecasts(stays.stay, counts.max()) if widen else stays.stay
        intervals = jnp.tile(jnp.pad(counts, (0, plans - first.size), mode="edge"), starts)
        by_plan = jax.vmap(system.runs, (-1, None, None))
        runs = jax.vmap(by_plan, (None, None, 0))(stay, stays.uptime, levels)
        runs = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), runs)
        problems = jax.lax.map(one_problem, (runs, control_states, is_forecast))

        def measure_map(problem: Array, solution: Solution) -> Array:
            own = kinds(take(runs.totals, problem), jnp.arange(origins), solution.targets)
            cost_rate = take(problems.chain, problem).cost_rate(solution.targets)
            return measure(cycles.mix(own, solution.shares)._replace(cost_rate=cost_rate))

        usable = admits(space.control_state, control_states) & (intervals > 0)
        usable &= problems.allowed.any(axis=2).all(axis=1) & soundness.ok & state.goes_on
        board = best_maps(problems, usable, measure_map, state.board)
        new = take((control_states, intervals, runs), board.problem)
        places = jax.vmap(select)(board.problem < 0, state.places, new)
        # A forecast multiplies the integrals' error, so a smaller gain than this is none.
        worst = board.value.max()
        promising = board.forecast < worst * (1 - by_precision(1e-7, 1e-4) * jnp.sign(worst))
        return _Progress(board, places, soundness, state.counts + first.size, promising)

    places = jnp.ones(count, int), jnp.ones(count, int), Runs.blank(count, starts)
    soundness = first_status((~is_valid(constraints), Status.INVALID_INPUT))
    state = _Progress(Board.empty(count, origins), places, soundness, first, jnp.array(True))
    if widen:
        # A batch goes on together, so that it can share the plans and their integrals.
        state = jax.lax.while_loop(lambda state: in_any_element(state.goes_on), add_plans, state)
    else:
        state = add_plans(state)
    board, soundness, order = state.board, state.soundness, jnp.argsort(state.board.value)
    value, targets, (control_state, chosen, runs) = take(
        (board.value, board.targets, state.places), order
    )
    states = jnp.arange(starts + 1)[:, None]
    maps = targets[:, :-1].reshape(count, -1, 2)
    maps = jnp.where(states >= control_state[:, None, None], maps, states)
    fields = (control_state, chosen, maps[..., 0], maps[..., 1], targets[:, -1])
    policy = MultiLevel(*(field.astype(jnp.int32) for field in fields))

    fewest, largest = jnp.where(first > 0, first, most).min(), most if widen else first.max()
    on_bound = (fewest < largest) & ((chosen == largest) | ((chosen == fewest) & (fewest > 1)))
    held_back = value[0] - board.least > by_precision(1e-10, 1e-5) * jnp.abs(board.least)
    status = first_status(
        (~soundness.ok, soundness),
        (~board.converged, Status.NOT_CONVERGED),
        (value == jnp.inf, Status.INFEASIBLE),
        (jnp.arange(count) > 0, Status.OK),
        (held_back, Status.CONSTRAINED),
        (on_bound, Status.ON_BOUND),
        otherwise=Status.OPTIMAL,
    )

    def outcome(policy: MultiLevel, run: Runs, status: Status) -> Any:
        status = first_status((status.ok, Status.OK), otherwise=status)
        return system.priced(system.long_run(run, policy), status)

    outcomes = blank_failures(jax.vmap(outcome)(policy, runs, status))
    best = as_optimum(policy, outcomes, status)
    # Integers have no NaN: -1 marks the lack of a policy.
    policy = jax.tree.map(lambda leaf: jnp.where(best.status.ok, leaf.T, -1).T, policy)
    return replace(best, policy=policy)
