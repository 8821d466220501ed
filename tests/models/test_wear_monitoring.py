import math

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter
from support import REFERENCE

import forestall as fs

COSTS = fs.Costs(inspection=20, preventive=80, failure=200)
PAPER = fs.WearMonitoring(fs.WeibullWear(0.55, 1.2), 18, 20, COSTS)
# Every fleet is padded to this shape, so that all share one compilation.
UNITS, READINGS = 24, 3
CLOSE = {"options": {"xatol": 1e-9}}


def padded(values):
    return np.resize(np.asarray(values, float), UNITS)


def fleet(histories, alpha0=0.55, beta=1.2, initial=0, levels=(18, 20), inspection=20, new=None):
    table = np.full((2, len(histories), READINGS), np.nan)
    for unit, history in enumerate(histories):
        table[:, unit, : len(history[0])] = history
    wear = fs.WeibullWear(padded(alpha0), padded(beta), new, initial=padded(initial))
    model = fs.WearMonitoring(wear, *map(padded, levels), fs.Costs(padded(inspection), 80, 200))
    return model.given(*table[:, np.arange(UNITS) % len(histories)])


def optimize(model, cap=1.0):
    return model.optimize(subject_to=fs.AtMost("p_failure", padded(cap)))


def evaluate(model, intervals):
    return model.evaluate(fs.NextInspection(padded(intervals)))


def counted(first, life, t, cells=400):
    """The renewal equation by the midpoint rule, with Richardson's extrapolation."""

    def solve(cells):
        ends = t * np.arange(1, cells + 1) / cells
        later = life(ends - t / cells / 2)
        return lfilter([1.0], np.r_[1 - later[0], later[:-1] - later[1:]], first(ends))[-1]

    return (4 * solve(2 * cells) - solve(cells)) / 3


def paper_rate(t, age, worn, rho, alpha0, beta):
    def passed(level, t):
        return np.exp(-((alpha0 * (level - worn) / (worn * ((1 + t / age) ** rho - 1))) ** beta))

    def life(t):
        return np.exp(-((alpha0 * 20 / (worn * (t / age) ** rho)) ** beta))

    failures = counted(lambda t: passed(20, t), life, t)
    return (100 * (1 - passed(20, t)) - 80 * (1 - passed(18, t)) + 200 * failures) / t


def shortest_first_minimum(earlier, last):
    """Over units like the paper's, with readings in this ratio at ages 4 and 8."""

    def first_minimum(worn):
        unit, t = (8, worn, math.log2(last / earlier), 0.55, 1.2), 0.15
        while t < 0.5 and paper_rate(1.05 * t, *unit) < paper_rate(t, *unit):
            t *= 1.05
        return minimize_scalar(paper_rate, args=unit, bounds=(t / 1.05, t * 1.05), **CLOSE).x

    start = min(np.arange(14, last, 0.25), key=first_minimum)
    return minimize_scalar(first_minimum, bounds=(start - 0.25, start + 0.25)).fun


def test_the_papers_cases_match_the_reference():
    cases = REFERENCE["wear"]
    points = [(case, point) for case in cases for point in case["expect"]["at"]]
    model = fleet([(case["times"], case["readings"]) for case, _ in points])
    outcome, best = evaluate(model, [point["interval"] for _, point in points]), optimize(model)
    for index, (case, point) in enumerate(points):
        for name in point.keys() - {"interval"}:
            assert getattr(outcome, name)[index] == pytest.approx(point[name], rel=1e-6), name
        expected = case["expect"]["first_minimum"]
        assert best.policy.interval[index] == pytest.approx(expected["interval"], rel=1e-6)
        assert best.outcome.cost_rate[index] == pytest.approx(expected["cost_rate"], rel=1e-7)
    assert (best.status == fs.Status.LOCAL_OPTIMUM).all()


