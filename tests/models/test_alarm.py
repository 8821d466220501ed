import itertools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from support import REFERENCE

import forestall as fs

VOLTAGE = fs.LinearPath(19.645, fs.Normal(0.0028, 0.0012))
# Every batch of normal cases is padded to this size, so that all share one compilation.
SIZE = 16


def normal(initial=19.645, mean=0.0028, sd=0.0012, noise=0.2, level=25, ages=(1000, 1500), loss=1):
    initial, mean, sd, noise, level, now, until, loss = map(
        padded, (initial, mean, sd, noise, level, *ages, loss)
    )
    path = fs.LinearPath(initial, fs.Normal(mean, sd))
    return fs.Alarm(path, noise, level, now, until, miss_loss=loss)


def padded(values):
    return np.resize(np.asarray(values, float), SIZE)


def by_quadrature(advance, noise, threshold, distance, lasts, cuts=()):
    """H1 to H6, from SciPy laws and the chance that a working unit lasts."""
    tails = np.geomspace(1e-15, 0.5, 12)
    cuts = [
        *advance.ppf(tails),
        *advance.isf(tails),
        *(threshold - noise.ppf([1e-9, 0.5, 1 - 1e-9])),
        *cuts,
    ]
    edges = np.unique(np.clip([distance, advance.support()[0], *cuts], *advance.support()))
    edges = edges[np.isfinite(edges)]
    nodes, weights = np.polynomial.legendre.leggauss(300)
    # Crowding the nodes towards both ends of a panel tames the powers there.
    share = stats.beta(4, 4)
    x = edges[:-1, None] + np.diff(edges)[:, None] * share.cdf((nodes + 1) / 2)
    mass = advance.pdf(x) * np.diff(edges)[:, None] * share.pdf((nodes + 1) / 2) * weights / 2
    works = x < distance
    lasting = np.where(works, lasts(np.where(works, x, 0)), 0)
    states, decisions = (lasting, works - lasting, ~works), (noise.cdf, noise.sf)
    pairs = itertools.product(states, decisions)
    return np.array([np.sum(mass * state * decide(threshold - x)) for state, decide in pairs])


def test_the_papers_cases_match_the_reference():
    for case in REFERENCE["alarm"]:
        model = normal(ages=(case["now"], case["next"]), loss=case["losses"][1])
        best, expected = model.optimize(), case["expect"]
        assert best.status.name[0] == "OPTIMAL"
        assert best.policy.level[0] == pytest.approx(expected["threshold"], rel=1e-7)
        assert best.outcome.risk[0] == pytest.approx(expected["risk"], rel=1e-7)
        for point in expected["at"]:
            outcome = model.evaluate(fs.Threshold(padded(point["threshold"])))
            chances = point["h1_to_h6"]
            np.testing.assert_allclose(outcome.probabilities[0], chances, rtol=1e-6, atol=1e-17)
            assert outcome.p_false_alarm[0] == pytest.approx(chances[1], rel=1e-6, abs=1e-17)
            assert outcome.p_undetected[0] == pytest.approx(chances[2] + chances[4], rel=1e-6)


def test_random_normal_cases_match_quadrature():
    rng = np.random.default_rng(0)
    sd, noise = np.exp(rng.uniform((-5, -8), (0, 1), (SIZE, 2)).T)
    mean, until, threshold = rng.uniform((0.3, 1.01, 0.2), (1.1, 2, 1.1), (SIZE, 3)).T
    found = normal(0, mean, sd, noise, 1, (1, until)).evaluate(fs.Threshold(threshold))
    for i, chances in enumerate(found.probabilities):
        laws, critical = (stats.norm(mean[i], sd[i]), stats.norm(0, noise[i])), 1 / until[i]
        expected = by_quadrature(*laws, threshold[i], 1, critical.__gt__, [critical])
        np.testing.assert_allclose(chances, expected, rtol=1e-7, atol=3e-15)


def test_exact_readings_leave_only_the_errors_of_the_rule():
    model, slope = normal(noise=0), stats.norm(0.0028, 0.0012)
    passes, lasts, works = slope.cdf([3.0 / 1000, 5.355 / 1500, 5.355 / 1000])
    chances = model.evaluate(fs.Threshold(padded(22.645))).probabilities[0]
    expected = [passes, lasts - passes, 0, works - lasts, 0, 1 - works]
    np.testing.assert_allclose(chances, expected, rtol=1e-9, atol=1e-15)
    best = model.optimize()
    assert best.policy.level[0] == pytest.approx(19.645 + 5.355 / 1.5, rel=1e-12)
    assert best.outcome.risk[0] < 1e-14


def test_falling_readings_mirror_rising_ones():
    rising, falling = (
        normal(loss=10).optimize(),
        normal(30, -0.0028, level=24.645, loss=10).optimize(),
    )
    np.testing.assert_allclose(30 - falling.policy.level, rising.policy.level - 19.645)
    np.testing.assert_allclose(
        falling.outcome.probabilities, rising.outcome.probabilities, atol=1e-14
    )


def test_a_schedule_gets_a_threshold_for_each_inspection():
    times = 250.0 * np.arange(1, SIZE + 2)
    best = normal(ages=(times[:-1], times[1:])).optimize()
    assert (best.status == fs.Status.OPTIMAL).all()
    assert (np.diff(best.policy.level[1:]) > 0).all()
    free_misses = normal(loss=0).optimize()
    assert (free_misses.outcome.risk[0], free_misses.status.name[0]) == (0, "ON_BOUND")
    noisy, levels = normal(noise=5), np.linspace(20, 50, SIZE)
    best = noisy.optimize()
    assert best.policy.level[0] > 25
    assert best.outcome.risk[0] < noisy.evaluate(fs.Threshold(levels)).risk.min()


