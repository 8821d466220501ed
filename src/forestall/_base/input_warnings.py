"""Warnings about input that is valid, but probably not what was meant."""

import inspect
import os
import warnings

import numpy as np

PACKAGE = os.path.dirname(os.path.dirname(__file__))


def warn(message: str) -> None:
    """Warn at the line of the user's code that led here."""
    frames = inspect.stack(0)
    inside = [level for level, frame in enumerate(frames) if frame.filename.startswith(PACKAGE)]
    outside = (
        level
        for level, frame in enumerate(frames)
        if level > inside[-1] and "equinox" not in frame.filename
    )
    warnings.warn(message, stacklevel=next(outside, 0) + 1)


def warn_of_calendar_years(ages: np.ndarray) -> None:
    """Warn if all the finite ages could be years of the calendar."""
    ages = ages[np.isfinite(ages)]
    if ages.size > 1 and 1900 <= ages.min() < ages.max() <= 2100:
        warn(
            f"the times run from {ages.min():g} to {ages.max():g}, like calendar years. They must "
            "be ages, counted from when each unit was new"
        )


def first_few(rows: np.ndarray) -> str:
    """Some positions, for a message."""
    return ", ".join(map(str, rows[:5])) + ", ..." * (len(rows) > 5)
