import functools
import itertools
import json

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose as close
from support import ROOT, round_trip

import forestall as fs
from forestall.models.graded import knapsack

DECAY = np.array([[0.85, 0.13, 0.02], [0, 0.8, 0.2], [0, 0, 1]])
READING = np.array([[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]])
RENEW = np.eye(3)[[0, 0, 0]]
GRADE_COSTS = np.array([0, 4, 60.0])
PLAN = fs.Controller(["wait", "wait", "inspect", "repair"], [1, 2, [0, 2, 3], 0])


def sewer(decay=DECAY, reading=READING, costs=GRADE_COSTS, size=1.0, rate=0.1, **more):
    actions = {
        "wait": fs.Action(),
        "inspect": fs.Action(2 * size, reading=reading),
        "repair": fs.Action(more.pop("repair", 50) * size, RENEW),
    }
    return fs.GradedAsset(decay, actions, costs * size, rate, **more)


def optimum(model):
    return model.optimize(nodes=32)


def least_cost(costs, moves, rate):
    """Value iteration with the grade in full view. Returns the cost by action and grade."""
    totals = np.zeros_like(costs)
    for _ in range(int(40 / rate)):
        totals = costs + np.exp(-rate) * moves @ totals.min(axis=0)
    return totals


def test_a_fixed_cycle_has_its_closed_form_at_any_size():
    # 300 nodes are solved by iteration, and 3 by elimination.
    for length, rate in (3, 0.1), (300, 0.01):
        policy = fs.Controller(["wait"] * (length - 1) + ["repair"], np.roll(range(length), -1))
        beliefs = [np.linalg.matrix_power(DECAY, t)[0] for t in range(length + 1)]
        weights = np.exp(-rate * np.arange(length))
        first, later = (weights @ (beliefs[k : k + length] @ GRADE_COSTS) for k in (0, 1))
        again = 1 / np.expm1(rate * length)
        outcome = sewer(rate=rate).evaluate(policy)
        spending = 50 * weights[-1] * (1 + again)
        close(outcome.present_spending, spending, rtol=1e-10)
        close(outcome.present_cost, first + later * again + spending, rtol=1e-10)


def test_the_reference_case():
    actions = {
        "wait": fs.Action(),
        "look": fs.Action(1, reading=[[0.85, 0.15], [0.3, 0.7]]),
        "scan": fs.Action(4, reading=[[0.99, 0.01], [0.02, 0.98]]),
        "repair": fs.Action(60, [[1, 0], [0.95, 0.05]]),
    }
    best = fs.GradedAsset([[0.95, 0.05], [0, 1]], actions, [0, 20], 0.05).optimize()
    assert best.status == fs.Status.OPTIMAL
    close([best.outcome.present_cost, best.outcome.lower_bound], 121.84620355531142, rtol=1e-6)


@pytest.mark.slow
def test_with_perfect_readings_it_is_exact():
    random = np.random.default_rng(0)
    effects = random.dirichlet(np.full(6, 0.3), (3, 12, 6))
    costs, start = random.uniform(0, 10, (3, 12, 6)), random.dirichlet(np.ones(6), 12)
    actions = {str(k): fs.Action(costs[k], effects[k], np.eye(6)) for k in range(3)}
    best = optimum(fs.GradedAsset(np.eye(6), actions, np.zeros(6), 0.05, start))
    totals = (least_cost(costs[:, k, :, None], effects[:, k], 0.05)[..., 0] for k in range(12))
    exact = [(each @ belief).min() for each, belief in zip(totals, start, strict=True)]
    close(best.outcome.present_cost, exact, rtol=1e-9)
    close(best.outcome.lower_bound, exact, rtol=1e-6)


