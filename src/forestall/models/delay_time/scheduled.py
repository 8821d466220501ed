"""A `Schedule` with a constant miss, and its derivatives in all the ages at once.

Each interval's integrals move with its two ends by Leibniz's rule, and with each later age by the
delay's density. Both are known from the points that the values use, so no tangent goes through
the loops. The uptime comes from integrating by parts, as in `folded`, unless it is discounted.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._base.trees import select
from ..._numerics.panels import Panel, Piece, integrate_panels
from ..._runtime.derivatives import in_any_element
from ..._runtime.jacobians import any_mode
from ..._runtime.programs import library_settings
from ...laws import Law, Shifted
from .._lives import ended_at_birth
from .._onset import Onset, weigh
from .defect import MIN_INSPECTIONS, Integral, negligible, truncation, with_time_lived
from .unit import Cycle, Unit

# The table of slopes holds a number for each pair of ages. Beyond this, tangents need less memory.
_MAX_TABULATED = 2048


class _Plan(NamedTuple):
    """The numbers of inspections and of intervals, and what the loops may leave out: a bound on
    each interval's weight, and on the probability of a planned replacement from below."""

    inspections: Array
    intervals: Array
    weights: Array
    p_planned: Array


def scheduled_cycle(
    unit: Unit, times: Array, count: Array, end: Array, active: Array
) -> tuple[Cycle, Array, Array, Array]:
    """The share of a cycle up to the replacement age `end`, or else up to the last inspection.

    Also gives the probabilities of no false alarm and of a defect that the last inspection would
    miss, and whether it converged. Every mode of differentiation works.
    """
    number, ends = jnp.arange(times.size + 1), end < jnp.inf
    inspected = number < count
    stops = jnp.where(inspected, jnp.append(times, 0.0), 0.0)
    stops = jnp.where(
        inspected, stops, jnp.where(ends, end, jnp.where(number == count - 1, stops, 0.0).sum())
    )
    alarm = jnp.where(inspected, unit.false_alarm_at(stops), 0.0)

    def pass_stop(state: tuple[Array, Array, Array], stop: Any) -> Any:
        passed, sound, missed = state
        survival, alarm, miss = stop
        still = passed * survival
        after = (passed * (1 - alarm), still * (1 - alarm), miss * (missed + sound - still))
        return after, (passed, still, sound + missed)

    one = jnp.ones(())
    (passed, p_sound, missed), (before, sound, begun) = jax.lax.scan(
        pass_stop,
        (one, one, 0 * one),
        (unit.onset.sf(stops), alarm, jnp.where(inspected, unit.miss, 1.0)),
    )
    plan = _Plan(count, active * (count + ends), begun, jnp.where(ends, p_sound, 1.0))
    inputs = (unit._replace(false_alarm=None), stops, jax.lax.stop_gradient(plan))
    tabulated = times.size <= _MAX_TABULATED and not _has_threshold(unit.delay)
    shares, converged = _shares(*inputs) if tabulated else _values(*inputs)
    p_planned, p_failure, inspections, time = jnp.sum(before[:, None] * shares[:, :4], axis=0)
    sound, p_sound = unit.worth(sound, stops), unit.worth(p_sound, end)
    cycle = Cycle(
        p_detected=(1 - unit.miss) * inspections,
        p_false_alarm=jnp.sum(alarm * sound),
        p_planned=p_planned + ends * p_sound,
        p_failure=p_failure,
        inspections=inspections + jnp.sum(inspected * sound),
        uptime=time + jnp.sum((begun if unit.rate is None else before) * shares[:, 4]),
    )
    return cycle, passed, jnp.where(count > 0, missed, 0.0), converged


def _has_threshold(law: Law) -> bool:
    """Whether the density may be unbounded past age 0, where the table of slopes cannot take it."""
    parts = jax.tree.leaves(law, is_leaf=lambda part: isinstance(part, Shifted))
    return any(isinstance(part, Shifted) for part in parts)


def _values(unit: Unit, stops: Array, plan: _Plan) -> tuple[Array, Array]:
    return any_mode(functools.partial(_integrate, with_slopes=False), unit, stops, plan)[:2]


_shares = eqx.filter_custom_jvp(_values)


