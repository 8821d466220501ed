"""Periodic inspection, with the onset's intervals folded onto one.

A defect's fate depends only on its wait for the first inspection, if the miss probability does
not depend on the unit's age and the replacement age is out of reach. The sum over the onset's
intervals and the sum over missed inspections are then separate, so the work is linear in the
number of inspections at worst.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ..._numerics.panels import Panel, Piece, integrate_panels
from ..._numerics.series import sum_series
from ...decisions.errors import is_constant
from .defect import Fate, follow_defect, negligible, periodic_escape, truncation
from .onset import Onset, integrate_fate, weigh
from .unit import Cycle, Unit


def folded_cycle(unit: Unit, interval: Array, count: Array) -> tuple[Cycle, Array, Array]:
    """The share of a cycle that the first `count` intervals hold.

    Also gives the probability of no false alarm in them, and whether it converged.
    """
    # Where a density jumps, in terms of the wait.
    points = jnp.concatenate([-unit.onset._breakpoints(), unit.delay._breakpoints()])
    cuts = points - interval * jnp.floor(points / interval)
    integrate = _constant_miss if is_constant(unit.miss) else _fading_miss
    cycle, (inspections, p_false_alarm, passed), converged = integrate(unit, interval, count, cuts)
    cycle = cycle._replace(inspections=cycle.inspections + inspections, p_false_alarm=p_false_alarm)
    return cycle, jnp.where(count > 0, passed, 1.0), converged


def _fold_onset(unit: Unit, interval: Array, count: Array, panel: Panel) -> tuple[Onset, Array]:
    """The onset summed over intervals. With it, for a panel at zero wait: the inspections of a
    sound unit, the probability of a false alarm, and that of passing all these inspections."""
    onset, constant = unit.onset, is_constant(unit.false_alarm)

    def alarm(index: Array) -> Array:
        return unit.false_alarm_at((index + 1) * interval)

    def term(index: Array) -> tuple[Array, ...]:
        age = index * interval + panel.remainder
        density, sound = onset.pdf(age), onset.sf(age)
        return (density, sound) if constant else (density, sound, alarm(index) * sound[0])

    def rest_is_negligible(terms: Array, last: tuple[Array, ...], total: tuple[Array, ...]) -> Array:
        # What is left could fall on any wait, and it carries at least `terms` intervals of uptime.
        left, least = last[1][0], interval * total[0][1:-1].min()
        endless = jnp.isinf(count)
        small = left <= endless * truncation() * least + negligible()
        return small & (left * terms <= truncation() * total[1][-1])

    series = sum_series(
        term,
        keep=1 - unit.false_alarm if constant else lambda index: 1 - alarm(index),
        log_keep=jnp.log1p(-unit.false_alarm) if constant else None,
        guide=lambda index: (onset.sf(index * interval), onset.cdf(index * interval)),
        negligible=rest_is_negligible,
        count=count,
    )
    density, sound = series.total[:2]
    p_false_alarm = unit.false_alarm * sound[0] if constant else series.total[2]
    sound *= jnp.where(series.converged, 1.0, jnp.nan)
    return Onset(density, sound), jnp.stack([sound[0], p_false_alarm, series.weight])


def _constant_miss(
    unit: Unit, interval: Array, count: Array, cuts: Array
) -> tuple[Cycle, Array, Array]:
    def piece(panel: Panel) -> Piece:
        onset, at_zero = _fold_onset(unit, interval, count, panel)
        inspections, p_failure = periodic_escape(unit, interval, panel.offset)
        fates = jnp.stack([inspections, p_failure])
        values, errors = weigh(panel, onset, fates, jnp.stack([inspections, onset.sound * p_failure]))
        hidden = panel.hidden_step(jnp.ones_like(inspections), inspections)
        at_end = jnp.append(fates[:, -1], onset.sound[-1])
        extras = jnp.concatenate([at_zero * panel.is_first, at_end * panel.is_last])
        return Piece(values, errors.at[2].add(hidden), extras)

    total, converged = integrate_panels(
        piece,
        span=interval,
        cuts=cuts,
        floor=negligible() * jnp.array([1, 1, interval, interval, 1]),
        extras=6,
        smooth=unit.is_smooth(),
        active=count > 0,
    )
    p_born_defective = unit.onset.cdf(jnp.zeros(())) * (count > 0)
    inspections, p_failure = total.values[:2] + p_born_defective * total.extras[3:5]
    p_detected = (1 - unit.miss) * inspections

    # Integrating by parts gives the uptime from the same sums, with no integral over the delay.
    intervals_begun = total.extras[5] + p_born_defective
    reach = (1 - unit.miss) * intervals_begun + unit.miss * (p_detected + p_failure)
    uptime = total.values[3] + reach * total.values[2]
    cycle = Cycle.empty()._replace(
        p_detected=p_detected, p_failure=p_failure, inspections=inspections, uptime=uptime
    )
    return cycle, total.extras[:3], converged


def _fading_miss(
    unit: Unit, interval: Array, count: Array, cuts: Array
) -> tuple[Cycle, Array, Array]:
    delay_integral: Callable[[Array], Array] = unit.delay._integrator()

    def integrand(panel: Panel) -> tuple[Onset, Fate, Array]:
        onset, at_zero = _fold_onset(unit, interval, count, panel)
        fate = follow_defect(
            unit,
            panel,
            age_at=lambda index: index * interval,
            inspections=jnp.asarray(jnp.inf),
            delay_integral=delay_integral,
            weight=jnp.ones(()),
        )
        return onset, fate, at_zero

    return integrate_fate(
        unit,
        integrand,
        span=interval,
        cuts=cuts,
        p_born_defective=unit.onset.cdf(jnp.zeros(())),
        active=count > 0,
    )
