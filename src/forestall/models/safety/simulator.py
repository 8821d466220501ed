"""Draw a safety function's faults one by one.

Each channel has two Poisson streams, of hidden and of diagnosed faults. A part of every stream
stands for common cause: in a group's first channel it strikes all, and in the others it is dropped.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import by_precision
from ..._base.trees import take
from ...decisions.ledger import annuity, discount
from ...laws import Law
from .hardware import Voted
from .outcome import Means, Risk
from .plan import Timetable

# A cycle with more faults, or more tests of one channel, gives NaN.
_MOST_EVENTS = 1_000_000
# The kinds of fault are those that any test, a proof test, the overhaul and diagnostics show.
_DIAGNOSIS = 3
# So many intervals, and four times as many mean repair times, pass before the long run is measured.
_WARM_UP = 4

# What a unit payment at some times adds to the cost rate.
Worth = Callable[[Array], Array]


class _History(NamedTuple):
    time: Array
    # For each channel: the cumulative hazard at its next hidden fault, and the time of its next
    # diagnosed one.
    level: Array
    diagnosed: Array
    # For each kind and channel, when its latest fault is gone.
    mended: Array
    # For each group and then the function.
    downtime: Array
    failures: Array
    down_at_probe: Array
    spent: Array
    events: Array


class _Channels:
    """All groups' channels in one row, with their tests."""

    def __init__(self, groups: tuple[Voted, ...], timetables: tuple[Timetable, ...]) -> None:
        self.groups = groups
        self.owner = np.repeat(np.arange(len(groups)), [group._size for group in groups])
        self.member = self.owner == np.arange(len(groups))[:, None]
        self.place = self.row([np.arange(group._size) for group in groups])
        self.present = self.row([group._present() for group in groups])
        self.hides_faults = np.concatenate([group._hides_faults() for group in groups])
        self.interval = self.row([table.interval for table in timetables])
        self.gap = self.interval / self.row([table.ticks / table.spacing for table in timetables])
        staggered = self.row([table.shifts is not None for table in timetables])
        share = (self.place + 1) / self.row([group.of for group in groups])
        self.first_proof = self.interval * jnp.where(staggered, share, 1.0)

    def row(self, values: list[Any]) -> Array:
        pairs = zip(values, self.groups, strict=True)
        return jnp.concatenate([jnp.broadcast_to(value, (g._size,)) for value, g in pairs])

    def each(self, name: str) -> Array:
        return self.row([group._each(name) for group in self.groups])

    def next_test(self, time: Array, gap: Array) -> Array:
        """Each channel's first test after `time`, of those that are `gap` apart."""
        due = self.first_proof + gap * (jnp.floor((time - self.first_proof) / gap) + 1)
        return jnp.where(gap < jnp.inf, due, jnp.inf)

    def ages_at(self, levels: Array) -> Array:
        """The ages at which the channels' cumulative hazards reach these levels."""
        failed, left = -jnp.expm1(-levels), jnp.exp(-levels)
        ages = [
            jnp.where(levels[at] < 1, life.ppf(failed[at]), life.isf(left[at]))
            for life, at in self.lives()
        ]
        # Past the range of floats the age is unknown.
        ages = jnp.where(left > 0, jnp.concatenate(ages), jnp.nan)
        return jnp.where(self.hides_faults, ages, jnp.inf)

    def lives(self) -> list[tuple[Law, np.ndarray]]:
        """Each distinct life, and the channels that have it."""
        return [
            (channel._law(), at)
            for group, member in zip(self.groups, self.member, strict=True)
            for channel, at in zip(
                group._channels(),
                np.split(np.flatnonzero(member), len(group._channels())),
                strict=True,
            )
        ]

    def at_age(self, method: str, age: Array) -> Array:
        values = [jnp.full(at.size, getattr(life, method)(age)) for life, at in self.lives()]
        return jnp.concatenate(values)

    def restored(self, mended: Array) -> Array:
        """When each group, and then the function, works again if no further fault comes."""
        times = jnp.where(self.present, mended.max(axis=0), jnp.inf)
        working = jnp.sum((times <= times[:, None]) & self.member[self.owner], axis=1)
        enough = working >= self.row([group.needed for group in self.groups])
        groups = jnp.min(jnp.where(self.member & enough, times, jnp.inf), axis=1)
        return jnp.append(groups, groups.max())


