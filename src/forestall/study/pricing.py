"""The price of a shared cap, and the intervals that assets choose at that price.

A coarse table of each asset's cost and usage finds its basin. A polynomial through a few
intervals around it then gives the optimum at any price, with no further evaluation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from .._base.status import Status
from .._base.tracing import by_precision
from ..decisions.budget import clearing_price

COLUMNS = 8
_NODES = -np.cos(np.pi * np.arange(COLUMNS) / (COLUMNS - 1))
_TO_POWERS = np.linalg.inv(polynomial.polyvander(_NODES, COLUMNS - 1))
_MAX_MOVES = 40
_MAX_POINTS = 2048

# From rows of intervals, with a column for each asset: the cost rates, the usages, and a part of
# the cost rate that only grows, with the usage, as the interval shortens.
Rates = Callable[[np.ndarray], np.ndarray]


class Plan(NamedTuple):
    interval: np.ndarray
    cost_rate: np.ndarray
    usage: np.ndarray
    price: float
    status: Status


class Scan(NamedTuple):
    """Each asset's range and its step in the logarithm, and rows of intervals, costs and usages."""

    low: np.ndarray
    high: np.ndarray
    step: np.ndarray
    table: np.ndarray


def scan(
    rates: Rates,
    low: np.ndarray,
    high: np.ndarray,
    points: np.ndarray,
    allow_never: bool,
    known: Scan | None = None,
) -> Scan:
    """So many `points` from `low` to `high`. An asset whose range is `known` keeps those rows."""
    points = np.clip(np.ceil(np.nan_to_num(points)), 4 * COLUMNS, _MAX_POINTS)
    step = np.log(high / low) / (points - 1)
    rows = np.arange(points.max())[:, None]
    grid = np.where(rows < points, np.maximum(high * np.exp(-step * rows), low), np.nan)
    if allow_never:
        grid = np.vstack([np.full(low.size, np.inf), grid])
    if known is None:
        return Scan(low, high, step, _tabulate(rates, grid))
    same = (low == known.low) & (high == known.high)
    tables = known.table, _tabulate(rates, np.where(same, np.nan, grid))
    length = max(table.shape[1] for table in tables)
    old, new = (
        np.pad(table, ((0, 0), (0, length - table.shape[1]), (0, 0)), constant_values=np.nan)
        for table in tables
    )
    return Scan(low, high, np.where(same, known.step, step), np.where(same, old, new))


def share_out(rates: Rates, scanned: Scan, cap: float) -> Plan:
    """The cheapest plan within `cap`, in the ranges that were `scanned`."""
    low, high, step, (grid, cost, usage) = scanned
    unusable = np.isnan(cost + usage)
    if unusable.all(axis=0).any():
        raise ValueError(
            f"asset {np.argmax(unusable.all(axis=0))} has no valid outcome at any interval: "
            "evaluate it alone to see its status"
        )
    cost, usage = np.where(unusable, np.inf, cost), np.where(unusable, 0.0, usage)
    assets = np.arange(low.size)

    def choice(price: float) -> np.ndarray:
        return np.argmin(cost + price * usage, axis=0)

    unit = cost.min(axis=0).sum() / max(usage[choice(0.0), assets].sum(), 1e-300)
    cheap, dear = map(choice, clearing_price(lambda p: usage[choice(p), assets].sum(), cap, unit))
    # Assets that change their mind at this price go over one at a time, while there is room.
    extra = np.cumsum(usage[cheap, assets] - usage[dear, assets])
    fitting = np.count_nonzero(extra <= cap - usage[dear, assets].sum())
    within, beyond = (np.where(assets < count, cheap, dear) for count in (fitting, fitting + 1))
    jumps = (np.abs(within - beyond) > 2) | (
        np.isinf(grid[beyond, assets]) != np.isinf(grid[within, assets])
    )
    starts = [within, beyond] if jumps.any() else [within]

    plans = [_refine(rates, grid[start, assets], step, low, high, cap, unit) for start in starts]
    best = min(plans, key=lambda plan: plan.cost_rate.sum() if plan.status.ok else np.inf)
    blank = np.full(low.size, np.nan)
    return best if best.status.ok else Plan(blank, blank, blank, np.nan, best.status)


def _tabulate(rates: Rates, grid: np.ndarray) -> np.ndarray:
    """A falling grid with its costs and usages, or NaN where a longer interval always wins."""
    tables, best = [], np.full(grid.shape[1], np.inf)
    wanted = ~np.isnan(grid[0])
    for rows in np.split(grid, range(COLUMNS, len(grid), COLUMNS)):
        used = wanted & ~np.isnan(rows)
        cost, usage, floor = np.where(used, rates(np.where(used, rows, np.inf)), np.nan)
        tables.append(np.stack([rows, cost, usage]))
        best = np.fmin(best, np.fmin.reduce(cost))
        wanted &= ~(floor[-1] > best)
        if not wanted.any():
            break
    return np.concatenate(tables, axis=1)


def _refine(
    rates: Rates,
    interval: np.ndarray,
    step: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    cap: float,
    unit: float,
) -> Plan:
    inspected = np.isfinite(interval)
    # Aiming a little under the cap absorbs the polynomials' error.
    target = cap * (1 - by_precision(1e-7, 1e-4))
    centre, price, settled = np.where(inspected, interval, high), 0.0, False
    for _ in range(_MAX_MOVES):
        left, right = (np.clip(centre * np.exp(side * 1.5 * step), low, high) for side in (-1, 1))

        def at(place: np.ndarray, left: np.ndarray = left, right: np.ndarray = right) -> np.ndarray:
            return np.where(inspected, left * (right / left) ** ((place + 1) / 2), np.inf)

        cost, usage = _TO_POWERS @ rates(at(_NODES[:, None]))[:2]

        def used(price: float, cost: np.ndarray = cost, usage: np.ndarray = usage) -> float:
            return _value(usage, _minimum(cost + price * usage)).sum()

        price = clearing_price(used, target, unit)[1]
        place = _minimum(cost + price * usage)
        interval = at(place)
        centre = np.where(inspected, interval, high)
        cut_short = ((place == -1) & (left > low)) | ((place == 1) & (right < high))
        if settled := not (cut_short & inspected).any():
            break
    cost, usage = rates(interval[None])[:2, 0]
    status = Status.CONSTRAINED if price > 0 else Status.OPTIMAL
    if not settled or not usage.sum() <= cap * (1 + by_precision(1e-6, 1e-3)):
        status = Status.INFEASIBLE if settled and price > 1e12 * unit else Status.NOT_CONVERGED
    return Plan(interval, cost, usage, float(price), status)


def _value(powers: np.ndarray, place: np.ndarray) -> np.ndarray:
    return polynomial.polyval(place, powers, tensor=False)


def _minimum(powers: np.ndarray) -> np.ndarray:
    """Where each polynomial is least on [-1, 1], by Newton's method from the best node."""
    place = _NODES[np.argmin(polynomial.polyvander(_NODES, COLUMNS - 1) @ powers, axis=0)]
    slope, curvature = polynomial.polyder(powers), polynomial.polyder(powers, 2)
    for _ in range(5):
        bend = _value(curvature, place)
        place = np.clip(place - _value(slope, place) / np.where(bend > 0, bend, np.inf), -1, 1)
    return place
