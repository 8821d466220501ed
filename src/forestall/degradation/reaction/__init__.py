"""Reaction-rate degradation and its first-passage laws, after Okumura (1997)."""

from .history import ReactionRate, Steps
from .normal_trend import NormalTrend
from .trends import ConstantRate, PowerStress, Trend

__all__ = ["ConstantRate", "NormalTrend", "PowerStress", "ReactionRate", "Steps", "Trend"]
