"""An independent reference: each fault kind's full generator, integrated by SciPy."""

import functools
import itertools

import numpy as np
from scipy import integrate

FREE, HIDDEN, REPAIR = range(3)
ANY_TEST, PROOF_TEST, OVERHAUL, DIAGNOSIS = range(4)


class Group:
    """Channels are dicts of `hazard`, a function, and the other fields of `Channel`."""

    def __init__(self, channels, needed, betas, interval, partial_tests, staggered):
        self.channels, self.needed, self.betas, n = channels, needed, betas, len(channels)
        self.states = np.array(list(itertools.product(range(3), repeat=n)))
        self.down = (self.states > 0) @ (1 << np.arange(n))
        self.gap, self.every = interval / (partial_tests + 1), partial_tests + 1
        self.proofs = interval * (np.arange(1, n + 1) / n if staggered else np.ones(n))
        self.moves = functools.cache(self.moves)

    def moves(self, channels, before, after):
        """The matrix that takes these channels from one state to another."""
        chosen = np.isin(np.arange(len(self.channels)), channels) & (self.states == before)
        target = np.where(chosen, after, self.states) @ 3 ** np.arange(len(self.channels))[::-1]
        return np.eye(len(target))[target].T

    def rates(self, t):
        rows = []
        for one in self.channels:
            shares = np.diff([0, one["partial_coverage"], one["coverage"], 1])
            rows.append([*shares * one["hazard"](t), one["detected_rate"]])
        common = np.min(rows, axis=0) * np.repeat(self.betas, [3, 1])
        return rows - common, common

    def slopes(self, t, laws):
        """The laws' derivatives, the chance of being down, the failure rate and the cost rate."""
        (single, common), change, n = self.rates(t), np.zeros_like(laws), len(self.channels)
        for kind, law in enumerate(laws):
            struck = REPAIR if kind == DIAGNOSIS else HIDDEN
            change[kind] = common[kind] * (self.moves(tuple(range(n)), FREE, struck) @ law - law)
            for i, one in enumerate(self.channels):
                change[kind] += single[i, kind] * (self.moves((i,), FREE, struck) @ law - law)
                own = kind == DIAGNOSIS and "detected_repair_time" in one
                time = one["detected_repair_time" if own else "repair_time"]
                change[kind] += (self.moves((i,), REPAIR, FREE) @ law - law) / time
        sets, union = np.arange(2**n), np.eye(2**n)[0]
        for law in laws:
            union = np.bincount((sets[:, None] | self.down).ravel(), np.outer(union, law).ravel())
        up = (sets[:, None] >> np.arange(n)) & 1 == 0
        spare = up.sum(axis=1) - self.needed
        failing = (spare >= 0) * common[:3].sum() + (spare == 0) * (up @ single[:, :3].sum(axis=1))
        prices = [one["detected_rate"] * one["repair_cost"] for one in self.channels]
        cost = laws[DIAGNOSIS] @ (self.states == FREE) @ prices
        return change, union @ (spare < 0), union @ failing, cost

    def tests(self, end):
        for i, first in enumerate(self.proofs):
            for k in range(-self.every, int(end / self.gap) + 1):
                if 1e-9 * end < (t := first + k * self.gap) < (1 - 1e-9) * end:
                    yield t, i, k % self.every == 0

    def test(self, laws, i, proof):
        """Make a test, and give its cost."""
        one = self.channels[i]
        cost = one["test_cost" if proof else "partial_test_cost"]
        for kind in (ANY_TEST, PROOF_TEST)[: 1 + proof]:
            cost += one["repair_cost"] * laws[kind] @ (self.states[:, i] == HIDDEN)
            laws[kind] = self.moves((i,), HIDDEN, REPAIR) @ laws[kind]
        return cost


def by_markov_chains(groups, overhaul, overhaul_cost, discount_rate):
    """The outcome's fields."""
    cuts = np.cumsum([4 * len(group.states) for group in groups])

    def slopes(t, y):
        parts = zip(groups, np.split(y, cuts), strict=False)
        found = [group.slopes(t, laws.reshape(4, -1)) for group, laws in parts]
        down, pfh, cost = np.array([one[1:] for one in found]).T
        others = [np.prod(np.delete(1 - down, g)) for g in range(len(groups))]
        totals = [1 - np.prod(1 - down), pfh @ others, cost.sum() * np.exp(-discount_rate * t)]
        return np.concatenate([*(one[0].ravel() for one in found), down, totals])

    y = np.concatenate([np.tile(np.eye(len(group.states))[0], 4) for group in groups])
    y, now, peak = np.append(y, np.zeros(len(groups) + 3)), 0.0, 0.0
    tests = sorted((t, g, i, p) for g, one in enumerate(groups) for t, i, p in one.tests(overhaul))
    for t, g, i, proof in [*tests, (overhaul, None, None, None)]:
        if t > now:
            # The square softens a hazard that is singular at age 0.
            y = integrate.solve_ivp(
                lambda v, y: 2 * v * slopes(v * v, y),
                np.sqrt([now + 1e-30, t]),
                y,
                "DOP853",
                rtol=1e-10,
                atol=1e-13,
            ).y[:, -1]
        now, peak = t, max(peak, slopes(t, y)[-3])
        if g is not None:
            laws = np.split(y, cuts)[g].reshape(4, -1)
            y[-1] += groups[g].test(laws, i, proof) * np.exp(-discount_rate * t)
    worth = np.exp(-discount_rate * overhaul)
    return {
        "unavailability": y[-3] / overhaul,
        "pfh": y[-2] / overhaul,
        "peak_unavailability": peak,
        "group_unavailability": y[cuts[-1] : -3] / overhaul,
        "cost_rate": (y[-1] + overhaul_cost * worth) * discount_rate / (1 - worth),
    }
