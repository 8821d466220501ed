"""A fit against its data."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from ..degradation import Process
from ..fitting import Fit, Lifetimes, Readings
from ..laws import Law
from ._canvas import canvas

_DRAWS = 1000
_MAX_STEPS = 400


def fit(fitted: Fit[Any], records: Lifetimes | Readings, *, ax: Axes | None = None) -> Axes:
    """A fitted law or process against the records that it came from.

    For `Lifetimes`: the distribution function with its 95 % confidence band, and Turnbull's
    estimate, which assumes no law. For `Readings`: each unit's path, and the band in which the
    process keeps 95 % of the units.

    Args:
        fitted: The result of `forestall.fit`.
        records: The records that it was fitted to.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The Matplotlib axes.
    """
    if np.ndim(fitted.status.code) or not fitted.status.ok:
        raise ValueError(f"this figure shows one successful fit, got {fitted.status}")
    if isinstance(records, Lifetimes) and isinstance(fitted.model, Law):
        ax = _lifetimes(fitted, records, canvas(ax, "age", "probability of failure"))
    elif isinstance(records, Readings) and isinstance(fitted.model, Process):
        ax = _readings(fitted.model, records, canvas(ax, "age", "reading"))
    else:
        raise TypeError(
            "this figure shows a law with Lifetimes or a process with Readings, without "
            f"covariates. Got {type(fitted.model).__name__} with {type(records).__name__}"
        )
    ax.legend()
    return ax


def _lifetimes(fitted: Fit[Any], records: Lifetimes, ax: Axes) -> Axes:
    used = np.asarray(records.count) > 0
    columns = (records.lower, records.upper, records.entry, records.count)
    lower, upper, entry, count = (np.asarray(column, float)[used] for column in columns)
    ages = np.linspace(0, 1.05 * np.where(upper < np.inf, upper, lower).max(), 200)
    draws = fitted.sample(jax.random.key(0), _DRAWS).cdf(ages[:, None])
    low, high = np.quantile(draws, [0.025, 0.975], axis=1)
    ax.fill_between(ages, low, high, alpha=0.2, label="95 % confidence")
    ax.plot(ages, fitted.model.cdf(ages), label=f"fitted {type(fitted.model).__name__}")
    ax.plot(*_turnbull(lower, upper, entry, count), "o", color="C1", markersize=4, label="records")
    return ax


def _turnbull(
    lower: np.ndarray, upper: np.ndarray, entry: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nonparametric distribution function at the ages by which failures were seen.

    The iteration works on each step's hazard, for which a late entry only shortens the time at
    risk. Without interval censoring its first pass is Kaplan and Meier's estimate.
    """
    failed = upper < np.inf
    steps = np.unique(upper[failed])
    size = len(steps)
    first = np.where(
        lower == upper, np.searchsorted(steps, lower), np.searchsorted(steps, lower, "right")
    )
    last, enters = np.searchsorted(steps, upper[failed]), np.searchsorted(steps, entry, "right")

    def reaching(index: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.cumsum(np.bincount(index, weights, size + 1))[:size]

    present = reaching(enters, count) - reaching(first[~failed], count[~failed])
    survival = np.linspace(1, 0.5, size + 1)
    for _ in range(500):
        share = count[failed] / np.maximum(survival[first[failed]] - survival[last + 1], 1e-300)
        deaths = -np.diff(survival) * (reaching(first[failed], share) - reaching(last + 1, share))
        at_risk = present - (np.cumsum(deaths) - deaths)
        hazard = np.clip(deaths / np.maximum(at_risk, 1e-12), 0, 1 - 1e-9)
        survival = np.append(1.0, np.cumprod(1 - hazard))
    shown = slice(None, None, -(-size // _MAX_STEPS))
    return steps[shown], 1 - survival[1:][shown]


def _readings(process: Process, records: Readings, ax: Axes) -> Axes:
    unit, time, value = (np.asarray(c) for c in (records.unit, records.time, records.value))
    breaks = np.flatnonzero(np.diff(unit)) + 1
    paths = (np.insert(column, breaks, np.nan) for column in (time, value))
    ax.plot(*paths, ".-", color="C1", linewidth=0.6, markersize=3, label="records")
    ages = np.linspace(0, time.max(), 60)
    draws = process.sample(jax.random.key(0), ages, 4 * _DRAWS)
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    ax.fill_between(ages, low, high, alpha=0.2, label="95 % of units")
    ax.plot(ages, median, label=f"fitted {type(process).__name__}, median")
    return ax
