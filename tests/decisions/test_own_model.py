"""A user's model, beyond what `tests/contract` asks of `cases/own_model.py`."""

import ast

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.own_model import EXAMPLE
from scipy import integrate, stats
from support import ROOT

import forestall as fs

Opportunistic, AtNextStop = EXAMPLE["Opportunistic"], EXAMPLE["AtNextStop"]
COSTS = fs.Costs(preventive=1.0, failure=8.0)


def test_the_example_is_short_and_uses_public_names_alone():
    text = (ROOT / "examples" / "own_model.py").read_text()
    names = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Attribute)]
    assert len(text.splitlines()) < 80 and "from forestall" not in text
    assert not [node.attr for node in names if node.attr.startswith("_")]


def test_it_agrees_with_scipy_in_sweeps_and_ensembles():
    def exact(scale, age):
        life = stats.weibull_min(3.0, 0, scale)
        later = integrate.quad(lambda t: life.sf(t) * np.exp((age - t) / 90), age, np.inf)[0]
        return (8 - 7 * later / 90) / (integrate.quad(life.sf, 0, age)[0] + later)

    def model(scale):
        return Opportunistic(fs.Weibull(3.0, scale), 1 / 90, COSTS)

    scales, ages = [800.0, 1200.0], [200.0, 400.0, 900.0]
    expected = np.array([[exact(scale, age) for age in ages] for scale in scales])
    grid = fs.sweep(lambda a, b: model(a).evaluate(AtNextStop(b)).cost_rate, a=scales, b=ages)
    np.testing.assert_allclose(grid, expected, rtol=1e-7)
    best = fs.Ensemble(model(scales)).optimize(AtNextStop(fs.OneOf(ages)))
    np.testing.assert_allclose(best.outcome.cost_rate, expected.mean(axis=0).min(), rtol=1e-7)


class Halvings(fs.Model):
    """Its loop has no fixed length, and it has no simulator."""

    size: jax.Array = fs.parameter("[1, inf)", default=10.0)

    def expectations(self, policy):
        return jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, self.size), fs.Status.OK

    def outcome(self, policy, means):
        return EXAMPLE["StopOutcome"](means * policy.age, jnp.zeros(()), policy.age)

    def default_space(self):
        return AtNextStop(fs.Between(1, 2))


def test_a_loop_gets_derivatives_and_mistakes_get_advice():
    slopes = jax.grad(lambda model: model.evaluate(AtNextStop(3.0)).cost_rate)(Halvings())
    assert float(slopes.size) == 3 / 16
    with pytest.raises(NotImplementedError, match="Halvings needs sample_cycle"):
        Halvings().simulate(AtNextStop(3.0), key=jax.random.key(0))
    with pytest.raises(ValueError, match=r"Halvings.size must be in \[1, inf\), got 0.5"):
        Halvings(0.5)
    with pytest.raises(ValueError, match="a range such as"):
        fs.parameter("positive")


class Clean(fs.Policy):
    interval: jax.Array = fs.parameter("[0, inf)")


class Filters(fs.Model):
    price: float
    clogging: jax.Array = fs.parameter(ndim=1)

    def expectations(self, policy):
        return self.clogging.sum() * policy.interval / 2, fs.Status.OK

    def outcome(self, policy, means):
        return EXAMPLE["StopOutcome"](self.price / policy.interval + means, 0 * means, means)

    def default_space(self):
        return Clean(fs.Between(1, 100))

    def sample_cycle(self, policy, key):
        return np.random.default_rng().exponential() * policy.interval


def test_plain_fields_tables_and_a_range_that_must_widen():
    np.testing.assert_allclose(
        Filters([100, 0.01], [1e-4] * 2).optimize().policy.interval, [1e3, 10], 1e-5
    )
    table = fs.sensitivity(Filters(100, [0.2, 0.3]), Clean(20.0))
    assert table["price"]["derivative"] == pytest.approx(1 / 20)
    with pytest.raises(TypeError, match="must draw from its key"):
        Filters(100, [0.2]).simulate(Clean(20.0), key=jax.random.key(0))
