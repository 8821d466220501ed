"""The plan of tests and overhauls."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.display import describe, show
from ..._base.module import POSITIVE, POSITIVE_OR_INFINITE, Condition, replace
from ..._base.tracing import as_float, by_precision, is_exactly
from ...decisions.policies import Policy
from ...decisions.spaces import Between, OneOf, as_decision, is_searched
from .hardware import Voted


def _entries(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _as_intervals(value: Any) -> Any:
    return tuple(map(as_decision, value)) if isinstance(value, tuple) else as_decision(value)


def _as_overhaul(value: Any) -> Any:
    if isinstance(value, tuple):
        raise ValueError(f"ProofTests.overhaul must be one time for all groups, got {value}")
    return None if value is None or is_exactly(value, math.inf) else as_decision(value)


def _as_counts(value: Any) -> Any:
    if any(map(is_searched, _entries(value))):
        raise TypeError("ProofTests.partial_tests cannot be searched. Give a batch of counts")
    return tuple(map(as_float, value)) if isinstance(value, tuple) else as_float(value)


def _as_flags(value: Any) -> bool | tuple[bool, ...]:
    if any(np.ndim(flag) or flag not in (0, 1) for flag in _entries(value)):
        raise ValueError(f"ProofTests.staggered must be a bool or a tuple of them, got {value}")
    return tuple(map(bool, value)) if isinstance(value, tuple) else bool(value)


class _PerGroup(tuple[Any, ...]):
    def __repr__(self) -> str:
        return f"({', '.join(map(show, self))}{',' * (len(self) == 1)})"


class ProofTests(Policy):
    """When the channels of a `SafetyFunction` are tested, and when all are overhauled.

    A tuple has one entry for each group. Anything else holds for all groups, and a list or an
    array is a batch of plans. A test due exactly at the overhaul is not made.

    Attributes:
        interval: The time between a channel's proof tests. Infinity means never. One `Between` or
            `OneOf` lets each group choose its own interval from it.
        overhaul: The time between overhauls, which make everything new. By default there is none.
        partial_tests: How many partial tests lie evenly between two proof tests.
        staggered: Whether channel i of n has its first proof test at i / n of the interval.

    Examples:
        >>> ProofTests((17520, 87600, 8760), overhaul=131400, partial_tests=(0, 0, 3))
    """

    interval: Any = eqx.field(converter=_as_intervals, metadata=POSITIVE_OR_INFINITE)
    overhaul: Any = eqx.field(default=None, converter=_as_overhaul, metadata=POSITIVE)
    partial_tests: Any = eqx.field(default=0, converter=_as_counts)
    staggered: bool | tuple[bool, ...] = eqx.field(default=False, converter=_as_flags, static=True)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        valid = POSITIVE_OR_INFINITE["range"]
        for entry in self.interval if isinstance(self.interval, tuple) else ():
            value = entry.low if isinstance(entry, Between) else entry
            value = entry.values if isinstance(entry, OneOf) else value
            yield Condition("interval", value, valid.holds(value), str(valid))
        for count in _entries(self.partial_tests):
            holds = (count >= 0) & (count % 1 == 0)
            yield Condition("partial_tests", count, holds, "a whole number, 0 or more")

    def __repr__(self) -> str:
        # Square brackets would read as a batch.
        fields = {name: value for name, value in vars(self).items() if isinstance(value, tuple)}
        return describe(replace(self, **{name: _PerGroup(v) for name, v in fields.items()}))

    def _each(self, name: str, groups: int) -> tuple[Any, ...]:
        """A field's entry for each group."""
        value = getattr(self, name)
        if isinstance(value, tuple) and len(value) != groups:
            raise ValueError(
                f"ProofTests.{name} must be a tuple with one entry for each of the {groups} "
                f"groups, got {len(value)} entries"
            )
        return value if isinstance(value, tuple) else (value,) * groups

    def _timetables(self, groups: tuple[Voted, ...]) -> tuple["Timetable", ...]:
        fields = (self._each(n, len(groups)) for n in ("interval", "partial_tests", "staggered"))
        return tuple(map(Timetable.of, groups, *fields))


class Timetable(NamedTuple):
    """A group's tests. They fall on ticks, numbered from 1, that divide the interval evenly.

    Attributes:
        interval: The time between a channel's proof tests.
        ticks: How many ticks an interval has.
        spacing: The ticks from any test of a channel to its next.
        shifts: The tick of each channel's first proof test, or None if they are not staggered.
    """

    interval: Array
    ticks: Array
    spacing: Array
    shifts: Array | None

    @classmethod
    def of(cls, group: Voted, interval: Any, partial_tests: Array, staggered: bool) -> "Timetable":
        tests = partial_tests + 1
        if not staggered:
            return cls(interval, tests, as_float(1.0), None)
        # The ticks are the least common multiple of the numbers of tests and of channels.
        counts = as_float(np.arange(1, group._size + 1))
        spacing = jnp.min(counts, where=counts * tests % group.of == 0, initial=group._size)
        return cls(
            interval, spacing * tests, spacing, counts * jnp.round(spacing * tests / group.of)
        )

    def ticks_before(self, overhaul: Array) -> Array:
        """How many ticks come before the overhaul. One that misses it by rounding does not."""
        reach = overhaul * (1 - by_precision(1e-13, 1e-6)) / self.interval * self.ticks
        return jnp.floor(reach)

    def tests_at(self, tick: Array) -> tuple[Array, Array]:
        """Whether each channel, on a new last axis, has any test at a tick, and a proof test."""
        since = tick[..., None] - (0.0 if self.shifts is None else self.shifts)
        # Rounding a quotient is far faster than taking a remainder.
        tested, proved = (jnp.round(since / n) * n == since for n in (self.spacing, self.ticks))
        return tested, proved
