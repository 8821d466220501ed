"""Periodic inspection, with the onset's intervals folded onto one.

If the miss probability does not depend on the unit's age, a defect's outcome depends only on its
wait for the first inspection and on how many inspections are left. All the intervals out of reach
of the replacement age share one outcome. Those of the late intervals are the partial sums on the
way to it. So the work is linear in the number of inspections at worst.

With s the wait, each expectation over the early intervals is one integral over (0, interval):

    ∫ (the onset's density, summed over those intervals)(s) · (a defect's outcome)(s) ds

`folded_onset` gives the first factor and `_follow` the second.

With a constant miss, integrating by parts gives the uptime with no integral over the delay. Let E
be the probability that a defect which arises now does not end in failure. A sound unit then counts
with the weight 1 - E, and a unit that no inspection would yet have removed with the weight E.

A discount splits into three factors: to the start of the onset's interval, from there to the onset,
and from the onset on. The first goes with the density and the other two with the outcome. The
uptime is then integrated directly.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._base.trees import frozen
from ..._numerics.panels import Panel, Piece, integrate_panels
from ..._numerics.series import MAX_TERMS
from ..._numerics.special import chance_power
from ...decisions.errors import is_constant
from .._lives import ended_at_birth
from .._onset import Onset, mass_misfit, weigh
from .defect import (
    MAX_INSPECTIONS,
    MIN_INSPECTIONS,
    Defect,
    DefectOutcome,
    Integral,
    delay_on,
    negligible,
    truncation,
)
from .folded_onset import fold_onset
from .unit import Cycle, Unit

T = TypeVar("T")


class _Plan(NamedTuple):
    """So many `inspections`, and the `last` stretch up to the replacement, if there is one."""

    interval: Array
    inspections: Array
    last: Any


class _Late(NamedTuple):
    """Sums over the late intervals, for a unit that has passed the inspections before them.

    Attributes:
        outcome: The onset's density times the outcome, for each wait.
        time: The rest of the uptime, for each wait.
        mass: The density's exact integral over the panel, and the size of its rounding.
        sound: A sound unit's false alarm, planned replacement and inspections.
        density: The onset's density, under a discount. Otherwise the outcomes add up to it.
    """

    outcome: DefectOutcome
    time: Array
    mass: Array
    sound: Array
    density: Array | None


class _Integrals(NamedTuple):
    """What a panel integrates, in the order of the rows of `weigh`.

    Attributes:
        outcome: The onset's density times a defect's outcome.
        sound_time: The time without a defect, or by parts the share of it that ends in failure.
        spared: The integrals of E that `_follow` gives, if any.
        mass: The onset's density.
    """

    outcome: DefectOutcome
    sound_time: ArrayLike
    spared: tuple[ArrayLike, ...]
    mass: ArrayLike


class _Exact(NamedTuple):
    """What a panel knows without integrating.

    Attributes:
        from_new: The outcome of the units that are defective from new.
        begun: The mean number of intervals that a sound unit begins.
        arisen: The chance of a defect.
        late: `_Late.sound`, if there is a replacement age.
    """

    from_new: DefectOutcome
    begun: ArrayLike
    arisen: ArrayLike
    late: tuple[ArrayLike, ...]


def _named(layout: T, vector: Array) -> T:
    """The entries of a vector, in the fields of `layout`."""
    return jax.tree.structure(layout).unflatten(vector)


def folded_cycle(
    unit: Unit, interval: Array, count: Array, end: Array | None, active: Array, most: Array | None
) -> tuple[Cycle, Array]:
    """A cycle of `count` inspections and a replacement at age `end`, and whether it converged.

    With `most`, only so many intervals count.
    """
    if end is None:
        plan = _Plan(jnp.where(active, interval, 1.0), count, None)
    else:
        interval = jnp.where(active, jnp.where(count > 0, interval, end), 1.0)
        plan = _Plan(interval, count, jnp.where(end < jnp.inf, end - count * interval, interval))
    interval, by_parts = plan.interval, is_constant(unit.miss) and unit.rate is None
    reach, converged = _inspections_in_reach(frozen(unit), frozen(plan), active)
    early = jnp.where(active & (count > 0), count - reach + 1, 0.0)
    folded = fold_onset(unit, interval, early if most is None else jnp.minimum(early, most))
    # Without inspections there is still one interval.
    folded = folded._replace(near=jnp.maximum(folded.near, active))
    converged &= folded.converged
    *at_stops, passed = folded.totals
    sound_inspections, p_false_alarm = (unit.worth(total, interval) for total in at_stops)
    defective_from_new = ended_at_birth(unit.onset)
    delay_integral = None if by_parts else unit.delay_integral()

    # The size of each integral. One that is not needed is None.
    chance, planned = None if by_parts else 1.0, None if end is None else 1.0
    sizes = DefectOutcome(chance, planned, 1.0, 1.0, None if by_parts else interval)
    spans = (1 if end is None else 2) if by_parts else 0
    scales = _Integrals(sizes, interval, (interval,) * spans, 1.0)
    extras = _Exact(sizes, 1.0, 1.0, () if end is None else (1.0,) * 3)

    def piece(panel: Panel) -> Piece:
        onset = folded.on(panel, unit, interval)
        outcome, spared, late = _follow(unit, plan, panel, reach * converged, delay_integral)
        outcomes = unit.worth(jnp.stack(jax.tree.leaves(outcome)), panel.remainder)
        time = onset.sound * outcome.p_failure if by_parts else onset.sound
        plain = unit.worth(jnp.stack([time, *spared]), panel.remainder)
        values, errors = weigh(panel, onset, outcomes, plain)
        if spared:
            steps = panel.hidden_step(jnp.ones_like(time), plain[1:])
            errors += jnp.pad(steps, (len(outcomes) + 1, 1))
        at_start = jnp.append(defective_from_new * outcomes[:, -1], onset.sound[-1]) * panel.is_last
        exact = jnp.append(at_start, onset.mass)
        if late is None:
            return Piece(values, errors, exact)
        more, more_errors = _integrate_late(unit, panel, late, spans)
        exact = jnp.append(exact, late.sound * panel.is_first)
        return Piece(
            values + passed * more, errors + jax.lax.stop_gradient(passed) * more_errors, exact
        )

    total, settled = integrate_panels(
        piece,
        span=interval,
        cuts=_cuts(unit, plan),
        floor=negligible() * jnp.array(jax.tree.leaves(scales)),
        extras=len(jax.tree.leaves(extras)),
        smooth=unit.declares_kinks(),
        active=active & converged,
    )
    sums, exact = _named(scales, total.values), _named(extras, total.extras)
    outcome = jax.tree.map(jnp.add, sums.outcome, exact.from_new)._asdict()
    cycle = Cycle.empty()._replace(**{name: x for name, x in outcome.items() if x is not None})
    uptime = cycle.uptime + sums.sound_time
    if by_parts:
        begun, arisen = defective_from_new + exact.begun, defective_from_new + exact.arisen
        shares = [(1 - unit.miss) * begun + unit.miss * arisen] if end is None else [begun, arisen]
        uptime += sum(map(jnp.multiply, shares, sums.spared))
        cycle = cycle._replace(p_detected=(1 - unit.miss) * cycle.inspections)
    alarms, p_planned, inspections = [passed * part for part in exact.late] or [0.0] * 3
    cycle = cycle._replace(
        p_false_alarm=p_false_alarm + alarms,
        p_planned=cycle.p_planned + p_planned,
        inspections=cycle.inspections + sound_inspections + inspections,
        uptime=uptime,
    )
    return cycle, converged & settled


def _follow(
    unit: Unit, plan: _Plan, panel: Panel, reach: Array, integral: Integral | None
) -> tuple[DefectOutcome, tuple[Array, ...], _Late | None]:
    """Follow a defect through `reach` inspections, and the late intervals from the last one back.

    Without an `integral`, the second result holds what the uptime needs: E in a defect's own
    interval, and its sum over the later ones. Without a replacement age both are multiples of the
    defect's inspections, which stand for them.
    """
    interval, count, last = plan
    by_parts, zero = integral is None, jnp.zeros(())
    new = Defect.new(panel, by_parts=by_parts)

    def inspect(number: Array, defect: Defect) -> Defect:
        alive, failed, lived = delay_on(unit, panel, number * interval, integral)
        if unit.rate is None:
            miss = unit.miss if by_parts else unit.miss.peak * alive
        else:
            miss = unit.miss_at(zero, number * interval + panel.offset)
        return defect.inspected(miss, alive, failed, lived)

    def cut_short(defect: Defect) -> DefectOutcome:
        # A defect that escapes every inspection in reach has all but surely failed.
        rest: Any = None if integral is None else integral(reach * interval)
        return defect.replaced(None, *((1.0, rest) if unit.rate is None else rest))

    if last is None:
        _, defect = jax.lax.while_loop(
            lambda state: state[0] < reach, lambda s: (s[0] + 1, inspect(*s)), (zero, new)
        )
        return cut_short(defect), (defect.outcome.inspections,) if by_parts else (), None

    ends = count < jnp.inf
    count = jnp.where(ends, count, reach)

    def at_replacement(left: Array, defect: Defect) -> tuple[DefectOutcome, Array]:
        """The outcome with `left` inspections to go, and that interval's length as a share."""
        share = jnp.where(left > 0, 1.0, last / interval)
        shift = jnp.where(left > 0, (left - 1) * interval + last, 0.0)
        return defect.replaced(*delay_on(unit, panel, shift, integral, share)), share

    def spared(outcome: DefectOutcome) -> Array:
        """E: the defect is found, or replaced as planned."""
        return (1 - unit.miss) * outcome.inspections + outcome.p_planned

    def step(state: tuple[Array, Defect, Any, Array, _Late]) -> Any:
        left, defect, later, at_stop, late = state
        outcome, share = at_replacement(left, defect)
        start = (count - left) * interval
        onset = Onset.of(unit.onset, start + share * panel.remainder, ends * 1.0)
        at_start = ends * unit.onset.pdf_sf_cdf(start)[1]
        time = share * onset.sound
        if by_parts:
            own = share * spared(outcome)
            time = time * outcome.p_failure + at_start * own + (at_start - at_stop) * later
            later = unit.miss * (later + own)
        inspected = jnp.where(left > 0, at_stop, 0.0)
        alarm = jnp.where(inspected > negligible(), unit.false_alarm_at(start + interval), 0.0)
        here = _Late(
            jax.tree.map(lambda row: share * onset.density * row, outcome),
            time,
            jnp.stack([onset.mass, onset.size]),
            unit.worth(jnp.stack([alarm * inspected, zero, inspected]), interval),
            None,
        )
        if unit.rate is not None:
            rows = jax.tree.map(lambda row: unit.worth(row, share * panel.remainder), here[:2])
            here = here._replace(outcome=rows[0], time=rows[1], density=share * onset.density)
            # The planned replacement starts out discounted over the last stretch.
            late = jax.tree.map(lambda then: unit.worth(then, (left > 0) * interval), late)
        late = jax.tree.map(lambda now, then: now + (1 - alarm) * then, here, late)
        return left + 1, inspect(left, defect), later, at_start, late

    zeros = jnp.zeros_like(panel.offset)
    at_end = ends * unit.onset.pdf_sf_cdf(count * interval + last)[1]
    planned = unit.worth(at_end * jnp.eye(3)[1], last)
    density = None if unit.rate is None else zeros
    none = _Late(new.outcome._replace(p_planned=zeros), zeros, jnp.zeros(2), planned, density)
    _, defect, later, _, late = jax.lax.while_loop(
        lambda state: state[0] < reach, step, (zero, new, zeros if by_parts else None, at_end, none)
    )
    outcome, _ = at_replacement(reach, defect)
    # As in `cut_short`, unless the replacement age is in reach from age 0.
    lost = jnp.where(ends & (reach == count), 0.0, outcome.p_planned)
    outcome = outcome._replace(
        p_planned=outcome.p_planned - lost, p_failure=outcome.p_failure + lost
    )
    return outcome, (spared(outcome), later) if by_parts else (), late


