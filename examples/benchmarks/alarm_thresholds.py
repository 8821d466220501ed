"""100,000 optimal alarm thresholds, against a SciPy loop of equal accuracy.

The loop calls `minimize_scalar` on the risk, which is two `quad` integrals of plain `math`
functions. It stops at the threshold and its risk, where forestall also gives all six
probabilities. For the normal slope, forestall finds the threshold in closed form.
"""

import math
from collections.abc import Callable

import numpy as np
from harness import Row, relative_error, report, timed
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import forestall as fs

CASES, LOOPED = 100_000, 200
INITIAL, FAILURE = 19.645, 25.0
MEAN, DEVIATION, SHAPE, SCALE = 0.0028, 0.0012, 2.5, 0.003


def normal_density(slope: float) -> float:
    return math.exp(-0.5 * ((slope - MEAN) / DEVIATION) ** 2) / (DEVIATION * math.sqrt(2 * math.pi))


def weibull_density(slope: float) -> float:
    hazard = (slope / SCALE) ** SHAPE
    return SHAPE / slope * hazard * math.exp(-hazard)


SLOPES = {
    "normal": (fs.Normal(MEAN, DEVIATION), normal_density, MEAN - 7 * DEVIATION),
    "Weibull": (fs.Weibull(SHAPE, SCALE), weibull_density, 0.0),
}


def scipy_threshold(
    density: Callable[[float], float],
    least: float,
    noise: float,
    now: float,
    until: float,
    miss_loss: float,
) -> tuple[float, float]:
    """One case's best threshold and its risk."""
    critical, most = (FAILURE - INITIAL) / until, MEAN + 7 * DEVIATION
    width = noise * math.sqrt(2)

    def risk(level: float) -> float:
        def wrong(slope: float, sign: int) -> float:
            return density(slope) * math.erfc(sign * (level - INITIAL - slope * now) / width) / 2

        false_alarm = quad(wrong, least, critical, (1,), epsabs=1e-12, epsrel=1e-7)[0]
        undetected = quad(wrong, critical, most, (-1,), epsabs=1e-12, epsrel=1e-7)[0]
        return false_alarm + miss_loss * undetected

    best = minimize_scalar(risk, bounds=(INITIAL, FAILURE), options={"xatol": 1e-4})
    return best.x, best.fun


def problem(name: str) -> tuple[fs.Alarm, Callable[[], list[tuple[float, float]]]]:
    """The batch of models, and the SciPy loop over its first cases."""
    law, density, least = SLOPES[name]
    rng = np.random.default_rng(0)
    noise, now = rng.uniform(0.05, 0.4, CASES), rng.uniform(600, 2500, CASES)
    until, miss_loss = now + rng.uniform(300, 700, CASES), rng.uniform(1, 10, CASES)
    path = fs.LinearPath(INITIAL, law)
    model = fs.Alarm(path, fs.Normal(0.0, noise), FAILURE, now, until, miss_loss=miss_loss)
    cases = np.column_stack([noise, now, until, miss_loss])[:LOOPED].tolist()
    return model, lambda: [scipy_threshold(density, least, *case) for case in cases]


def compare(name: str) -> Row:
    model, by_scipy = problem(name)
    ours = timed(model.optimize, repeats=2)
    loop = timed(by_scipy, repeats=1)
    levels, risks = np.transpose(loop.result)
    assert ours.result.status.ok.all()
    assert np.allclose(ours.result.policy.level[:LOOPED], levels, rtol=1e-5)
    error = relative_error(ours.result.outcome.risk[:LOOPED], risks)
    job = f"alarm threshold, {name} slope, {CASES:,} cases"
    baselines = {"SciPy loop": loop.seconds / LOOPED}
    return Row(job, error, ours.compile_seconds, ours.seconds / CASES, baselines)


def run() -> list[Row]:
    return [compare("normal")]


if __name__ == "__main__":
    report(run())
