"""From inspection counts to an inspection plan, its sensitivities and a map of scenarios."""

import jax
import numpy as np

import forestall as fs
from forestall import plot

jax.config.update("jax_enable_x64", True)

# Nelson (1982): 167 turbine parts were inspected 8 times. These are the days of the inspections
# and the parts first seen cracked at each. The last count is the parts still whole.
DAYS = [186, 606, 902, 1077, 1209, 1377, 1592, 1932]
CRACKED = [5, 16, 12, 18, 18, 2, 6, 17, 73]

# The records say nothing about the rest, so it is assumed: a crack breaks the part after about
# half a year, an inspection overlooks one crack in ten, and a failure costs ten replacements.
DELAY, MISS = fs.Weibull(shape=2.0, scale=200.0), 0.1
COSTS = fs.Costs(inspection=1.0, preventive=20.0, failure=200.0)


def main() -> None:
    fitted = fs.fit(fs.Weibull, fs.Lifetimes([0, *DAYS], [*DAYS, np.inf], count=CRACKED))
    print(fitted, end="\n\n")
    model = fs.DelayTime(onset=fitted.model, delay=DELAY, costs=COSTS, miss=MISS)

    neglect = model.evaluate(fs.Periodic(np.inf)).cost_rate
    print(f"Running to failure costs {neglect:.4f} a day.")
    periodic = model.optimize()
    rate = periodic.outcome.cost_rate
    print(f"Inspecting every {periodic.policy.interval:.0f} days costs {rate:.4f}", end=" ")
    print(f"and saves {1 - rate / neglect:.1%}.")
    uneven = model.optimize(fs.AnySchedule(inspections=30, replace=True))
    rate = uneven.outcome.cost_rate
    print(f"The best 30 uneven inspections cost {rate:.4f} and save {1 - rate / neglect:.1%}:")
    print("  inspect on days", *(f"{day:.0f}" for day in uneven.policy.times))
    print(f"  replace on day {uneven.policy.replace_at:.0f}", end="\n\n")

    # At an optimum, the cost responds to a parameter just as it does with the plan held fixed.
    print(fs.sensitivity(model, periodic.policy), end="\n\n")

    # 25 delays x 25 failure costs x 160 intervals, in one call.
    delay, failure = np.geomspace(30, 600, 25), np.geomspace(25, 2000, 25)
    intervals = np.append(np.geomspace(5, 1500, 159), np.inf)
    costs = fs.Costs(COSTS.inspection, COSTS.preventive, failure[:, None])
    grid = fs.DelayTime(fitted.model, fs.Weibull(2.0, delay[:, None, None]), costs, miss=MISS)
    rates = grid.evaluate(fs.Periodic(intervals)).cost_rate
    best = intervals[np.argmin(rates, axis=-1)]

    ax = plot.decision_map(best, label="best interval (days)", delay=delay, failure=failure)
    ax.set(xlabel="scale of the delay from crack to failure (days)", ylabel="cost of a failure")
    ax.set_title("How often to inspect the turbine parts")
    ax.plot(
        DELAY.scale, COSTS.failure, "o", color="white", markeredgecolor="black", label="assumed"
    )
    ax.legend(loc="upper right")
    ax.figure.savefig("quickstart.png", dpi=130)
    print(f"Evaluated {rates.size:,} scenarios and saved quickstart.png.")


if __name__ == "__main__":
    main()
