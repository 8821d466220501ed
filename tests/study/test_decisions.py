import numpy as np
import pytest
from toy import toy

import forestall as fs

close = np.testing.assert_allclose


def test_sensitivities_of_an_outcome_are_named_and_sorted():
    table = fs.sensitivity(toy(), fs.Periodic(1.0))
    assert table.parameter[0] == "costs.inspection"
    assert table["wear.rate"] == pytest.approx(
        {"parameter": "wear.rate", "value": 0.01, "derivative": 25, "elasticity": 0.2}
    )
    assert "costs.failure" in str(table)
    with pytest.raises(ValueError, match="batch"):
        fs.sensitivity(toy([1, 2]), fs.Periodic(1.0))
    with pytest.raises(ValueError, match="of must be one of cost_rate"):
        fs.sensitivity(toy(), fs.Periodic(1.0), of="cost")


def test_the_optimal_interval_follows_a_square_root_law():
    table = fs.sensitivity(toy(), of="interval")
    close([table[name]["elasticity"] for name in ("costs.inspection", "wear.rate")], [0.5, -0.5])
    assert table["costs.preventive"]["derivative"] == 0


def test_an_ensemble_plans_for_the_mean_or_the_worst_tail():
    rates = np.array([0.01, 0.05, 0.02, 0.04])
    for tail, rate in [(1.0, 0.03), (0.375, (0.05 + 0.04 / 2) / 1.5)]:
        best = fs.Ensemble(toy(rates), tail).optimize()
        close(best.policy.interval, (25 * rate) ** -0.5, rtol=1e-8)
        close(best.outcome.cost_rate, 2 * (25 * rate) ** 0.5)
    with pytest.raises(ValueError, match="a batch with one axis"):
        fs.Ensemble(toy())


@pytest.mark.parametrize("on", ["inspections", "spending"])
def test_a_fleet_shares_its_cap_as_lagrange_says(on):
    rate, price = np.random.default_rng(0).uniform([0.005, 0.5], [0.1, 2], (50, 2)).T
    weight, shadow = price if on == "spending" else 1.0, 3.0
    interval = np.sqrt((price + shadow * weight) / (25 * rate))
    cap = np.sum(weight / interval)
    assets = [toy(rate[0], price[0]), toy(rate[1:], price[1:])]
    plan = fs.allocate(assets, cap=cap, on=on)
    assert plan.status == fs.Status.CONSTRAINED
    assert plan.usage.sum() <= cap
    close(plan.interval, interval, rtol=1e-5)
    close(plan.shadow_price, shadow, rtol=1e-5)

    free = fs.allocate(assets, cap=1e6, on=on)
    assert free.shadow_price == 0
    close(free.interval, np.sqrt(price / (25 * rate)), rtol=1e-5)


def test_a_tight_cap_drops_assets_or_is_infeasible():
    fleet = toy(np.full(50, 0.01), never=2.0)
    plan = fs.allocate(fleet, cap=5.0)
    # With k assets inspected, each gets the interval k / 5.
    best = min(5 + k**2 / 20 + 2 * (50 - k) for k in range(1, 51))
    close(plan.cost_rate.sum(), best, rtol=2e-4)
    assert plan.usage.sum() <= 5
    assert fs.allocate(fleet, cap=0.1, allow_never=False).status == fs.Status.INFEASIBLE


def test_the_elasticity_to_a_lognormal_median_does_not_depend_on_the_unit():
    def elasticities(day):
        life = fs.LogNormal(np.log(42 * day), 0.4)
        model = fs.Replacement(life, fs.Costs(preventive=1, failure=5))
        table = fs.sensitivity(model, fs.AtAge(np.inf))
        return [table[name]["elasticity"] for name in ("life.mu", "life.sigma")]

    close([elasticities(1.0), elasticities(1 / 42)], [[-1, -(0.4**2)]] * 2)


def test_an_ensembles_tail_follows_the_named_quantity_and_shares_ties():
    rates, prices = np.array([0.01, 0.05, 0.02, 0.04]), np.array([9.0, 1.0, 1.0, 1.0])
    limit = fs.AtMost("p_failure", 0.01)
    riskiest = fs.Ensemble(toy(rates, prices), tail=0.25, by="p_failure")
    close(riskiest.optimize(subject_to=limit).policy.interval, (0.01 / 0.05) ** 0.5)
    same_cost = fs.Ensemble(toy(rates, failure=0.0), tail=0.25)
    close(same_cost.evaluate(fs.Periodic(1.0)).p_failure, rates.mean())
    with pytest.warns(UserWarning, match="need not be the riskiest"), pytest.raises(ValueError):
        same_cost.optimize(fs.Periodic(1.0), subject_to=limit)


def test_an_ensemble_of_one_valve_finds_that_valves_repeating_schedule():
    # Under a constant hazard it is periodic, with (1 + x) exp(−x) = 1 − cost ratio / scale.
    valves = fs.HiddenFailure(fs.Exponential([100.0, 100.0]), fs.Costs(inspection=1, downtime=1))
    best = fs.Ensemble(valves).optimize(fs.AnySchedule(1, replace=False))
    assert isinstance(best.policy, fs.RepeatingSchedule)
    x = best.to_dict()["times_0"] / 100
    close((1 + x) * np.exp(-x), 1 - 1 / 100, rtol=1e-8)
