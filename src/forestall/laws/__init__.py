"""Probability laws of lives, delays and measurement errors."""

from .gamma import Gamma
from .hazards import Exponential, Gompertz, Weibull
from .inverse_gaussian import InverseGaussian
from .law import Law
from .log_logistic import LogLogistic
from .mixture import Mixture
from .normals import LogNormal, Normal
from .remaining_life import RemainingLife
from .truncated_normal import TruncatedNormal
from .uniform import Uniform

__all__ = [
    "Exponential",
    "Gamma",
    "Gompertz",
    "InverseGaussian",
    "Law",
    "LogLogistic",
    "LogNormal",
    "Mixture",
    "Normal",
    "RemainingLife",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
]
