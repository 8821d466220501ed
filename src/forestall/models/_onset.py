"""Integration over the age at which a defect or a hidden failure begins, within one interval.

A panel's offset is the wait from that age until the interval ends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.tracing import by_precision
from .._numerics.panels import Panel
from ..laws import Law


class Onset(NamedTuple):
    """At each point of a panel: the density of onset and the probability of no defect yet, both
    for a unit that no false alarm has removed. `mass` is the density's exact integral, as a
    difference of numbers of the given `size`."""

    density: Array
    sound: Array
    mass: Array
    size: Array

    @staticmethod
    def of(law: Law, ages: Array, passed: Array) -> "Onset":
        """For one interval, at falling ages. The smaller tail keeps the mass's digits."""
        density, sound, unsound = (passed * value for value in law.pdf_sf_cdf(ages))
        mass = jnp.where(sound[-1] < unsound[0], sound[-1] - sound[0], unsound[0] - unsound[-1])
        return Onset(density, sound, mass, jnp.minimum(sound[-1], unsound[0]))


def mass_misfit(found: Array, mass: Array, size: Array) -> Array:
    """How far a quadrature is from the exact `mass`, beyond the rounding of that difference."""
    return jnp.maximum(jnp.abs(found - mass) - by_precision(1e-13, 2e-5) * size, 0.0)


def weigh(panel: Panel, onset: Onset, outcomes: Array, plain: Array) -> tuple[Array, Array]:
    """The integrals of the onset density times each row of `outcomes`, of each row of `plain`, and
    of the density alone, with their errors."""
    # Next to the interval's start the density may be unbounded. Its exact mass takes the outcomes
    # at that edge, and the rule is left with their small departures from it.
    anchored = panel.is_last & ~panel.is_first
    anchor = jnp.where(anchored, outcomes[:, -1], 0.0)
    departures = outcomes - anchor[:, None]
    values, errors = panel.integral(onset.density * departures)
    errors += panel.hidden_step(onset.density, outcomes)
    plain_values, plain_errors = panel.integral(plain)

    # The exact mass also exposes a peak that the nodes missed.
    misfit = mass_misfit(panel.integral(onset.density)[0], onset.mass, onset.size)
    size = jnp.maximum(outcomes[:, 0], outcomes[:, -1])
    misfit *= jnp.where(
        anchored, jnp.max(jnp.abs(departures[:, 0]) / jnp.maximum(size, 1e-30)), 1.0
    )
    return (
        jnp.concatenate([values + onset.mass * anchor, plain_values, onset.mass[None]]),
        jax.lax.stop_gradient(jnp.concatenate([errors, plain_errors, misfit[None]])),
    )
