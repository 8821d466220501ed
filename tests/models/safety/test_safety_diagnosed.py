"""Diagnosed faults: their own repair time, and channels that have no others."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

import forestall as fs

CHAIN = runpy.run_path(str(Path(__file__).with_name("safety_chain.py")))
YEAR = 8760.0


def test_mttr_and_mrt_each_serve_their_own_faults():
    hidden, diagnosed, mrt, mttr = 5e-8, 4.95e-6, np.array([8, 8, 0, 72]), np.array([72, 8, 72, 0])
    channel = fs.Channel(fs.Exponential(1 / hidden), diagnosed, mrt, detected_repair_time=mttr)
    found = fs.SafetyFunction(channel).evaluate(fs.ProofTests(YEAR)).unavailability
    # The formula of IEC 61508-6 for 1oo1, which is right to first order.
    np.testing.assert_allclose(found, hidden * (YEAR / 2 + mrt) + diagnosed * mttr, rtol=1e-3)


def mixed_group():
    """A channel with two repair times and one with diagnosed faults alone, and their reference."""
    usual = {"coverage": 1.0, "partial_coverage": 0.0, "partial_test_cost": 0.0}
    usual |= {"test_cost": 3.0, "repair_cost": 20.0}
    first = usual | {"detected_rate": 2e-3, "repair_time": 5.0, "detected_repair_time": 60.0}
    second = usual | {"detected_rate": 8e-3, "repair_time": 40.0}
    channels = [fs.Channel(fs.Exponential(700), **first), fs.Channel(**second)]
    reference = [first | {"hazard": lambda t: 1 / 700}, second | {"hazard": lambda t: 0.0}]
    return fs.Voted(channels, 1, beta=0.2, beta_detected=0.1), reference


def test_a_mixed_group_is_like_the_markov_chains():
    group, reference = mixed_group()
    function = fs.SafetyFunction(group, overhaul_cost=30, discount_rate=1e-3)
    outcome = function.evaluate(fs.ProofTests(200, 500))
    chains = [CHAIN["Group"](reference, 1, (0.2, 0.1), 200, 0, False)]
    for name, value in CHAIN["by_markov_chains"](chains, 500, 30, 1e-3).items():
        np.testing.assert_allclose(getattr(outcome, name), value, rtol=1e-7, err_msg=name)


def test_a_channel_with_no_hidden_faults_outlasts_neglect():
    logic, down = fs.Channel(detected_rate=2e-6, detected_repair_time=8), 16e-6 / (1 + 16e-6)
    function = fs.SafetyFunction([logic, fs.Voted([fs.Channel(fs.Exponential(1e5)), logic])])
    outcome = function.evaluate(fs.ProofTests(np.inf))
    np.testing.assert_allclose(outcome.group_unavailability, down, rtol=1e-9)
    assert outcome.pfh == 0


@pytest.mark.slow
def test_the_simulator_agrees_with_and_without_tests():
    function, plan = fs.SafetyFunction(mixed_group()[0]), fs.ProofTests([200, np.inf])
    exact = function.evaluate(plan)
    drawn = function.simulate(plan, key=jax.random.key(0), cycles=4000)
    for name in ("unavailability", "cost_rate"):
        gap = np.abs(getattr(drawn.outcome, name) - getattr(exact, name))
        assert (gap < 4 * getattr(drawn.standard_error, name)).all()


@pytest.mark.slow
def test_the_default_search_spends_nothing_on_a_group_with_no_hidden_faults():
    logic = fs.Channel(detected_rate=2e-6, detected_repair_time=200, test_cost=2000)
    function = fs.SafetyFunction([logic, fs.Channel(fs.Exponential(1e6), test_cost=500)])
    best = function.optimize(subject_to=fs.AtMost("unavailability", 1e-3))
    assert best.policy.interval[0] == np.inf and best.status.name == "CONSTRAINED"
    np.testing.assert_allclose(best.policy.interval[1], 2e6 * (1e-3 - 4e-4), rtol=2e-3)


def test_a_forgotten_life_is_refused_and_a_missing_one_is_saved(tmp_path):
    with pytest.raises(ValueError, match="detected_rate must be positive when there is no life"):
        fs.Channel(test_cost=100)
    group = mixed_group()[0]
    fs.save(group, tmp_path / "group.json")
    first, second = fs.load(tmp_path / "group.json").channel
    assert first.detected_repair_time == 60 and first.repair_time == 5
    assert second.life is None and second.detected_repair_time is None
