"""Whole-life rules, against policy iteration on far finer grids, control limits and simulation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import forestall as fs
from forestall._runtime.batching import map_batch
from forestall._runtime.programs import compiled
from forestall.models.condition_based.rule import evaluation
from forestall.models.condition_based.rule.wear import Wear

COSTS = fs.Costs(1.0, 20.0, 200.0)
WAITS = fs.OneOf([0.25, 0.5, 1, 2, 3, 4, 6, 8, 10, 12, 15])
YEARS = fs.OneOf([1, 2, 4, 8, 12])
FIELDS = ("cost_rate", "p_failure", "inspections", "uptime", "unavailability")
TABLE = fs.Rule([10.5, 9.4, 9.1], [8.0, 4.0, 2.0], first_wait=12.0)
# The least cost rates of `wall` with WAITS, by independent policy iteration. Good to about 1e-5.
BEST, BEST_DISCOUNTED = 1.4414207694636079, 0.945443989895913


def wall(shape_rate=2.0, costs=COSTS, power=None, **options):
    process = fs.GammaProcess(shape_rate, 10.0, initial=12.0, falling=True, power=power)
    return fs.ConditionBased(process, 8.0, costs, **options)


def process_of(kind, rate, power=None):
    """Wear that reaches 4 at about age 20, with that ratio of its mean to its variance."""
    drift = 4 / 20 ** (1 if power is None else power)
    if kind == "wiener":
        return fs.WienerProcess(drift, np.sqrt(drift / rate), power=power)
    if kind == "gamma":
        return fs.GammaProcess(drift * rate, rate, power=power)
    return fs.InverseGaussianProcess(drift, rate, power=power)


def log_uniform(rng, low, high, *shape):
    return np.exp(rng.uniform(np.log(low), np.log(high), shape))


def assert_simulated(model, rule, outcome):
    check = model.simulate(rule, key=jax.random.key(0), cycles=30_000)
    for name in FIELDS:
        error = getattr(check.outcome, name) - getattr(outcome, name)
        assert abs(error) <= 4 * getattr(check.standard_error, name) + 1e-12, name


@pytest.mark.parametrize(
    ("rate", "cost_rate", "limit"), [(0.0, BEST, 3.18), (0.05, BEST_DISCOUNTED, 3.27)]
)
def test_the_reference_walls(rate, cost_rate, limit):
    best = wall(discount_rate=rate).optimize(fs.AnyRule(WAITS))
    assert best.status == fs.Status.OPTIMAL and best.policy.first_wait == 12
    np.testing.assert_allclose(best.outcome.cost_rate, cost_rate, rtol=1e-5)
    np.testing.assert_allclose(12 - best.policy.levels[-1], limit, atol=0.006)
    assert np.all(np.diff(best.policy.waits) < 0)


def test_one_line_is_a_control_limit():
    found = wall(discount_rate=0.05).evaluate(fs.Rule([9.0], [2.0]))
    np.testing.assert_allclose(found.cost_rate, 1.3118030844684017, rtol=1e-8)


def test_the_cap_holds_after_every_reading_and_binds():
    best = wall().optimize(fs.AnyRule(WAITS, max_risk=1e-3))
    assert best.status == fs.Status.CONSTRAINED and best.outcome.cost_rate > BEST
    rule = best.policy
    gaps, waits = np.append(rule.levels - 8, 4), np.append(rule.waits, rule.first_wait)
    risks = stats.gamma.sf(10 * gaps, 2 * waits)
    assert risks.max() <= 1e-3
    np.testing.assert_allclose(risks.max(), 1e-3, rtol=1e-6)
    impossible = wall().optimize(fs.AnyRule(WAITS, max_risk=1e-30))
    assert impossible.status == fs.Status.INFEASIBLE and np.isnan(impossible.outcome.cost_rate)


def test_a_failure_that_costs_no_more_is_not_worth_inspecting_for():
    model = wall(costs=fs.Costs(1.0, 20.0, 20.0))
    best = model.optimize(fs.AnyRule(WAITS))
    assert best.status == fs.Status.DO_NOTHING and "never inspect" in str(best.policy)
    # The mean life is (40 + 1/2) / 2, up to a term in exp(−40).
    np.testing.assert_allclose(best.outcome.cost_rate, 20 / 20.25, rtol=1e-8)
    np.testing.assert_allclose(model.evaluate(best.policy).cost_rate, 20 / 20.25, rtol=1e-8)


def test_a_range_of_waits_beats_a_list_within_it():
    best = wall().optimize(fs.AnyRule(fs.Between(0.25, 15.0)))
    assert best.status == fs.Status.OPTIMAL and len(best.policy.waits) <= 24
    # Policy iteration over 296 waits, 0.05 apart, on 2,000 cells.
    np.testing.assert_allclose(best.outcome.cost_rate, 1.428598, rtol=3e-4)
    short = wall().optimize(fs.AnyRule(fs.Between(0.25, 5.0)))
    assert short.status == fs.Status.ON_BOUND and short.policy.first_wait == 5


def test_the_table_prints_and_is_saved(tmp_path):
    assert "from 9.4 to 9.1   wait 2" in str(TABLE) and "from 9.1 on       replace" in str(TABLE)
    aged = fs.Rule([10, 9, 10.5, 9.5], [4, 2, 4, 1], 8, ages=[0, 0, 15, 15])
    assert str(aged).splitlines()[-1].split() == ["15", "10.5", "-", "9.5"]
    advice = wall().advise(aged, fs.Readings(["a", "b"], [14.9, 15], [10.2, 10.2]))
    np.testing.assert_array_equal(advice.wait, [4, 1])
    saved = (TABLE, aged, fs.AnyRule(WAITS, max_risk=0.01), advice)
    fs.save(saved, tmp_path / "rule.json")
    assert str(fs.load(tmp_path / "rule.json")) == str(saved)


def test_advice_follows_each_units_latest_reading():
    rows = [("a", 16, 9.4), ("a", 12, 11), ("b", 12, 10.6), ("c", 9, 9.1), ("d", 0, 12)]
    rows += [("e", 5, 9.5), ("e", 5, 9.3), ("f", 3, 7.0)]
    advice = wall().advise(TABLE, fs.Readings(*map(list, zip(*rows, strict=True))))
    columns = advice.to_dict()
    assert columns["unit"] == list("abcdef")
    np.testing.assert_array_equal(columns["due"], [18, 20, 9, 12, 7, 3])
    np.testing.assert_array_equal(advice.replace, [0, 0, 1, 0, 0, 1])
    assert str(advice).splitlines()[2].split() == ["c", "9", "9.1", "replace", "now"]


def test_advice_warns_of_readings_that_belie_the_model():
    typed = fs.Readings(["a", "b", "b", "c", "c"], [10, 8, 11, 8, 11], [101, 9.2, 11.9, 10, 10.1])
    with pytest.warns(UserWarning, match=r"2 of 3 units \(a, b\) have a reading far better"):
        wall().advise(TABLE, typed)
    with pytest.warns(UserWarning, match="Check the unit of time"):
        wall().advise(TABLE, fs.Readings(["a"], [3650], [10.0]))


def test_mistakes_are_named():
    for message, call in {
        "Rule.waits must be as long": lambda: fs.Rule([1, 2], [1]),
        "rising or in falling": lambda: fs.Rule([1, 3, 2], [1, 1, 1]),
        "Rule.ages must be rising from 0": lambda: fs.Rule([1, 2], [1, 1], ages=[1, 2]),
        "in which a unit reaches them": lambda: wall().evaluate(fs.Rule([9, 10], [2, 4])),
        r"max_risk must be in \(0, 1\)": lambda: fs.AnyRule(max_risk=5),
        r"AnyRule.wait must be in \(0, inf\)": lambda: fs.AnyRule(fs.OneOf([0, 1])),
        "max_risk=": lambda: wall().optimize(fs.AnyRule(), subject_to=fs.AtMost("p_failure", 0.1)),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    straight = fs.ConditionBased(fs.LinearPath(0.0, fs.LogNormal(0.0, 0.3)), 4.0, COSTS)
    for message, call in {
        "search space": lambda: wall().evaluate(fs.AnyRule()),
        "OneOf": lambda: fs.AnyRule([1, 2]),
        "WearMonitoring": lambda: straight.optimize(fs.AnyRule()),
    }.items():
        with pytest.raises(TypeError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "noise"), [("gamma", None), ("inverse", None), ("wiener", None), ("gamma", 0.2)]
)
def test_the_best_rule_never_costs_more_than_a_control_limit_with_its_waits(kind, noise):
    rng = np.random.default_rng(0)
    for _ in range(4):
        costs = fs.Costs(log_uniform(rng, 0.2, 5), 20.0, log_uniform(rng, 60, 2000))
        process = process_of(kind, log_uniform(rng, 1, 60))
        model = fs.ConditionBased(process, 4.0, costs, noise=noise)
        best = model.optimize(fs.AnyRule(YEARS))
        limit = model.optimize(fs.ControlLimit(YEARS, fs.Between(0.0, 4.0)))
        assert best.outcome.cost_rate <= limit.outcome.cost_rate * (1 + 1e-6)
        assert np.all(np.diff(best.policy.waits) <= 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "power", "noise"),
    [
        ("wiener", None, None),
        ("wiener", None, 0.2),
        ("wiener", 1.3, None),
        ("inverse", None, 0.2),
        ("gamma", 1.5, None),
        ("gamma", None, 0.2),
    ],
)
def test_the_simulator_agrees_with_the_best_rules_outcome(kind, power, noise):
    model = fs.ConditionBased(
        process_of(kind, 5.0, power),
        4.0,
        fs.Costs(1.0, 20.0, 100.0, 10.0),
        hidden_failure=kind == "inverse",
        noise=noise,
        repair_times=fs.RepairTimes(0.1, 0.5),
        discount_rate=0.05 if noise else None,
    )
    best = model.optimize(fs.AnyRule(YEARS))
    assert best.status == fs.Status.OPTIMAL
    assert_simulated(model, best.policy, best.outcome)


def best_cost_by_age(power, waits, cells=400, oldest=48):
    """The least cost rate of `process_of("gamma", 5, power)`, backward over whole ages.

    A gain is rounded to the nearest of the `cells`, and the units' wears are their middles.
    """
    step, shapes = 4 / cells, 20 * (np.arange(oldest + max(waits) + 1) / 20) ** power
    wears = step * (np.arange(cells) + 0.5)
    nodes, weights = np.polynomial.legendre.leggauss(8)

    @functools.cache
    def move(age, wait):
        """The chances of each offset, and by wear those of working and the mean time worked."""
        gaps = 5 * (4 - wears * (age > 0))
        times = age + wait * (nodes + 1) / 2
        uptime = special.gammainc(20 * (times[:, None] / 20) ** power - shapes[age], gaps)
        edges = step * (np.arange(cells + 1) - 0.5 * (age > 0)).clip(0)
        shape = shapes[age + wait] - shapes[age]
        offsets = np.diff(special.gammainc(shape, 5 * edges))
        return offsets, special.gammainc(shape, gaps), wait / 2 * weights @ uptime

    def excess(rate):
        values = np.full((len(shapes), cells), 20.0)
        for age in range(oldest, -1, -1):
            options = [values[age]] * (age > 0)
            for wait in waits:
                offsets, working, uptime = move(age, wait)
                later = np.correlate(np.pad(values[age + wait], (0, cells - 1)), offsets)
                options.append(working + 200 * (1 - working) - rate * uptime + later)
            values[age] = np.min(options, axis=0)
        return values[0, 0]

    return optimize.brentq(excess, 0.5, 5.0)


@pytest.mark.slow
@pytest.mark.parametrize("power", [0.8, 1.6])
def test_on_a_power_law_clock_the_rule_is_as_good_as_one_that_sees_every_age(power):
    model = fs.ConditionBased(process_of("gamma", 5.0, power), 4.0, COSTS)
    best = model.optimize(fs.AnyRule(YEARS))
    expected = best_cost_by_age(power, [1, 2, 4, 8, 12])
    np.testing.assert_allclose(best.outcome.cost_rate, expected, rtol=1e-4)


@pytest.mark.slow
def test_the_cap_holds_at_every_age_of_a_power_law_clock():
    process = process_of("gamma", 5.0, 1.6)
    rule = fs.ConditionBased(process, 4.0, COSTS).optimize(fs.AnyRule(YEARS, max_risk=1e-3)).policy
    starts = np.unique(rule.ages)
    ends = np.append(starts[1:], starts[-1])[np.searchsorted(starts, rule.ages)]
    shapes = process.shape_rate * ((ends + rule.waits) ** 1.6 - ends**1.6)
    risks = special.gammaincc(shapes, 5 * (4 - rule.levels))[rule.waits > 0]
    assert 0.99e-3 < risks.max() <= 1e-3
    assert (np.diff(rule.waits)[np.diff(rule.ages) == 0] <= 0).all()


@pytest.mark.slow
def test_with_noise_a_cap_makes_the_rule_stricter_and_one_wait_gives_a_control_limit():
    model = wall(noise=0.3)
    free, capped = (model.optimize(fs.AnyRule(YEARS, max_risk=risk)) for risk in (0.9, 1e-3))
    assert capped.status == fs.Status.CONSTRAINED
    assert capped.outcome.cost_rate > free.outcome.cost_rate
    assert capped.outcome.p_failure < 1e-3 * capped.outcome.inspections
    for noise in (0.3, 1.5):
        single = wall(noise=noise).optimize(fs.AnyRule(fs.OneOf([3.0]))).outcome
        limits = wall(noise=noise).evaluate(fs.ControlLimit(3.0, np.linspace(8, 11, 61)))
        np.testing.assert_allclose(single.cost_rate, limits.cost_rate.min(), rtol=1e-3)


@pytest.mark.slow
def test_the_optimum_has_the_derivatives_of_finite_differences():
    def found(point):
        best = wall(point[0]).optimize(fs.AnyRule(WAITS, max_risk=jnp.exp(point[1])))
        return jnp.stack([best.outcome.cost_rate, best.outcome.p_failure, best.policy.levels[-1]])

    point, step = np.array([2.0, np.log(0.003)]), 1e-4
    slopes = compiled(jax.jacrev(found))(point)
    expected = [
        (found(point + shift) - found(point - shift)) / 2 / step for shift in step * np.eye(2)
    ]
    np.testing.assert_allclose(slopes.T, expected, rtol=2e-3, atol=1e-7)


@pytest.mark.slow
def test_the_first_mesh_is_accurate_wherever_it_goes_unchecked():
    rng, count = np.random.default_rng(0), 48
    failure = log_uniform(rng, 5, 64, count, 1)
    levels = np.sort((failure - 0.5) * rng.uniform(0.3, 1, (count, 4)), axis=1)
    waits = (failure - np.c_[np.zeros(count), levels]) * rng.uniform(0.2, 0.7, (count, 5))
    waits = -np.sort(-np.maximum(waits, 0.301), axis=1)
    model = fs.ConditionBased(fs.GammaProcess(1.0, 1.0), failure[:, 0], COSTS)

    def solve(model, rule, refinement):
        problem = evaluation._Problem(Wear.of(model), rule, None, refinement)
        events = evaluation._cell_by_cell(problem, jnp.asarray(True))[0]
        return events, evaluation._is_ordinary(problem.wear, rule, events[0])

    rule, run = fs.Rule(levels, waits[:, 1:], waits[:, 0]), compiled(map_batch)
    (first, unchecked), (finer, _) = (run(solve, model, rule, step) for step in (0.0, 1.0))
    assert unchecked.sum() > count / 2
    np.testing.assert_allclose(first[unchecked], finer[unchecked], rtol=1e-6)


@pytest.mark.slow
def test_falling_wiener_wear_gets_the_mirrored_rule():
    rising = fs.ConditionBased(fs.WienerProcess(0.2, 0.2), 4.0, COSTS)
    falling = fs.ConditionBased(fs.WienerProcess(0.2, 0.2, initial=12.0, falling=True), 8.0, COSTS)
    up, down = (model.optimize(fs.AnyRule(YEARS)) for model in (rising, falling))
    np.testing.assert_allclose(down.outcome.cost_rate, up.outcome.cost_rate, rtol=1e-9)
    np.testing.assert_allclose(12 - down.policy.levels, up.policy.levels, rtol=1e-6)
