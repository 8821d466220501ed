"""Mixtures with several maxima, levels without a failure, and laws of repairable systems."""

import jax
import numpy as np
import pytest
from scipy import optimize, special
from support import assert_identical

import forestall as fs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIME = np.array([31, 44, 52, 58, 63, 70, 49, 66, 74, 81, 85, 90, 12, 20.0])
FAILED = np.array([1, 1, 1, 1, 1, 0, 1, 1, 1, 0, 1, 0, 0, 0], bool)


def two_weibulls(seed):
    random = np.random.default_rng(seed)
    size, weight = random.choice([40, 60, 100, 200]), random.uniform(0.15, 0.85)
    shapes, scales = random.uniform(0.8, 6, 2), 100 * np.array([1, random.uniform(1.2, 5)])
    kind = (random.random(size) > weight).astype(int)
    lives = scales[kind] * random.weibull(shapes[kind])
    ends = random.uniform(0.5, random.choice([2, 6]), size) * scales[1]
    return np.minimum(lives, ends), lives <= ends


def highest_maximum(time, failed, starts):
    """By SciPy, from random starts, among the maxima whose shapes are below 20."""
    logs, random = np.log(time), np.random.default_rng(0)

    def loss(point):
        shapes, weights = np.exp(point[:2, None]), special.expit(point[4] * np.array([[1], [-1]]))
        z = shapes * (logs - point[2:4, None])
        terms = np.log(weights) + failed * (np.log(shapes) + z - logs) - np.exp(z)
        total = np.logaddexp(*terms)
        own, slope = np.exp(terms - total), failed - np.exp(z)
        score = (own * (failed + slope * z)).sum(1), -(own * shapes * slope).sum(1)
        return -total.sum(), -np.r_[*score, (own[0] - weights[0]).sum()]

    bounds = np.array([(-2, 3)] * 2 + [(logs.min() - 2, logs.max() + 3)] * 2 + [(-6, 6)])
    heights = []
    for _ in range(starts):
        start = np.r_[random.uniform(0, 2.7, 2), random.choice(logs, 2), random.normal(0, 1.2)]
        found = optimize.minimize(loss, start, jac=True, bounds=bounds, tol=1e-12)
        if np.abs(found.jac).max() < 0.01 and np.abs(found.x[:, None] - bounds).min() > 1e-3:
            heights.append(-found.fun)
    return max(heights)


@pytest.mark.slow
def test_a_mixture_reaches_the_highest_maximum_that_is_no_sliver():
    # The first three have a lower maximum in their way, and the last a higher sliver.
    for seed in (12, 16, 23, 25):
        time, failed = two_weibulls(seed)
        records = fs.Lifetimes.censored(time, failed)
        fitted = fs.fit(fs.Mixture, records, components=[fs.Weibull, fs.Weibull])
        assert fitted.log_likelihood > highest_maximum(time, failed, 40) - 1e-3
        assert max(law.shape for law in fitted.model.components) < 55


@pytest.mark.slow
def test_a_real_narrow_cluster_is_kept():
    random = np.random.default_rng(0)
    time = np.r_[100 * random.weibull(1.5, 70), 80 * random.weibull(200, 30)]
    fitted = fs.fit(fs.Mixture, fs.Lifetimes.censored(time), components=[fs.Weibull, fs.Weibull])
    assert max(law.shape for law in fitted.model.components) == pytest.approx(200, rel=0.3)


@pytest.mark.parametrize(
    ("family", "baseline", "rare"),
    [
        (fs.ProportionalHazards, fs.Weibull, "plastic"),
        # The level with which the others are compared.
        pytest.param(fs.AcceleratedLife, fs.LogNormal, "brass", marks=pytest.mark.slow),
    ],
)
def test_a_level_without_failures_gets_a_bound_and_changes_no_other(
    family, baseline, rare, tmp_path
):
    material = np.array(["cast"] * 6 + ["ductile"] * 6 + [rare] * 2)

    def fit(rows):
        table = {"material": material[rows]}
        records = fs.Lifetimes.censored(TIME[rows], FAILED[rows], covariates=table)
        return fs.fit(family, records, baseline=baseline)

    with pytest.warns(UserWarning, match=f"nothing failed with material={rare}"):
        whole = fit(slice(None))
    rest, others = fit(slice(12)), {"material": ["cast", "ductile"]}
    np.testing.assert_allclose(whole.model.at(others).sf(60.0), rest.model.at(others).sf(60.0))
    assert whole.log_likelihood == pytest.approx(rest.log_likelihood)
    name = next(name for name in whole.names if name.endswith(("shape", "sigma")))
    np.testing.assert_allclose(whole.standard_error[name], rest.standard_error[name], rtol=1e-5)
    assert whole.model.at({"material": rare}).logsf(TIME[12:]).sum() == pytest.approx(-1)

    fs.save(whole, tmp_path / "fit.json")
    assert_identical(fs.load(tmp_path / "fit.json"), whole)


def test_a_law_of_repairs_warns_where_failures_are_taken_to_renew(tmp_path):
    repairs = fs.Lifetimes.repairable(list("aaaabb"), [410, 780, 860, 950, 620, 900], end=1000)
    fitted, costs = fs.fit(fs.Weibull, repairs), fs.Costs(preventive=5.0, failure=1.0)
    pump = fs.Replacement(fitted.model, costs)
    assert pump.evaluate(fs.MinimalRepair(900.0)).status.ok
    with pytest.warns(UserWarning, match="Lifetimes.repairable.*AtAge.*Use MinimalRepair"):
        pump.optimize()

    fs.save(fitted, tmp_path / "fit.json")
    with pytest.warns(UserWarning, match="Lifetimes.repairable"):
        fs.Replacement(fs.load(tmp_path / "fit.json").model, costs).evaluate(fs.AtAge(900.0))
    plain = fs.Weibull(fitted.model.shape, fitted.model.scale)
    assert jax.tree.structure(plain) == jax.tree.structure(fitted.model)
    assert fs.Replacement(plain, costs).evaluate(fs.AtAge(900.0)).status.ok
