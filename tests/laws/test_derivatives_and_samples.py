import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import forestall as fs

CASES = {
    "exponential": (fs.Exponential, [3.0], stats.expon(scale=3)),
    "weibull": (fs.Weibull, [0.6, 3.0], stats.weibull_min(0.6, scale=3)),
    "gamma": (fs.Gamma, [2.5, 3.0], stats.gamma(2.5, scale=3)),
    "lognormal": (fs.LogNormal, [1.0, 0.5], stats.lognorm(0.5, scale=np.e)),
    "normal": (fs.Normal, [1.0, 2.0], stats.norm(1, 2)),
    "truncated": (fs.TruncatedNormal, [1.0, 2.0], stats.truncnorm(-0.5, np.inf, 1, 2)),
    "uniform": (fs.Uniform, [1.0, 4.0], stats.uniform(1, 3)),
    "inverse gaussian": (fs.InverseGaussian, [2.0, 3.0], stats.invgauss(2 / 3, scale=3)),
    "log-logistic": (fs.LogLogistic, [2.5, 3.0], stats.fisk(2.5, scale=3)),
    "gompertz": (fs.Gompertz, [0.1, 2.0], stats.gompertz(0.1, scale=2)),
}
AGES = np.array([-0.5, 0.0, 1e-40, 1.7, 25.0, 1e40, 1e300, np.inf])


@pytest.mark.parametrize("name", CASES)
def test_two_derivatives_are_finite_at_the_edges_and_match_differences(name):
    family, point, _ = CASES[name]
    point, direction = np.array(point), np.linspace(0.5, 1, len(point))

    def total(point):
        law = family(*point)
        return jnp.sum(law.sf(AGES) * np.arange(8)) + law.pdf(np.delete(AGES, [1, 2])).sum()

    @jax.jit
    def along(step):
        return jax.jvp(jax.value_and_grad(total), (point + step * direction,), (direction,))

    (low, _), (_, slopes), (high, _) = (along(step) for step in (-1e-5, 0.0, 1e-5))
    for below, slope, above in zip(low, slopes, high, strict=True):
        np.testing.assert_allclose(slope, (above - below) / 2e-5, 1e-6, equal_nan=False)


@pytest.mark.parametrize("name", ["weibull", "gamma", "lognormal", "inverse gaussian"])
def test_samples_follow_the_law(name):
    family, point, reference = CASES[name]
    draws = jax.jit(lambda law, key: law.sample(key, 5000))(family(*point), jax.random.key(1))
    assert stats.kstest(draws, reference.cdf).pvalue > 0.01


def test_parameters_broadcast_and_samples_put_them_last():
    law = fs.Weibull(shape=[[1], [2]], scale=[10, 20, 30])
    assert law.sf(np.ones((4, 1, 1))).shape == (4, 2, 3)
    assert law.sample(jax.random.key(0), (5,)).shape == (5, 2, 3)
    with pytest.raises(ValueError, match="do not broadcast"):
        law.sf(np.ones(4))


def test_an_invalid_element_leaves_the_gradient_of_the_others_alone():
    gradient = jax.jit(jax.grad(lambda scale: fs.Exponential(scale).sf(2.0)[0]))
    np.testing.assert_allclose(gradient(jnp.array([2.0, -1.0]))[0], np.exp(-1) / 2)
