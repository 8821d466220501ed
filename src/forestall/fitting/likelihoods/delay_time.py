"""The likelihood of a maintenance log under the delay-time model (after Baker and Wang).

A cycle runs from one renewal to the next, or to the end of the log. Its likelihood sums over the
gap between inspections in which the defect arose, plus the case that none did. A gap's term is

    ∫ onset.pdf(u) · P(the later clear inspections missed it) · ending(last age − u) du,

where `ending` is the delay's density at a failure and its survival otherwise, times the chance of
detection at a finding. Each row of the log closes one gap, so the work is linear in the rows.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import replace
from ..._base.tracing import by_precision
from ..._numerics.jets import Jet, product_sum
from ..._numerics.special import chance_power
from ..._numerics.tanh_sinh import MARGIN, NODES, Nodes, margin_weight, settle
from ..._runtime.jacobians import any_mode
from ...decisions.errors import (
    FadingMiss,
    RisingFalseAlarm,
    false_alarm_probability,
    is_constant,
    miss_probability,
)
from ...laws import Weibull
from ...laws.edges import regular
from ...records.histories import previous
from ...records.logs import CLEAR, DEFECT, FAILURE, RUNNING, MaintenanceLog
from ..templates import Unknown, Whole, begin, is_unknown, template
from .base import Likelihood, average, in_blocks
from .law_starts import Pilot, law_starts
from .log_starts import warn_of_old_units

_BLOCK = 256
# A singular density with more mass than this in the margin is no longer a pure power there.
_HEAVY = 1e-4
FIRST_MISS = 0.25


class _Gaps(NamedTuple):
    """For each row: the ages that bound its gap, and the last age and event of its cycle.

    `missed` counts the clear inspections from this row on. `closes` marks a cycle's last row.
    """

    start: Array
    end: Array
    last: Array
    ending: Array
    missed: Array
    row: Array
    first_row: Array
    clear: Array
    closes: Array

    @classmethod
    def of(cls, log: MaintenanceLog) -> "_Gaps":
        row = jnp.arange(len(log.time))
        closes = ((log.event != CLEAR) & (log.event != RUNNING)) | log._last | ~log._used
        opens = previous(closes, True)
        first_row = jax.lax.cummax(jnp.where(opens, row, 0))
        last_row = jax.lax.cummin(jnp.where(closes, row, len(row)), reverse=True)
        age = log.time - jnp.where(log._first, 0.0, previous(log.time, 0))[first_row]
        clear = (log.event == CLEAR) & (age > 0)
        seen = jnp.cumsum(clear)
        return cls(
            start=jnp.where(opens, 0.0, previous(age, 0)),
            end=age,
            last=age[last_row],
            ending=log.event[last_row],
            missed=seen[last_row] - seen + clear,
            row=row,
            first_row=first_row,
            clear=clear,
            closes=closes & (age > 0),
        )


class _Margin(NamedTuple):
    """A law's `mass` too near 0 for the rule of each gap, and the `power` at which it grows."""

    mass: Array
    power: Array


