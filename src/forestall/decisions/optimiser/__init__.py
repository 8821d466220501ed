"""The optimiser that all models share."""

from .hints import Hints
from .search import optimize

__all__ = ["Hints", "optimize"]
