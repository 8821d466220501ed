"""The events of a plant, and two estimators that follow only a few of its defects.

`simulate` uses the estimators, whose work does not grow with the number of defects or the horizon.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import float_info
from ...decisions.errors import miss_probability
from ...decisions.events import Event
from ...decisions.ledger import annuity
from ...laws import Law
from .._lives import age_span
from .defect_outcome import MAX_INSPECTIONS, DefectOutcome
from .worth import Stoppages, Worth

_MAX_DEFECTS = 100_000
# A discount over the plant's longest time scale that no sample can tell from none.
_IMPERCEPTIBLE = 1e-9


class State(NamedTuple):
    """A plant's running times, and the defects that its next or its latest inspection finds.

    Attributes:
        age: The time since it was free of defects, which is infinite in the steady state.
        since: The time since its last inspection. All earlier ones were an interval apart.
        found: Those drawn so far for the next inspection or, if `since` is 0, those left to repair.
    """

    age: Array
    since: Array
    found: Array


def next_event(
    delay: Law, miss: Any, interval: Array, defect_rate: Array, state: State, key: Array
) -> tuple[State, Event]:
    """A repair that is waiting, the inspection, or the moment at which a defect would fail.

    Those moments form a Poisson process like the defects' origins, by the displacement theorem. So
    each defect is drawn backwards from there, and the state needs no list of the open ones. One
    that an inspection would have found is moved by whole intervals, to be found by the next one.
    Defects from before the plant's start are dropped.
    """
    (age, since, found), (gap_key, delay_key, miss_key) = state, jax.random.split(key, 3)
    repairs, left = (since == 0) & (found > 0), jnp.maximum(interval - since, 0.0)
    gap = (jax.random.exponential(gap_key) + float_info().eps) / defect_rate
    inspected, arrives = ~repairs & (gap >= left), ~repairs & (gap < left)
    worked = jnp.where(repairs, 0.0, jnp.minimum(gap, left))

    fails_at = delay.sample(delay_key)
    lag = jnp.where(fails_at < jnp.inf, jnp.maximum(fails_at, 0.0) % interval, 0.0)
    first = jnp.where(interval < jnp.inf, interval - (since + gap - lag) % interval, jnp.inf)
    oldest = jnp.where(arrives, jnp.minimum(fails_at, age + left), 0.0)
    seen, _ = _follow(delay, miss, interval, first, oldest, miss_key)
    failed = arrives & (seen == 0) & (fails_at < age + gap)
    event = Event(worked + 0 * seen, inspections=inspected, preventive=repairs, failures=failed)
    since = jnp.where(inspected, 0.0, since + worked)
    return State(age + worked, since, found + seen - repairs), event


def draw_outcome(delay: Law, miss: Any, interval: Array, key: Array) -> DefectOutcome:
    """One defect's outcome. It is NaN if that is still open after 20,000 inspections."""
    origin_key, delay_key, miss_key = jax.random.split(key, 3)
    first, fails_at = interval * (1 - jax.random.uniform(origin_key)), delay.sample(delay_key)
    found, _ = _follow(delay, miss, interval, first, fails_at, miss_key)
    return DefectOutcome(found, (1 - found) * (fails_at < jnp.inf))