class DelayTimeLikelihood(Likelihood):
    """Onset, delay and inspection errors together."""

    def template(self, family: type, records: MaintenanceLog, fields: dict[str, Any]) -> Whole:
        cause = "has a count above 1, but a unit has one defect at a time. Fit Plant instead"
        records._refuse("count", records._used & (records.count != 1), cause)
        cause = "ends in a defect or a failure at age 0, just as it was new"
        records._refuse("event", at_birth(records), cause)
        return Whole(template(family, fields, onset=Weibull, delay=Weibull, miss=Unknown()))

    def check(self, whole: Whole, records: MaintenanceLog) -> None:
        super().check(whole, records)
        require_known(whole.model, "discount_rate")

    def review(self, model: Any, records: MaintenanceLog, undetermined: tuple[str, ...]) -> None:
        warn_of_old_units(records)

    def accepts(self, whole: Whole, records: MaintenanceLog) -> Array:
        return ~jnp.any(at_birth(records) | (records.count != 1))

    def starts(self, whole: Whole, records: MaintenanceLog) -> list[Whole]:
        model, gaps = whole.model, _Gaps.of(records)
        found, failed = (gaps.closes & (gaps.ending == event) for event in (DEFECT, FAILURE))
        upper = jnp.where(found | failed, gaps.end, jnp.inf)
        onset = Pilot.of(jnp.where(found | failed, gaps.start, gaps.end), upper, gaps.closes)
        onset = onset._replace(shape=jnp.minimum(onset.shape, 3.0))
        gap = average(gaps.end - gaps.start, gaps.end > gaps.start, 1.0)
        delay = delay_pilot(gap, found.sum(), failed.sum(), onset.scale)
        errors = {"miss": FIRST_MISS, "false_alarm": 0.02}
        curves = {
            name: begin(curve, peak=start)
            for name, start in errors.items()
            if isinstance(curve := getattr(model, name), FadingMiss | RisingFalseAlarm)
        }
        model = begin(replace(model, **curves), **errors)
        laws = itertools.product(law_starts(model.onset, onset), law_starts(model.delay, delay))
        return [Whole(replace(model, onset=onset, delay=delay)) for onset, delay in laws]

    def value(self, whole: Whole, records: MaintenanceLog, quick: bool = True) -> Array:
        model, gaps = whole.model, _Gaps.of(records)
        # A gap of no length adds nothing. It borrows the ages of the longest, to stay finite.
        real = gaps.end > gaps.start
        longest = jnp.argmax(gaps.end - gaps.start)
        safe = jax.tree.map(lambda column: jnp.where(real, column, column[longest]), gaps)

        alarm = false_alarm_probability(model.false_alarm, model.onset, gaps.end)
        passes = jnp.log1p(-jnp.where(gaps.clear, alarm, 0.0))
        passed = jnp.cumsum(passes) - passes
        passed -= passed[gaps.first_row]
        weight = jnp.where(real, jnp.exp(passed), 0.0)

        def by_cycle(terms: Array) -> Array:
            totals = jax.ops.segment_sum(terms, gaps.first_row, len(terms), indices_are_sorted=True)
            return jnp.where(gaps.closes, totals[gaps.first_row], 0.0)

        early, short = _margin(model.onset, safe), _margin(model.delay, safe)
        inborn, sudden = _edge_terms(model, safe, gaps)

        def weighted_sum(nodes: Nodes) -> Array:
            terms = in_blocks(
                lambda part: _gap_terms(model, part, gaps, nodes, quick), safe, _BLOCK
            )
            terms += inborn * early.mass * margin_weight(nodes, early.power, left=True)
            terms += sudden * short.mass * margin_weight(nodes, short.power, left=False)
            return by_cycle(weight * terms)

        ends = jnp.select([gaps.ending == DEFECT, gaps.ending == FAILURE], [alarm, 0.0], 1.0)
        sound = model.onset.sf(gaps.end) * jnp.exp(passed + passes) * ends
        rest = jnp.where(gaps.closes, sound, 1.0)
        heavy = [(end.mass[0] > _HEAVY) & (end.power > 0) for end in (early, short)]
        smooth = is_constant(model.miss) & ~heavy[0] & ~heavy[1]
        return jnp.log(settle(weighted_sum, rest, smooth=smooth)).sum()

    def verified(self, whole: Whole, records: MaintenanceLog) -> Array:
        return any_mode(self.value, whole, records, False)

    def error(self, whole: Whole, records: MaintenanceLog) -> Array:
        return by_precision(1e-8, 1e-5) * records._size()

    def work(self, whole: Whole, records: MaintenanceLog) -> int:
        return records.time.shape[-1] * NODES


def require_known(model: Any, *names: str) -> None:
    """Refuse to estimate fields that take no part in the likelihood."""
    for name in names:
        if is_unknown(getattr(model, name)):
            raise TypeError(
                f"a MaintenanceLog says nothing about {type(model).__name__}.{name}: "
                "give its value, or leave it out"
            )


def delay_pilot(gap: Array, found: Array, failed: Array, longest: Array) -> Pilot:
    """The longer the delay is beside the gap between inspections, the more defects are found."""
    mean = jnp.minimum(0.7 * gap * (found + 1) / (failed + 1), longest)
    return Pilot(1.2, regular(jnp.maximum(mean, gap / 4)))


