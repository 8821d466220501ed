"""The share of a cycle that the defects of one interval hold."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ..._numerics.panels import Panel, Piece, integrate_panels
from .._onset import Onset, weigh
from .defect import Fate, negligible
from .unit import Cycle, Unit


def integrate_fate(
    unit: Unit,
    integrand: Callable[[Panel], tuple[Onset, Fate]],
    *,
    span: Array,
    cuts: Array,
    p_born_defective: Array,
    active: Array,
    floor: float | None = None,
) -> tuple[Cycle, Array]:
    """The share of a cycle that follows onset in an interval, and the defect-free time in it.

    Also says whether it converged.
    """

    def piece(panel: Panel) -> Piece:
        onset, fate = integrand(panel)
        fates = jnp.stack(fate)
        values, errors = weigh(panel, onset, fates, onset.sound[None])
        from_birth = jnp.where(panel.is_last, p_born_defective * fates[:, -1], 0.0)
        return Piece(values, errors, from_birth)

    scales = jnp.array([1, 1, 1, 1, span, span, 1])
    total, converged = integrate_panels(
        piece,
        span=span,
        cuts=cuts,
        floor=(negligible() if floor is None else floor) * scales,
        extras=5,
        smooth=unit.declares_kinks(),
        active=active,
    )
    fate = Fate(*(total.values[:5] + total.extras))
    cycle = Cycle.empty()._replace(**fate._asdict())
    return cycle._replace(uptime=fate.uptime + total.values[5]), converged
