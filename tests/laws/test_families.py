"""Every family against its formula in 60 digits, from the far left tail to the far right."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats
from support import tanhsinh

import forestall as fs

INF = np.inf


def inverse_gaussian(t, mu, shape):
    root = mp.sqrt(shape / t)
    reflected = mp.exp(2 * shape / mu) * mp.ncdf(-root * (t / mu + 1))
    z = root * (t / mu - 1)
    return mp.ncdf(z) + reflected, mp.ncdf(-z) - reflected, root / t * mp.npdf(z)


def truncated_normal(t, loc, scale, low, high):
    def mass(a, b):
        a, b = (a - loc) / scale, (b - loc) / scale
        return mp.ncdf(-a) - mp.ncdf(-b) if a > 0 else mp.ncdf(b) - mp.ncdf(a)

    parts = mass(low, t), mass(t, high), mp.npdf(t, loc, scale)
    return [part / mass(low, high) for part in parts]


def from_hazard(cumulative, hazard):
    return -mp.expm1(-cumulative), mp.exp(-cumulative), hazard * mp.exp(-cumulative)


def from_score(z, slope):
    return mp.ncdf(z), mp.ncdf(-z), slope * mp.npdf(z)


def gamma(t, shape, scale):
    x = t / scale
    tails = (mp.gammainc(shape, *ends, regularized=True) for ends in ((0, x), (x, mp.inf)))
    return *tails, x**shape * mp.exp(-x) / mp.gamma(shape) / t


def log_logistic(t, shape, scale):
    odds = (t / scale) ** shape
    return odds / (1 + odds), 1 / (1 + odds), shape / t * odds / (1 + odds) ** 2


# For each family: SciPy's law, (cdf, sf, pdf) in high precision, and sets of parameters.
FAMILIES = {
    fs.Exponential: (
        lambda s: stats.expon(scale=s),
        lambda t, s: from_hazard(t / s, 1 / s),
        [(1e-6,), (500,)],
    ),
    fs.Weibull: (
        lambda k, s: stats.weibull_min(k, scale=s),
        lambda t, k, s: from_hazard((t / s) ** k, k / t * (t / s) ** k),
        [(0.25, 1e-3), (0.6, 100), (1, 7), (2.5, 5e8), (60, 1010)],
    ),
    fs.Gamma: (
        lambda k, s: stats.gamma(k, scale=s),
        gamma,
        [(0.3, 1e-3), (1, 7), (3.5, 1e6), (400, 0.1)],
    ),
    fs.LogNormal: (
        lambda mu, s: stats.lognorm(s, scale=np.exp(mu)),
        lambda t, mu, s: from_score((mp.log(t) - mu) / s, 1 / (s * t)),
        [(-12, 0.5), (4, 0.05), (1, 3)],
    ),
    fs.Normal: (
        stats.norm,
        lambda t, loc, s: from_score((t - loc) / s, 1 / s),
        [(500, 50), (0, 1e-6), (-3, 1), (1, 1e3)],
    ),
    fs.TruncatedNormal: (
        lambda loc, s, a, b: stats.truncnorm((a - loc) / s, (b - loc) / s, loc, s),
        truncated_normal,
        [(42, 20, 0, INF), (-30, 1, 0, INF), (500, 5, 0, INF), (0, 1, -INF, 2), (5, 90, 1, 2)],
    ),
    fs.Uniform: (
        lambda a, b: stats.uniform(a, b - a),
        lambda t, a, b: ((t - a) / (b - a), (b - t) / (b - a), 1 / (b - a)),
        [(0, 1e-3), (20, 60), (-1, 3), (-4, -1)],
    ),
    fs.InverseGaussian: (
        lambda mu, k: stats.invgauss(mu / k, scale=k),
        inverse_gaussian,
        [(100, 400), (1, 1e-3), (1e-3, 1), (1e6, 1e6)],
    ),
    fs.LogLogistic: (
        lambda k, s: stats.fisk(k, scale=s),
        log_logistic,
        [(0.7, 1e-3), (1, 2), (1.25, 40), (3, 1e6), (40, 5)],
    ),
    fs.Gompertz: (
        lambda k, s: stats.gompertz(k, scale=s),
        lambda t, k, s: from_hazard(k * mp.expm1(t / s), k / s * mp.exp(t / s)),
        [(1e-8, 1e-3), (0.01, 80), (1, 1), (300, 1e6)],
    ),
}
AT_AGES = ("cdf", "sf", "pdf", "logcdf", "logsf", "logpdf", "hazard")
TAILS = np.array([1e-25, 1e-9, 1e-3, 0.1, 0.4])
EDGES = np.array([-INF, -1.0, 0.0, INF, np.nan])

each_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)


def parameters(family):
    return np.array(FAMILIES[family][2], np.float32).astype(float)


@functools.cache
def ages(family):
    """For each set of parameters, ages inside the support that float32 holds exactly."""
    rows = []
    for row in parameters(family):
        law = FAMILIES[family][0](*row)
        low, high = law.support()
        with np.errstate(all="ignore"):
            if family is fs.InverseGaussian:
                # SciPy cannot invert this law's far tails.
                grid = row[0] * np.geomspace(1e-6, 1e6, 2001)
                t = grid[
                    [*law.cdf(grid).searchsorted(TAILS), *(-law.sf(grid)).searchsorted(-TAILS)]
                ]
            else:
                t = np.concatenate([law.ppf(TAILS), law.isf(TAILS)])
            t = np.where((abs(t) > 1e-25) & (abs(t) < 1e25), t, np.nan).astype(np.float32)
        rows.append(np.where((t > low) & (t < high), t, t[4]))
    return np.array(rows, float)


@functools.cache
def exact(family):
    @functools.partial(np.vectorize, otypes=[float] * len(AT_AGES))
    def values(*arguments):
        cdf, sf, pdf = FAMILIES[family][1](*map(mp.mpf, arguments))
        return cdf, sf, pdf, mp.log(cdf), mp.log(sf), mp.log(pdf), pdf / sf

    with mp.workdps(60):
        return dict(
            zip(AT_AGES, values(ages(family), *parameters(family).T[..., None]), strict=True)
        )


@functools.cache
def computed(family):
    """Every method in one compiled call. The edges and an invalid element ride along."""
    rows = np.vstack([parameters(family), np.full(parameters(family).shape[1], -1.0)])
    t = np.vstack([ages(family), ages(family)[0]])
    t = np.hstack([t, np.broadcast_to(EDGES, (len(t), EDGES.size))])

    @jax.jit
    def everything(rows, t):
        law = family(*rows.T[..., None])
        values = {name: getattr(law, name)(t) for name in (*AT_AGES, "restricted_mean")}
        values["ppf"] = law.ppf(np.append(TAILS, [0.0, 1.0, 1.5]))
        return values | {"mean": law.mean()}

    return jax.tree.map(np.asarray, everything(rows, t))


@each_family
def test_values_keep_their_relative_accuracy_in_both_tails(family):
    for name, expected in exact(family).items():
        value = computed(family)[name][:-1, : -EDGES.size]
        atol = 1e-13 if name == "logpdf" else 0
        np.testing.assert_allclose(value, expected, rtol=1e-10, atol=atol, err_msg=name)


@each_family
def test_edges_quantiles_and_means_agree_with_scipy(family):
    values = computed(family)
    for index, row in enumerate(parameters(family)):
        law = FAMILIES[family][0](*row)
        with np.errstate(all="ignore"):
            for name in ("cdf", "sf", "logcdf", "logsf"):
                edges = values[name][index, -EDGES.size :]
                np.testing.assert_allclose(edges, getattr(law, name)(EDGES), 1e-10, err_msg=name)
            at_zero = row[0] / row[1] * 0.0 ** (row[0] - 1) if family is fs.LogLogistic else None
            density = [0, law.pdf(-1), law.pdf(0) if at_zero is None else at_zero, 0, np.nan]
            np.testing.assert_allclose(values["pdf"][index, -EDGES.size :], density, 1e-10)
            np.testing.assert_allclose(
                np.exp(values["logpdf"][index, -EDGES.size :]), density, 1e-10
            )
            mean = INF if np.isnan(law.mean()) else law.mean()
        np.testing.assert_allclose(values["mean"][index], mean, 1e-8, atol=1e-20)
        np.testing.assert_allclose(values["ppf"][index, 2:], law.ppf([*TAILS[2:], 0, 1, 1.5]), 1e-9)


@each_family
def test_far_quantiles_invert_the_exact_cdf(family):
    for row, quantiles in zip(parameters(family), computed(family)["ppf"], strict=False):
        for p, t in zip(TAILS[:2], quantiles, strict=False):
            with mp.workdps(60):
                near = [mp.mpf(t) + side * abs(t) * 1e-10 for side in (-1, 1)]
                below, above = (FAMILIES[family][1](x, *map(mp.mpf, row))[0] for x in near)
            assert below <= p <= above


@each_family
def test_restricted_mean_is_the_integral_of_the_survival(family):
    for index, row in enumerate(parameters(family)):
        law, t = FAMILIES[family][0](*row), ages(family)[index]
        value = computed(family)["restricted_mean"][index]
        early = np.append(t[:5], t[:6:-1])
        cuts = np.maximum(np.sort(np.append(early, [0, law.support()[0]])), 0)
        parts = tanhsinh(law.sf, cuts[:-1], cuts[1:], rtol=1e-11, minlevel=5).integral
        expected = np.interp(early, cuts, np.append(0, np.cumsum(parts)))
        np.testing.assert_allclose(np.append(value[:5], value[9:6:-1]), expected, 1e-8)
        np.testing.assert_array_equal(value[[-5, -4, -3, -1]], [0, 0, 0, np.nan])
        if law.support()[0] >= 0:
            np.testing.assert_allclose(value[-2], computed(family)["mean"][index], 1e-8)


@each_family
def test_an_invalid_element_is_nan_when_traced_and_an_error_otherwise(family):
    assert all(np.isnan(value[-1]).all() for value in computed(family).values())
    with pytest.raises(ValueError, match=rf"{family.__name__}\.\w+ must be .*got -1"):
        family(*[-1] * parameters(family).shape[1])


@each_family
def test_float32(family):
    names = ("cdf", "sf", "pdf")
    with jax.enable_x64(False):
        law = family(*parameters(family).T[..., None])
        values = jax.jit(lambda law, t: [getattr(law, name)(t) for name in names])(
            law, ages(family)
        )
    for name, value in zip(names, values, strict=True):
        assert value.dtype == jnp.float32
        np.testing.assert_allclose(value, exact(family)[name], 5e-4, atol=1e-35, err_msg=name)
