"""Known grades, weak discounts and objectives of a graded asset."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose as close
from scipy import optimize

import forestall as fs

GRADES, FACTOR = 20, 0.9999
RATE, KNOWN = -np.log(FACTOR), np.eye(GRADES)
WEAR = sum(
    p * KNOWN[np.minimum(np.arange(GRADES) + k, GRADES - 1)]
    for k, p in enumerate([0.4, 0.58, 0.02])
)
RUNNING = 0.05 * np.arange(GRADES)


def machine(reading=KNOWN):
    actions = {
        "keep": fs.Action(reading=reading),
        "replace": fs.Action(10 - RUNNING, KNOWN[[0] * GRADES], reading),
    }
    return fs.GradedAsset(WEAR, actions, RUNNING, RATE)


def least_costs(penalty=0.0):
    """The linear programme of the decision process, with a penalty for each step in a grade."""
    rows = np.vstack([KNOWN - FACTOR * WEAR, KNOWN - FACTOR * WEAR[0]])
    costs = np.append(RUNNING + penalty, np.full(GRADES, 10.0) + penalty)
    return optimize.linprog(-np.ones(GRADES), rows, costs, bounds=(None, None)).x


def test_a_known_grade_is_solved_exactly_under_a_weak_discount():
    best = machine(KNOWN[::-1]).optimize(allow_never=False)
    assert best.status == fs.Status.OPTIMAL
    close([best.outcome.present_cost, best.outcome.lower_bound], least_costs()[0], rtol=1e-8)
    with jax.enable_x64(False):
        single = machine().optimize().outcome
    close([single.present_cost, single.lower_bound], least_costs()[0], rtol=1e-3)
    advice = machine().advise(None, [[("keep", 0)], [("keep", 2)]])
    close([advice.present_cost, advice.lower_bound], [least_costs()[[0, 2]]] * 2, rtol=1e-8)


def test_an_objective_is_minimised_if_it_is_linear():
    best = machine().optimize(objective=lambda o: o.present_cost + 2e4 * o.p_grade[10:].sum() - 7)
    exact = least_costs(2e4 * (1 - FACTOR) * (np.arange(GRADES) >= 10))[0] - 7
    value = best.outcome.present_cost + 2e4 * best.outcome.p_grade[10:].sum() - 7
    close([value, best.outcome.lower_bound], exact, rtol=1e-8)
    assert best.status == fs.Status.OPTIMAL and best.outcome.present_cost > 1.01 * least_costs()[0]
    with pytest.raises(ValueError, match="weighted sum"):
        machine().optimize(objective=lambda o: o.present_cost * o.p_grade[0])


def test_a_large_controller_is_priced_exactly_under_a_weak_discount():
    # Two cycles of fixed lengths, which the first report chooses between for good.
    successor = [[1] + [16] * (GRADES - 1), *([k] for k in (*range(2, 16), 1, *range(17, 40), 16))]
    action = ["keep"] * 15 + ["replace"] + ["keep"] * 23 + ["replace"]
    step = np.zeros((40, GRADES, 40, GRADES))
    for node, grade in itertools.product(range(40), range(GRADES)):
        moves = WEAR if action[node] == "keep" else WEAR[[0] * GRADES]
        step[node, :, np.resize(successor[node], GRADES)[grade], grade] = moves[:, grade]
    costs = np.where(np.c_[action] == "keep", RUNNING, 10.0).ravel()
    exact = np.linalg.solve(np.eye(800) - FACTOR * step.reshape(800, 800), costs)[0]
    close(machine().evaluate(fs.Controller(action, successor)).present_cost, exact, rtol=1e-9)


@pytest.mark.slow
def test_traced_readings_may_be_perfect_or_not_under_a_weak_discount():
    search = jax.jit(lambda blur: machine((1 - blur) * KNOWN + blur / GRADES).optimize(nodes=40))
    known, blurred, exact = search(0.0), search(0.3), least_costs()[0]
    close(known.outcome.present_cost, exact, rtol=1e-8)
    assert (
        exact * (1 - 1e-3)
        < blurred.outcome.lower_bound
        <= blurred.outcome.present_cost
        < 1.03 * exact
    )
    assert blurred.status.name == ("OPTIMAL" if blurred.outcome.gap <= 0.01 else "UNPROVEN")
