"""The delay-time model of Okumura (1997)."""

from .model import DelayTime

__all__ = ["DelayTime"]
