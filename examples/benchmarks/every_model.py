"""For each model: a single call outside `jit`, and the cost of a full gradient over a batch."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import Row, report, timed

import forestall as fs


def cases(x: Any) -> list[tuple[Any, Any]]:
    """Models and policies, in which `x` scales one parameter of the wear."""
    life, delay, costs = fs.Weibull(2.5, 500 * x), fs.Weibull(1.5, 60 * x), fs.Costs(1, 20, 200, 3)
    path = fs.LinearPath(19.645, fs.Normal(0.0028 * x, 0.0012))
    wear = fs.WearMonitoring(fs.WeibullWear(0.55 * x, 1.2), 18, 20, costs)
    states = [
        fs.State(life, delay, inspection=fs.Price(1.0), purchase=fs.Price(900.0)),
        fs.State(delay, delay, p_functional=0.7, minimal_repair=fs.Price(90.0)),
        fs.State(p_functional=0.3),
    ]
    return [
        (fs.DelayTime(life, delay, costs, miss=0.2, false_alarm=0.01), fs.Periodic(50)),
        (fs.HiddenFailure(life, costs, miss=0.2, false_alarm=0.01), fs.Periodic(50)),
        (fs.Plant(0.1, delay, costs, miss=0.2), fs.Periodic(20)),
        (fs.Replacement(life, fs.Costs(0, 20, 200)), fs.AtAge(200)),
        (wear.given([4, 8], [3, 8]), fs.NextInspection(2)),
        (fs.Alarm(path, fs.Normal(0, 0.2), 25, 1000, 1500), fs.Threshold(23.3)),
        (fs.ConditionBased(fs.GammaProcess(3, 3 * x), 15, costs), fs.ControlLimit(2, 11)),
        (fs.MultiState(states, [[0, 0.8, 0.2], [0, 0, 1], [0, 0, 1]]), fs.MultiLevel(2, 4, 0)),
    ]


def total(model: Any, policy: Any) -> jax.Array:
    outcome = model.evaluate(policy)
    return jnp.sum(outcome.risk if isinstance(model, fs.Alarm) else outcome.cost_rate)


def measure(model: Any, batch: Any, policy: Any, size: int) -> list[Row]:
    jax.clear_caches()
    name = type(model).__name__
    single = timed(lambda: model.evaluate(policy), repeats=100)
    value, both = (
        timed(lambda call=call: call(batch), repeats=9)
        for call in (
            jax.jit(lambda batch: total(batch, policy)),
            jax.jit(jax.value_and_grad(lambda batch: total(batch, policy))),
        )
    )
    baseline = {"the value alone": value.seconds / size}
    job = f"{name}, value and gradient, {size:,} models"
    return [
        Row(f"{name}.evaluate, one model", np.nan, single.compile_seconds, single.seconds),
        Row(job, np.nan, both.compile_seconds, both.seconds / size, baseline),
    ]


def run(size: int = 1024) -> list[Row]:
    pairs = zip(cases(1.0), cases(np.linspace(0.8, 1.2, size)), strict=True)
    return [row for (one, policy), (many, _) in pairs for row in measure(one, many, policy, size)]


if __name__ == "__main__":
    report(run())
