"""The optimiser that all models share."""

from .direct import Solver
from .hints import Hints
from .results import as_optimum, known_outcome
from .search import optimize

__all__ = ["Hints", "Solver", "as_optimum", "known_outcome", "optimize"]
