"""Replacement without inspection, and the renewal function."""

from .model import Replacement, ReplacementOutcome
from .policies import AtAge, Block, MinimalRepair
from .renewal_function import renewal_function

__all__ = [
    "AtAge",
    "Block",
    "MinimalRepair",
    "Replacement",
    "ReplacementOutcome",
    "renewal_function",
]