@_shares.def_jvp
@library_settings()
def _shares_jvp(primals: Any, tangents: Any) -> Any:
    (unit, stops, plan), (unit_change, moves, _) = primals, tangents

    def of_unit(unit: Unit) -> Any:
        integrate = functools.partial(_integrate, with_slopes=moves is not None)
        return any_mode(integrate, unit, stops, plan)

    if jax.tree.leaves(unit_change):
        (shares, converged, slopes), (change, *_) = eqx.filter_jvp(of_unit, (unit,), (unit_change,))
    else:
        shares, converged, slopes = of_unit(unit)
        change = None
    change = jnp.zeros_like(shares) if change is None else change
    return (shares, converged), (change if moves is None else change + slopes @ moves, None)


def _integrate(
    unit: Unit, stops: Array, plan: _Plan, *, with_slopes: bool
) -> tuple[Array, Array, Any]:
    """For each interval, the integrals of the onset's density times a defect's planned
    replacement, failure and inspections, of the onset's sf times failure, and of no failure.

    Under a discount the last two are the time with a defect and the time without. Also says
    whether they converged, and gives their derivatives in each of `stops` if asked.
    """
    size, miss = stops.size, unit.miss
    born, numbers = ended_at_birth(unit.onset), jnp.arange(size)
    integral = None if unit.rate is None else unit.delay_integral()
    rows = 3 if integral is None else 4

    def interval(number: Array, start: Array, stop: Array, weight: Array) -> Any:
        active, least = number < plan.intervals, negligible() / jnp.maximum(weight, negligible())
        at_birth = jnp.where(number == 0, born, 0.0)

        def piece(panel: Panel) -> Piece:
            onset = Onset.of(unit.onset, start + panel.remainder, jnp.ones(()))
            weights = _slope_weights(panel, onset, at_birth) if with_slopes else None
            outcomes, falls = _follow(unit, panel, stops, plan, number, least, weights, integral)
            if integral is None:
                failing = onset.sound * outcomes[1]
                plain = jnp.stack([failing, (1 - miss) * outcomes[2] + outcomes[0]])
            else:
                ages = start + panel.remainder
                outcomes, plain = unit.worth(outcomes, ages), unit.worth(onset.sound[None], ages)
            values, errors = weigh(panel, onset, outcomes, plain)
            errors += panel.hidden_step(jnp.ones_like(onset.sound), plain[-1]) * (
                jnp.arange(6) == 4
            )
            extras = [jnp.where(panel.is_last, at_birth * outcomes[:, -1], 0.0)]
            if with_slopes:
                integrands = jnp.concatenate([onset.density * outcomes, plain])
                extras += [
                    jnp.where(panel.is_first, integrands[:, 0], 0.0),
                    jnp.where(panel.is_last & (number > 0), integrands[:, -1], 0.0),
                    falls.ravel(),
                ]
            return Piece(values, errors, jnp.concatenate(extras))

        delays = (unit.delay.density_breakpoints()[:, None] - (stops - stop)).ravel()
        delays = jnp.where(
            jnp.resize((numbers >= number) & (numbers < plan.intervals), delays.shape), delays, 0.0
        )
        total, converged = integrate_panels(
            piece,
            span=stop - start,
            cuts=jnp.append(stop - unit.onset.density_breakpoints(), delays),
            floor=least * jnp.array([1, 1, 1, stop - start, stop - start, 1]),
            extras=rows + 10 + 3 * size if with_slopes else rows,
            smooth=unit.declares_kinks(),
            active=active,
        )
        shares = total.values[:5] + jnp.pad(total.extras[:rows], (0, 5 - rows))
        if not with_slopes:
            return shares, converged, None
        at_stop, at_start, falls = jnp.split(total.extras[rows:], [5, 10])
        falls = jnp.roll(falls.reshape(size, 3), number, axis=0).T
        slopes = _slopes(unit, unit.worth(falls, stops), numbers < plan.inspections)
        slopes += at_stop[:, None] * (numbers == number) - at_start[:, None] * (
            numbers == number - 1
        )
        return shares, converged, slopes

    starts = jnp.append(0.0, stops[:-1])
    shares, converged, slopes = jax.vmap(interval)(numbers, starts, stops, plan.weights)
    return shares, converged.all(), slopes


def _slopes(unit: Unit, falls: Array, inspected: Array) -> Array:
    """How an interval's five integrals move with each stop that a defect from it can reach."""
    ending = jnp.where(inspected, 1 - unit.miss, 1.0)
    if unit.rate is None:
        arisen, sound, whole = falls
        fading, times = arisen, [ending * sound, -ending * whole]
    else:
        arisen, present, _ = falls
        fading, times = arisen + unit.rate * present, [ending * present, 0 * present]
    return jnp.stack([-fading * ~inspected, ending * arisen, -fading * inspected, *times])


