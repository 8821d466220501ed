"""Files keep their meaning through JSON tools, threads and a change of precision."""

import json
import threading
import tracemalloc
import warnings
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from support import assert_identical, round_trip

import forestall as fs

VERSION_1 = Path(__file__).with_name("version_1.json")
COSTS = fs.Costs(preventive=1.0, failure=20.0)
LIVES = fs.Lifetimes.censored(
    [3, 7, 8, 12, 14, 5, 9, 20],
    covariates={"speed": [1, 2, 3, 1, 2, 4, 1, 0], "load": [9, 5, 6, 2, 3, 7, 7, 1]},
)


def through_jq(source, target, sort=False):
    """As jq 1.6 and JavaScript do it: every number is a float64, and 2.0 is written as 2."""

    def number(text):
        value = float(text)
        return int(value) if value.is_integer() and abs(value) < 1e21 else value

    document = json.loads(source.read_text(), parse_float=number, parse_int=number)
    target.write_text(json.dumps(document, sort_keys=sort))
    return target


def sorted_trip(value, folder):
    fs.save(value, folder / "saved.json")
    return fs.load(through_jq(folder / "saved.json", folder / "sorted.json", sort=True))


@pytest.mark.parametrize("sort", [False, True])
def test_version_1_opens_whole_after_jq(sort, tmp_path):
    found, expected = (
        fs.load(x) for x in (through_jq(VERSION_1, tmp_path / "jq", sort), VERSION_1)
    )
    assert repr(found["others"]) == repr(expected["others"])
    for stored in (found, expected):
        stored["others"] = [x for x in stored["others"] if isinstance(x, eqx.Module)]
    assert_identical(found, expected)


def test_sorting_keeps_the_order_of_keys_and_covariates(tmp_path):
    value = {"z": [{"b/~": {"y": 1, "x": 2}, "a": LIVES}], "a": fs.Weibull(2.0, 1e20)}
    loaded = sorted_trip(value, tmp_path)
    assert repr(loaded) == repr(value)
    assert_identical(loaded, value)


def test_a_sorted_fit_without_key_order_pairs_its_covariates_by_name(tmp_path):
    fitted = fs.fit(fs.AcceleratedLife, LIVES, baseline=fs.Weibull)
    fs.save(fitted, path := tmp_path / "fit.json")
    document = json.loads(path.read_text())
    del document["key_order"]
    path.write_text(json.dumps(document, sort_keys=True))
    assert_identical(fs.load(path), fitted)


def test_long_numbers_of_units_stay_apart(tmp_path):
    ids = [2**53, 2**53 + 1, -(2**62) - 1]
    readings = fs.Readings(np.repeat(ids, 2), [0, 1] * 3, [1, 2, 3, 4, 5, 6])
    plain = [ids, np.array(ids), np.uint64(2**64 - 1), dict.fromkeys(ids), range(2**60, 2**60 + 3)]
    loaded, others = sorted_trip((readings, plain), tmp_path)
    assert loaded.units == tuple(sorted(ids))
    assert repr(others) == repr(plain)


def test_a_column_of_raters_meets_the_same_rows_after_loading(tmp_path):
    actions = {
        "glance": fs.Action(1.0, reading=[[0.6, 0.4], [0.4, 0.6]]),
        "probe": fs.Action(2.0, reading=[[0.99, 0.01], [0.01, 0.99]]),
        "renew": fs.Action(30.0, effect=[[1, 0], [1, 0]]),
    }
    asset = fs.GradedAsset([[0.9, 0.1], [0, 1]], actions, [0, 20], discount_rate=0.05)
    with pytest.warns(UserWarning, match="dropped 1 row"):
        ratings = fs.Ratings(["b", "c", "a"], [3, 3, 3], [2, None, 2], order=[1, 2])
    by, policy = ["probe", None, "glance"], fs.Controller(["renew"], [[0, 0]])
    beliefs = [
        asset.advise(policy, each, rated_by=by, now=3).probabilities
        for each in (ratings, sorted_trip(ratings, tmp_path))
    ]
    assert_identical(*beliefs)
    assert np.asarray(beliefs[1])[1, 1] > 0.9 > np.asarray(beliefs[1])[0, 1]


