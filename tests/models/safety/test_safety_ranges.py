"""Searches of ranges against a dense grid, and limits on a rate of failures."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest

import forestall as fs

GRID = runpy.run_path(str(Path(__file__).with_name("safety_grid.py")))
YEAR, OVERHAUL = 8760.0, GRID["OVERHAUL"]
RANGE = fs.ProofTests(fs.Between(OVERHAUL / GRID["MOST_TESTS"], OVERHAUL), OVERHAUL)
# The search stops once no plan can be cheaper by this factor.
TOLERANCE = 1.002
slow = pytest.mark.slow


def as_function(groups, **options):
    def voted(group):
        life = fs.Weibull(group.shape, group.scale)
        channel = fs.Channel(life, coverage=group.coverage, test_cost=group.test_cost)
        return fs.Voted(channel, group.needed, group.of, GRID["BETA"])

    return fs.SafetyFunction(list(map(voted, groups)), **options)


@pytest.mark.parametrize(
    ("field", "seeds"),
    [
        ("unavailability", range(6)),
        pytest.param("peak_unavailability", [5, 7, 11], marks=slow),
        pytest.param("pfh", range(4), marks=slow),
    ],
)
def test_no_plan_of_a_dense_grid_is_cheaper(field, seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        groups = GRID["draw"](rng, [(2, 3), (1, 2)], ageing=seed % 2)
        plans = GRID["every_plan"](groups, 120)
        risks = plans[field] / (1 - plans["unavailability"] * (field == "pfh"))
        cap = risks.min() * (risks.max() / risks.min()) ** rng.uniform(0.08, 0.7)
        best = as_function(groups).optimize(RANGE, subject_to=fs.AtMost(field, cap))
        assert best.outcome.cost_rate <= TOLERANCE * plans["cost_rate"][risks <= cap].min()
        assert getattr(best.outcome, field) <= cap * (1 + 1e-8)
        # How the peaks of two groups meet has no bound, and the status says so.
        assert (best.status == fs.Status.UNPROVEN) == (field == "peak_unavailability")


@pytest.mark.parametrize(
    ("shapes", "scales", "coverage", "price", "field", "cap", "rival"),
    [
        ((3, 4), (149794, 185251), 0.9, 2000, "unavailability", 0.00233, (6000, 73000)),
        ((1, 1), (5e5, 2e6), 0.8, 1000, "peak_unavailability", 0.009, (4977, 36500)),
    ],
)
def test_an_interval_that_does_not_divide_the_overhaul_is_found(
    shapes, scales, coverage, price, field, cap, rival
):
    fields = zip((2, 1), (3, 2), shapes, scales, (coverage, 0.95), (200, price), strict=True)
    function = as_function([GRID["Group"](*one) for one in fields])
    best = function.optimize(RANGE, subject_to=fs.AtMost(field, cap))
    other = function.evaluate(fs.ProofTests(rival, OVERHAUL))
    assert max(getattr(other, field), getattr(best.outcome, field)) <= cap
    assert best.outcome.cost_rate <= other.cost_rate * (1 + 1e-9)


@slow
def test_three_discounted_groups_match_the_grid_in_either_order():
    groups = GRID["draw"](np.random.default_rng(1), [(1, 2)] * 3, ageing=True)
    plans = GRID["every_plan"](groups, 30, discount_rate=5e-6)
    cap = np.quantile(plans["unavailability"], 0.7)
    for order in (groups, groups[::-1]):
        function = as_function(order, discount_rate=5e-6)
        best = function.optimize(RANGE, subject_to=fs.AtMost("unavailability", cap))
        least = plans["cost_rate"][plans["unavailability"] <= cap].min()
        assert best.outcome.cost_rate <= TOLERANCE * least


def valves(rate, of=2):
    channel = fs.Channel(fs.Exponential(1 / rate), test_cost=500)
    return fs.SafetyFunction([fs.Voted(channel, 1, of, beta=0.02)])


def test_neglect_does_not_meet_a_cap_on_pfh():
    allowed = YEAR * np.array([0.25, 0.5, 1, 2, 5, 1e2, 1e4])
    function, caps = valves(2e-6), np.array([1e-7, 3e-8, 3e-6])
    # The longest interval is under every cap, with the function down nearly all the time.
    assert function.evaluate(fs.ProofTests(allowed[-1])).pfh < caps.min()
    best = function.optimize(fs.ProofTests(fs.OneOf(allowed)), subject_to=fs.AtMost("pfh", caps))
    # Common cause alone breaks the second cap. No interval can break the third.
    np.testing.assert_array_equal(best.policy.interval, [YEAR, np.nan, 5 * YEAR])
    assert best.status.name[1] == "INFEASIBLE"


@slow
def test_neglect_gains_nothing_however_pfh_is_asked_for():
    space = fs.ProofTests(fs.OneOf(YEAR * np.array([0.5, 1, 5, 1e4])))
    for limit in (fs.AtMost("group_pfh", 1e-7), fs.AtLeast(lambda o: 1 / o.pfh, 1e7)):
        assert valves(2e-6).optimize(space, subject_to=limit).policy.interval == YEAR
    budget = fs.AtMost("cost_rate", 1001 / YEAR)
    safest = valves(2e-6).optimize(space, objective=lambda o: o.pfh, subject_to=budget)
    assert safest.policy.interval == YEAR
    # A single channel fails at its own rate, whatever the tests.
    assert not valves(2e-6, 1).optimize(subject_to=fs.AtMost("pfh", 1.9e-6)).status.ok
    # An objective that does not read pfh puts no limit on PFDavg.
    cheapest = valves(2e-6).optimize(space, objective=lambda o: o.cost_rate)
    assert cheapest.status.name == "DO_NOTHING"


def test_a_unit_left_failed_under_a_cap_on_its_failures_is_pointed_out():
    def best(downtime):
        unit = fs.HiddenFailure(fs.Exponential(1000), fs.Costs(1, 5, 5, downtime))
        space = fs.Periodic(fs.OneOf([100, 1e5]))
        return unit.optimize(space, subject_to=fs.AtMost("failure_rate", 2e-3))

    with pytest.warns(UserWarning, match="limit on failure_rate, but leaves the unit failed"):
        # The rate is per unit of working time, so neglect has not lowered it.
        np.testing.assert_allclose(best(0.0).outcome.failure_rate, 1e-3)
    with warnings.catch_warnings(action="error"):
        assert best(1.0).policy.interval == 100


@slow
def test_six_groups_share_a_tight_cap_by_the_square_root_rule():
    rng = np.random.default_rng(0)
    rates, prices = rng.uniform(1e-8, 2e-7, 6), rng.uniform(100, 2000, 6)
    pairs = zip(rates, prices, strict=True)
    function = fs.SafetyFunction([fs.Channel(fs.Exponential(1 / r), test_cost=p) for r, p in pairs])
    for cap in (1e-5, 1e-8):
        best = function.optimize(subject_to=fs.AtMost("unavailability", cap))
        expected = np.sqrt(rates * prices / 2).sum() ** 2 / cap
        np.testing.assert_allclose(best.outcome.cost_rate, expected, rtol=1e-4)
