"""Inspection and replacement planning for wearing equipment, in JAX."""

import importlib
import importlib.util

from ._numerics.status import Status
from .decisions.constraints import AtLeast, AtMost
from .decisions.costs import Costs, RepairTimes
from .decisions.errors import FadingMiss, RisingFalseAlarm
from .decisions.outcomes import Optimum, Outcome, Simulation
from .decisions.policies import Periodic, Schedule
from .decisions.spaces import AnySchedule, Between, OneOf

__all__ = [
    "AnySchedule",
    "AtLeast",
    "AtMost",
    "Between",
    "Costs",
    "FadingMiss",
    "OneOf",
    "Optimum",
    "Outcome",
    "Periodic",
    "RepairTimes",
    "RisingFalseAlarm",
    "Schedule",
    "Simulation",
    "Status",
]

for _part in [
    "laws",
    "degradation",
    "models.delay_time",
    "models.hidden_failure",
    "models.plant",
    "models.replacement",
    "models.wear_monitoring",
    "models.alarm",
    "models.condition_based",
    "models.multi_state",
    "fitting",
    "study",
]:
    if importlib.util.find_spec(f"{__name__}.{_part}"):
        _module = importlib.import_module(f"{__name__}.{_part}")
        for _name in getattr(_module, "__all__", ()):
            globals()[_name] = getattr(_module, _name)
            __all__.append(_name)
