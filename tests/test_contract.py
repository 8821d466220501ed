"""What every model promises under JAX. Each file in `cases` builds one model from three factors:
`x` scales a parameter of its wear, `time` every duration and `money` every amount."""

import functools
import importlib
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT

import forestall as fs

NAMES = sorted(path.stem for path in (ROOT / "tests" / "cases").glob("*.py"))
STEP = 1e-4
# One compiled batch serves many checks. Its columns are x, time and money.
FACTORS = np.array(
    [
        [1, 1, 1],
        [1 - STEP, 1, 1],
        [1 + STEP, 1, 1],
        [1, 1e6, 1e-6],
        [1, 1e-6, 1e6],
        [-1, 1, 1],
        [np.nan, 1, 1],
        *[[x, 1, 1] for x in np.random.default_rng(0).uniform(0.7, 1.4, 3)],
    ]
)
BASE, BELOW, ABOVE, UNITS, BAD = 0, 1, 2, [3, 4], [5, 6]
GOOD = [i for i in range(len(FACTORS)) if i not in BAD]


def numbers(outcome):
    leaves = jax.tree.leaves_with_path(eqx.filter(outcome, eqx.is_inexact_array))
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}


def goal(outcome):
    return outcome.risk if hasattr(outcome, "risk") else outcome.cost_rate


def searched(space):
    """The name and range of the space's one `Between`."""
    return next(item for item in vars(space).items() if isinstance(item[1], fs.Between))


def lowers_for_cuda(function, *args):
    """Export a jitted function, whose trace is cached, and look for a call back to Python."""
    text = jax.export.export(function, platforms=["cuda"])(*args).mlir_module()
    return not re.search(r"custom_call @\w*callback", text)


class Case:
    def __init__(self, name):
        self.build = importlib.import_module(f"cases.{name}").build
        self.model, self.policy, self.space = self.build()
        self.evaluate = jax.jit(jax.vmap(self.outcome))
        self.gradient = jax.jit(jax.grad(lambda model: goal(model.evaluate(self.policy))))
        self.optimize = jax.jit(jax.grad(self.decision, has_aux=True))

    def outcome(self, factors):
        model, policy, _ = self.build(*factors)
        return model.evaluate(policy)

    def decision(self, factors):
        model, _, space = self.build(*factors)
        best = model.optimize(space)
        return getattr(best.policy, searched(space)[0]), best

    @functools.cached_property
    def outcomes(self):
        return self.evaluate(FACTORS)

    @functools.cached_property
    def optima(self):
        return [self.optimize(factors) for factors in FACTORS]


@pytest.fixture(
    scope="module", params=[pytest.param(n, marks=pytest.mark.xdist_group(n)) for n in NAMES]
)
def case(request):
    return Case(request.param)


@pytest.fixture
def searchable(case):
    if case.space is None:
        pytest.skip("its policy has no continuous decision")
    return case


def test_a_bad_element_spoils_only_itself(case):
    outcomes = case.outcomes
    assert list(outcomes.status.name[BAD]) == ["INVALID_INPUT"] * 2
    assert np.asarray(outcomes.status.ok)[GOOD].all()
    for name, values in numbers(outcomes).items():
        assert np.isnan(values[BAD]).all(), name
        assert np.isfinite(values[GOOD]).all(), name
    with pytest.raises(ValueError, match=r"must be .* got .*-"):
        case.build(x=-1.0)


def test_probabilities_lie_in_the_unit_interval(case):
    for name, values in numbers(case.outcomes).items():
        if name.startswith((".p_", ".probabilities", ".availability")):
            assert ((values[GOOD] >= 0) & (values[GOOD] <= 1)).all(), name


def test_units_change_nothing_but_a_power_of_a_million(case):
    for name, values in numbers(case.outcomes).items():
        large = np.abs(values[BASE]) > 1e-9
        powers = np.log(values[UNITS][:, large] / values[BASE][large]) / np.log(1e6)
        np.testing.assert_allclose(powers, np.round(powers), atol=2e-8, err_msg=name)
        np.testing.assert_allclose(powers[0], -powers[1], atol=4e-8, err_msg=name)


