"""The multi-state model's cost rate and its least value, as one would write them in NumPy.

It covers Weibull laws, one delay law per state, and a first unit bought in state 0. Fixed Gauss
rules integrate each stay, and policy iteration finds the restorations. It checks no error.
"""

from typing import Any

import jax
import numpy as np
from scipy import special


def gauss(size: int) -> tuple[np.ndarray, np.ndarray]:
    """A rule on (0, 1), crowded at both ends, where a Weibull density is not smooth."""
    nodes, weights = special.roots_sh_legendre(size)
    return nodes**2 * (3 - 2 * nodes), 6 * weights * nodes * (1 - nodes)


STAY, ONSET, CONVOLUTION = gauss(11), gauss(12), gauss(20)


def cdf(law: Any, t: np.ndarray) -> np.ndarray:
    return -np.expm1(-((t / law.scale) ** law.shape))


def pdf(law: Any, t: np.ndarray) -> np.ndarray:
    hazard = (t / law.scale) ** law.shape
    return law.shape / t * hazard * np.exp(-hazard)


def reach(law: Any) -> float:
    return law.scale * 18 ** (1 / law.shape)  # Survival to here is exp(-18), or 1.5e-8.


def stay_law(curve: Any, state: Any, t: np.ndarray) -> np.ndarray:
    """The `pdf` or `cdf` of the whole stay in a state."""
    span = np.minimum(t, reach(state.delay))
    delay, weights = span[:, None] * CONVOLUTION[0], CONVOLUTION[1]
    fresh = span * (pdf(state.delay, delay) * curve(state.onset, t[:, None] - delay) @ weights)
    return fresh + state.p_inherited * (curve(state.inherited_delay or state.delay, t) - fresh)


def inspection_ages(state: Any, counts: list[int]) -> list[np.ndarray]:
    """The equal-risk ages for each number of intervals, by Newton's method from a coarse table."""
    levels = np.concatenate([np.arange(1, count) / count for count in counts])
    grid = (reach(state.onset) + reach(state.delay)) * np.linspace(0.02, 1, 40) ** 2
    ages = np.interp(levels, stay_law(cdf, state, grid), grid)
    for _ in range(2):
        ages -= (stay_law(cdf, state, ages) - levels) / stay_law(pdf, state, ages)
    return [np.append(0.0, part) for part in np.split(ages, np.cumsum(np.subtract(counts, 1))[:-1])]


def stop(price: Any, rate: float, penalty: float = 0.0) -> tuple[float, float, float]:
    """A job's present cost with its downtime, its discounted length, and its discount factor."""
    if price is None:
        return 0.0, 0.0, 1.0
    share = 1.0 if price.due is None else price.instalments @ np.exp(-rate * price.due)
    length = price.time * special.exprel(-rate * price.time)
    return price.amount * share + penalty * length, length, 1 - rate * length


