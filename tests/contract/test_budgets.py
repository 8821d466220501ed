"""A user waits for every equation to be traced, so each model's program has a budget of them."""

import dataclasses

import jax
import pytest
from harness import Case
from support import ROOT

from forestall._runtime.jaxprs import count_equations

pytestmark = pytest.mark.runtime

# About a tenth above the counts, which differ a little between versions of JAX.
PLAIN = {
    "alarm": 1200,
    "condition_based": 2200,
    "delay_time": 2000,
    "graded": 550,
    "hidden_failure": 1650,
    "multi_state": 5000,
    "own_model": 500,
    "plant": 1600,
    "replacement": 450,
    "rule": 1700,
    "safety": 1300,
    "wear_monitoring": 1850,
}
DISCOUNTED = {
    "condition_based": 2900,
    "delay_time": 5250,
    "hidden_failure": 3250,
    "plant": 4050,
    "replacement": 1150,
}


def equations(model, policy):
    return count_equations(jax.make_jaxpr(lambda: model.evaluate(policy))().jaxpr)


def test_every_model_has_a_budget():
    files = (ROOT / "tests" / "cases").glob("[a-z]*.py")
    assert sorted(path.stem for path in files) == sorted(PLAIN)


@pytest.mark.parametrize("name", PLAIN)
def test_evaluate_keeps_to_its_budget(name):
    usual = Case(f"{name}.usual")
    assert equations(usual.model, usual.policy) <= PLAIN[name]


@pytest.mark.parametrize("name", DISCOUNTED)
def test_evaluate_keeps_to_its_budget_under_a_discount(name):
    usual = Case(f"{name}.usual")
    model = dataclasses.replace(usual.model, discount_rate=1e-3)
    assert equations(model, usual.policy) <= DISCOUNTED[name]
