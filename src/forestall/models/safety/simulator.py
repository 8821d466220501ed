"""Draw a safety function's faults one by one.

Each channel has two Poisson streams, of hidden and of diagnosed faults. A part of every stream
stands for common cause: in a group's first channel it strikes all, and in the others it is dropped.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import as_float, by_precision
from ..._base.trees import select, take
from ...decisions.driver import run_until
from ...decisions.events import Event
from ...decisions.ledger import Ledger, annuity
from ...laws import Law
from .hardware import Voted
from .outcome import Means, Risk
from .plan import Timetable

# The kinds of fault are those that any test, a proof test, the overhaul and diagnostics show.
_DIAGNOSIS = 3
_BETAS = ("beta", "beta_detected")
# So many intervals, and four times as many mean repair times, pass before the long run is measured.
_WARM_UP = 4
# No channel's first test comes sooner than this share of the time between its tests.
_AFTER_START = 1e-4


class State(NamedTuple):
    """Where a safety function stands at `time`.

    Attributes:
        level: For each channel, the cumulative hazard at its next hidden fault.
        diagnosed: The time of its next diagnosed fault.
        tested: The time of its next test.
        mended: For each kind of fault and each channel, when the latest is gone.
        shows: When that fault shows and its repair is paid for. It is infinite after that.
    """

    time: Array
    level: Array
    diagnosed: Array
    tested: Array
    mended: Array
    shows: Array


class Window(NamedTuple):
    """A simulation measures the risks from `begin` to `end`, and what is down at `probe`."""

    begin: Array
    probe: Array
    end: Array


class _Measured(NamedTuple):
    """The first three are for each group and then the function, and the last for each group."""

    downtime: Array
    failures: Array
    down_at_probe: Array
    repairs: Array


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
        """One entry for each channel, from a value for each group. None stands for 0."""
        pairs = zip((0.0 if value is None else value for value in values), self.groups, strict=True)
        return jnp.concatenate([jnp.broadcast_to(value, (g._size,)) for value, g in pairs])

    def each(self, name: str) -> Array:
        return self.row([group._each(name) for group in self.groups])

    def next_test(self, time: Array, gap: Array) -> Array:
        """Each channel's first test after `time`, of those that are `gap` apart."""
        due = self.first_proof + gap * (jnp.floor((time - self.first_proof) / gap) + 1)
        return jnp.where(gap < jnp.inf, due, jnp.inf)

    def first_test(self, gap: Array) -> Array:
        return self.next_test(_AFTER_START * self.gap, gap)

    def test_costs(self, proofs: Array, tests: Array) -> Array:
        """The price of so many proof tests of each channel, among so many tests in all."""
        costs = self.each("test_cost") * proofs + self.each("partial_test_cost") * (tests - proofs)
        return costs * self.present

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


