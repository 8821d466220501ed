"""Channels, and the voted groups that they form."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._base.input_warnings import warn
from ..._base.module import NON_NEGATIVE, PROBABILITY, Condition, Module, replace, unchecked
from ..._base.tracing import as_float, as_numpy, as_optional_float, is_exactly, is_traced
from ...laws import Exponential, Law

# A group's chain has up to 3 ** channels states.
MOST_CHANNELS = 8
# In no usual unit of time is a mean life shorter than this.
_LIKE_A_RATE = 1e-3


class Channel(Module):
    """One sensor, logic solver or final element, with its dangerous faults.

    Attributes:
        life: Hidden faults arise at this law's hazard, at the time since the last overhaul. For a
            data sheet's rate λDU it is `Exponential(1 / λDU)`. Leave it out if diagnostics show
            every fault.
        detected_rate: The rate λDD of the faults that diagnostics show at once.
        repair_time: The mean time to mend a fault that a test has shown (MRT).
        coverage: The share of hidden faults that a proof test shows. The rest stay until the
            overhaul.
        partial_coverage: The share that a partial test shows. It is a part of `coverage`.
        test_cost: The price of one proof test of this channel.
        partial_test_cost: The price of one partial test.
        repair_cost: The price of mending one fault, paid when it shows.
        detected_repair_time: The mean time from a diagnosed fault until the channel works again
            (MTTR). By default it is `repair_time`.

    Examples:
        >>> import forestall as fs
        >>> valve = fs.Channel(fs.Exponential(1 / 2.5e-6), repair_time=24, test_cost=900)
    """

    life: Law | None = None
    detected_rate: Array = eqx.field(default=0.0, converter=as_float, metadata=NON_NEGATIVE)
    repair_time: Array = eqx.field(default=0.0, converter=as_float, metadata=NON_NEGATIVE)
    coverage: Array = eqx.field(default=1.0, converter=as_float, metadata=PROBABILITY)
    partial_coverage: Array = eqx.field(default=0.0, converter=as_float, metadata=PROBABILITY)
    test_cost: Array = eqx.field(
        default=0.0, converter=as_float, metadata=NON_NEGATIVE, kw_only=True
    )
    partial_test_cost: Array = eqx.field(
        default=0.0, converter=as_float, metadata=NON_NEGATIVE, kw_only=True
    )
    repair_cost: Array = eqx.field(
        default=0.0, converter=as_float, metadata=NON_NEGATIVE, kw_only=True
    )
    detected_repair_time: Array | None = eqx.field(
        default=None, converter=as_optional_float, metadata=NON_NEGATIVE, kw_only=True
    )

    def _conditions(self) -> Iterator[Condition]:
        if self.life is None:
            # A forgotten life must not make a channel that never fails.
            rate = 0.0 if self.detected_rate is None else self.detected_rate
            yield Condition("detected_rate", rate, rate > 0, "positive when there is no life")
        if self.partial_coverage is not None and self.coverage is not None:
            holds = self.partial_coverage <= self.coverage
            yield Condition("partial_coverage", self.partial_coverage, holds, "at most coverage")

    def _warn_of_input(self) -> None:
        if type(self.life) is Exponential and np.any(self.life.scale < _LIKE_A_RATE):
            warn(
                f"this channel's mean life is only {np.min(self.life.scale):g}. If that is the "
                "failure rate of a data sheet, write Exponential(1 / rate)"
            )

    def _law(self) -> Law:
        """The life, which is endless if there are no hidden faults."""
        return unchecked(Exponential, scale=as_float(math.inf)) if self.life is None else self.life

    def _time_scale(self) -> Array:
        """A typical time to a hidden fault, or else to a diagnosed one."""
        if self.life is None:
            return as_float(1.0) if self.detected_rate is None else 1 / self.detected_rate
        return typical_life(self.life)


def typical_life(life: Law) -> Array:
    """The age by which one fault is expected. Under a constant hazard it is the mean life."""
    return life.scale if type(life) is Exponential else life.isf(math.exp(-1))


# The value at which each field is switched off. The formulas then see None, and skip its code.
SWITCHED_OFF = {"detected_rate": 0.0, "repair_time": 0.0, "coverage": 1.0, "partial_coverage": 0.0}


@jax.tree_util.register_static
class _Count(int):
    """A single count is a part of the structure, and not a parameter with a derivative."""


def _as_count(value: Any) -> Any:
    is_whole = not is_traced(value) and as_numpy(value).ndim == 0 and float(value).is_integer()
    return _Count(value) if is_whole else as_float(value)


class Voted(Module):
    """A group that works while `needed` of its channels do. 2oo3 is `needed=2, of=3`.

    Among unlike channels, common cause strikes at `beta` times the lowest of their rates, and each
    channel keeps its own total rate.

    Attributes:
        channel: One `Channel`, of which the group has `of` copies, or a list of unlike ones.
        needed: How many channels must work. It may be a batch.
        of: How many there are, up to 8. It may be a batch. By default 2, or the list's length.
        beta: The share of hidden faults that strike all channels at once.
        beta_detected: The same share of diagnosed faults.

    Examples:
        >>> import forestall as fs
        >>> sensors = fs.Voted(fs.Channel(fs.Exponential(2e6)), needed=2, of=3, beta=0.1)
    """

    channel: Channel | tuple[Channel, ...]
    needed: Array = eqx.field(converter=_as_count)
    of: Array = eqx.field(converter=_as_count)
    beta: Array = eqx.field(converter=as_float, metadata=PROBABILITY)
    beta_detected: Array = eqx.field(converter=as_float, metadata=PROBABILITY)
    # The most channels in any element of the batch. An element with fewer ignores the last ones.
    _size: int = eqx.field(static=True, repr=False)

    def __init__(
        self,
        channel: Channel | Sequence[Channel],
        needed: ArrayLike = 1,
        of: ArrayLike | None = None,
        beta: ArrayLike = 0.0,
        beta_detected: ArrayLike = 0.0,
    ) -> None:
        listed = isinstance(channel, list | tuple)
        self.channel = tuple(channel) if listed else channel  # pyright: ignore
        if not (self._channels() and all(isinstance(one, Channel) for one in self._channels())):
            raise TypeError(f"Voted.channel must be a Channel or a list of them, got {channel!r}")
        count: Any = (len(self._channels()) if listed else 2) if of is None else of
        most = MOST_CHANNELS if is_traced(count) else np.nanmax(as_numpy(count), initial=1)
        self._size = len(self._channels()) if listed else int(min(most, MOST_CHANNELS))
        given: Any = (needed, count, beta, beta_detected)
        self.needed, self.of, self.beta, self.beta_detected = given

    def _conditions(self) -> Iterator[Condition]:
        needed, of = self.needed, self.of
        holds = (of % 1 == 0) & (of >= 1) & (of <= MOST_CHANNELS)
        yield Condition("of", of, holds, f"a whole number in [1, {MOST_CHANNELS}]")
        if isinstance(self.channel, tuple):
            yield Condition("of", of, of == self._size, f"the {self._size} channels listed")
        holds = (needed % 1 == 0) & (needed >= 1) & (needed <= of)
        yield Condition("needed", needed, holds, "a whole number from 1 to `of`")

    def _channels(self) -> tuple[Channel, ...]:
        """The unlike channels, or the one that stands for all."""
        return self.channel if isinstance(self.channel, tuple) else (self.channel,)

    def _with_channels(self, channels: Sequence[Channel]) -> "Voted":
        return replace(
            self, channel=tuple(channels) if isinstance(self.channel, tuple) else channels[0]
        )

    def _has(self, name: str) -> bool:
        """Whether a field of the channels is switched on."""
        return getattr(self._channels()[0], name) is not None

    def _each(self, name: str) -> Array:
        """A field of the channels, as a vector that broadcasts to one entry for each."""
        if not self._has(name):
            return as_float([SWITCHED_OFF[name]])
        return jnp.stack([getattr(channel, name) for channel in self._channels()])

    def _restoration_times(self) -> Array | None:
        """Like `_each`, the mean times to mend a diagnosed fault. None if all are switched off."""
        times = [
            one.repair_time if one.detected_repair_time is None else one.detected_repair_time
            for one in self._channels()
        ]
        if all(time is None for time in times):
            return None
        return jnp.stack([as_float(0.0) if time is None else time for time in times])

    def _slowest_repair(self) -> Array:
        """The longest mean time to mend a fault of any kind."""
        hidden, diagnosed = self._each("repair_time").max(), self._restoration_times()
        return hidden if diagnosed is None else jnp.maximum(hidden, diagnosed.max())

    def _hides_faults(self) -> np.ndarray:
        """Whether each of the `_size` channels has hidden faults."""
        return np.resize([one.life is not None for one in self._channels()], self._size)

    def _present(self) -> Any:
        """Which of the `_size` channels this element has."""
        return np.arange(self._size) < self.of

    def _simplified(self) -> "Voted":
        """The group, with None in each field that is switched off in all its channels."""
        channels = self._channels()
        unused = {
            name: None
            for name, off in SWITCHED_OFF.items()
            if all(is_exactly(getattr(channel, name), off) for channel in channels)
        }
        betas = {n: None for n in ("beta", "beta_detected") if is_exactly(getattr(self, n), 0.0)}
        return replace(self._with_channels([replace(one, **unused) for one in channels]), **betas)
