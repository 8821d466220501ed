"""Failures that only a test reveals (Gong 1983), and ready-made inspection schedules."""

from .model import HiddenFailure, HiddenFailureOutcome
from .rules import equal_conditional_risk, equal_risk, square_root_hazard
from .timetable import RepeatingSchedule

__all__ = [
    "HiddenFailure",
    "HiddenFailureOutcome",
    "RepeatingSchedule",
    "equal_conditional_risk",
    "equal_risk",
    "square_root_hazard",
]
