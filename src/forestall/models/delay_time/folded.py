"""Periodic inspection, with the onset's intervals folded onto one.

A defect's fate depends only on its wait for the first inspection, if the miss probability does
not depend on the unit's age and the replacement age is out of reach. The sum over the onset's
intervals and the sum over missed inspections are then separate, so the work is linear in the
number of inspections at worst.
"""

import jax.numpy as jnp
from jax import Array

from ..._numerics.panels import Panel, Piece, integrate_panels
from ...decisions.errors import is_constant
from .._onset import Onset, weigh
from .defect import Fate, follow_defect, negligible, periodic_escape
from .folded_onset import FoldedOnset, fold_onset
from .share import integrate_fate
from .unit import Cycle, Unit


def folded_cycle(unit: Unit, interval: Array, count: Array) -> tuple[Cycle, Array, Array]:
    """The share of a cycle that the first `count` intervals hold.

    Also gives the probability of no false alarm in them, and whether it converged.
    """
    # Where a density jumps, in terms of the wait.
    points = jnp.concatenate([-unit.onset._breakpoints(), unit.delay._breakpoints()])
    cuts = points - interval * jnp.floor(points / interval)
    onset = fold_onset(unit, interval, count)
    integrate = _constant_miss if is_constant(unit.miss) else _fading_miss
    cycle, converged = integrate(unit, onset, interval, cuts, (count > 0) & onset.converged)
    inspections, p_false_alarm, passed = onset.totals
    cycle = cycle._replace(inspections=cycle.inspections + inspections, p_false_alarm=p_false_alarm)
    return cycle, passed, converged & onset.converged


def _constant_miss(
    unit: Unit, folded: FoldedOnset, interval: Array, cuts: Array, active: Array
) -> tuple[Cycle, Array]:
    def piece(panel: Panel) -> Piece:
        onset = folded.on(panel, unit, interval)
        inspections, p_failure = periodic_escape(unit, interval, panel.offset)
        fates = jnp.stack([inspections, p_failure])
        plain = jnp.stack([inspections, onset.sound * p_failure])
        values, errors = weigh(panel, onset, fates, plain)
        hidden = panel.hidden_step(jnp.ones_like(inspections), inspections)
        at_start = jnp.append(fates[:, -1], onset.sound[-1]) * panel.is_last
        return Piece(values, errors + hidden * (jnp.arange(5) == 2), at_start)

    total, converged = integrate_panels(
        piece,
        span=interval,
        cuts=cuts,
        floor=negligible() * jnp.array([1, 1, interval, interval, 1]),
        extras=3,
        smooth=unit.declares_kinks(),
        active=active,
    )
    p_born_defective = unit.onset.cdf(jnp.zeros(())) * active
    inspections, p_failure = total.values[:2] + p_born_defective * total.extras[:2]
    p_detected = (1 - unit.miss) * inspections

    # Integrating by parts gives the uptime from the same sums, with no integral over the delay.
    intervals_begun = total.extras[2] + p_born_defective
    reach = (1 - unit.miss) * intervals_begun + unit.miss * (p_detected + p_failure)
    uptime = total.values[3] + reach * total.values[2]
    cycle = Cycle.empty()._replace(
        p_detected=p_detected, p_failure=p_failure, inspections=inspections, uptime=uptime
    )
    return cycle, converged


def _fading_miss(
    unit: Unit, folded: FoldedOnset, interval: Array, cuts: Array, active: Array
) -> tuple[Cycle, Array]:
    delay_integral = unit.delay._integrator()

    def integrand(panel: Panel) -> tuple[Onset, Fate]:
        fate = follow_defect(
            unit,
            panel,
            age_at=lambda index: index * interval,
            inspections=jnp.asarray(jnp.inf),
            delay_integral=delay_integral,
            weight=jnp.ones(()),
        )
        return folded.on(panel, unit, interval), fate

    born = unit.onset.cdf(jnp.zeros(()))
    return integrate_fate(
        unit, integrand, span=interval, cuts=cuts, p_born_defective=born, active=active
    )