def _draw(
    channels: _Channels,
    begin: Array,
    end: Array,
    probe: Array,
    worth: Worth,
    key: Array,
    neglected: Array | bool = False,
) -> tuple[Risk, Array, Array]:
    """From new: the mean risks from `begin` to `end`, what is down at `probe`, and the costs.

    If `neglected`, the channels that can have a hidden fault start with one that never shows.
    """
    groups, size = channels.groups, channels.owner.size
    coverage, partial = channels.each("coverage"), channels.each("partial_coverage")
    shares = jnp.stack([partial, coverage - partial, 1 - coverage])
    detected_rate = channels.each("detected_rate")
    restoration = (group._restoration_times() for group in groups)
    restoration = channels.row([0.0 if times is None else times for times in restoration])
    betas = [(group.beta, group.beta_detected) for group in groups]
    beta, beta_detected = (
        channels.row([0.0 if x is None else x for x in part]) for part in zip(*betas, strict=True)
    )

    def step(past: _History) -> _History:
        draws = jax.random.uniform(jax.random.fold_in(key, past.events + 1), (size + 3,))
        waits, (pick_kind, pick_cause) = -jnp.log1p(-draws[2:]), draws[:2]
        due = jnp.stack([channels.ages_at(past.level), past.diagnosed])
        due = jnp.where(channels.present, due, jnp.inf)
        is_diagnosed, channel = jnp.divmod(jnp.argmin(due), size)
        time, own = jnp.minimum(due.min(), end), np.arange(size) == channel

        restored = channels.restored(past.mended)
        downtime = jnp.minimum(restored, time) - jnp.maximum(past.time, begin)
        probed = (past.time < probe) & (probe <= time) & (restored >= probe)

        hidden_kind = jnp.sum(pick_kind >= jnp.cumsum(shares[:2, channel]))
        kind = jnp.where(is_diagnosed, _DIAGNOSIS, hidden_kind)
        hazards = shares[hidden_kind] * channels.at_age("hazard", time)
        rates = jnp.where(is_diagnosed, detected_rate, hazards)
        mates = channels.owner == jnp.asarray(channels.owner)[channel]
        lowest = jnp.min(rates, where=mates, initial=jnp.inf)
        common = jnp.where(is_diagnosed, beta_detected, beta)[channel] * lowest
        struck = jnp.where(
            pick_cause * rates[channel] < common, mates & (channels.place[channel] == 0), own
        )
        struck &= channels.present & (past.mended[kind] <= time) & (time < end)

        tests = [channels.next_test(time, gap) for gap in (channels.gap, channels.interval)]
        shows = jnp.stack([*tests, jnp.full(size, jnp.inf), jnp.full(size, time)])[kind]
        repair_time = jnp.where(is_diagnosed, restoration, channels.each("repair_time"))
        repaired = shows + repair_time * waits[:size]
        mended = past.mended.at[kind].set(jnp.where(struck, repaired, past.mended[kind]))
        failed = (restored <= time) & (channels.restored(mended) > time)
        cost = jnp.where(struck, channels.each("repair_cost") * worth(shows), 0.0)
        return _History(
            time=time,
            level=past.level + jnp.where(own & (is_diagnosed == 0), waits[size], 0.0),
            diagnosed=past.diagnosed
            + jnp.where(own & (is_diagnosed == 1), waits[size] / detected_rate, 0.0),
            mended=mended,
            downtime=past.downtime + jnp.maximum(downtime, 0.0),
            failures=past.failures + (failed & (is_diagnosed == 0) & (time > begin)),
            down_at_probe=past.down_at_probe | probed,
            spent=past.spent + cost,
            events=past.events + 1,
        )

    first = jax.random.exponential(jax.random.fold_in(key, 0), (2, size))
    zeros = jnp.zeros(len(groups) + 1)
    start = _History(
        time=jnp.zeros(()),
        level=first[0] - channels.at_age("logsf", jnp.zeros(())),
        diagnosed=first[1] / detected_rate,
        mended=jnp.zeros((4, size))
        .at[0]
        .set(jnp.where(neglected & channels.hides_faults, jnp.inf, 0)),
        downtime=zeros,
        failures=zeros,
        down_at_probe=zeros > 0,
        spent=_test_costs(channels, end, worth),
        events=jnp.zeros((), int),
    )
    last = jax.lax.while_loop(
        lambda past: (past.time < end) & (past.events < _MOST_EVENTS), step, start
    )
    length = jnp.where(last.time == end, end - begin, jnp.nan)
    down = last.downtime / length
    spent = jnp.sum(channels.member * last.spent, axis=1)
    return Risk(down, 1 - down, last.failures / length), last.down_at_probe.astype(float), spent