def test_the_best_threshold_may_lie_before_the_initial_level():
    best = normal(0, 0.1, 0.05, noise=0.5, level=2, ages=(3, 10), loss=1000).optimize()
    assert best.status[0] == fs.Status.OPTIMAL
    np.testing.assert_allclose([best.policy.level[0], best.outcome.risk[0]], [-1.444, 0.977], 3e-4)


def test_slopes_with_a_pole_or_a_heavy_tail_match_quadrature():
    shapes = np.array([0.4, 1.0, 12.0])
    model = fs.Alarm(fs.LinearPath(0, fs.Weibull(shapes, 0.6)), fs.Normal(0.02, 0.1), 1, 1, 1.5)
    best = model.optimize(fs.Threshold(fs.Between(0, 2)))
    # The narrow slope's optimum lies past the failure level, where the default range ends.
    assert (best.status == fs.Status.OPTIMAL).all() and best.policy.level[2] > 1
    for shape, level, chances in zip(
        shapes, best.policy.level, best.outcome.probabilities, strict=True
    ):
        laws = stats.weibull_min(shape, scale=0.6), stats.norm(0.02, 0.1)
        near = [
            by_quadrature(*laws, level + d, 1, lambda x: x < 1 / 1.5, [1 / 1.5])
            for d in (0, -1e-3, 1e-3)
        ]
        np.testing.assert_allclose(chances, near[0], rtol=1e-7, atol=3e-15)
        risks = np.array(near) @ [0, 1, 1, 0, 1, 0]
        assert risks.argmin() == 0


def test_any_noise_and_a_mixed_slope_match_quadrature():
    slope = fs.Mixture([fs.Uniform(0.1, 0.9), fs.Normal(0.7, 1e-4)], [0.9, 0.1])
    model = fs.Alarm(fs.LinearPath(2, slope, falling=True), fs.Uniform(-0.2, 0.1), 1, 1, 1.5)
    parts = [
        by_quadrature(
            law, stats.uniform(-0.1, 0.3), 0.75, 1, lambda x: x < 1 / 1.5, [1 / 1.5, 0.55, 0.85]
        )
        for law in (stats.uniform(0.1, 0.8), stats.norm(0.7, 1e-4))
    ]
    chances = model.evaluate(fs.Threshold(1.25)).probabilities
    np.testing.assert_allclose(chances, np.dot([0.9, 0.1], parts), rtol=1e-7, atol=1e-14)


def test_the_gamma_process_matches_quadrature():
    rates, noise = np.array([0.1, 1.0, 40.0]), stats.norm(0, 0.5)
    best = fs.Alarm(fs.GammaProcess(rates, rates), 0.5, 10, now=6, until=8, miss_loss=5).optimize()
    for rate, level, chances in zip(
        rates, best.policy.level, best.outcome.probabilities, strict=True
    ):
        advance, step = stats.gamma(6 * rate, scale=1 / rate), stats.gamma(2 * rate, scale=1 / rate)
        near = [
            by_quadrature(advance, noise, level + d, 10, lambda x, step=step: step.cdf(10 - x))
            for d in (0, -1e-3, 1e-3)
        ]
        np.testing.assert_allclose(chances, near[0], rtol=1e-6, atol=3e-15)
        assert (np.array(near) @ [0, 1, 5, 0, 5, 0]).argmin() == 0


def test_a_wiener_unit_that_has_recovered_has_still_failed():
    process = fs.WienerProcess(1.0, 1.5)
    model, policy = fs.Alarm(process, 0.5, 10, now=6, until=8), fs.Threshold(8.0)
    chances = model.evaluate(policy).probabilities
    passage = stats.invgauss(10 / (10 / 1.5) ** 2, scale=(10 / 1.5) ** 2)
    np.testing.assert_allclose(
        [chances[4:].sum(), chances[2:].sum()], passage.cdf([6, 8]), rtol=1e-7
    )
    check = model.simulate(policy, key=jax.random.key(0))
    error = np.abs(check.outcome.probabilities - chances)
    assert (error < 4 * check.standard_error.probabilities).all()


def test_a_limit_on_undetected_failures_lowers_the_threshold():
    model = fs.Alarm(VOLTAGE, 0.2, 25, 1000, 1500)
    best = model.optimize(subject_to=fs.AtMost("p_undetected", 1e-3))
    assert best.status == fs.Status.CONSTRAINED
    assert best.outcome.p_undetected == pytest.approx(1e-3, rel=1e-6)
    assert best.policy.level < 23.2


def test_the_joint_density_integrates_to_the_probabilities():
    model, policy = fs.Alarm(VOLTAGE, 0.2, 25, 1000, 1500), fs.Threshold(23.3)
    nodes, weights = np.polynomial.legendre.leggauss(80)
    times, estimates = 1250 + 250 * nodes, 1400 + 400 * nodes
    density = model.joint_density(policy, times[:, None], estimates)
    expected = REFERENCE["alarm"][0]["expect"]["at"][0]["h1_to_h6"][2]
    assert 250 * 400 * weights @ density @ weights == pytest.approx(expected, rel=1e-8)
    total = quad(lambda error: float(model.error_density(policy, error, 1200.0)), -900, 100)[0]
    assert total == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((VOLTAGE, -0.2, 25, 1000, 1500), "noise must be"),
        ((VOLTAGE, 0.2, 25, 1500, 1000), "until must be at least now"),
        ((VOLTAGE, 0.2, 19.645, 1000, 1500), "other than the initial level"),
        ((fs.Weibull(1, 1), 0.2, 25, 1000, 1500), "must be a degradation process"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fs.Alarm(*arguments)
