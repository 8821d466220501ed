"""Optimal replacement ages, against ReLife and RePyability."""

import warnings

import numpy as np
import surpyval
from harness import Row, relative_error, report, timed
from relife.lifetime_models import Weibull
from relife.policies import AgeReplacementPolicy
from repyability import NonRepairable
from scipy import optimize, special

import forestall as fs

SIZE, LOOPED = 100_000, 40


def exact_age(shape: float, scale: float, preventive: float, failure: float) -> float:
    """The root of Barlow and Proschan's optimality condition, in the cumulative hazard."""

    def condition(hazard: float) -> float:
        mean = special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, hazard)
        rate = shape * hazard ** (1 - 1 / shape)
        return rate * mean + np.expm1(-hazard) - preventive / (failure - preventive)

    return scale * optimize.brentq(condition, 1e-9, 1e3, xtol=1e-15) ** (1 / shape)


def by_relife(shape: float, scale: float, preventive: object, failure: object) -> object:
    # Its search starts near age 1, so it is given the unit of time in which it is fastest.
    policy = AgeReplacementPolicy(Weibull(shape, 1.0))
    with warnings.catch_warnings(action="ignore"):
        return scale * policy.compute_optimal_ar(cp=preventive, cf=failure)


def by_repyability(shape: float, scale: float, preventive: float, failure: float) -> float:
    unit = NonRepairable(surpyval.Weibull.from_params([scale, shape]))
    unit.set_costs_planned_and_unplanned(cp=preventive, cu=failure)
    return unit.find_optimal_replacement()


def run() -> list[Row]:
    rng = np.random.default_rng(0)
    preventive, failure = rng.uniform(0.5, 1.5, SIZE), rng.uniform(4, 20, SIZE)
    shape, scale = rng.uniform(1.5, 4, SIZE), rng.uniform(500, 2000, SIZE)
    costs = fs.Costs(preventive=preventive, failure=failure)
    assets = list(zip(shape, scale, preventive, failure, strict=True))[:LOOPED]

    ours = timed(fs.Replacement(fs.Weibull(2.5, 1000), costs).optimize)
    relife = timed(lambda: by_relife(2.5, 1000, preventive, failure), repeats=1)
    exact = [exact_age(2.5, 1000, *asset[2:]) for asset in assets]
    pairs = Row(
        "Replacement: optimal ages for 100,000 cost pairs",
        relative_error(ours.result.policy.age[:LOOPED], exact),
        ours.compile_seconds,
        ours.seconds / SIZE,
        {"ReLife, vectorised": relife.seconds / SIZE},
    )

    ours = timed(fs.Replacement(fs.Weibull(shape, scale), costs).optimize)
    loops = {
        name: timed(lambda peer=peer: [peer(*asset) for asset in assets], repeats=1).seconds
        / LOOPED
        for name, peer in [("ReLife loop", by_relife), ("RePyability loop", by_repyability)]
    }
    laws = Row(
        "Replacement: optimal ages for 100,000 different laws",
        relative_error(ours.result.policy.age[:LOOPED], [exact_age(*asset) for asset in assets]),
        ours.compile_seconds,
        ours.seconds / SIZE,
        loops,
    )
    return [pairs, laws]


if __name__ == "__main__":
    report(run())