@pytest.mark.filterwarnings("ignore:.* a wait of over twice")
def test_random_units_get_the_first_minimum_of_an_independent_cost_rate():
    rng = np.random.default_rng(0)
    age, worn, rho = rng.uniform((1, 2, 0.6), (20, 17.9, 2.5), (UNITS, 3)).T
    alpha0, beta = rng.uniform(0.4, 1.2, UNITS), np.exp(rng.uniform(0, 2, UNITS))
    histories = [([a / 2, a], [w / 2**r, w]) for a, w, r in zip(age, worn, rho, strict=True)]
    model = fleet(histories, alpha0, beta)
    best = optimize(model)
    again = model.evaluate(best.policy)
    for name in ("cost_rate", "p_failure", "p_detected", "failures"):
        np.testing.assert_allclose(getattr(best.outcome, name), getattr(again, name), rtol=3e-7)
    intervals = np.asarray(best.policy.interval)
    held = np.asarray(best.status == fs.Status.CONSTRAINED)
    assert held.sum() < 4
    for found, is_held, *unit in zip(intervals, held, age, worn, rho, alpha0, beta, strict=True):
        earlier = [paper_rate(t, *unit) for t in np.geomspace(found / 10, found, 20)]
        assert (np.diff(earlier) < 0).all()
        if not is_held:
            bounds, options = (found / 1.01, found * 1.01), {"xatol": 1e-8 * found}
            true = minimize_scalar(paper_rate, args=tuple(unit), bounds=bounds, options=options)
            assert found == pytest.approx(true.x, rel=1e-5)


@pytest.mark.filterwarnings("ignore:2 of 24 units")
def test_awkward_histories_get_an_answer_or_a_reason():
    histories = {
        "NO_TREND": [([], []), ([4], [3]), ([4, 8], [5, 5]), ([4, 8], [5, 4]), ([4, 8], [0, 0])],
        "ACT_NOW": [([4, 8], [3, 18]), ([4], [19]), ([4, 8], [3, 25]), ([0], [19])],
        "CONSTRAINED": [([4, 8], [8, 17.95])],
        "LOCAL_OPTIMUM": [([8, 4], [8, 3]), ([4, 6, 8], [3, np.nan, 8]), ([0, 4, 8], [0, 3, 8])],
    }
    model = fleet([history for group in histories.values() for history in group])
    best = optimize(model)
    names = [name for name, group in histories.items() for _ in group]
    assert list(best.status.name[: len(names)]) == names
    expected = [math.nan] * 5 + [0] * 4 + [shortest_first_minimum(8, 17.95)] + [1.513224] * 3
    np.testing.assert_allclose(best.policy.interval[:13], expected, rtol=1e-6)
    np.testing.assert_array_equal(best.outcome.cycle_cost[5:9], [100, 100, 200, 100])
    np.testing.assert_array_equal(model.evaluate(best.policy).cost_rate[5:9], math.inf)

    left_running = evaluate(model, 2.0)
    assert list(left_running.status.name[5:8]) == ["ACT_NOW", "NO_TREND", "ACT_NOW"]
    assert left_running.p_no_defect[5] == 0
    assert 0 < left_running.p_failure[5] < 1
    assert left_running.p_failure[7] == left_running.failures[7] == 1


def test_falling_readings_mirror_rising_ones():
    histories = [([4, 8], [27, 22]), ([0, 4, 8], [30, 27, 22])]
    best = optimize(fleet(histories, initial=[30, 31], levels=(12, 10)))
    np.testing.assert_allclose(best.policy.interval, 1.513224, rtol=1e-6)