class Function(NamedTuple):
    """A safety function under its tests. Its events are faults, payments, repairs and overhauls.

    With a `window`, a test that finds nothing is no event, and its price is left out.
    If `neglected`, the channels that can have a hidden fault start with one that never shows.
    """

    groups: tuple[Voted, ...]
    timetables: tuple[Timetable, ...]
    discount_rate: Array | None
    overhaul: Array | None = None
    overhaul_cost: Array | None = None
    window: Window | None = None
    neglected: Array | bool = False

    def new_unit(self, policy: Any, key: Array) -> State:
        channels, zero = _Channels(self.groups, self.timetables), jnp.zeros(())
        size = channels.owner.size
        hidden, diagnosed = jax.random.exponential(key, (2, size))
        stuck = jnp.where(self.neglected & channels.hides_faults, jnp.inf, 0)
        return State(
            time=zero,
            level=hidden - channels.at_age("logsf", zero),
            diagnosed=diagnosed / channels.each("detected_rate"),
            tested=channels.first_test(channels.gap),
            mended=jnp.zeros((4, size)).at[0].set(stuck),
            shows=jnp.full((4, size), jnp.inf),
        )

    def next_event(self, policy: Any, past: State, key: Array) -> tuple[State, Event]:
        channels, now = _Channels(self.groups, self.timetables), past.time
        overhaul = as_float(jnp.inf) if self.overhaul is None else self.overhaul
        begin, probe, end = self.window or (0.0, jnp.inf, jnp.inf)
        faults = jnp.stack([channels.ages_at(past.level), past.diagnosed])
        faults, restored = (
            jnp.where(channels.present, faults, jnp.inf),
            channels.restored(past.mended),
        )
        ahead = jnp.stack([restored[-1], end])
        others = [past.shows.min(), jnp.min(ahead, where=ahead > now, initial=jnp.inf)]
        others += [] if self.window else [past.tested.min()]
        time = jnp.min(jnp.stack([faults.min(), *others]))
        renews = time >= overhaul * (1 - _rounding())
        time = jnp.where(renews, overhaul, time)

        state, hidden = _strike(channels, past._replace(time=time), faults, key)
        struck = ~renews & (faults.min() == time)
        state = select(struck, state, past._replace(time=time))
        failed = struck & (restored <= time) & (channels.restored(state.mended) > time)
        paid = (state.shows <= time) & ~renews
        repairs = channels.member @ (channels.each("repair_cost") * paid.sum(axis=0))
        state, tests, cost = state._replace(shows=jnp.where(paid, jnp.inf, state.shows)), 0.0, 0.0
        if self.window is None:
            made = (past.tested <= time) & ~renews
            half = jnp.where(made, channels.gap / 2, 0.0)
            proofs = made & (channels.next_test(time - half, channels.interval) < time + half)
            tests, cost = (
                jnp.sum(made & channels.present),
                channels.test_costs(1.0 * proofs, made).sum(),
            )
            following = channels.next_test(time + half, channels.gap)
            state = state._replace(tested=jnp.where(made, following, past.tested))
        if self.overhaul_cost is not None:
            cost += renews * self.overhaul_cost

        down = jnp.minimum(restored, jnp.minimum(time, end)) - jnp.maximum(now, begin)
        measured = _Measured(
            downtime=jnp.maximum(down, 0.0),
            failures=failed & hidden & (time > begin),
            down_at_probe=(now < probe) & (probe <= time) & (restored >= probe),
            repairs=repairs,
        )
        uptime, downtime = select(restored[-1] > now, (0.0, time - now), (time - now, 0.0))
        work = {
            "inspections": tests,
            "preventive": renews & (time < jnp.inf),
            "failures": failed[-1],
        }
        cost += repairs.sum()
        return state, Event(
            uptime, **work, renews=renews, downtime=downtime, cost=cost, means=measured
        )

    def measure(self, key: Array) -> tuple[Risk, Array, Array]:
        """From new: the mean risks in the window, what is down at its probe, and the cost rates.

        The window stands for all that comes after it.
        """
        assert self.window is not None
        (begin, _, end), rate = self.window, self.discount_rate
        until = jnp.stack([begin, end])
        books = run_until(self, None, None, until, key)
        total = take(books.plain.means, -1)
        down = total.downtime / (end - begin)
        before, whole = (books.worth or books.plain).means.repairs + self._tests_worth(until)
        costs = (whole - before) / annuity(rate, end - begin)
        costs += 0.0 if rate is None else rate * before
        return Risk(down, 1 - down, total.failures / (end - begin)), total.down_at_probe, costs

    def _tests_worth(self, until: Array) -> Array:
        """What each group's tests cost up to each of some times. None is made at an overhaul."""
        channels, ledger = _Channels(self.groups, self.timetables), Ledger(rate=self.discount_rate)
        reach = until[:, None] * (1 + (_rounding() if self.overhaul is None else -_rounding()))

        def worth(gap: Array) -> Array:
            first, gap = channels.first_test(gap), jnp.where(gap < jnp.inf, gap, 1.0)
            count = jnp.maximum(jnp.floor((reach - first) / gap) + 1, 0.0)
            return ledger.series(first, gap, count)

        return (
            channels.test_costs(worth(channels.interval), worth(channels.gap)) @ channels.member.T
        )


