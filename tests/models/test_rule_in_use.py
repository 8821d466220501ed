"""Rules inside the user's `jit`, and under noise with a cap on risk."""

import jax
import numpy as np
import pytest

import forestall as fs

WAITS = fs.OneOf([0.5, 1, 2, 4, 8, 12])


def worn(shape_rate, rate=2.5, **options):
    costs = fs.Costs(inspection=1.0, preventive=20.0, failure=200.0)
    return fs.ConditionBased(fs.GammaProcess(shape_rate, rate), 4.0, costs, **options)


def test_a_rule_is_evaluated_on_a_model_built_inside_jit():
    rule = fs.Rule([2.0, 3.0], [2.0, 1.0], 3.0)
    compiled = jax.jit(lambda pace: worn(pace).evaluate(rule).cost_rate)(0.5)
    np.testing.assert_allclose(compiled, worn(0.5).evaluate(rule).cost_rate, rtol=1e-9)


@pytest.mark.parametrize("ages", [None, [0.0, 0.0]])
def test_levels_in_the_wrong_order_are_refused_there_too(ages):
    def outcome(pace):
        return worn(pace).evaluate(fs.Rule([3.0, 2.0], [2.0, 1.0], ages=ages))

    with pytest.raises(ValueError, match="order in which a unit reaches them"):
        jax.jit(outcome)(0.5)


@pytest.mark.slow
def test_noise_with_a_cap_is_solved_in_ordinary_cases():
    # The shape at failure, the mean life, the noise and the cap.
    ends = np.log([[5, 10, 0.012, 1e-4], [60, 30, 0.5, 2e-2]])
    cases = np.exp(np.random.default_rng(0).uniform(*ends, (24, 4)))
    shape, life, noise, cap = np.vstack([[10, 20, 0.1, 1e-3], cases]).T
    best = worn(shape / life, shape / 4, noise=noise).optimize(fs.AnyRule(WAITS, max_risk=cap))
    assert set(best.status.name) == {"CONSTRAINED", "OPTIMAL"}

    rule = jax.tree.map(lambda leaf: leaf[0], best.policy)
    drawn = worn(0.5, noise=0.1).simulate(rule, key=jax.random.key(0), cycles=50_000)
    error = best.outcome.cost_rate[0] - drawn.outcome.cost_rate
    assert abs(error) < 4 * drawn.standard_error.cost_rate