def at_birth(log: MaintenanceLog) -> Array:
    """The rows with a defect or a failure at age 0, which no continuous law can produce."""
    renewed = (previous(log.event, CLEAR) != CLEAR) & (previous(log.event, CLEAR) != RUNNING)
    new = (log.time == 0) | (renewed & ~log._first & (log.time == previous(log.time, 0)))
    return log._used & new & ((log.event == DEFECT) | (log.event == FAILURE))


def _gap_terms(model: Any, part: _Gaps, gaps: _Gaps, nodes: Nodes, quick: bool) -> Array:
    """The rule's sum over each gap, split wherever either law's density jumps."""
    part = jax.tree.map(lambda column: column[:, None], part)
    onset, delay = model.onset.density_breakpoints(), part.last - model.delay.density_breakpoints()
    inner = jnp.hstack([jnp.broadcast_to(onset, (len(delay), onset.size)), delay])
    cuts = [jnp.sort(jnp.clip(inner, part.start, part.end))] if inner.size else []
    edges = jnp.hstack([part.start, *cuts, part.end])
    width = jnp.diff(edges)[..., None]
    low = jnp.where(width > 0, edges[:, :-1, None], part.start[..., None])
    high = jnp.where(width > 0, edges[:, 1:, None], part.end[..., None])
    part = jax.tree.map(lambda column: column[..., None], part)
    age, grown = low + (high - low) * nodes.left, (part.last - high) + (high - low) * nodes.right

    def arising(onset: Any) -> Array:
        return nodes.weight * width * onset.pdf(age)

    def ending(delay: Any) -> Array:
        return jnp.where(part.ending == FAILURE, delay.pdf(grown), delay.sf(grown))

    unseen = _unseen(model, part, gaps, age)
    few = all(
        0 < sum(map(jnp.size, jax.tree.leaves(law))) <= 6 for law in (model.onset, model.delay)
    )
    if quick and few and is_constant(model.miss) and inner.size == 0:
        sums = product_sum(Jet.of(arising, model.onset), Jet.of(ending, model.delay))
        return (sums * unseen[..., 0])[:, 0]
    return jnp.sum(arising(model.onset) * ending(model.delay) * unseen, axis=(1, 2))


def _margin(law: Any, part: _Gaps) -> _Margin:
    margin = MARGIN * (part.end - part.start)
    masses = law.cdf(jnp.append(margin, margin[0] * np.exp([0.5, -0.5])))
    above, below = masses[-2:] * (masses[-1] > by_precision(1e-30, 1e-12))
    return _Margin(masses[:-2], jnp.log(regular(above, np.e) / regular(below)))


def _edge_terms(model: Any, part: _Gaps, gaps: _Gaps) -> tuple[Array, Array]:
    """What the margins' masses are worth: a defect from the start, and a delay of nearly 0."""
    failed = part.ending == FAILURE
    ending = jnp.where(failed, model.delay.pdf(part.last), model.delay.sf(part.last))
    inborn = ending * _unseen(model, part, gaps, 0 * part.end)
    sudden = model.onset.pdf(part.end) * _unseen(model, part, gaps, part.end)
    closing = failed & (part.end == part.last)
    return jnp.where(part.start == 0, inborn, 0.0), jnp.where(closing, sudden, 0.0)


def _unseen(model: Any, part: _Gaps, gaps: _Gaps, onset: Array) -> Array:
    """The chance that a defect from age `onset` passes the clear inspections, and is found last."""
    if is_constant(model.miss):
        miss, escaped = model.miss, chance_power(model.miss, part.missed)
    else:

        def at(age: Array) -> Array:
            return miss_probability(model.miss, model.delay, age, jnp.maximum(age - onset, 0.0))

        def inspect(state: tuple[Array, ...]) -> tuple[Array, ...]:
            row, left, chance = state
            held = gaps.clear[row] & (left > 0)
            return row + 1, left - held, chance * jnp.where(held, at(gaps.end[row]), 1.0)

        start = part.row, part.missed, jnp.ones_like(onset)
        miss = at(part.last)
        escaped = jax.lax.while_loop(lambda state: jnp.any(state[1] > 0), inspect, start)[2]
    return escaped * jnp.where(part.ending == DEFECT, 1 - miss, 1.0)
