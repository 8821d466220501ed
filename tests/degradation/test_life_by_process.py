"""The remaining life under each process that `fit` returns, and under a fitted power."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_stated, shared_data

import forestall as fs

AGES, WEAR = np.array([2.0, 4, 6]), np.array([0.3, 0.45, 0.8])
UNIT = fs.Readings("unit", AGES, WEAR)
TIMES = np.array([8.0, 15.0, 25.0])


def assert_density_is_slope(life, t=TIMES):
    slopes = np.asarray(life.cdf(t + 1e-4) - life.cdf(t - 1e-4)) / 2e-4
    np.testing.assert_allclose(life.pdf(t), slopes, rtol=1e-4, atol=1e-9)


def assert_is_saved(life, folder):
    fs.save(life, folder / "life.json")
    np.testing.assert_array_equal(fs.load(folder / "life.json").cdf(TIMES), life.cdf(TIMES))


@pytest.mark.parametrize(
    ("slope", "prior", "spread"),
    [
        (fs.LogNormal(-2.3, 0.7), stats.lognorm(0.7, scale=np.exp(-2.3)), None),
        # The fleet and the readings disagree.
        (fs.LogNormal(-1.0, 0.05), stats.lognorm(0.05, scale=np.exp(-1.0)), None),
        (fs.Weibull(0.8, 0.1), stats.weibull_min(0.8, scale=0.1), 0.2),
    ],
)
def test_any_law_of_slopes_follows_bayes_rule(slope, prior, spread, tmp_path):
    path = fs.LinearPath(0.0 if spread is None else fs.Normal(0.0, spread), slope)
    life = UNIT.remaining_life(3.0, path, noise=0.1)
    slopes, variance = np.geomspace(1e-9, 1, 400_001), (spread or 1e-5) ** 2
    misses = WEAR - slopes[:, None] * AGES
    errors = stats.multivariate_normal(cov=0.01 * np.eye(3) + variance)
    weights = prior.pdf(slopes) * slopes * errors.pdf(misses)
    doubt = 1 / (1 / variance + 3 / 0.01)
    start = doubt * misses.sum(axis=1) / 0.01
    shares = np.array([0.01, 0.5, 0.95])
    times = np.asarray(life.ppf(shares))
    passed = stats.norm.sf(3.0, start + slopes * (6 + times[:, None]), np.sqrt(doubt))
    np.testing.assert_allclose(passed @ weights / weights.sum(), shares, rtol=2e-3)
    assert_density_is_slope(life, times)
    assert_is_saved(life, tmp_path)


def test_a_noisy_wiener_process_is_filtered():
    life = UNIT.remaining_life(3.0, fs.WienerProcess(0.15, 0.1), noise=0.1)
    prior = 0.01 * np.minimum(AGES, AGES[:, None])
    gain = np.linalg.solve(prior + 0.01 * np.eye(3), prior[-1])
    now = stats.norm(0.9 + gain @ (WEAR - 0.15 * AGES), np.sqrt(0.06 - gain @ prior[-1]))
    scores, weights = np.polynomial.hermite_e.hermegauss(20)
    gaps = 3 - now.mean() - now.std() * scores
    passed = stats.invgauss.cdf(TIMES[:, None], 0.01 / (0.15 * gaps), scale=gaps**2 / 0.01)
    np.testing.assert_allclose(life.cdf(TIMES), passed @ weights / weights.sum(), rtol=1e-6)

    # A unit that seems to be past the level may not be.
    past = UNIT.remaining_life(0.75, fs.WienerProcess(0.15, 0.1), noise=0.1)
    assert past.cdf(0.0) == pytest.approx(now.sf(0.75))
    assert_density_is_slope(past, TIMES / 20)


@pytest.mark.slow
def test_a_noisy_gamma_process_agrees_with_weighted_paths():
    paths = np.random.default_rng(0).gamma(2 * 1.5, 0.1, (400_000, 3)).cumsum(axis=1)
    weights = stats.norm.pdf(paths, WEAR, 0.1).prod(axis=1)
    passed = stats.gamma.sf(10 * (3 - paths[:, -1]), 1.5 * TIMES[:, None])
    wall = fs.GammaProcess(1.5, 10.0, initial=12.0, falling=True)
    life = fs.Readings(0, AGES, 12 - WEAR).remaining_life(9.0, wall, noise=0.1)
    np.testing.assert_allclose(life.cdf(TIMES), passed @ weights / weights.sum(), rtol=0.01)


def test_a_normal_trend_learns_the_units_factor(tmp_path):
    life = UNIT.remaining_life(3.0, fs.NormalTrend(fs.PowerStress(0.1, 0.05), 0.3), noise=0.1)
    past, future = (2 * np.expm1(0.05 * t) for t in (AGES, 6 + TIMES))
    precision = 0.3**-2 + past @ past / 0.01
    factor = stats.norm((0.3**-2 + past @ WEAR / 0.01) / precision, precision**-0.5)
    np.testing.assert_allclose(life.cdf(TIMES), factor.sf(3 / future), rtol=1e-6, atol=1e-14)
    assert_density_is_slope(life)
    assert_is_saved(life, tmp_path)


def test_the_last_temperature_goes_on():
    kelvin = np.array([300.0, 320.0, 310.0])
    speeds = np.exp(4000 * (1 / 300 - 1 / kelvin))
    hot = fs.Readings("unit", AGES, WEAR, temperature=kelvin)
    path = fs.LinearPath(0.0, fs.Normal(0.1, 0.03))
    life = hot.remaining_life(3.0, fs.Arrhenius(path, 4000.0, 300.0), noise=0.1)
    plain = fs.Readings("unit", np.cumsum(2 * speeds), WEAR).remaining_life(3.0, path, noise=0.1)
    np.testing.assert_allclose(life.cdf(TIMES), plain.cdf(speeds[-1] * TIMES), atol=1e-9)
    life = hot.remaining_life(3.0, fs.Arrhenius(fs.GammaProcess(1.5, 10.0), 4000.0, 300.0))
    assert life.cdf(8.0) == pytest.approx(stats.gamma.sf(22, 1.5 * speeds[-1] * 8))


def test_one_exact_reading_fixes_a_lines_slope():
    path = fs.LinearPath(0.0, fs.LogNormal(-2.3, 0.7))
    life = fs.Readings(0, [5], [1.0]).remaining_life(3.0, path)
    np.testing.assert_allclose(life.ppf([0.01, 0.5, 0.99]), 10, rtol=1e-6)
    with pytest.raises(TypeError, match=r"noise=fitted\.noise"):
        UNIT.remaining_life(3.0, path)


def test_a_fitted_power_averages_students_law_over_the_powers(tmp_path):
    ages = np.arange(1.0, 13.0)
    values = 20 + (ages / 12) ** 3 + np.random.default_rng(0).normal(0, 0.04, 12)
    life = fs.Readings(0, ages, values).remaining_life(22.0, power=fs.Unknown())
    shares = np.array([0.05, 0.5, 0.95])
    times, weights, passed = np.asarray(life.ppf(shares)), [], []
    for power in np.geomspace(0.25, 16, 600):
        clocks, ahead = (ages / 12) ** power, (1 + times / 12) ** power
        line = stats.linregress(clocks, values)
        error = line.stderr * np.sqrt(clocks.var() + (ahead - clocks.mean()) ** 2)
        weights.append((line.stderr * clocks.std()) ** -10)
        passed.append(stats.t.sf((22 - line.intercept - line.slope * ahead) / error, 10))
    np.testing.assert_allclose(np.average(passed, axis=0, weights=weights), shares, atol=1e-3)
    assert_density_is_slope(life, times)
    assert_is_saved(life, tmp_path)


@pytest.mark.slow
def test_bounds_with_a_fitted_power_cover_under_bursts():
    random, units, ages = np.random.default_rng(0), 300, np.arange(1.0, 13.0)
    spans = np.diff((ages / 12) ** 2, prepend=0)
    wear = random.normal(spans, 0.1 * np.sqrt(spans), (units, 12)).cumsum(axis=1)
    gap = 1.6 - wear[:, -1]
    lives = 12 * np.sqrt(1 + random.wald(gap, (gap / 0.1) ** 2)) - 12
    readings = fs.Readings(np.repeat(np.arange(units), 12), np.tile(ages, units), wear.ravel())
    shares = readings.remaining_life(1.6, fs.WienerProcess, power=fs.Unknown()).cdf(lives)
    for missed in (shares < 0.05, shares > 0.95):
        assert stats.binomtest(int(missed.sum()), units, 0.05).pvalue > 0.002


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"power": fs.Unknown()},
        {"wear": fs.LinearPath(fs.Normal(0.0, 0.2), fs.LogNormal(-2.3, 0.7))},
        {"wear": fs.WienerProcess(0.15, 0.1)},
    ],
)
def test_the_laws_have_derivatives_under_jit(options):
    def chance(inputs):
        return UNIT.remaining_life(inputs[0], noise=inputs[1], **options).cdf(15.0)

    inputs = np.array([3.0, 0.1])
    slopes = [(chance(inputs + step) - chance(inputs - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(chance))(inputs), slopes, rtol=0.01)


@pytest.mark.slow
def test_the_turbofan_engines_are_as_the_manual_says():
    table = pd.DataFrame(shared_data("cmapss_fd001.csv.gz"))
    life = table.groupby("engine").cycle.transform("max")
    level = table[table.cycle > life - 5].groupby("engine").sensor_11.mean()
    early = []
    for share in (0.5, 0.7, 0.9):
        seen = table[table.cycle <= share * life]
        left = (life - table.cycle)[seen.index].groupby(seen.engine).min().to_numpy()
        readings = fs.Readings(seen.engine, seen.cycle, seen.sensor_11)
        with pytest.warns(UserWarning, match="the fleet as a whole.* speeds up"):
            assert np.all(readings.remaining_life(level).cdf(left) < 0.05)
        with pytest.warns(UserWarning, match="speeds up"):
            fitted = readings.remaining_life(level, power=fs.Unknown())
        early.append(np.sum(fitted.cdf(left) < 0.05))
    assert_stated("fitting_wear.md", "{}, {} and {} do".format(*early))
