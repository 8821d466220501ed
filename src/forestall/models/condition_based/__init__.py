"""Periodic readings of wear, with replacement at a control limit."""

from .model import ConditionBased, ConditionBasedOutcome, ControlLimit

__all__ = ["ConditionBased", "ConditionBasedOutcome", "ControlLimit"]
