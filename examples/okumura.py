"""Figures 2 to 4 of Okumura (1997), on the paper's full grid of intervals in steps of 1."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

import forestall as fs
from forestall import plot

jax.config.update("jax_enable_x64", True)

# The paper's laws leave a few units that never fail, so a cycle is ended at this age.
HORIZON = 2000.0
INTERVALS = np.append(np.arange(1.0, HORIZON), np.inf)
ERRORS = {
    "perfect": (0.0, 0.0),
    "constant errors": (0.2, 0.2),
    "varying errors": (fs.FadingMiss(0.2), fs.RisingFalseAlarm(0.2)),
}


def build(cv: float, costs: fs.Costs, errors: str = "perfect") -> fs.DelayTime:
    onset, delay = map(fs.NormalTrend(fs.ConstantRate(1.0), cv).first_passage, (500.0, 10.0))
    miss, false_alarm = ERRORS[errors]
    repairs = fs.RepairTimes(preventive=1.0, failure=5.0)
    return fs.DelayTime(
        onset, delay, costs, miss=miss, false_alarm=false_alarm, repair_times=repairs
    )


def densities(ax: Axes) -> None:
    ages = np.linspace(0, 1200, 400)
    for cv in (0.1, 0.2, 0.3):
        ax.plot(ages, build(cv, fs.Costs()).onset.pdf(ages), label=f"cv = {cv}")
    ax.set(xlabel="age", ylabel="density of onset", title="Fig. 2")
    ax.legend()


def preventive_probabilities(ax: Axes) -> None:
    for color, errors in enumerate(ERRORS):
        for cv, style in ((0.1, "-"), (0.3, "--")):
            outcome = build(cv, fs.Costs(), errors).evaluate(fs.Periodic(INTERVALS, HORIZON))
            share = outcome.p_detected + outcome.p_false_alarm
            ax.semilogx(INTERVALS, share, f"C{color}{style}", label=f"{errors}, cv = {cv}")
    ax.set(xlabel="interval", ylabel="probability of a preventive replacement", title="Fig. 3")
    ax.legend(loc="upper right", fontsize="x-small")


def best_intervals(ax: Axes) -> None:
    failure, inspection = np.arange(1.0, 21), np.linspace(0.05, 0.5, 10)
    # The replaced system costs 0.5, however the cycle ends.
    costs = fs.Costs(inspection[:, None], 1.0 + 0.5, failure[:, None, None] + 0.5)
    rates = build(0.1, costs).evaluate(fs.Periodic(INTERVALS, HORIZON)).cost_rate
    best = INTERVALS[np.argmin(rates, axis=-1)]
    # An inspection so late that no unit lives to see it is no inspection.
    best[rates[..., -1] <= rates.min(axis=-1) * (1 + 1e-7)] = np.inf
    plot.decision_map(best, label="best interval", ax=ax, failure=failure, inspection=inspection)
    ax.set(xlabel="failure cost / preventive cost", ylabel="inspection cost / preventive cost")
    ax.set_title("Fig. 4")


def main() -> None:
    figure, axes = plt.subplots(1, 3, figsize=(16, 4.6), layout="constrained")
    for draw, ax in zip((densities, preventive_probabilities, best_intervals), axes, strict=True):
        draw(ax)
    figure.savefig("okumura.png", dpi=110)


if __name__ == "__main__":
    main()
