"""What every model promises under JAX, at its usual parameters."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harness import BATCH, USUAL, X, goal, in_other_units, numbers
from support import assert_round_trip

from forestall._runtime import programs
from forestall.storage.encoding import Encoder

STEP = 1e-4
BAD = [USUAL - 2 * X, np.where(X, np.nan, USUAL)]


def lowers_for_cuda(function, *args):
    """Export a jitted function, whose trace is cached, and look for a call back to Python."""
    text = jax.export.export(function, platforms=["cuda"])(*args).mlir_module()
    return not re.search(r"custom_call @\w*callback", text)


def test_a_bad_element_spoils_only_itself(case):
    mixed, alone = case.outcomes([*BAD, USUAL]), case.outcomes([USUAL])
    assert list(mixed.status.name) == ["INVALID_INPUT", "INVALID_INPUT", "OK"]
    for name, values in numbers(mixed).items():
        assert np.isnan(values[:2]).all(), name
        assert np.isfinite(values[2]).all(), name
        np.testing.assert_allclose(values[2:], numbers(alone)[name], rtol=1e-12, err_msg=name)
    with pytest.raises(ValueError, match=r"must be .* got .*-"):
        case.build(BAD[0])


@pytest.mark.long
def test_the_hessian_matches_finite_differences(case):
    curvature = programs.compiled(jax.hessian(lambda x: goal(case.outcome((x, 1, 1)))))(
        jnp.ones(())
    )
    values = goal(case.outcomes(USUAL + 0.01 * np.arange(-2, 3)[:, None] * X))
    expected = np.dot([-1, 16, -30, 16, -1], values) / (12 * 0.01**2)
    np.testing.assert_allclose(curvature, expected, rtol=1e-3)


@pytest.mark.runtime
def test_new_values_and_integers_reuse_the_program(case):
    with jax.enable_x64(False):
        model, policy, _ = case.build(USUAL)
        assert goal(model.evaluate(policy)).dtype == jnp.float32
        model, policy, _ = case.build((2, 3, 1))
        before = set(programs._kept._entries)
        model.evaluate(policy)
    assert set(programs._kept._entries) <= before


def test_the_model_and_its_results_are_saved_exactly(case, tmp_path):
    value, encoder = (case.model, case.policy, case.space, case.outcomes([*BAD, USUAL])), Encoder()
    encoder.encode(value)
    assert_round_trip(value, tmp_path, classes=encoder.own_classes.values())


def assert_same_without_xla(call, expected, rtol, caplog):
    with jax.log_compiles():
        found = numbers(call())
    assert "Compiling jit(forestall" not in caplog.text
    for name, values in numbers(expected).items():
        np.testing.assert_allclose(found[name], np.squeeze(values), rtol=rtol, err_msg=name)


@pytest.mark.runtime
def test_numpy_and_xla_give_the_same_values(case, caplog):
    expected = case.outcomes([USUAL])
    assert_same_without_xla(lambda: case.model.evaluate(case.policy), expected, 1e-10, caplog)


@pytest.mark.runtime
@pytest.mark.slow
@pytest.mark.long
def test_numpy_and_xla_give_the_same_optimum(searchable, caplog, monkeypatch):
    def optimize():
        return searchable.model.optimize(searchable.space)

    expected = jax.jit(optimize)()
    monkeypatch.delenv("FORESTALL_ALWAYS_COMPILE", raising=False)
    assert_same_without_xla(optimize, expected, 1e-6, caplog)


def assert_repeats_the_plain_call(function, size):
    """In float32, under the user's `jit` and `vmap`, for a batch whose sums XLA threads."""
    with jax.enable_x64(False):
        factors = jnp.linspace(0.9, 1.1, size)
        expected = [function(x) for x in np.asarray(factors)[[0, -1]]]
        call = jax.jit(jax.vmap(function))
        first, *others = (call(factors) for _ in range(4))
    assert np.isfinite(first).all()
    np.testing.assert_allclose(np.asarray(first)[[0, -1]], expected, rtol=1e-3)
    np.testing.assert_allclose(others, [first] * 3, rtol=1e-6)


@pytest.mark.optimised
@pytest.mark.slow
def test_compiled_float32_outcomes_repeat_the_plain_call(case):
    assert_repeats_the_plain_call(lambda x: goal(case.outcome((x, 1, 1))), 64)


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.long
def test_compiled_float32_optima_repeat_the_plain_call(case):
    def least(x):
        model, _, space = case.build((x, 1, 1))
        return goal(model.optimize(space).outcome)

    assert_repeats_the_plain_call(least, 4)


@pytest.mark.optimised
@pytest.mark.slow
def test_compiled_gradients_match_finite_differences(case):
    slope = jax.jit(jax.grad(lambda x: goal(case.outcome((x, 1, 1)))))(1.0)
    values = goal(case.outcomes(USUAL + STEP * np.arange(-2, 3)[:, None] * X))
    np.testing.assert_allclose(slope, np.dot([1, -8, 0, 8, -1], values) / (12 * STEP), rtol=2e-5)


def test_a_simulation_refuses_a_derivative_in_the_wear(case):
    def simulated(x):
        model, policy, _ = case.build((x, 1, 1))
        return goal(model.simulate(policy, key=jax.random.key(0), cycles=10).outcome)

    with pytest.raises(TypeError, match="a simulation has no derivative in"):
        jax.grad(simulated)(1.0)


@pytest.mark.slow
def test_a_simulation_has_the_right_derivative_in_prices(case):
    def simulated(money):
        model, policy, _ = case.build((1, 1, money))
        return goal(model.simulate(policy, key=jax.random.key(0), cycles=100).outcome)

    value, slope = jax.value_and_grad(simulated)(1.0)
    np.testing.assert_allclose(slope, value, rtol=1e-9)


@pytest.mark.long
def test_the_optimum_is_differentiable_and_ignores_units_and_bad_elements(searchable):
    def decisions(*rows):
        found = [searchable.optimize(row)[1] for row in rows]
        return np.array([getattr(best.policy, searchable.field) for best in found]), found

    slopes, best = searchable.optimize(USUAL)
    assert best.status.name in ("OPTIMAL", "LOCAL_OPTIMUM")
    below, usual, above = decisions(USUAL - STEP * X, USUAL, USUAL + STEP * X)[0]
    np.testing.assert_allclose(slopes @ X, (above - below) / (2 * STEP), rtol=1e-3)
    powers = np.log(decisions(*in_other_units(USUAL))[0] / usual) / np.log(1e6)
    np.testing.assert_allclose(powers, np.round(powers), atol=1e-6)
    spoilt, found = decisions(*BAD)
    assert np.isnan(spoilt).all()
    assert [best.status.name for best in found] == ["INVALID_INPUT"] * 2


@pytest.mark.long
def test_everything_lowers_for_cuda_without_a_callback(case):
    batch = np.tile(USUAL, (BATCH, 1))
    assert lowers_for_cuda(jax.jit(lambda factors: goal(case.evaluate(factors))), batch)
    assert lowers_for_cuda(jax.jit(lambda: jax.tree.leaves(case.gradient(case.model))))
    if case.space is None:
        search = jax.jit(lambda x: goal(case.build((x, 1, 1))[0].optimize().outcome))
        assert lowers_for_cuda(search, 1.0)
    else:
        assert lowers_for_cuda(jax.jit(lambda factors: case.optimize(factors)[0]), USUAL)
