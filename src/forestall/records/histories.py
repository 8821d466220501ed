"""Rows that belong to units and follow one another in time."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.input_warnings import first_few, warn, warn_of_calendar_years
from .._base.module import NON_NEGATIVE, VECTOR, Condition, Module
from .._base.tracing import as_float, is_traced
from .._base.trees import select, take
from .columns import Column, as_index, namespace, refuse_negative

_UNUSED = np.iinfo(np.int32).max
_LANES = 512


class Sizes(NamedTuple):
    """Bounds on the number of units and on the rows of one, rounded up to limit recompiling."""

    units: int
    longest: int


class Histories(Module):
    """Rows sorted by unit and time. Unused rows, which pad a batch, come last."""

    unit: Array = eqx.field(converter=as_index, metadata=VECTOR)
    time: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE | VECTOR)
    units: tuple[Any, ...] | None = eqx.field(static=True)
    # Where each row stood in the user's table.
    _row: Array = eqx.field(converter=as_index, metadata=VECTOR)
    _sizes: Sizes = eqx.field(static=True)

    def _conditions(self) -> Iterator[Condition]:
        unit, time = self.unit, self.time
        same = unit[..., 1:] == unit[..., :-1]
        ordered = (unit[..., 1:] > unit[..., :-1]) | (same & (time[..., 1:] >= time[..., :-1]))
        yield Condition("time", time[..., 1:], ordered, "sorted within each unit")
        units, longest = self._sizes
        used = unit != _UNUSED
        fits = (~same & used[..., 1:]).sum(axis=-1) < units
        short = (unit[..., longest:] != unit[..., :-longest]) | ~used[..., longest:]
        yield Condition("unit", unit, fits & short.all(axis=-1), "grouped as first given")

    @property
    def _used(self) -> Array:
        return self.unit != _UNUSED

    @property
    def _first(self) -> Array:
        return self.unit != previous(self.unit, -1)

    @property
    def _last(self) -> Array:
        return following(self._first, True)

    def _size(self) -> Array:
        return self._used.sum(axis=-1)

    def _as_given(self) -> dict[str, Any]:
        """The constructor's arguments that the attributes of the same names hold in code."""
        used, codes = np.asarray(self._used), np.asarray(self.unit)
        labels = np.array([*(self.units or range(codes[used].max() + 1)), None], object)
        return {"unit": labels[np.where(used, codes, -1)].tolist()}

    def _refuse(self, argument: str, bad: Any, cause: str) -> None:
        """Raise at the first row where `bad` holds, if the records are concrete."""
        if is_traced((self, bad)) or not np.any(bad):
            return
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        own = index[len(index) - self.unit.ndim :]
        code, time = int(self.unit[own]), float(self.time[own])
        others = f" {np.sum(bad) - 1} more rows are like it." if np.sum(bad) > 1 else ""
        where = f"unit {code if self.units is None else self.units[code]} at time {time:g}"
        Column(argument, None).fail((*own[:-1], int(self._row[own])), f"{where} {cause}.{others}")

    def _along_units(
        self, step: Callable[..., Any], state: Any, rows: Any, *, reverse: bool = False
    ) -> tuple[Any, Any]:
        """Run `step(state, row) -> (state, term, output)` through each unit's rows.

        Each unit begins in `state`. Returns the sum of the terms, and the outputs by row. Whole
        units are packed into lanes, which advance together, so the work is linear and vectorised.
        """
        size, longest = len(self.unit), self._sizes.longest
        stride = max(4 * longest, -(-size // _LANES))
        cuts = jnp.arange(0, size + stride, stride)
        starts = jnp.where(self._first | ~self._used, jnp.arange(size), size)
        cuts = jnp.append(jax.lax.cummin(starts, reverse=True), size)[jnp.minimum(cuts, size)]
        index = cuts[:-1] + jnp.arange(min(size, stride + longest))[:, None]
        index = jnp.where(index < cuts[1:], index, size)
        fresh = self._last if reverse else self._first

        def lane(carry: Any, at: Array) -> tuple[Any, Array, Any]:
            row, new, used = take((rows, fresh, self._used), jnp.minimum(at, size - 1))
            live = used & (at < size)
            carry = select(new | ~live, state, carry)
            carry, term, output = step(carry, row)
            return carry, jnp.where(live, term, 0.0), output

        def advance(carry: Any, at: Array) -> tuple[Any, Any]:
            lanes, terms, outputs = jax.vmap(lane)(carry[0], at)
            return (lanes, carry[1] + terms), outputs

        state = jax.tree.map(as_float, state)
        lanes = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (len(cuts) - 1, *leaf.shape)), state
        )
        start = lanes, jnp.zeros(len(cuts) - 1)
        (_, terms), outputs = jax.lax.scan(advance, start, index, reverse=reverse)
        return terms.sum(), jax.tree.map(
            lambda leaf: jnp.zeros((size, *leaf.shape[2:])).at[index].set(leaf, mode="drop"),
            outputs,
        )


