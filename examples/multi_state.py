"""Multi-level maintenance of a gearbox with seven states, after Williams and Hirani (1997).

ALL DATA HERE ARE INVENTED. The paper gives no numbers, so the four figures resemble its figures
4 to 7 in kind only. Time is in days.
"""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import forestall as fs

CRITERIA = {"least cost": 0.0, "most availability": 1.0}


def gearbox(size: int = 7) -> fs.MultiState:
    """An invented gearbox that wears from state 0, new, to state `size - 1`, scrap."""
    wear = np.linspace(0.0, 1.0, size)

    def repairs(state: int, fixed: float, days: float) -> dict[int, fs.Price]:
        # A repair is dearer and slower the further it goes. None makes a gearbox new.
        gains = {to: wear[state] - wear[to] for to in range(1, state)}
        return {to: fs.Price(fixed + 4e4 * gain**2, days + 6 * gain) for to, gain in gains.items()}

    # Only new gearboxes are for sale, with a warranty: 30 % down, the rest after 90 days.
    new: dict[str, Any] = {
        "purchase": fs.Price(40_000.0, time=6.0, instalments=[0.3, 0.7], due=[0.0, 90.0]),
        "warranty_age": 180.0,
        "warranty_refund": 2500.0,
    }
    states = [
        fs.State(
            onset=fs.Weibull(2.5 - worn, 2400.0 / size * (1 - 0.75 * worn)),
            delay=fs.Weibull(2.0, 840.0 / size * (1 - 0.6 * worn)),
            inherited_delay=fs.Weibull(1.5, 630.0 / size * (1 - 0.6 * worn)),
            p_inherited=0.03 + 0.15 * worn,
            p_functional=0.9 - 0.7 * worn,
            inspection=fs.Price(120.0, time=0.25),
            preventive=fs.Price(500.0 + 500.0 * worn, time=0.5),
            minimal_repair=fs.Price(3000.0 + 9000.0 * worn, time=4.0 + 12.0 * worn),
            repair=repairs(state, 9000.0, 3.0),
            repair_failed=repairs(state, 16_000.0, 9.0),
            salvage=12_000.0 * (1 - worn) ** 2,
            salvage_failed=6000.0 * (1 - worn) ** 2,
            downtime=150.0,
            **(new if state == 0 else {}),
        )
        for state, worn in enumerate(wear)
    ]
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


def blend(weight: jax.Array, outcome: Any) -> jax.Array:
    """Both criteria in one function, so that they share one compilation."""
    return (1 - weight) * outcome.cost_rate - weight * outcome.availability


def main() -> None:
    model = gearbox()
    # `model.optimize()` would give the one best policy. A batch of control states gives the best
    # policy under each, to draw.
    levels, any_state = np.arange(1, 7), fs.Between(0, 5)
    space = fs.MultiLevel(levels, fs.Between(1, 12), restore=any_state, purchase=any_state)

    results = {}
    for name, weight in CRITERIA.items():
        best = model.optimize(space, objective=jax.tree_util.Partial(blend, weight))
        check = model.simulate(best.policy, key=jax.random.key(0), cycles=5000)
        best, check = jax.device_get((best, check))
        top = int(np.argmin(blend(weight, best.outcome)))
        results[name] = best, check, top
        policy, outcome = best.policy, best.outcome
        print(f"{name}: control state {levels[top]}, {policy.intervals[top]} intervals")
        print(f"  {outcome.cost_rate[top]:.2f} a day, available {outcome.availability[top]:.3%}")
        for state in range(levels[top], 7):
            ways = np.where(outcome.repaired[top, state], "repair", "replace")
            print(
                f"  state {state}: {ways[0]} to {policy.restore[top, state]} if working, "
                f"{ways[1]} to {policy.restore_failed[top, state]} if failed"
            )
    draw(levels, results)


def draw(levels: np.ndarray, results: dict[str, Any]) -> None:
    """Lines and bars are computed. Black marks are simulated, with two standard errors."""
    figure, ((cost, available), (exits, uptime)) = plt.subplots(
        2, 2, figsize=(10, 7.5), layout="constrained"
    )
    curves = [
        (cost, "cost_rate", "cost per day"),
        (available, "availability", "availability"),
        (uptime, "uptime", "days of production per cycle"),
    ]
    marks: dict[str, Any] = {"fmt": ".", "color": "black", "markersize": 4, "capsize": 2}
    for side, (name, (best, check, top)) in enumerate(results.items()):
        for axes, field, label in curves:
            values, colour = getattr(best.outcome, field), f"C{side}"
            axes.plot(levels, values, color=colour, label=f"best for {name}")
            axes.plot(levels[top], values[top], "*", color=colour, markersize=16)
            error = 2 * getattr(check.standard_error, field)
            axes.errorbar(levels, getattr(check.outcome, field), error, **marks)
            axes.set(xlabel="control state", ylabel=label)
        for failed, status in enumerate(["working", "failed"]):
            at = np.arange(7) - 0.3 + 0.4 * side + 0.2 * failed
            shares, label = best.outcome.p_exit[top, :, failed], f"{name}, {status}"
            exits.bar(at, shares, 0.2, color=f"C{side}", alpha=1 - failed / 2, label=label)
            simulated, error = (part.p_exit[top, :, failed] for part in vars(check).values())
            exits.errorbar(at[shares > 0], simulated[shares > 0], 2 * error[shares > 0], **marks)
    exits.set(xlabel="state in which a cycle ends", ylabel="probability under the optimum")
    exits.set_xlim(left=min(levels[top] for _, _, top in results.values()) - 0.6)
    exits.locator_params(axis="x", integer=True)
    cost.legend()
    exits.legend(loc="upper right")
    figure.suptitle("An invented gearbox (stars: the two optima; black: simulated)")
    figure.savefig("multi_state.png", dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
