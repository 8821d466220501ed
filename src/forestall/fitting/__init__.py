"""From records to laws, processes and models, by maximum likelihood."""

from ..records.lifetimes import Lifetimes
from ..records.logs import MaintenanceLog
from ..records.readings import Readings
from .estimate import fit, log_likelihood, rank
from .intervals import profile_interval
from .regression import AcceleratedLife, Arrhenius, ProportionalHazards
from .result import Fit
from .templates import Unknown

__all__ = [
    "AcceleratedLife",
    "Arrhenius",
    "Fit",
    "Lifetimes",
    "MaintenanceLog",
    "ProportionalHazards",
    "Readings",
    "Unknown",
    "fit",
    "log_likelihood",
    "profile_interval",
    "rank",
]