def test_the_bounds_enclose_the_optimum_where_only_inspections_are_perfect():
    """The only beliefs are those that waiting leads to, so value iteration on them is exact."""
    random, rate = np.random.default_rng(1), 0.25
    for _ in range(4):
        costs = GRADE_COSTS * random.uniform(0.3, 3, 3)
        steps = [(costs, DECAY), (costs + 50, RENEW @ DECAY)]
        beliefs = np.vstack([np.linalg.matrix_power(DECAY, t) for t in range(60)])
        plans, discount = np.zeros((1, 3)), np.exp(-rate)
        for _ in range(100):
            inspect = costs + 2 + discount * DECAY @ plans.min(axis=0)
            plans = np.vstack(
                [inspect, *(cost + discount * plans @ move.T for cost, move in steps)]
            )
            plans = plans[np.unique(np.argmin(beliefs @ plans.T, axis=1))]
        outcome = optimum(sewer(reading=np.eye(3), costs=costs, rate=rate)).outcome
        close([outcome.present_cost, outcome.lower_bound], plans[:, 0].min(), rtol=1e-4)


def test_without_inspections_it_finds_the_best_age_even_if_that_is_late():
    for price in 30, 100, 160:
        model = sewer(reading=np.full((3, 3), 1 / 3), repair=price, rate=0.2)
        beliefs = np.array([np.linalg.matrix_power(DECAY, t)[0] for t in range(61)])
        ages, weights = np.arange(1, 61), np.exp(-0.2 * np.arange(61))
        cycles = np.cumsum(weights * (beliefs @ GRADE_COSTS))[1:] + price * weights[1:]
        # A repair at age t comes before that step's decay, so the next cycle starts at step t.
        exact = np.min(cycles / -np.expm1(-0.2 * ages))
        close(optimum(model).outcome.present_cost, exact, rtol=1e-4)


def test_a_wait_too_long_for_the_nodes_is_unproven():
    best = optimum(sewer(np.eye(3) + 0.01 * (DECAY - np.eye(3)), repair=500, rate=0.01, size=10.0))
    assert best.status == fs.Status.UNPROVEN and best.status.ok and best.outcome.gap > 0.01


def test_worse_assets_and_worse_inspections_cost_more_and_units_do_not_matter():
    blurs = (0.0, 0.2, 0.5, 1.0)
    outcomes = [optimum(sewer(reading=(1 - b) * READING + b / 3)).outcome for b in blurs]
    costs = [outcome.present_cost for outcome in outcomes]
    assert (np.diff(costs) > -1e-9).all() and max(outcome.gap for outcome in outcomes) < 0.01
    assert outcomes[0].p_action["inspect"] > 0 == outcomes[-1].p_action["inspect"]
    for size in (1e-9, 1e9):
        close(optimum(sewer(size=size)).outcome.present_cost, costs[0] * size, rtol=1e-4)
    assert optimum(sewer(size=0.0)).outcome.gap == 0


@pytest.mark.slow
def test_sensitivity_prices_a_better_inspection():
    table, step = fs.sensitivity(sewer()), 1e-5
    better = READING + step * np.outer([0, 1, 0], [-0.5, 1, -0.5])
    costs = [optimum(sewer(reading=each)).outcome.present_cost for each in (READING, better)]
    change = costs[1] - costs[0]
    close(table["actions['inspect'].reading[1, 1]"]["derivative"], change / step, rtol=1e-3)
    assert change < 0


@pytest.mark.slow
def test_float32_is_right_down_to_the_least_discount_rate():
    long = fs.Controller(["wait"] * 299 + ["repair"], np.roll(range(300), -1))
    exact = [sewer(rate=1e-4).evaluate(plan).present_cost for plan in (PLAN, long)]
    least = optimum(sewer()).outcome
    with jax.enable_x64(False):
        close([sewer(rate=1e-4).evaluate(p).present_cost for p in (PLAN, long)], exact, rtol=1e-3)
        single = optimum(sewer()).outcome
    close(single.present_cost, least.present_cost, rtol=1e-3)
    assert 0.99 * least.present_cost < single.lower_bound <= least.present_cost * (1 + 1e-5)


