"""The best intervals at one overhaul time, from tables of each group's cost and risk.

Groups are independent, so one plan tries an interval for every group at once, and a few plans give
a table for each group. Combining the tables predicts every combination of intervals. That leaves
out only how the groups' risks rise and fall together. So the predictions are made optimistic, and
the best of them are evaluated until none can beat the best plan seen (branch and bound).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import replace
from ..._base.tracing import float_info
from ..._base.trees import join, select, take
from ..._runtime.batching import Batched, map_batch
from ...decisions.optimiser.score import Score, score, tie, unusable
from ...decisions.spaces import Between, OneOf
from .outcome import Means, Risk, SafetyOutcome, as_outcome

# A range is tabulated at so many intervals at a time, and the last few such windows are kept.
_WINDOW, _KEPT_WINDOWS = 16, 3
# The logarithmic steps of the windows. The first one moves until the best plan lies inside it.
_STEPS = (0.25, 0.045, 0.008)
_MOST_WINDOWS, _MOST_CHECKS = 60, 5000
# More combinations than the first number are cut down to the second before a further group joins.
_EXHAUSTIVE, _FRONT = 4096, 1024
# The mean of the product of two groups' risks exceeds the product of their means by less than this
# share of it, unless both rise faster than the fifth power of time.
_MOST_COVARIANCE = 2.3
# How much that share may differ between plans that are close to each other.
_NEARBY_COVARIANCE = 0.1
# No refinement mends a limit that the best of a whole range breaks by this share.
FAR_FROM_FEASIBLE = 1.0
# Above this unavailability, shorter intervals may gain little at first and much later.
_MOSTLY_DOWN = 0.3


class Problem(NamedTuple):
    """One element's search at one overhaul time.

    Attributes:
        evaluate: The outcome of a vector of intervals.
        judge: From an outcome, the objective and then the constraints' excesses.
        entries: For each group, its interval, `Between` or `OneOf`.
        centres: For each group, where its first window lies.
        reach: For each group, the interval from which on no test comes before the overhaul, or
            None with no overhaul. This over the interval counts the ticks.
        never: Whether no tests at all compete.
        by_pfh: Whether the limits are on PFH, and not on unavailability.
        doubt: The share by which a prediction may be too high for other reasons.
        chunk: How many plans to evaluate together.
    """

    evaluate: Callable[[Array], SafetyOutcome]
    judge: Callable[[SafetyOutcome], Array]
    entries: tuple[Any, ...]
    centres: Array
    reach: Array | None
    never: bool
    by_pfh: bool
    doubt: Array | float
    chunk: int

    def has_ranges(self) -> bool:
        return any(isinstance(entry, Between) for entry in self.entries)


class Found(NamedTuple):
    """The best plan, and whether every plan that had to be evaluated could be."""

    intervals: Array
    outcome: SafetyOutcome
    score: Score
    complete: Array


class _Table(NamedTuple):
    """Plans along the first axis, and groups along the second."""

    intervals: Array
    risk: Risk
    cost: Array


class _Combinations(NamedTuple):
    """For each: a row of the table for each group, the risk and the cost of independent groups, and
    the sum over pairs of groups of the product of their risks."""

    rows: Array
    risk: Risk
    cost: Array
    pairs: Array


class _Windows(NamedTuple):
    table: _Table
    anchor: SafetyOutcome
    complete: Array
    centres: Array
    # The share by which the best combination breaks a limit.
    excess: Array
    stage: Array
    windows: Array


def best_intervals(problem: Problem, active: Array) -> Found:
    """Search the tables. Nothing is checked or refined unless `active`."""
    table, anchor, complete = _tabulate(problem, active)
    combinations = _combine(problem, table)
    columns = np.arange(len(problem.entries))
    searched = np.array([isinstance(entry, Between | OneOf) for entry in problem.entries])

    def check(state: Any) -> Any:
        best, anchor, intervals, unchecked, _, count = state
        outcome = problem.evaluate(intervals)
        new = Found(intervals, outcome, score(problem.judge(outcome)), outcome.status.ok)
        better = new.score.beats(best.score, tie()) | (count == 0)
        best = select(better, new, best)._replace(complete=best.complete & new.complete)
        is_idle = (count == 0) & problem.never
        anchor = select(is_idle, anchor, outcome)
        index, hope = _most_promising(problem, table, combinations, anchor, unchecked)
        goes_on = hope.beats(best.score, tie()) & ((hope.violation == 0) | is_idle)
        intervals = table.intervals[combinations.rows[index], columns]
        unchecked &= jnp.arange(unchecked.size) != index
        return best, anchor, intervals, unchecked, goes_on & best.complete, count + 1

    unchecked = combinations.cost < jnp.inf
    if problem.never:
        first = jnp.where(searched, jnp.inf, table.intervals[0])
    else:
        index = _most_promising(problem, table, combinations, anchor, unchecked)[0]
        first = table.intervals[combinations.rows[index], columns]
        unchecked &= jnp.arange(unchecked.size) != index
    start = (Found(first, anchor, unusable(), complete), anchor, first, unchecked, active, 0)
    best, *_, goes_on, _ = jax.lax.while_loop(lambda s: s[4] & (s[5] < _MOST_CHECKS), check, start)
    return best._replace(complete=best.complete & ~goes_on)


def _rows(entry: Any) -> int:
    """How many rows of the table a group uses."""
    if isinstance(entry, Between):
        return _WINDOW * _KEPT_WINDOWS
    return entry.values.size if isinstance(entry, OneOf) else 1


def _tabulate(problem: Problem, active: Array) -> tuple[_Table, SafetyOutcome, Array]:
    """The table, the outcome of a plan near the best, and whether all plans could be evaluated."""
    entries, ranged = problem.entries, np.array([isinstance(e, Between) for e in problem.entries])
    size = max(
        _WINDOW if is_range else _rows(e) for e, is_range in zip(entries, ranged, strict=True)
    )
    ends = [(e.low, e.high) if isinstance(e, Between) else (1.0, 1.0) for e in entries]
    low, high = jnp.array(ends).T
    if problem.reach is not None:
        high = jnp.clip(problem.reach, low, high)

    def tabulated(centres: Array, stage: Array) -> tuple[_Table, SafetyOutcome, Array]:
        window = _window(problem.reach, centres, low, high, stage) if ranged.any() else None
        options = [
            window[:, index] if window is not None and ranged[index] else getattr(e, "values", e)
            for index, e in enumerate(entries)
        ]
        plans = jnp.stack([jnp.resize(option, (size,)) for option in options], axis=1)
        found = map_batch(problem.evaluate, Batched(plans, 1), chunk=problem.chunk)
        risk = Risk(found.group_unavailability, 1 - found.group_unavailability, found.group_pfh)
        table = _Table(plans, risk, found.group_cost_rate)
        return table, take(found, min(size, _WINDOW) // 2), found.status.ok.all()

    if not ranged.any():
        return tabulated(problem.centres, jnp.zeros((), int))

    def add_window(past: _Windows) -> _Windows:
        new, anchor, evaluated = tabulated(past.centres, past.stage)
        # Lists lie in the first rows, and the windows that are kept lie one after another.
        kept = join(take(new, slice(_WINDOW)), take(past.table, slice(len(blank) - _WINDOW)))
        whole = jax.tree.map(lambda x: jnp.resize(x, blank.shape), new)
        table = select((past.windows > 0) & ranged, kept, whole)
        front = _combine(problem, table)
        index, hope = _most_promising(problem, table, front, anchor, front.cost < jnp.inf)
        best = table.intervals[front.rows[index], np.arange(len(entries))]
        at_edge = (best == table.intervals.min(axis=0)) & (best > low)
        at_edge |= (best == table.intervals.max(axis=0)) & (best < high)
        moves = (past.stage == 0) & jnp.any(at_edge & ranged)
        # Each move gains several times less than the last, unless the function is mostly down.
        # So once a move gains less than what is still missing, no test can meet the limits.
        excess = jnp.sinh(hope.violation)
        levels_off = (past.excess < 2 * excess) & (front.risk.down[index] < _MOSTLY_DOWN)
        hopeless = jnp.where(moves, levels_off, hope.violation > FAR_FROM_FEASIBLE)
        stage = jnp.where(hopeless, stages, past.stage + ~moves)
        return _Windows(table, anchor, evaluated, best, excess, stage, past.windows + 1)

    stages, zero = len(_STEPS) + (problem.reach is not None), jnp.zeros((), int)
    blank = jnp.zeros((max(map(_rows, entries)), len(entries)))
    table = _Table(blank, Risk(blank, blank, blank), blank)
    anchor = jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.evaluate, problem.centres))
    end = jax.lax.while_loop(
        lambda past: past.complete & (past.stage < stages) & (past.windows < _MOST_WINDOWS),
        add_window,
        _Windows(table, anchor, active, problem.centres, jnp.full((), jnp.inf, float), zero, zero),
    )
    return end.table, end.anchor, end.complete & (end.stage == stages)


def _window(reach: Array | None, centres: Array, low: Array, high: Array, stage: Array) -> Array:
    """Intervals around each group's centre, more closely spaced at each stage.

    The cost jumps where one more test fits before the overhaul. For a given number of tests, the
    shortest interval is cheapest, and often safest. The last stage tries those in between.
    """
    offsets = jnp.arange(-_WINDOW // 2, _WINDOW // 2, dtype=float)[:, None]
    step = jnp.array(_STEPS)[jnp.minimum(stage, len(_STEPS) - 1)]
    centres = jnp.clip(centres, low, high)
    intervals = centres * jnp.exp(-step * offsets)
    if reach is not None:
        ticks = jnp.round(reach / centres)
        close = jnp.round(ticks + offsets * jnp.maximum(ticks * step * (stage == 1), 1.0))
        ticks = jnp.select(
            [stage == 0, stage < len(_STEPS)],
            [jnp.round(reach / intervals), close],
            ticks + (offsets + 0.5) / 4,
        )
        intervals = reach / jnp.maximum(ticks, 1.0)
    return jnp.clip(intervals, low, high)


def _combine(problem: Problem, table: _Table) -> _Combinations:
    """Every combination of the groups' distinct intervals, or the efficient ones of very many."""
    earlier = np.tri(len(table.cost), k=-1, dtype=bool)[..., None]
    repeated = jnp.any((table.intervals[:, None] == table.intervals) & earlier, axis=1)
    table = table._replace(cost=jnp.where(repeated, jnp.inf, table.cost))
    zero = jnp.zeros(1)
    front = _Combinations(jnp.zeros((1, 0), int), Risk(zero, zero + 1, zero), zero, zero)
    for index, entry in enumerate(problem.entries):
        front = _efficient(front, problem.by_pfh) if len(front.cost) > _EXHAUSTIVE else front
        count, own = _rows(entry), take(table, (slice(_rows(entry)), index))
        risk, cost, pairs = take(front[1:], (slice(None), None))
        joined = (risk.in_series(own.risk), cost + own.cost, pairs + risk.down * own.risk.down)
        rows = [
            jnp.repeat(front.rows, count, 0),
            jnp.tile(jnp.arange(count)[:, None], (len(cost), 1)),
        ]
        front = _Combinations(jnp.hstack(rows), *jax.tree.map(jnp.ravel, joined))
    return front


