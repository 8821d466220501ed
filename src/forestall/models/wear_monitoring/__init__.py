"""When to measure a wearing unit next (Christer and Wang 1995)."""

from .curve import WearCurve
from .weibull_wear import WeibullWear

__all__ = ["WearCurve", "WeibullWear"]
