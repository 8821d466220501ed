"""Tests of what readings show before any fit: which way wear goes, and whether it is steady.

Each unit's readings are regressed on its clock, or its steps on their spans. A test adds one term
to that regression, and turns Student's t for the term into a normal score. The fleet's score is
the sum of the units' over the root of their number (Stouffer, 1949). All of it runs in NumPy, on
tables that have a row for each unit and are padded with NaN.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, ndtri, polygamma, stdtr, xlogy

from .._base.input_warnings import warn
from .._base.tracing import float_info
from .matching import Units, name_units

# At most this share of the data sets with steady wear gets a warning. Half of it goes to the tests
# of the units, and half to those of the fleet.
_FALSE_ALARMS = 0.01
# A scatter below this many roundings of the readings is none.
ROUNDINGS = 8
# Beyond this a score only says "certain", and one unit must not outvote a fleet.
_CERTAIN = 8.0
# A term that is this close to the straight line, relative to its size, tests nothing.
_COLLINEAR = 1e-9
# Fewer units cannot show whether their scatters are alike.
_FEWEST_ALIKE = 8
# The units' log variances are taken to differ by at least this variance, or 11 % in their roots.
_LEAST_UNLIKE = 0.05
# A few steps seldom hold one of the largest bursts, so they show about half of the skewness.
_UNSEEN_SKEW = 2.0


class Scores(NamedTuple):
    """Normal scores of one term, for each unit and for the fleet. NaN where there is no test."""

    units: np.ndarray
    fleet: float


class Trends:
    """Each unit's least-squares line through its `values` on its `clocks`.

    Args:
        clocks: The clock time of each reading.
        values: The readings, without replicates if `steps` is given.
        noise: The standard deviation of their errors, if it is known.
        steps: For wear that accrues in independent steps, the variance of each in units of
            `noise`². It is None for a line whose readings have independent errors.
        skew: The skewness of each step, if it is known.
        fitted: Whether the clocks are a power of the age that was fitted to these values.
    """

    def __init__(
        self,
        clocks: np.ndarray,
        values: np.ndarray,
        noise: np.ndarray | None = None,
        steps: np.ndarray | None = None,
        skew: np.ndarray | None = None,
        fitted: bool = False,
    ) -> None:
        self.clocks, self.noise, self.steps, self.skew = clocks, noise, steps, skew
        self.read = ~np.isnan(clocks + values)
        self.line = _unit_length(self._whitened(clocks))
        wear = self._whitened(values)
        self.slope = np.sum(self.line * wear, axis=-1)
        self.terms = [self.line]
        if fitted:
            # To first order, a change in the power adds this term.
            term = self._whitened(xlogy(clocks, clocks))
            self.terms.append(_unit_length(self._unexplained(term)))
        self.misses = self._unexplained(wear)
        self.squares = np.sum(self.misses**2, axis=-1)
        self.freedom = self.read.sum(axis=-1) - 1 - len(self.terms)
        if steps is not None and skew is None and np.sum(self.freedom > 1) >= _FEWEST_ALIKE:
            cubes = np.sum(_unit_length(self.misses) ** 3, axis=-1) * np.sqrt(self.freedom.clip(0))
            self.skew = _UNSEEN_SKEW * np.abs(cubes[self.freedom > 1].mean())

        rounding = ROUNDINGS * float_info().eps * np.abs(values).max(-1, where=self.read, initial=0)
        weight = 1.0 if steps is None else 1 / steps.min(axis=-1, where=steps > 0, initial=np.inf)
        self.rounding = np.maximum(weight * rounding**2, np.finfo(float).tiny)
        # Rounding to the gauge's last digit is an error too, even where it leaves a perfect fit.
        changes = np.diff(np.unique(np.append(np.abs(np.diff(values)), 0.0)))
        digit = changes.min(where=changes > rounding.max(), initial=np.inf)
        self.coarseness = self.rounding + weight * (digit**2 / 12 if digit < np.inf else 0.0)

    def _whitened(self, table: np.ndarray) -> np.ndarray:
        """A term without the unit's level, and with independent errors of equal size."""
        if self.steps is not None:
            counted = self.read[:, 1:] & (self.steps > 0)
            return np.where(counted, np.diff(table) / np.sqrt(np.where(counted, self.steps, 1)), 0)
        count = np.maximum(self.read.sum(axis=-1, keepdims=True), 1)
        # Counting from the first entry makes a constant term vanish exactly.
        table = np.where(self.read, table - table[:, :1], 0.0)
        return np.where(self.read, table - table.sum(axis=-1, keepdims=True) / count, 0.0)

    def _unexplained(self, table: np.ndarray) -> np.ndarray:
        for term in self.terms:
            table = table - np.sum(table * term, axis=-1, keepdims=True) * term
        return table

    def rising(self) -> Scores:
        """The scores of the slopes."""
        effect = np.where(self.line.any(axis=-1), self.slope, np.nan)
        return self._scores(effect, self.squares, self.freedom, self.rounding)

    def bends(self) -> list[Scores]:
        """The scores of a parabola, and of a new rate over the last 1, 2, 4, ... steps."""
        clocks = np.where(self.read, self.clocks, -np.inf)
        # How many distinct ages come after each reading.
        moves = np.pad(clocks[:, 1:] > clocks[:, :-1], [(0, 0), (0, 1)])
        later = moves[:, ::-1].cumsum(axis=-1)[:, ::-1]
        since = self.clocks - self.clocks[:, :1]
        terms, recent = [since**2], 1
        while 2 * recent <= later.max():
            knee = since.max(axis=-1, where=later >= recent, initial=0.0, keepdims=True)
            terms.append(np.maximum(since - knee, 0.0) * (2 * recent <= later[:, :1]))
            recent *= 2
        return [self._bend(term) for term in terms]

    def _bend(self, term: np.ndarray) -> Scores:
        term = self._unexplained(_unit_length(self._whitened(term)))
        tested = (np.sum(term**2, axis=-1) > _COLLINEAR**2) & (self.freedom > 0)
        term = _unit_length(term)
        effect = np.where(tested, np.sum(term * self.misses, axis=-1), np.nan)
        rest, freedom = self.squares - effect**2, self.freedom - 1
        units, fleet = self._scores(effect, rest, freedom, self.coarseness)
        # Bursts skew the units' scores, but leave the sum of their effects without bias.
        variance = np.where(freedom > 0, rest / np.maximum(freedom, 1), effect**2) + self.coarseness
        if self.noise is not None:
            variance = np.maximum(variance * (freedom > 0), self.noise**2)
        plain = np.nansum(effect) / np.sqrt(variance.sum(where=tested) or 1.0)
        fleet = float(np.median([0.0, fleet, plain]))
        if self.skew is not None:
            # The cube root of Wilson and Hilferty (1931) makes a gamma variable nearly normal.
            skew = np.sum(np.abs(term) ** 3 * np.nan_to_num(self.skew), axis=-1) + _COLLINEAR
            normal = 6 / skew * (np.cbrt(1 + skew * np.abs(units) / 2) - 1) + skew / 6
            units = np.clip(units, -normal, normal)
        return Scores(units, fleet if tested.sum() > 1 else np.nan)

    def _scores(
        self, effect: np.ndarray, squares: np.ndarray, freedom: np.ndarray, least: np.ndarray
    ) -> Scores:
        """For an `effect` that has the variance of one error, of which `squares` are the rest."""
        tested = ~np.isnan(effect)
        freedom = np.where(tested, np.maximum(freedom, 0), 0)
        variance = np.where(freedom > 0, np.maximum(squares / np.maximum(freedom, 1), least), least)
        if self.noise is not None:
            own = units = effect / np.sqrt(np.maximum(variance, self.noise**2))
        else:
            # A unit without a scatter of its own still votes with its sign.
            sign = np.sign(effect) * (effect**2 > self.rounding)
            own = np.where(freedom > 0, _normal_score(effect, variance, freedom), sign)
            units = _normal_score(effect, *_moderated(variance, freedom))
        votes = np.clip(own[tested], -_CERTAIN, _CERTAIN)
        return Scores(units, votes.sum() / np.sqrt(max(len(votes), 1)))


