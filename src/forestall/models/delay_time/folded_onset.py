"""The onset's density, summed over the intervals of a periodic plan, as a function of the wait.

The first intervals hold the density's singularity at age 0 and any narrow feature, and are
evaluated wherever a panel asks. The rest, however many, add up to something so smooth that a
polynomial through eight points stands for it. The border moves out until that is true.

Under a discount each interval is weighted by the worth of its start, in the totals too.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre, polynomial

from ..._base.tracing import by_precision
from ..._numerics.panels import Panel
from ..._numerics.polynomials import apply_rule, to_legendre
from ..._numerics.series import sum_series
from ..._numerics.special import chance_power, one_minus_exp
from ...decisions.errors import is_constant
from ...laws import Weibull
from .._onset import Onset
from .defect import negligible, truncation
from .unit import Unit

_NODES = 8
_MAX_NEAR = 1 << 20
# Far intervals per step of their sum. Rows of 32 points vectorise far better than rows of 8.
_GROUP = 4


class _Totals(NamedTuple):
    """Over some intervals: a sound unit's inspections, the probability of a false alarm, and
    the probability of passing those and all earlier inspections."""

    inspections: Array
    p_false_alarm: Array
    passed: Array


class FoldedOnset(NamedTuple):
    """`near` intervals, and for the later ones a polynomial density in 2 wait / interval - 1."""

    near: Array
    far_density: Array
    far_inspections: Array
    totals: _Totals
    converged: Array

    def on(self, panel: Panel, unit: Unit, interval: Array) -> Onset:
        """The sum over all intervals, at a panel's points."""

        def add_interval(state: tuple[Array, Array, Onset]) -> tuple[Array, Array, Onset]:
            index, passed, total = state
            here = Onset.of(unit.onset, index * interval + panel.remainder, passed)
            passed *= unit.worth(1 - unit.false_alarm_at((index + 1) * interval), interval)
            return index + 1, passed, jax.tree.map(jnp.add, total, here)

        place = panel.offset * (2 / interval) - 1
        far_density = jnp.polyval(self.far_density[::-1], place, unroll=_NODES)
        rising = self.far_density / np.arange(1.0, _NODES + 1)
        far_mass = place * jnp.polyval(rising[::-1], place, unroll=_NODES)
        far_mass += jnp.sum(rising * (-1.0) ** np.arange(_NODES))
        sound, mass = self.far_inspections + far_mass / 2, (far_mass[-1] - far_mass[0]) / 2
        start = (
            jnp.zeros(()),
            jnp.ones(()),
            Onset(far_density / interval, sound, mass, jnp.abs(self.far_density[0])),
        )
        return jax.lax.while_loop(lambda state: state[0] < self.near, add_interval, start)[2]


def fold_onset(unit: Unit, interval: Array, count: Array) -> FoldedOnset:
    """Fold the first `count` intervals."""

    def pass_inspection(state: tuple[Array, _Totals]) -> tuple[Array, _Totals]:
        index, (inspections, p_false_alarm, passed) = state
        age = (index + 1) * interval
        sound, alarm = passed * unit.onset.sf(age), unit.false_alarm_at(age)
        totals = inspections + sound, p_false_alarm + alarm * sound
        return index + 1, _Totals(*totals, unit.worth(passed * (1 - alarm), interval))

    def move_border(
        state: tuple[_Totals, FoldedOnset, Array],
    ) -> tuple[_Totals, FoldedOnset, Array]:
        totals, folded, running = state
        # A lane that idles in a batch must not keep the others waiting.
        left = jnp.where(running, count, 0.0)
        near = jnp.minimum(jnp.maximum(2 * folded.near, 2.0), left)
        near += jnp.where(jnp.isinf(left), 0.0, (left - near) % _GROUP)
        _, totals = jax.lax.while_loop(
            lambda s: s[0] < near, pass_inspection, (folded.near, totals)
        )
        folded, summed = _fold_far(unit, interval, near, left, totals)
        return totals, folded, summed & ~folded.converged & (near < _MAX_NEAR)

    zero = jnp.zeros(())
    nothing = _Totals(zero, zero, zero + 1)
    start = (nothing, FoldedOnset(zero, jnp.zeros(_NODES), zero, nothing, count == 0), count > 0)
    return jax.lax.while_loop(lambda state: state[2], move_border, start)[1]


