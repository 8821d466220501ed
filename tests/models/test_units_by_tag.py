"""Advice from readings reaches the right unit, and an awkward unit never gets a long wait."""

import copy
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import forestall as fs

COSTS = fs.Costs(1.0, 20.0, 200.0)
WALL = fs.GammaProcess(2.0, 10.0, initial=12.0, falling=True)
RULE = fs.Rule([10.5, 9.4, 9.1], [8.0, 4.0, 2.0], first_wait=12.0)
TABLE = pd.DataFrame(
    {
        "tag": list("bbccaa"),
        "age": [4.0, 8.0] * 3,
        "wall": [11.0, 10.0, 11.0, 10.2, 11.2, 10.4],
        "minimum": [10.0, 10.0, 8.5, 8.5, 8.0, 8.0],
    }
)
READINGS = fs.Readings(TABLE.tag, TABLE.age, TABLE.wall)
MINIMUM = pd.Series({"c": 8.5, "spare": 7.0, "b": 10.0, "a": 8.0})
WAITS = pd.Series({"b": 1.0, "c": 6.0, "a": 9.0})


@pytest.mark.parametrize("minimum", [MINIMUM, TABLE.minimum, TABLE.minimum.to_numpy()])
def test_each_unit_is_held_to_its_own_level(minimum):
    model = fs.ConditionBased(WALL, minimum, COSTS)
    for same in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert same.advise(RULE, READINGS).wait.tolist() == [4, 0, 4]
    fleet = fs.WearMonitoring(WALL, minimum + 0.1, minimum, COSTS).given(READINGS)
    risk = fleet.evaluate(fs.NextInspection(WAITS)).p_failure
    expected = stats.gamma.sf([10.4 - 8, 0, 10.2 - 8.5], 2.0 * np.array([9, 1, 6]), scale=0.1)
    np.testing.assert_allclose(risk, expected, rtol=1e-6)


def test_levels_may_be_mappings():
    minimum, limit = MINIMUM.to_dict(), (MINIMUM + 0.5).to_dict()
    assert fs.ConditionBased(WALL, minimum, COSTS).advise(RULE, READINGS).wait.tolist() == [4, 0, 4]
    fleet = fs.WearMonitoring(WALL, limit, minimum, COSTS).given(READINGS)
    assert fleet.defect_level.tolist() == [8.5, 10.5, 9]


def test_a_wide_table_names_its_units_too():
    wide = TABLE.pivot(index="tag", columns="age", values="wall").loc[list("cab")]
    fleet = fs.WearMonitoring(WALL, MINIMUM + 0.1, MINIMUM, COSTS).given([4, 8], wide)
    assert fleet.failure_level.tolist() == [8.5, 8, 10]
    assert fleet.given(READINGS).failure_level.tolist() == [8, 10, 8.5]


def test_rules_are_matched_by_tag_and_a_missing_tag_is_named():
    rules = fs.Rule([9.0], WAITS.to_frame())
    wall = fs.ConditionBased(WALL, 8.0, COSTS)
    assert wall.advise(rules, READINGS).wait.tolist() == [9, 1, 6]
    with pytest.raises(ValueError, match="failure_level has no value for unit c"):
        fs.ConditionBased(WALL, MINIMUM.drop("c"), COSTS).advise(RULE, READINGS)


def test_warnings_name_tags():
    grown = fs.Readings(["P9", "P9", "P1"], [4, 8, 8], [10.0, 11.0, 11.0])
    with pytest.warns(UserWarning, match=r"1 of 2 units \(P9\) has a reading with less wear"):
        fs.WearMonitoring(WALL, 9.0, 8.0, COSTS).given(grown)


def test_a_unit_with_only_blank_readings_gets_no_wait(tmp_path):
    with pytest.warns(UserWarning, match="dropped 2 rows"):
        readings = fs.Readings(list("aabcc"), [4, 8, 8, 4, 8], [11, 10, None, 11, None])
    advice = fs.ConditionBased(WALL, 8.0, COSTS).advise(RULE, readings)
    np.testing.assert_array_equal(advice.wait, [4, np.nan, 8])
    assert list(advice.to_dict()["status"]) == ["OK", "NO_TREND", "OK"]
    assert str(advice).splitlines()[2].endswith("no reading: inspect now")

    model = fs.WearMonitoring(WALL, [9.0] * 3, [8.0] * 3, COSTS)
    for data in [readings], ([4, 8], [[11, 10], [np.nan, np.nan], [11, np.nan]]):
        with pytest.warns(UserWarning, match=r"\((b|1)\) has only blank readings"):
            fs.save((model.given(*data), advice), tmp_path / "fleet.json")
        fleet, _ = fs.load(tmp_path / "fleet.json")
        outcome = fleet.evaluate(fs.NextInspection([1.0] * 3))
        assert list(outcome.status.name) == ["OK", "NO_TREND", "OK"]


