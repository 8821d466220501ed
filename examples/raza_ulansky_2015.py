"""Figures 2 to 5 of Raza and Ulansky (2015): the alarm threshold of a radar transmitter.

Its output voltage drifts up from 19.645 kV, and it fails at 25 kV. Time is in hours.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import ArrayLike

import forestall as fs

POINTS = 100


def transmitter(
    now: ArrayLike = 1000.0, noise: ArrayLike = 0.2, slope_deviation: ArrayLike = 0.0012
) -> fs.Alarm:
    """A batch of `POINTS` models. Giving every figure the same shapes compiles them once."""
    now, noise, slope_deviation = (np.full(POINTS, x) for x in (now, noise, slope_deviation))
    voltage = fs.LinearPath(19.645, slope=fs.Normal(0.0028, slope_deviation))
    return fs.Alarm(voltage, noise, failure_level=25.0, now=now, until=now + 500)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    figure, panels = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")

    levels = np.linspace(22.0, 25.0, POINTS)
    for axes, number, now in zip(panels[0], (2, 3), (1000.0, 2000.0), strict=True):
        model = transmitter(now)
        best = model.optimize()
        level, error = float(best.policy.level[0]), float(best.outcome.total_error[0])
        print(f"At {now:.0f} h the best threshold is {level:.3f} kV, with an error of {error:.4f}.")
        axes.plot(levels, model.evaluate(fs.Threshold(levels)).total_error)
        axes.plot(level, error, "o", label=f"{error:.4f} at {level:.2f} kV")
        axes.set(xlabel="threshold (kV)", ylabel="total error probability", ylim=(0, None))
        axes.set_title(f"Fig. {number}: inspections at {now:.0f} h and {now + 500:.0f} h")
        axes.legend()

    # Each point of the last two figures is an optimum of its own.
    noises, deviations = np.linspace(0.0, 0.5, POINTS), np.linspace(1e-4, 3e-3, POINTS)
    by_noise, by_slope = panels[1]
    by_noise.plot(noises, transmitter(noise=noises).optimize().outcome.total_error)
    by_noise.set(title="Fig. 4: noise", xlabel="deviation of the measurement error (kV)")
    errors = np.asarray(transmitter(slope_deviation=deviations).optimize().outcome.total_error)
    print(f"The least error peaks at a slope deviation of {deviations[errors.argmax()]:.1e} kV/h.")
    by_slope.plot(deviations, errors)
    by_slope.set(title="Fig. 5: scatter between units", xlabel="deviation of the slope (kV/h)")
    for axes in panels[1]:
        axes.set_ylabel("least total error probability")
    figure.savefig("raza_ulansky_2015.png", dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    main()
