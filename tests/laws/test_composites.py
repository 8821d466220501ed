import jax
import numpy as np
import pytest
from scipy import special, stats

import forestall as fs


def test_mixture_against_its_parts():
    law = fs.Mixture([fs.Exponential(5.0), fs.Weibull(3.0, 90.0)], [0.2, 0.8])
    parts, weights = (stats.expon(scale=5), stats.weibull_min(3, scale=90)), np.array([0.2, 0.8])
    t = np.array([1e-12, 3.0, 80.0, 400.0])

    @jax.jit
    def values(law):
        direct = {name: getattr(law, name)(t) for name in ("sf", "cdf", "pdf", "hazard")}
        tails = law.logsf(np.array([1e-12, 1e5])), law.isf(direct["sf"][1:])
        return direct, tails, law.mean(), law.sample(jax.random.key(0), 4000)

    def mixed(name, *arguments):
        return weights @ [getattr(part, name)(*arguments) for part in parts]

    direct, (logsf, ages), mean, draws = values(law)
    for name in ("sf", "cdf", "pdf"):
        np.testing.assert_allclose(direct[name], mixed(name, t), 1e-12)
    np.testing.assert_allclose(direct["hazard"], mixed("pdf", t) / mixed("sf", t), 1e-12)
    np.testing.assert_allclose(logsf, [-mixed("cdf", 1e-12), np.log(0.2) - 2e4], 1e-12)
    np.testing.assert_allclose(ages, t[1:], 1e-12)
    np.testing.assert_allclose(mean, mixed("mean"), 1e-12)
    assert stats.kstest(draws, lambda t: mixed("cdf", t)).pvalue > 0.01


def test_a_component_without_weight_does_not_make_the_mean_infinite():
    law = fs.Mixture([fs.Exponential(5.0), fs.LogLogistic(0.5, 1.0)], [[1, 0], [0.9, 0.1]])
    np.testing.assert_array_equal(law.mean(), [5.0, np.inf])


@pytest.mark.parametrize("weights", [[0.5, 0.6], [1.5, -0.5], [1.0], 1.0])
def test_bad_weights_are_refused(weights):
    with pytest.raises(ValueError, match=r"Mixture\.weights must"):
        fs.Mixture([fs.Exponential(1.0), fs.Exponential(2.0)], weights)


def test_remaining_life_also_where_survival_to_the_age_underflows():
    age = np.array([0.0, 3.0, 300.0])[:, None]
    t = np.array([1e-13, 1e-4, 0.02, 2.0])
    law = fs.RemainingLife(fs.Weibull(2.0, 2.0), age)
    cdf, pdf, mean = jax.jit(lambda law: (law.cdf(t), law.pdf(t), law.mean()))(law)
    cumulative = t * (2 * age + t) / 4
    np.testing.assert_allclose(cdf, -np.expm1(-cumulative), 1e-9)
    np.testing.assert_allclose(pdf, (age + t) / 2 * np.exp(-cumulative), 1e-9)
    np.testing.assert_allclose(mean, np.sqrt(np.pi) * special.erfcx(age / 2), 1e-9)


def test_an_age_that_no_unit_survives_is_refused():
    with pytest.raises(ValueError, match=r"RemainingLife\.age must be an age that a unit can"):
        fs.RemainingLife(fs.Uniform(0.0, 1.0), 2.0)


def test_a_short_remaining_life_keeps_its_digits_in_float32():
    times = np.geomspace(1e-6, 1.0, 7)
    exact = -np.expm1(-(0.6**2.5) * np.expm1(2.5 * np.log1p(times / 300)))
    with jax.enable_x64(False):
        found = fs.RemainingLife(fs.Weibull(2.5, 500.0), 300.0).cdf(times)
    np.testing.assert_allclose(found, exact, rtol=1e-3)
