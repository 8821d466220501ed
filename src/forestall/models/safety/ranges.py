"""The table of a range of intervals, made fine wherever the best plan may lie.

The cost jumps wherever one more test fits before the overhaul, and between two jumps the risk of a
part that ages has a dip. So no grid is fine enough everywhere. Each gap between a group's tabulated
intervals is given the least cost and risk that it may hold. A gap is split for as long as some
combination with it could beat the best combination of tabulated intervals (branch and bound).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import by_precision
from ..._base.trees import join, select, stack, take
from ...decisions.optimiser.score import Score
from ...decisions.spaces import Between
from .outcome import Risk, SafetyOutcome
from .tables import Problem, Table, combine, predict, tabulate

# So many intervals of a range are evaluated in a round. At first they have this logarithmic step.
_ROUND, _FIRST_STEP = 16, 0.25
# The most rows of a table in a rough search, and otherwise.
_ROUGH_ROWS, _ROWS = 64, 192
_MOST_ROUNDS = 40
# Where a gap is split, as shares of its width. The later ones are used if few gaps are to be split.
_SPLITS = (0.5, 0.25, 0.75)
# The gap beyond either end of a table is split as if it had this logarithmic width. It is less
# between overhauls, where short intervals take long to evaluate.
_OUTER_WIDTH, _LONG_RUN_OUTER_WIDTH = 2.0, 4.0
# A gap of less than this logarithmic width is left to the descent.
_NARROW = 1e-3
# Across h of the x ticks before an overhaul, the logarithm of the risk dips by at most this times
# h² / x under a constant hazard, and otherwise by the second number times the Weibull shape.
_DIP, _AGEING_DIP = 0.5, 1.5
# Likewise the logarithm of the height of a curve's teeth, by this times h.
_TOOTH_DIP, _AGEING_TOOTH_DIP = 1.0, 0.6
# Above this unavailability, shorter intervals may gain little at first and much later.
_MOSTLY_DOWN = 0.3


class Refined(NamedTuple):
    """A table on its way.

    Attributes:
        table: The rows so far. A range's are sorted by interval, with the unused ones last.
        anchor: The outcome of a plan near the best.
        evaluated: Whether every plan could be evaluated.
        pending: The plans of the next round.
        unsettled: Whether a gap may still hold a better plan.
        rounds: How many there have been.
    """

    table: Table
    anchor: SafetyOutcome
    evaluated: Array
    pending: Array
    unsettled: Array
    rounds: Array


def refine(problem: Problem, active: Array) -> Refined:
    """Tabulate the ranges beside the other groups' lists. Nothing is done unless `active`."""
    ranged, choices = problem.ranged(), problem.choices()
    size = max(_ROUND, *(values.size for values in choices))
    rows = max(_ROUGH_ROWS if problem.is_rough else _ROWS, size)
    listed = jnp.stack([jnp.resize(values, (size,)) for values in choices], axis=1)
    ends = [(e.low, e.high) if isinstance(e, Between) else (1.0, 1.0) for e in problem.entries]
    low, high = jnp.array(ends).T
    if problem.reach is not None:
        high = jnp.clip(problem.reach, low, high)

    def as_plans(intervals: Array) -> Array:
        return jnp.where(ranged, jnp.clip(intervals, low, high)[np.arange(size) % _ROUND], listed)

    def add_round(past: Refined) -> Refined:
        new, anchor, evaluated = tabulate(problem, past.pending)
        table = _merged(past.table, new, ranged)
        gaps, widths = _gaps(problem, table, low, high)
        best, is_feasible, hopeful = _hopeful(problem, table, gaps, anchor)
        widths = jnp.where(ranged & hopeful & (widths > _NARROW), widths, 0.0)
        # Until a plan meets the limits, the table's room goes first to reaching further.
        if problem.seeks_extremes():
            places = np.arange(rows)[:, None]
            is_outer = (places == 0) | (places == jnp.sum(table.cost < jnp.inf, axis=0))
            widths *= is_outer | is_feasible | ~jnp.any(is_outer & (widths > 0))
        intervals = jnp.vstack([best, _splits(problem, table, widths, best)])
        unsettled = jnp.any(widths > 0)
        return Refined(table, anchor, evaluated, as_plans(intervals), unsettled, past.rounds + 1)

    def goes_on(past: Refined) -> Array:
        has_room = jnp.all((past.table.cost[-_ROUND] == jnp.inf) | ~ranged)
        return past.evaluated & past.unsettled & has_room & (past.rounds < _MOST_ROUNDS)

    # Short intervals take long to evaluate, so the table comes down to them from above.
    offsets = np.roll(np.arange(_ROUND) - _ROUND // 2, _ROUND // 2)[:, None]
    first = jnp.clip(problem.centres, low, high) * jnp.exp(-_FIRST_STEP * offsets).astype(float)
    if problem.reach is not None:
        first = problem.reach / jnp.maximum(jnp.round(problem.reach / first), 1.0)
    one, anchor = jax.eval_shape(lambda: _shapes(problem))
    blank = jax.tree.map(lambda leaf: jnp.ones((rows, *leaf.shape), leaf.dtype), one)
    blank = blank._replace(intervals=blank.intervals * jnp.inf, cost=blank.cost * jnp.inf)
    anchor = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), anchor)
    start = Refined(blank, anchor, active, as_plans(first), jnp.asarray(True), jnp.zeros((), int))
    return jax.lax.while_loop(goes_on, add_round, start)