def test_a_cap_on_risk_shortens_the_interval_just_enough():
    caps = np.array([1e-9, 1e-3, 0.05, 0.05, 0.0])
    best = optimize(fleet([([4, 8], [3, 8])] * 3 + [([4, 8], [8, 17.95])] * 2), caps)
    names = ["CONSTRAINED", "CONSTRAINED", "OPTIMAL", "CONSTRAINED", "INFEASIBLE"]
    assert list(best.status.name[:5]) == names
    risk = np.asarray(best.outcome.p_failure)
    assert (risk[:4] <= caps[:4]).all()
    np.testing.assert_allclose(risk[[0, 1, 3]], caps[[0, 1, 3]], rtol=1e-8)


def test_nearly_certain_wear_is_inspected_just_before_the_defect():
    best = optimize(fleet([([4, 8], [4, 8])], alpha0=1, beta=[1e3, 1e5], inspection=20))
    np.testing.assert_allclose(best.policy.interval[:2], 10, rtol=3e-3)
    assert (best.outcome.p_no_defect > 0.999).all()


def test_never_inspecting_costs_a_failure_per_mean_life():
    outcome = evaluate(fleet([([4, 8], [2, 8]), ([4, 6], [6, 8])]), math.inf)
    mean = stats.invweibull(2 * 1.2, scale=8 * math.sqrt(0.55 * 20 / 8)).mean()
    np.testing.assert_allclose(outcome.cost_rate[:2], [200 / mean, 0], rtol=1e-12)


def test_a_new_curve_serves_replacements_and_units_without_a_trend():
    histories = [([], []), ([4], [3]), ([2, 4], [3, 3]), ([4], [0]), ([4, 8], [3, 8])]
    outcome = evaluate(fleet(histories, new=fs.WearCurve(0.9, 1.5)), 12.0)
    np.testing.assert_allclose(outcome.lam[:5], [0.9, 3 / 8, 3 / 8, 0.9, 0.421875])
    life = stats.invweibull(1.5 * 1.2, scale=(0.55 * 20 / 0.9) ** (1 / 1.5)).cdf

    def first(t):
        return np.exp(-((0.55 * 17 / (3 * ((1 + t / 4) ** 1.5 - 1))) ** 1.2))

    expected = [counted(life, life, 12.0), counted(first, life, 12.0)]
    np.testing.assert_allclose(outcome.failures[:2], expected, rtol=1e-6)


def test_the_chances_of_each_count_add_up():
    unit, counts = PAPER.given([4, 8], [3, 8]), np.arange(8)
    chances = unit.p_failures(fs.NextInspection(10.0), counts)
    expected = REFERENCE["wear"][0]["expect"]["at"][2]
    assert chances.sum() == pytest.approx(1, abs=1e-8)
    assert chances @ counts == pytest.approx(expected["failures"], rel=1e-6)
    assert chances[0] == pytest.approx(1 - expected["p_failure"], rel=1e-9)
    with pytest.raises(ValueError, match=r"count must be 0, 1, 2"):
        unit.p_failures(fs.NextInspection(10.0), 1.5)


def test_least_downtime_is_least_cost_with_times_for_prices():
    model = fs.WearMonitoring(
        PAPER.wear, 18, 20, fs.Costs(), repair_times=fs.RepairTimes(0.08, 0.2), inspection_time=0.02
    )
    space = fs.NextInspection(fs.Between([0.1, 0.1, 1.6], [3.0, 1.0, 3.0]))
    best = model.given([4, 8], [3, 8]).optimize(space, objective=lambda o: -o.availability)
    np.testing.assert_allclose(best.policy.interval, [1.513224, 1.0, 1.6], rtol=1e-6)
    assert list(best.status.name) == ["OPTIMAL", "ON_BOUND", "ON_BOUND"]
    assert best.outcome.availability[0] == pytest.approx(1 / 1.017585644, rel=1e-8)


def test_a_list_of_intervals_gives_its_first_minimum():
    units = PAPER.given([4, 8], [[3, 8], [3, 19]])
    best = units.optimize(fs.NextInspection(fs.OneOf([0.5, 1.0, 1.5, 2.0, 3.0, 20.0])))
    np.testing.assert_array_equal(best.policy.interval, [1.5, 0.0])
    assert list(best.status.name) == ["LOCAL_OPTIMUM", "ACT_NOW"]


