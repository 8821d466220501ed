"""What `remaining_life` says of awkward units, typos, direction and curvature."""

import warnings

import numpy as np
import pandas as pd
import pytest

import forestall as fs
from forestall.fitting.likelihoods.catalogue import likelihood_for
from forestall.records.trends import warn_of_bends
from forestall.records.typos import find_typos

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AGES, WALLS = [0.0, 5, 10, 15], [12, 11.1, 10.4, 9.5]


def fleet(ages, values):
    values = np.asarray(values)
    tags = np.repeat([f"P{k:03}" for k in range(len(values))], values.shape[1])
    return fs.Readings(tags, np.broadcast_to(ages, values.shape).ravel(), values.ravel())


def walls(units=100, count=6, seed=0):
    random = np.random.default_rng(seed)
    ages = random.uniform(1, 3, (units, count)).cumsum(axis=1)
    rates = random.lognormal(-2, 0.3, (units, 1))
    return ages, 8 - rates * ages + random.normal(0, 0.05, ages.shape)


@pytest.mark.parametrize("wear", [fs.LinearPath, fs.WienerProcess])
@pytest.mark.parametrize(
    ("times", "values", "cause"),
    [
        ([5], [11.0], "one age only"),
        ([0, 5], [12, 11], "too few readings"),
        ([0, 5, 10], [12, 11, 10], "exactly on one line"),
    ],
)
def test_an_awkward_unit_is_nan_alone(wear, times, values, cause):
    both = fs.Readings(["odd"] * len(times) + ["pipe"] * 4, times + AGES, values + WALLS)
    with pytest.warns(UserWarning, match=f"unit odd .*{cause}"):
        odd, pipe = both.remaining_life(8.0, wear, falling=True).cdf(8.0)
    assert np.isnan(odd)
    assert pipe == pytest.approx(fs.Readings(0, AGES, WALLS).remaining_life(8.0, wear).cdf(8.0))


@pytest.mark.parametrize("place", [0, 2, 5])
@pytest.mark.parametrize("factor", [10, 0.1])
def test_a_typo_is_named_by_its_row_and_tag(place, factor):
    ages, values = walls()
    values[37, place] *= factor
    with pytest.warns(
        UserWarning, match=rf"typo: [\d.]+ in row {6 * 37 + place} \(unit P037, [^(]*$"
    ):
        fleet(ages, values).remaining_life(4.0)


def test_fit_names_a_typo_before_it_refuses_the_next_row():
    rising = fs.Readings("abc", np.arange(1, 9), [5.1, 5.3, 5.4, 57.0, 5.8, 6.0, 6.3, 6.4])
    with pytest.warns(UserWarning, match="57 in row 3"), pytest.raises(ValueError, match="row 4"):
        fs.fit(fs.GammaProcess, rising)


def test_bursts_and_long_waits_are_no_typos():
    random, unit = np.random.default_rng(0), np.repeat(np.arange(200), 10)
    ages = np.tile(np.arange(10.0), 200)
    assert not find_typos(unit, ages, random.gamma(0.2, 1, (200, 10)).cumsum(axis=1).ravel()).any()
    ages[-1] = 500
    assert not find_typos(unit, ages, ages + random.normal(0, 0.1, 2000)).any()


@pytest.mark.parametrize("options", [{}, {"noise": 0.1}, {"wear": fs.WienerProcess}])
def test_noise_is_not_read_as_a_direction(options):
    thin = fs.Readings("p", [20, 24, 28], [4.6, 4.8, 4.7])
    with pytest.raises(ValueError, match=r"no clear trend.*falling=True"):
        thin.remaining_life(5.0, **options)
    assert thin.remaining_life(5.0, falling=True, **options).ppf(0.5) == 0


def test_fit_says_if_noise_set_its_direction():
    flat = fleet([20, 24, 28], [[4.6, 4.8, 4.7], [4.9, 4.7, 4.9], [4.7, 4.6, 4.7]])
    with pytest.warns(UserWarning, match="no clear trend.*falling=True"):
        likelihood_for(fs.LinearPath, flat).template(fs.LinearPath, flat, {})


