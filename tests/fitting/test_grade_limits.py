"""Fits to ratings that cannot succeed are refused before the search."""

import numpy as np
import pytest

import forestall as fs
from forestall.fitting import estimate


@pytest.fixture(autouse=True)
def no_search(monkeypatch):
    def search(*_):
        raise RuntimeError("the search began")

    monkeypatch.setattr(estimate, "_fit", search)


def ratings(grades, units=1200, **covariates):
    random = np.random.default_rng(0)
    first = np.arange(units) % (grades - 1)
    grade = np.c_[first, first + random.integers(2, size=units)].ravel()
    columns = {name: np.repeat(values, 2) for name, values in covariates.items()}
    unit, time = np.repeat(np.arange(units), 2), np.tile([0, 1], units)
    return fs.Ratings(unit, time, grade, range(grades), covariates=columns or None)


def levels(count):
    return np.array([f"k{unit // 3 % count:03}" for unit in range(1200)], object)


def test_too_many_grades_or_levels():
    for records, message in (
        (ratings(500), "at most 128 grades"),
        (ratings(65), "at most 62 parameters, got 64"),
        (ratings(4, road=levels(100)), "at most 200 parameters, got 300.* 297 are coefficients"),
    ):
        with pytest.raises(ValueError, match=message):
            fs.fit(fs.GradeProcess, records)
    for records, fields in (ratings(64), {}), (ratings(4, road=levels(100)), {"effects": "shared"}):
        with pytest.raises(RuntimeError, match="search began"):
            fs.fit(fs.GradeProcess, records, **fields)


def test_a_level_that_is_never_in_a_grade():
    road = levels(20)
    road[2] = "rare"  # This unit starts in grade 2.
    with pytest.raises(ValueError, match=r"determine coefficients\[road=rare vs k000, 0 to 1\], "):
        fs.fit(fs.GradeProcess, ratings(4, road=road))
    with pytest.raises(RuntimeError, match="search began"):
        fs.fit(fs.GradeProcess, ratings(4, road=road), effects="shared")
