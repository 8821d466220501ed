"""When to measure a wearing unit next (Christer and Wang 1995)."""

from .curve import WearCurve
from .model import WearMonitoring
from .outcome import NextInspection, WearOutcome
from .weibull_wear import WeibullWear

__all__ = ["NextInspection", "WearCurve", "WearMonitoring", "WearOutcome", "WeibullWear"]