def test_a_unit_that_is_worn_at_age_zero_follows_the_table():
    readings = fs.Readings(list("abc"), 0.0, [12.0, 11.1, 9.2])
    wall = fs.ConditionBased(WALL, 8.0, COSTS)
    assert wall.advise(RULE, readings).wait.tolist() == [12, 8, 2]
    early = fs.Rule(RULE.levels, RULE.waits, first_wait=3.0)
    assert wall.advise(early, readings).wait.tolist() == [3, 3, 2]


@pytest.mark.filterwarnings("ignore:.*(off any one path|start from one level)")
@pytest.mark.parametrize(
    ("initial", "noise"),
    [
        (12.0, 0.01),
        pytest.param(12.0, None, marks=pytest.mark.slow),
        pytest.param(fs.Normal(12.0, 0.001), 0.01, marks=pytest.mark.slow),
    ],
)
def test_a_line_that_starts_out_worn_is_not_planned_as_new(initial, noise):
    path = fs.LinearPath(initial, fs.Normal(0.2, 0.04), falling=True)
    walls = np.array([12.0, 11.1, 10.5])
    fleet = fs.WearMonitoring(path, 9.0, 8.0, COSTS, noise=noise).given([0.0], walls[:, None])
    risk = fleet.evaluate(fs.NextInspection(12.0)).p_failure
    np.testing.assert_allclose(risk, stats.norm.sf((walls - 8) / 12, 0.2, 0.04), rtol=1e-3)


def test_one_long_history_does_not_lengthen_the_others():
    units, hours = 1000, 5000
    time = np.append(np.full(units, 8.0), np.linspace(0.01, 8, hours))
    readings = fs.Readings(np.arange(units + hours).clip(0, units), time, 12 - time / 4)
    wall = fs.ConditionBased(WALL, 8.0, COSTS)
    wall.advise(RULE, readings)
    tracemalloc.start()
    advice = wall.advise(RULE, readings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < units * hours and set(advice.wait.tolist()) == {4}


def test_a_sensor_is_thinned_but_keeps_its_most_worn_last_reading():
    units, hours = 1000, 5000
    time = np.r_[np.full(units, 8.0), np.linspace(0.01, 8, hours), 8.0, 8.0]
    wall = np.append(12 - time[:-2] / 4, [9.5, 10.1])
    readings = fs.Readings(np.arange(len(time)).clip(0, units), time, wall)
    history = fs.WearMonitoring(WALL, 9.0, 8.0, COSTS).given(readings).history
    assert history.times.size < 1.1 * 2**20
    assert {9.5, 10.1} <= set(history.readings[-1][history.times[-1] == 8].tolist())
    with pytest.warns(UserWarning, match=r"\(1000\) has far more readings"):
        fs.WearMonitoring(fs.WeibullWear(1, 2, initial=12), 9, 8, COSTS).given(readings)


@pytest.mark.slow
def test_an_optimised_rule_or_cap_stays_with_its_unit():
    caps = pd.Series({"c": 1e-2, "a": 1e-6, "b": 1e-4})
    left = np.array([10.4, 10.0, 10.2]) - 8
    wall = fs.ConditionBased(WALL, 8.0, COSTS)
    rules = wall.optimize(fs.AnyRule(fs.OneOf(np.arange(1, 12.0)), max_risk=caps)).policy
    fleet = fs.WearMonitoring(WALL, 8.1, 8.0, COSTS).given(READINGS)
    best = fleet.optimize(subject_to=fs.AtMost("p_failure", caps))
    for wait in (wall.advise(rules, READINGS).wait, best.policy.interval):
        risk = stats.gamma.sf(left, 2.0 * np.asarray(wait), scale=0.1)
        assert np.all(risk <= caps.sort_index()) and risk[2] > caps["b"]
