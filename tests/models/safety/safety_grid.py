"""An independent reference: every plan of a dense grid, from the closed form for instant repair."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

OVERHAUL, BETA, MOST_TESTS = 87600.0, 0.1, 40


class Group(NamedTuple):
    needed: int
    of: int
    shape: float
    scale: float
    coverage: float
    test_cost: float

    def risks(self, time, interval):
        """The chance of being down just before a time, and the rate of going down then."""
        tested = interval * np.floor(time / interval * (1 - 1e-12))
        now, then = ((age / self.scale) ** self.shape for age in (time, tested))
        exposure = now - self.coverage * then
        works, spared = np.exp(-(1 - BETA) * exposure), np.exp(-BETA * exposure)
        exactly = [
            spared * special.comb(self.of, k) * works**k * (1 - works) ** (self.of - k)
            for k in range(self.needed, self.of + 1)
        ]
        up, hazard = sum(exactly), self.shape * now / time
        return 1 - up, hazard * (BETA * up + (1 - BETA) * self.needed * exactly[0])


def draw(rng, votes, ageing):
    """Groups with these votes, and a risk of the same order in each."""
    groups = []
    for needed, of in votes:
        shape = rng.uniform(1.5, 4) if ageing else 1.0
        scale = OVERHAUL / (10 ** rng.uniform(-1.7, -0.7) / (10 if needed == of else 1)) ** (
            1 / shape
        )
        groups.append(
            Group(needed, of, shape, scale, rng.uniform(0.8, 0.99), 10 ** rng.uniform(2, 3.3))
        )
    return groups


def every_plan(groups, points, discount_rate=1e-15):
    """The outcome's fields, with an axis for each group's intervals."""
    counts = np.append(np.arange(1, MOST_TESTS + 1), np.geomspace(1.01, MOST_TESTS, points))
    intervals, size = OVERHAUL / counts[:, None], len(groups)
    edges = np.minimum(intervals * np.arange(MOST_TESTS + 1), OVERHAUL)
    made = edges[:, 1:] < OVERHAUL * (1 - 1e-12)
    worth = np.sum(made * np.exp(-discount_rate * edges[:, 1:]), axis=1)
    worth *= discount_rate / -np.expm1(-discount_rate * OVERHAUL)

    def along(values, *axes):
        """The values, with their first axes in the places of some groups."""
        padded = np.expand_dims(values, tuple(range(len(axes), size)))
        return np.moveaxis(padded, range(len(axes)), axes)

    # Each group's own means are exact. A plain grid of times gives the small rest.
    nodes, weights = np.polynomial.legendre.leggauss(12)
    widths, times = np.diff(edges)[..., None], OVERHAUL * (np.arange(1500) + 0.5) / 1500
    ages = edges[:, :-1, None] + widths * (nodes + 1) / 2
    own = [
        np.sum(widths * weights * g.risks(ages, intervals[..., None]), (2, 3)) / 2 / OVERHAUL
        for g in groups
    ]
    curves = [np.array(g.risks(times, intervals)) for g in groups]
    rest = [exact - curve.mean(axis=2) for exact, curve in zip(own, curves, strict=True)]

    def mean(factors):
        *first, last = factors
        return functools.reduce(lambda a, b: a[..., None, :] * b, first) @ last.T / times.size

    ups = [1 - curve[0] for curve in curves]
    down = 1 - mean(ups) + sum(along(one[0], g) for g, one in enumerate(rest))
    pfh = sum(
        mean([*ups[:g], curves[g][1], *ups[g + 1 :]]) + along(rest[g][1], g) for g in range(size)
    )
    peak = 0.0
    for g, group in enumerate(groups):
        for tests in edges.T[1:]:
            up = along(1 - group.risks(tests, intervals[:, 0])[0], g)
            for h in set(range(size)) - {g}:
                up = up * along(1 - groups[h].risks(tests, intervals)[0], h, g)
            peak = np.maximum(peak, 1 - up)
    cost = sum(along(g.of * g.test_cost * worth, axis) for axis, g in enumerate(groups))
    return {"cost_rate": cost, "unavailability": down, "peak_unavailability": peak, "pfh": pfh}
