"""A 100 by 100 surface of control-limit cost rates, against a loop of SciPy quadratures."""

import numpy as np
from harness import Row, relative_error, report, timed
from scipy import integrate, special

import forestall as fs

COSTS = (1.0, 20.0, 200.0, 100.0)
# The shape rate, rate and failure level, then the ranges of intervals and thresholds.
SURFACES = {
    "steady wear": ((28.78, 14.12, 10.0), (0.1, 2.0), (5.0, 9.9)),
    "erratic wear": ((0.3, 0.3, 15.0), (1.0, 10.0), (3.0, 14.5)),
}
NODES, WEIGHTS = np.polynomial.legendre.leggauss(20)


def scipy_cost_rate(wear: tuple[float, ...], interval: float, threshold: float) -> float:
    """Adaptive in the wear. The sum over inspections and the inner integral are vectorised."""
    shape_rate, rate, failure_level = wear
    shape, limit, failure = shape_rate * interval, rate * threshold, rate * failure_level
    shapes = shape * np.arange(1, (limit + 7 * np.sqrt(limit) + 10) / shape + 1)
    log_gammas, partial_shapes = special.gammaln(shapes), shape * (NODES + 1) / 2

    def density(x: float) -> float:
        return np.exp((shapes - 1) * np.log(x) - x - log_gammas).sum()

    def fails(x: float) -> float:
        return special.gammaincc(shape, failure - x)

    def share_down(x: float) -> float:
        return special.gammaincc(partial_shapes, failure - x) @ WEIGHTS / 2

    def per_cycle(value) -> float:  # noqa: ANN001
        worn, _ = integrate.quad(lambda x: density(x) * value(x), 0, limit, epsabs=0, epsrel=1e-6)
        return value(0.0) + worn

    inspections = 1 + special.gammainc(shapes, limit).sum()
    p_failure, downtime = per_cycle(fails), interval * per_cycle(share_down)
    return np.dot(COSTS, [inspections, 1 - p_failure, p_failure, downtime]) / (
        interval * inspections
    )


def surface(name: str) -> Row:
    wear, intervals, thresholds = SURFACES[name]
    intervals, thresholds = np.linspace(*intervals, 100), np.linspace(*thresholds, 100)
    process, costs = fs.GammaProcess(*wear[:2]), fs.Costs(*COSTS)
    model = fs.ConditionBased(process, wear[2], costs, hidden_failure=True)
    policy = fs.ControlLimit(intervals[:, None], thresholds)
    ours = timed(lambda: model.evaluate(policy).cost_rate)

    sample = [(i, t) for i in intervals[::9] for t in thresholds[::9]]
    loop = timed(lambda: np.array([scipy_cost_rate(wear, *point) for point in sample]), repeats=2)
    return Row(
        job=f"control limit, {name}, 100 by 100 cost rates",
        error=relative_error(ours.result[::9, ::9].ravel(), loop.result),
        compile_seconds=ours.compile_seconds,
        seconds_per_item=ours.seconds / ours.result.size,
        baselines={"SciPy quad loop": loop.seconds / len(sample)},
    )


def run() -> list[Row]:
    return [surface(name) for name in SURFACES]


if __name__ == "__main__":
    report(run())
