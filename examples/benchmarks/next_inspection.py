"""Next inspection times for 10,000 units, against two SciPy loops of equal accuracy.

Both step along the interval until the cost rate rises, and then call `minimize_scalar`. One counts
failures by `quad`, as a sum of convolutions cut short after the third failure. The other solves
the renewal equation on a grid of only 50 cells by `lfilter`. Both are tuned to this fleet and check
no error, and neither looks for a lower cost rate at longer intervals, as forestall does.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import Row, relative_error, report, timed
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

import forestall as fs

UNITS, LOOPED = 10_000, 100
ALPHA0, BETA, DEFECT, FAILURE = 0.55, 1.2, 18.0, 20.0
INSPECTION, PREVENTIVE, BREAKDOWN = 20.0, 80.0, 200.0


def fleet() -> tuple[np.ndarray, np.ndarray]:
    """Histories of two to six readings, padded with NaN."""
    rng = np.random.default_rng(0)
    counts = rng.integers(2, 7, (UNITS, 1))
    shares = np.arange(1, 7) / counts
    scatter = np.where(shares < 1, rng.lognormal(0.0, 0.03, shares.shape), 1.0)
    wear = rng.uniform(3, 17, (UNITS, 1)) * shares ** rng.uniform(0.7, 1.6, (UNITS, 1)) * scatter
    return rng.uniform(4, 12, (UNITS, 1)) * shares, np.where(shares <= 1, wear, np.nan)


class Unit:
    """One unit's wear curve and cost rate."""

    ENDS = np.arange(1, 51) / 50
    MIDDLES = ENDS - 0.01

    def __init__(self, times: np.ndarray, readings: np.ndarray) -> None:
        times, readings = times[~np.isnan(readings)], readings[~np.isnan(readings)]
        self.age, self.worn = float(times[-1]), float(readings[-1])
        earlier, lower = np.log(times / self.age), np.log(readings / self.worn)
        self.rho = float(earlier @ lower / (earlier @ earlier))

    def exponent(self, level: float, t: Any) -> Any:
        gain = self.worn * ((1 + t / self.age) ** self.rho - 1)
        return (ALPHA0 * (level - self.worn) / gain) ** BETA

    def new_exponent(self, t: Any) -> Any:
        return (ALPHA0 * FAILURE / (self.worn * (t / self.age) ** self.rho)) ** BETA

    def quantile(self, level: float, p: float) -> float:
        gain = ALPHA0 * (level - self.worn) / (-math.log(p)) ** (1 / BETA)
        return self.age * ((1 + gain / self.worn) ** (1 / self.rho) - 1)

    def failures_on_grid(self, t: float) -> float:
        first = np.exp(-self.exponent(FAILURE, t * self.ENDS))
        life = np.exp(-self.new_exponent(t * self.MIDDLES))
        # The midpoint rule makes the renewal equation a linear recurrence.
        return lfilter([1.0], np.concatenate([[1 - life[0]], life[:-1] - life[1:]]), first)[-1]

    def failures_by_quad(self, t: float, lives: int = 2) -> float:
        def renewed(life: float) -> float:
            exponent = self.new_exponent(life)
            density = self.rho * BETA * exponent * math.exp(-exponent) / life
            return density * self.failures_by_quad(t - life, lives - 1) if density > 1e-12 else 0.0

        first = math.exp(-self.exponent(FAILURE, t))
        if lives == 0 or first * math.exp(-self.new_exponent(t)) < 1e-8:
            return first
        return first + quad(renewed, 0.0, t, epsabs=1e-8)[0]

    def first_minimum(self, failures: Callable[..., float]) -> tuple[float, float]:
        """The interval and its cost rate, or inf and NaN if there is no minimum."""

        def cost_rate(t: float) -> float:
            passed, failed = (math.exp(-self.exponent(level, t)) for level in (DEFECT, FAILURE))
            cost = INSPECTION * (1 - failed) + PREVENTIVE * (passed - failed)
            return (cost + BREAKDOWN * failures(self, t)) / t

        step, t, last = 1.05, self.quantile(DEFECT, 1e-3), self.quantile(FAILURE, 0.9)
        value = cost_rate(t)
        while t < last:
            following = cost_rate(t * step)
            if following > value:
                bounds, options = (t / step, t * step), {"xatol": 1e-5 * t}
                best = minimize_scalar(cost_rate, bounds=bounds, options=options)
                return best.x, best.fun
            t, value = t * step, following
        return math.inf, math.nan


def run() -> list[Row]:
    times, readings = fleet()
    costs = fs.Costs(INSPECTION, PREVENTIVE, BREAKDOWN)
    model = fs.WearMonitoring(fs.WeibullWear(ALPHA0, BETA), DEFECT, FAILURE, costs)
    ours = timed(lambda: model.given(times, readings).optimize())
    best, baselines, error = ours.result, {}, 0.0
    assert best.status.ok.all()

    loops = {"SciPy quad loop": Unit.failures_by_quad, "SciPy grid loop": Unit.failures_on_grid}
    for name, failures in loops.items():

        def loop(failures: Callable[..., float] = failures) -> list[tuple[float, float]]:
            return [Unit(times[i], readings[i]).first_minimum(failures) for i in range(LOOPED)]

        theirs = timed(loop, repeats=1)
        intervals, rates = np.transpose(theirs.result)
        assert np.allclose(best.policy.interval[:LOOPED], intervals, rtol=1e-4)
        found = intervals < math.inf
        error = max(error, relative_error(best.outcome.cost_rate[:LOOPED][found], rates[found]))
        baselines[name] = theirs.seconds / LOOPED
    job = f"next inspection, {UNITS:,} units"
    return [Row(job, error, ours.compile_seconds, ours.seconds / UNITS, baselines)]


if __name__ == "__main__":
    report(run())
