"""WearMonitoring on readings with an error, and its warnings when they belie the model."""

import numpy as np
import pytest
from scipy import integrate, stats

import forestall as fs

COSTS = fs.Costs(1, 10, 100)
LINE = fs.LinearPath(12.0, fs.Normal(0.2, 0.06), falling=True)
PIPES = fs.WearMonitoring(LINE, 9.0, 8.0, COSTS, noise=0.15)
CURVE = fs.WearMonitoring(fs.WeibullWear(0.9, 3.0, initial=12.0), 9.0, 8.0, COSTS)


def test_the_chances_follow_bayes_rule_by_quadrature():
    path = fs.LinearPath(12.0, fs.Normal(-0.1, 0.04), power=1.3)
    model = fs.WearMonitoring(path, 9.0, 8.0, COSTS, noise=fs.Normal(0.05, 0.4))
    times, walls = [[], [3], [2, 6, 9], [10, 12]], [[], [11.7], [11.9, 10.8, 10.9], [9.1, 8.6]]
    waits = [12.0, 9.0, 3.0, 1.0]
    outcome = model.given(times, walls).evaluate(fs.NextInspection(waits))
    assert list(outcome.status.name) == ["OK", "OK", "OK", "ACT_NOW"]

    for unit, (ages, readings, wait) in enumerate(zip(times, walls, waits, strict=True)):
        clocks, end = np.power(ages, 1.3), (max(ages, default=0) + wait) ** 1.3

        def mass(low, high, clocks=clocks, readings=readings):
            def density(loss):
                fit = stats.norm.pdf(readings, 12.05 - loss * clocks, 0.4).prod()
                return fit * stats.norm.pdf(loss, 0.1, 0.04)

            return integrate.quad(density, low, high, epsabs=0, epsrel=1e-10)[0]

        edges = [-0.4, 3 / end, 4 / end, 4 / max(clocks, default=4)]
        masses = np.array([mass(*edges[k : k + 2]) for k in range(3)])
        found = [outcome.p_no_defect[unit], outcome.p_detected[unit], outcome.p_failure[unit]]
        np.testing.assert_allclose(found, masses / masses.sum(), rtol=1e-7)


def test_a_cap_on_risk_holds_in_a_fleet_with_known_slopes():
    random, cap = np.random.default_rng(0), 0.02
    slopes, ages = random.normal(0.2, 0.06, 4000), np.array([4.0, 8.0, 11.0])
    slopes = slopes[slopes * ages[-1] < 4]
    walls = 12 - slopes[:, None] * ages + random.normal(0, 0.15, (slopes.size, 3))
    # With only the inspections priced, every wait is the longest that the cap allows.
    model = fs.WearMonitoring(LINE, 8.0, 8.0, fs.Costs(inspection=1), noise=0.15)
    best = model.given(ages, walls).optimize(subject_to=fs.AtMost("p_failure", cap))
    capped = best.status == fs.Status.CONSTRAINED
    assert capped.mean() > 0.98
    failed = (slopes * (ages[-1] + best.policy.interval) >= 4)[capped]
    assert stats.binomtest(int(failed.sum()), failed.size, cap).pvalue > 0.01


@pytest.mark.parametrize(
    ("model", "times", "readings", "message"),
    [
        (CURVE, [[1, 2], [2, 1]], [[11, 10], [11, 10.9]], r"1 of 2 units \(1\) has a reading with"),
        (CURVE, [2019, 2024], [11, 10], "like calendar years"),
        (PIPES, [1, 2, 3], [11.8, 11.6, 114], "off any one path. Check"),
        (PIPES, [5, 10, 12], [11.6, 11.2, 10.2], "speeds up"),
        (fs.WearMonitoring(LINE, 9, 8, COSTS), [1, 2], [11.8, 11.5], "with noise="),
    ],
)
def test_readings_that_belie_the_model_give_a_warning(model, times, readings, message):
    with pytest.warns(UserWarning, match=message):
        model.given(times, readings)


@pytest.mark.filterwarnings("error")
def test_plausible_readings_give_no_warning():
    CURVE.given([[1, 2, 3], [5]], [[11.8, 11.8, 11.1], [10]])
    records = fs.Readings(["b", "a", "a"], [4, 2, 1], [11.1, 11.8, 11.7])
    np.testing.assert_array_equal(PIPES.given(records).history.times, [[1, 2], [4, np.inf]])


def test_noise_needs_a_line_with_a_normal_slope():
    for wear in (CURVE.wear, fs.LinearPath(12.0, fs.Gamma(2.0, 0.1), falling=True)):
        with pytest.raises(TypeError, match="needs a LinearPath with a Normal slope"):
            fs.WearMonitoring(wear, 9.0, 8.0, COSTS, noise=0.1)


def test_a_path_that_leads_away_from_its_level_gives_a_warning():
    for slope in (LINE.slope, fs.Gamma(2.0, 0.1), fs.Uniform(0.1, 0.3)):
        with pytest.warns(UserWarning, match="away from failure_level.* falling=True"):
            fs.WearMonitoring(fs.LinearPath(12.0, slope), 9.0, 8.0, COSTS)
    with pytest.warns(UserWarning, match="WienerProcess moves away from level"):
        fs.WienerProcess(0.2, 0.1, initial=12.0).first_passage(8.0)
