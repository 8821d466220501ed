"""A threshold, immune units and competing modes in the models, against sums over SciPy's laws."""

import jax
import numpy as np
import pytest
from harness import goal
from scipy import stats
from support import tanhsinh

import forestall as fs
from forestall._runtime.programs import compiled

COSTS = fs.Costs(inspection=1.0, preventive=20.0, failure=200.0, downtime=3.0)
DELAY = stats.weibull_min(1.5, 0, 30.0)


def p_failure(flaw, wear):
    """Of a defect that fails before the next inspection, with one every 50 up to age 400."""

    def sound(t):
        return (1 - 0.7 * flaw.cdf(t)) * wear.sf(t)

    def too_early(p, stop):
        return sound(stop - 50) - sound(stop - DELAY.ppf(p))

    stops = np.arange(50.0, 401.0, 50.0)
    cut = DELAY.cdf(np.clip(stops - flaw.support()[0], 0, 50))
    ends = np.stack([0 * cut, cut, np.full(8, DELAY.cdf(50))])
    return tanhsinh(too_early, ends[:-1], ends[1:], args=(stops,), atol=1e-13).integral.sum()


def test_a_unit_is_replaced_just_before_a_pole_of_its_hazard():
    costs = fs.Costs(preventive=1.0, failure=10.0)
    best = fs.Replacement(fs.Shifted(fs.Weibull(0.6, 60.0), 50.0), costs).optimize()
    assert (float(best.policy.age), float(best.outcome.cost_rate)) == pytest.approx((50, 1 / 50))


def test_with_immune_units_no_dip_of_the_cost_is_called_the_optimum():
    life = fs.LimitedFailure(fs.Weibull(3.0, 100.0), 0.95)
    model = fs.Replacement(life, fs.Costs(preventive=1.0, failure=10.0))
    assert model.evaluate(fs.AtAge()).status.name == "INFINITE_CYCLE"
    assert model.optimize().status.name == "ON_BOUND"


@pytest.mark.slow
def test_all_three_laws_in_one_onset_are_right_or_refused():
    # The density starts from 0, with a jump, and with poles. Half start at an inspection.
    shapes, shifts = np.repeat([2.0, 1.0, 0.6, 0.3], 2), np.tile([50.0, 37.0], 4)
    flaw = fs.LimitedFailure(fs.Shifted(fs.Weibull(shapes, 60.0), shifts), 0.7)
    onset = fs.CompetingRisks({"flaw": flaw, "wear": fs.Weibull(4.0, 350.0)})
    outcome = fs.DelayTime(onset, fs.Weibull(1.5, 30.0), COSTS).evaluate(fs.Periodic(50.0, 400.0))
    exact = [
        p_failure(stats.weibull_min(shape, by, 60.0), stats.weibull_min(4.0, 0, 350.0))
        for shape, by in zip(shapes, shifts, strict=True)
    ]
    ok = np.asarray(outcome.status.ok)
    assert ok[shapes > 0.5].all()
    np.testing.assert_allclose(np.asarray(outcome.p_failure)[ok], np.array(exact)[ok], 1e-6)


def with_slope(law):
    return fs.LinearPath(0.0, law)


# For a law whose values lie around 100: a model, a policy, and values of the policy's first field.
MODELS = {
    "delay_time": lambda law: (
        fs.DelayTime(fs.Weibull(2.0, 300.0), law, COSTS, miss=0.2),
        fs.Periodic(45.0),
        np.geomspace(5, 500, 60),
    ),
    "hidden_failure": lambda law: (
        fs.HiddenFailure(law, COSTS),
        fs.Periodic(45.0),
        np.geomspace(1, 200, 200),
    ),
    "plant": lambda law: (
        fs.Plant(0.01, law, COSTS, miss=0.2),
        fs.Periodic(45.0),
        np.geomspace(5, 500, 60),
    ),
    "safety": lambda law: (
        fs.SafetyFunction([fs.Voted(fs.Channel(law, test_cost=1, repair_cost=9), beta=0.1)]),
        fs.ProofTests(7.0, overhaul=90.0),
        None,
    ),
    "alarm": lambda law: (
        fs.Alarm(with_slope(law), 9.0, 150.0, 1.0, 1.5),
        fs.Threshold(95.0),
        np.linspace(50, 150, 100),
    ),
    "wear_monitoring": lambda law: (
        fs.WearMonitoring(with_slope(law), 80.0, 120.0, COSTS),
        fs.NextInspection(0.9),
        None,
    ),
    "condition_based": lambda law: (
        fs.ConditionBased(with_slope(law), 500.0, COSTS),
        fs.ControlLimit(1.3, 370.0),
        None,
    ),
}
LAWS = {
    "threshold": lambda x: fs.Shifted(fs.Weibull(1.4, 70.0), 37.0 * x),
    "modes": lambda x: fs.CompetingRisks(
        [fs.LimitedFailure(fs.Weibull(2.5, 40.0), 0.2 * x), fs.Weibull(4.0, 120.0)]
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("name", MODELS)
def test_every_model_takes_them_in_batches_and_under_derivatives(name, law):
    def cost(x):
        model, policy, _ = MODELS[name](LAWS[law](x))
        return goal(model.evaluate(policy))

    below, usual, above = cost(1 + 1e-4 * np.arange(-1, 2))
    slope = compiled(jax.grad(cost))(1.0)
    np.testing.assert_allclose(slope, (above - below) / 2e-4, rtol=1e-4)
    model, policy, grid = MODELS[name](LAWS[law](1.0))
    check = model.simulate(policy, key=jax.random.key(0), cycles=20_000)
    assert abs(goal(check.outcome) - usual) < 4 * goal(check.standard_error)
    if grid is not None:
        least = goal(model.evaluate(type(policy)(grid))).min()
        assert goal(model.optimize().outcome) <= least * (1 + 1e-7)


@pytest.mark.slow
def test_multi_state_takes_them():
    prices = {"inspection": fs.Price(5.0, 0.2), "preventive": fs.Price(40.0, 1.0)}
    new = fs.State(LAWS["threshold"](1.0), LAWS["modes"](1.0), purchase=900.0, **prices)
    model = fs.MultiState([new, fs.State(repair={0: 250.0}, repair_failed={})], [[0, 1], [0, 1]])
    policy = fs.MultiLevel(1, intervals=4, restore=0, restore_failed=0)
    check = model.simulate(policy, key=jax.random.key(0), cycles=20_000)
    error = check.outcome.cost_rate - model.evaluate(policy).cost_rate
    assert abs(error) < 4 * check.standard_error.cost_rate