def _unit_length(rows: np.ndarray) -> np.ndarray:
    length = np.linalg.norm(rows, axis=-1, keepdims=True)
    return rows / np.where(length > 0, length, 1.0)


def _normal_score(effect: np.ndarray, variance: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    return -np.sign(effect) * ndtri(stdtr(freedom, -np.abs(effect) / np.sqrt(variance)))


def _moderated(variance: np.ndarray, freedom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's variance and degrees of freedom, with what the other units add (Smyth, 2004).

    The more alike the units' scatters are, the more they add.
    """
    half = freedom[freedom > 0] / 2
    if len(half) < _FEWEST_ALIKE:
        return variance, freedom
    logs = np.log(variance[freedom > 0]) - digamma(half) + np.log(half)
    # Two standard errors are added, so that a small fleet does not seem alike by chance.
    unlike = logs.var(ddof=1) * (1 + np.sqrt(8 / len(half))) - polygamma(1, half).mean()
    prior = min(1 / max(unlike, _LEAST_UNLIKE) + 0.5, half.sum())
    usual = np.exp(logs.mean() + digamma(prior) - np.log(prior))
    return (2 * prior * usual + freedom * variance) / (2 * prior + freedom), 2 * prior + freedom


def critical_score(tests: int) -> float:
    """The score beyond which one of so many two-sided tests is significant, by Bonferroni."""
    return -float(ndtri(_FALSE_ALARMS / 4 / max(tests, 1)))


def warn_of_bends(trends: Trends, toward: np.ndarray | float, units: Units, advice: str) -> None:
    """Warn of wear that is not steady on its clock. `toward` is the sign of its direction."""
    bends = trends.bends()
    own = np.array([toward * bend.units for bend in bends])
    pooled = np.array([np.mean(toward) * bend.fleet for bend in bends])
    own, pooled = (x / critical_score(np.sum(~np.isnan(x))) for x in (own, pooled))
    faster = np.any(own > 1, axis=0)
    findings = (
        (faster, np.any(pooled > 1), "speeds up", "too long"),
        (np.any(own < -1, axis=0) & ~faster, np.any(pooled < -1), "slows down", "too short"),
    )
    for chosen, in_fleet, change, error in findings:
        whose = ["the fleet as a whole"] * bool(in_fleet)
        whose += [name_units(units, chosen)] if chosen.any() else []
        if whose:
            warn(
                f"the wear of {' and of '.join(whose)} {change}: the readings curve, or their rate "
                f"has changed of late. The remaining life is then {error}. {advice}"
            )


def merged(times: np.ndarray, *tables: np.ndarray) -> list[np.ndarray]:
    """The tables with the mean of each unit's replicates at an age in place of them."""
    read = ~np.isnan(times)
    places = np.cumsum(np.diff(times, prepend=times[:, :1]) > 0, axis=-1)
    cells = (times.shape[-1] * np.arange(len(times))[:, None] + places)[read]
    totals = np.zeros((1 + len(tables), *times.shape))
    for index, table in enumerate((np.ones(times.shape), *tables)):
        np.add.at(totals.ravel(), index * times.size + cells, table[read])
    return list(totals[1:] / np.where(totals[0] > 0, totals[0], np.nan))
