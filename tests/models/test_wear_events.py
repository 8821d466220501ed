"""The events of `ConditionBased`, `WearMonitoring` and `Plant`, run by the driver to a horizon."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import forestall as fs
from forestall.decisions import driver
from forestall.decisions.ledger import Ledger
from forestall.decisions.policies import Progress
from forestall.models._wear import draw_wear
from forestall.models.condition_based import simulator as readings
from forestall.models.plant import simulator as defects

COSTS, TIMES = fs.Costs(1, 20, 200, 30), fs.RepairTimes(0.5, 2.0)
KEYS = jax.random.split(jax.random.key(0), 2000)


@jax.jit
def paths(model, policy, until, start=None):
    def path(key):
        new_key, key = jax.random.split(key)
        state = model.new_unit(policy, new_key) if start is None else start
        return driver.run_until(
            model, policy, driver.waiting(model, policy, state, key), until, key
        )

    return jax.vmap(path)(KEYS)


def assert_mean(draws, expected, precision=0.02):
    error = np.std(draws, axis=0) / len(draws) ** 0.5
    assert np.all(np.abs(np.mean(draws, axis=0) - expected) <= 4 * error + 1e-12)
    assert np.all(error <= precision * np.asarray(expected))


def assert_long_run(model, policy, settled, end):
    """Rates count from the time by which the start is forgotten."""
    books, outcome = paths(model, policy, np.array([settled, end])), model.evaluate(policy)
    ledger = Ledger.of(model)
    if books.worth is None:
        cost_rate = np.diff(ledger.total(books.plain).cost) / (end - settled)
    else:
        cost_rate = ledger.rate * ledger.total(books.worth).cost[:, 1]
    assert_mean(cost_rate, outcome.cost_rate)
    assert_mean(np.diff(books.plain.uptime) / (end - settled), outcome.availability)
    failures = outcome.failure_rate * outcome.availability
    assert_mean(np.diff(books.plain.failures) / (end - settled), failures)


@pytest.mark.parametrize(
    ("policy", "hidden"),
    [
        (fs.ControlLimit(2.0, 10.0, replace_at=9.0), True),
        pytest.param(fs.Rule([5.0, 8, 10], [3.0, 2, 1.5], 4.0), False, marks=pytest.mark.slow),
    ],
)
def test_a_long_run_of_readings_costs_what_evaluate_says(policy, hidden):
    wear = fs.InverseGaussianProcess(1.5, 2.0) if not hidden else fs.LinearPath(0, fs.Uniform(1, 2))
    options = {"hidden_failure": hidden, "repair_times": TIMES, "discount_rate": 0.05}
    assert_long_run(fs.ConditionBased(wear, 12, COSTS, **options), policy, 120.0, 300.0)


def test_a_long_run_of_intervals_costs_what_evaluate_says():
    options = {"repair_times": TIMES, "inspection_time": 0.3}
    model = fs.WearMonitoring(fs.WeibullWear(0.55, 1.2), 15, 20, COSTS, **options)
    assert_long_run(model.given([4, 8], [3, 8]), fs.NextInspection(4.0), 100.0, 300.0)


@pytest.mark.parametrize("rate", [None, pytest.param(0.05, marks=pytest.mark.slow)])
def test_a_long_run_of_a_plant_costs_what_evaluate_says(rate):
    options = {"repair_times": TIMES, "inspection_time": 0.3, "discount_rate": rate}
    plant = fs.Plant(0.5, fs.Weibull(1.5, 10), COSTS, miss=0.4, **options)
    assert_long_run(plant, fs.Periodic(4.0), 100.0, 300.0)


@pytest.mark.parametrize(("age", "interval"), [(0, 4.0), (0, np.inf), (np.inf, 4.0)])
def test_a_plant_starts_clean_or_with_the_defects_that_it_missed(age, interval):
    """With an exponential delay, the mean number of open defects is all that matters."""
    plant = fs.Plant(3.0, fs.Exponential(10), COSTS, miss=0.6)
    start = defects.State(*np.array([age, 0.0, 0.0]))
    totals = paths(plant, fs.Periodic(interval), np.array([4.0, 8.0]), start).plain
    kept, finds = np.exp(-0.4), 0.4 * (interval < np.inf)
    fresh = 30 * (1 - kept)
    open_, expected = 0.6 * fresh / (1 - 0.6 * kept) if age else 0.0, []
    for _ in range(2):
        present = open_ * kept + fresh
        expected.append([open_ + 12 - present, finds * present])
        open_ = (1 - finds) * present
    assert_mean(np.stack([totals.failures, totals.preventive], -1), np.cumsum(expected, axis=0))


WALL = fs.WienerProcess(1.0, 1.0, initial=20, falling=True)
RULE = fs.Rule([15.0, 12.0], [4.0, 2.0])


def life(distance):
    return stats.invgauss(1 / distance, scale=distance**2)


@functools.partial(jax.jit, static_argnums=0)
def events_after(decide, model, reading, now):
    """The next event of units that were read at age 6, and have not worn since."""
    progress = Progress(*jnp.array([6.0, 0.0, 6.0]))
    visit = readings.next_visit(model, RULE, progress, reading)
    state = readings.State(progress._replace(age=now), reading, visit, reading - 10, None)
    return jax.vmap(lambda key: readings.next_event(model, decide, state, key))(KEYS)


def one_more(progress, reading):
    return readings.Visit(progress.age + 1, jnp.asarray(True))


def test_a_used_unit_goes_on_from_its_reading_under_any_planner():
    model = fs.ConditionBased(WALL, 10, COSTS)
    state, event = events_after(one_more, model, 12.5, 6.0)
    assert_mean(event.failures, life(2.5).cdf(2), 0.03)
    assert_mean(event.uptime, life(2.5).expect(lambda t: min(t, 2)))
    assert not event.preventive.any()
    np.testing.assert_array_equal(state.visit.due[~event.failures], 9.0)

    overdue, worn = (events_after(one_more, model, *unit)[1] for unit in ((12.5, 9.0), (12.0, 6.0)))
    assert overdue.inspections.all() and not overdue.uptime.any()
    assert worn.preventive.all() and not (worn.uptime.any() or worn.inspections.any())


def test_a_hidden_failure_that_nobody_looks_for_lasts_for_ever():
    model = fs.ConditionBased(WALL, 10, COSTS, hidden_failure=True)
    totals = paths(model, fs.ControlLimit(np.inf, 12.0), np.array([500.0])).plain
    assert_mean(totals.uptime, life(10).mean())
    np.testing.assert_allclose(totals.uptime + totals.unnoticed, 500)
    assert not (totals.failures.any() or totals.inspections.any())


def test_a_drawn_failure_does_not_depend_on_the_other_draws():
    def drawn(key):
        return draw_wear(WALL, 10.0, jnp.zeros(()), jnp.ones(()), None, jnp.ones(()), key)[1]

    alone = jax.jit(lambda keys: jax.lax.map(drawn, keys))(KEYS[:105])
    nested = jax.jit(jax.vmap(jax.vmap(drawn)))(KEYS[:105].reshape(3, 35))
    assert 0 < np.isfinite(alone).sum() < 105
    np.testing.assert_allclose(nested.ravel(), alone)


def test_a_found_failure_has_a_name_apart_from_a_detected_defect():
    outcome = fs.HiddenFailure(fs.Exponential(100), COSTS).evaluate(fs.Periodic(30, 100))
    np.testing.assert_allclose(outcome.p_failure_found, stats.expon(scale=100).cdf(90))
    assert outcome.p_detected == outcome.p_failure_found < outcome.p_failure
