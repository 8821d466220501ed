"""The best intervals at one overhaul time.

The tables' predictions are optimistic. So the best of them are evaluated, one by one, until none
can beat the best plan seen.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.trees import select
from ...decisions.optimiser.score import Score, score, tie, unusable
from ...decisions.spaces import is_searched
from .outcome import SafetyOutcome
from .ranges import refine
from .tables import Problem, combine, predict, tabulate

_MOST_CHECKS = 5000
# Bins of time overstate a peak. So at first it is taken to be lower by the first share, and that
# allowance shrinks by the second with each plan checked.
_PEAK_ALLOWANCE, _PEAK_STEP = 0.02, 0.0005


class Found(NamedTuple):
    """The best plan that was seen.

    Attributes:
        intervals: The plan.
        outcome: Its outcome.
        score: Its score.
        complete: Whether every plan that had to be evaluated could be.
        proven: Whether the tables rule out a better plan.
        cut_short: Whether they ran out of room where a plan could still have met the limits.
    """

    intervals: Array
    outcome: SafetyOutcome
    score: Score
    complete: Array
    proven: Array
    cut_short: Array


class _Checking(NamedTuple):
    best: Found
    anchor: SafetyOutcome
    intervals: Array
    unchecked: Array
    goes_on: Array
    checks: Array


def best_intervals(problem: Problem, active: Array) -> Found:
    """Search the tables. Nothing is checked or refined unless `active`."""
    if problem.ranged().any():
        table, anchor, complete, _, unsettled, _ = refine(problem, active)
    else:
        choices, unsettled = problem.choices(), jnp.asarray(False)
        size = max(values.size for values in choices)
        plans = jnp.stack([jnp.resize(values, (size,)) for values in choices], axis=1)
        table, anchor, complete = tabulate(problem, plans)
    front, whole = combine(problem, table)
    groups = np.arange(len(problem.entries))

    def most_promising(
        anchor: SafetyOutcome, among: Array, checks: Array
    ) -> tuple[Array, Array, Score]:
        """Its intervals, the combinations that are left, and its score. The safest wins a tie."""
        scores = predict(problem, table, front, anchor, 1 - _PEAK_ALLOWANCE + _PEAK_STEP * checks)
        scores = scores._replace(violation=jnp.where(among, scores.violation, jnp.inf))
        hope = scores.least()
        index = jnp.argmin(jnp.where(hope.beats(scores, tie() / 2), jnp.inf, front.risk.down))
        left = among & (jnp.arange(among.size) != index)
        return table.intervals[front.rows[index], groups], left, hope

    def check(past: _Checking) -> _Checking:
        outcome = problem.evaluate(past.intervals)
        new = past.best._replace(
            intervals=past.intervals, outcome=outcome, score=score(problem.goal.judge(outcome))
        )
        better = new.score.beats(past.best.score, tie()) | (past.checks == 0)
        best = select(better, new, past.best)._replace(complete=new.complete & outcome.status.ok)
        is_idle = (past.checks == 0) & problem.never
        anchor = select(is_idle, past.anchor, outcome)
        intervals, unchecked, hope = most_promising(anchor, past.unchecked, past.checks)
        goes_on = hope.beats(best.score, tie()) & ((hope.violation == 0) | is_idle)
        return _Checking(
            best, anchor, intervals, unchecked, goes_on & best.complete, past.checks + 1
        )

    unchecked, zero = front.cost < jnp.inf, jnp.zeros((), int)
    if problem.never:
        first = jnp.where(
            np.array([*map(is_searched, problem.entries)]), jnp.inf, table.intervals[0]
        )
    else:
        first, unchecked, _ = most_promising(anchor, unchecked, zero)
    proven = (whole & ~unsettled) | problem.is_smooth()
    # The combinations that are kept take no account of limits on single groups.
    cut_short = unsettled | (~whole & bool(problem.goal.kinds & {"group", "group pfh"}))
    nothing = Found(first, anchor, unusable(), complete, proven, cut_short)
    end = jax.lax.while_loop(
        lambda past: past.goes_on & (past.checks < _MOST_CHECKS),
        check,
        _Checking(nothing, anchor, first, unchecked, active, zero),
    )
    return end.best._replace(complete=end.best.complete & ~end.goes_on)