def _slope_weights(panel: Panel, onset: Onset, born: Array) -> tuple[Array, Array]:
    """Weights for integrals of the delay's density against the onset's density, its sf and 1.

    That density may be unbounded at a wait of 0. So each factor's value there multiplies the exact
    mass, and the rule is left with the departures from it. The second result holds those values.
    """
    factors = jnp.stack([onset.density, onset.sound, jnp.ones_like(onset.sound)])
    anchors = jnp.where(panel.is_first, factors[:, 1], 0.0)
    weights = panel.weights(factors - anchors[:, None])
    # The onset's own singularity, as in `weigh`, and its mass at age 0.
    rest = jnp.where(panel.is_first, 0.0, onset.mass - weights[0].sum()) + born
    return weights.at[0, -1].set(jnp.where(panel.is_last, rest, 0.0))[:, 1:], anchors


def _follow(
    unit: Unit,
    panel: Panel,
    stops: Array,
    plan: _Plan,
    number: Array,
    least: Array,
    weights: Any,
    integral: Integral | None,
) -> tuple[Array, Any]:
    """A defect's planned replacement, failure and inspections, for each wait in interval `number`.

    With `weights`, also the integrals of how fast its survival falls at each stop from that on.
    Under a discount, which needs the delay's `integral`, its time is a fourth outcome, and the
    second of those integrals is that of its survival itself against the onset's density.
    """
    miss = unit.miss
    left_alone = None if integral is None else integral(jnp.full((), jnp.inf))

    def visit(state: Any) -> Any:
        lag, going, unseen, (p_planned, p_failure, inspections, time), falls = state
        index = number + lag
        shift = stops[jnp.minimum(index, stops.size - 1)] - stops[number]
        density, alive, failed = unit.delay.pdf_sf_cdf(shift + panel.offset)
        seen = jnp.where(index < plan.inspections, unseen, 0.0)
        survives, fails, lived = alive, failed, None
        if integral is not None:
            ages = shift + panel.offset
            survives, fails, lived = with_time_lived(unit, panel, ages, alive, failed, integral)
            time += (unseen - miss * seen) * lived
        inspections += seen * survives
        p_planned += (unseen - seen) * survives
        p_failure += (unseen - miss * seen) * fails
        if weights is not None:
            mass = jnp.where(alive[0] < failed[-1], alive[0] - alive[-1], failed[-1] - failed[0])
            fall = jnp.sum(weights[0] * density[1:], axis=1) + weights[1] * mass
            if integral is not None:
                present = jnp.sum(weights[0][0] * alive[1:])
                fall = fall.at[1].set(present + weights[1][0] * panel.integral(alive)[0])
            falls = jax.lax.dynamic_update_index_in_dim(
                falls, jnp.where(going, unseen * fall, 0.0), lag, 0
            )

        unseen = miss * seen
        smallest = (1 - miss) * jnp.minimum(p_failure[0], inspections[-1])
        matters = (
            unseen * survives[0] > truncation() * jnp.minimum(smallest, plan.p_planned) + least
        )
        going &= (matters | (lag + 1 < MIN_INSPECTIONS)) & (index + 1 < plan.intervals)
        # A defect that escapes every inspection in reach fails.
        escaped = jnp.where(going, 0.0, unseen)
        if integral is not None:
            # After the last stop it is left alone. Before it, next to none are still alive.
            rest = select(index + 1 < plan.intervals, (fails, lived), left_alone)
            escaped, time = escaped * rest[0], time + escaped * rest[1]
        outcomes = (p_planned, p_failure + escaped, inspections, time)
        return lag + 1, going, jnp.where(going, unseen, 0.0), outcomes, falls

    going, zeros = number < plan.intervals, jnp.zeros_like(panel.offset)
    falls = None if weights is None else jnp.zeros((stops.size, 3))
    time = None if integral is None else zeros
    # All the intervals take their steps together, which spares the copying of finished ones.
    *_, outcomes, falls = jax.lax.while_loop(
        lambda state: in_any_element(state[1]),
        visit,
        (jnp.zeros((), int), going, going * jnp.ones(()), (zeros, zeros, zeros, time), falls),
    )
    return jnp.stack(jax.tree.leaves(outcomes)), falls
