"""At what reading to raise an alarm (Raza and Ulansky 2015)."""

from .model import Alarm
from .outcome import AlarmOutcome, Threshold

__all__ = ["Alarm", "AlarmOutcome", "Threshold"]
