"""The default search against a dense scan that is far wider, over twelve decades of parameters.

Enlarge it with `--every-case --seed 1 --draws 64`, which takes hours.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pytest
from harness import goal, numbers

import forestall as fs

pytestmark = pytest.mark.filterwarnings("ignore:.* is at most 1")


class Draws:
    """Parameters as columns, which float32 holds exactly, so that both precisions see the same."""

    def __init__(self, seed, count):
        self.random, self.count = np.random.default_rng(seed), count

    def between(self, low, high):
        values = np.exp(self.random.uniform(np.log(low), np.log(high), (self.count, 1)))
        return values.astype(np.float32).astype(float)

    def wide(self):
        return self.between(1e-6, 1e6)

    def weibull(self):
        return fs.Weibull(self.between(0.5, 8), self.wide())

    def lognormal(self):
        return fs.LogNormal(np.log(self.wide()).astype(np.float32), self.between(0.1, 2))

    def mixture(self):
        weight = self.between(1e-3, 0.99)
        return fs.Mixture([self.weibull(), self.weibull()], np.stack([weight, 1 - weight], -1))

    def costs(self, inspection=True, downtime=True):
        prices = np.sort([self.wide() for _ in range(3)], axis=0)
        return fs.Costs(prices[0] * inspection, *prices[1:], self.between(1e-3, 1e9) * downtime)


def replacement(law, discounted=False):
    def build(draws):
        rate = {"discount_rate": draws.wide()} if discounted else {}
        return fs.Replacement(law(draws), draws.costs(False, False), **rate)

    return build


def hidden_failure(law, alarms=False):
    def build(draws):
        errors = {"false_alarm": draws.between(1e-9, 0.1)} if alarms else {}
        return fs.HiddenFailure(law(draws), draws.costs(), miss=draws.between(1e-3, 0.9), **errors)

    return build


def plant(law):
    return lambda draws: fs.Plant(
        draws.wide(), law(draws), draws.costs(downtime=False), miss=draws.between(1e-3, 0.9)
    )


def delay_time(onset, delay):
    return lambda draws: fs.DelayTime(
        onset(draws), delay(draws), draws.costs(downtime=False), miss=draws.between(1e-3, 0.9)
    )


def alarm(process, noise=lambda size: size):
    def build(draws):
        level, now = draws.wide(), draws.wide()
        wear = process(draws, level, level / now * draws.between(0.1, 1.5))
        error, until = noise(level * draws.between(1e-3, 1e2)), now * draws.between(1.05, 10)
        return fs.Alarm(wear, error, level, now, until, miss_loss=draws.wide())

    return build


def normal_slopes(draws, level, pace):
    return fs.LinearPath(0.0, fs.Normal(pace, pace * draws.between(0.1, 1)))


def mixed_slopes(draws, level, pace):
    laws = [fs.Weibull(draws.between(1, 6), pace * draws.between(0.1, 10)) for _ in range(2)]
    return fs.LinearPath(0.0, fs.Mixture(laws, [0.3, 0.7]))


def gamma_wear(draws, level, pace):
    rate = draws.between(2, 100) / level
    return fs.GammaProcess(pace * rate, rate)


def two_errors(size):
    return fs.Mixture([fs.Normal(0.0, size), fs.Normal(size, 3 * size)], [0.9, 0.1])


def condition_based(process, hidden):
    def build(draws):
        level, life = draws.wide(), draws.wide()
        preventive = draws.wide()
        inspection, failure = (preventive * draws.between(*ends) for ends in [(1e-5, 1), (1, 1e7)])
        costs = fs.Costs(inspection, preventive, failure, hidden * failure / life)
        wear = process(draws, level, level / life)
        return fs.ConditionBased(wear, level, costs, hidden_failure=hidden)

    return build


NO_LIMIT = 1e30
TIMES = np.geomspace(1e-16, 1e14, 400)


def ages(model):
    return fs.AtAge(np.append(TIMES, np.inf))


def intervals(model):
    return fs.Periodic(np.append(TIMES, np.inf))


def thresholds(model):
    shares = np.sinh(np.linspace(-9, 9, 300))
    return fs.Threshold(np.asarray(model.failure_level) * (0.5 + shares / 2))


def control_limits(model):
    level = np.asarray(model.failure_level)
    life = np.asarray(model.process.first_passage(level).ppf(0.5))
    shares, closeness = np.meshgrid(np.geomspace(1e-4, 1e2, 30), np.geomspace(1e-3, 1, 10))
    return fs.ControlLimit(life * shares.ravel(), level * (1 - closeness.ravel()))


class Search(NamedTuple):
    build: Callable
    grid: Callable
    limited: str


weibull, lognormal, mixture = Draws.weibull, Draws.lognormal, Draws.mixture
QUICK = {
    "replacement": Search(replacement(mixture), ages, "p_failure"),
}
SEARCHES = QUICK | {
    "replacement.weibull": Search(replacement(weibull), ages, "p_failure"),
    "replacement.lognormal": Search(replacement(lognormal), ages, "failure_rate"),
    "replacement.discounted": Search(replacement(mixture, True), ages, "p_failure"),
    "hidden_failure": Search(hidden_failure(weibull), intervals, "unavailability"),
    "hidden_failure.mixture": Search(hidden_failure(mixture), intervals, "unavailability"),
    "hidden_failure.alarms": Search(hidden_failure(lognormal, True), intervals, "unavailability"),
    "plant": Search(plant(mixture), intervals, "p_failure"),
    "plant.lognormal": Search(plant(lognormal), intervals, "p_failure"),
    "delay_time": Search(delay_time(weibull, weibull), intervals, "p_failure"),
    "delay_time.mixture": Search(delay_time(mixture, mixture), intervals, "p_failure"),
    "alarm": Search(alarm(normal_slopes), thresholds, "p_undetected"),
    "alarm.mixture": Search(alarm(mixed_slopes, two_errors), thresholds, "p_false_alarm"),
    "alarm.gamma": Search(alarm(gamma_wear), thresholds, "p_undetected"),
    "condition_based": Search(condition_based(gamma_wear, True), control_limits, "p_failure"),
    "condition_based.mixture": Search(
        condition_based(lambda *wear: mixed_slopes(*wear), False), control_limits, "p_failure"
    ),
}


def pytest_generate_tests(metafunc):
    if "name" in metafunc.fixturenames:
        metafunc.parametrize("name", SEARCHES if metafunc.config.getoption("every_case") else QUICK)


def joined(policies, count):
    """Policies side by side, in a row for each draw."""

    def in_rows(policy):
        shape = np.broadcast_shapes((count, 1), *map(np.shape, jax.tree.leaves(policy)))
        return jax.tree.map(lambda field: np.broadcast_to(field, shape).astype(float), policy)

    both = jax.tree.map(lambda *fields: np.hstack(fields), *map(in_rows, policies))
    # A search that has failed leaves NaN, in whose place any policy will do.
    both = jax.tree.map(lambda field: np.where(np.isnan(field), 1.0, field), both)
    return fs.Periodic(both.interval) if isinstance(both, fs.Periodic) else both


def faults_of(best, truth, least, slack, floors):
    """The ways in which an optimum may be wrong, each with the draws where it is."""
    ok = np.ravel(best.status.ok)
    # float32 may own up to its limits, but must not deny that a feasible policy exists.
    excused = (np.ravel(best.status.name) == "NOT_CONVERGED") & (slack > 1e-6)
    yield "fails", ~ok & ~excused & np.isfinite(least)
    yield "is beaten", ok & ~(goal(truth) <= least * (1 + slack) + floors.get("risk", 0))
    for field, values in numbers(best.outcome).items():
        found, true = (np.reshape(x, (ok.size, -1)).T for x in (values, getattr(truth, field)))
        agrees = np.isclose(found, true, rtol=slack, atol=floors.get(field, 0))
        yield f"misstates {field}", ok & ~agrees.all(axis=0)


def test_no_policy_of_a_far_wider_scan_beats_the_default_search(name, request):
    seed, count = map(request.config.getoption, ("seed", "draws"))
    search, found, faults = SEARCHES[name], [], []
    limits = Draws(seed + 1000, count).between(1e-9, 0.5)
    limits[::3] = NO_LIMIT
    for double in (False, True):
        with jax.enable_x64(double):
            model = search.build(Draws(seed, count))
            best = model.optimize(subject_to=fs.AtMost(search.limited, limits))
            found.append((double, limits, best))
            if model.tuning._solver(model.tuning._simplify_model(model), None):
                found.append((double, np.full_like(limits, NO_LIMIT), model.optimize()))
    policies = joined([*(best.policy for *_, best in found), search.grid(model)], count)
    scan = jax.tree.map(np.asarray, model.evaluate(policies))
    risks = getattr(scan, search.limited)

    for column, (double, limit, best) in enumerate(found):
        slack, floor = (1e-6, 1e-15) if double else (1e-3, 1e-11)
        # No model resolves a probability below the floor.
        floors = {field: floor for field in numbers(scan) if field.startswith(("p", "total"))}
        if isinstance(model, fs.Alarm):
            floors["risk"] = floor * (1 + np.ravel(model.miss_loss))
        least = np.min(goal(scan), axis=1, where=risks <= limit * (1 - slack), initial=np.inf)
        truth = jax.tree.map(operator.itemgetter((slice(None), column)), scan)
        unsafe = np.ravel(best.status.ok) & (risks[:, column] > np.ravel(limit) * (1 + slack))
        for fault, rows in [("is unsafe", unsafe), *faults_of(best, truth, least, slack, floors)]:
            faults += [
                f"float{64 if double else 32} {fault} at draw {row}: {best.status.name[row, 0]}, "
                f"policy {[f'{field[row, 0]:.6g}' for field in jax.tree.leaves(best.policy)]}, "
                f"limit {limit[row, 0]:.3g}, cost {goal(truth)[row]:.7g}, scan {least[row]:.7g}"
                for row in np.flatnonzero(rows)
            ]
    assert not faults, "\n".join(faults)


def test_nor_does_one_beat_an_ensemble_of_draws_far_apart(request):
    seed, count = map(request.config.getoption, ("seed", "draws"))
    for number in range(count // 2):
        models = replacement(mixture)(Draws([seed, number], 4))
        ensemble = fs.Ensemble(jax.tree.map(lambda leaf: np.squeeze(np.asarray(leaf)), models))
        best, rates = ensemble.optimize(), np.mean(models.evaluate(ages(models)).cost_rate, axis=0)
        assert best.outcome.cost_rate <= rates.min() * (1 + 1e-6), number
