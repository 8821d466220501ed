"""The life of a unit whose start, rate or scatter is in doubt."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats
from support import assert_stated

import forestall as fs

AGES, WALLS = np.array([0.0, 5, 10, 15]), np.array([12, 11.1, 10.4, 9.5])
PIPE = fs.Readings("pipe", AGES, WALLS)
START = fs.Normal(12.0, 0.8)


def test_one_pipe_has_the_bounds_of_students_law():
    life, line = PIPE.remaining_life(8.0), stats.linregress(AGES, WALLS)
    age = 15 + np.asarray(life.ppf([0.05, 0.5, 0.95]))
    error = line.stderr * np.sqrt(125 / 4 + (age - 7.5) ** 2)
    shares = stats.t.cdf((8 - line.intercept - line.slope * age) / error, 2)
    # The law also counts the few lines that are past the level now, and then recover.
    np.testing.assert_allclose(shares, [0.05, 0.5, 0.95], atol=1e-5)
    assert life.mean() == np.inf


@pytest.mark.parametrize("wear", [fs.LinearPath, fs.WienerProcess])
def test_the_density_is_the_slope_of_the_distribution(wear):
    vague = fs.Readings(0, [1, 2, 2, 4, 7], [1.0, 3.0, 2.2, 2.4, 4.6])
    life, t = vague.remaining_life(5.0, wear, power=1.3, falling=False), np.geomspace(0.01, 100, 9)
    slopes = np.asarray(life.cdf(t * (1 + 1e-4)) - life.cdf(t * (1 - 1e-4))) / (2e-4 * t)
    np.testing.assert_allclose(life.pdf(t), slopes, rtol=1e-6)


def test_bounds_from_four_readings_cover_at_their_rate():
    random, units = np.random.default_rng(0), 1000

    def assert_cover(walls, lives, wear, **known):
        readings = fs.Readings(np.repeat(np.arange(units), 4), np.tile(AGES, units), walls.ravel())
        shares = np.asarray(readings.remaining_life(8.0, wear, **known).cdf(lives))
        for missed in (shares < 0.05, shares > 0.95):
            assert stats.binomtest(int(missed.sum()), units, 0.05).pvalue > 0.002

    start, slope = random.normal(12, 0.15, (units, 1)), random.uniform(0.1, 0.2, (units, 1))
    walls, lives = (
        start - slope * AGES + random.normal(0, 0.1, (units, 4)),
        (start - 8) / slope - 15,
    )
    assert_cover(walls, lives[:, 0], fs.LinearPath)
    assert_cover(walls, lives[:, 0], fs.LinearPath, noise=0.1)

    walls = 12 - np.pad(random.normal(0.75, 0.15, (units, 3)), [(0, 0), (1, 0)]).cumsum(axis=1)
    gap = walls[:, -1] - 8
    assert_cover(walls, random.wald(gap / 0.15, 5 * (gap / 0.15) ** 2), fs.WienerProcess)


def test_bounds_under_wear_in_bursts_are_as_the_manual_says():
    random, units = np.random.default_rng(1), 1000
    wear = random.gamma(0.05 * 3, 1 / 18, (units, 1200)).cumsum(axis=1)
    walls = 12 - np.pad(wear[:, [99, 199, 299]], [(0, 0), (1, 0)])
    lives = 0.05 * np.argmax(wear >= 4, axis=1) - 15
    readings = fs.Readings(np.repeat(np.arange(units), 4), np.tile(AGES, units), walls.ravel())
    line, bursts = (
        np.mean(readings.remaining_life(8.0, kind).cdf(lives) < 0.05)
        for kind in (fs.LinearPath, fs.WienerProcess)
    )
    assert_stated("fitting_wear.md", f"{100 * line:.0f} % of the units", f"{100 * bursts:.0f} % do")


def test_a_fleets_process_serves_as_the_prior():
    path = fs.LinearPath(START, fs.Normal(0.2, 0.06), falling=True)
    design = np.stack([np.ones(4), -AGES], axis=1)
    prior = np.diag([0.8**-2, 0.06**-2])
    covariance = np.linalg.inv(prior + design.T @ design / 0.3**2)
    mean = covariance @ (prior @ [12, 0.2] + design.T @ WALLS / 0.3**2)
    ahead = np.array([1, -22.0])
    exact = stats.norm.cdf(8, ahead @ mean, np.sqrt(ahead @ covariance @ ahead))
    assert PIPE.remaining_life(8.0, path, noise=0.3).cdf(7.0) == pytest.approx(exact, rel=1e-9)

    # One exact reading is the limit of a good gauge.
    once = fs.Readings(0, [15], [9.5]).remaining_life(8.0, path, noise=1e-6)
    assert path.remaining_life(8.0, 15, 9.5).cdf(7.0) == pytest.approx(float(once.cdf(7.0)))
    wall = fs.GammaProcess(2.0, 10.0, initial=START, falling=True)
    assert PIPE.remaining_life(8.0, wall).cdf(7.0) == pytest.approx(stats.gamma.sf(15, 14))


@pytest.mark.parametrize(
    ("times", "values", "options", "message"),
    [
        ([5, 5], [11, 11.2], {"falling": True}, "unit 0 was read at one age only"),
        ([0, 5], [12, 11], {}, "too few readings to show a scatter. Give the gauge's error"),
        ([0, 5, 10], [12, 11.1, 10.2], {}, "exactly on one line"),
        ([0, 5, 10], [7.9, 7.5, 7.2], {}, "ahead of the readings, or else .* falling="),
    ],
)
def test_readings_that_cannot_give_bounds_are_refused(times, values, options, message):
    with pytest.raises(ValueError, match=message):
        fs.Readings(0, times, values).remaining_life(8.0, **options)


def test_a_unit_past_its_level_has_no_life_left():
    worn = fs.Readings(0, AGES, WALLS - 4.5)
    assert worn.remaining_life(8.0, falling=True).ppf(0.99) == 0


@pytest.mark.parametrize(
    ("process", "passed"),
    [
        (
            fs.GammaProcess(2.0, 10.0, initial=START, falling=True),
            lambda d, t: stats.gamma.sf(10 * d, 2 * t),
        ),
        (
            fs.WienerProcess(-0.2, 0.03, initial=START),
            lambda d, t: stats.invgauss.cdf(t, 0.03**2 / (0.2 * d), scale=(d / 0.03) ** 2),
        ),
        (
            fs.LinearPath(START, fs.Weibull(3.0, 0.05), power=1.5, falling=True),
            lambda d, t: stats.weibull_min.sf(d / t**1.5, 3, scale=0.05),
        ),
    ],
)
def test_first_passage_averages_over_the_starts(process, passed):
    life, ages = process.first_passage(8.0), np.array([3.0, 12.0, 25.0])
    distances = np.linspace(1e-9, 12, 6001)[:, None]
    weighted = stats.norm.pdf(distances, 4, 0.8) * passed(distances, ages)
    exact = integrate.simpson(weighted, x=distances[:, 0], axis=0) + stats.norm.sf(5)
    np.testing.assert_allclose(life.cdf([0, *ages, np.inf]), [stats.norm.sf(5), *exact, 1], 1e-6)
    slopes = np.asarray(life.cdf(ages + 1e-5) - life.cdf(ages - 1e-5)) / 2e-5
    np.testing.assert_allclose(life.pdf(ages), slopes, rtol=1e-6)


def test_sampled_units_start_at_scattered_levels():
    wall = fs.WienerProcess(0.2, 0.3, initial=START, falling=True)
    paths = np.asarray(wall.sample(jax.random.key(0), [0.0, 4.0], 4000))
    assert stats.kstest(paths[:, 0], stats.norm(12, 0.8).cdf).pvalue > 0.01
    assert stats.kstest(paths[:, 1], stats.norm(11.2, 1.0).cdf).pvalue > 0.01


def test_the_laws_are_saved_and_loaded(tmp_path):
    path = fs.LinearPath(START, fs.Normal(0.2, 0.06), falling=True)
    laws = [
        path.first_passage(8.0),
        PIPE.remaining_life(8.0),
        PIPE.remaining_life(8.0, fs.WienerProcess),
        PIPE.remaining_life(8.0, path, noise=0.3),
    ]
    fs.save(laws, tmp_path / "laws.json")
    loaded = fs.load(tmp_path / "laws.json")
    assert jax.tree.structure(loaded) == jax.tree.structure(laws)
    np.testing.assert_array_equal(jax.tree.leaves(loaded), jax.tree.leaves(laws))


def test_units_with_fewer_readings_are_padded_harmlessly():
    path = fs.LinearPath(START, fs.Normal(0.2, 0.06), falling=True)
    both = fs.Readings([0] * 4 + [1] * 5, [*AGES, *AGES, 20], [*WALLS, *WALLS, 8.9])
    for wear, noise in ((fs.LinearPath, None), (fs.WienerProcess, None), (path, 0.3)):
        alone, first = (x.remaining_life(8.0, wear, noise=noise) for x in (PIPE, both))
        np.testing.assert_allclose([x[0] for x in jax.tree.leaves(first)], jax.tree.leaves(alone))
