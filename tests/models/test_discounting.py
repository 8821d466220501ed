"""Discounting in `DelayTime`, `HiddenFailure` and `Plant`."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harness import numbers
from scipy import linalg, stats

import forestall as fs
from forestall._runtime.programs import compiled

COSTS = fs.Costs(1, 20, 200, 3)
REPAIRS = fs.RepairTimes(2, 9)
RATES = np.array([0.0, 1e-12, 1e-4, 3e-3, 0.03])
NODES, WEIGHTS = np.polynomial.legendre.leggauss(40)


def gauss(low, high):
    """Points and weights on a new last axis, crowded towards singular ends."""
    share, width = (NODES + 1) / 2, np.asarray(high - low)[..., None]
    eased = share**3 * (10 - 15 * share + 6 * share**2)
    return np.asarray(low)[..., None] + width * eased, 15 * WEIGHTS * width * (
        share - share**2
    ) ** 2


def worth(time):
    return np.exp(-np.multiply.outer(RATES, time))


def annuity(time):
    exponent = np.multiply.outer(np.maximum(RATES, 1e-300), time)
    return time * -np.expm1(-exponent) / exponent


def by_quadrature(onset, delay, times, end, miss, false_alarm):
    """The cost rates at `RATES`, by following each onset. A hidden failure has no `delay`."""
    stops, passed = [*times, end], 1.0
    inspections, preventive, failures, uptime, hidden = np.zeros((5, RATES.size))
    for first, (start, stop) in enumerate(itertools.pairwise([0.0, *stops])):
        x, weights = gauss(start, stop)
        uptime += passed * worth(x) @ (weights * onset.sf(x))
        unseen, since = passed * weights * onset.pdf(x), x
        for age in stops[first:]:
            t, steps = gauss(since, age)
            missed = 0.0 if age == end else miss(age, age - x)
            if delay is None:
                hidden += (worth(t) * steps).sum(-1) @ unseen
                failures += worth(age) * np.sum(unseen * (1 - missed))
                present = unseen
            else:
                uptime += (worth(t) * (steps * delay.sf(t - x[:, None]))).sum(-1) @ unseen
                failures += (worth(t) * (steps * delay.pdf(t - x[:, None]))).sum(-1) @ unseen
                present = unseen * delay.sf(age - x)
                preventive += worth(age) * np.sum(present * (1 - missed))
            inspections += (age < end) * worth(age) * present.sum()
            unseen, since = unseen * missed, np.full_like(x, age)
        alarm, sound = 1.0 if stop == end else false_alarm(stop), passed * onset.sf(stop)
        inspections += (stop < end) * worth(stop) * sound
        preventive += alarm * worth(stop) * sound
        passed *= 1 - alarm
    down = hidden + annuity(2.0) * preventive + annuity(9.0) * failures
    return (inspections + 20 * preventive + 200 * failures + 3 * down) / (uptime + down)


ONSET, DELAY = stats.weibull_min(2.5, scale=200), stats.weibull_min(1.5, scale=40)
OPTIONS = {"repair_times": REPAIRS, "discount_rate": RATES}


def delay_time(**options):
    return fs.DelayTime(fs.Weibull(2.5, 200), fs.Weibull(1.5, 40), COSTS, **OPTIONS | options)


def hidden_failure(**options):
    return fs.HiddenFailure(fs.Weibull(2.5, 200), COSTS, **OPTIONS | options)


def plant(**options):
    options = OPTIONS | {"inspection_time": 1.5} | options
    return fs.Plant(0.1, fs.Exponential(20), COSTS, **options)


def own_miss(age, since):
    return 0.6 / (1 + since / 30 + age / 500)


# The model's arguments, and the same as functions.
ERRORS = {
    "constant": ({"miss": 0.3, "false_alarm": 0.02}, lambda *_: 0.3, lambda _: 0.02),
    "changing": (
        {"miss": fs.FadingMiss(0.7), "false_alarm": fs.RisingFalseAlarm(0.1)},
        lambda _, since: 0.7 * DELAY.sf(since),
        lambda age: 0.1 * ONSET.cdf(age),
    ),
    "own": (
        {"miss": own_miss, "false_alarm": lambda age: age / (age + 3000)},
        own_miss,
        lambda age: age / (age + 3000),
    ),
}
# The policy, and a finite plan that no unit outlasts.
PLANS = {
    "periodic": (fs.Periodic(70), 70.0 * np.arange(1, 24), 1680.0),
    "replaced": (fs.Periodic(45, 290), 45.0 * np.arange(1, 7), 290.0),
    "schedule": (fs.Schedule([90, 150, 190], 260), [90.0, 150.0, 190.0], 260.0),
    "repeating": (fs.RepeatingSchedule([90, 160]), [90, *(160 + 70.0 * np.arange(22))], 1700.0),
}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("build", "plan", "errors"),
    [
        (delay_time, "periodic", "constant"),
        slow(delay_time, "replaced", "changing"),
        (delay_time, "schedule", "constant"),
        slow(delay_time, "replaced", "own"),
        slow(hidden_failure, "replaced", "constant"),
        (hidden_failure, "repeating", "constant"),
        slow(hidden_failure, "schedule", "own"),
    ],
)
def test_the_cost_rate_matches_quadrature(build, plan, errors):
    (policy, times, end), (options, *functions) = PLANS[plan], ERRORS[errors]
    expected = by_quadrature(ONSET, DELAY if build is delay_time else None, times, end, *functions)
    np.testing.assert_allclose(build(**options).evaluate(policy).cost_rate, expected, rtol=1e-7)


def by_markov_chain(rate, interval, miss):
    """`plant`, whose state is its number of defects, since each fails at a constant hazard."""
    count = np.arange(60)
    inspection, repair, failure = (-np.expm1(-rate * time) / rate for time in (1.5, 2, 9))
    # The last state gathers the present cost.
    running = np.zeros((61, 61))
    running[:60, :60] = np.diag(count[1:] / 20 * np.exp(-9 * rate), -1) + np.diag([0.1] * 59, 1)
    running[count, count] = -rate - count / 20 - 0.1 * (count < 59)
    running[:60, 60] = count / 20 * (200 + 3 * failure)
    if interval == np.inf:
        return -rate * np.linalg.solve(running[:60, :60], running[:60, 60])[0]
    found = count[:, None] - count
    chance, stopped = stats.binom.pmf(found, count[:, None], 1 - miss), np.eye(61)
    stopped[:60, :60] = chance * np.exp(-rate * (1.5 + 2 * found))
    repairs = (chance * np.expm1(-2 * rate * found)).sum(axis=1) / np.expm1(-2 * rate)
    stopped[:60, 60] = 1 + 3 * inspection + np.exp(-1.5 * rate) * repairs * (20 + 3 * repair)
    step = linalg.expm(running * interval) @ stopped
    return rate * np.linalg.solve(np.eye(60) - step[:60, :60], step[:60, 60])[0]


@pytest.mark.parametrize("miss", [0.6, slow(lambda *_: 0.6), slow(0.0)])
def test_a_plant_matches_its_markov_chain(miss):
    intervals, chance = np.array([0.5, 15.0, 4000.0, np.inf]), miss() if callable(miss) else miss
    found = plant(miss=miss).evaluate(fs.Periodic(intervals[:, None])).cost_rate
    expected = [[by_markov_chain(rate, time, chance) for rate in RATES[2:]] for time in intervals]
    np.testing.assert_allclose(found[:, 2:], expected, rtol=1e-7)
    np.testing.assert_allclose(found[:, 1], found[:, 0], rtol=1e-8)


def assert_simulated(model, policy, cycles=20_000):
    expected = numbers(model.evaluate(policy))
    check = model.simulate(policy, key=jax.random.key(0), cycles=cycles)
    assert check.outcome.status.ok.all(), check.outcome.status
    errors = numbers(check.standard_error)
    for name, values in numbers(check.outcome).items():
        finite = np.isfinite(expected[name])
        np.testing.assert_array_equal(values[~finite], expected[name][~finite], err_msg=name)
        truth, rare = expected[name][finite], 5 / cycles * name.startswith("p_")
        allowed = 4.5 * errors[name][finite] + rare + 1e-7 * truth
        assert (np.abs(values[finite] - truth) <= allowed).all(), (name, values, truth)
    assert (errors["cost_rate"] < 0.1 * expected["cost_rate"]).all()


def column(*values):
    return np.array(values, float)[:, None]


# Between them the policies inspect or not, and replace or not.
EVERY_KIND = fs.Periodic(column(40, np.inf, 40), column(np.inf, np.inf, 330))
# The first life is a plain Weibull, and in the others some units never fail.
IMMUNE = fs.Shifted(fs.LimitedFailure(fs.Weibull(2.5, 200), [1, 0.9, 0.3]), [0, 30, 80])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "policy"),
    [
        (dataclasses.replace(delay_time(miss=0.3, discount_rate=3e-3), onset=IMMUNE), EVERY_KIND),
        (
            dataclasses.replace(hidden_failure(miss=0.3, discount_rate=3e-3), life=IMMUNE),
            EVERY_KIND,
        ),
        (plant(miss=0.3, discount_rate=0.03), fs.Periodic([15, np.inf])),
    ],
    ids=["delay_time", "hidden_failure", "plant"],
)
def test_the_simulator_agrees(model, policy):
    assert_simulated(model, policy, cycles=8000)


@pytest.mark.parametrize("build", [delay_time, slow(hidden_failure), slow(plant)])
def test_only_the_cost_rate_is_discounted_and_a_rate_of_zero_adds_no_work(build):
    def program(rate):
        model = build(miss=0.3, discount_rate=rate)
        return str(jax.make_jaxpr(lambda: model.evaluate(fs.Periodic(70)))())

    options = {"miss": 0.3} | ({} if build is plant else {"false_alarm": 0.02})
    found = numbers(build(**options).evaluate(fs.Periodic(70)))
    expected = numbers(build(**options, discount_rate=None).evaluate(fs.Periodic(70)))
    np.testing.assert_allclose(found.pop("cost_rate")[:2], expected.pop("cost_rate"), rtol=1e-8)
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=1e-12, err_msg=name)
    assert program(0.0) == program(None)


def test_units_that_never_fail_have_a_cost_rate_only_under_a_discount():
    share, rate = 0.3, np.array([0.0, 0.01])
    life = fs.LimitedFailure(fs.Exponential(100), share)
    outcome = fs.HiddenFailure(life, COSTS, discount_rate=rate).evaluate(
        fs.Periodic(column(50, np.inf))
    )
    assert outcome.status.name.tolist() == [["INFINITE_CYCLE", "OK"]] * 2
    failure, step, lasts = share / 2, np.exp(-0.5), np.exp(-0.5)
    found = share * (1 - lasts) * step / (1 - lasts * step)
    tests = step * (share / (1 - lasts * step) + (1 - share) / (1 - step))
    tested = (0.01 * (tests + 200 * found) + 3 * (failure - found)) / (1 - found)
    np.testing.assert_allclose(outcome.cost_rate[:, 1], [tested, 3 * failure], rtol=1e-8)
    np.testing.assert_allclose(outcome.availability[:, 1], [1, 1 - share])
    np.testing.assert_allclose(outcome.p_failure[:, 1], share)
    assert np.isinf(outcome.cycle_length[:, 1]).all()


@pytest.mark.slow
def test_the_slopes_of_a_schedule_hold_down_to_a_rate_of_zero():
    def cost_rate(x):
        model = delay_time(miss=0.3, false_alarm=0.02, discount_rate=x[..., 0])
        return model.evaluate(fs.Schedule(x[..., 1:4], x[..., 4])).cost_rate

    slopes, steps = compiled(jax.grad(cost_rate)), np.array([1e-7, 1e-3, 1e-3, 1e-3, 1e-3])
    for rate in (0.0, 4e-3):
        x = np.array([rate, 90, 150, 190, 260])
        values = cost_rate(x + np.arange(3)[:, None, None] * np.diag(steps))
        expected = np.dot([-1.5, 2, -0.5], values) / steps
        np.testing.assert_allclose(slopes(jnp.asarray(x)), expected, rtol=1e-6)


@pytest.mark.parametrize("build", [slow(hidden_failure), slow(plant)])
def test_a_steeper_discount_puts_off_inspections_and_no_interval_is_cheaper(build):
    model = build(miss=0.3, discount_rate=[0.0, 0.01, 0.3])
    best = model.optimize()
    assert set(best.status.name) <= {"OPTIMAL", "DO_NOTHING"}
    assert (np.diff(best.policy.interval) > 0).all()
    grid = model.evaluate(fs.Periodic(column(*np.geomspace(0.5, 500, 19), np.inf)))
    assert (best.outcome.cost_rate <= grid.cost_rate.min(axis=0) * (1 + 1e-7)).all()


def test_the_best_discounted_schedule_is_stationary():
    costs, rates = fs.Costs(1, 30, 40, 0.3), [1e-12, 2e-3, 0.02]
    model = fs.HiddenFailure(fs.Weibull(2.5, 1000), costs, **OPTIONS | {"discount_rate": rates})
    best = model.optimize(fs.AnySchedule(3))
    # At the last rate, a replacement costs more than all the downtime that it would save.
    assert best.status.name.tolist() == ["OPTIMAL", "OPTIMAL", "DO_NOTHING"]
    plain = dataclasses.replace(model, discount_rate=0).optimize(fs.AnySchedule(3))
    np.testing.assert_allclose(best.policy.times[0], plain.policy.times, rtol=1e-6)
    ages = np.column_stack([best.policy.times, best.policy.replace_at])
    moved = ages * (1 + 1e-3 * np.vstack([np.eye(4), -np.eye(4)])[:, None])
    nearby = model.evaluate(fs.Schedule(moved[..., :3], moved[..., 3])).cost_rate
    assert (nearby >= best.outcome.cost_rate).all()


def test_units_that_never_fail_are_kept_past_every_failure():
    life = fs.LimitedFailure(fs.Weibull(3, 100), 0.95)
    best = fs.HiddenFailure(life, fs.Costs(1, 5, 50, 1)).optimize(fs.AnySchedule(range(4)))
    assert best.status == fs.Status.ON_BOUND
    assert best.outcome.cost_rate < 0.06  # The dip before the failures is at 0.2.
    assert fs.Replacement(life, fs.Costs(0, 1, 20)).optimize().status == fs.Status.ON_BOUND
    rare = fs.DelayTime(fs.LimitedFailure(life.law, 0.3), fs.Exponential(10), COSTS)
    assert 0 < rare.default_space().interval.low < 1


@pytest.mark.parametrize("family", [fs.DelayTime, fs.Plant])
def test_a_log_cannot_estimate_the_rate(family):
    log = fs.MaintenanceLog([0, 0], [10, 20], ["clear", "defect"])
    with pytest.raises(TypeError, match=r"says nothing about \w+\.discount_rate"):
        fs.fit(family, log, costs=COSTS, discount_rate=fs.Unknown())


def test_units_that_never_fail_do_not_blur_the_downtime_of_the_others():
    # One interval holds every failure, and the slight discount needs 1e8 more of them.
    life, interval = fs.Weibull(3.0, 1000.0), 1e5
    model = fs.HiddenFailure(
        fs.LimitedFailure(life, 0.3), fs.Costs(1.0, 20.0, 200.0, 0.5), discount_rate=1e-12
    )
    downtime = model.evaluate(fs.Periodic(interval)).downtime
    assert downtime == pytest.approx(0.3 * (interval - float(life.mean())), rel=1e-8)
