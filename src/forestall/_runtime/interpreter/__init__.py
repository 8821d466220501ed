"""Run a traced program with NumPy, which answers a small call long before XLA has compiled it."""

from .routine import Budget, GaveUp, Routine

__all__ = ["Budget", "GaveUp", "Routine"]
