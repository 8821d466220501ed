"""Laws fitted to lifetimes."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import shared_data

import forestall as fs

INF = np.inf
FEW = np.array([3.0, 7.0, 8.0, 12.0, 14.0]), np.array([3.0, 7.0, 8.0, 12.0, INF])
FEW_COUNTS = [1, 1, 1, 1, 250]


def scipy_log_likelihood(law, lower, upper, count, entry):
    lower = np.maximum(lower, entry)
    reached = np.where(lower > 0, law.sf(lower), 1.0)
    chance = np.where(lower == upper, law.pdf(lower), reached - law.sf(upper))
    return np.sum(count * np.log(chance / np.where(entry > 0, law.sf(entry), 1.0)))


def scipy_maximum(log_likelihood, start):
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxfev": 20_000, "maxiter": 20_000}
    found = optimize.minimize(
        lambda x: -log_likelihood(x), start, method="Nelder-Mead", options=options
    )
    return found.x, -found.fun


def every_kind(seed, size=60):
    """Exact, right-, left- and interval-censored rows, half of them truncated, with counts."""
    random = np.random.default_rng(seed)
    life = 100 * random.weibull(2.0, size)
    entry = np.where(random.random(size) < 0.5, 0.3 * life * random.random(size), 0.0)
    kind = np.arange(size) % 4
    lower = life * np.array([1.0, 0.8, 0.0, 0.7])[kind]
    upper = life * np.array([1.0, INF, 1.4, 1.2])[kind]
    return lower, upper, random.integers(1, 4, size), entry


def padded(*sets, rows=1650):
    """Data sets as one batch of a fixed shape, so that one compilation serves them all."""
    sets = [*sets, *[every_kind(0)] * (12 - len(sets))]

    def column(columns, k):
        values = np.broadcast_to(columns[k] if k < len(columns) else 0.0, np.shape(columns[0]))
        return np.pad(values, (0, rows - len(values)), constant_values=(1.0, 1.0, 0.0, 0.0)[k])

    return fs.Lifetimes(*([column(columns, k) for columns in sets] for k in range(4)))


def test_public_data_sets():
    cracks, cage = shared_data("nelson_cracks.csv"), shared_data("bearing_cage.csv")
    grid = shared_data("power_transformer_simulated.csv")
    fitted = fs.fit(
        fs.Weibull,
        padded(
            (cracks["lower_days"], cracks["upper_days"], cracks["count"]),
            (cage["hours"], np.where(cage["failed"], cage["hours"], INF), cage["count"]),
            (grid["time"], np.where(grid["event"], grid["time"], INF), 1.0, grid["entry"]),
        ),
    )
    shape, scale, value = map(np.asarray, (*fitted.estimates.values(), fitted.log_likelihood))
    assert f"{shape[0]:.6f} {scale[0]:.3f} {value[0]:.4f}" == "1.484768 2182.004 -309.6312"
    assert f"{shape[1]:.6f} {scale[1]:.2f}" == "2.035319 11792.18"
    assert f"{shape[2]:.5f} {scale[2]:.4f} {value[2]:.5f}" == "3.46597 81.4432 -1698.24275"
    errors = np.sqrt(np.diag(np.asarray(fitted.covariance)[0])) / [shape[0], scale[0]]
    assert f"{errors[0]:.4f} {errors[1]:.4f}" == "0.0987 0.0744"


def test_four_failures_among_many_in_any_unit():
    units = np.array([1.0, 1e6, 1e-6])
    model = fs.fit(fs.Weibull, padded(*((u * FEW[0], u * FEW[1], FEW_COUNTS) for u in units))).model
    assert {f"{shape:.5f}" for shape in np.asarray(model.shape)[:3]} == {"1.36335"}
    assert {f"{scale:.3f}" for scale in np.asarray(model.scale)[:3] / units} == {"292.183"}


def test_data_without_a_maximum_say_so_and_spoil_nothing_else():
    hopeless = [
        ([3.0, 7.0], [INF, INF], 5),
        ([8.0], [8.0], 1),
        ([8.0, 5.0], [8.0, INF], 20),
        ([0.0, 0.0], [4.0, 9.0], 3),
        ([0.0, 5.0], [5.0, INF], [4, 9]),
        ([4.0], [6.0], 30),
        ([0.0, 0.0], [4.0, 9.0], 3, [1.0, 2.0]),
    ]
    fitted = fs.fit(fs.Weibull, padded(*hopeless))
    assert list(fitted.status.name) == ["NO_MAXIMUM"] * 7 + ["OK"] * 5
    for values in (
        fitted.model.shape,
        fitted.log_likelihood,
        fitted.confidence_interval()["scale"][0],
    ):
        np.testing.assert_array_equal(np.isnan(values), np.arange(12) < 7)


def test_left_censoring_with_truncation_stays_bounded():
    sets = [every_kind(seed) for seed in range(4)]
    sets.append(([0.0, 0.0, 9.0, 6.0], [5.0, 12.0, INF, 6.0], [8, 6, 3, 1], [4.0, 1.0, 2.0, 0.0]))
    fitted = fs.fit(fs.Weibull, padded(*sets))
    for k, columns in enumerate([list(map(np.array, columns)) for columns in sets]):

        def value(x, columns=columns):
            return scipy_log_likelihood(stats.weibull_min(np.exp(x[0]), 0, np.exp(x[1])), *columns)

        point, best = scipy_maximum(value, [0.0, np.log(np.max(columns[0]))])
        found = [np.asarray(estimate)[k] for estimate in fitted.estimates.values()]
        np.testing.assert_allclose(found, np.exp(point), rtol=1e-5)
        assert np.asarray(fitted.log_likelihood)[k] == pytest.approx(best, abs=1e-8)
        assert best < 0


class Lomax(fs.Law):
    shape: float
    scale: float

    def logsf(self, t):
        return -self.shape * jnp.log1p(t / self.scale)


@pytest.mark.parametrize(
    ("family", "peer"),
    [
        (fs.Gompertz, lambda shape, scale: stats.gompertz(shape, 0, scale)),
        (Lomax, lambda shape, scale: stats.lomax(shape, 0, scale)),
    ],
)
def test_other_laws_reach_scipys_maximum(family, peer):
    columns = every_kind(1)
    if family is Lomax:
        life = 4e4 * np.random.default_rng(0).pareto(2.0, 200)
        columns = life, life, 1.0, np.zeros(200)
    fitted = fs.fit(family, fs.Lifetimes(*columns))
    found = np.array(list(fitted.estimates.values()))
    point, best = scipy_maximum(lambda x: scipy_log_likelihood(peer(*x), *columns), 1.1 * found)
    np.testing.assert_allclose(found, point, rtol=1e-5)
    assert float(fitted.aic) == pytest.approx(2 * len(found) - 2 * best, abs=1e-7)


class Power(fs.Law):
    """Weibull's law as a user would write it. Its derivatives are NaN at ages 0 and inf."""

    shape: float
    scale: float

    def logsf(self, t):
        return -((t / self.scale) ** self.shape)


