"""Next inspection times for 10,000 units, against a SciPy loop of equal accuracy.

The loop steps along the interval until the cost rate rises, and then calls `minimize_scalar`. Each
cost rate solves the renewal equation on a grid, in compiled code, by `scipy.signal.lfilter`. The
loop does not look for a lower cost rate at longer intervals, which forestall also reports.
"""

import math

import numpy as np
from harness import Row, relative_error, report, timed
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

import forestall as fs

UNITS, LOOPED = 10_000, 200
ALPHA0, BETA, DEFECT, FAILURE = 0.55, 1.2, 18.0, 20.0
INSPECTION, PREVENTIVE, BREAKDOWN = 20.0, 80.0, 200.0


def fleet():
    """Histories of two to six readings, padded with NaN."""
    rng = np.random.default_rng(0)
    counts = rng.integers(2, 7, (UNITS, 1))
    shares = np.arange(1, 7) / counts
    scatter = np.where(shares < 1, rng.lognormal(0.0, 0.03, shares.shape), 1.0)
    wear = rng.uniform(3, 17, (UNITS, 1)) * shares ** rng.uniform(0.7, 1.6, (UNITS, 1)) * scatter
    return rng.uniform(4, 12, (UNITS, 1)) * shares, np.where(shares <= 1, wear, np.nan)


def scipy_interval(times, readings, cells=200):
    """One unit's first minimum and its cost rate, or inf and NaN if there is none."""
    times, readings = times[~np.isnan(readings)], readings[~np.isnan(readings)]
    age, worn = times[-1], readings[-1]
    earlier, lower = np.log(times / age), np.log(readings / worn)
    rho = earlier @ lower / (earlier @ earlier)
    ends = np.arange(1, cells + 1) / cells
    middles = ends - 0.5 / cells

    def passed(distance, gain):
        return np.exp(-((ALPHA0 * distance / gain) ** BETA))

    def cost_rate(interval):
        gain = worn * ((1 + interval * ends / age) ** rho - 1)
        first = passed(FAILURE - worn, gain)
        life = passed(FAILURE, worn * (interval * middles / age) ** rho)
        # The midpoint rule makes the renewal equation a linear recurrence.
        failures = lfilter([1.0], np.r_[1 - life[0], life[:-1] - life[1:]], first)[-1]
        detected = passed(DEFECT - worn, gain[-1]) - first[-1]
        cost = INSPECTION * (1 - first[-1]) + PREVENTIVE * detected + BREAKDOWN * failures
        return cost / interval

    def quantile(level, p):
        gain = ALPHA0 * (level - worn) / (-math.log(p)) ** (1 / BETA)
        return age * ((1 + gain / worn) ** (1 / rho) - 1)

    step, interval, last = 1.05, quantile(DEFECT, 1e-3), quantile(FAILURE, 0.9)
    value = cost_rate(interval)
    while interval < last:
        following = cost_rate(interval * step)
        if following > value:
            best = minimize_scalar(
                cost_rate,
                bounds=(interval / step, interval * step),
                options={"xatol": 1e-5 * interval},
            )
            return best.x, best.fun
        interval, value = interval * step, following
    return math.inf, math.nan


def run() -> list[Row]:
    times, readings = fleet()
    costs = fs.Costs(INSPECTION, PREVENTIVE, BREAKDOWN)
    model = fs.WearMonitoring(fs.WeibullWear(ALPHA0, BETA), DEFECT, FAILURE, costs)
    ours = timed(lambda: model.given(times, readings).optimize())
    loop = timed(lambda: [scipy_interval(times[i], readings[i]) for i in range(LOOPED)], repeats=1)

    intervals, rates = np.transpose(loop.result)
    found, best = intervals < math.inf, ours.result
    assert best.status.ok.all()
    assert np.allclose(best.policy.interval[:LOOPED], intervals, rtol=1e-4)
    error = relative_error(best.outcome.cost_rate[:LOOPED][found], rates[found])
    baselines = {"SciPy loop": loop.seconds / LOOPED}
    job = f"next inspection, {UNITS:,} units"
    return [Row(job, error, ours.compile_seconds, ours.seconds / UNITS, baselines)]


if __name__ == "__main__":
    report(run())
