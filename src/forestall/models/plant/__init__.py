"""Christer's delay-time model of a system with many components."""

from .model import Plant, PlantOutcome

__all__ = ["Plant", "PlantOutcome"]
