"""Periodic readings of wear, with replacement at a control limit."""

from .model import ConditionBased, ControlLimit

__all__ = ["ConditionBased", "ControlLimit"]
