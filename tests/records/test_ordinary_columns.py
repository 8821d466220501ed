"""Dates, categories and names keep their meaning, from whichever library they come."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import forestall as fs
from forestall.records.covariates import covariate_values

pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
pytestmark = pytest.mark.filterwarnings("error")

AGES = {
    "lifetimes": lambda time, **calendar: fs.Lifetimes.censored(time, **calendar).lower,
    "readings": lambda time, **calendar: fs.Readings("a", time, 1.0, **calendar).time,
    "ratings": lambda time, **calendar: fs.Ratings("a", time, 1, [1, 2], **calendar).time,
    "log": lambda time, **calendar: fs.MaintenanceLog("a", time, "clear", **calendar).time,
}
LIBRARIES = {
    "pandas": lambda column: column,
    "arrow": pa.array,
    "chunks": lambda column: pa.chunked_array([pa.array(column[:1]), pa.array(column[1:])]),
    "arrow in pandas": lambda column: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(column))),
    "xarray": lambda column: xr.DataArray(column.array),
}
every_record = pytest.mark.parametrize("ages", AGES.values(), ids=AGES)
every_library = pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)


def days(start, end):
    return (datetime.date.fromisoformat(end) - datetime.date.fromisoformat(start)).days


@every_record
def test_nanosecond_dates_span_any_time(ages):
    late, early = np.array(["2020-01-01"], "M8[ns]"), np.datetime64("1700-01-01", "ns")
    for time, origin in (late, "1400-01-01"), (late, early), (list(late), np.datetime64("1400")):
        expected = days(str(np.datetime64(origin, "D")), "2020-01-01")
        assert ages(time, origin=origin, time_unit="days").tolist() == [expected]
    mixed = [np.datetime64("1500-01-01"), late[0]]
    assert ages(mixed, origin="1500-01-01", time_unit="days")[0] == 0


@every_record
@pytest.mark.parametrize("zone", [None, "America/Lima"])
def test_a_placeholder_date_counts_as_written_with_a_warning(ages, zone):
    origin = pd.Series(["2020-01-01 23:00"], dtype="M8[ns]").dt.tz_localize(zone)
    with pytest.warns(UserWarning, match="still in service"):
        age = ages(["9999-12-31T23:00"], origin=origin, time_unit="days")
    assert age.tolist() == [days("2020-01-01", "9999-12-31")]


def test_blank_dates_and_durations_leave_an_end_open():
    hidden = np.ma.array(np.array(["2020-01-05", "2020-01-06"], "M8[ns]"), mask=[False, True])
    for upper in (["2020-01-05", None], hidden, [datetime.timedelta(4), None]):
        records = fs.Lifetimes("2020-01-03", upper, origin="2020-01-01", time_unit="days")
        assert records.upper.tolist() == [4, np.inf]


@every_record
@every_library
def test_dates_keep_their_zone(ages, convert):
    dates = pd.Series(pd.to_datetime(["2020-01-01 10:00", "2020-01-02 00:00"]))
    dates = dates.dt.tz_localize("Asia/Tokyo")
    for time in (convert(dates), pl.from_pandas(dates)):
        assert ages(time, origin="2020-01-01", time_unit="hours").tolist() == [10, 24]
    assert ages(["2020-01-01 12:00"], origin=pa.array(dates)[0], time_unit="hours") == 2


@every_library
def test_ordered_grades_keep_their_order_and_their_blanks(convert):
    grades = pd.Series(pd.Categorical([3, None, 2, 1], [3, 2, 1], ordered=True))
    with pytest.warns(UserWarning, match="dropped 1 row"):
        ratings = fs.Ratings("a", [0, 1, 2, 3], convert(grades))
    assert ratings.order == (3, 2, 1) and ratings.grade.tolist() == [0, 1, 2]


@every_library
def test_a_categorical_of_numbers_has_a_coefficient_for_each_level(convert):
    zones = {"zone": convert(pd.Series([10, 2, 1, 2], dtype="category"))}
    lives = fs.Lifetimes.censored([1, 2, 3, 4], covariates=zones)
    ratings = fs.Ratings("a", [1, 2, 3, 4], [1, 1, 2, 2], covariates=zones)
    for records in (lives, ratings):
        assert records._names == ("zone=2 vs 1", "zone=10 vs 1")
        assert records.covariates.tolist() == [[0, 1], [1, 0], [0, 0], [1, 0]]
    for table in ({"zone": [10.0, 1.0]}, [10, 1]):
        assert covariate_values(lives._names, 2, table).tolist() == [[0, 1], [0, 0]]


def test_numpy_strings_and_arrow_tables_are_read():
    def text(*words):
        return np.array(words, np.dtypes.StringDType())

    dates = text("2020-01-02", "2020-01-03")
    calendar = {"origin": "2020-01-01", "time_unit": "days"}
    for table in ({"make": text("x", "y")}, pa.table({"make": ["x", "y"]})):
        lives = fs.Lifetimes.censored(dates, text("F", "S"), covariates=table, **calendar)
        assert lives.upper.tolist() == [1, np.inf] and lives._names == ("make=y vs x",)
    log = fs.MaintenanceLog(text("a ", "a"), dates, text("Clear", "defect"), **calendar)
    assert log.units == ("a",) and log.event.tolist() == [0, 1]


@pytest.mark.parametrize(
    "build",
    [
        lambda names: fs.Readings(names, [1, 2], 1.0),
        lambda names: fs.Ratings(names, [1, 2], [1, 2]),
        lambda names: fs.MaintenanceLog(names, [1, 2], "clear"),
        lambda names: fs.Lifetimes.repairable(names, [1, 2]),
        lambda names: fs.Lifetimes.censored([1, 2], mode=names),
        lambda names: fs.Lifetimes.censored([1, 2], covariates={"make": names}),
        lambda names: fs.Ratings("a", [1, 2], [1, 2], covariates={"make": names}),
    ],
)
def test_names_that_differ_only_in_case_are_pointed_out(build):
    build(["P1", "P2"])
    with pytest.warns(UserWarning, match="'P1' and 'p1'"):
        build(["p1", "P1"])


def test_a_unit_that_is_younger_than_the_records_is_observed_from_new():
    new = {"b": "2000-01-21", "a": "2000-01-01"}
    calendar = {"entry": "2000-01-11", "time_unit": "days"}
    repairs = fs.Lifetimes.repairable(["b", "a"], "2000-01-31", origin=new, **calendar)
    lives = fs.Lifetimes.censored("2000-01-31", origin=list(new.values()), **calendar)
    assert repairs.entry.tolist() == lives.entry.tolist() == [0, 10]
    dates = ["2000-01-21", "2000-01-31"]
    alike = fs.Lifetimes.repairable("a", dates, end="2000-02-01", origin="2000-01-01", **calendar)
    assert alike.entry.tolist() == [10, 20, 30]
    with pytest.raises(ValueError, match="negative"):
        fs.Lifetimes.censored([5.0], entry=-1.0)


@pytest.mark.parametrize("form", [dict, pd.Series])
def test_observation_begins_and_ends_by_unit(form):
    entry, end = form({"a": 1.0, "b": 2.0}), form({"a": 10.0, "b": 20.0})
    records = fs.Lifetimes.repairable(["b", "a"], [5.0, 4.0], entry=entry, end=end)
    assert (records.entry.tolist(), records.lower.tolist()) == ([2, 1, 5, 4], [5, 4, 20, 10])
    with pytest.warns(UserWarning, match="end= names unit b with no row"):
        fs.Lifetimes.repairable(["a"], [4.0], end=end)
    with pytest.raises(ValueError, match="end= has no date for unit c"):
        fs.Lifetimes.repairable(["a", "c"], [4.0, 5.0], end=end)
