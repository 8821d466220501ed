"""Replacement policies against published values, closed forms and the simulator."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import forestall as fs

COSTS = fs.Costs(preventive=1, failure=5)


def test_the_best_age_at_any_scale_and_never_where_that_is_best():
    shape = np.array([2.5, 2.5, 2.5, 1.0, 0.8, 2.5, 2.5])
    scale = np.array([1000, 0.5, 1e6, 1000, 1000, 1000, 1000])
    failure = np.array([5, 5, 5, 5, 5, 1, 0.5])
    costs = fs.Costs(preventive=1, failure=failure)
    best = fs.Replacement(fs.Weibull(shape, scale), costs).optimize()
    assert list(best.status.name) == ["OPTIMAL"] * 3 + ["DO_NOTHING"] * 4
    np.testing.assert_allclose(best.policy.age[:3], 0.4930470 * scale[:3], rtol=2e-7)
    np.testing.assert_allclose(best.outcome.cost_rate[:3], 3.462042739 / scale[:3], rtol=1e-9)
    assert np.isinf(best.policy.age[3:]).all()
    run_to_failure = failure / (scale * special.gamma(1 + 1 / shape))
    np.testing.assert_allclose(best.outcome.cost_rate[3:], run_to_failure[3:], rtol=1e-9)


def test_the_best_age_under_discount():
    rate = np.array([0, 0.001, 0.04, 1.0])
    best = fs.Replacement(fs.Weibull(2.5, 1000), COSTS, discount_rate=rate).optimize()
    assert list(best.status.name) == ["OPTIMAL"] * 3 + ["DO_NOTHING"]
    np.testing.assert_allclose(best.policy.age[:2], [493.047, 530.267], rtol=1e-6)
    np.testing.assert_allclose(best.outcome.cost_rate[:2], [0.003462043, 0.002861378], rtol=2e-7)
    law = stats.weibull_min(2.5, scale=1000)
    for delta, found in zip(rate[2:], best.outcome.cost_rate[2:], strict=True):
        worth = integrate.quad(lambda y, d=delta: np.exp(-y) * law.cdf(y / d), 0, 80, epsabs=0)[0]
        np.testing.assert_allclose(found, 5 * delta * worth / (1 - worth), rtol=1e-7)


def test_the_best_age_of_a_law_with_a_jump_is_the_jump_and_moves_with_it():
    def age(low):
        costs = fs.Costs(preventive=1, failure=20)
        return fs.Replacement(fs.Uniform(low, 3.0), costs).optimize().policy.age

    np.testing.assert_allclose(jax.jvp(age, (1.0,), (1.0,)), [1, 1], rtol=1e-9)


def test_block_replacement_of_erlang_lives_has_a_closed_form():
    rate, t = np.array([0, 0.1, 30])[:, None], np.array([0.01, 1.5, 400, np.inf])
    model = fs.Replacement(fs.Gamma(2, 1), COSTS, discount_rate=rate)
    outcome = model.evaluate(fs.Block(t))

    def annuity(rate):
        return t[:-1] * special.exprel(-rate * t[:-1])

    # The renewal density is (1 − exp(−2t)) / 2.
    cost = 5 * (annuity(rate) - annuity(rate + 2)) / 2 + np.exp(-rate * t[:-1])
    np.testing.assert_allclose(outcome.cost_rate[:, :-1], cost / annuity(rate), rtol=1e-6)
    np.testing.assert_allclose(outcome.cost_rate[:, -1:], 5 / (2 + rate), rtol=1e-6)
    np.testing.assert_allclose(outcome.failures[1, :-1], (t[:-1] - annuity(2)) / 2, rtol=1e-6)


def test_minimal_repair_has_a_closed_form():
    shape = np.array([2.5, 1.02, 1.0, 0.8])
    model = fs.Replacement(fs.Weibull(shape, 1000), COSTS)
    best = model.optimize(fs.MinimalRepair(fs.Between(1, 1e6)))
    expected = 1000 * (5 * (shape[:2] - 1)) ** (-1 / shape[:2])
    np.testing.assert_allclose(best.policy.interval, [*expected, np.inf, np.inf], rtol=1e-8)
    np.testing.assert_allclose(best.outcome.cost_rate[2:], [0.005, 0])


@pytest.mark.slow
def test_discounted_minimal_repair_and_block_simulations_agree_with_closed_forms():
    def assert_close(model, policy, expected):
        check = model.simulate(policy, key=jax.random.key(0), cycles=20_000)
        assert abs(check.outcome.cost_rate - expected) < 4 * check.standard_error.cost_rate

    # A hazard of 2t, discounted at 0.5 over 1.5.
    time, failures = 2 * -np.expm1(-0.75), 8 * special.gammainc(2, 0.75)
    model = fs.Replacement(fs.Weibull(2, 1), COSTS, discount_rate=0.5)
    expected = (5 * failures + np.exp(-0.75)) / time
    found = model.evaluate(fs.MinimalRepair([1.5, np.inf])).cost_rate
    np.testing.assert_allclose(found, [expected, 20], rtol=1e-8)
    assert_close(model, fs.MinimalRepair(1.5), expected)
    model = fs.Replacement(fs.Exponential(1), COSTS, discount_rate=0.5)
    assert_close(model, fs.Block(1.5), 5 + np.exp(-0.75) / time)


def test_the_renewal_function_of_the_published_law():
    found = fs.renewal_function(fs.Weibull(2.5, 1000), [-1, 0, 1000, 5000, np.inf, np.nan])
    np.testing.assert_allclose(found, [0, 0, 0.702507, 5.226856, np.inf, np.nan], rtol=3e-7)


def test_costs_that_would_be_ignored_are_refused():
    for costs in (fs.Costs(inspection=1), fs.Costs(downtime=1)):
        with pytest.raises(ValueError, match=r"Replacement.costs.\w+ must be 0"):
            fs.Replacement(fs.Exponential(1), costs)


def test_a_simulation_has_a_derivative_in_a_price_and_refuses_one_in_the_age():
    def simulated(failure, age):
        model = fs.Replacement(fs.Weibull(2.5, 8), fs.Costs(0, 1, failure))
        return model.simulate(fs.AtAge(age), key=jax.random.key(0), cycles=1000).outcome.cost_rate

    slope = jax.grad(simulated)(5.0, 6.0)
    assert slope == pytest.approx(simulated(6.0, 6.0) - simulated(5.0, 6.0))
    with pytest.raises(TypeError, match="no derivative in age"):
        jax.grad(simulated, 1)(5.0, 6.0)
