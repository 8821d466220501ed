"""What is given for each unit reaches that unit, whatever the order."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import forestall as fs
from forestall.records.matching import matched, name_units, per_unit

TABLE = pd.DataFrame(
    {"tag": list("bbcaa"), "age": [1, 2, 1, 1, 2], "wall": 9.0, "limit": [2.0, 2.0, 3.0, 1.0, 1.0]}
)
LIMITS = pd.Series({"c": 3.0, "spare": 9.0, "a ": 1.0, "b": 2.0})


def readings_of(table):
    return fs.Readings(table.tag, table.age, table.wall)


@pytest.mark.parametrize(
    "given",
    [
        LIMITS,
        LIMITS.to_dict(),
        xr.DataArray(LIMITS),
        [1.0, 2.0, 3.0],
        TABLE.limit,
        TABLE.limit.tolist(),
        TABLE.limit.iloc[[4, 0, 2, 3, 1]],
        TABLE.set_index("tag").limit[::-1],
        [None, 2.0, 3.0, 1.0, None],
    ],
)
def test_each_form_of_a_value_reaches_its_unit(given):
    assert list(per_unit("limit", given, readings_of(TABLE))) == [1, 2, 3]


@pytest.mark.parametrize(
    ("labels", "tags", "expected"),
    [
        ([0, 1], (1, 2), [5, 6]),
        ([1, 0], (0, 1), [6, 5]),
        ([1, 0], (101, 102), [5, 6]),
        ([7, 3], ("a", "b"), [5, 6]),
        ([102, 101], ("101", "102"), [6, 5]),
    ],
)
def test_whole_numbers_are_tags_if_they_name_the_units_and_else_row_numbers(labels, tags, expected):
    assert list(per_unit("limit", pd.Series([5, 6], labels), tags)) == expected


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (LIMITS.drop("b"), "limit has no value for unit b"),
        ({"a": 1.0}, r"no value for 2 units \(b, c\)"),
        ([2.0, 2.5, 3.0, 1.0, 1.0], "different values for unit b"),
        ([1.0, 2.0], "each of the 3 units, or for each of the 5 rows"),
        (LIMITS.to_frame(), "along its last axis"),
    ],
)
def test_what_cannot_be_matched_is_refused_by_tag(given, message):
    with pytest.raises(ValueError, match=message):
        per_unit("limit", given, readings_of(TABLE))


def test_numbered_units_are_not_taken_for_rows():
    with pytest.raises(ValueError, match="no value for unit 3"):
        per_unit("limit", pd.Series({2: 5.0, 1: 6.0, 4: 7.0}), (1, 2, 3))


def test_with_one_row_for_each_unit_only_the_tables_own_column_is_sure():
    table = TABLE.drop_duplicates("tag")
    assert list(per_unit("limit", table.limit, readings_of(table))) == [1, 2, 3]
    with pytest.warns(UserWarning, match=r"sorted order of the units \(a, b, c\)"):
        assert list(per_unit("limit", [1, 2, 3], readings_of(table))) == [1, 2, 3]


def test_parameters_without_labels_follow_those_with_them():
    levels = pd.DataFrame([[3.0, 4.0], [1.0, 2.0], [2.0, 3.0]], list("cab"))
    rule = fs.Rule(fs.Rule(levels, [2.0, 1.0]).levels, [2.0, 1.0], np.array([3.0, 1.0, 2.0]))
    law = fs.Weibull(2.0, pd.Series({"b": 2.0, "c": 3.0, "a": 1.0}))
    for tags, expected in (("abc", [1, 2, 3]), ("ca", [3, 1])):
        law, rule = matched((law, rule), tuple(tags))
        for column in (rule.levels[:, 0], rule.first_wait, law.scale):
            assert column.tolist() == expected


def test_a_traced_parameter_follows_too():
    scale = pd.Series({"b": 2.0, "a": 1.0})
    shapes = jax.jit(lambda shape: matched(fs.Weibull(shape, scale), ("a", "b")).shape)
    assert shapes(np.array([2.0, 1.0])).tolist() == [1, 2]


def test_messages_name_tags():
    assert name_units(("a", "b"), [False, True]) == "unit b"
    assert name_units(("a", "b"), [[False, True], [True, False]]) == "2 units (a, b)"