def _shapes(problem: Problem) -> tuple[Table, SafetyOutcome]:
    """Something like one row of a table, and an outcome."""
    each = problem.centres
    curves = None if problem.profiles is None else problem.profiles(each)
    return Table(each, Risk(each, each, each), each, curves), problem.evaluate(each)


def _at(table: Table, rows: Array | np.ndarray) -> Table:
    """The table with other rows, which each group chooses for itself."""
    return take(table, (rows, np.arange(table.cost.shape[1])))


def _merged(table: Table, new: Table, ranged: np.ndarray) -> Table:
    """The rows of a range in order and without repeats. A list takes the new rows as they are."""
    both = join(new, table)
    places = np.arange(len(both.cost))[:, None]
    same = jnp.abs(both.intervals[:, None] / new.intervals - 1) < _rounding()
    first = places[: len(new.cost)]
    # An old row stands for a new one that repeats it, or else the first of the new ones does.
    others = (places[..., None] < first) | (places[..., None] >= len(new.cost))
    repeated = jnp.pad(jnp.any(same & others, axis=0), [(0, len(table.cost)), (0, 0)]) & ranged
    intervals, cost = (jnp.where(repeated, jnp.inf, x) for x in (both.intervals, both.cost))
    order = jnp.where(ranged, jnp.argsort(intervals, axis=0), places)[: len(table.cost)]
    return _at(both._replace(intervals=intervals, cost=cost), order)


def _gaps(problem: Problem, table: Table, low: Array, high: Array) -> tuple[Table, Array]:
    """The least cost and risk in the gap below each row, and the logarithmic widths of the gaps.

    A gap holds its lower end but not its upper one. The first reaches down to `low`, and the one
    below the first unused row reaches up to `high`.
    """
    places, used = np.arange(len(table.cost))[:, None], jnp.sum(table.cost < jnp.inf, axis=0)
    is_first, is_last = places == 0, places == used
    below = _at(table, jnp.clip(places - 1, 0, jnp.maximum(used - 1, 0)))
    above = _at(table, jnp.clip(places, 0, jnp.maximum(used - 1, 0)))
    shortest = jnp.where(is_first, low, below.intervals)
    longest = jnp.where(is_last, high, above.intervals)
    widths = jnp.log(longest / shortest)

    cost = jnp.minimum(below.cost, above.cost)
    factor = teeth = jnp.ones_like(widths)
    if problem.reach is not None:
        most, fewest = problem.reach / shortest, problem.reach / longest
        no_jump = jnp.ceil(most * (1 - _rounding())) - 1 <= fewest * (1 + _rounding())
        drifted = below.cost * jnp.exp(-problem.drift * widths)
        cost = jnp.where(no_jump, jnp.maximum(cost, drifted), cost)
        across = jnp.minimum(most - fewest, 1.0) * ~is_first
        teeth = jnp.exp(-jnp.maximum(_AGEING_TOOTH_DIP * problem.shapes, _TOOTH_DIP) * across)
        dip = jnp.maximum(_AGEING_DIP * problem.shapes, _DIP) * across**2
        factor = jnp.exp(-dip / jnp.maximum(fewest, 1.0))
    cost = jnp.where(is_last & (widths > _NARROW), 0.0, cost)

    def least(lower: Array, upper: Array) -> Array:
        return jnp.minimum(lower, upper) * factor

    down_floor, pfh_floor = (jnp.where(is_first, x, 1.0) for x in _floors(table, low))
    down = least(below.risk.down, above.risk.down) * down_floor
    risk = Risk(down, 1 - down, least(below.risk.pfh, above.risk.pfh) * pfh_floor)
    curves = None
    if below.curves is not None and above.curves is not None:
        base = below.curves.min(axis=0)
        curves = base + (jnp.minimum(below.curves, above.curves) - base) * teeth[..., None]
        # A tooth is up to four times as high as its mean, so it shrinks faster.
        curves *= down_floor[..., None] ** 2
    gaps = Table(shortest, risk, jnp.where(places <= used, cost, jnp.inf), curves)
    return _where(problem.ranged(), gaps, table), widths