def k_out_of_n(problem):
    def joint(matrices):
        return functools.reduce(np.kron, map(np.array, matrices))

    parts, actions = problem["components"], {}
    for choice in itertools.product(["nothing", "replace", "inspect"], repeat=len(parts)):
        pairs = list(zip(choice, parts, strict=True))
        cost = sum(part.get(f"{job}_cost", 0) for job, part in pairs)
        actions[" ".join(choice)] = fs.Action(
            cost + problem["mobilisation"] * (cost > 0),
            joint(
                p["replace_then_deteriorate" if j == "replace" else "deterioration"]
                for j, p in pairs
            ),
            joint(p["inspection_matrix"] if j == "inspect" else np.ones((3, 1)) for j, p in pairs),
        )
    working = (np.array(list(itertools.product(range(3), repeat=len(parts)))) < 2).sum(axis=1)
    costs = problem["failure_cost"] * (working < problem["k"])
    start = joint([problem["initial_belief"]] * len(parts))
    return fs.GradedAsset(np.eye(len(costs)), actions, costs, -np.log(problem["discount"]), start)


@pytest.mark.slow
@pytest.mark.parametrize("parts", [2, 3, 4])
def test_the_published_bounds_of_k_out_of_n_systems(parts, request):
    path = ROOT.parent / "shared" / "data" / "k_out_of_n.json"
    if not path.exists():
        pytest.skip("the public data set k_out_of_n.json is not in ../shared/data")
    if parts == 4 and not request.config.getoption("every_case"):
        pytest.skip("the two problems of 81 states are left to the run with --every-case")
    for problem in json.loads(path.read_text())["problems"].values():
        if problem["n"] == parts:
            outcome, (low, high) = (
                k_out_of_n(problem).optimize().outcome,
                problem["published_bounds"],
            )
            assert low <= outcome.present_cost <= 1.001 * high
            assert outcome.lower_bound <= high


def test_a_controller_prints_as_a_flow_chart_and_is_saved(tmp_path):
    assert repr(PLAN).splitlines()[2:] == [
        "  0     wait × 2  2",
        "  2     inspect   0 2 3",
        "  3     repair    0",
    ]
    saved = sewer(), optimum(sewer()), PLAN
    fs.save(saved, tmp_path / "plan.json")
    model, best, plan = fs.load(tmp_path / "plan.json")
    assert eqx.tree_equal((model, best.policy, plan), (saved[0], saved[1].policy, PLAN))
    close(model.evaluate(best.policy).present_cost, best.outcome.present_cost, rtol=1e-12)


def test_advice_follows_bayes_rule_from_lists_and_from_ratings():
    model = sewer()
    policy = optimum(model).policy
    steps = ["wait", ("inspect", 1), "repair", "wait", ("inspect", 0), "wait"]
    belief = (np.eye(3)[0] @ DECAY @ DECAY * READING[:, 1]) @ RENEW @ DECAY @ DECAY @ DECAY
    belief = belief * READING[:, 0] @ DECAY
    advice = model.advise(policy, {"a": steps, "b": []})
    close(advice.probabilities, [belief / belief.sum(), [1, 0, 0]], rtol=1e-12)
    assert advice.present_cost[1] <= model.evaluate(policy).present_cost * (1 + 1e-12)

    order = ["good", "fair", "poor"]
    ratings = fs.Ratings(list("aab"), [2010, 2004, 1900], ["good", "fair", "poor"], order)
    dates = {"now": 2012, "step": 2, "work": (["a"], [2004], ["repair"])}
    dated = model.advise(policy, ratings, since={"a": 2000, "b": 1800}, **dates)
    close(dated.probabilities[0], advice.probabilities[0], rtol=1e-12)
    assert list(dated.action) == [advice.action[0], "repair"]


def test_dated_ratings_take_dates(tmp_path):
    dates, built = (
        ["2020-01-01", "2024-01-01", "2022-01-01"],
        {"a": "2010-01-01", "b": "2015-01-01"},
    )
    columns = list("aab"), dates, [0, 1, 2], range(3)
    years = fs.Ratings(columns[0], [2020, 2024, 2022], *columns[2:])
    expected = sewer().advise(PLAN, years, now=2027, work=(["b"], [2023], ["repair"]))
    dated, aged = (fs.Ratings(*columns, time_unit="years", origin=x) for x in (None, built))
    for ratings in (dated, aged, *round_trip((dated, aged), tmp_path)):
        work = ["b"], np.array(["2023-01-01"], "datetime64[D]"), ["repair"]
        advice = sewer().advise(PLAN, ratings, now="2027-01-01", work=work)
        close(advice.probabilities, expected.probabilities)
    with pytest.raises(ValueError, match="give now as dates too"):
        sewer().advise(PLAN, dated, now=2027)
    with pytest.warns(UserWarning, match="2,013 steps before now="):
        sewer().advise(PLAN, aged, now=2027)


