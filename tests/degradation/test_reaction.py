import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats
from support import tanhsinh

import forestall as fs

INF = np.inf
BOLTZMANN = 8.617333262e-5


def test_constant_rate_gives_okumuras_defective_law():
    law = fs.NormalTrend(fs.ConstantRate(2.0), cv=0.3).first_passage(500)
    t, p = np.array([40.0, 250.0, 2000.0]), np.array([1e-9, 0.5, 0.9999])
    ages = np.array([-1, 0, *t, INF])

    @jax.jit
    def values(law):
        return law.sf(ages), law.pdf(ages), law.ppf(p), law.mean(), law.restricted_mean(2000.0)

    sf, pdf, quantiles, mean, restricted = values(law)
    z = (1 - 250 / t) / 0.3
    np.testing.assert_allclose(sf, [1, 1, *stats.norm.sf(z), stats.norm.sf(1 / 0.3)], 1e-12)
    np.testing.assert_allclose(pdf, [0, 0, *stats.norm.pdf(z) * 250 / 0.3 / t**2, 0], 1e-11)
    np.testing.assert_allclose(quantiles, [250 / (1 - 0.3 * stats.norm.ppf(1e-9)), 250, INF])
    assert mean == INF
    expected = integrate.quad(lambda t: stats.norm.sf((1 - 250 / t) / 0.3), 0, 2000, epsrel=1e-11)
    np.testing.assert_allclose(restricted, expected[0], 1e-9)


def test_power_stress_gives_equations_12_14_and_16():
    t = np.array([1e-9, 0.7, 4.0, 9.0])
    growth, power = np.array([[0.5, -0.5, 0.6, -0.6, 0.1, -0.1, 0], [1, 1, 2, 2, 3, 3, 2.5]])
    trend = fs.PowerStress(3.0, growth[:, None], power[:, None])
    amounts = jax.jit(lambda trend: trend(np.append(t, [0, 1e300, INF])))(trend) / 3
    root = np.sqrt(0.6)
    expected = [
        np.expm1(0.5 * t) / 0.5,
        np.expm1(-0.5 * t) / -0.5,
        np.sqrt(np.pi) * special.erfi(root * t) / (2 * root),
        np.sqrt(np.pi) * special.erf(root * t) / (2 * root),
        tanhsinh(lambda s: np.exp(0.1 * s**3), 0, t, minlevel=6).integral,
        special.gamma(4 / 3) * special.gammainc(1 / 3, 0.1 * t**3) / 0.1 ** (1 / 3),
        t,
    ]
    np.testing.assert_allclose(amounts[:, :4], expected, 1e-11)
    limits = special.gamma(1 + 1 / power[1::2]) / (-growth[1::2]) ** (1 / power[1::2])
    np.testing.assert_allclose(amounts[1::2, 4:], limits[:, None] * [0, 1, 1], 1e-12)
    np.testing.assert_array_equal(amounts[::2, -1], INF)


def test_passage_under_a_rising_or_fading_stress_and_its_derivative_at_no_growth():
    growth, t = np.array([[0.5], [0.0], [-0.4]]), np.array([1.0, 2.5, 1e4, INF])

    def passage(growth):
        return fs.NormalTrend(fs.PowerStress(1.0, growth), 0.2).first_passage(2.0)

    @jax.jit
    def values(growth):
        cdf, slope = jax.jvp(lambda growth: passage(growth).cdf(t), (growth,), (jnp.ones((3, 1)),))
        return cdf, slope, passage(growth).pdf(t[:2]), passage(growth).ppf(np.array([0.5, 0.9]))

    def exact(growth, t):
        return stats.norm.cdf((1 - 2 / (t * special.exprel(growth * t))) / 0.2)

    cdf, slope, pdf, quantiles = values(growth)
    early = t[:2]
    np.testing.assert_allclose(cdf[:, :3], exact(growth, t[:3]), 1e-11)
    np.testing.assert_allclose(cdf[:, 3], stats.norm.cdf([5, 5, 1]), 1e-12)
    difference = exact(growth + 1e-6, early) - exact(growth - 1e-6, early)
    np.testing.assert_allclose(slope[:, :2], difference / 2e-6, 1e-6)
    assert np.isfinite(slope).all()
    difference = exact(growth, early + 1e-6) - exact(growth, early - 1e-6)
    np.testing.assert_allclose(pdf, difference / 2e-6, 1e-6)
    np.testing.assert_allclose(quantiles[:, 0], [2 * np.log(2), 2, np.log(5) / 0.4], 1e-12)
    assert quantiles[2, 1] == INF


