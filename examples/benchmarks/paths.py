"""Jobs for `warm.py`: each of forestall's main paths, and the same work done without forestall.

A job returns forestall's call and the baseline's. Each gives an array with an entry for each item,
and the baseline's covers only the first items.
"""

import functools
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import alarm_thresholds
import delay_time
import delay_time_numpy as by_hand
import jax
import jax.numpy as jnp
import numpy as np
from every_model import cases

import forestall as fs

PRICES = delay_time.INSPECTION, delay_time.PREVENTIVE, delay_time.FAILURE
COSTS = fs.Costs(*PRICES)
SAMPLE = 100


class Job(NamedTuple):
    """`ours` and `theirs` give the numbers to compare, for `items` and `sample` items.

    `exact` gives more accurate ones, where the baseline's own error would hide forestall's.
    """

    items: int
    ours: Callable[[], Any]
    baseline: str
    sample: int
    theirs: Callable[[], Any]
    exact: Callable[[], Any] | None = None


def by_numpy(items: int, ours: Callable[[], Any], rate: Callable[..., float], nodes: int) -> Job:
    """`rate` takes an item and a rule. Fewer than about `nodes` in each interval miss 1e-6."""

    def sample(*size: int) -> list[float]:
        points = by_hand.rule(*size)
        return [rate(item, points) for item in range(SAMPLE)]

    return Job(items, ours, "NumPy", SAMPLE, lambda: sample(nodes), lambda: sample(32, 64))


def cost_rate(*problem: Any) -> float:
    inspections, p_failure, uptime = by_hand.cycle(*problem)
    return np.dot(PRICES, [inspections, 1 - p_failure, p_failure]) / uptime


def periodic(interval: float, end: float) -> np.ndarray:
    return np.append(np.arange(interval, end * (1 - 1e-12), interval), end)


def okumura(varying: bool) -> Job:
    intervals = np.random.default_rng(0).permutation(np.arange(1.0, 2000.0))
    laws = map(fs.NormalTrend(fs.ConstantRate(1.0), 0.3).first_passage, (500.0, 10.0))
    miss, alarm = (fs.FadingMiss(0.2), fs.RisingFalseAlarm(0.2)) if varying else (0.2, 0.2)
    model, policy = (
        fs.DelayTime(*laws, COSTS, miss=miss, false_alarm=alarm),
        fs.Periodic(intervals, 2000.0),
    )
    theirs = [by_hand.passage(level, 0.3, 2000.0) for level in (500.0, 10.0)]

    def rate(item: int, points: Any) -> float:
        return cost_rate(*theirs, 0.2, 0.2, periodic(intervals[item], 2000.0), points, varying)

    return by_numpy(len(intervals), lambda: model.evaluate(policy).cost_rate, rate, 256)


def weibull_plans(rows: np.ndarray, policy: Any, stops: Callable[[int], np.ndarray]) -> Job:
    model = delay_time.build(rows)[0]

    def rate(item: int, points: Any) -> float:
        laws = by_hand.weibull(*rows[:2, item]), by_hand.weibull(*rows[2:4, item])
        return cost_rate(*laws, *rows[4:6, item], stops(item), points)

    return by_numpy(rows.shape[1], lambda: model.evaluate(policy).cost_rate, rate, 18)


def replacement_age() -> Job:
    rows = delay_time.scenarios(30_000)
    ends = rows[1] * np.random.default_rng(1).uniform(0.6, 2.0, rows.shape[1])
    return weibull_plans(rows, fs.Periodic(rows[6], ends), lambda i: periodic(rows[6, i], ends[i]))


def schedule() -> Job:
    rows = delay_time.scenarios(5000)
    stops = 1.5 * rows[1, :, None] * np.linspace(0, 1, 12)[1:] ** 0.7
    return weibull_plans(rows, fs.Schedule(stops[:, :-1], stops[:, -1]), stops.__getitem__)


def gamma_lognormal() -> Job:
    k, scale, spread, median, miss, alarm, interval = delay_time.scenarios(5000)
    onsets, delays = np.array([k**2, scale / k**2]), np.array([np.log(median), 0.9 / spread])
    model = fs.DelayTime(
        fs.Gamma(*onsets), fs.LogNormal(*delays), COSTS, miss=miss, false_alarm=alarm
    )
    policy = fs.Periodic(interval)

    def rate(item: int, points: Any) -> float:
        laws = by_hand.gamma(*onsets[:, item]), by_hand.lognormal(*delays[:, item])
        stops = periodic(interval[item], scale[item] * (3 + 22 / k[item] ** 2))
        return cost_rate(*laws, miss[item], alarm[item], stops, points)

    return by_numpy(len(k), lambda: model.evaluate(policy).cost_rate, rate, 24)


def headline() -> Job:
    rows = delay_time.scenarios(100_000)
    model, policy = delay_time.build(rows)
    return Job(
        rows.shape[1],
        lambda: model.evaluate(policy).cost_rate,
        "chunked NumPy",
        rows.shape[1],
        lambda: delay_time.with_numpy(rows),
        lambda: [delay_time.with_quad(row, 1e-10) for row in rows.T[:SAMPLE]],
    )


