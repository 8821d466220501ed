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
    p_inherited: Array  # (state,)
    routes: Array  # (state,): how many are in use


def stack_faults(states: Sequence[State]) -> tuple[Kinds, Faults, np.ndarray]:
    """The packed laws, and the route from each state to each next state."""
    size = len(states)
    route = np.zeros((size - 1, size), int)
    pairs: list[list[tuple[Law, Law]]] = []
    for index, state in enumerate(states[:-1]):
        given = [j for j in range(index + 1, size) if has_route(state, j)]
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
        stack_field(states[:-1], "p_inherited"),
        jnp.asarray(counts),
    )
    return kinds, faults, route


def has_route(state: State, following: int) -> bool:
    """Whether both delays to a next state are given."""
    return all(law is not None for law in state._delays(following))


def stack_field(modules: Sequence[Any], name: str) -> Array:
    """One scalar field of several modules."""
    return jnp.stack([getattr(module, name) for module in modules])


class Prices(NamedTuple):
    """An array of prices. `instalments` and `due` have a further axis."""

    amount: Array
    time: Array
    instalments: Array
    due: Array

    def at(self, *index: Any) -> "Prices":
        return Prices(*(part[index] for part in self))


def stack_prices(prices: Any) -> Prices:
    """Nested lists of prices, in which None is nothing, as arrays."""
    grid = np.array(prices, dtype=object)
    given = list({id(price): price for price in grid.flat if price is not None}.values())
    place = {id(price): 1 + position for position, price in enumerate(given)}
    index = np.reshape([place.get(id(price), 0) for price in grid.flat], grid.shape)
    width = max([1, *(price.due.size for price in given if price.due is not None)])

    def scalars(name: str) -> Array:
        return jnp.stack([0.0, *(getattr(price, name) for price in given)])[index]

    def vectors(name: str, default: np.ndarray) -> Array:
        own: list[Any] = [None, *(getattr(price, name) for price in given)]
        rows = [default if row is None else jnp.pad(row, (0, width - row.size)) for row in own]
        return jnp.stack(rows)[index]

    return Prices(
        scalars("amount"),
        scalars("time"),
        vectors("instalments", np.eye(width)[0]),
        vectors("due", np.zeros(width)),
    )


class Tariff(NamedTuple):
    """Every state's money terms. A unit's condition is numbered `2 * state + failed`."""

    inspection: Prices  # (state,)
    preventive: Prices
    minimal_repair: Prices
    warranty_refund: Prices
    purchase: Prices
    salvage: Prices  # (condition,)
    repair: Prices  # (condition, restored state)
    warranty_age: Array
    downtime: Array


def stack_tariff(states: Sequence[State]) -> Tariff:
    """The money terms as arrays."""
    names = ("inspection", "preventive", "minimal_repair", "warranty_refund", "purchase")
    return Tariff(
        *(stack_prices([getattr(state, name) for state in states]) for name in names),
        stack_prices([state._salvage(failed) for state in states for failed in (False, True)]),
        stack_prices(_repairs(states)),
        stack_field(states, "warranty_age"),
        stack_field(states, "downtime"),
    )


def _repairs(states: Sequence[State]) -> list[list[Price | None]]:
    return [
        [state._repair(failed, to) if to < index else None for to in range(len(states) - 1)]
        for index, state in enumerate(states)
        for failed in (False, True)
    ]


def offers(states: Sequence[State]) -> tuple[np.ndarray, np.ndarray]:
    """Which states are for sale, and which conditions can be repaired to which states."""
    priced = np.array([state.purchase is not None for state in states[:-1]])
    repairable = np.array([[price is not None for price in row] for row in _repairs(states)])
    return priced | ~priced.any(), repairable