def test_the_gradient_of_the_whole_model_matches_finite_differences(case):
    gradient = case.gradient(case.model)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    direction = jax.jvp(lambda x: case.build(x)[0], (1.0,), (1.0,))[1]
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(direction), strict=True)
    slope = sum(np.sum(a * b) for a, b in pairs)
    values = goal(case.outcomes)
    np.testing.assert_allclose(slope, (values[ABOVE] - values[BELOW]) / (2 * STEP), rtol=2e-5)


def test_the_hessian_matches_finite_differences(case):
    curvature = eqx.filter_jit(jax.hessian(lambda x: goal(case.outcome((x,)))))(jnp.ones(()))
    factors = np.ones_like(FACTORS)
    factors[:5, 0] += 0.01 * np.arange(-2, 3)
    values = goal(case.evaluate(factors))[:5]
    expected = np.dot([-1, 16, -30, 16, -1], values) / (12 * 0.01**2)
    np.testing.assert_allclose(curvature, expected, rtol=1e-3)


def test_float32_is_within_a_thousandth_and_new_values_reuse_its_code(case, caplog):
    with jax.enable_x64(False):
        model, policy, _ = case.build()
        single = model.evaluate(policy)
        model, policy, _ = case.build(x=2, time=3)
        with jax.log_compiles():
            model.evaluate(policy)
    assert "Compiling" not in caplog.text
    assert goal(single).dtype == jnp.float32
    expected = numbers(case.outcomes)
    for name, value in numbers(single).items():
        np.testing.assert_allclose(value, expected[name][BASE], rtol=1e-3, atol=1e-12, err_msg=name)


def test_the_simulator_agrees(case):
    check = case.model.simulate(case.policy, key=jax.random.key(1), cycles=40_000)
    expected, errors = numbers(case.outcomes), numbers(check.standard_error)
    for name, value in numbers(check.outcome).items():
        # An event rarer than one in the sample shows no error at all.
        allowed = 4 * errors[name] + np.where(errors[name] == 0, 1e-4, 1e-9)
        assert (np.abs(value - expected[name][BASE]) <= allowed).all(), name


def test_the_optimum_is_differentiable_and_ignores_units_and_bad_elements(searchable):
    slopes, results = zip(*searchable.optima, strict=True)
    field = searched(searchable.space)[0]
    decisions = np.array([getattr(best.policy, field) for best in results])
    assert results[BASE].status.name in ("OPTIMAL", "LOCAL_OPTIMUM")
    assert [results[i].status.name for i in BAD] == ["INVALID_INPUT"] * 2
    assert np.isnan(decisions[BAD]).all()
    expected = (decisions[ABOVE] - decisions[BELOW]) / (2 * STEP)
    np.testing.assert_allclose(slopes[BASE][0], expected, rtol=1e-3)
    powers = np.log(decisions[UNITS] / decisions[BASE]) / np.log(1e6)
    np.testing.assert_allclose(powers, np.round(powers), atol=1e-6)


def test_no_point_of_a_dense_broadcast_grid_beats_the_optimum(searchable):
    field, bounds = searched(searchable.space)
    grid = np.linspace(bounds.low, bounds.high, 600)
    policy = eqx.tree_at(lambda space: getattr(space, field), searchable.space, jnp.asarray(grid))
    model = searchable.build(x=FACTORS[-3:, :1])[0]
    for (_, best), values in zip(searchable.optima[-3:], goal(model.evaluate(policy)), strict=True):
        if best.status == fs.Status.LOCAL_OPTIMUM:
            values = values[grid < 1.05 * getattr(best.policy, field)]
        assert goal(best.outcome) <= np.min(values) * (1 + 1e-7)


def test_everything_lowers_for_cuda_without_a_callback(case):
    assert lowers_for_cuda(jax.jit(lambda factors: goal(case.evaluate(factors))), FACTORS)
    assert lowers_for_cuda(jax.jit(lambda: jax.tree.leaves(case.gradient(case.model))))
    if case.space is None:
        assert lowers_for_cuda(jax.jit(lambda x: goal(case.build(x)[0].optimize().outcome)), 1.0)
    else:
        assert lowers_for_cuda(jax.jit(lambda factors: case.optimize(factors)[0]), FACTORS[BASE])