def headline_gradient() -> Job:
    rows = delay_time.scenarios(100_000)
    model, policy = delay_time.build(rows)

    def total(model: fs.DelayTime, interval: jax.Array) -> jax.Array:
        return jnp.sum(model.evaluate(fs.Periodic(interval)).cost_rate)

    differentiate = jax.jit(jax.value_and_grad(total, argnums=(0, 1)))

    def differences() -> np.ndarray:
        """Forward differences in the seven parameters that enter the sums."""
        moved = [rows[:, :10_000] * (1 + 1e-7 * step[:, None]) for step in np.eye(8, 7)]
        *values, base = map(delay_time.with_numpy, moved)
        return (values[3] - base) / (1e-7 * rows[3, :10_000])

    def exact() -> list[float]:
        step = 1e-4 * np.eye(7)[3]
        ends = ([row * (1 + step), row * (1 - step)] for row in rows.T[:SAMPLE])
        values = np.array([[delay_time.with_quad(end, 1e-12) for end in pair] for pair in ends])
        return (values[:, 0] - values[:, 1]) / (2e-4 * rows[3, :SAMPLE])

    return Job(
        rows.shape[1],
        lambda: differentiate(model, policy.interval)[1][0].delay.scale,
        "NumPy with differences",
        10_000,
        differences,
        exact,
    )


def fleet() -> Job:
    rows = delay_time.scenarios(10_000)
    assets, cap = delay_time.build(rows)[0], 0.025 * rows.shape[1]

    def by_table() -> list[float]:
        """A spline through 24 intervals of each asset, and bisection on the price."""
        from scipy import interpolate, optimize

        grid, fine = (np.linspace(np.log(8), np.log(250), size) for size in (24, 800))
        plans = [np.vstack([rows[:6], np.full(rows.shape[1], np.exp(u))]) for u in grid]
        table = np.array([delay_time.with_numpy(plan, with_usage=True) for plan in plans])
        cost, usage = np.moveaxis(interpolate.make_interp_spline(grid, table, 5)(fine), 0, -1)

        def at(price: float, column: np.ndarray) -> float:
            return column[np.arange(len(column)), np.argmin(cost + price * usage, axis=1)].sum()

        price = optimize.brentq(lambda price: at(price, usage) - cap, 0, 100, xtol=1e-6)
        return [at(price, cost) + price * (at(price, usage) - cap)]

    return Job(1, lambda: [fs.allocate(assets, cap=cap).cost_rate.sum()], "NumPy", 1, by_table)


def alarm() -> Job:
    model, loop = alarm_thresholds.problem("Weibull")
    return Job(
        alarm_thresholds.CASES,
        lambda: model.optimize().outcome.risk,
        "SciPy loop",
        alarm_thresholds.LOOPED,
        lambda: [risk for _, risk in loop()],
    )


def block() -> Job:
    shape, scale, lives = (
        np.random.default_rng(0).uniform([1.5, 500, 0.3], [4, 2000, 3], (1000, 3)).T
    )
    model = fs.Replacement(fs.Weibull(shape, scale), fs.Costs(preventive=1.0, failure=5.0))
    policy = fs.Block(lives * scale)

    def by_relife(steps: int) -> np.ndarray:
        from relife.lifetime_models import Weibull
        from relife.stochastic_processes import RenewalProcess

        units = zip(shape[:20], lives, strict=False)
        ends = [RenewalProcess(Weibull(k, 1.0)).renewal_function(t, steps)[1][-1] for k, t in units]
        return (1 + 5 * np.array(ends)) / (lives * scale)[:20]

    # With fewer than about 1,000 steps, ReLife misses 1e-6.
    theirs, exact = (functools.partial(by_relife, steps) for steps in (1000, 16_000))
    return Job(1000, lambda: model.evaluate(policy).cost_rate, "ReLife", 20, theirs, exact)


def multi_state(gradient: bool) -> Job:
    from multi_state_numpy import cost_rate

    factors = np.linspace(0.8, 1.2, 128)
    models, policy = cases(factors)[-1]
    singles = [jax.device_get(cases(x)[-1][0]) for x in factors[:4]]
    value = jax.jit(lambda models: models.evaluate(policy).cost_rate)
    both = jax.jit(jax.grad(lambda models: (value(models).sum(), value(models)), has_aux=True))
    # Differences cost one more value for each of the eight parameters of the laws.
    repeats = 9 if gradient else 1
    return Job(
        len(factors),
        lambda: both(models)[1] if gradient else value(models),
        "NumPy with differences" if gradient else "NumPy",
        len(singles),
        lambda: [cost_rate(one, 2, 4, 0) for one in singles * repeats][: len(singles)],
    )


def gearbox() -> Job:
    from multi_state_numpy import least_cost_rate

    model = runpy.run_path(str(Path(__file__).parents[1] / "multi_state.py"))["gearbox"](7)
    return Job(
        1, lambda: model.optimize().outcome.cost_rate, "NumPy", 1, lambda: least_cost_rate(model)
    )


JOBS: dict[str, Callable[[], Job]] = {
    "`DelayTime`, Weibull laws": headline,
    "the same with its full gradient": headline_gradient,
    "Weibull laws with `replace_at`": replacement_age,
    "Weibull laws, `Schedule` of 10": schedule,
    "gamma onset, lognormal delay": gamma_lognormal,
    "Okumura's case, constant errors": functools.partial(okumura, False),
    "Okumura's case, varying errors": functools.partial(okumura, True),
    "`allocate`, 10,000 assets": fleet,
    "best alarm threshold, Weibull slope": alarm,
    "`Replacement` under `Block`": block,
    "`MultiState`, 3 states": functools.partial(multi_state, False),
    "`MultiState` with its full gradient": functools.partial(multi_state, True),
    "`MultiState.optimize`, 7 states": gearbox,
}