def stay(model: Any, index: int, ages: np.ndarray, rate: float) -> np.ndarray:
    """One stay's cost, length and arrivals by next state (working, then failed), all discounted."""
    state, test = model.states[index], model.diagnosis
    widths, end = np.diff(ages), reach(state.onset) + reach(state.delay)
    errors = test.time_error * widths
    tail = ages[-1] + (end - ages[-1]) * np.linspace(0, 1, 5 + 6 // len(ages)) ** 2
    kinks = np.concatenate([ages, ages[1:] - errors, ages[1:] + errors, tail, [state.warranty_age]])
    edges = np.unique(kinks.clip(0, end))
    t = (edges[:-1, None] + np.diff(edges)[:, None] * STAY[0]).ravel()
    dt = np.outer(np.diff(edges), STAY[1]).ravel()

    # acts[k]: a visible fault, read as a stop, is acted on at inspection k, and the stay ends at t.
    acts, known = np.zeros((len(ages), len(t))), np.zeros(len(t))
    hidden = state.p_inherited * pdf(state.inherited_delay or state.delay, t)
    onsets = ages[:-1, None] + widths[:, None] * ONSET[0]
    masses = (1 - state.p_inherited) * pdf(state.onset, onsets) * np.outer(widths, ONSET[1])
    for k, first in enumerate(np.searchsorted(t, ages)):
        if k > 0:
            hidden[first:] += pdf(state.delay, t[first:, None] - onsets[k - 1]) @ masses[k - 1]
        known += test.p_detect * hidden
        hidden *= 1 - test.p_detect
        margin = (ages[k + 1] - t[first:]) / max(errors[k], 1e-100) if k < len(widths) else 1.0
        acts[k, first:] = known[first:] * np.clip((1 + margin) / 2, 0, 1)
        known -= acts[k]
    acts *= dt

    look_cost, _, look_factor = stop(state.inspection, rate, state.downtime)
    act_cost, act_length, act_factor = stop(state.preventive, rate, state.downtime)
    clock = t + np.searchsorted(ages, t) * (state.inspection.time if state.inspection else 0.0)
    mass, chance = stay_law(pdf, state, t) * dt, model.transitions[index]
    works = chance * np.array([other.p_functional for other in model.states])
    averted = (chance - works) * test.p_visible * test.p_status
    needless = works * test.p_visible * (1 - test.p_status)
    alarm = averted.sum() + needless.sum()

    # Each pair is over all stays, then over those before the warranty age.
    discounts = np.exp(-rate * clock) * np.array([t > 0, t < state.warranty_age])
    ended, acted = discounts @ mass, discounts @ acts.sum(axis=0)
    working = works * ended[0] + ((averted + needless) * act_factor - needless) * acted[0]
    failed = (chance - works) * ended[0] - averted * acted[0]
    claims = (1 - works.sum()) * ended[1] + (alarm * act_factor - averted.sum()) * acted[1]

    steps = np.arange(len(ages))
    starts = np.exp(-rate * ages) * look_factor**steps
    put_off = alarm * ((acts.cumsum(axis=0) - acts) * (t > ages[:, None])).sum(axis=1)
    cost = look_cost * starts @ (1 - steps / len(ages) - (1 - act_factor) * put_off)
    cost += act_cost * alarm * look_factor * starts @ acts.sum(axis=1)
    cost -= stop(state.warranty_refund, rate)[0] * claims
    length = mass @ (clock * special.exprel(-rate * clock)) + alarm * acted[0] * act_length
    return np.concatenate([[cost, length], working, failed])


def restorations(model: Any, rate: float) -> np.ndarray:
    """The `stop` of the cheaper way to restore, by status, exit state and restored state."""
    size, priced = len(model.states), any(state.purchase for state in model.states)
    table = np.full((2, size, size, 3), [np.inf, 0.0, 0.0])
    for failed, old, new in np.ndindex(2, size, size - 1):
        source, target, offers = model.states[old], model.states[new], []
        repair = source.repair_failed if failed else None
        repair = source.repair if repair is None else repair
        if repair := repair.get(new) if isinstance(repair, dict) else repair:
            offers.append(stop(repair, rate, target.downtime))
        if target.purchase or not priced:
            salvage = stop((failed and source.salvage_failed) or source.salvage, rate)[0]
            cost, length, factor = stop(target.purchase, rate, target.downtime)
            offers.append((cost - salvage, length, factor))
        if offers:
            table[failed, old, new] = min(offers)
    return table


def solve(model: Any, controls: list[int], counts: list[int], restore: int | None) -> float:
    """The least cost rate over control states and counts, and over all maps unless given one."""
    model = jax.device_get(model)
    rate, states = float(model.discount_rate - model.inflation_rate), model.states[: max(controls)]
    ages = [inspection_ages(state, counts) for state in states]
    stays = np.array([[stay(model, i, at, rate) for at in row] for i, row in enumerate(ages)])
    patches = [[stop(to.minimal_repair, rate, old.downtime) for to in states] for old in states]
    table, least = restorations(model, rate), np.inf
    for control in controls:
        own, patch = stays[:control].swapaxes(0, 1), np.array(patches)[:control, :control]
        arrivals = own[..., 2:].reshape(len(counts), control, 2, -1)
        working, failed = arrivals[:, :, 0, :control], arrivals[:, :, 1, :control]
        exits = arrivals[..., control:].reshape(len(counts), control, -1)
        inner = own[..., :2] + np.einsum("kij,ijc->kic", failed, patch[..., :2])
        onward = np.eye(control) - working - failed * patch[..., 2]
        offers = table[:, control:, :control].reshape(-1, control, 3)
        choice = np.full((len(counts), len(offers)), restore or 0)
        for _ in range(50):
            # A state's present cost is gain / rate + bias. State 0 has no bias, so the gain takes
            # its column and is the cost rate. These equations hold at a rate of 0 too.
            chosen = offers[np.arange(len(offers)), choice]
            totals = inner + exits @ chosen[..., :2]
            matrix = onward - exits @ (chosen[..., 2:] * np.eye(control)[choice])
            matrix[..., 0] = totals[..., 1]
            bias = np.linalg.solve(matrix, totals[..., :1]).swapaxes(1, 2)
            gain, bias[..., 0] = bias[..., :1].copy(), 0.0
            better = (offers[..., 0] - gain * offers[..., 1] + bias * offers[..., 2]).argmin(axis=2)
            if restore is not None or (better == choice).all():
                break
            choice = better
        least = np.minimum(least, gain.min())
    return float(least)


def cost_rate(model: Any, control_state: int, intervals: int, restore: int) -> float:
    """The cost rate of an `fs.MultiState` when every cycle ends with a restoration to `restore`."""
    return solve(model, [control_state], [intervals], restore)


def least_cost_rate(model: Any, most_intervals: int = 12) -> float:
    """The least cost rate over control states, numbers of intervals and restoration maps."""
    return solve(model, [*range(1, len(model.states))], [*range(1, most_intervals + 1)], None)