def test_a_start_never_makes_a_fit_worse():
    ages = [30.0, 70.0, 80.0, 120.0, 140.0]
    records = fs.Lifetimes([*ages, 0.0], [*ages, INF])
    starts = np.array([2.0, 1e-9, -3.0, 0.0, 400.0, 1e12])
    fitted = fs.fit(Power, records, shape=fs.Unknown(starts[:, None]), scale=fs.Unknown(starts))
    found = np.stack([fitted.model.shape, fitted.model.scale], axis=-1)
    np.testing.assert_allclose(found, np.broadcast_to([2.49117, 99.3689], found.shape), rtol=2e-6)


def test_a_failure_at_age_0_needs_a_law_that_allows_it():
    records = fs.Lifetimes.censored([0.0, 2.0, 3.0, 5.0])
    assert float(fs.fit(fs.Exponential, records).model.scale) == pytest.approx(2.5)
    assert float(fs.fit(fs.Weibull, records, shape=1.0).model.scale) == pytest.approx(2.5)
    with pytest.raises(ValueError, match="row 0: a failure at age 0, with which Weibull"):
        fs.fit(fs.Weibull, records)
    assert not np.asarray(fs.fit(fs.Weibull, padded(([0.0, 2.0, 5.0],) * 2 + (1,))).status.ok)[0]


