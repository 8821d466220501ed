import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.special

from forestall._numerics import special


def test_incomplete_gamma_agrees_with_scipy():
    rng = np.random.default_rng(0)
    a = 10 ** rng.uniform(-6, 3, 5000)
    x = np.where(
        rng.random(5000) < 0.5, a * rng.lognormal(size=5000), 10 ** rng.uniform(-9, 2, 5000)
    )
    a[:5], x[:5] = [2, 2, 0, -1, 2], [0, np.inf, 1, 1, np.nan]
    for name in ("gammainc", "gammaincc"):
        value = jax.jit(getattr(special, name))(a, x)
        np.testing.assert_allclose(value, getattr(scipy.special, name)(a, x), 1e-11, atol=1e-290)


def log_tails(a, x):
    term = mp.exp(a * mp.log(x) - x - mp.loggamma(a + 1))
    if x < a + 4 * mp.sqrt(a) + 40:
        lower = term * mp.hyp1f1(1, a + 1, x, maxterms=10**5)
        return mp.log(lower), mp.log1p(-lower)
    upper = term * a * mp.quad(lambda u: (1 + u / x) ** (a - 1) * mp.exp(-u), [0, 50, mp.inf]) / x
    return mp.log1p(-upper), mp.log(upper)


POINTS = [(1e-6, 1e-12), (1e-6, 2.5), (0.01, 1e-200), (0.5, 3.5), (2, 2.5), (9, 8), (9, 9.5)]
POINTS += [(11, 4), (11, 25), (40, 11), (3, 2000), (1e6, 997e3), (1e6, 1002e3), (1e6, 6e5)]


def test_incomplete_gamma_has_two_derivatives_in_both_arguments():
    def logs(point):
        a, log_x = point
        tails = special.gamma_tails(a, jnp.exp(log_x), log_x)
        return jnp.stack([tails.log_lower(), tails.log_upper()])

    def with_slopes(point):
        value, pull = jax.vjp(logs, point)
        slopes = jax.vmap(pull)(jnp.eye(2))[0]
        return slopes, (value, slopes)

    points = np.array([(a, np.log(x)) for a, x in POINTS])
    second, (value, first) = jax.jit(jax.vmap(jax.jacfwd(with_slopes, has_aux=True)))(points)
    for index, (a, log_x) in enumerate(points):
        with mp.workdps(60):
            h, k = mp.mpf(min(a, 1)) / 10**12, mp.mpf(10) ** -14
            f = np.array(
                [
                    [log_tails(a + i * h, mp.exp(log_x + j * k)) for j in (-1, 0, 1)]
                    for i in (-1, 0, 1)
                ]
            )
            slopes = [(f[2, 1] - f[0, 1]) / (2 * h), (f[1, 2] - f[1, 0]) / (2 * k)]
            mixed = (f[2, 2] - f[2, 0] - f[0, 2] + f[0, 0]) / (4 * h * k)
            in_a, in_x = (f[2, 1] - 2 * f[1, 1] + f[0, 1]), (f[1, 2] - 2 * f[1, 1] + f[1, 0])
            curvature = [[in_a / h**2, mixed], [mixed, in_x / k**2]]
        np.testing.assert_allclose(value[index], np.array(f[1, 1], float), 1e-10)
        np.testing.assert_allclose(first[index].T, np.array(slopes, float), 1e-8)
        np.testing.assert_allclose(second[index].T, np.array(curvature, float), 1e-6, atol=1e-15)


@pytest.mark.parametrize(("x64", "rtol"), [(True, 1e-12), (False, 2e-5)])
def test_mean_of_an_exponential_power_is_kummers_function(x64, rtol):
    a = np.array([0.01, 1 / 3, 0.5, 1, 7.5, 100], np.float32)[:, None]
    y = np.array([-1e6, -101, -99, -50, -3.5, -2, 0, 0.25, 19, 21, 39, 41, 600], np.float32)
    expected = [
        [float(mp.log(mp.hyp1f1(float(p), float(p) + 1, float(q)))) for q in y] for p in a[:, 0]
    ]
    with jax.enable_x64(x64):
        value = jax.jit(special.log_mean_exp_power)(jnp.asarray(a, float), jnp.asarray(y, float))
    np.testing.assert_allclose(value, expected, rtol, atol=rtol)


def test_normal_tails_and_log_gamma():
    z = np.array([-np.inf, -1e6, -40, -12.1, -11.9, -1, 0, 3, 30, np.inf])
    np.testing.assert_allclose(jax.jit(special.log_ndtr)(z), scipy.special.log_ndtr(z), 1e-12)
    a = np.array([1e-12, 0.12, 0.13, 0.5, 7, 1e8])
    expected = [float(mp.loggamma(mp.fadd(1, value, exact=True))) for value in a]
    np.testing.assert_allclose(jax.jit(special.log_gamma1p)(a), expected, 1e-12)
