"""The driver and the ledger, and three models that are built on them from outside the core.

The expected values are from independent simulations, given with their standard errors, or exact.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import forestall as fs
from forestall.decisions import driver
from forestall.decisions.events import as_floats
from forestall.decisions.ledger import Ledger

KEY = jax.random.key(0)


class Counts(fs.Outcome):
    cost_rate: jax.Array
    failures: jax.Array


class Simulated(fs.Model):
    def expectations(self, policy):
        raise NotImplementedError

    def default_space(self):
        raise NotImplementedError

    def outcome(self, policy, means):
        return Counts(means["cost"] / means["time"], means["failures"])


class Kijima(Simulated):
    life: fs.Law
    q: jax.Array
    second_kind: jax.Array

    def new_unit(self, policy, key):
        return 0.0, 0.0

    def next_event(self, policy, state, key):
        time, age = state
        run = self.life.isf(self.life.sf(age) * jax.random.uniform(key)) - age
        failed = time + run < policy.interval
        run = jnp.minimum(run, policy.interval - time)
        means = {"cost": jnp.where(failed, 1.0, 5.0), "time": run, "failures": failed}
        age = jnp.where(self.second_kind, self.q * (age + run), age + self.q * run)
        return (time + run, age), fs.Event(run, failures=failed, renews=~failed, means=means)


class Train(Simulated):
    """Parts that share their stops. Each is any model, which the driver advances."""

    parts: tuple
    ages: jax.Array
    opportunities: jax.Array
    setup: jax.Array

    def _fresh(self, index, key):
        part, policy = self.parts[index], fs.AtAge(self.ages[index])
        unit = driver.waiting(part, policy, part.new_unit(policy, key), key)
        return driver.advance(part, policy, unit, key, renew=False).event

    def new_unit(self, policy, key):
        keys = jax.random.split(key, len(self.parts))
        events = [self._fresh(*pair) for pair in enumerate(keys)]
        return jnp.zeros(len(events)), jax.tree.map(lambda *x: jnp.stack(x), *events)

    def next_event(self, policy, state, key):
        age, events = state
        left = events.uptime - age
        wait, due = left.min(), left == left.min()
        renewed, failed = due | (age + wait >= self.opportunities), due * events.failures
        prices = [Ledger.of(part) for part in self.parts]
        work = zip(prices, renewed - failed, failed, strict=True)
        cost = self.setup + sum(ledger.bill(0.0, *counts).cost for ledger, *counts in work)
        following = (self.new_unit(policy, key), (age + wait, events))
        state = jax.tree.map(lambda new, old: jnp.where(renewed, new, old), *following)
        means = {"cost": cost, "time": wait, "failures": failed.sum()}
        return state, fs.Event(wait, renews=renewed.all(), means=means)


def assert_near(found, error, expected, expected_error=0.0):
    assert np.all(np.abs(found - np.asarray(expected)) <= 4 * np.hypot(error, expected_error))


def test_kijimas_repair():
    check = Kijima(fs.Weibull(2.5, 100), 0.5, [0.0, 1.0]).simulate(fs.Block(200), key=KEY)
    errors = check.standard_error.failures
    assert_near(check.outcome.failures, errors, [3.2045813, 2.717166], np.array([0, 5e-4]))


def test_parts_that_share_a_stop():
    rows = [[3, 100, 20, 90], [2.5, 300, 60, 240], [4, 700, 150, 900], [2.2, 150, 15, 120]]
    parts = tuple(fs.Replacement(fs.Weibull(a, b), fs.Costs(0, c, d)) for a, b, c, d in rows)
    ages, opportunities = jnp.array([[80.0, 220, 400, 120], [40, 130, 300, 50]])
    check = Train(parts, ages, opportunities, 50.0).sample_cycle
    means = jax.jit(jax.vmap(lambda key: check(fs.AtAge(), key)))(jax.random.split(KEY, 8000))
    rate = means["cost"].sum() / means["time"].sum()
    error = np.std(means["cost"] - rate * means["time"]) / means["time"].mean() / 8000**0.5
    assert error < 0.01
    assert_near(rate, error, 3.2096316, 6e-4)


def paths(model, policy, ages, until, count):
    def path(age, key):
        first, rest = jax.random.split(key)
        unit = driver.survivor(model, policy, age, first)
        return driver.run_until(model, policy, unit, jnp.array(until, float), rest)

    keys = jax.random.split(KEY, (len(ages), count))
    return jax.jit(jax.vmap(jax.vmap(path, (None, 0))))(jnp.array(ages, float), keys)


def test_a_forecast_from_used_units():
    model = fs.DelayTime(fs.Weibull(2.5, 500), fs.Weibull(1.5, 60), fs.Costs(1, 20, 200), miss=0.2)
    totals = paths(model, fs.Periodic(30), [10, 400, 700], [365, 730, 1095], 4000).plain
    for counts, expected in (
        (totals.failures, [0.538897, 0.492948, 0.494763]),
        (totals.preventive, [1.976786, 1.852175, 1.860401]),
        (totals.inspections, [35.633323, 35.84585, 36.019421]),
    ):
        counts = np.diff(counts.sum(0), prepend=0)
        assert_near(counts.mean(0), counts.std(0) / 4000**0.5, expected, 1e-3)
    np.testing.assert_allclose(totals.uptime, np.broadcast_to([365, 730, 1095], (3, 4000, 3)))


def test_a_long_run_costs_what_evaluate_says():
    times, costs = fs.RepairTimes(20, 60), fs.Costs(1, 3, 5, 0.1)
    errors = {"miss": 0.3, "false_alarm": 0.02, "repair_times": times, "discount_rate": 1e-3}
    model, policy = fs.HiddenFailure(fs.Weibull(2, 500), costs, **errors), fs.Periodic(90, 700)
    books = paths(model, policy, [0], [20_000], 1000)
    rates = 1e-3 * Ledger.of(model).total(books.worth).cost
    assert_near(rates.mean(), rates.std() / 1000**0.5, model.evaluate(policy).cost_rate)
    np.testing.assert_allclose(sum(books.plain[3:6]), 20_000)


@pytest.mark.parametrize("rate", [None, 0.1])
def test_the_ledger_books_a_run_of_inspections_like_single_ones(rate):
    ledger, until = Ledger(rate=rate), np.array([0.2, 0.3, 1.0, 9.0])
    run = as_floats(fs.Event(0.7, inspections=7, failures=1, interval=0.1))
    booked = ledger.book(run, jnp.array(-0.25), jnp.asarray(until + 0.05))
    times = 0.05 + 0.1 * np.arange(5)
    worth = np.exp(-(rate or 0) * times) * (times <= until[:, None] + 0.051)
    np.testing.assert_allclose(booked.inspections, worth.sum(1))
    np.testing.assert_allclose(booked.failures, worth[:, -1])
