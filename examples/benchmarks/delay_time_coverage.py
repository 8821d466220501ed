"""How often the delay-time fit's 95 % intervals cover the truth, over 500 simulated logs.

It takes minutes and times nothing, so it is a study of its own and not a row of the table.
"""

import sys

import jax
import numpy as np

import forestall as fs

TRUTH = {
    "onset.shape": 2.0,
    "onset.scale": 200.0,
    "delay.shape": 1.5,
    "delay.scale": 60.0,
    "miss": 0.25,
}
UNITS = 600
ROWS = 2048
INTERVALS = (40.0, 90.0, 180.0)


def simulate_log(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns of a log of units that are each watched until their first renewal or age 360."""
    random = np.random.default_rng(seed)
    rows = []
    for unit in range(UNITS):
        onset = TRUTH["onset.scale"] * random.weibull(TRUTH["onset.shape"])
        failure = onset + TRUTH["delay.scale"] * random.weibull(TRUTH["delay.shape"])
        interval = INTERVALS[unit % len(INTERVALS)]
        for age in np.arange(interval, 361.0, interval):
            if failure < age:
                rows.append((unit, failure, "failure"))
            elif onset < age and random.random() >= TRUTH["miss"]:
                rows.append((unit, age, "defect"))
            else:
                rows.append((unit, age, "clear"))
            if rows[-1][2] != "clear":
                break
    unit, time, event = zip(*rows, strict=True)
    codes = [fs.MaintenanceLog.EVENTS.index(word) for word in event]
    # Padding every log to one length lets them share one compilation.
    spare = ROWS - len(rows)
    return tuple(np.pad(x, (0, spare), constant_values=-1) for x in (unit, time, codes))


@jax.jit
def fit_log(unit: jax.Array, time: jax.Array, event: jax.Array) -> fs.Fit:
    return fs.fit(fs.DelayTime, fs.MaintenanceLog(unit, time, event), costs=fs.Costs())


def main(replicates: int = 500) -> None:
    jax.config.update("jax_enable_x64", True)
    fits = [fit_log(*simulate_log(seed)) for seed in range(replicates)]
    print(f"{sum(bool(fitted.status.ok) for fitted in fits)} of {replicates} fits found a maximum")
    print("| parameter | truth | median estimate | coverage |\n|---|---|---|---|")
    intervals = [fitted.confidence_interval(0.95) for fitted in fits]
    for name, truth in TRUTH.items():
        # A fit without a maximum has NaN limits, and counts as a miss.
        covered = np.mean([limits[name][0] <= truth <= limits[name][1] for limits in intervals])
        median = np.nanmedian([fitted.estimates[name] for fitted in fits])
        print(f"| {name} | {truth:g} | {median:.4g} | {100 * covered:.1f} % |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
