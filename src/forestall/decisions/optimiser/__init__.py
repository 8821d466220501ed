"""The optimiser that all models share."""

from .direct import Shortcut
from .hints import Hints, Kinks
from .results import as_optimum, known_outcome
from .search import Optimiser, Question, optimize
from .subject import Subject
from .widening import CAUTIOUS, Widening, widest_factor

__all__ = [
    "CAUTIOUS",
    "Hints",
    "Kinks",
    "Optimiser",
    "Question",
    "Shortcut",
    "Subject",
    "Widening",
    "as_optimum",
    "known_outcome",
    "optimize",
    "widest_factor",
]
