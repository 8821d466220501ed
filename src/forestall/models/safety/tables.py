"""Tables of each group's cost and risk, and what they predict for combinations of intervals.

Groups are independent, so one plan tries an interval for every group at once, and a few plans give
a table for each group. Combining the tables predicts every combination of intervals. That leaves
out only how the groups' risks rise and fall together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import replace
from ..._base.tracing import float_info
from ..._base.trees import take
from ..._runtime.batching import Batched, map_batch
from ...decisions.optimiser.score import Score, score
from ...decisions.spaces import Between, OneOf
from .goal import Goal, while_working
from .outcome import SIL_LIMITS, Means, Risk, SafetyOutcome, as_outcome

# More combinations than the first number are cut down to the second before a further group joins.
_EXHAUSTIVE, _FRONT = 4096, 1024
# Both numbers where the search is rough, or each combination carries a curve over time.
_FEW = 256
# The mean of the product of two groups' risks exceeds the product of their means by less than this
# share of it, unless both rise faster than the fifth power of time.
_MOST_COVARIANCE = 2.3
# How much that share may differ between plans that are close to each other.
_NEARBY_COVARIANCE = 0.1
# The multiples of this number spread evenly over (0, 1), modulo 1.
_GOLDEN = (5**0.5 - 1) / 2


class Problem(NamedTuple):
    """One element's search at one overhaul time.

    Attributes:
        evaluate: The outcome of a vector of intervals.
        profiles: Their `curves.profiles`, or None if the peak is not to be predicted.
        goal: The objective and the limits.
        entries: For each group, its interval, `Between` or `OneOf`.
        centres: For each group, an interval around which to start on a range.
        reach: For each group, the interval from which on no test comes before the overhaul, or
            None with no overhaul. This over the interval counts the ticks.
        drift: With a fixed number of tests, the cost falls by at most this power of the interval.
        shapes: For each group, a Weibull shape that covers its ageing, or 0 if there is none.
        never: Whether no tests at all compete.
        doubt: The share by which a prediction may be too high for other reasons.
        tolerance: The share of the objective for which a range is no longer searched more finely.
        is_rough: Whether small tables of the ranges will do, because the best plan is only a start.
        chunk: How many plans to evaluate together.
    """

    evaluate: Callable[[Array], SafetyOutcome]
    profiles: Callable[[Array], Array] | None
    goal: Goal
    entries: tuple[Any, ...]
    centres: Array
    reach: Array | None
    drift: Array | float
    shapes: Array
    never: bool
    doubt: Array | float
    tolerance: Array | float
    is_rough: bool
    chunk: int

    def ranged(self) -> np.ndarray:
        """Whether each group has a range."""
        return np.array([isinstance(entry, Between) for entry in self.entries])

    def is_smooth(self) -> bool:
        """Whether nothing makes steps in the cost, so that a descent alone ends at the optimum."""
        return self.reach is None and not any(isinstance(one, OneOf) for one in self.entries)

    def seeks_extremes(self) -> bool:
        """Whether to pursue a limit down to the shortest intervals.

        Not in a scan of overhaul times: those take very long to evaluate before a late overhaul,
        and an earlier one meets the limit more easily.
        """
        return self.reach is None or not self.is_rough

    def choices(self) -> list[Array]:
        """Each group's listed intervals. A range has one, which only holds its place."""
        pairs = zip(self.entries, self.centres, strict=True)
        listed = (
            centre if isinstance(e, Between) else getattr(e, "values", e) for e, centre in pairs
        )
        return [jnp.atleast_1d(values) for values in listed]


class Table(NamedTuple):
    """Plans along the first axis, and groups along the second. An unused row costs infinity.

    `curves` has a third axis, with the highest chance of being down in each bin of time.
    """

    intervals: Array
    risk: Risk
    cost: Array
    curves: Array | None


class Combinations(NamedTuple):
    """For each: a row of the table for each group, the risk and the cost of independent groups, the
    sum over pairs of groups of the product of their risks, and the peak if there are curves."""

    rows: Array
    risk: Risk
    cost: Array
    pairs: Array
    peak: Array | None


def tabulate(problem: Problem, plans: Array) -> tuple[Table, SafetyOutcome, Array]:
    """The table of some plans, the outcome of the first, and whether all could be evaluated."""
    found = map_batch(problem.evaluate, Batched(plans, 1), chunk=problem.chunk)
    down, curves = found.group_unavailability, None
    if problem.profiles is not None:
        curves = map_batch(problem.profiles, Batched(plans, 1), chunk=problem.chunk)
        curves = jnp.minimum(curves * down[..., None], 1.0)
    table = Table(plans, Risk(down, 1 - down, found.group_pfh), found.group_cost_rate, curves)
    return table, take(found, 0), found.status.ok.all()


