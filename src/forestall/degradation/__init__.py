"""Models of how a reading drifts toward its limit."""

from . import reaction
from .jumps import GammaProcess, InverseGaussianProcess
from .linear import LinearPath
from .process import Process
from .reaction import *  # noqa: F403
from .wiener import WienerProcess

__all__ = ["GammaProcess", "InverseGaussianProcess", "LinearPath", "Process", "WienerProcess"]
__all__ += reaction.__all__
