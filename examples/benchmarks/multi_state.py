"""The best multi-level policy of the invented gearbox, against listing every policy."""

import itertools
import runpy
from pathlib import Path

import numpy as np
from harness import Row, relative_error, report, timed

import forestall as fs

gearbox = runpy.run_path(str(Path(__file__).parents[1] / "multi_state.py"))["gearbox"]

INTERVALS = range(1, 13)


def count_policies(size: int) -> int:
    return len(INTERVALS) * sum(control ** (2 * (size - control)) for control in range(1, size))


def every_map(size: int) -> list[np.ndarray]:
    """The control state and the two restoration maps of each policy."""
    rows = [
        (control, [0] * control + [*choice[::2]], [0] * control + [*choice[1::2]])
        for control in range(1, size)
        for choice in itertools.product(range(control), repeat=2 * (size - control))
    ]
    return [np.array(column) for column in zip(*rows, strict=True)]


def run() -> list[Row]:
    small, large = gearbox(7), gearbox(20)
    control, *maps = every_map(7)
    policies = [fs.MultiLevel(control, intervals, *maps) for intervals in INTERVALS]
    search = timed(small.optimize, repeats=5)
    listing = timed(lambda: min(small.evaluate(each).cost_rate.min() for each in policies), 1)
    seven = Row(
        f"MultiState.optimize, 7 states, {count_policies(7):,} policies",
        relative_error(search.result.outcome.cost_rate, listing.result),
        search.compile_seconds,
        search.seconds,
        {"evaluate on every policy": listing.seconds},
    )
    search = timed(large.optimize)
    if not search.result.status.ok:
        raise RuntimeError(search.result.status.message)
    job = f"MultiState.optimize, 20 states, {count_policies(20):.0e} policies"
    return [seven, Row(job, np.nan, search.compile_seconds, search.seconds)]


if __name__ == "__main__":
    report(run())
