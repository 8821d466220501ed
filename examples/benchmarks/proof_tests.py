"""Optimal tests for hidden failures, against RePyability and `scipy.optimize.minimize`."""

import numpy as np
import surpyval
from harness import Row, relative_error, report, timed
from repyability import RepairableRBD
from scipy import optimize, special

import forestall as fs

LOOPED = 12


def by_repyability(shape: float, scale: float, inspection: float, downtime: float) -> float:
    valve = {
        "reliability": surpyval.Weibull.from_params([scale, shape]),
        "repairability": "instant",
        "replace_cost": 5.0,
        "downtime_cost": downtime,
        "inspection": {"interval": scale / 10, "cost": inspection},
    }
    system = RepairableRBD([("in", "valve"), ("valve", "out")], {"valve": valve})
    return system.optimal_inspection_intervals().cost_rate


def by_scipy(shape: float, scale: float, inspection: float, downtime: float) -> float:
    """One local search on the closed-form cost rate, over the logarithms of the gaps."""

    def cost_rate(log_gaps: np.ndarray) -> float:
        gaps = np.exp(log_gaps)
        hazards = np.cumsum(gaps) ** shape
        working = np.append(1.0, np.exp(-hazards[:-1]))
        length = scale * (gaps @ working)
        uptime = scale * special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, hazards[-1])
        return (inspection * working[:-1].sum() + downtime * (length - uptime) + 50) / length

    start = np.log(np.diff(np.linspace(0, 1, 12) ** (2 / (shape + 1))))
    found = optimize.minimize(lambda x: np.log(cost_rate(x)), start, method="BFGS", tol=1e-6)
    return cost_rate(found.x)


def row(job: str, size: int, replacement: float, space: object, peer: object, name: str) -> Row:
    rng = np.random.default_rng(0)
    shape, scale = rng.uniform(1.5, 4, size), rng.uniform(500, 2000, size)
    inspection, downtime = rng.uniform(0.5, 2, size), replacement * rng.uniform(0.01, 0.04, size)
    costs = fs.Costs(inspection, replacement, replacement, downtime)
    model = fs.HiddenFailure(fs.Weibull(shape, scale), costs)
    ours = timed(lambda: model.optimize(space))
    assets = list(zip(shape, scale, inspection, downtime, strict=True))[:LOOPED]
    theirs = timed(lambda: [peer(*asset) for asset in assets], repeats=1)
    error = relative_error(ours.result.outcome.cost_rate[:LOOPED], theirs.result)
    return Row(
        job, error, ours.compile_seconds, ours.seconds / size, {name: theirs.seconds / LOOPED}
    )


def run() -> list[Row]:
    intervals = "HiddenFailure: 10,000 optimal proof-test intervals"
    schedules = "HiddenFailure: 1,000 optimal schedules of 10 inspections"
    return [
        row(intervals, 10_000, 5.0, None, by_repyability, "RePyability loop"),
        row(schedules, 1_000, 50.0, fs.AnySchedule(10), by_scipy, "scipy.optimize.minimize"),
    ]


if __name__ == "__main__":
    report(run())
