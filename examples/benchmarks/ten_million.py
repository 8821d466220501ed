"""Time per item and peak memory as a delay-time sweep grows from one to ten million points."""

import jax
import numpy as np
from harness import Row, relative_error, report, timed

import forestall as fs


@jax.jit
def cost_rate(shape: jax.Array, delay: jax.Array, interval: jax.Array) -> jax.Array:
    laws, costs = (fs.Weibull(shape, 500.0), fs.Weibull(1.5, delay)), fs.Costs(1, 20, 200)
    model = fs.DelayTime(*laws, costs, miss=0.2, false_alarm=0.01)
    return model.evaluate(fs.Periodic(interval)).cost_rate


def run() -> list[Row]:
    rows: list[Row] = []
    for delays, repeats in ((100, 2), (1000, 1)):
        axes = {
            "shape": np.linspace(1.5, 3.5, 100),
            "interval": np.linspace(35.0, 125.0, 100),
            "delay": np.linspace(30.0, 120.0, delays),
        }
        timing = timed(lambda axes=axes: fs.sweep(cost_rate, **axes), repeats)
        error = relative_error(timing.result[-1, -1, -1], cost_rate(3.5, 120.0, 125.0))
        assert error < 1e-12
        size = timing.result.size
        smaller = {"a million points": rows[0].seconds_per_item} if rows else {}
        job = f"sweep, {size:,} delay-time points"
        rows.append(Row(job, np.nan, timing.compile_seconds, timing.seconds / size, smaller))
    return rows


if __name__ == "__main__":
    report(run())