def rate(kelvin, stress):
    energy = BOLTZMANN * kelvin
    return 2e4 * kelvin * np.exp(-0.4 / energy) * np.exp((0.1 + 0.002 / energy) * stress)


def test_any_history_with_seasons_and_an_undeclared_jump():
    trend = fs.ReactionRate(
        2e4,
        0.4,
        temperature=lambda t: 300 + 20 * jnp.sin(t / 58),
        stress=lambda t: jnp.where(t < 433.3, 1.0, 40.0),
        stress_factor=0.1,
        stress_energy=0.002,
        until=1000.0,
    )

    def history(t):
        return rate(300 + 20 * np.sin(min(t, 1000) / 58), 1 if t < 433.3 else 40)

    t = np.array([0, 1e-6, 100, 433.3, 433.4, 1000, 1500])
    parts = [integrate.quad(history, *ends, epsrel=1e-12)[0] for ends in itertools.pairwise(t)]
    amounts = jax.jit(lambda trend: trend(t))(trend)
    np.testing.assert_allclose(amounts, np.cumsum([0, *parts]), 1e-8)


def test_steps_have_a_derivative_in_the_time_of_the_change():
    cool, hot = rate(300, 0), rate(330, 0)

    def cdf(change):
        trend = fs.ReactionRate(2e4, 0.4, fs.Steps(change[None], [300, 330]))
        return fs.NormalTrend(trend, 0.1).first_passage(400.0).cdf(np.array([150.0, 250.0]))

    value, slope = jax.jit(lambda change: jax.jvp(cdf, (change,), (1.0,)))(100.0)
    amount = 100 * cool + np.array([50, 150]) * hot
    z = (1 - 400 / amount) / 0.1
    np.testing.assert_allclose(value, stats.norm.cdf(z), 1e-10)
    np.testing.assert_allclose(slope, stats.norm.pdf(z) * 4000 / amount**2 * (cool - hot), 1e-9)


def test_a_history_that_cannot_be_resolved_gives_nan():
    trend = fs.ReactionRate(1.0, 0.1, lambda t: 300 + 50 * jnp.sin(t), until=1e6)
    assert np.isnan(jax.jit(lambda trend: trend(10.0))(trend))


@pytest.mark.parametrize(
    ("build", "field"),
    [
        (lambda: fs.ConstantRate(0), "ConstantRate.rate"),
        (lambda: fs.PowerStress(1, np.nan), "PowerStress.growth"),
        (lambda: fs.NormalTrend(fs.ConstantRate(1), -0.1), "NormalTrend.cv"),
        (lambda: fs.NormalTrend(fs.ConstantRate(1), 0.1).first_passage(0), "level"),
        (lambda: fs.ReactionRate(1, 0.1, -20), "ReactionRate.temperature"),
        (lambda: fs.ReactionRate(1, 0.1, fs.Steps([1], [20, -5])), "ReactionRate.temperature"),
        (lambda: fs.ReactionRate(1, 0.1, lambda t: 300 + t), "ReactionRate.until"),
        (lambda: fs.Steps([2, 1], [1, 2, 3]), "Steps.times"),
        (lambda: fs.Steps([1, 2], [1, 2]), "Steps.values"),
    ],
)
def test_bad_input_is_named(build, field):
    with pytest.raises(ValueError, match=field):
        build()
