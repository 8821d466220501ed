"""Studies across many scenarios: grids, sensitivities, uncertainty and fleet budgets."""

from .ensemble import Ensemble
from .fleet import Allocation, allocate
from .sensitivity import Sensitivity, sensitivity
from .sweep import sweep

__all__ = ["Allocation", "Ensemble", "Sensitivity", "allocate", "sensitivity", "sweep"]
