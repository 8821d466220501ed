"""2,000 calls with new objectives, `miss` callables and shapes, in one Linux process.

Prints the process's memory mappings and resident memory as it goes. Both must level off.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import forestall as fs

CALLS, REPORTS = 2000, 10


def pumps(**errors: object) -> fs.DelayTime:
    onset = fs.Weibull(2.5, np.linspace(300.0, 700.0, 20))
    return fs.DelayTime(onset, fs.Weibull(1.5, 60.0), fs.Costs(1.0, 20.0, 200.0), **errors)


def new_objective(call: int) -> fs.Status:
    weight = 1 + call / CALLS
    return pumps().optimize(objective=lambda o: o.cost_rate + weight * o.failure_rate).status


def new_miss(call: int) -> fs.Status:
    fade = 10 + call / CALLS
    model = pumps(miss=lambda age, defect_age: 0.5 * jnp.exp(-defect_age / fade))
    return model.evaluate(fs.Periodic(50.0)).status


def new_shape(call: int) -> fs.Status:
    """A batch that is large enough to be compiled at once."""
    model = fs.Replacement(fs.Weibull(2.5, 1000.0), fs.Costs(preventive=1.0, failure=5.0))
    return model.evaluate(fs.AtAge(np.linspace(100.0, 900.0, 1000 + call))).status


def new_text(call: int) -> fs.Status:
    """An objective with operations that no earlier one had."""
    model = fs.Replacement(fs.Weibull(2.5, 1000.0), fs.Costs(preventive=1.0, failure=5.0))
    ages = fs.AtAge(fs.OneOf([300.0, 500.0, 700.0]))
    return model.optimize(ages, objective=lambda o: o.cost_rate + o.p_failure**call).status


def mappings() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def resident_memory() -> float:
    """In gigabytes."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmRSS")) / 1e6


def main(calls: int) -> None:
    jax.config.update("jax_enable_x64", True)
    kinds = (new_objective, new_miss, new_shape, new_text)
    print("| calls | mappings | memory |\n|---|---|---|")
    for call in range(1, calls + 1):
        assert "NOT_CONVERGED" not in np.ravel(kinds[call % len(kinds)](call).name)
        if call % (calls // REPORTS) == 0:
            print(f"| {call:,} | {mappings():,} | {resident_memory():.2f} GB |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else CALLS)
