"""Figures along a unit's age."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._runtime.batching import batch_shape
from ..decisions.policies import Periodic
from ..laws import Law
from ..models.wear_monitoring import NextInspection, WearMonitoring
from ._canvas import canvas, require_single

_MAX_MARKS = 500


def schedule(life: Law, policy: Any, *, ax: Axes | None = None) -> Axes:
    """The inspections and the replacement age of one `Periodic` or `Schedule` on a law's hazard.

    Args:
        life: The law whose hazard is drawn.
        policy: The inspections to mark.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The Matplotlib axes.
    """
    require_single(life, policy)
    end = float(policy.replace_at)
    if isinstance(policy, Periodic):
        times, last = float(policy.interval) * np.arange(1, _MAX_MARKS + 1), end
    else:
        times = np.asarray(policy.times)
        last = end if end < np.inf else np.max(times[times < np.inf], initial=0.0) or np.inf
    if last == np.inf:
        last = float(life.ppf(0.99 * life.cdf(np.inf)))
    ages, times = np.linspace(0, 1.1 * last, 401)[1:], times[(times < end) & (times <= 1.1 * last)]

    ax = canvas(ax, "age", "hazard")
    ax.plot(ages, life.hazard(ages), label="hazard")
    heights = np.asarray(life.hazard(times))
    ax.vlines(times, 0, heights, color="C1", linewidth=0.8)
    ax.plot(times, heights, "o", color="C1", markersize=4, label="inspection")
    if end < np.inf:
        ax.axvline(end, color="C3", linestyle="--", label="replacement")
    ax.set(xlim=(0, ages[-1]), ylim=(0, None))
    ax.legend()
    return ax


def wear_paths(
    model: WearMonitoring, policy: NextInspection | None = None, *, ax: Axes | None = None
) -> Axes:
    """Each unit's readings, the two limits, and each unit's next inspection.

    Args:
        model: A `WearMonitoring` that has been `given` one unit's readings or a fleet's.
        policy: The next inspections. By default, those of `model.optimize()`.
        ax: Where to draw.

    Returns:
        The Matplotlib axes.
    """
    policy = model.optimize().policy if policy is None else policy
    shape = batch_shape((model, policy))
    waits = np.broadcast_to(getattr(policy, "interval", np.nan), shape)
    times, readings = (
        np.broadcast_to(part, shape + part.shape[-1:])
        for part in (model.history.times, model.history.readings)
    )
    ax = canvas(ax, "age", "reading")
    for number, unit in enumerate(np.ndindex(shape)):
        order = np.argsort(times[unit])[: np.isfinite(times[unit]).sum()]
        if order.size:
            ages, values, color = times[unit][order], readings[unit][order], f"C{number % 10}"
            ax.plot(ages, values, ".-", color=color)
            ax.plot([ages[-1], ages[-1] + waits[unit]], [values[-1]] * 2, ":", color=color)
            ax.plot(
                ages[-1] + waits[unit], values[-1], "X" if waits[unit] == 0 else "v", color=color
            )
    ax.plot([], [], "v", color="0.3", label="next inspection")
    if (waits == 0).any():
        ax.plot([], [], "X", color="0.3", label="replace now")
    for name, style in (("defect", "--"), ("failure", "-")):
        for number, level in enumerate(np.unique(getattr(model, f"{name}_level"))):
            ax.axhline(
                level, color="black", linestyle=style, label=None if number else f"{name} level"
            )
    ax.legend()
    return ax
