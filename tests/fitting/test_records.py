"""Records as they arrive from spreadsheets and data frames. Nothing here compiles."""

import datetime

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import forestall as fs

UNIT = [0, 0, 0, 1, 1, 2]
DAYS = [10.0, 25.0, 40.0, 5.0, 30.0, 20.0]
VALUE = [0.1, 0.4, 0.5, 0.2, 0.6, 0.3]
START = datetime.date(2020, 2, 20)
DATES = [START + datetime.timedelta(days) for days in DAYS]
NAMES = [f"pump {unit}" for unit in UNIT]


def assert_clean(readings):
    np.testing.assert_array_equal(readings.unit, UNIT)
    np.testing.assert_allclose(readings.time, DAYS, rtol=1e-14)
    np.testing.assert_array_equal(readings.value, VALUE)


@pytest.mark.parametrize("column", [list, tuple, np.array, pd.Series, pl.Series])
@pytest.mark.parametrize("unit", [UNIT, NAMES])
def test_any_column_type_and_row_order(column, unit):
    order = np.random.default_rng(0).permutation(6)
    assert_clean(fs.Readings(*(column([cells[k] for k in order]) for cells in (unit, DAYS, VALUE))))


@pytest.mark.parametrize(
    ("time", "origin"),
    [
        (DATES, START),
        (pl.Series(DATES), "2020-02-20"),
        (pd.to_datetime(pd.Series(DATES)), pd.Timestamp(START)),
        (np.array(DATES, "datetime64[D]"), [START] * 6),
        (DATES, dict.fromkeys(NAMES, "2020-02-20")),
        (
            pd.to_datetime(pd.Series(DATES), utc=True).dt.tz_convert("Europe/Rome"),
            pd.Timestamp(START, tz="UTC"),
        ),
        (pd.to_timedelta(DAYS, unit="D"), None),
        ([datetime.timedelta(days) for days in DAYS], None),
        (pl.Series([datetime.timedelta(days) for days in DAYS]), None),
    ],
)
def test_dates_and_durations(time, origin):
    assert_clean(fs.Readings(NAMES, time, VALUE, time_unit="days", origin=origin))


def test_dates_need_a_unit_and_an_origin():
    with pytest.raises(ValueError, match="time_unit="):
        fs.Readings(UNIT, DATES, VALUE, origin=START)
    with pytest.raises(ValueError, match="origin="):
        fs.Readings(UNIT, DATES, VALUE, time_unit="days")
    with pytest.raises(ValueError, match=r"row 5: origin= has no date for unit 2"):
        fs.Readings(UNIT, DATES, VALUE, time_unit="days", origin={0: START, 1: START})


@pytest.mark.parametrize(
    "value",
    [
        [*VALUE, None, float("nan")],
        [*VALUE, "", " "],
        pd.Series([*VALUE, None, None], dtype="Float64"),
        pl.Series([*VALUE, None, None]),
        np.ma.masked_invalid([*VALUE, np.nan, np.nan]),
    ],
)
def test_blank_readings_are_dropped_and_counted(value):
    with pytest.warns(UserWarning, match=r"dropped 2 rows with a blank cell \(rows 6, 7\)") as seen:
        assert_clean(fs.Readings([*UNIT, 0, 1], [*DAYS, 12.0, 6.0], value))
    assert seen[0].filename == __file__