def test_a_unit_with_no_rating_keeps_its_place_and_its_origin(tmp_path):
    built = {"a": "2000-01-01", "b": "2010-01-01", "c": "2020-01-01"}
    with pytest.warns(UserWarning, match="dropped 1 row"):
        ratings = fs.Ratings(
            list("cab"), ["2021-01-01"] * 3, [1, None, 2], time_unit="years", origin=built
        )
    loaded = sorted_trip(ratings, tmp_path)
    assert_identical(loaded, ratings)
    ages = loaded._on_scale("now", "2030-01-01", np.arange(3))
    np.testing.assert_allclose(ages, [30, 20, 10], atol=0.01)


@pytest.mark.parametrize("as_released", [False, True])
def test_a_float32_level_holds_its_reading_in_float64(as_released, tmp_path):
    path = tmp_path / "rule.json"
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        plans = fs.Rule([10.1, 9.2], [2.0, 1.0]), fs.ControlLimit(1 / 3, 9.2)
        fs.save(plans, path)
        if as_released:
            text = path.read_text().replace('"precision": 32,', "")
            for number in ("9.2", "10.1", "0.33333334"):
                text = text.replace(number, repr(float(np.float32(number))))
            path.write_text(text)
        assert_identical(fs.load(path), plans)
    rule, limit = fs.load(path)
    assert rule.levels.tolist() == [10.1, 9.2] and limit.threshold.item() == 9.2


def test_a_float64_that_looks_like_a_float32_is_kept(tmp_path):
    assert round_trip(fs.AtAge(float(np.float32(9.2))), tmp_path).age.item() == 9.199999809265137


def test_a_comparison_of_laws(tmp_path):
    table = fs.compare_laws(
        fs.Lifetimes.censored([3, 7, 8, 12, 14]),
        [fs.Weibull, fs.Exponential],
        model=lambda life: fs.Replacement(life, COSTS),
    )
    loaded, columns = sorted_trip((table, table.to_dict()), tmp_path)
    assert repr(loaded) == repr(table) and list(loaded.fits) == ["Weibull", "Exponential"]
    assert columns == loaded.to_dict() == table.to_dict()
    assert_identical((loaded.fits, loaded.plans), (table.fits, table.plans))


LONG = {"class": "range", "start": 1, "stop": 10**8, "step": 1}
HOLLOW = {"class": "numpy", "dtype": "float64", "values": [], "shape": [10**8, 0]}


@pytest.mark.parametrize(
    "value",
    [
        {"class": "AtAge", "age": LONG},
        {"class": "AtAge", "age": [LONG | {"stop": 10**6}] * 100},
        {"class": "AtAge", "age": {"class": "names", "items": [LONG]}},
        {"class": "Ratings", "unit": 1, "time": [1], "grade": [1], "order": LONG},
        {"class": "Lifetimes", "lower": HOLLOW, "upper": HOLLOW},
    ],
)
def test_a_small_file_takes_little_memory(value, tmp_path):
    path = tmp_path / "small.json"
    path.write_text(json.dumps({"format": "forestall", "version": 1, "value": value}))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"claims over|names must be"):
            fs.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def test_overlapping_loads_silence_no_other_thread(tmp_path):
    gates = {}

    class Waiting(fs.Policy):
        age: jax.Array

        def __check_init__(self):
            warnings.warn("built", stacklevel=1)
            if gate := gates.get(threading.current_thread()):
                gate.wait(), gate.wait()

    def load():
        fs.load(tmp_path / "plan.json", classes=[Waiting])

    with warnings.catch_warnings(record=True, action="always") as seen:
        fs.save(Waiting(1.0), tmp_path / "plan.json")
        filters = list(warnings.filters)
        gates |= {threading.Thread(target=load): threading.Barrier(2, timeout=60) for _ in range(2)}
        for thread, gate in gates.items():
            thread.start(), gate.wait()
        warnings.warn("during", stacklevel=1)
        for thread, gate in gates.items():
            gate.wait(), thread.join()
        assert warnings.filters == filters
    assert [str(warning.message) for warning in seen] == ["built", "during"]
