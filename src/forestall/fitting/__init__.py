"""From records to laws, processes and models, by maximum likelihood."""

from .estimate import fit, log_likelihood, rank
from .records.lifetimes import Lifetimes
from .regression import AcceleratedLife, ProportionalHazards
from .result import Fit
from .templates import Unknown

__all__ = [
    "AcceleratedLife",
    "Fit",
    "Lifetimes",
    "ProportionalHazards",
    "Unknown",
    "fit",
    "log_likelihood",
    "rank",
]
