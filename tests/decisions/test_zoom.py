"""The search from values alone, on objectives whose optima are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import forestall as fs
from forestall.decisions.optimiser import Hints, Optimiser

close = np.testing.assert_allclose


class ByValues(Optimiser):
    def hints(self, model, space):
        return Hints(by_values=True, never=False)


class ZoomTuning(fs.Tuning):
    _optimiser = ByValues()


class BowlOutcome(fs.Outcome):
    cost_rate: jax.Array
    risk: jax.Array


class Bowl(fs.Model[BowlOutcome]):
    """The cost is least at the age `best`. Past the age 2 it may bend, jump, or be unknown."""

    best: jax.Array = fs.parameter("(0, inf)")
    depth: jax.Array = fs.parameter("(0, inf)")
    bend: jax.Array = fs.parameter("[0, inf)")
    jump: jax.Array = fs.parameter("[0, inf)")
    risk_jump: jax.Array = fs.parameter("[0, inf)")
    known_to: jax.Array = fs.parameter("(0, inf)")

    policies = (fs.AtAge,)
    tuning = ZoomTuning()

    def expectations(self, policy):
        age, past = policy.age, policy.age > 2
        cost = 1 + self.depth * (age / self.best + self.best / age)
        cost += past * (self.jump + self.bend * (age - 2))
        cost = jnp.where(age > self.known_to, jnp.nan, cost)
        return (cost, age**3 + past * self.risk_jump), fs.Status.OK

    def outcome(self, policy, means):
        return BowlOutcome(*means)

    def default_space(self):
        return fs.AtAge(fs.Between(0.1, 10.0))


USUAL = {"best": 3.0, "depth": 1.0, "bend": 0, "jump": 0, "risk_jump": 0, "known_to": 99}
USUAL |= {"limit": 1e9}
CASES = {
    "smooth": ({}, "OPTIMAL", 3),
    "nearly level": ({"depth": 1e-6}, "OPTIMAL", 3),
    "just inside the range": ({"best": 9.999}, "OPTIMAL", 9.999),
    "just above the range": ({"best": 10.001}, "ON_BOUND", 10),
    "below the range": ({"best": 1e-3}, "ON_BOUND", 0.1),
    "at a kink": ({"bend": 5}, "OPTIMAL", 2),
    "at a jump": ({"jump": 1}, "OPTIMAL", 2),
    "just before a jump": ({"best": 1.999, "jump": 1}, "OPTIMAL", 1.999),
    "at a limit": ({"limit": 5}, "CONSTRAINED", 5 ** (1 / 3)),
    "at a limit, nearly level": ({"limit": 5, "depth": 1e-6}, "CONSTRAINED", 5 ** (1 / 3)),
    "just at a limit": ({"limit": 2.9999**3}, "CONSTRAINED", 2.9999),
    "just within a limit": ({"limit": 3.0001**3}, "OPTIMAL", 3),
    "at a jump of the risk": ({"limit": 20, "risk_jump": 50}, "CONSTRAINED", 2),
    "in a sliver of the range": ({"limit": 0.10001**3}, "CONSTRAINED", 0.10001),
    "under too low a limit": ({"limit": 0.0999**3}, "INFEASIBLE", np.nan),
    "just behind what is known": ({"known_to": 2.999}, "NOT_CONVERGED", np.nan),
    "within what is known": ({"known_to": 4}, "OPTIMAL", 3),
    "behind what is known": ({"known_to": 2.5}, "NOT_CONVERGED", np.nan),
}


def search(limit, **parameters):
    model = Bowl(**parameters)
    return model.optimize(model.default_space(), subject_to=fs.AtMost("risk", limit))


@pytest.mark.filterwarnings("ignore:the search failed")
@pytest.mark.parametrize("name", CASES)
def test_each_kind_of_optimum_is_found_and_named(name):
    changes, status, age = CASES[name]
    parameters = {field: float(value) for field, value in (USUAL | changes).items()}
    best, limit = search(**parameters), parameters.pop("limit")
    assert best.status.name == status
    close(best.policy.age, age, rtol=1e-7)
    if best.status.ok:
        truth = Bowl(**parameters).evaluate(best.policy)
        close([best.outcome.cost_rate, best.outcome.risk], [truth.cost_rate, truth.risk], 1e-11)
        assert truth.risk <= limit


def test_an_optimum_moves_with_what_holds_it():
    def age(best, limit):
        return search(**USUAL | {"best": best, "limit": limit}).policy.age

    by_best, by_limit = jax.vmap(jax.grad(age, (0, 1)))(
        jnp.array([3.0, 3.0, 20.0]), jnp.array([1e9, 8.0, 1e9])
    )
    close(by_best, [1, 0, 0], atol=1e-7)
    close(by_limit, [0, 1 / 12, 0], atol=1e-7)