def test_long_histories_are_thinned_for_the_tests(monkeypatch):
    monkeypatch.setattr("forestall.records.remaining_life._MOST_CELLS", 64)
    ages = np.r_[np.arange(1000.0), AGES]
    both = fs.Readings(
        ["long"] * 1000 + ["pipe"] * 4, ages, np.r_[12 - ages[:1000] ** 2 / 1e6, WALLS]
    )
    assert both._fleet().thinned().times[:, [0, 3, -1]] == pytest.approx(
        np.array([[0, 97, 999], [0, 15, np.nan]]), nan_ok=True
    )
    with pytest.warns(UserWarning, match="unit long speeds up"):
        both.remaining_life(8.0)


def test_a_weak_trend_gives_a_warning():
    with pytest.warns(UserWarning, match="taken to lower the readings"):
        fs.Readings("p", [0, 5, 10], [12, 11.5, 10.4]).remaining_life(8.0)


def test_a_unit_that_moves_against_its_fleet_is_set_aside():
    ages, values = walls()
    values[3] = values[3, 0] * 2 - values[3]
    with pytest.warns(UserWarning, match="unit P003 moves against"):
        chances = fleet(ages, values).remaining_life(4.0).cdf(10.0)
    assert np.flatnonzero(np.isnan(chances)).tolist() == [3]


def test_a_recent_change_of_rate_names_its_unit():
    ages, values = walls()
    values[12, -2:] -= [0.4, 0.9]
    with pytest.warns(UserWarning, match="the wear of unit P012 speeds up.*too long"):
        fleet(ages, values).remaining_life(4.0)


@pytest.mark.parametrize(("bend", "change"), [(1, "speeds up"), (-1, "slows down")])
def test_a_fleet_shows_a_curve_that_no_unit_does(bend, change):
    ages, values = walls()
    readings = fleet(ages, values - bend * 0.002 * ages**2)
    with pytest.warns(UserWarning, match=f"the wear of the fleet as a whole {change}"):
        readings.remaining_life(4.0)
    path = fs.LinearPath(8.0, fs.Normal(0.14, 0.04), falling=True)
    with pytest.warns(UserWarning, match=f"the fleet as a whole.* {change}"):
        readings.remaining_life(4.0, path, noise=0.05)


@pytest.mark.parametrize(("units", "count"), [(1, 5), (1, 40), (30, 3), (30, 8)])
def test_steady_wear_seldom_gives_a_false_alarm(units, count):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        for seed in range(100):
            tables = fleet(*walls(units, count, seed))._fleet()
            warn_of_bends(tables.trends(tables.times, True, None), -1.0, tables.units, "")
    # At the stated 1 %, more would come up in under 2 % of such trials.
    assert len(seen) <= 3


def test_what_is_given_for_each_unit_is_matched_by_tag():
    table = pd.DataFrame(
        {"tag": ["b"] * 3 + ["a"] * 3, "age": [0, 5, 10] * 2, "wall": [12, 11.1, 10.4, 6, 5.6, 5.1]}
    )
    table["limit"] = [8.0] * 3 + [3.0] * 3
    readings = fs.Readings(table.tag, table.age, table.wall)
    for level in (pd.Series({"b": 8.0, "a": 3.0}), {"b": 8, "a": 3}, table.limit):
        np.testing.assert_allclose(readings.remaining_life(level).ppf(0.5), [23.5, 14.8], atol=0.05)

    def chances(kind):
        path = fs.LinearPath(kind(12.0, 6.0), fs.Normal(kind(0.2, 0.1), 0.05), falling=True)
        return readings.remaining_life(table.limit, path, noise=kind(0.3, 0.1)).cdf(20.0)

    in_order = chances(lambda b, a: np.array([a, b]))
    np.testing.assert_allclose(chances(lambda b, a: pd.Series({"b": b, "a": a})), in_order)