def test_new_numbers_of_rows_reuse_the_program():
    traces = []

    class Counted(fs.Law):
        rate: float

        def logsf(self, t):
            traces.append(t)
            return -self.rate * t

    for rows in (3, 40, 41, 300):
        ages, before = np.arange(1.0, rows + 1), len(traces)
        fitted = fs.fit(Counted, fs.Lifetimes.censored(ages))
        assert float(fitted.model.rate) == pytest.approx(1 / ages.mean(), rel=1e-9)
        assert (len(traces) > before) == (rows == 3)


def test_a_uniform_law_ends_at_the_data_or_on_a_corner():
    lower = [[2.0, 3.0, 9.0], [1.0, 4.0, 6.0]]
    upper = [[2.0, 3.0, 9.0], [4.0, 6.0, 7.0]]
    fitted = fs.fit(fs.Uniform, fs.Lifetimes(lower, upper, [[5, 5, 5], [30, 5, 10]]))
    np.testing.assert_allclose([fitted.model.low, fitted.model.high], [[2, 1], [9, 7]], rtol=1e-6)


@pytest.mark.slow
def test_a_mixture_on_tied_data_converges_or_says_why_not():
    random = np.random.default_rng(3)
    life = np.ceil(np.concatenate([4 * random.weibull(3, 150), 16 * random.weibull(6, 350)]))
    ages = np.arange(1.0, 25.0)
    counts = [np.sum(life == ages[:, None], axis=1), 50 * np.isin(ages, [5, 12])]
    fitted = fs.fit(
        fs.Mixture, fs.Lifetimes.censored(ages, count=counts), components=[fs.Weibull] * 2
    )
    assert list(fitted.status.name) == ["OK", "NO_MAXIMUM"]
    assert "components[0].shape" in fitted.undetermined

    def value(x):
        parts = stats.weibull_min.pdf(life[:, None], x[[0, 2]], 0, x[[1, 3]])
        return np.log(parts @ [x[4], 1 - x[4]]).sum()

    point, _ = scipy_maximum(value, [3.0, 4.0, 6.0, 16.0, 0.3])
    np.testing.assert_allclose(np.array(list(fitted.estimates.values()))[:5, 0], point, rtol=1e-5)
    low, high = fitted.confidence_interval()["weights[0]"]
    assert float(high[0] - low[0]) == pytest.approx(2 * 1.96 * np.sqrt(0.3 * 0.7 / 500), rel=0.1)


def test_covariates_scale_time_or_hazard():
    random = np.random.default_rng(0)
    table = {"year": random.uniform(1990, 2020, 300), "load": random.normal(5e-4, 1e-4, 300)}
    centred = np.stack([column - column.mean() for column in table.values()], axis=1)
    life = 50 * np.exp(centred @ [0.02, -3000.0]) * random.weibull(2.0, 300)
    time, failed = np.minimum(life, 60), life < 60
    records = fs.Lifetimes.censored(time, failed, covariates=table)
    fitted = fs.fit(fs.Weibull, records)

    def value(x):
        law = stats.weibull_min(x[0], 0, x[1] * np.exp(centred @ x[2:]))
        return np.where(failed, law.logpdf(time), law.logsf(time)).sum()

    point, best = scipy_maximum(value, [2.0, 50.0, 0.02, -3000.0])
    assert fitted.names[2:] == ("coefficients[year]", "coefficients[load]")
    np.testing.assert_allclose(list(fitted.estimates.values()), point, rtol=1e-5)
    np.testing.assert_allclose(
        fitted.model.at(table).scale, point[1] * np.exp(centred @ point[2:]), rtol=1e-5
    )
    # A Weibull law is the one for which the two regressions are the same model.
    model = fitted.model
    hazards = fs.ProportionalHazards(model.baseline, -point[0] * point[2:], model.reference)
    assert float(fs.log_likelihood(hazards, records)) == pytest.approx(best, abs=1e-7)


