"""What becomes of a defect, given how long it has to wait for its first inspection."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.panels import Panel
from ..._numerics.series import sum_series
from ..._numerics.tracing import by_precision
from .unit import Unit

MAX_INSPECTIONS = 1 << 17


def negligible() -> float:
    """A probability that cannot move one of 1e-9 by the promised accuracy."""
    return by_precision(1e-16, 1e-13)


def truncation() -> float:
    """The relative share of a sum that may be left out."""
    return by_precision(3e-8, 1e-5)


class Fate(NamedTuple):
    """Expectations from onset on, for each wait."""

    p_detected: Array
    p_planned: Array
    p_failure: Array
    inspections: Array
    uptime: Array


def periodic_escape(unit: Unit, interval: Array, wait: Array) -> tuple[Array, Array]:
    """A defect's expected inspections and its failure probability, for a constant miss.

    With `h_k = wait + k * interval` these are `sum(miss**k * S(h_k))` and
    `(1 - miss) * sum(miss**k * F(h_k))`. They are NaN if the sums do not converge.
    """
    delay, miss = unit.delay, unit.miss

    def term(missed: Array) -> tuple[Array, Array]:
        return delay._together(wait + missed * interval)[1:]

    def rest_is_negligible(
        _: Array, last: tuple[Array, Array], total: tuple[Array, Array]
    ) -> Array:
        # Survival is highest, and failure rarest, for the shortest wait.
        least = (1 - miss) * jnp.minimum(total[0][0], total[1][0])
        return miss * last[0][0] <= truncation() * least + negligible()

    series = sum_series(
        term,
        keep=miss,
        negligible=rest_is_negligible,
    )
    inspections, failed = series.total
    # A defect that escapes every inspection counted here has all but surely failed.
    p_failure = (1 - miss) * failed + series.weight
    return inspections * jnp.where(series.converged, 1.0, jnp.nan), p_failure


def follow_defect(
    unit: Unit,
    panel: Panel,
    *,
    age_at: Callable[[Array], Array],
    inspections: Array,
    delay_integral: Callable[[Array], Array],
    weight: Array,
) -> Fate:
    """Follow a defect through the inspections left to it, for any miss probability.

    Args:
        unit: The laws and errors.
        panel: Its offsets are the waits until `age_at(0)`.
        age_at: The age of each coming inspection, from 0, and then the replacement age.
        inspections: How many inspections are left.
        delay_integral: The delay's restricted mean.
        weight: A bound on the probability of these defects, which says when to stop.
    """
    delay = unit.delay
    endless = jnp.isinf(age_at(inspections))

    def visit(state: tuple[Array, Array, Fate, Array]) -> tuple[Array, Array, Fate, Array]:
        index, unseen, fate, _ = state
        age, inspected = age_at(index), index < inspections
        defect_age = panel.offset + (age - age_at(jnp.zeros(())))
        _, alive, failed = delay._together(defect_age)
        lived = delay_integral(defect_age[0]) + panel.running_integral(alive)
        miss = jnp.where(inspected, unit.miss_at(age, defect_age), 0.0)
        reached = unseen * alive

        at_stake = jnp.max(reached * miss)
        least = jnp.minimum(fate.p_failure, fate.p_detected).min()
        minor = at_stake * weight <= negligible() + endless * truncation() * least * weight
        last = ~inspected | (minor & (index >= 2)) | jnp.isnan(at_stake)
        # The cycle ends here at the latest, unless this inspection would miss the defect.
        ending = unseen * jnp.where(last, 1.0, 1 - miss)
        gains = Fate(
            p_detected=jnp.where(inspected, reached * (1 - miss), 0.0),
            p_planned=jnp.where(inspected, 0.0, reached),
            p_failure=ending * failed,
            inspections=jnp.where(inspected, reached, 0.0),
            uptime=ending * lived,
        )
        return index + 1, unseen * miss, jax.tree.map(jnp.add, fate, gains), last

    zeros = jnp.zeros_like(panel.offset)
    start = (jnp.zeros(()), zeros + 1, Fate(*[zeros] * 5), jnp.asarray(False))
    _, _, fate, ended = jax.lax.while_loop(
        lambda state: ~state[3] & (state[0] < MAX_INSPECTIONS), visit, start
    )
    return fate._replace(inspections=jnp.where(ended, fate.inspections, jnp.nan))
