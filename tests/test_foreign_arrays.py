"""Parameters from pandas and xarray, masked arrays, and other precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from toy import toy

import forestall as fs

SHAPE = xr.DataArray([1.0, 2.0], coords={"design": ["a", "b"]})
SCALE = xr.DataArray([10.0, 20.0], dims="site")
HIDDEN = np.ma.array([1.0, 2.0], mask=[0, 1])


class Lomax(fs.Law):
    shape: float
    scale: float

    def logsf(self, t):
        return -self.shape / 3 * jnp.log1p(t / self.scale)


@pytest.mark.parametrize(
    "build",
    [
        lambda a, b: fs.Weibull(a, b),
        lambda a, b: Lomax(a, b),
        lambda a, b: fs.Weibull(a, 1.0).sf(b),
        lambda a, b: fs.Replacement(fs.Weibull(a, 1.0), fs.Costs(preventive=1, failure=b)),
        lambda a, b: toy(a).evaluate(fs.Periodic(b)),
        lambda a, b: toy(a).optimize(fs.Periodic(fs.Between(0.1, b))),
        lambda a, b: fs.sweep(lambda row: row["a"], row={"a": a, "b": b}),
    ],
)
@pytest.mark.parametrize(
    ("a", "b", "cause"),
    [
        (SHAPE, SCALE, "xarray.broadcast"),
        (SHAPE, SHAPE[::-1], "against their labels"),
        (SHAPE.to_series(), SHAPE.to_series()[::-1], "against their labels"),
        (2.0, HIDDEN, "masked array"),
    ],
)
def test_what_would_be_misread_is_refused(build, a, b, cause):
    with pytest.raises(ValueError, match=cause):
        build(a, b)


def test_labels_that_agree_are_paired_and_broadcast_ones_are_crossed():
    expected = np.exp(-((5 / SCALE) ** SHAPE)).T
    np.testing.assert_allclose(fs.Weibull(*xr.broadcast(SHAPE, SCALE)).sf(5.0), expected)
    for shape, scale in (
        (SHAPE, 10 * SHAPE),
        (pd.Series([1, 2], [1, 7]), pd.Series([10, 20])),
        (np.ma.array([1, 2]), jnp.array([10, 20], jnp.bfloat16)),
    ):
        np.testing.assert_allclose(fs.Weibull(shape, scale).sf(5.0), np.diagonal(expected))


def test_axes_that_do_not_broadcast_may_have_any_name():
    weights = xr.DataArray([[0.5, 0.5], [0.1, 0.9]], dims=("site", "kind"))
    life = fs.Mixture([fs.Exponential(SCALE), fs.Exponential(100.0)], weights)
    np.testing.assert_allclose(life.mean(), [55, 92])
    outcome = fs.Ensemble(toy(SHAPE)).evaluate(fs.Periodic(SCALE))
    np.testing.assert_allclose(outcome.cost_rate, 1 / SCALE + 25 * 1.5 * SCALE)


def test_a_users_law_works_in_full_precision_on_bfloat16():
    law = Lomax(jnp.bfloat16(2), jnp.bfloat16(1))
    assert law.sf(7.0) == pytest.approx(0.25, rel=1e-12)


def _everything():
    records = fs.Lifetimes.censored([2.0, 4.0, 6.0], [1, 1, 0])
    return fs.Weibull(2.0, 4.0), toy(), fs.Periodic(2.0), records, fs.fit(fs.Exponential, records)


@pytest.mark.parametrize("double", [False, True])
def test_what_was_built_in_one_precision_works_in_the_other(double):
    with jax.enable_x64(not double):
        law, model, policy, records, fitted = _everything()
    with jax.enable_x64(double), jax.numpy_dtype_promotion("strict"):
        results = [
            (law.sf(4.0), np.exp(-1)),
            (model.evaluate(policy).cost_rate, 1.0),
            (model.optimize().policy.interval, 2.0),
            (fs.fit(fs.Exponential, records).model.scale, 6.0),
            (fs.log_likelihood(fitted.model, records), -2 * np.log(6) - 2),
            (fitted.standard_error["scale"], 6 / np.sqrt(2)),
        ]
        slope = fs.sensitivity(model, policy)["rate"]["derivative"]
    for value, expected in [*results, (slope, 50.0)]:
        np.testing.assert_allclose(value, expected, rtol=1e-3)
    assert all(value.dtype == (np.float64 if double else np.float32) for value, _ in results[:5])


@pytest.mark.parametrize("double", [False, True])
def test_regressions_survive_a_change_of_precision(double):
    with jax.enable_x64(not double):
        lives = fs.AcceleratedLife(fs.Exponential(2.0), [1.0], [0.0])
        wear = fs.Arrhenius(fs.GammaProcess(2.0, 10.0), activation=400.0, reference=400.0)
    with jax.enable_x64(double), jax.numpy_dtype_promotion("strict"):
        results = lives.at(1.0).scale, wear.at(200.0).shape_rate
    np.testing.assert_allclose(results, [2 * np.e, 2 / np.e], rtol=1e-6)


def test_transitions_rounded_to_float32_still_sum_to_one():
    def build():
        new = fs.State(fs.Exponential(300.0), fs.Exponential(100.0), purchase=500.0)
        return fs.MultiState([new, new, fs.State()], [[0, 0.8, 0.2], [0, 0, 1], [0, 0, 1]])

    with jax.enable_x64(False):
        early = build()
    ages = [model.inspection_ages(2) for model in (early, build())]
    np.testing.assert_allclose(*ages, rtol=1e-6, equal_nan=False)


def test_a_history_takes_bfloat16_and_keeps_to_labels():
    model = fs.WearMonitoring(fs.GammaProcess(2, 10), 3, 4, fs.Costs(1, 2, 30))
    history = model.given(jnp.array([1, 2], jnp.bfloat16), [0.25, 0.5]).history
    np.testing.assert_array_equal(history.times, [1, 2])
    with pytest.raises(ValueError, match="against their labels"):
        model.given(pd.Series([1, 2]), pd.Series([0.25, 0.5])[::-1])


def test_derivatives_work_under_strict_promotion():
    def cost_rate(scale):
        life = fs.Gamma(2.0, scale)
        return fs.Replacement(life, fs.Costs(preventive=1, failure=6)).evaluate(fs.AtAge(np.inf))

    with jax.numpy_dtype_promotion("strict"):
        assert jax.grad(lambda scale: cost_rate(scale).cost_rate)(2.0) == pytest.approx(-0.75)