def _strike(channels: _Channels, past: State, faults: Array, key: Array) -> tuple[State, Array]:
    """The state after the first of the `faults`, which is now, and whether that is a hidden one."""
    size, time = channels.owner.size, past.time
    draws = jax.random.uniform(key, (size + 3,))
    waits, (pick_kind, pick_cause) = -jnp.log1p(-draws[2:]), draws[:2]
    stream, channel = jnp.divmod(jnp.argmin(faults), size)
    hidden, own = stream == 0, np.arange(size) == channel

    coverage, partial = channels.each("coverage"), channels.each("partial_coverage")
    shares = jnp.stack([partial, coverage - partial, 1 - coverage])
    hidden_kind = jnp.sum(pick_kind >= jnp.cumsum(shares[:2, channel]))
    kind, detected_rate = jnp.where(hidden, hidden_kind, _DIAGNOSIS), channels.each("detected_rate")
    rates = jnp.where(hidden, shares[hidden_kind] * channels.at_age("hazard", time), detected_rate)

    mates = channels.owner == jnp.asarray(channels.owner)[channel]
    betas = (channels.row([getattr(g, name) for g in channels.groups]) for name in _BETAS)
    common = jnp.where(hidden, *betas)[channel] * jnp.min(rates, where=mates, initial=jnp.inf)
    struck = jnp.where(
        pick_cause * rates[channel] < common, mates & (channels.place[channel] == 0), own
    )
    struck &= channels.present & (past.mended[kind] <= time)

    tests = [channels.next_test(time, gap) for gap in (channels.gap, channels.interval)]
    shows = jnp.stack([*tests, jnp.full(size, jnp.inf), jnp.full(size, time)])[kind]
    restoration = channels.row([group._restoration_times() for group in channels.groups])
    repaired = shows + jnp.where(hidden, channels.each("repair_time"), restoration) * waits[:size]
    return past._replace(
        level=past.level + jnp.where(own & hidden, waits[size], 0.0),
        diagnosed=past.diagnosed + jnp.where(own & ~hidden, waits[size] / detected_rate, 0.0),
        mended=past.mended.at[kind].set(jnp.where(struck, repaired, past.mended[kind])),
        shows=past.shows.at[kind].set(jnp.where(struck, shows, past.shows[kind])),
    ), hidden


def draw_between_overhauls(function: Function, peak_time: Array, key: Array) -> Means:
    """One cycle from new. Its peak is whether the function is down just before `peak_time`."""
    assert function.overhaul is not None
    window = Window(jnp.zeros(()), peak_time * (1 - _rounding()), function.overhaul)
    risk, down, costs = function._replace(window=window).measure(key)
    return Means(take(risk, -1), down[-1], take(risk, slice(-1)), costs)


def draw_long_run(
    group: Voted, table: Timetable, discount_rate: Array | None, peak_time: Array, key: Array
) -> tuple[Risk, Array, Array]:
    """One group's risk, peak and cost rate in a period that comes long after it was new."""
    tested = table.interval < jnp.inf
    period = jnp.where(tested, table.interval, group._channels()[0]._time_scale())
    begin = period * jnp.ceil(_WARM_UP * (1 + 4 * group._slowest_repair() / period))
    window = Window(begin, (begin + peak_time) / (1 + _rounding()), begin + period)
    function = Function((group,), (table,), discount_rate, window=window, neglected=~tested)
    risk, down, costs = function.measure(key)
    return take(risk, 0), down[0], costs[0]


def _rounding() -> float:
    """Times that differ by less than this share are the same."""
    return by_precision(1e-13, 1e-6)
