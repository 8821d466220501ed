"""The decisions in a multi-state model."""

import math
import operator
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.labelled import note_axes
from ..._base.module import VECTOR, Condition, dynamic_fields, within
from ..._base.tracing import as_float, is_number, is_traced
from ...decisions.policies import Policy
from ...decisions.spaces import Between, OneOf, is_searched

MAX_INTERVALS = 100

_STATE = within(0, math.inf, "[)")
_CONTROL_STATE = within(1, math.inf, "[)")
_INTERVALS = within(1, MAX_INTERVALS, "[]")


def as_whole(value: Any) -> Any:
    """Converter to integers. A fraction stays one, to be refused by name."""
    if value is None or is_searched(value):
        return value
    if is_traced(value):
        return jnp.asarray(value)
    host = np.asarray(as_float(value))
    if not np.all((np.abs(host) < 2**31) & (host == np.floor(host))):
        return as_float(value)
    with jax.ensure_compile_time_eval():
        return note_axes(jax.device_put(host.astype(np.int32)), value)


def _as_map(value: Any) -> Any:
    if isinstance(value, Mapping):
        entries = {operator.index(state): target for state, target in value.items()}
        value = [entries.get(state, -1) for state in range(max([1, *entries]) + 1)]
    if value is None or is_searched(value):
        return value
    return (
        jnp.atleast_1d(jnp.asarray(value)) if is_traced(value) else as_whole(np.atleast_1d(value))
    )


class _Discrete(Policy):
    """A policy of whole numbers."""

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        for field in dynamic_fields(type(self)):
            value = getattr(self, field.name)
            value = value.values if isinstance(value, OneOf) else value
            if is_number(value) and value.dtype.kind == "f":
                yield Condition(field.name, value, value % 1 == 0, "a whole number")


class MultiLevel(_Discrete):
    """When a cycle of a `MultiState` model ends, how often to inspect, and what to restore.

    In a search space, `Between` stands for the whole numbers in it. In `restore` and
    `restore_failed`, `Between` or `OneOf` gives the options from which each state chooses its own.

    Attributes:
        control_state: Reaching this state or a worse one ends the cycle (β).
        intervals: The number of equal-risk inspection intervals in each state, at most 100.
        restore: The state to restore a working unit to: one for all, a dict by the state in which
            the cycle ends, or a list with an entry for every state. Entries below the control
            state are not used.
        restore_failed: The same for a failed unit. By default, `restore`.
        purchase: The state in which the first unit is bought.

    Examples:
        >>> policy = MultiLevel(2, intervals=4, restore={2: 1, 3: 0}, restore_failed=0)
    """

    control_state: Array = eqx.field(converter=as_whole, metadata=_CONTROL_STATE)
    intervals: Array = eqx.field(converter=as_whole, metadata=_INTERVALS)
    restore: Array = eqx.field(default=0, converter=_as_map, metadata=VECTOR)
    restore_failed: Array | None = eqx.field(default=None, converter=_as_map, metadata=VECTOR)
    purchase: Array = eqx.field(default=0, converter=as_whole, metadata=_STATE)

    def _maps(self) -> Iterator[tuple[str, Any]]:
        """The name and value of the map for working units, then of that for failed ones."""
        yield "restore", self.restore
        name = "restore" if self.restore_failed is None else "restore_failed"
        yield name, getattr(self, name)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        if is_searched(self.control_state):
            return
        control = self.control_state
        if not is_searched(self.purchase):
            yield Condition("purchase", self.purchase, self.purchase < control, _BELOW)
        for name, targets in dict(self._maps()).items():
            if is_searched(targets):
                continue
            below = (targets >= 0) & (targets < control[..., None])
            if targets.shape[-1] == 1:
                yield Condition(name, targets[..., 0], below[..., 0], _BELOW)
            else:
                unused = np.arange(targets.shape[-1]) < control[..., None]
                yield from by_state(name, targets, below | unused, _BELOW)

    def _targets(self, size: int) -> Array:
        """The start that follows each origin, for one element. Unused entries are 0."""
        maps = [jnp.broadcast_to(targets, size) for _, targets in self._maps()]
        ending = jnp.arange(size)[:, None] >= self.control_state
        targets = jnp.append(jnp.where(ending, jnp.stack(maps, axis=1), 0), self.purchase)
        return jnp.clip(targets.astype(jnp.int32), 0, size - 2)


_BELOW = "a state below the control state"


class OneCycle(_Discrete):
    """The arguments of `MultiState.cycle`."""

    start: Array = eqx.field(converter=as_whole, metadata=_STATE)
    control_state: Array = eqx.field(converter=as_whole, metadata=_CONTROL_STATE)
    intervals: Array = eqx.field(converter=as_whole, metadata=_INTERVALS)
    after: Array | None = eqx.field(converter=as_whole, metadata=_STATE)
    failed: Array = eqx.field(converter=as_whole, metadata=within(0, 1, "[]"))

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield Condition("start", self.start, self.start < self.control_state, _BELOW)
        if self.after is not None:
            ended = self.after >= self.control_state
            yield Condition("after", self.after, ended, "at least the control state")

    def _origin(self, size: int) -> Any:
        return np.int32(2 * size) if self.after is None else 2 * self.after + self.failed


def by_state(field: str, value: Any, holds: Any, expected: str) -> Iterator[Condition]:
    """A condition along a last axis of states, whose message names the state that breaks it."""
    if is_traced(holds) or holds.all():
        yield Condition(field, value, holds, expected)
        return
    for state in range(holds.shape[-1]):
        own = value[..., state, :] if value.ndim > holds.ndim else value[..., state]
        yield Condition(f"{field} of state {state}", own, holds[..., state], expected)


def admits(field: Any, values: Any) -> Array:
    """Whether one element's field of a search space allows each of `values`."""
    if isinstance(field, Between):
        return (values >= field.low) & (values <= field.high)
    options = field.values if isinstance(field, OneOf) else jnp.atleast_1d(field)
    return jnp.any(values[..., None] == options, axis=-1)
