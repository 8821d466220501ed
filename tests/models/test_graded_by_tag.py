"""What is given for each graded asset reaches that asset, in whatever order it comes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose as close

import forestall as fs

DECAY = np.array([[0.85, 0.13, 0.02], [0, 0.8, 0.2], [0, 0, 1]])
READING = np.array([[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]])
PLAN = fs.Controller(["wait", "wait", "inspect", "repair"], [1, 2, [0, 2, 3], 0])
TABLE = pd.DataFrame(
    {"tag": list("dacb"), "year": [2020, 2018, 2021, 2019], "grade": [1, 1, 0, 2], "good": 0.0}
    | {"fair": [40.0, 1, 4, 9], "poor": [600.0, 2, 60, 90], "repair": [80.0, 20, 50, 30]}
)
BY_TAG = TABLE.set_index("tag")
RATINGS = fs.Ratings(TABLE.tag, TABLE.year, TABLE.grade, range(3))


def sewers(table, convert=lambda frame: frame):
    actions = {
        "wait": fs.Action(),
        "repair": fs.Action(convert(table[["repair"]]), np.eye(3)[[0, 0, 0]]),
        "inspect": fs.Action(2, reading=READING),
        "scan": fs.Action(9, reading=np.eye(3)),
    }
    return fs.GradedAsset(DECAY, actions, convert(table[["good", "fair", "poor"]]), 0.2)


def advise(model, **more):
    return model.advise(PLAN, RATINGS, **({"now": 2024, "rated_by": "inspect"} | more))


def in_sorted_order(**more):
    with pytest.warns(UserWarning, match="sorted order"):
        return advise(sewers(BY_TAG.sort_index(), np.asarray), **more)


@pytest.mark.parametrize("table", [BY_TAG, BY_TAG[::-1], TABLE])
def test_parameters_reach_their_assets_in_advice_and_in_a_portfolio(table):
    model, expected = sewers(table), in_sorted_order()
    advice = advise(model)
    close(advice.present_cost, expected.present_cost)
    portfolio, units = model._portfolio_of(advice)
    assert list(units) == list("abcd")
    close(portfolio.problems.grade_costs[:, 2], [2, 90, 60, 600])
    close(portfolio.problems.prices[:, 1, 0], [20, 30, 50, 80])


def test_named_histories_and_rows_of_probabilities_are_matched_too():
    model, steps = sewers(BY_TAG), ["wait"] * 3
    named, listed = (model.advise(PLAN, x) for x in (dict.fromkeys("abcd", steps), [steps] * 4))
    close(named.present_cost, listed.present_cost[[1, 3, 2, 0]])
    portfolio, units = model._portfolio_of(pd.DataFrame(np.eye(3)[[0, 1]], index=["c", "d"]))
    assert list(units) == ["c", "d"]
    close(portfolio.problems.grade_costs[:, 2], [60, 600])
    close(model._portfolio_of(listed)[0].problems.grade_costs[:, 2], TABLE.poor)


def test_the_columns_of_work_and_the_times_are_matched_by_label():
    log = pd.DataFrame({"tag": list("bd"), "year": [2020, 2023], "job": ["repair", "wait"]})
    expected = in_sorted_order(
        work=(["b", "d"], [2020, 2023], ["repair", "wait"]),
        since={"a": 2000, "b": 2010, "c": 2015, "d": 2017},
        rated_by=["scan", "inspect", "inspect", "inspect"],
    )
    by_tag, built = log.set_index("tag")[::-1], pd.Series([2017, 2000, 2015, 2010], TABLE.index)
    raters = pd.Series(["scan", "inspect", "inspect", "inspect"])
    for work, since, rated_by in (
        ((log.tag, log.year[::-1], log.job[::-1]), built, raters[::-1]),
        (
            (["b", "d"], by_tag.year, by_tag.job),
            built.set_axis(TABLE.tag),
            raters.set_axis(TABLE.tag)[::-1],
        ),
    ):
        advice = advise(sewers(BY_TAG), work=work, since=since, rated_by=rated_by)
        close(advice.probabilities, expected.probabilities)


def test_a_missing_asset_is_named():
    with pytest.raises(ValueError, match="no value for unit c"):
        advise(sewers(BY_TAG.drop("c")))