def test_a_repeated_row_counts_once():
    with pytest.warns(UserWarning, match="dropped 1 row"):
        assert_clean(fs.Readings([*UNIT, 1], [*DAYS, 5.0], [*VALUE, 0.2]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: fs.Readings(["a", "b", "a"], [1, 1, 1], [0.5, 0.2, 0.4]),
            r"column 'value', row 2: 0.4 conflicts with 0.5 in row 0, a duplicate for unit a",
        ),
        (lambda: fs.Readings(0, [1, -2], [1, 2]), r"column 'time', row 1: the time is negative"),
        (lambda: fs.Readings(0, [1, 2], [1.0, "1,5"]), r"'value', row 1: '1,5' is text.*comma"),
        (
            lambda: fs.Readings(0, [1, 2], pd.Series(["1", "1,5"], [7, 9], name="mm")),
            r"'value' \('mm'\), row 1 \(index 9\): '1,5' is text",
        ),
        (lambda: fs.Readings(0, pl.Series(["1", "2"]), [1, 2]), r"'time', row 0: '1' is text"),
        (lambda: fs.Readings([0, 0], [1, 2, 3], [1, 2]), r"differ in length.*time \(3,\)"),
        (lambda: fs.Readings([], [], []), "no rows"),
        (lambda: fs.Readings(0, [1, 2], [None, None]), "every row has a blank"),
        (lambda: fs.Readings(0, [1, 2], [1, np.inf]), r"'value', row 1: .*infinite"),
        (lambda: fs.Readings(0, [1, 2], [1, 2], temperature=[300, -5]), "row 1: .*kelvin"),
        (lambda: fs.Lifetimes([1, 5], [2, 4]), r"'upper', row 1: 4 is below the lower bound 5"),
        (lambda: fs.Lifetimes([1, 5], [2, None]), r"'upper', row 1: .*Write inf"),
        (lambda: fs.Lifetimes([1, 5], [2, 6], [1, -1]), r"'count', row 1"),
        (lambda: fs.Lifetimes([1, 5], [2, 6], entry=[0, 5.5]), r"'entry', row 1"),
        (lambda: fs.Lifetimes.censored([1, -3], [1, 0]), r"'time', row 1: .*negative"),
        (lambda: fs.Lifetimes.censored([1, None], [1, 0]), r"'time', row 1: .*blank"),
        (lambda: fs.Lifetimes.censored([1, 0], [1, 1]), r"'time', row 1: a failure at age 0"),
        (lambda: fs.Lifetimes.censored([1, 3], [1, 2]), r"'failed', row 1"),
        (lambda: fs.Lifetimes.censored([1, 3], covariates={"load": [1, None]}), r"'load', row 1"),
        (lambda: fs.MaintenanceLog(0, [1, 2], ["clear", "broke"]), r"'event', row 1: 'broke'"),
        (
            lambda: fs.MaintenanceLog(0, [1, 1], ["defect", "clear"]),
            r"'event', row 1: clear conflicts with defect in row 0",
        ),
        (lambda: fs.MaintenanceLog(0, [1, 1], "defect", [2, 3]), r"'count', row 1: 3.0 conflicts"),
    ],
)
def test_errors_name_the_column_the_row_and_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_blank_failure_date_means_still_running():
    lifetimes = fs.Lifetimes(DATES[:2], [DATES[2], None], time_unit="weeks", origin=START)
    np.testing.assert_allclose(lifetimes.lower, np.array(DAYS[:2]) / 7)
    np.testing.assert_allclose(lifetimes.upper, [40 / 7, np.inf])


def test_a_log_is_the_same_in_any_order_and_spelling():
    words = fs.MaintenanceLog(["b", "a", "a"], [9, 7, 3], ["Running", " failure", "clear"])
    codes = fs.MaintenanceLog([0, 0, 1], [3, 7, 9], [1, 2, 4], count=[0, 1, 1])
    for name in ("unit", "time", "event", "count"):
        np.testing.assert_array_equal(getattr(words, name), getattr(codes, name))


def test_histories_are_padded_by_unit():
    readings = fs.Readings(NAMES[::-1], DAYS[::-1], VALUE[::-1])
    times, values = readings.histories()
    assert readings.units == ("pump 0", "pump 1", "pump 2")
    np.testing.assert_array_equal(times, [DAYS[:3], [5, 30, np.nan], [20, np.nan, np.nan]])
    np.testing.assert_array_equal(values[1], [0.2, 0.6, np.nan])


def test_traced_columns_are_sorted_and_padded():
    columns = (np.array(cells[::-1]) for cells in ([*UNIT, 1], [*DAYS, 7.0], [*VALUE, np.nan]))
    readings = jax.jit(lambda *columns: fs.Readings(*columns))(*columns)
    assert_clean(jax.tree.map(lambda column: np.asarray(column)[:6], readings))
