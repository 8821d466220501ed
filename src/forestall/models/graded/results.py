"""The tables that `advise`, `work_list` and `forecast` return."""

import dataclasses
from typing import Any

import numpy as np

from ..._base.display import Table, Tabular, show
from ..._base.input_warnings import first_few, warn
from ...decisions.outcomes import split_entries
from .kinds import gap_of

_PRINTED_ROWS = 10
# A loose bound alone seldom explains a wider gap than this.
_WIDE = 0.25


def _rows(*columns: Any) -> list[tuple[Any, ...]]:
    rows = list(zip(*(column[:_PRINTED_ROWS] for column in columns), strict=True))
    left = len(columns[0]) - len(rows)
    return [(str(unit), *rest) for unit, *rest in rows] + [(f"... {left:,} more",)] * (left > 0)


@dataclasses.dataclass(frozen=True, repr=False)
class GradeAdvice(Tabular):
    """What is known of each asset now, and what to do with it if money is no limit.

    Attributes:
        unit: The assets' names.
        action: The name of each one's next action.
        present_cost: Its expected present cost from now on.
        probabilities: The chance of each grade (columns) for each asset (rows).
        lower_bound: No policy gives the asset a lower present cost. None if a policy was given.
        gap: The most that a better action or policy could save, as a share of the present cost.
            None if a policy was given.
    """

    unit: np.ndarray
    action: np.ndarray
    present_cost: np.ndarray
    probabilities: np.ndarray
    lower_bound: np.ndarray | None = None
    gap: np.ndarray | None = None

    def to_dict(self) -> dict[str, np.ndarray]:
        """Columns for a data frame, with a row for each asset.

        Returns:
            The columns `unit`, `action` and `present_cost`, one for each grade's probability, and
                `lower_bound` and `gap` if there are any.
        """
        columns = {name: getattr(self, name) for name in ("unit", "action", "present_cost")}
        bounds = {} if self.gap is None else {"lower_bound": self.lower_bound, "gap": self.gap}
        return columns | split_entries("probabilities", self.probabilities, 1) | bounds

    def _table(self) -> Table:
        title = f"Advice for {len(self.unit):,} assets"
        columns = {name: getattr(self, name) for name in ("unit", "action", "present_cost")}
        columns["probabilities"] = self.probabilities.round(3)
        if self.gap is not None:
            title += f", with gaps of up to {self.gap.max():.1%}"
            columns["gap"] = self.gap.round(3)
        return Table(title, _rows(*columns.values()), tuple(columns))


def with_bound(advice: GradeAdvice, bound: np.ndarray) -> GradeAdvice:
    """The advice with each asset's lower bound and gap, and a warning of wide gaps."""
    gap = gap_of(advice.present_cost, bound)
    if (wide := np.count_nonzero(gap > _WIDE)) > 0:
        warn(
            f"the present cost of {wide:,} assets may be more than {_WIDE:.0%} above their least, "
            f"and their actions not the best: {first_few(advice.unit[np.argsort(-gap)[:wide]])}. "
            "See the column gap. For those assets, pass the policy from optimize"
        )
    return dataclasses.replace(advice, lower_bound=advice.present_cost * (1 - gap), gap=gap)


@dataclasses.dataclass(frozen=True, repr=False)
class WorkList(Tabular):
    """This step's jobs, with the most benefit for the money first.

    Attributes:
        unit: The name of each job's asset. An asset that is left alone is not listed.
        action: The job's name.
        cost: The money set aside for it: the most that it can cost in a grade that is possible.
        benefit: The later costs that it saves, against leaving the asset alone in this step. Later
            spending counts `1 + shadow_price` times, or less if some jobs can never be afforded.
        shadow_price: What a further unit of money would save, if money could move between steps.
            It is 0 if the budget is enough in the long run, even while there is a backlog.
        present_cost: The portfolio's, if such a list is made in every step. It is simulated.
        standard_error: That of the present cost.
        lower_bound: No plan within the budget has a lower present cost, even if it may save up
            and borrow at the discount rate for jobs that each fit into one step's budget.
        gap: The share of the present cost that lies above that bound.
    """

    unit: np.ndarray
    action: np.ndarray
    cost: np.ndarray
    benefit: np.ndarray
    shadow_price: float
    present_cost: float
    standard_error: float
    lower_bound: float
    gap: float

    def to_dict(self) -> dict[str, np.ndarray]:
        """Columns for a data frame, with a row for each job.

        Returns:
            The columns `unit`, `action`, `cost` and `benefit`.
        """
        return {name: getattr(self, name) for name in ("unit", "action", "cost", "benefit")}

    def _table(self) -> Table:
        title = (
            f"Work list of {len(self.unit):,} jobs for {show(self.cost.sum())}: long-run shadow "
            f"price {self.shadow_price:.3g}, present cost {self.present_cost:.6g}, "
            f"gap {self.gap:.1%}"
        )
        rows = _rows(*self.to_dict().values())
        # The top of a long list is often all inspections, so every action gets a line of totals.
        for name in sorted(set(self.action)) if len(rows) > _PRINTED_ROWS else ():
            own = self.action == name
            rows.append((f"all {own.sum():,}", name, self.cost[own].sum(), self.benefit[own].sum()))
        return Table(title, rows, tuple(self.to_dict()))


@dataclasses.dataclass(frozen=True, repr=False)
class BudgetForecast(Tabular):
    """A portfolio's future at each of several budgets, if a work list is made in every step.

    Attributes:
        budget: The budgets. Every other field has them on its first axis.
        shadow_price: As in a work list, and so are the next four.
        present_cost: The present cost of all steps, not only of those that are listed.
        standard_error: That of the present cost.
        lower_bound: The least present cost that any plan could have.
        gap: The share of the present cost that lies above that bound.
        spending: The expected spending, by budget and step.
        grade_shares: The expected share of the assets, by budget, step and grade. Step 0 is now.
    """

    budget: np.ndarray
    shadow_price: np.ndarray
    present_cost: np.ndarray
    standard_error: np.ndarray
    lower_bound: np.ndarray
    gap: np.ndarray
    spending: np.ndarray
    grade_shares: np.ndarray

    def to_dict(self) -> dict[str, np.ndarray]:
        """Columns for a data frame, with a row for each budget and step.

        Returns:
            The columns `budget`, `step` and `spending`, and one for each grade's share.
        """
        budget, step = np.indices(self.spending.shape)
        columns = {"budget": self.budget[budget], "step": step, "spending": self.spending}
        columns |= split_entries("grade_shares", self.grade_shares, 2)
        return {name: column.ravel() for name, column in columns.items()}

    def _table(self) -> Table:
        last = self.spending.shape[1] - 1
        header = ("budget", "shadow_price", "present_cost", "gap", f"grade_shares at step {last}")
        columns = self.budget, self.shadow_price.round(2), self.present_cost, self.gap.round(3)
        rows = zip(*columns, self.grade_shares[:, -1].round(3), strict=True)
        return Table("Forecast", list(rows), header)