def test_a_worse_belief_never_gets_a_laxer_action():
    model = sewer()
    advice = model.advise(optimum(model).policy, [["wait"] * age for age in range(40)])
    urgency = [["wait", "inspect", "repair"].index(name) for name in advice.action]
    assert urgency == sorted(urgency) and set(urgency) == {0, 1, 2}
    assert (np.diff(advice.present_cost) > 0).all()


def test_an_improvement_is_refused_unless_the_history_may_restart():
    model, columns = sewer(reading=np.eye(3)), (list("aaa"), [0, 1, 2], [0, 2, 0], range(3))
    with pytest.raises(ValueError, match=r"asset 'a'.* is impossible"):
        model.advise(PLAN, fs.Ratings(*columns), now=3)
    for advice in (
        model.advise(PLAN, fs.Ratings(*columns), now=3, restart=True),
        model.advise(PLAN, fs.Ratings(*columns, repaired="if improved"), now=3),
    ):
        close(advice.probabilities, DECAY[:1])


def test_the_knapsack_never_overspends_and_misses_the_best_by_at_most_one_job():
    random = np.random.default_rng(0)
    totals, prices = random.uniform(0, 10, (200, 5, 3)), random.integers(0, 5, (200, 5, 3)) * 1.0
    prices[..., 0] = 0
    choice = knapsack.choose(totals, prices, 6.0)[..., None]
    found, spent = (np.take_along_axis(x, choice, -1).sum(axis=(1, 2)) for x in (totals, prices))
    every = np.array(list(itertools.product(range(3), repeat=5)))
    costs, needs = (x[:, np.arange(5), every].sum(axis=-1) for x in (totals, prices))
    loss = found - np.where(needs <= 6, costs, np.inf).min(axis=1)
    assert spent.max() == 6 and (loss < np.ptp(totals, axis=2).max(axis=1)).all()
    assert np.mean(loss < 1e-12) > 0.7


BELIEFS = np.random.default_rng(0).dirichlet([4, 1, 0.3], 300)


@pytest.mark.slow
def test_a_portfolio_keeps_its_budget_and_nears_the_bound():
    model, budgets = sewer(rate=0.2), [0, 600, 1200, 1e6]
    outlook = model.forecast(BELIEFS, budgets, steps=10)
    assert (outlook.spending <= np.array(budgets)[:, None]).all()
    assert (np.diff(outlook.present_cost) < 0).all() and (np.diff(outlook.shadow_price) <= 0).all()
    assert (outlook.lower_bound <= outlook.present_cost + 4 * outlook.standard_error).all()
    assert (outlook.gap < [0.01, 0.15, 0.15, 0.01]).all() and outlook.shadow_price[-1] == 0
    neglect = np.linalg.solve(np.eye(3) - np.exp(-0.2) * DECAY, GRADE_COSTS)
    close(outlook.present_cost[0], np.sum(BELIEFS @ neglect), rtol=1e-5)
    close(outlook.grade_shares[0, 9], BELIEFS.mean(axis=0) @ np.linalg.matrix_power(DECAY, 9))

    plan = model.work_list(BELIEFS, 1200)
    # The assets start in a good state, so only the smaller budget is used up in the first step.
    assert 550 < outlook.spending[1, 0] <= 600 < plan.cost.sum() <= 1200
    assert "repair" in plan.action and (np.diff(plan.benefit / plan.cost) <= 0).all()
    close(plan.cost.sum(), outlook.spending[2, 0])
    # No asset that is repaired is better, in every sense, than one that is left alone.
    at_least = np.cumsum(BELIEFS[:, ::-1], axis=1)[:, :2]
    alone = np.delete(at_least, plan.unit, axis=0)
    assert not (alone[:, None] > at_least[plan.unit[plan.action == "repair"]]).all(axis=-1).any()


