"""What all figures share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from .._runtime.batching import batch_shape


def canvas(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """`ax` or a new one, with its axes labelled."""
    chosen: Axes = plt.subplots(layout="constrained")[1] if ax is None else ax
    chosen.set(xlabel=words(xlabel), ylabel=words(ylabel))
    return chosen


def words(name: str) -> str:
    """A field's name as a label."""
    return f"probability of {name[2:]}" if name.startswith("p_") else name.replace("_", " ")


def require_single(*trees: Any) -> None:
    """Refuse a batch."""
    if shape := batch_shape(trees):
        raise ValueError(f"this figure shows one element, got a batch of shape {shape}")
