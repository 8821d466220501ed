"""The delay-time model for any laws and plan, as one would write it in NumPy.

It puts one fixed Gauss rule on each interval in which the defect can arise, and follows the defect
through the later inspections. It drops what is less likely than `TAIL`, and checks no error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

TAIL = 1e-10
Curve = Callable[[np.ndarray], np.ndarray]


class Law(NamedTuple):
    pdf: Curve
    sf: Curve
    restricted_mean: Curve


def weibull(shape: float, scale: float) -> Law:
    mean = scale * special.gamma(1 + 1 / shape)
    return Law(
        lambda t: shape / scale * (t / scale) ** (shape - 1) * np.exp(-((t / scale) ** shape)),
        lambda t: np.exp(-((t / scale) ** shape)),
        lambda t: mean * special.gammainc(1 / shape, (t / scale) ** shape),
    )


def gamma(shape: float, scale: float) -> Law:
    norm = scale * special.gamma(shape)
    return Law(
        lambda t: (t / scale) ** (shape - 1) * np.exp(-t / scale) / norm,
        lambda t: special.gammaincc(shape, t / scale),
        lambda t: (
            t * special.gammaincc(shape, t / scale)
            + shape * scale * special.gammainc(shape + 1, t / scale)
        ),
    )


def lognormal(mu: float, sigma: float) -> Law:
    def score(t: np.ndarray) -> np.ndarray:
        return (np.log(t) - mu) / sigma

    return Law(
        lambda t: np.exp(-(score(t) ** 2) / 2) / (np.sqrt(2 * np.pi) * sigma * t),
        lambda t: special.ndtr(-score(t)),
        lambda t: (
            t * special.ndtr(-score(t)) + np.exp(mu + sigma**2 / 2) * special.ndtr(score(t) - sigma)
        ),
    )


def passage(level: float, cv: float, horizon: float) -> Law:
    """Okumura's law for a rate of 1. Its restricted mean has no closed form."""

    def sf(t: np.ndarray) -> np.ndarray:
        return special.ndtr((level / t - 1) / cv)

    def pdf(t: np.ndarray) -> np.ndarray:
        return np.exp(-(((level / t - 1) / cv) ** 2) / 2) * level / (np.sqrt(2 * np.pi) * cv * t**2)

    ages = np.geomspace(1e-12, horizon, 20_000)
    return Law(pdf, sf, interpolate.CubicSpline(ages, sf(ages)).antiderivative())


def rule(nodes: int, panels: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Points in (0, 1), bunched towards both ends, and their weights."""
    x, weights = special.roots_sh_legendre(nodes)
    x, weights = (
        (np.arange(panels)[:, None] + x).ravel() / panels,
        np.tile(weights, panels) / panels,
    )
    return x**2 * (3 - 2 * x), 6 * x * (1 - x) * weights


def cycle(
    onset: Law,
    delay: Law,
    miss: float,
    alarm: float,
    stops: np.ndarray,
    points: tuple[np.ndarray, np.ndarray],
    varying: bool = False,
) -> tuple[float, float, float]:
    """A cycle's inspections, chance of failure and uptime. The last of `stops` replaces the unit.

    With `varying`, misses fade with the defect's age and false alarms rise with the unit's.
    """
    last, starts, sound = len(stops) - 1, np.append(0.0, stops[:-1]), onset.sf(stops)
    alarms = alarm * (1 - sound if varying else np.ones_like(sound))
    alarms[last] = 1.0
    passed = np.append(1.0, np.cumprod(1 - alarms[:-1]))
    inspections, uptime = passed[:-1] @ sound[:-1], (passed * sound * alarms) @ stops

    count = np.count_nonzero(passed * np.append(1.0, sound[:-1]) > TAIL)
    widths = (stops - starts)[:count, None]
    ages = starts[:count, None] + widths * points[0]
    unseen = passed[:count, None] * onset.pdf(ages) * widths * points[1]
    uptime, p_failure = uptime + np.sum(unseen * ages), np.sum(unseen)
    for lag in range(last + 1):
        size = min(count, last + 1 - lag)
        unseen, waited = unseen[:size], stops[lag : lag + size, None] - ages[:size]
        alive, inspected = delay.sf(waited), (lag + np.arange(size) < last)[:, None]
        missed = inspected * miss * (alive if varying else 1.0)
        done = lag > 0 and np.sum(unseen * alive * missed) < TAIL
        ending = unseen if done else unseen * (1 - missed)
        inspections += np.sum(unseen * alive * inspected)
        p_failure -= np.sum(ending * alive)
        uptime += np.sum(ending * delay.restricted_mean(waited))
        unseen = unseen - ending
        if done:
            break
    return inspections, p_failure, uptime