def _fold_far(
    unit: Unit, interval: Array, near: Array, count: Array, before: _Totals
) -> tuple[FoldedOnset, Array]:
    """Fold the intervals from `near` on, and say whether their sum converged at all."""
    onset, constant = unit.onset, is_constant(unit.false_alarm)
    shares, checks, powers = _rule()
    group = _GROUP if constant else 1
    offsets = jnp.asarray((np.arange(group)[:, None] + 1 - shares).ravel(), float)

    def alarm(index: Array) -> Array:
        return unit.false_alarm_at((near + index + 1) * interval)

    def term(index: Array) -> tuple[Array, ...]:
        ages = (near + group * index + offsets) * interval
        density, sound, _ = onset.pdf_sf_cdf(ages)
        # Survival is needed at the inspections only. A Weibull density brings it along for free.
        sound = sound[::_NODES] if type(onset) is Weibull else onset.pdf_sf_cdf(ages[::_NODES])[1]
        return (density, sound) if constant else (density, sound, alarm(index) * sound[0])

    def guide(index: Array) -> tuple[Array, Array]:
        return onset.pdf_sf_cdf((near + group * index) * interval)[1:]

    def rest_is_negligible(
        terms: Array, last: tuple[Array, ...], total: tuple[Array, ...]
    ) -> Array:
        # What is left could fall on any wait, and carries at least as many intervals again.
        left, least = last[1][-1], interval * jnp.minimum(total[0][0], total[0][_NODES - 1])
        small = left <= jnp.isinf(count) * truncation() * least + negligible()
        return small & (left * terms <= truncation() * (near / group + total[1][0]))

    def passes(intervals: int) -> Array:
        share = (1 - unit.false_alarm) ** intervals
        return share if unit.rate is None else unit.worth(share, intervals * interval)

    log_keep = group * jnp.log1p(-unit.false_alarm) if constant else None
    if log_keep is not None and unit.rate is not None:
        log_keep -= group * unit.rate * interval
    series = sum_series(
        term,
        keep=passes(group) if constant else lambda index: unit.lost_share(alarm(index), interval),
        log_keep=log_keep,
        guide=guide,
        negligible=rest_is_negligible,
        count=(count - near) / group,
    )
    passing = [passes(i) for i in range(group)] if constant else [1.0]
    density = interval * sum(map(jnp.multiply, passing, series.total[0].reshape(group, _NODES)))
    inspections = jnp.asarray(sum(map(jnp.multiply, passing, series.total[1])))
    p_false_alarm = unit.false_alarm * inspections if constant else series.total[2]

    # The polynomial must have settled, and must hold all the probability that entered.
    entered, left = onset.sf((near + group * series.terms * jnp.arange(2)) * interval)
    mass, top, second = apply_rule(checks, jax.lax.stop_gradient(density))
    lost = p_false_alarm
    if unit.rate is not None:
        lost += (inspections - p_false_alarm) * one_minus_exp(unit.rate * interval)
    misfit = jnp.abs(entered - series.weight * left - lost - mass)
    least, rounding = density.min(), by_precision(1e-13, 2e-5)
    smooth = (
        jnp.abs(top) + jnp.abs(second) / 10
        <= 10 * truncation() * least + rounding * mass + negligible()
    )
    smooth &= misfit <= truncation() * least + rounding * entered + negligible()

    # Two jumps can fold onto one wait and cancel there, but their derivatives do not.
    smooth &= _largest_jump(unit, interval, near, count) <= truncation() * least + negligible()

    passed = before.passed
    totals = _Totals(
        before.inspections + passed * inspections,
        before.p_false_alarm + passed * p_false_alarm,
        passed * series.weight,
    )
    polynomial = passed * apply_rule(powers, density)
    converged = smooth & series.converged
    return FoldedOnset(near, polynomial, passed * inspections, totals, converged), series.converged


def _largest_jump(unit: Unit, interval: Array, near: Array, count: Array) -> Array:
    """A bound on the steps of the folded density that the intervals from `near` on hold."""
    points = jax.lax.stop_gradient(unit.onset.density_breakpoints())
    if not points.size:
        return jnp.zeros(())
    number = points / interval
    ahead = (number >= near) & (number <= count) & (points < jnp.inf)
    sides = jnp.where(ahead, points, 1.0) * (1 + by_precision(1e-12, 1e-6) * np.array([[-1], [1]]))
    passing = 1 - unit.false_alarm if is_constant(unit.false_alarm) else jnp.ones(())
    weight = chance_power(passing, jnp.where(ahead, number - near, 0.0))
    step = jnp.abs(jnp.diff(unit.onset.pdf(sides), axis=0)[0])
    return jnp.max(jnp.where(ahead, weight * step * interval, 0.0))


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Radau nodes on [0, 1), and the maps from values there to the mean with the two top
    Legendre coefficients, and to the coefficients of powers."""
    nodes = legendre.legroots([0] * (_NODES - 1) + [1, 1]).real
    nodes[0] = -1.0
    coefficients = to_legendre((nodes + 1) / 2)
    powers = np.linalg.inv(polynomial.polyvander(nodes, _NODES - 1))
    return (nodes + 1) / 2, coefficients[[0, -1, -2]], powers
