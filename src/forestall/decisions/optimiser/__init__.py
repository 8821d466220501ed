"""The optimiser that all models share."""

from .direct import Solver
from .hints import Hints
from .search import optimize

__all__ = ["Hints", "Solver", "optimize"]
