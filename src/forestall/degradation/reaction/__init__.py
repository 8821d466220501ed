"""Reaction-rate degradation and its first-passage laws, after Okumura (1997)."""

from .normal_trend import NormalTrend
from .trends import ConstantRate

__all__ = ["ConstantRate", "NormalTrend"]
