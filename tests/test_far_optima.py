"""Optima that lie far from a model's own scale, and shares that float32 cannot tell from 1."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import forestall as fs

close = np.testing.assert_allclose
COSTS = fs.Costs(inspection=1, preventive=5, failure=5, downtime=1e-4)
REPLACING = fs.Costs(preventive=1, failure=8)


def two_populations(weights):
    return fs.Mixture([fs.Weibull(1, 2), fs.Weibull(6, 1000)], weights)


def test_the_best_age_of_a_mixture_lies_in_its_longer_lived_population():
    best = fs.Replacement(two_populations([0.7, 0.3]), REPLACING).optimize()
    close([best.policy.age, best.outcome.cost_rate], [913.2, 0.02668], rtol=1e-4)


def test_a_dear_failure_calls_for_a_short_interval():
    model = fs.DelayTime(fs.Exponential(1e9), fs.Exponential(2000), fs.Costs(1, 20, 1e8))
    best = model.optimize()
    assert best.status == fs.Status.OPTIMAL
    close([best.policy.interval, best.outcome.cost_rate], [207, 0.00983], rtol=1e-3)


def test_an_ensemble_of_dirichlet_weights_has_an_optimum():
    weights = np.random.default_rng(0).dirichlet([1, 1, 1], 20)
    shapes, scales = np.array([1, 3, 6]), np.array([2, 300, 1000])
    life = fs.Mixture(list(map(fs.Weibull, shapes, scales)), weights)
    best = fs.Ensemble(fs.Replacement(life, REPLACING)).optimize()

    def mean_rate(age):
        laws = stats.weibull_min(shapes, scale=scales)
        uptime = weights @ integrate.quad_vec(laws.sf, 0, age)[0]
        return np.mean((1 + 7 * weights @ laws.cdf(age)) / uptime)

    expected = optimize.minimize_scalar(mean_rate, bounds=(500, 1200))
    close([best.policy.age, best.outcome.cost_rate], [expected.x, expected.fun], rtol=1e-6)


def test_a_limit_that_is_crossed_steeply_is_still_met():
    """Under so little noise, the chance of a miss rises a thousandfold within one scan step."""
    path = fs.LinearPath(0.0, fs.Normal(4.28017e-9, 1.79741e-9))
    model = fs.Alarm(path, 1.96322e-9, 1.0786e-6, 58.3814, 495.419, miss_loss=2687.99)
    best = model.optimize(subject_to=fs.AtMost("p_undetected", 1.44739e-7))
    assert best.status == fs.Status.CONSTRAINED
    close(best.outcome.p_undetected, 1.44739e-7, rtol=1e-6)


def test_a_cycle_of_billions_of_tests_keeps_its_downtime():
    """A failure then waits half an interval, however heavy the tail of the life."""
    model = fs.HiddenFailure(fs.Weibull([[0.5], [3.0]], 1.0), COSTS)
    intervals = np.array([1e-12, 1e-9])
    close(model.evaluate(fs.Periodic(intervals)).downtime / intervals, 0.5, rtol=1e-4)


@pytest.fixture
def single():
    with jax.enable_x64(False):
        yield


@pytest.mark.usefixtures("single")
class TestFloat32:
    """A rare failure stays hidden for half an interval, and a whole one for each miss."""

    def test_misses_add_to_a_tiny_unavailability(self):
        model = fs.HiddenFailure(fs.Exponential(1e8), COSTS, miss=0.5)
        close(model.evaluate(fs.Periodic(24)).unavailability, 3.6e-7, rtol=1e-4)

    def test_limits_on_tiny_unavailabilities_are_met_exactly(self):
        model = fs.HiddenFailure(fs.Exponential([1e7, 1e9, 1e9]), COSTS)
        limits = [0.99999, 1 - 4.4e-6, 1 - 1e-9]
        for quantity in ("availability", lambda outcome: outcome.availability):
            best = model.optimize(subject_to=fs.AtLeast(quantity, limits))
            assert set(best.status.name) == {"CONSTRAINED"}
            close(best.policy.interval, [200, 8800, 2], rtol=1e-4)

    def test_frequent_tests_follow_the_square_root_rule(self):
        downtime = np.array([1e-2, 1e3, 1e8])
        best = fs.HiddenFailure(fs.Exponential(1e9), fs.Costs(1, 5, 5, downtime)).optimize()
        close(best.policy.interval, np.sqrt(2e9 / downtime), rtol=5e-4)

    def test_the_highest_availability_is_found(self):
        times = {"inspection_time": 1e-3, "repair_times": fs.RepairTimes(0, 10)}
        plant = fs.Plant(1e-6, fs.Exponential(1e4), COSTS, **times)
        best = plant.optimize(objective=lambda outcome: -outcome.availability)
        # Christer's condition for an exponential delay, in mean delays.
        root = optimize.brentq(lambda x: 0.1 * (1 - (1 + x) * np.exp(-x)) - 1e-3, 0.01, 1)
        close(best.policy.interval, 1e4 * root, rtol=1e-3)

    def test_a_long_sum_keeps_its_small_terms(self):
        model = fs.HiddenFailure(fs.Exponential(3e4), COSTS, false_alarm=lambda age: 2e-8 + 0 * age)
        outcome = model.evaluate(fs.Periodic(1))
        tests = 1 / (1 - np.exp(-1 / 3e4) * (1 - 2e-8))
        close([outcome.inspections, outcome.p_false_alarm], [tests, 2e-8 * tests], rtol=1e-4)

    def test_free_ages_far_below_a_typical_life(self):
        """With no tests, replacing at T costs 1 / T + downtime T / (2 mean) per unit of time."""
        model = fs.HiddenFailure(fs.Exponential(1e9), fs.Costs(0.1, 1, 1, 2e3))
        space = fs.AnySchedule(0)
        close(model.optimize(space).policy.replace_at, 1000, rtol=1e-3)
        best = model.optimize(space, subject_to=fs.AtMost("unavailability", 1e-8))
        close(best.policy.replace_at, 20, rtol=1e-3)
