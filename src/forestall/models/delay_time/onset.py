"""Integration over the onset age within an interval between inspections.

The variable is the defect's wait until the interval ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics.panels import Panel, Piece, integrate_panels
from ..._numerics.tracing import by_precision
from .defect import Fate, negligible
from .unit import Cycle, Unit


class Onset(NamedTuple):
    """At each point of a panel: the density of onset and the probability of no defect yet, both
    for a unit that no false alarm has removed."""

    density: Array
    sound: Array


def weigh(panel: Panel, onset: Onset, fates: Array, plain: Array) -> tuple[Array, Array]:
    """The integrals of the onset density times each row of `fates`, of each row of `plain`, and
    of the density alone, with their errors."""
    count = len(fates)
    rows = jnp.concatenate([onset.density * fates, plain, onset.density[None]])
    values, errors = panel.integral(rows)
    errors = errors.at[:count].add(panel.hidden_step(onset.density, fates))
    # The density's integral is known exactly, which exposes a peak that the nodes missed.
    mass = onset.sound[-1] - onset.sound[0]
    misfit = jnp.abs(values[-1] - mass) - by_precision(1e-13, 2e-5) * onset.sound[-1]
    return values, errors.at[-1].set(jnp.maximum(misfit, 0.0))


def integrate_fate(
    unit: Unit,
    integrand: Callable[[Panel], tuple[Onset, Fate, Array]],
    *,
    span: Array,
    cuts: Array,
    p_born_defective: Array,
    active: Array,
    floor: float | None = None,
) -> tuple[Cycle, Array, Array]:
    """The share of a cycle that follows onset in an interval, and the defect-free time in it.

    Also gives the integrand's three extras from the panel at zero wait, and whether it converged.
    """

    def piece(panel: Panel) -> Piece:
        onset, fate, extras = integrand(panel)
        fates = jnp.stack(fate)
        values, errors = weigh(panel, onset, fates, onset.sound[None])
        from_birth = jnp.where(panel.is_last, p_born_defective * fates[:, -1], 0.0)
        exact = jnp.concatenate([from_birth, jnp.where(panel.is_first, extras, 0.0)])
        return Piece(values, errors, exact)

    scales = jnp.array([1, 1, 1, 1, span, span, 1])
    total, converged = integrate_panels(
        piece,
        span=span,
        cuts=cuts,
        floor=(negligible() if floor is None else floor) * scales,
        extras=8,
        smooth=unit.is_smooth(),
        active=active,
    )
    fate = Fate(*(total.values[:5] + total.extras[:5]))
    cycle = Cycle.empty()._replace(**fate._asdict())
    return cycle._replace(uptime=fate.uptime + total.values[5]), total.extras[5:], converged
