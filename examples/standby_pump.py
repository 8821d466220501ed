"""When to test a standby pump, and how close the ready-made schedules come to the optimum."""

import matplotlib.pyplot as plt
import numpy as np

import forestall as fs


def main() -> None:
    # Ages are in days. A failure stays hidden until a test, and costs 1 for each day that it does.
    life = fs.Weibull(shape=2, scale=500)
    pump = fs.HiddenFailure(life, fs.Costs(inspection=5, preventive=50, failure=50, downtime=1))

    # Choose the number of tests, their ages and the replacement age together.
    best = pump.optimize(fs.AnySchedule(range(13)))
    print(best)

    # The rules get the same number of tests and the same replacement age.
    count, end = best.policy.times.size, best.policy.replace_at
    plans = {
        "optimum": best.policy,
        "square root of hazard": fs.square_root_hazard(life, count, replace_at=end),
        "equal risk": fs.equal_risk(life, count, replace_at=end),
        "equal conditional risk": fs.equal_conditional_risk(life, count, replace_at=end),
        "periodic": fs.Schedule(end * np.arange(1, count + 1) / (count + 1), end),
    }

    figure, axes = plt.subplots(figsize=(7.5, 3), layout="constrained")
    for name, plan in plans.items():
        label = f"{name}: {pump.evaluate(plan).cost_rate:.4f} a day"
        axes.plot(plan.times, [label] * count, "o", color="C0")
    axes.axvline(end, color="C3")
    axes.invert_yaxis()
    axes.set(xlabel="age (days)", xlim=(0, 1.05 * end), title="Tests (dots) and replacement (line)")
    figure.savefig("standby_pump.png", dpi=150)


if __name__ == "__main__":
    main()
