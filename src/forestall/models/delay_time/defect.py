"""What becomes of a defect, given how long it has to wait for its first inspection."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._base.tracing import by_precision
from ..._numerics.panels import Panel
from .unit import Unit

# See `Unit.delay_integral`.
Integral = Callable[[Array], Any]

MIN_INSPECTIONS = 3  # A miss of zero still has a first and second derivative.
MAX_INSPECTIONS = 1 << 17


def negligible() -> float:
    """A probability that cannot move one of 1e-9 by the promised accuracy."""
    return by_precision(1e-16, 1e-13)


def truncation() -> float:
    """The relative share of a sum that may be left out."""
    return by_precision(3e-8, 1e-5)


class DefectOutcome(NamedTuple):
    """Expectations from onset on, for each wait. A field that is not needed is None."""

    p_detected: Any
    p_planned: Any
    p_failure: Any
    inspections: Any
    uptime: Any


class Defect(NamedTuple):
    """The probability that every inspection so far would miss a defect, and what the others hold.

    With a constant miss and no discount, detection follows from `inspections`, and `uptime` from
    integrating by parts. Neither is then kept.
    """

    unseen: Array
    outcome: DefectOutcome

    @staticmethod
    def new(panel: Panel, *, by_parts: bool) -> "Defect":
        zeros = jnp.zeros_like(panel.offset)
        if by_parts:
            return Defect(jnp.ones(()), DefectOutcome(None, None, zeros, zeros, None))
        return Defect(zeros + 1, DefectOutcome(zeros, None, zeros, zeros, zeros))

    def inspected(self, miss: Array, alive: Array, failed: Array, lived: Any = None) -> "Defect":
        """After one more inspection, given the delay's sf, cdf and restricted mean at it."""
        ending = self.unseen * (1 - miss)
        gains = DefectOutcome(None, None, ending * failed, self.unseen * alive, None)
        if lived is not None:
            gains = gains._replace(p_detected=ending * alive, uptime=ending * lived)
        return Defect(self.unseen * miss, jax.tree.map(jnp.add, self.outcome, gains))

    def replaced(self, alive: Any, failed: Any, lived: Any = None) -> DefectOutcome:
        """The outcome if the replacement age comes next. Without one, `alive` is None."""
        return self.outcome._replace(
            p_planned=None if alive is None else self.unseen * alive,
            p_failure=self.outcome.p_failure + self.unseen * failed,
            uptime=None if lived is None else self.outcome.uptime + self.unseen * lived,
        )


def delay_on(
    unit: Unit, panel: Panel, shift: Array, integral: Integral | None, scale: ArrayLike = 1.0
) -> tuple[Array, Array, Array | None]:
    """The delay's sf and cdf at `shift + scale * wait`, and its restricted mean if `integral`.

    Under a discount they are the worth, at the onset, of surviving, of failing and of that time.
    """
    defect_age = shift + scale * panel.offset
    _, alive, failed = unit.delay.pdf_sf_cdf(defect_age)
    if integral is None:
        return alive, failed, None
    return with_time_lived(unit, panel, defect_age, alive, failed, integral, scale)


def with_time_lived(
    unit: Unit,
    panel: Panel,
    defect_age: Array,
    alive: Array,
    failed: Array,
    integral: Integral,
    scale: ArrayLike = 1.0,
) -> tuple[Array, Array, Array]:
    """`delay_on`, from the delay's sf and cdf at the panel's defect ages."""
    if unit.rate is None:
        return alive, failed, integral(defect_age[0]) + scale * panel.running_integral(alive)
    curves = unit.worth(jnp.stack([alive, failed]), defect_age)
    (alive, failed), (lived, overdue) = curves, scale * panel.running_integral(curves)
    failed_before, lived_before = integral(defect_age[0])
    # By parts, a failure is worth as much as if it came now, plus the interest since it did.
    failed = (failed_before - failed[0]) + failed + unit.rate * overdue
    return alive, failed, lived_before + lived


def follow_defect(
    unit: Unit,
    panel: Panel,
    *,
    age_at: Callable[[Array], Array],
    inspections: Array,
    delay_integral: Integral,
    weight: Array,
) -> DefectOutcome:
    """Follow a defect through the inspections left to it, for any miss probability.

    Args:
        unit: The laws and errors.
        panel: Its offsets are the waits until `age_at(0)`.
        age_at: The age of each coming inspection, from 0, and then the replacement age.
        inspections: How many inspections are left.
        delay_integral: From `Unit.delay_integral`.
        weight: A bound on the probability of these defects, which says when to stop.
    """
    endless = jnp.isinf(age_at(inspections))

    def visit(state: tuple[Array, Defect, Array, Array]) -> tuple[Array, Defect, Array, Array]:
        index, defect, _, _ = state
        age, inspected = age_at(index), index < inspections
        shift = age - age_at(jnp.zeros(()))
        alive, failed, lived = delay_on(unit, panel, shift, delay_integral)
        miss = jnp.where(inspected, unit.miss_at(age, shift + panel.offset), 0.0)
        reached = defect.unseen * alive

        at_stake = jnp.max(reached * miss)
        least = jnp.minimum(defect.outcome.p_failure, defect.outcome.p_detected).min()
        minor = at_stake * weight <= negligible() + endless * truncation() * least * weight
        last = ~inspected | (minor & (index >= MIN_INSPECTIONS - 1)) | jnp.isnan(at_stake)
        # The cycle ends here at the latest, unless this inspection would miss the defect.
        miss = jnp.where(last, 0 * miss, miss)
        defect = defect.inspected(miss, jnp.where(inspected, alive, 0.0), failed, lived)
        return index + 1, defect, jnp.where(inspected, 0.0, reached), last

    new = Defect.new(panel, by_parts=False)
    _, (_, outcome), p_planned, ended = jax.lax.while_loop(
        lambda state: ~state[3] & (state[0] < MAX_INSPECTIONS),
        visit,
        (jnp.zeros(()), new, jnp.zeros_like(panel.offset), jnp.asarray(False)),
    )
    inspections = jnp.where(ended, outcome.inspections, jnp.nan)
    return outcome._replace(p_planned=p_planned, inspections=inspections)