def exponential_fit(time):
    return fs.fit(fs.Weibull, fs.Lifetimes.censored(time, [1, 1, 0, 1]), shape=1.0)


def test_jit_vmap_and_grad_with_a_bad_element():
    def estimate(time):
        fitted = exponential_fit(time)
        return fitted.model.scale, (fitted.model.scale, fitted.status)

    times = np.array([[1.0, 2.0, 4.0, 5.0], [1.0, -2.0, 4.0, 5.0]])
    slopes, (scale, status) = jax.jit(jax.vmap(jax.grad(estimate, has_aux=True)))(times)
    assert list(status.name) == ["OK", "INVALID_INPUT"]
    np.testing.assert_allclose(scale, [12 / 3, np.nan])
    np.testing.assert_allclose(np.asarray(slopes)[0], 1 / 3)


def test_intervals_draws_and_ranking():
    fitted = exponential_fit([1.0, 2.0, 4.0, 5.0])
    limits = 4 * np.exp(np.array([-1, 1]) * stats.norm.ppf(0.95) / np.sqrt(3))
    np.testing.assert_allclose(fitted.confidence_interval(0.9)["scale"], limits, rtol=1e-6)
    draws = np.quantile(fitted.sample(jax.random.key(0), np.int64(100_000)).scale, [0.05, 0.95])
    deviance = 6 * (np.log(draws / 4) + 4 / draws - 1)
    np.testing.assert_allclose(np.sqrt(deviance), stats.norm.ppf(0.95), rtol=0.02)

    table = fitted.to_dict()
    assert "scale" in repr(fitted) and table["parameter"] == ["scale"]
    assert json.loads(json.dumps(table)) == table == pd.DataFrame(table).to_dict("list")
    twice = 2 * table["estimate"][table["parameter"] == "scale"]
    assert twice == pytest.approx([8.0]) and (table["high"] - table["low"]).shape == (1,)

    worse = exponential_fit([10.0, 20.0, 40.0, 50.0])
    failed = fs.fit(fs.Weibull, fs.Lifetimes.censored([1.0, 2.0, 4.0, 5.0], 1, 0), shape=1.0)
    assert [id(f) for f in fs.rank([failed, worse, fitted])] == [id(fitted), id(worse), id(failed)]


def test_mistakes_in_the_call():
    records = fs.Lifetimes(*FEW, FEW_COUNTS)
    with pytest.raises(TypeError, match="takes a class"):
        fs.fit(fs.Weibull(2.0, 1.0), records)
    with pytest.raises(TypeError, match="no field 'beta'"):
        fs.fit(fs.Weibull, records, beta=2.0)
    with pytest.raises(ValueError, match=r"Weibull\.shape must be in \(0, inf\), got -2"):
        fs.fit(fs.Weibull, records, shape=-2.0)
    with pytest.raises(TypeError, match="fitted to Readings"):
        fs.fit(fs.GammaProcess, records)
    with pytest.raises(TypeError, match="needs components="):
        fs.fit(fs.Mixture, records)


def test_profile_intervals_against_nested_searches():
    lower, upper = [FEW[0], [0.0, 0.0, 5.0, 9.0, 9.0]], [FEW[1], [5.0, 9.0, INF, INF, INF]]
    records = fs.Lifetimes(lower, upper, [FEW_COUNTS, [3, 6, 7, 2, 2]])
    fitted = fs.fit(fs.Weibull, records)
    limits = {name: np.array(pair) for name, pair in fs.profile_interval(fitted, records).items()}
    for shape in limits["shape"][:, 0]:

        def loss(log_scale, shape=shape):
            law = stats.weibull_min(shape, 0, np.exp(log_scale))
            return -scipy_log_likelihood(law, *FEW, FEW_COUNTS, np.zeros(5))

        least = optimize.minimize_scalar(loss, bounds=(2.5, 20), options={"xatol": 1e-9}).fun
        fall = float(np.asarray(fitted.log_likelihood)[0]) + least
        assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)
    # Two ages of twenty units do not rule out that age makes no difference.
    assert limits["shape"][0, 1] == 0 and limits["scale"][1, 1] == INF
