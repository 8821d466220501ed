"""Figures 2 to 4 of Christer and Wang (1995): when to measure two wearing units next.

Both units now read 8. The first wears ever faster, and the second ever more slowly.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import forestall as fs

TIMES = np.array([[4.0, 8.0], [4.0, 6.0]])
READINGS = np.array([[3.0, 8.0], [6.0, 8.0]])
DEFECT, FAILURE = 18.0, 20.0


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    # The paper's cost of 100 for an inspection with a replacement includes the inspection's 20.
    costs = fs.Costs(inspection=20, preventive=80, failure=200)
    model = fs.WearMonitoring(fs.WeibullWear(alpha0=0.55, beta=1.2), DEFECT, FAILURE, costs)
    units = model.given(TIMES, READINGS)

    best = units.optimize()
    print(best)
    # A column of intervals broadcasts against the row of two units.
    intervals = np.linspace(0.05, 10.0, 100)
    outcome = units.evaluate(fs.NextInspection(intervals[:, None]))

    figure, (paths, chances, rates) = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
    ages = np.linspace(0.0, 24.0, 200)
    for case, colour in enumerate(["C0", "C1"]):
        name = f"case {case + 1}"
        lam, rho = float(best.outcome.lam[case]), float(best.outcome.rho[case])
        paths.plot(ages, lam * ages**rho, colour, label=f"{name}: ${lam:.3f}\\,t^{{{rho:.3f}}}$")
        paths.plot(TIMES[case], READINGS[case], "o", color=colour)
        for field, style in [("p_no_defect", ":"), ("p_failure", "-"), ("failures", "--")]:
            values = np.asarray(getattr(outcome, field))[:, case]
            chances.plot(intervals, values, style, color=colour, label=f"{name}: {field}")
        interval, rate = float(best.policy.interval[case]), float(best.outcome.cost_rate[case])
        label = f"{name}: first minimum {rate:.2f} at {interval:.2f}"
        rates.plot(intervals, np.asarray(outcome.cost_rate)[:, case], colour, label=label)
        rates.plot(interval, rate, "o", color=colour)

    paths.axhline(FAILURE, color="black", label="failure level")
    paths.axhline(DEFECT, color="black", linestyle=":", label="defect level")
    paths.set(title="Fig. 2: wear curves", xlabel="age", ylabel="wear", ylim=(0, 22))
    chances.set(title="Fig. 3: defects and failures", ylabel="probability or expected number")
    # Case 1 falls below its minimum again, as no inspection is charged after a failure.
    rates.set(title="Fig. 4: cost", ylabel="expected cost per unit of time", ylim=(0, 45))
    for axes in (chances, rates):
        axes.set_xlabel("time to the next inspection")
    for axes in (paths, rates):
        axes.legend(fontsize="small")
    chances.legend(fontsize="small", ncols=2, loc="upper right")
    chances.set_ylim(0, 1.25)
    figure.savefig("christer_wang_1995.png", dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    main()
