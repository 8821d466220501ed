"""Probability laws of lives, delays and measurement errors."""

from .gamma import Gamma
from .hazards import Exponential, Weibull
from .law import Law
from .normals import LogNormal, Normal
from .uniform import Uniform

__all__ = ["Exponential", "Gamma", "Law", "LogNormal", "Normal", "Uniform", "Weibull"]
