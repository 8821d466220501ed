"""The delay-time model of Okumura (1997)."""

from .model import DelayTime, DelayTimeOutcome

__all__ = ["DelayTime", "DelayTimeOutcome"]