def _integrate_late(unit: Unit, panel: Panel, late: _Late, spans: int) -> tuple[Array, Array]:
    """The late intervals' integrals and errors, in the rows of `weigh`."""
    rows = jnp.stack([*jax.tree.leaves(late.outcome), late.time])
    values, errors = panel.integral(rows)
    errors += panel.hidden_step(jnp.ones_like(late.time), rows)
    outcome = _named(late.outcome, values[:-1])
    if late.density is not None:
        found = panel.integral(late.density)[0]
    elif outcome.p_detected is None:
        found = outcome.p_planned + outcome.p_failure + (1 - unit.miss) * outcome.inspections
    else:
        found = outcome.p_detected + outcome.p_planned + outcome.p_failure
    misfit = mass_misfit(found, *late.mass)
    gap = jnp.zeros(spans)
    errors = jax.lax.stop_gradient(jnp.concatenate([errors, gap, misfit[None]]))
    return jnp.concatenate([values, gap, late.mass[:1]]), errors


def _inspections_in_reach(unit: Unit, plan: _Plan, active: Array) -> tuple[Array, Array]:
    """A number of inspections that no defect survives unseen, and whether there is one."""
    interval, count, last = plan
    constant, p_planned = is_constant(unit.miss), 1.0
    peak = unit.miss if constant else unit.miss.peak
    most = MAX_TERMS if constant else MAX_INSPECTIONS
    if last is not None and not callable(unit.false_alarm):
        alarm = unit.false_alarm if is_constant(unit.false_alarm) else unit.false_alarm.peak
        passed = chance_power(1 - alarm, count)
        p_planned = jnp.where(count < jnp.inf, passed * unit.onset.sf(count * interval + last), 1.0)
    elif last is not None:
        p_planned = 1.0 * (count == jnp.inf)

    def inspect(state: tuple[Array, Array, Array, Array, Array]) -> Any:
        # Survival is highest, and failure rarest, for a wait of 0. A whole interval bounds the
        # chance of being found from below.
        number, unseen, p_failure, p_seen, _ = state
        ages = (number + jnp.array([1.0] if last is None else [1.0, last / interval])) * interval
        _, alive, failed = unit.delay.pdf_sf_cdf(ages)
        p_seen = jnp.where(number == 0, alive[0], p_seen)
        p_failure += unseen * (1 - peak) * failed[0]
        least = jnp.minimum((1 - peak) * jnp.minimum(p_failure * constant, p_seen), p_planned)
        more = unseen * alive[-1] > truncation() * least + negligible()
        unseen *= peak if constant else peak * alive[0]
        more = (more | (number + 1 < MIN_INSPECTIONS)) & (number + 1 < count)
        return number + 1, unseen, p_failure, p_seen, more

    zero = jnp.zeros(())
    reach, *_, more = jax.lax.while_loop(
        lambda state: state[-1] & (state[0] < most),
        inspect,
        (zero, peak, zero, zero, active & (count > 0)),
    )
    return reach, ~more


def _cuts(unit: Unit, plan: _Plan) -> Array:
    """The waits at which a density jumps. The last stretch is scaled to a whole interval."""
    interval, count, last = plan
    onset, delay = unit.onset.density_breakpoints(), unit.delay.density_breakpoints()

    def wrapped(waits: Array) -> Array:
        return waits - interval * jnp.floor(waits / interval)

    if last is None or not onset.size + delay.size:
        return wrapped(jnp.concatenate([-onset, delay]))
    stretch, beyond = interval / last, onset - count * interval
    onset = jnp.where(beyond > 0, (last - beyond) * stretch, wrapped(-onset))
    ends = jnp.where(count < jnp.inf, jnp.append(wrapped(delay - last), delay * stretch), 0.0)
    return jnp.concatenate([onset, wrapped(delay), ends])