def _where(groups: np.ndarray, chosen: Table, other: Table) -> Table:
    """The first table for some groups, and the second for the others."""
    curves = select(jnp.asarray(groups)[:, None], chosen.curves, other.curves)
    intervals, risk, cost = select(jnp.asarray(groups), chosen[:3], other[:3])
    return Table(intervals, risk, cost, curves)


def _floors(table: Table, low: Array) -> tuple[Array, Array]:
    """The shares of the first row's unavailability and PFH that no shorter interval takes away.

    The line through the first row and one of twice its interval is followed at twice its slope.
    """
    first = take(table, 0)
    is_far = (table.intervals > 1.9 * first.intervals) & (table.cost < jnp.inf)
    far = _at(table, jnp.argmax(is_far, axis=0))
    known = is_far.any(axis=0) & (far.risk.down < _MOSTLY_DOWN)
    steps = 2 * (first.intervals - low) / jnp.where(known, far.intervals - first.intervals, 1.0)

    def share(near: Array, further: Array) -> Array:
        left = 1 - steps * (further - near) / jnp.where(near > 0, near, 1.0)
        return jnp.where(first.intervals > low, jnp.clip(left, 0.0, 1.0) * known, 1.0)

    return share(first.risk.down, far.risk.down), share(first.risk.pfh, far.risk.pfh)


def _hopeful(
    problem: Problem, table: Table, gaps: Table, anchor: SafetyOutcome
) -> tuple[Array, Array, Array]:
    """The best tabulated intervals, whether they meet the limits, and the gaps that may beat them
    by more than the tolerance."""

    def scored(table: Table) -> tuple[Array, Score]:
        front = combine(problem, table)[0]
        return front.rows, predict(problem, table, front, anchor)

    rows, scores = jax.lax.map(scored, stack([table, gaps]))
    known, hoped, groups = take(scores, 0), take(scores, 1), np.arange(rows.shape[-1])
    index = known.argbest()
    wins = hoped.beats(take(known, index), problem.tolerance) & (hoped.violation == 0)
    hopeful = jnp.zeros(table.cost.shape).at[rows[1], groups].max(wins[:, None].astype(float))
    return table.intervals[rows[0, index], groups], known.violation[index] == 0, hopeful > 0


def _splits(problem: Problem, table: Table, widths: Array, otherwise: Array) -> Array:
    """New intervals in the widest gaps: where a gap has any, those at which the cost jumps."""
    count, slots = jnp.sum(widths > 0, axis=0), np.arange(_ROUND - 1)[:, None]
    turn, place = jnp.divmod(slots, jnp.maximum(count, 1))
    gap = jnp.take_along_axis(jnp.argsort(-widths, axis=0), place, axis=0)
    below, above = (_at(table, jnp.maximum(row, 0)).intervals for row in (gap - 1, gap))
    outer = math.exp(_LONG_RUN_OUTER_WIDTH if problem.reach is None else _OUTER_WIDTH)
    shortest = jnp.where(gap == 0, above / outer, below)
    longest = jnp.where(above == jnp.inf, below * outer, above)
    share = jnp.array(_SPLITS)[jnp.minimum(turn, len(_SPLITS) - 1)]
    intervals = shortest * (longest / shortest) ** share
    if problem.reach is not None:
        fewest = jnp.floor(problem.reach / longest * (1 + _rounding())) + 1
        most = jnp.ceil(problem.reach / shortest * (1 - _rounding())) - 1
        ticks = jnp.clip(jnp.round(problem.reach / intervals), fewest, most)
        intervals = jnp.where(fewest <= most, problem.reach / ticks, intervals)
    return jnp.where(count > 0, intervals, otherwise)


def _rounding() -> float:
    """Intervals that differ by less than this share are the same."""
    return by_precision(1e-12, 1e-6)