def draw_worth(
    delay: Law, miss: Any, interval: Array, stops: Stoppages, rate: Array, key: Array
) -> Worth:
    """Run a new plant until a clock stops it at the discount rate, and count what came before.

    An event then counts with the chance exp(−rate · time). The clock may ring while the plant runs,
    in an inspection or in a repair. Only the few defects whose repair it could ring in are drawn,
    by thinning, and one more defect stands for all that came before it.
    """
    clock_key, ring_key, defect_key = jax.random.split(key, 3)
    draws = jax.random.uniform(clock_key, (3,), minval=float_info().tiny)
    (in_run, in_inspections), last_luck = -jnp.log(draws[:2]), draws[2]
    longest = jnp.maximum(age_span(delay)[2], jnp.where(interval < jnp.inf, interval, 0.0))
    rate = jnp.maximum(rate, _IMPERCEPTIBLE / longest)
    running = in_run / rate
    # Events are ordered by a place: 3 n to 3 n + 1 in the run of interval n, then its inspection,
    # and from 3 n + 2 its repairs in random order. Too long an interval is cut short.
    length = jnp.minimum(interval, 2 * running)

    def place(number: Array, time: Array) -> Array:
        return 3 * (number + jnp.floor(time / length)) + time / length % 1

    def defect_in(number: Array, key: Array) -> tuple[Array, Array]:
        """Whether a defect that arises in this interval is found, and the place of its repair."""
        luck_key, delay_key, key = jax.random.split(key, 3)
        origin, order = jax.random.uniform(luck_key, (2,)) * jnp.append(length, 1.0)
        fails_at = delay.sample(delay_key)
        found, inspections = _follow(delay, miss, interval, interval - origin, fails_at, key)
        repaired = 3 * (number + inspections) - 1 + order
        failed = place(number, origin + jnp.maximum(fails_at, 0.0))
        return found, jnp.where(found > 0, repaired, jnp.where(fails_at < jnp.inf, failed, jnp.inf))

    inspection, *repairs = (annuity(rate, time) for time in stops[1:])
    most = jnp.maximum(*repairs)

    def ring_in_repair(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, origin, end = state
        luck_key, own_key = jax.random.split(jax.random.fold_in(ring_key, count))
        gap, luck = jax.random.uniform(luck_key, (2,), minval=float_info().tiny)
        origin -= jnp.log(gap) / (stops.defect_rate * rate * most * length)
        found, repaired = defect_in(jnp.floor(origin), own_key)
        rings = luck * most < jnp.where(found > 0, *repairs)
        return count + 1, origin, jnp.where(rings, jnp.fmin(end, repaired), end) + 0 * found

    inspected = jnp.floor(in_inspections / (rate * stops.inspection))
    end = jnp.minimum(place(jnp.zeros(()), running), 3 * inspected + 1.5)
    count, _, end = jax.lax.while_loop(
        lambda state: (3 * jnp.floor(state[1]) < state[2]) & (state[0] < _MAX_DEFECTS),
        ring_in_repair,
        (jnp.int32(0), jnp.zeros(()), end),
    )

    passed = jnp.floor(end / 3)
    found, repaired = defect_in(jnp.floor((passed + 1) * last_luck), defect_key)
    defects = stops.defect_rate * (passed + 1) * length * (repaired < end)
    events = jnp.floor((end + 2) / 3), defects * found, defects * (1 - found)
    time = length * (passed + jnp.minimum(end - 3 * passed, 1.0))
    time += sum(map(jnp.multiply, events, (inspection, *repairs)))
    time = jnp.where(count < _MAX_DEFECTS, time, jnp.nan)
    return Worth(*(rate * total for total in (*events, time)))


def _follow(
    delay: Law, miss: Any, interval: Array, first: Array, fails_at: Array, miss_key: Array
) -> tuple[Array, Array]:
    """Whether a defect is found, and the inspections that it meets from the age `first` on."""

    def age(number: Array) -> Array:
        return jnp.where(number > 0, first + number * interval, first)

    def inspect(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, _ = state
        missed = miss_probability(miss, delay, age(number), age(number))
        found = jax.random.uniform(jax.random.fold_in(miss_key, number)) >= missed
        return number + 1, jnp.where(jnp.isnan(missed), jnp.nan, 1.0 * found)

    def is_open(state: tuple[Array, Array]) -> Array:
        return (state[1] == 0) & (age(state[0]) < fails_at)

    state = jax.lax.while_loop(
        lambda state: is_open(state) & (state[0] < MAX_INSPECTIONS),
        inspect,
        (jnp.int32(0), jnp.zeros(())),
    )
    return jnp.where(is_open(state), jnp.nan, state[1]), state[0]
