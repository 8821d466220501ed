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
