"""Each model's `optimize` has a budget of equations, as its `evaluate` has."""

import jax
import pytest
from harness import Case
from support import ROOT

from forestall._runtime.jaxprs import count_equations

pytestmark = pytest.mark.runtime

# About a tenth above the counts, which differ a little between versions of JAX.
BUDGETS = {
    "alarm": 3300,
    "condition_based": 6900,
    "delay_time": 4150,
    "graded": 3200,
    "hidden_failure": 4600,
    "multi_state": 9800,
    "own_model": 2450,
    "plant": 5650,
    "replacement": 2300,
    "rule": 5000,
    "safety": 16200,
    "wear_monitoring": 5050,
}


def equations(model, space):
    return count_equations(jax.make_jaxpr(lambda: model.optimize(space))().jaxpr)


def test_every_model_has_a_budget_for_its_search():
    files = (ROOT / "tests" / "cases").glob("[a-z]*.py")
    assert sorted(path.stem for path in files) == sorted(BUDGETS)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUDGETS)
def test_optimize_keeps_to_its_budget(name):
    usual = Case(f"{name}.usual")
    assert equations(usual.model, usual.space) <= BUDGETS[name]


def test_the_first_plan_of_the_manual_is_a_small_program():
    assert equations(Case("delay_time.usual").model, None) <= 4500
