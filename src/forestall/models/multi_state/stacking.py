"""The states' laws and prices as arrays, so that all states run through one piece of code."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import replace
from ...laws import Law
from .states import Price, State


class Packed(NamedTuple):
    """Laws as numbers: which kind each is, and its parameters padded to one length."""

    kind: Any
    parameters: Any


class Kinds:
    """The distinct structures among some laws. Code is compiled once for each."""

    def __init__(self, laws: Sequence[Law]) -> None:
        self._layouts: list[Any] = []
        for law in laws:
            if (layout := _layout(law)) not in self._layouts:
                self._layouts.append(layout)
        self._width = max(1, *(sum(map(_size, leaves)) for _, leaves in self._layouts))

    def pack(self, laws: Sequence[Law], shape: tuple[int, ...]) -> Packed:
        parts = []
        for law in laws:
            own = [leaf.ravel() for leaf in jax.tree.leaves(law) if eqx.is_array(leaf)]
            spare = self._width - sum(leaf.size for leaf in own)
            parts += [*own, np.zeros(spare)] if spare else own
        kind = np.reshape([self._layouts.index(_layout(law)) for law in laws], shape)
        return Packed(jnp.asarray(kind), jnp.concatenate(parts, dtype=float).reshape(*shape, -1))

    def apply(self, function: Callable[[Law], Any], law: Packed) -> Any:
        """`function` of one packed law."""

        def branch(layout: Any, parameters: Array) -> Any:
            return function(_unpack(layout, parameters))

        branches = [functools.partial(branch, layout) for layout in self._layouts]
        return jax.lax.switch(law.kind, branches, law.parameters)

    def most(self, function: Callable[[Law], Array]) -> int:
        """The largest size of `function`'s result."""

        def size(layout: Any) -> int:
            return jax.eval_shape(lambda: function(_unpack(layout, jnp.ones(self._width)))).size

        return max(map(size, self._layouts))


def _layout(law: Law) -> Any:
    leaves, structure = jax.tree.flatten(law)
    return structure, [
        jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf
        for leaf in leaves
    ]


def _size(leaf: Any) -> int:
    return math.prod(leaf.shape) if isinstance(leaf, jax.ShapeDtypeStruct) else 0


def _unpack(layout: Any, parameters: Array) -> Law:
    structure, slots = layout
    leaves, used = [], 0
    for slot in slots:
        if isinstance(slot, jax.ShapeDtypeStruct):
            own = parameters[used : used + _size(slot)]
            leaves.append(own.reshape(slot.shape).astype(slot.dtype))
        else:
            leaves.append(slot)
        used += _size(slot)
    return jax.tree.unflatten(structure, leaves)


class Faults(NamedTuple):
    """The laws of each state but the last.

    A route is one pair of delay laws. A state has one route, or one for each next state if its
    delays depend on that.
    """

    onset: Packed  # (state,)
    delay: Packed  # (state, route)
    inherited_delay: Packed  # (state, route)
    routes: Array  # (state,): how many are in use


def stack_faults(states: Sequence[State]) -> tuple[Kinds, Faults, np.ndarray]:
    """The packed laws, and the route from each state to each next state."""
    size = len(states)
    route = np.zeros((size - 1, size), int)
    pairs: list[list[tuple[Law, Law]]] = []
    for index, state in enumerate(states[:-1]):
        given = [j for j in range(index + 1, size) if state._leads_to(j)]
        if isinstance(state.delay, dict) or isinstance(state.inherited_delay, dict):
            route[index, given] = range(len(given))
            pairs.append([state._delays(j) for j in given])
        else:
            pairs.append([state._delays(size - 1)])
    counts = [len(own) for own in pairs]
    shape = (size - 1, max(counts))
    padded = [own[min(slot, len(own) - 1)] for own in pairs for slot in range(shape[1])]
    onsets: list[Any] = [state.onset for state in states[:-1]]
    delays, inherited = [pair[0] for pair in padded], [pair[1] for pair in padded]
    kinds = Kinds([*onsets, *delays, *inherited])
    faults = Faults(
        kinds.pack(onsets, shape[:1]),
        kinds.pack(delays, shape),
        kinds.pack(inherited, shape),
        jnp.asarray(counts),
    )
    return kinds, faults, route


def stack_field(modules: Sequence[Any], name: str) -> Array:
    """One scalar field of several modules."""
    return _stack([getattr(module, name) for module in modules])


def _stack(parts: list[Any]) -> Array:
    # Without the barrier, XLA compiles a copy of the stacking into every use of the result.
    return jax.lax.optimization_barrier(jnp.stack(parts))


class Prices(NamedTuple):
    """An array of prices. `instalments` and `due` have a further axis."""

    amount: Array
    time: Array
    instalments: Array
    due: Array

    def at(self, *index: Any) -> "Prices":
        return Prices(*(part[index] for part in self))


class Tariff(NamedTuple):
    """Every state's prices. A unit's condition is numbered `2 * state + failed`."""

    inspection: Any  # (state,)
    preventive: Any
    minimal_repair: Any
    warranty_refund: Any
    purchase: Any
    salvage: Any  # (condition,)
    repair: Any  # (condition, restored state)


def stack_prices(states: Sequence[State]) -> tuple[Price, Tariff]:
    """One `Price` that lists all prices, with nothing first, and each term's place in it."""
    given: list[Price] = []

    def place(price: Price | None) -> int:
        if price is None:
            return 0
        given.append(price)
        return len(given)

    places = [[place(getattr(state, name)) for state in states] for name in Tariff._fields[:5]]
    salvage = [place(state._salvage(failed)) for state in states for failed in (False, True)]
    repair = [[place(price) for price in row] for row in _repairs(states)]
    staged = [(row, price) for row, price in enumerate(given, 1) if price.due is not None]
    width = max([1, *(np.size(price.due) for _, price in staged)])  # pyright: ignore[reportArgumentType]

    def scalars(name: str) -> Array:
        return _stack([0.0, *(getattr(price, name) for price in given)])

    def vectors(name: str, first: float) -> Array:
        table = np.zeros((len(given) + 1, width))
        table[:, 0] = first
        if not staged:
            return jnp.asarray(table)
        rows = [getattr(price, name) for _, price in staged]
        padded = _stack([jnp.pad(row, (0, width - row.size)) for row in rows])
        return jnp.asarray(table).at[np.array([row for row, _ in staged])].set(padded)

    listed = replace(
        Price(),
        amount=scalars("amount"),
        time=scalars("time"),
        instalments=vectors("instalments", 1.0),
        due=vectors("due", 0.0),
    )
    return listed, Tariff(*map(np.array, [*places, salvage, repair]))


def _repairs(states: Sequence[State]) -> list[list[Price | None]]:
    return [
        [state._repair(failed, to) if to < index else None for to in range(len(states) - 1)]
        for index, state in enumerate(states)
        for failed in (False, True)
    ]


class Offers(NamedTuple):
    """Which states are for sale, and which conditions can be repaired to which states."""

    for_sale: np.ndarray
    repairable: np.ndarray

    @classmethod
    def of(cls, states: Sequence[State]) -> "Offers":
        priced = np.array([state.purchase is not None for state in states[:-1]])
        repairable = [[price is not None for price in row] for row in _repairs(states)]
        return cls(priced | ~priced.any(), np.array(repairable))

    @property
    def possible(self) -> np.ndarray:
        """Whether each condition, and last the first purchase, can lead to each state."""
        return np.vstack([self.repairable | self.for_sale, self.for_sale])
