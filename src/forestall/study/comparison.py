"""Candidate laws on one set of records, side by side with the plans that they lead to."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._base.display import Table, Tabular, show
from .._base.input_warnings import warn
from .._base.module import replace, require_concrete
from .._base.tracing import by_precision
from .._runtime.batching import batch_shape
from ..decisions.constraints import Constraint, as_constraints, quantity_of
from ..decisions.model import Model
from ..decisions.outcomes import Optimum
from ..fitting import Fit, Lifetimes, fit, rank
from ..fitting.templates import unwrap
from ..laws import CompetingRisks, Exponential, Gamma, LogLogistic, LogNormal, Weibull

_USUAL = (Weibull, LogNormal, Gamma, LogLogistic, Exponential)


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Tabular):
    """What `compare_laws` returns. It prints as a table, with the best law first.

    Attributes:
        fits: Each law's `Fit` by name, the best first.
        plans: The `Optimum` under each law that could be fitted, if a model was given.
    """

    fits: dict[str, Fit[Any]]
    plans: dict[str, Optimum[Any]]
    _rows: list[dict[str, Any]] = dataclasses.field(default_factory=list)

    def to_dict(self) -> dict[str, list[Any]]:
        """Columns for a data frame, with one row for each law.

        Returns:
            For each column's name, its values. A law without a fit or a plan has NaN.
        """
        names = dict.fromkeys(name for row in self._rows for name in row if name != "status")
        return {name: [row.get(name, np.nan) for row in self._rows] for name in [*names, "status"]}

    def _table(self) -> Table:
        columns = self.to_dict()
        forms = {"delta_aic": "{:.2f}", "weight": "{:.3f}", "regret": "{:.2%}"}
        cells = (
            [forms[name].format(x) if name in forms and x == x else show(x) for x in column]
            for name, column in columns.items()
        )
        return Table("Laws by AIC", list(zip(*cells, strict=True)), tuple(columns))


def compare_laws(
    records: Lifetimes,
    laws: Iterable[Any] | Mapping[str, Any] = _USUAL,
    *,
    model: Callable[[Any], Model[Any]] | None = None,
    space: Any = None,
    objective: Callable[[Any], Any] | None = None,
    subject_to: Constraint | Sequence[Constraint] = (),
    allow_never: bool = True,
) -> Comparison:
    """Rank candidate laws by AIC, and show whether the choice among them changes the plan.

    | column | meaning |
    |---|---|
    | `delta_aic` | The AIC less the best one. Below about 2, the records cannot tell them apart. |
    | `weight` | Akaike's weight: exp(−`delta_aic` / 2), scaled to sum to 1. |
    | the policy's fields, `cost_rate` | The best plan if this law is true, and what it costs. |
    | `regret` | How much more the first row's plan would cost if this law is true, as a share. |
    | `meets_limits` | Whether the first row's plan would then still meet `subject_to`. |

    Args:
        records: One set of lifetimes.
        laws: Classes of laws, or `functools.partial`s of them that give fields as in `fit`. A
            mapping also names them. By default `Weibull`, `LogNormal`, `Gamma`, `LogLogistic` and
            `Exponential`.
        model: A function that builds one model from a fitted law. Without it there are no plans.
        space: This and the later arguments are those of `Model.optimize`. With an `objective`,
            the cost and the regret are in terms of that.

    Returns:
        A table, with the fits in `fits` and the optima in `plans`. `to_dict()` gives its columns.

    Examples:
        >>> costs = Costs(preventive=1.0, failure=20.0)
        >>> print(compare_laws(records, model=lambda life: Replacement(life, costs)))
    """
    if not isinstance(records, Lifetimes):
        raise TypeError(f"compare_laws takes Lifetimes first, got {type(records).__name__}")
    require_concrete(records, "compare_laws", "Compare the aic of each fit there.")
    if shape := batch_shape(records):
        raise ValueError(f"compare_laws takes one data set, got a batch of shape {shape}")
    constraints = as_constraints(subject_to)
    if model is None and (constraints or space is not None or objective is not None):
        raise TypeError("a plan needs model=, as in model=lambda life: Replacement(life, costs)")
    fits = _ranked_fits(_by_name(laws), records)
    rows = _evidence(fits)
    plans: dict[str, Optimum[Any]] = {}
    for row, (name, fitted) in zip(rows, fits.items(), strict=True):
        if model is None or not fitted.status.ok:
            continue
        world = model(fitted.model)
        if shape := batch_shape((world, constraints)):
            raise ValueError(f"compare_laws takes one model, got a batch of shape {shape}")
        plans[name] = world.optimize(
            space, objective=objective, subject_to=constraints, allow_never=allow_never
        )
        row |= _consequences(world, plans[name], next(iter(plans.values())), objective, constraints)
    return Comparison(fits, plans, rows)


def _by_name(laws: Any) -> dict[str, Any]:
    if isinstance(laws, type | functools.partial):
        laws = [laws]
    pairs = list(laws.items() if isinstance(laws, Mapping) else ((_name(x), x) for x in laws))
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ValueError(f"laws must hold distinct candidates, got {[name for name, _ in pairs]}")
    return dict(pairs)


def _name(family: Any) -> str:
    """Such as "Weibull(shape=2)"."""

    def text(value: Any) -> str:
        if isinstance(value, type | functools.partial):
            return _name(value)
        if isinstance(value, Mapping | list | tuple):
            parts = value.values() if isinstance(value, Mapping) else value
            return f"[{', '.join(map(text, parts))}]"
        return show(value)

    cls, fields = unwrap(family, {})
    given = ", ".join(f"{name}={text(value)}" for name, value in fields.items())
    return f"{cls.__name__}({given})" if given else cls.__name__


def _ranked_fits(laws: dict[str, Any], records: Lifetimes) -> dict[str, Fit[Any]]:
    def uses_modes(family: Any) -> bool:
        cls, fields = unwrap(family, {})
        return uses_modes(fields["baseline"]) if "baseline" in fields else cls is CompetingRisks

    if records.mode is not None and len(set(map(uses_modes, laws.values()))) > 1:
        warn("the failure modes are left out, since only some of these laws could count them")
        records = replace(records, _mode=None, _suspects=None)
    fits = {name: fit(family, records) for name, family in laws.items()}
    names = {id(fitted): name for name, fitted in fits.items()}
    return {names[id(fitted)]: fitted for fitted in rank(fits.values())}


def _evidence(fits: dict[str, Fit[Any]]) -> list[dict[str, Any]]:
    aic = np.array([fitted.aic for fitted in fits.values()], float)
    support = np.exp((aic[0] - aic) / 2)
    weights = support / max(np.nansum(support), 1.0)
    return [
        {
            "law": name,
            "log_likelihood": float(fitted.log_likelihood),
            "aic": float(own),
            "delta_aic": float(own - aic[0]),
            "weight": float(weight),
            "status": fitted.status.name,
        }
        for (name, fitted), own, weight in zip(fits.items(), aic, weights, strict=True)
    ]


def _consequences(
    model: Model[Any],
    own: Optimum[Any],
    first: Optimum[Any],
    objective: Any,
    constraints: tuple[Constraint, ...],
) -> dict[str, Any]:
    """The columns of one law's plan, and of what the first law's plan would do under it."""
    goal = model.goal if objective is None else objective
    least = float(quantity_of(own.outcome, goal))
    others = own.outcome.to_dict()
    row = {name: value for name, value in own.to_dict().items() if name not in others}
    row |= {model.goal if objective is None else "objective": least, "status": own.status.name}
    if not first.status.ok:
        return row
    outcome = own.outcome if own is first else model.evaluate(first.policy)
    with np.errstate(divide="ignore", invalid="ignore"):
        extra = np.float64(quantity_of(outcome, goal)) - least
        row["regret"] = 0.0 if extra == 0 else float(extra / abs(least))
    if constraints:
        # An optimum meets its limit only to the accuracy of the outcome.
        slack = by_precision(1e-6, 1e-3)
        row["meets_limits"] = all(limit._excess(outcome) <= slack for limit in constraints)
    return row
