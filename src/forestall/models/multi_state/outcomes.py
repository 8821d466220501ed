"""What a multi-state model returns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...decisions.outcomes import Outcome, per_time


class Totals(NamedTuple):
    """The expectations over one cycle. Those of the long run are their mixture."""

    uptime: Array
    downtime: Array
    inspections: Array
    preventive_actions: Array
    minimal_repairs: Array
    inspection_cost: Array
    preventive_cost: Array
    minimal_repair_cost: Array
    downtime_cost: Array
    warranty_recovery: Array
    restoration_cost: Array
    salvage: Array
    p_exit: Array
    restoration_penalty: Array  # its part of `downtime_cost`

    @property
    def length(self) -> Array:
        return self.uptime + self.downtime

    @property
    def cost(self) -> Array:
        work = self.inspection_cost + self.preventive_cost + self.minimal_repair_cost
        capital = self.restoration_cost - self.salvage
        return work + self.downtime_cost - self.warranty_recovery + capital

    @property
    def published_cost(self) -> Array:
        """Williams and Hirani (1997) charge no penalty during a restoration."""
        return self.cost - self.restoration_penalty

    def summary(self) -> dict[str, Any]:
        """The fields of a `CycleSummary`."""
        p_exit_failed = self.p_exit[..., 1].sum(axis=-1)
        return dict(zip(self._fields[:-1], self, strict=False)) | {
            "cost_rate": self.cost / self.length,
            "availability": self.uptime / self.length,
            "cycle_cost": self.cost,
            "cycle_length": self.length,
            "capital_cost": self.restoration_cost - self.salvage,
            "p_exit_failed": p_exit_failed,
            "unavailability": self.downtime / self.length,
            "failure_rate": per_time(self.minimal_repairs + p_exit_failed, self.uptime),
        }


class Runs(NamedTuple):
    """From each start until the cycle ends. Worths are discounted to the start."""

    totals: Totals
    exit_worth: Array  # the discounted `p_exit`
    time_worth: Array  # the discounted length

    @classmethod
    def blank(cls, count: int, starts: int) -> "Runs":
        """`count` placeholders."""
        ones, exits = jnp.ones((count, starts)), jnp.ones((count, starts, starts + 1, 2))
        return cls(Totals._make(ones for _ in Totals._fields)._replace(p_exit=exits), exits, ones)


class Averages(NamedTuple):
    """Averages over the cycles of the long run, and its cost rate, which is not one."""

    totals: Totals
    p_start: Array
    published_cost_rate: Array
    published_availability: Array
    cost_rate: Array


class CycleSummary(Outcome):
    """The fields that one cycle and the long run share."""

    cost_rate: Array
    availability: Array
    cycle_cost: Array
    cycle_length: Array
    uptime: Array
    downtime: Array
    inspections: Array
    preventive_actions: Array
    minimal_repairs: Array
    p_exit_failed: Array
    p_exit: Array
    inspection_cost: Array
    preventive_cost: Array
    minimal_repair_cost: Array
    downtime_cost: Array
    warranty_recovery: Array
    capital_cost: Array
    restoration_cost: Array
    salvage: Array
    unavailability: Array
    failure_rate: Array


class CycleOutcome(CycleSummary):
    """One cycle of a `MultiState` model, from the start of a restoration to the next.

    All fields are expectations. Money is a net present value at the start of the cycle.

    Attributes:
        cost_rate: `cycle_cost / cycle_length`, for this cycle alone.
        availability: `uptime / cycle_length`, equation (28) of Williams and Hirani (1997).
        cycle_cost: `inspection_cost + preventive_cost + minimal_repair_cost + downtime_cost -
            warranty_recovery + capital_cost`.
        cycle_length: `uptime + downtime`.
        uptime: The time in production.
        downtime: The time of the restoration, inspections, preventive actions and minimal repairs.
        inspections: Their number. `preventive_actions` and `minimal_repairs` count likewise.
        p_exit_failed: The probability that the cycle ends with a failed unit.
        p_exit: The probability of ending in each state (rows), working or failed (columns).
        capital_cost: `restoration_cost - salvage`, equation (27).
        restoration_cost: The purchase, or the repair and the salvage value that it gives up.
        unavailability: `downtime / cycle_length`.
        failure_rate: The failures, mended or not, per unit of `uptime`.
        inspection_ages: A row of ages for each state but the last. It is padded with inf, and
            states from the control state on have none. A simulation leaves it out.
        published_cost_rate: `cost_rate` without the penalty during the restoration, equation (29).
    """

    inspection_ages: Array | None = None
    published_cost_rate: Array | None = None


class MultiStateOutcome(CycleSummary):
    """The long run of a `MultiState` model.

    It has the fields of `CycleOutcome`, averaged over the chain of cycles, without the ages. So
    `availability` is a ratio of expectations, and without discounting `cost_rate` is too.

    Attributes:
        cost_rate: The net discount rate times the present cost of all future payments, from a
            first unit that is already paid for.
        p_start: The share of cycles that start in each state but the last.
        published_cost_rate: The average of the cycles' cost rates, equation (33) of Williams and
            Hirani (1997). It discounts within a cycle only, and has no penalty for the time that
            a restoration takes.
        published_availability: The average of their availabilities, equation (32).
        repaired: Whether a cycle that ends in each state (rows), working or failed (columns), is
            followed by a repair rather than a replacement.
    """

    p_start: Array
    published_cost_rate: Array
    published_availability: Array
    repaired: Array | None = None


def outcome_of(means: Totals | Averages, detail: Array | None = None) -> Any:
    """The outcome of one cycle, with its ages, or of the long run, with what is repaired."""
    if isinstance(means, Totals):
        published = means.published_cost / means.length
        return CycleOutcome(
            **means.summary(), inspection_ages=detail, published_cost_rate=published
        )
    own: dict[str, Any] = dict(zip(Averages._fields[1:], means[1:], strict=True))
    return MultiStateOutcome(**means.totals.summary() | own, repaired=detail)