def test_a_gamma_process_matches_scipy():
    process = fs.GammaProcess(1.5, 1.0, initial=30, falling=True)
    units = fs.WearMonitoring(process, 16, 10, COSTS).given([2, 5], [[26, 22], [26, 9]])
    outcome = units.evaluate(fs.NextInspection(np.array([9.0, 20.0])))

    def passed(distance):
        return lambda t: stats.gamma(1.5 * t).sf(distance)

    expected = [counted(passed(12), passed(20), 9.0), 1 + counted(passed(20), passed(20), 20.0)]
    np.testing.assert_allclose(outcome.failures, expected, rtol=1e-6)
    np.testing.assert_allclose(outcome.p_no_defect, [1 - passed(6)(9.0), 0], rtol=1e-9)


def test_a_wiener_unit_may_recover_from_a_defect_but_not_from_a_failure():
    unit = fs.WearMonitoring(fs.WienerProcess(-1.5, 2.5, initial=30), 13, 10, COSTS).given(5, 15)
    check = unit.simulate(fs.NextInspection(3.0), key=jax.random.key(0), cycles=8000)
    # `evaluate` would compile the renewal equation too, which these three do not need.
    chances = jax.jit(lambda unit: unit._outlook().chances(jax.numpy.array(3.0)))(unit)
    for name, chance in zip(("p_no_defect", "p_detected", "p_failure"), chances, strict=True):
        assert abs(chance - getattr(check.outcome, name)) < 4 * getattr(check.standard_error, name)


def test_a_known_slope_is_inspected_just_before_the_defect():
    model = fs.WearMonitoring(fs.LinearPath(0, fs.Uniform(0.5, 2.5)), 18, 20, COSTS)
    best = model.given([4], [[8], [2]]).optimize()
    np.testing.assert_allclose(best.policy.interval, [5, 32], rtol=1e-8)
    np.testing.assert_array_equal(best.outcome.p_no_defect, 1)


def test_every_layout_of_a_fleet_gives_the_same_history():
    times, readings = [[4, 8], [], [6]], [[3, 8], [], [5]]
    table = PAPER.given([[4, 8], [None, None], [6, np.nan]], [[3, 8], [None, None], [5, np.nan]])
    for layout in (list, lambda rows: np.array(rows, object)):
        history = PAPER.given(layout(times), layout(readings)).history
        np.testing.assert_array_equal(history.times, table.history.times)
        np.testing.assert_array_equal(history.readings, table.history.readings)


def test_a_wait_that_relies_on_a_flattened_curve_gives_a_warning():
    model = fleet([([4, 8], [3, 8]), ([10, 12], [15.0, 15.01])])
    with pytest.warns(UserWarning, match=r"12 of 24 units \(1, 3, .* a wait of over twice"):
        optimize(model, cap=0.001)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PAPER.given([[4, 8], [4]], [[3], [3, 8]]), "unit 0 has 2 times but 1 readings"),
        (lambda: PAPER.given([4, 8], [3]), "equally long"),
        (lambda: PAPER.given([-4, 8], [3, 8]), r"times must be in \[0"),
        (lambda: PAPER.given([np.nan, 8], [3, 8]), r"times must be .* got nan"),
        (lambda: PAPER.given([np.inf, 8], [3, 8]), r"times must be .*inf"),
        (lambda: PAPER.given(np.array(["2020"], "datetime64[D]"), [3]), "ages in place of dates"),
        (lambda: fs.WearMonitoring(PAPER.wear, 9, 8, COSTS), "if readings fall, set initial"),
        (lambda: fs.WearMonitoring(fs.Weibull(1, 1), 18, 20, COSTS), "must be a WeibullWear"),
        (lambda: fs.NextInspection(0.0), "interval must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
