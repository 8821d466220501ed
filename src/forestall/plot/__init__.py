"""Figures. Each function draws on the `Axes` that it is given, or on a new one, and returns it."""

from .._base.extras import require

require("matplotlib", "plot")

from ._decisions import cost_curve, cost_risk, decision_map, tornado  # noqa: E402
from ._fits import fit, probability  # noqa: E402
from ._grades import grade_shares  # noqa: E402
from ._rule import rule  # noqa: E402
from ._safety import unavailability  # noqa: E402
from ._timelines import schedule, wear_paths  # noqa: E402

__all__ = [
    "cost_curve",
    "cost_risk",
    "decision_map",
    "fit",
    "grade_shares",
    "probability",
    "rule",
    "schedule",
    "tornado",
    "unavailability",
    "wear_paths",
]
