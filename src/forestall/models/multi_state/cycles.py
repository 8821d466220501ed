"""From stays in single states to cycles, and from cycles to the long run."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ..._runtime.derivatives import clip_rounding
from ...decisions.ledger import annuity
from .discounting import Chain
from .inspections import Stay
from .money import Restorations, present_value
from .outcomes import Averages, Runs, Totals
from .stacking import Tariff
from .states import Diagnosis, State

# The chain of cycles is followed for 2**_DOUBLINGS steps.
_DOUBLINGS = 56


def runs(
    stay: Stay,
    uptime: Array,
    transitions: Array,
    states: State,
    diagnosis: Diagnosis,
    tariff: Tariff,
    rate: Array,
    control_state: Array,
) -> Runs:
    """The totals from entering each state until the control state is reached or passed.

    `stay` and `transitions` have a row for each state but the last, and a column for each state.
    The numbers of `states` have an entry for each state.
    """
    p_functional = states.p_functional
    size = len(p_functional)
    goes_on = jnp.arange(size) < control_state
    p_failing = 1 - p_functional
    p_caught = diagnosis.p_visible * diagnosis.p_status
    p_alarm = p_failing * p_caught + p_functional * diagnosis.p_visible * (1 - diagnosis.p_status)
    inspection, preventive = tariff.inspection.at(slice(-1)), tariff.preventive.at(slice(-1))
    mending = tariff.minimal_repair
    action_delay = jnp.exp(-rate * preventive.time)[:, None]

    def arrivals(acted: Array, missed: Array, delay: Array | float) -> tuple[Array, Array, Array]:
        """Arriving in each state after an action, failed, and working without one."""
        failed = p_failing * (missed + (1 - p_caught) * acted)
        unaided = p_functional * (
            missed + (1 - diagnosis.p_visible * (1 - diagnosis.p_status)) * acted
        )
        return transitions * p_alarm * acted * delay, transitions * failed, transitions * unaided

    aided, failed, unaided = arrivals(stay.acted, stay.missed, 1.0)
    aided_worth, failed_worth, unaided_worth = arrivals(
        stay.acted_worth, stay.missed_worth, action_delay
    )
    claims = arrivals(stay.covered_acted_worth, stay.covered_missed_worth, action_delay)
    working, working_worth = aided + unaided, aided_worth + unaided_worth
    postponed = p_alarm * (action_delay - 1) * stay.later_inspections_worth
    inspections_worth = jnp.sum(transitions * (stay.inspections_worth + postponed), axis=1)
    action_worth = jnp.sum(transitions * p_alarm * stay.action_worth, axis=1)
    mended, mended_worth = failed * goes_on, failed_worth * goes_on

    visits = _visits(transitions, goes_on)
    visits_worth = _visits(working_worth + failed_worth * jnp.exp(-rate * mending.time), goes_on)
    inspections, actions = jnp.sum(transitions * stay.inspections, axis=1), aided.sum(axis=1)
    stopped = inspections * inspection.time + actions * preventive.time + mended @ mending.time
    mending_worth = mended_worth @ annuity(rate, mending.time)
    stopped_worth = (
        inspections_worth * annuity(rate, inspection.time)
        + action_worth * annuity(rate, preventive.time)
        + mending_worth
    )
    refunds = (claims[0] + claims[1]).sum(axis=1) * present_value(tariff.warranty_refund, rate)[:-1]
    salvage = present_value(tariff.salvage, rate).reshape(size, 2)
    exits = jnp.stack([working, failed], axis=-1) * ~goes_on[:, None]
    exits_worth = jnp.stack([working_worth, failed_worth], axis=-1) * ~goes_on[:, None]
    exit_worth = jnp.tensordot(visits_worth, exits_worth, 1)
    # The discounted length of a stay does not depend on when in it the action falls.
    acting_worth = p_alarm * stay.acted_worth * annuity(rate, preventive.time)[:, None]
    stay_worth = jnp.sum(transitions * (stay.time_worth + acting_worth), axis=1) + mending_worth
    totals = Totals(
        uptime=visits @ uptime,
        downtime=visits @ stopped,
        inspections=visits @ inspections,
        preventive_actions=visits @ actions,
        minimal_repairs=visits @ mended.sum(axis=1),
        inspection_cost=visits_worth @ (inspections_worth * present_value(inspection, rate)),
        preventive_cost=visits_worth @ (action_worth * present_value(preventive, rate)),
        minimal_repair_cost=visits_worth @ (mended_worth @ present_value(mending, rate)),
        downtime_cost=visits_worth @ (stopped_worth * states.downtime[:-1]),
        warranty_recovery=visits_worth @ refunds,
        restoration_cost=jnp.zeros(size - 1),
        salvage=jnp.tensordot(exit_worth, salvage, 2),
        p_exit=clip_rounding(jnp.tensordot(visits, exits, 1), 0.0, 1.0),
        restoration_penalty=jnp.zeros(size - 1),
    )
    return Runs(totals, exit_worth, visits_worth @ stay_worth)


def _visits(steps: Array, goes_on: Array) -> Array:
    """The sum of all powers of the steps that stay below the control state."""
    power = steps[:, :-1] * goes_on[:-1]
    total = jnp.eye(len(power))
    # No state is visited twice, so the series is finite.
    for _ in range(math.ceil(math.log2(len(power)))):
        total, power = total + total @ power, power @ power
    return total


def cycle(
    run: Totals, restorations: Restorations, rate: Array, origin: Array, start: Array
) -> Totals:
    """The totals of a restoration from `origin` to `start`, and of the run that follows it."""
    cost, penalty, time, _ = (part[origin, start] for part in restorations)
    run = Totals(*(part[start] for part in run))
    discount = jnp.exp(-rate * time)
    return run._replace(
        downtime=run.downtime + time,
        inspection_cost=run.inspection_cost * discount,
        preventive_cost=run.preventive_cost * discount,
        minimal_repair_cost=run.minimal_repair_cost * discount,
        downtime_cost=run.downtime_cost * discount + penalty,
        warranty_recovery=run.warranty_recovery * discount,
        restoration_cost=cost,
        salvage=run.salvage * discount,
        restoration_penalty=penalty,
    )


def unmixed(totals: Totals, start: Array) -> Averages:
    """Each of some kinds of cycle, as a long run of that kind alone."""
    length = jnp.where(totals.length == 0, 1.0, totals.length)
    p_start = jax.nn.one_hot(start, totals.p_exit.shape[-2] - 1)
    rates = (part / length for part in (totals.published_cost, totals.uptime, totals.cost))
    return Averages(totals, p_start, *rates)


def mix(kinds: Averages, shares: Array) -> Averages:
    """The average over kinds of cycle. Its cost rate gives every cycle the same weight."""
    mixed = jax.tree.map(lambda leaf: jnp.tensordot(shares, leaf, 1), kinds)
    return mixed._replace(cost_rate=mixed.totals.cost / mixed.totals.length)


def long_run(runs: Runs, restorations: Restorations, rate: Array, targets: Array) -> Averages:
    """The averages when each origin is restored to its entry of `targets`."""
    run, starts = runs.totals, len(runs.time_worth)
    exits = run.p_exit.reshape(starts, -1)
    steps = exits @ jax.nn.one_hot(targets[:-1], starts)

    def double(steps: Array, _: None) -> tuple[Array, None]:
        steps = steps @ steps
        return steps / steps.sum(axis=1, keepdims=True), None

    # Squaring needs no subtraction, and no single closed class. The pause breaks any period.
    limit, _ = jax.lax.scan(double, (steps + jnp.eye(starts)) / 2, length=_DOUBLINGS)
    kinds = cycle(run, restorations, rate, jnp.arange(len(targets) - 1), targets[:-1])
    averages = mix(unmixed(kinds, targets[:-1]), limit[targets[-1]] @ exits)
    return averages._replace(cost_rate=Chain.of(runs, restorations, rate).cost_rate(targets))
