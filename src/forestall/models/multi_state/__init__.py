"""Multi-state, multi-level maintenance after Williams and Hirani (1997)."""

from .model import MultiState
from .policy import MultiLevel
from .states import Diagnosis, Price, State

__all__ = ["Diagnosis", "MultiLevel", "MultiState", "Price", "State"]
