"""The default search against a dense scan that is far wider, over twelve decades of parameters.

Enlarge it with `--every-case --seed 1 --draws 64`, which takes hours.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pytest
from cases.own_model import EXAMPLE
from harness import goal, numbers
from scipy.special import gammaincc
from wide_models import (
    Draws,
    alarm,
    condition_based,
    delay_time,
    gamma_wear,
    hidden_failure,
    mixed_slopes,
    multi_state,
    normal_slopes,
    opportunistic,
    plant,
    replacement,
    two_errors,
    wear_monitoring,
)

import forestall as fs

pytestmark = pytest.mark.filterwarnings("ignore:.* is at most 1")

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


def blocks(model):
    return fs.Block(np.asarray(model.life.scale) * np.append(np.geomspace(1e-3, 10, 100), np.inf))


def repairs(model):
    return fs.MinimalRepair(np.append(TIMES[TIMES < 1e12], np.inf))


def replaced_intervals(model):
    shares, counts = np.meshgrid(np.geomspace(1e-2, 3, 40), np.arange(1, 9))
    ends = np.asarray(model.life.scale) * shares.ravel()
    return fs.Periodic(ends / counts.ravel() * (1 + 1e-9), ends)


def schedules(model):
    ends, bends = (grid.reshape(-1, 1) for grid in np.meshgrid(TIMES[::2], [0.5, 1.0]))
    times = np.append(ends * (np.array([1, 2]) / 3) ** bends, [[np.inf, np.inf]], axis=0)
    return fs.Schedule(times, np.append(ends, np.inf))


def waits(model):
    return fs.NextInspection(TIMES)


def levels(model):
    control, count, restore = np.array([*itertools.product([1, 2], range(1, 13), [0, 1])]).T
    restore = np.minimum(restore, control - 1)[:, None]
    return fs.MultiLevel(control, count, restore, restore_failed=0)


def listed_waits(model):
    life = np.asarray(model.process.first_passage(model.failure_level).ppf(0.5))
    return life[..., None] * 2.0 ** np.arange(-5, 0)


def one_line_rules(model):
    wait = np.repeat(listed_waits(model)[:, 0], 8, axis=1)[..., None]
    shares = np.tile(np.linspace(0.2, 0.9, 8), 5)[:, None]
    return fs.Rule(np.asarray(model.failure_level)[..., None] * shares, wait)


class Limit(NamedTuple):
    """A kind of constraint: `risk(model, policy, outcome)` is to be at most the limit."""

    arguments: Callable
    risk: Callable


def at_most(field, **options):
    return Limit(
        lambda model, limit: {"subject_to": fs.AtMost(field, limit), **options},
        lambda model, policy, outcome: getattr(outcome, field),
    )


def within(space, field):
    return at_most(field)._replace(
        arguments=lambda model, limit: {
            "space": space(model),
            "subject_to": fs.AtMost(field, limit),
        }
    )


def around(kind, low, high):
    return lambda model: kind(fs.Between(low * model.life.scale, high * model.life.scale))


def interval_and_age(model):
    scale = model.life.scale
    return fs.Periodic(fs.Between(scale / 800, 4 * scale), fs.Between(scale / 100, 3 * scale))


def per_inspection(outcome):
    return outcome.p_failure / (1 + outcome.inspections)


def risk_of_a_wait(model, rule, outcome):
    """The greatest chance of failure before the next inspection, under gamma wear."""
    wear, level = jax.tree.map(np.asarray, (model.process, model.failure_level))
    pace, rate = wear.shape_rate, wear.rate
    gaps = rate[..., None] * np.maximum(level[..., None] - rule.levels, 0)
    later = np.where(rule.waits > 0, gammaincc(pace[..., None] * rule.waits, gaps), 0)
    return np.maximum(later.max(axis=-1), gammaincc(pace * rule.first_wait, rate * level))


AT_LEAST = at_most("unavailability")._replace(
    arguments=lambda model, limit: {"subject_to": fs.AtLeast("availability", 1 - limit)}
)
FUNCTION = Limit(
    lambda model, limit: {"subject_to": fs.AtMost(per_inspection, limit)},
    lambda model, policy, outcome: per_inspection(outcome),
)
# Replacing sooner meets the first limit, and only inspecting more often meets both.
TWO_LIMITS = Limit(
    lambda model, limit: {
        "subject_to": [fs.AtMost("p_failure", limit), fs.AtMost("unavailability", limit / 10)]
    },
    lambda model, policy, outcome: np.maximum(outcome.p_failure, 10 * outcome.unavailability),
)
MAX_RISK = Limit(
    lambda model, limit: {
        "space": fs.AnyRule(fs.OneOf(listed_waits(model)), max_risk=np.minimum(limit, 0.999))
    },
    risk_of_a_wait,
)


def longest(outcome):
    return -outcome.cycle_length


class Search(NamedTuple):
    build: Callable
    grid: Callable
    limit: Limit
    objective: Callable = goal


weibull, lognormal, mixture = Draws.weibull, Draws.lognormal, Draws.mixture
FAILURES, DOWNTIME = at_most("p_failure"), at_most("unavailability")
QUICK = {
    "replacement": Search(replacement(mixture), ages, FAILURES),
}
SEARCHES = QUICK | {
    "replacement.weibull": Search(replacement(weibull), ages, FAILURES),
    "replacement.lognormal": Search(replacement(lognormal), ages, at_most("failure_rate")),
    "replacement.discounted": Search(replacement(mixture, True), ages, FAILURES),
    "replacement.block": Search(
        replacement(weibull), blocks, within(around(fs.Block, 1e-3, 10), "p_failure")
    ),
    "replacement.repair": Search(
        replacement(weibull),
        repairs,
        within(lambda model: fs.MinimalRepair(fs.Between(1e-16, 1e12)), "failure_rate"),
    ),
    "replacement.objective": Search(
        replacement(mixture), ages, at_most("p_failure", objective=longest), longest
    ),
    "own_model": Search(opportunistic, lambda model: EXAMPLE["AtNextStop"](TIMES), FAILURES),
    "hidden_failure": Search(hidden_failure(weibull), intervals, DOWNTIME),
    "hidden_failure.mixture": Search(hidden_failure(mixture), intervals, DOWNTIME),
    "hidden_failure.alarms": Search(hidden_failure(lognormal, True), intervals, DOWNTIME),
    "hidden_failure.at_least": Search(hidden_failure(weibull), intervals, AT_LEAST),
    "hidden_failure.replaced": Search(
        hidden_failure(weibull), replaced_intervals, within(interval_and_age, "unavailability")
    ),
    "hidden_failure.schedule": Search(
        hidden_failure(weibull),
        schedules,
        within(lambda model: fs.AnySchedule(2), "unavailability"),
    ),
    "plant": Search(plant(mixture), intervals, FAILURES),
    "plant.lognormal": Search(plant(lognormal), intervals, FAILURES),
    "delay_time": Search(delay_time(weibull, weibull), intervals, FAILURES),
    "delay_time.mixture": Search(delay_time(mixture, mixture), intervals, FAILURES),
    "delay_time.function": Search(delay_time(weibull, lognormal), intervals, FUNCTION),
    "alarm": Search(alarm(normal_slopes), thresholds, at_most("p_undetected")),
    "alarm.mixture": Search(alarm(mixed_slopes, two_errors), thresholds, at_most("p_false_alarm")),
    "alarm.gamma": Search(alarm(gamma_wear), thresholds, at_most("p_undetected")),
    "condition_based": Search(condition_based(gamma_wear, True), control_limits, FAILURES),
    "condition_based.mixture": Search(
        condition_based(mixed_slopes, False), control_limits, FAILURES
    ),
    "condition_based.two_limits": Search(
        condition_based(gamma_wear, True), control_limits, TWO_LIMITS
    ),
    "condition_based.rule": Search(condition_based(gamma_wear, True), one_line_rules, MAX_RISK),
    "wear_monitoring": Search(wear_monitoring, waits, FAILURES),
    "multi_state": Search(multi_state, levels, DOWNTIME),
}


def pytest_generate_tests(metafunc):
    if "name" in metafunc.fixturenames:
        metafunc.parametrize("name", SEARCHES if metafunc.config.getoption("every_case") else QUICK)


def in_float64(policy):
    """A search that has failed leaves NaN, for which `evaluate` gives NaN too."""
    policy = jax.tree.map(lambda x: np.asarray(x, float if x.dtype.kind == "f" else None), policy)
    endless = isinstance(policy, fs.Periodic) and not np.isfinite(policy.replace_at).any()
    return (
        fs.Periodic(np.nan_to_num(policy.interval, nan=1.0, posinf=np.inf)) if endless else policy
    )


def faults_of(best, truth, cost, least, slack, floors):
    """The ways in which an optimum may be wrong, each with the draws where it is."""
    ok = np.ravel(best.status.ok)
    # float32 may own up to its limits, but must not deny that a feasible policy exists.
    excused = (np.ravel(best.status.name) == "NOT_CONVERGED") & (slack > 1e-6)
    yield "fails", ~ok & ~excused & np.isfinite(least)
    yield "is beaten", ok & ~(cost <= least + slack * np.abs(least) + floors.get("risk", 0))
    for field, values in numbers(best.outcome).items():
        found, true = (np.reshape(x, (ok.size, -1)).T for x in (values, numbers(truth)[field]))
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
            arguments = search.limit.arguments(model, limits)
            found.append((double, limits, model.optimize(**arguments)))
            space, tuning = arguments.get("space"), model.tuning
            simple = tuning._simplify_model(model)
            if search.objective is goal and tuning._optimiser.shortcut(simple, space):
                found.append((double, np.full_like(limits, NO_LIMIT), model.optimize(space)))
    grid = search.grid(model)
    scan = jax.tree.map(np.asarray, model.evaluate(grid))
    risks = search.limit.risk(model, grid, scan)

    for double, limit, best in found:
        slack, floor = (1e-6, 1e-15) if double else (1e-3, 1e-11)
        # No model resolves a probability below the floor.
        floors = {field: floor for field in numbers(scan) if field.startswith(("p", "total"))}
        if isinstance(model, fs.Alarm):
            floors["risk"] = floor * (1 + np.ravel(model.miss_loss))
        if isinstance(model, fs.MultiState):
            # With one interval no action is ever taken, and these are 0 but for rounding.
            rounding = 10 * np.finfo(float if double else np.float32).eps
            floors["preventive_actions"] = rounding
            floors["preventive_cost"] = rounding * np.ravel(best.outcome.cycle_cost)
        policy = in_float64(best.policy)
        rivals = risks <= limit * (1 - slack)
        if isinstance(model, fs.WearMonitoring):
            # It takes the first minimum, and only these statuses claim more.
            rivals &= ~(grid.interval > policy.interval) | (best.status.name == "OPTIMAL")
        least = np.min(search.objective(scan), axis=1, where=rivals, initial=np.inf)
        truth = jax.tree.map(np.asarray, model.evaluate(policy))
        cost, risk = np.ravel(search.objective(truth)), search.limit.risk(model, policy, truth)
        unsafe = np.ravel(np.asarray(best.status.ok) & (risk > limit * (1 + slack)))
        wrong = [("is unsafe", unsafe), *faults_of(best, truth, cost, least, slack, floors)]
        faults += [
            f"float{64 if double else 32} {fault} at draw {row}: {best.status.name[row, 0]}, "
            f"policy {[field[row, 0].tolist() for field in jax.tree.leaves(best.policy)]}, "
            f"limit {limit[row, 0]:.3g}, cost {cost[row]:.7g}, scan {least[row]:.7g}"
            for fault, rows in wrong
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
