"""Work lists against exact answers, and advice for many kinds of asset."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose as close
from scipy import optimize, stats

import forestall as fs
from forestall.models.graded import affordable, kinds, knapsack

KNOWN, RATE, BUDGET = np.eye(2), 0.05, 100


def test_the_years_choice_is_that_of_brute_force_in_any_order():
    random, assets = np.random.default_rng(0), np.arange(8)
    every = np.array(list(itertools.product(range(3), repeat=8)))
    for case in range(60):
        totals, prices = random.uniform(0, 10, (8, 3)), random.integers(1, 9, (8, 3)) * 1.0
        prices *= random.uniform(0.5, 1, (8, 3)) if case % 2 else 1
        prices[:, 0], prices[0, 1] = 0, np.inf
        if case % 3 == 0:
            totals[4:], prices[4:] = totals[:4], prices[:4]
        least = totals[assets, every][prices[assets, every].sum(axis=1) <= 13].sum(axis=1).min()
        for order in assets, random.permutation(8):
            choice = knapsack.solve(totals[order], prices[order], 13.0)
            assert prices[order, choice].sum() <= 13
            close(totals[order, choice].sum(), least, rtol=1e-12)


def test_the_years_choice_is_that_of_integer_programming():
    random = np.random.default_rng(1)
    prices = np.round(random.lognormal(0, 0.7, (60, 1)) * [0, 3, 40, 200])
    totals = -prices * random.uniform(0.8, 1.2, prices.shape) * [0, 2, 1.5, 1.2]
    constraints = (np.kron(np.eye(60), np.ones(4)), 1, 1), (prices.ravel(), 0, 420)
    exact = optimize.milp(
        totals.ravel(), integrality=1, constraints=constraints, options={"mip_rel_gap": 0}
    )
    close(totals[np.arange(60), knapsack.solve(totals, prices, 420.0)].sum(), exact.fun, rtol=1e-6)


def test_one_large_job_is_not_shut_out_by_a_few_of_thousands_of_small_ones():
    prices = np.outer([1000] + [1] * 9999, [0, 1.0])
    totals = -prices * np.c_[[1.5] + [2] * 10 + [0.5] * 9989]
    choices = (
        knapsack.solve(totals, prices, 1000.0),
        knapsack.choose(totals[None], prices[None], 1000.0),
    )
    assert [list(np.flatnonzero(choice)) for choice in choices] == [[0], [0]]


def least_cost(groups, decay):
    """Policy iteration on the numbers that are poor. A group is (size, repair, loss, poor now)."""
    size, repair, loss, poor = np.transpose(groups)
    states = np.array(list(itertools.product(*(range(count + 1) for count in size))))
    fewer = states[:, None] - states
    moves = np.exp(-RATE) * stats.binom.pmf(-fewer, size - states[:, None], decay).prod(axis=-1)
    is_allowed = (fewer >= 0).all(axis=-1) & (fewer @ repair <= BUDGET)
    costs = np.where(is_allowed, np.c_[states @ loss] + fewer @ repair, np.inf)
    values = np.zeros(len(states))
    for _ in range(20):
        after = np.argmin(costs + moves @ values, axis=1)
        values = np.linalg.solve(
            np.eye(len(states)) - moves[after], costs[range(len(after)), after]
        )
    return values[np.ravel_multi_index(poor, size + 1)]


def known_grades(groups, decay, order=slice(None)):
    rows = [(repair, loss, k < poor) for size, repair, loss, poor in groups for k in range(size)]
    repair, loss, poor = np.array(rows)[order].T
    actions = {
        "wait": fs.Action(reading=KNOWN),
        "repair": fs.Action(repair[:, None], KNOWN[[0, 0]], KNOWN),
    }
    model = fs.GradedAsset([[1 - decay, decay], [0, 1]], actions, np.outer(loss, [0, 1]), RATE)
    return model.work_list(KNOWN[poor], BUDGET)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("groups", "decay"),
    [
        ([(1, 100, 60, 1), (40, 4, 3, 2)], 0.05),
        # In a usual year, the small jobs together gain more than the large one.
        ([(1, 100, 30, 1), (40, 10, 12, 6)], 0.1),
        ([(1, 150, 60, 1), (40, 4, 3, 2)], 0.05),
        ([(5, 82, 75, 1), (36, 19, 4, 2)], 0.1),
    ],
)
def test_a_small_portfolio_costs_what_a_dynamic_programme_finds(groups, decay):
    plan, exact = known_grades(groups, decay), least_cost(groups, decay)
    close(plan.present_cost, exact, rtol=0.01)
    assert plan.lower_bound <= exact * (1 + 1e-9) and plan.cost.sum() <= BUDGET


@pytest.mark.slow
def test_the_order_of_the_assets_does_not_matter():
    groups, order = [(1, 100, 60, 1), (40, 4, 3, 2)], np.random.default_rng(0).permutation(41)
    plan, shuffled = known_grades(groups, 0.05), known_grades(groups, 0.05, order)
    assert list(plan.unit) == list(order[shuffled.unit]) == [0]
    close(shuffled.present_cost, plan.present_cost, rtol=1e-6)


DECAY = np.array([[0.85, 0.13, 0.02], [0, 0.8, 0.2], [0, 0, 1]])
READING = np.array([[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]])
LOSSES = np.array([0, 4, 60.0])


def sewer(decay=DECAY, losses=LOSSES, inspect=2.0, repair=50.0, reading=READING):
    actions = {
        "wait": fs.Action(),
        "inspect": fs.Action(inspect, reading=reading),
        "repair": fs.Action(repair, np.eye(3)[[0, 0, 0]]),
    }
    return fs.GradedAsset(decay, actions, losses, 0.2)


@pytest.mark.slow
def test_nothing_is_inspected_if_no_repair_can_be_afforded():
    beliefs = np.random.default_rng(0).dirichlet([4, 1, 0.3], 300)
    neglect = np.sum(beliefs @ np.linalg.solve(np.eye(3) - np.exp(-0.2) * DECAY, LOSSES))
    # No report rules out the grade in which the second repair is too dear.
    for model in sewer(), sewer(repair=[10, 20, 60], reading=0.9 * READING + 0.1 / 3):
        plan = model.work_list(beliefs, 49)
        assert len(plan.unit) == 0
        close([plan.present_cost, plan.lower_bound], neglect, rtol=1e-4)


def test_a_job_is_ruled_out_only_where_it_can_never_fit():
    beliefs = np.array([[0.5, 0.3, 0.2], [0.5, 0.5, 0]])

    def too_dear(model, budget):
        problems = model._portfolio_of(beliefs)[0].problems
        return affordable.too_dear(problems, beliefs, budget)[:, 1].tolist()

    by_grade, blurred = [10, 20, 60], 0.9 * READING + 0.1 / 3
    assert too_dear(sewer(repair=by_grade), 30) == [[False, False, True]] * 2
    assert too_dear(sewer(repair=by_grade, reading=blurred), 30) == [
        [True] * 3,
        [False, False, True],
    ]
    with jax.enable_x64(False):
        assert too_dear(sewer(repair=0.1), 0.1) == [[False] * 3] * 2


@pytest.mark.slow
def test_the_advice_for_many_kinds_states_true_gaps(monkeypatch):
    random = np.random.default_rng(0)
    pace, risk, inspect, repair = random.lognormal(0, 0.8, (4, 64, 1))
    decay = np.eye(3) + np.minimum(pace, 4)[..., None] * (DECAY - np.eye(3))
    model = sewer(decay, LOSSES * risk, 2 * inspect, 50 * repair)
    histories = [["wait"] * age for age in random.integers(8, size=64)]
    own = model.advise(None, histories)
    assert own.gap.max() < 0.02 and "gap" in own.to_dict()

    monkeypatch.setattr(kinds, "_ALL_SOLVED", 32)
    monkeypatch.setattr(kinds, "_RESCUED", 8)
    borrowed = model.advise(None, histories)
    assert (borrowed.lower_bound <= own.present_cost * (1 + 1e-9)).all()
    assert (borrowed.present_cost >= own.lower_bound * (1 - 1e-9)).all()
    assert np.median(borrowed.gap) < 0.1
