"""Multi-level maintenance of a gearbox with seven states, after Williams and Hirani (1997).

ALL DATA HERE ARE INVENTED. The paper gives no numbers, so the four figures resemble its figures
4 to 7 in kind only. Time is in days.
"""

import jax
import numpy as np

import forestall as fs


def gearbox(size: int = 7) -> fs.MultiState:
    """An invented gearbox that wears from state 0, new, to state `size - 1`, scrap."""
    wear = np.linspace(0.0, 1.0, size)
    states = []
    for index, worn in enumerate(wear):
        # A repair is dearer and slower the further it goes, and after a failure.
        gains = {restored: worn - wear[restored] for restored in range(index)}
        states.append(
            fs.State(
                onset=fs.Weibull(2.5 - worn, 2400.0 / size * (1 - 0.75 * worn)),
                delay=fs.Weibull(2.0, 840.0 / size * (1 - 0.6 * worn)),
                inherited_delay=fs.Weibull(1.5, 630.0 / size * (1 - 0.6 * worn)),
                p_inherited=0.03 + 0.15 * worn,
                p_functional=0.9 - 0.7 * worn,
                inspection=fs.Price(60.0, time=0.25),
                preventive=fs.Price(500.0 + 500.0 * worn, time=0.5),
                minimal_repair=fs.Price(3000.0 + 9000.0 * worn, time=3.0 + 9.0 * worn),
                # Only new gearboxes are for sale: 30 % down, the rest after 90 days.
                purchase=None
                if index
                else fs.Price(40_000.0, time=4.0, instalments=[0.3, 0.7], due=[0.0, 90.0]),
                repair={
                    to: fs.Price(1500.0 + 9000.0 * gain + 26_000.0 * gain**2 + 7000.0 * (to == 0), 3.0 + 8 * gain)
                    for to, gain in gains.items()
                },
                repair_failed={
                    to: fs.Price(9000.0 + 14_000.0 * gain + 26_000.0 * gain**2 + 7000.0 * (to == 0), 9.0 + 8 * gain)
                    for to, gain in gains.items()
                },
                salvage=16_000.0 * (1 - worn) ** 2,
                salvage_failed=8000.0 * (1 - worn) ** 2,
                warranty_age=0.0 if index else 180.0,
                warranty_refund=None if index else 2500.0,
                downtime=150.0,
            )
        )
    # Most transitions go to the next state. Each further state is a third as likely.
    jump = np.arange(size) - np.arange(size)[:, None]
    transitions = np.where(jump > 0, 3.0**-jump, 0.0)
    transitions[-1, -1] = 1.0
    return fs.MultiState(
        states,
        transitions / transitions.sum(axis=1, keepdims=True),
        fs.Diagnosis(p_visible=0.95, p_detect=0.85, p_status=0.9, time_error=0.2),
        discount_rate=0.08 / 365,
        inflation_rate=0.03 / 365,
    )
