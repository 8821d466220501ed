"""Christer's plant against closed forms, quadrature and the simulator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import forestall as fs

COSTS = fs.Costs(inspection=10, preventive=5, failure=100, downtime=8)


def test_exponential_delays_have_a_closed_form():
    u, miss = np.geomspace(1e-9, 100, 12)[:, None], np.array([0, 0.3, 0.999, 1])
    times = fs.RepairTimes(0.05, 0.5)
    plant = fs.Plant(
        2, fs.Exponential(1), COSTS, miss=miss, inspection_time=0.1, repair_times=times
    )
    outcome = plant.evaluate(fs.Periodic(np.append(u, np.inf)[:, None]))
    fails = -np.expm1(-u)
    early = np.where(u < 1e-4, u / 2 - u * u / 6, 1 - fails / u)
    late = miss * fails / (1 - miss + miss * fails)
    failures = 2 * u * (early + (1 - early) * late)
    repairs = 2 * u * (1 - early) * (1 - miss) / (1 - miss + miss * fails)
    downtime = 0.1 + 0.05 * repairs + 0.5 * failures
    cost = 10 + 5 * repairs + 100 * failures + 8 * downtime
    np.testing.assert_allclose(outcome.failures[:-1], failures, rtol=1e-6)
    np.testing.assert_allclose(outcome.repairs[:-1], repairs, rtol=1e-6)
    np.testing.assert_allclose(outcome.downtime[:-1], downtime, rtol=1e-6)
    np.testing.assert_allclose(outcome.cost_rate[:-1], cost / (u + downtime), rtol=1e-6)
    np.testing.assert_allclose(outcome.cost_rate[-1], 2 * (100 + 8 * 0.5) / (1 + 2 * 0.5))


def test_a_fading_miss_matches_quadrature_and_simulation():
    shape, interval = np.array([0.6, 2.0, 30.0]), np.array([0.3, 40.0, 0.45])
    plant = fs.Plant(1, fs.Weibull(shape, 1), COSTS, miss=fs.FadingMiss(0.8))
    outcome = plant.evaluate(fs.Periodic(interval))

    def detected(first, law, u):
        intact = law.sf(first + u * np.arange(80))
        return -np.diff(np.cumprod(np.append(1, 0.8 * intact))) @ intact / u

    for k, u, found in zip(shape, interval, outcome.p_detected, strict=True):
        expected = integrate.quad(detected, 0, u, args=(stats.weibull_min(k), u), epsrel=1e-10)[0]
        np.testing.assert_allclose(found, expected, rtol=1e-7)
    np.testing.assert_allclose(outcome.p_detected + outcome.p_failure, 1, rtol=1e-9)
    check = plant.simulate(fs.Periodic(interval), key=jax.random.key(0), cycles=20_000)
    assert (
        jnp.abs(check.outcome.failures - outcome.failures) < 4 * check.standard_error.failures
    ).all()


def test_a_replacement_age_is_refused():
    with pytest.raises(ValueError, match="replace_at must be inf for a Plant"):
        fs.Plant(1, fs.Exponential(1), COSTS).evaluate(fs.Periodic(1, replace_at=5))
