"""Multi-state, multi-level maintenance after Williams and Hirani (1997)."""

from .model import MultiState
from .outcomes import CycleOutcome, MultiStateOutcome
from .policy import MultiLevel
from .states import Diagnosis, Price, State

__all__ = [
    "CycleOutcome",
    "Diagnosis",
    "MultiLevel",
    "MultiState",
    "MultiStateOutcome",
    "Price",
    "State",
]