@pytest.mark.slow
def test_advice_and_work_lists_are_saved(tmp_path):
    model = sewer(rate=0.2)
    advice = model.advise(PLAN, {"a": ["wait"] * 9, "b": []})
    saved = advice, model.work_list(BELIEFS, 1e6), model.forecast(BELIEFS, [1e6], 2)
    fs.save(saved, tmp_path / "list.json")
    for before, after in zip(saved, fs.load(tmp_path / "list.json"), strict=True):
        np.testing.assert_equal(vars(after), vars(before))
        assert repr(after) == repr(before)


@pytest.mark.slow
def test_a_cost_that_depends_on_the_grade_is_set_aside_in_full():
    beliefs = np.resize([[0, 1, 0], [0, 0.5, 0.5]], BELIEFS.shape)
    plan = sewer(rate=0.2, repair=np.array([10, 20, 45])).work_list(beliefs, 9000)
    repaired = plan.action == "repair"
    assert repaired.any() and plan.cost.sum() <= 9000
    close(plan.cost[repaired], np.where(plan.unit[repaired] % 2, 45, 20))


@pytest.mark.slow
def test_assets_that_borrow_a_controller_do_nearly_as_well_as_with_their_own():
    random = np.random.default_rng(0)
    pace, risk, size = random.uniform(0.5, 1.5, (3, 64, 1))
    decay = np.eye(3) + pace[..., None] * (DECAY - np.eye(3))
    model = sewer(decay, costs=GRADE_COSTS * risk, size=size, start=BELIEFS[:64])
    own, plan = optimum(model).outcome, model.work_list(BELIEFS[:64], 1e6)
    close(plan.present_cost, own.present_cost.sum(), rtol=0.01)
    assert 0.97 * own.lower_bound.sum() < plan.lower_bound < own.present_cost.sum()


RATINGS = fs.Ratings(["a", "b"], [2001, 2003], [0, 1], [0, 1, 2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sewer(DECAY * [[1], [0.9], [1]]), r"transitions .* sum to 1, got 0.9.* index 1"),
        (lambda: sewer(reading=READING[:, :2]), r"Action.reading .* sum to 1"),
        (lambda: sewer(reading=READING[:2]), r"actions\['inspect'\].reading must be 3 rows"),
        (lambda: sewer(DECAY[:2]), "transitions must be square"),
        (lambda: sewer(rate=0), r"discount_rate must be in \[0.0001, inf\)"),
        (lambda: sewer(start=[0.5, 0.4, 0]), "start .* sum to 1"),
        (lambda: sewer(repair=np.ones(7)), r"cost must be .* \(assets, 1\)"),
        (lambda: sewer(np.eye(300)), "at most 256 grades, got 300"),
        (lambda: sewer().optimize(nodes=5000), r"nodes must be .* 1,024"),
        (lambda: sewer().optimize(subject_to=fs.AtMost("cost_rate", 1)), "takes only nodes"),
        (lambda: sewer().evaluate(fs.Controller(["rest"], [0])), "one of .* got 'rest'"),
        (lambda: sewer().evaluate(fs.Controller(["inspect"] * 2, [[0, 1], 0])), "each report"),
        (lambda: sewer().evaluate(fs.Controller(["wait"] * 2, [[0, 1], 0])), "each report"),
        (lambda: fs.Controller(["wait"], [1]), r"successor must be a whole number in \[0, 0\]"),
        (lambda: sewer().advise(PLAN, [["wait", ("inspect", 3)]]), "asset 0, step 1: .* got 3"),
        (lambda: sewer().advise(PLAN, RATINGS), "needs now="),
        (lambda: sewer().advise(PLAN, RATINGS, now=2002), "asset 'b' has a record at 2003"),
        (lambda: sewer().advise(PLAN, RATINGS, now=2005, work=(["c"], [1], ["repair"])), "row 0"),
        (lambda: sewer(size=np.ones((3, 1))).advise(PLAN, RATINGS, now=2005), "one for all 2"),
        (lambda: sewer().work_list(BELIEFS, -1), r"budget must be one amount in \[0, inf\)"),
        (lambda: sewer().work_list(BELIEFS / 2, 1), "assets must be .* sum to 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