def _efficient(front: _Combinations, by_pfh: bool) -> _Combinations:
    """Those that nothing safer beats on cost (the Pareto front), thinned evenly if need be."""
    order = jnp.argsort(front.risk.pfh if by_pfh else front.risk.down)
    cheapest = jax.lax.cummin(front.cost[order])
    rank = jnp.cumsum(cheapest < jnp.append(jnp.inf, cheapest[:-1]))
    wanted = 1 + jnp.round(jnp.arange(_FRONT) * jnp.maximum((rank[-1] - 1) / (_FRONT - 1), 1.0))
    kept = take(front, order[jnp.minimum(jnp.searchsorted(rank, wanted), rank.size - 1)])
    return kept._replace(cost=jnp.where(wanted <= rank[-1], kept.cost, jnp.inf))


def _most_promising(
    problem: Problem, table: _Table, front: _Combinations, anchor: SafetyOutcome, among: Array
) -> tuple[Array, Score]:
    """The combination with the best optimistic score, and that score. The safest wins a tie.

    Lists get a bound. The dense tables of ranges would leave too many plans within it, so their
    predictions are corrected by what they missed of the `anchor`, a plan nearby.
    """
    covariance, peak_ratio, trust = _MOST_COVARIANCE, 1.0, 1 - problem.doubt
    if problem.has_ranges():
        each, tiny = anchor.group_unavailability, float_info().tiny
        independent = -jnp.expm1(jnp.sum(jnp.log1p(-each)))
        pairs = jnp.sum(jnp.triu(jnp.outer(each, each), 1))
        missed = (independent - anchor.unavailability) / (pairs + tiny)
        covariance = jnp.clip(missed + _NEARBY_COVARIANCE, -1.0, _MOST_COVARIANCE)
        peak_ratio, trust = anchor.peak_unavailability / (anchor.unavailability + tiny), 1.0
    if problem.reach is None and problem.has_ranges():
        covariance -= _NEARBY_COVARIANCE
    overhaul = anchor.cost_rate - anchor.group_cost_rate.sum()

    def predicted(one: _Combinations) -> Array:
        down = jnp.maximum(trust * one.risk.down - covariance * one.pairs, 0.0)
        risk = Risk(down, 1 - down, one.risk.pfh * (trust - covariance * down))
        groups = take((table.risk, table.cost), (one.rows, np.arange(one.rows.size)))
        outcome = as_outcome(Means(risk, peak_ratio * down, *groups), 0.0)
        return problem.judge(replace(outcome, cost_rate=trust * one.cost + overhaul))

    scores = score(jax.vmap(predicted)(front))
    scores = scores._replace(violation=jnp.where(among, scores.violation, jnp.inf))
    best = scores.least()
    return jnp.argmin(jnp.where(best.beats(scores, tie() / 2), jnp.inf, front.risk.down)), best