def combine(problem: Problem, table: Table) -> tuple[Combinations, Array]:
    """Every combination of the groups' intervals, or the efficient ones of very many.

    Also whether the best one is sure to be among them.
    """
    zero, few = jnp.zeros(1), problem.is_rough or table.curves is not None
    front = Combinations(jnp.zeros((1, 0), int), Risk(zero, zero + 1, zero), zero, zero, None)
    exhaustive, size = (_FEW, _FEW) if few else (_EXHAUSTIVE, _FRONT)
    highest = jnp.max(table.risk.down, axis=0, where=table.cost < jnp.inf, initial=0.0)
    whole, may_be_neglected = (
        jnp.asarray(True),
        problem.goal.guarded & (highest.sum() >= SIL_LIMITS[0]),
    )
    for index, (is_range, choices) in enumerate(
        zip(problem.ranged(), problem.choices(), strict=True)
    ):
        if len(front.cost) > exhaustive:
            front, all_kept = _efficient(front, problem, size, may_be_neglected)
            whole &= all_kept
        count = len(table.cost) if is_range else choices.size
        own = take(table, (slice(count), index))
        risk, cost, pairs = take(front[1:4], (slice(None), None))
        peak = None if table.curves is None else _peaks(table.curves, front.rows, own.curves)
        joined = (
            risk.in_series(own.risk),
            cost + own.cost,
            pairs + risk.down * own.risk.down,
            peak,
        )
        rows = [
            jnp.repeat(front.rows, count, 0),
            jnp.tile(jnp.arange(count)[:, None], (len(cost), 1)),
        ]
        front = Combinations(jnp.hstack(rows), *jax.tree.map(jnp.ravel, joined))
    return front, whole


def _peaks(curves: Array, rows: Array, further: Array) -> Array:
    """The peak of each combination of `rows`, in series with each of some `further` curves."""
    down = jnp.zeros((len(rows), curves.shape[-1]))
    for group, row in enumerate(rows.T):
        down += (1 - down) * curves[row, group]
    up = 1 - down
    return jax.lax.map(lambda curve: jnp.max(down + up * curve, axis=1), further).T


def _efficient(
    front: Combinations, problem: Problem, size: int, may_be_neglected: Array
) -> tuple[Combinations, Array]:
    """Those that nothing cheaper beats on a kind of risk (the Pareto front), and the next best.

    A longer front is thinned evenly. Also say whether no combination that could win was dropped.
    """
    goal, order = problem.goal, jnp.argsort(front.cost)
    pfh = while_working(front.risk.pfh, front.risk.up)
    risks = {"mean": front.risk.down, "pfh": pfh, "peak": front.peak}
    read = [risk for kind, risk in risks.items() if kind in goal.kinds and risk is not None]
    if goal.guarded:
        read.append(jnp.where(may_be_neglected, front.risk.down, pfh))
    usable = front.cost[order] < jnp.inf
    ranked = jnp.where(usable, jnp.stack(read or [front.risk.down])[:, order], jnp.inf)
    least = jax.lax.cummin(ranked, axis=1)
    falls = least < jnp.pad(least[:, :-1], [(0, 0), (1, 0)], constant_values=jnp.inf)
    leads = falls.any(axis=0)
    behind = jnp.where(usable, jnp.min(ranked / (least + float_info().tiny), axis=0), jnp.inf)
    # The safest stay, since they may be the only ones to meet a limit.
    is_safest = jnp.any(falls & (least == least[:, -1:]), axis=0) & problem.seeks_extremes()
    spread = jnp.where(is_safest, -1.0, jnp.cumsum(leads) * _GOLDEN % 1 - 1)
    kept = jnp.argsort(jnp.where(leads, spread, behind))[:size]
    # The front is enough only where cost is traded against one risk that adds up over the groups.
    is_enough = (goal.kinds <= {"mean"} or goal.kinds == {"pfh"}) & ~may_be_neglected
    return take(front, order[kept]), jnp.where(is_enough, leads, usable).sum() <= size


def predict(
    problem: Problem,
    table: Table,
    front: Combinations,
    anchor: SafetyOutcome,
    peak_factor: Array | float = 1.0,
) -> Score:
    """An optimistic score for each combination, with its peak taken times a factor.

    Lists get a bound. The dense tables of ranges would leave too many plans within it, so their
    predictions are corrected by what they missed of the `anchor`, a plan nearby.
    """
    covariance, trust = _MOST_COVARIANCE, 1 - problem.doubt
    if problem.ranged().any():
        each, tiny = anchor.group_unavailability, float_info().tiny
        independent = -jnp.expm1(jnp.sum(jnp.log1p(-each)))
        pairs = jnp.sum(jnp.triu(jnp.outer(each, each), 1))
        missed = (independent - anchor.unavailability) / (pairs + tiny)
        leeway = 0.0 if problem.reach is None else _NEARBY_COVARIANCE
        covariance, trust = jnp.clip(missed + leeway, -1.0, _MOST_COVARIANCE), 1.0
    overhaul = anchor.cost_rate - anchor.group_cost_rate.sum()

    def predicted(one: Combinations) -> Array:
        down = jnp.maximum(trust * one.risk.down - covariance * one.pairs, 0.0)
        risk = Risk(down, 1 - down, one.risk.pfh * (trust - covariance * down))
        peak = down if one.peak is None else peak_factor * one.peak
        groups = take((table.risk, table.cost), (one.rows, np.arange(one.rows.size)))
        outcome = as_outcome(Means(risk, peak, *groups), 0.0)
        return problem.goal.judge(replace(outcome, cost_rate=trust * one.cost + overhaul))

    scores = score(jax.vmap(predicted)(front))
    return scores._replace(violation=jnp.where(front.cost < jnp.inf, scores.violation, jnp.inf))