def previous(column: Any, fill: Any) -> Any:
    """Each row's predecessor, with `fill` before the first."""
    xp = np if isinstance(column, np.ndarray) else jnp
    return xp.concatenate([xp.full_like(column[..., :1], fill), column[..., :-1]], axis=-1)


def following(column: Any, fill: Any) -> Any:
    """Each row's successor, with `fill` after the last."""
    return previous(column[..., ::-1], fill)[..., ::-1]


class Table(NamedTuple):
    """Aligned columns on their way to becoming `Histories`."""

    unit: Any
    time: Any
    row: Any
    data: dict[str, Any]

    @classmethod
    def sorted(cls, unit: Any, time: Any, clock: Column, blank: Any, **data: Any) -> "Table":
        """Check the times, drop the blank rows and sort the others, last by the first of `data`."""
        clock.refuse(time == np.inf, "the time is infinite")
        refuse_negative(clock, time)
        xp = namespace(unit, time, blank, data)
        blank = blank | (unit < 0) | xp.isnan(time)
        row = xp.arange(blank.shape[-1])
        unit, time, row, blank, *rest = xp.broadcast_arrays(unit, time, row, blank, *data.values())
        table = cls(unit, time, row, dict(zip(data, rest, strict=True)))
        if not is_traced(table) and np.all(blank):
            raise ValueError("every row has a blank cell, so no record is left")
        if not is_traced(table):
            warn_of_calendar_years(time[~blank])
        return table.without(blank, "with a blank cell")

    def without(self, unwanted: Any, reason: str) -> "Table":
        """The other rows, in order. In a batch or under `jit`, the unwanted ones become padding."""
        xp = namespace(self, unwanted)
        if xp is np and np.any(unwanted):
            rows = np.unique(self.row[unwanted])
            listed = first_few(rows)
            count, plural = np.sum(unwanted), "s" * (len(rows) > 1)
            warn(f"dropped {count} row{'s' * int(count > 1)} {reason} (row{plural} {listed})")
        unit = xp.where(unwanted, _UNUSED, self.unit)
        time = xp.where(unwanted, 0.0, self.time)
        data = {name: xp.where(unwanted, 1, column) for name, column in self.data.items()}
        order = xp.lexsort((next(iter(data.values())), time, unit))
        if xp is np:
            order = order[..., : (unit != _UNUSED).sum(axis=-1).max()]
        table = Table(unit, time, self.row, data)
        return jax.tree.map(lambda column: xp.take_along_axis(column, order, axis=-1), table)

    def used(self) -> Any:
        """Whether each row is a record, as opposed to padding."""
        return self.unit != _UNUSED

    def simultaneous(self) -> Any:
        """Whether each row has the unit and the time of the one before."""
        same = (self.unit == previous(self.unit, -1)) & (self.time == previous(self.time, -1))
        return same & self.used()

    def without_repeats(self, advice: str = "", unless: Any = np.False_) -> "Table":
        """Count a row that was entered twice only once."""
        repeated = self.simultaneous() & ~unless
        for column in self.data.values():
            repeated &= column == previous(column, 0)
        if not is_traced(repeated) and not repeated.any():
            return self
        return self.without(repeated, f"that repeat another{advice}")

    def refuse_conflicts(self, column: Column, clash: Any, names: Any, values: Any) -> None:
        """Raise where `clash` marks a row that contradicts the one before it."""
        if is_traced((self, clash)) or not np.any(clash):
            return
        *batch, at = (int(i) for i in np.argwhere(clash)[0])
        this, other = sorted([(*batch, at), (*batch, at - 1)], key=lambda i: -self.row[i])
        column.fail(
            (*batch, int(self.row[this])),
            f"{values[this]} conflicts with {values[other]} in row {self.row[other]}, a duplicate "
            f"for unit {names[self.unit[this]]} at time {self.time[this]:g}. Keep one row",
        )

    def sizes(self) -> Sizes:
        rows = self.unit.shape[-1]
        if is_traced(self.unit):
            return Sizes(rows, rows)
        first = (self.unit != previous(self.unit, -1)) | ~self.used()
        position = np.arange(rows)
        longest = np.max(position - np.maximum.accumulate(position * first, axis=-1)) + 1
        units = np.max(np.sum(first & self.used(), axis=-1))
        return Sizes(*(min(rows, 1 << int(size - 1).bit_length()) for size in (units, longest)))