def _test_costs(channels: _Channels, end: Array, worth: Worth) -> Array:
    """What each channel's tests add to the cost rate."""

    def all_of(gap: Array) -> Array:
        first = channels.next_test(1e-4 * channels.gap, gap)

        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            count, total = state
            return count + 1, total + worth(first + jnp.where(count > 0, count * gap, 0.0))

        count = jnp.max(jnp.where(gap > 0, end / gap, 0.0)) + 1
        zero = jnp.where(count < _MOST_EVENTS, 0.0, jnp.nan)
        return jax.lax.while_loop(
            lambda state: state[0] < count, add, (zero, zero + jnp.zeros_like(gap))
        )[1]

    proofs, tests = all_of(channels.interval), all_of(channels.gap)
    costs = channels.each("test_cost") * proofs + channels.each("partial_test_cost") * (
        tests - proofs
    )
    return costs * channels.present


def draw_between_overhauls(
    groups: tuple[Voted, ...],
    timetables: tuple[Timetable, ...],
    overhaul: Array,
    discount_rate: Array | None,
    peak_time: Array,
    key: Array,
) -> Means:
    """One cycle from new. Its peak is whether the function is down just before `peak_time`."""

    def worth(time: Array) -> Array:
        made = time < overhaul * (1 - _rounding())
        return jnp.where(made, discount(discount_rate, time), 0.0) / annuity(
            discount_rate, overhaul
        )

    probe = peak_time * (1 - _rounding())
    risk, down, costs = _draw(
        _Channels(groups, timetables), jnp.zeros(()), overhaul, probe, worth, key
    )
    return Means(take(risk, -1), down[-1], take(risk, slice(-1)), costs)


def draw_long_run(
    group: Voted, table: Timetable, discount_rate: Array | None, peak_time: Array, key: Array
) -> tuple[Risk, Array, Array]:
    """One group's risk, peak and cost rate in a period that comes long after it was new."""
    tested = table.interval < jnp.inf
    period = jnp.where(tested, table.interval, group._channels()[0]._time_scale())
    begin = period * jnp.ceil(_WARM_UP * (1 + 4 * group._slowest_repair() / period))
    end, late = begin + period, 1 + _rounding()

    def worth(time: Array) -> Array:
        """The last period stands for all further ones."""
        early = 0.0 if discount_rate is None else discount_rate
        weight = jnp.where(time <= begin * late, early, 1 / annuity(discount_rate, period))
        return jnp.where(time <= end * late, weight * discount(discount_rate, time), 0.0)

    probe = (begin + peak_time) / late
    risk, down, costs = _draw(_Channels((group,), (table,)), begin, end, probe, worth, key, ~tested)
    return take(risk, 0), down[0], costs[0]


def _rounding() -> float:
    """Times that differ by less than this share are the same."""
    return by_precision(1e-13, 1e-6)
