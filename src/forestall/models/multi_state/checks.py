"""Requirements that span several states, or a model and its policy. Each names the state."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._base.module import Condition
from ..._base.tracing import by_precision, is_traced
from ...decisions.spaces import is_searched
from .policy import MultiLevel, OneCycle, by_state
from .stacking import Offers
from .states import Price, State

MAX_STATES = 64

_OBTAINABLE = "a state that has a purchase price, or a repair price from there"


def check_structure(states: Sequence[State], transitions: Any) -> None:
    """Refuse a model whose parts do not fit together, whatever their values."""
    size = len(states)
    if not 2 <= size <= MAX_STATES:
        raise ValueError(f"MultiState.states must hold 2 to {MAX_STATES} states, got {size}")
    if transitions.shape[-2:] != (size, size):
        raise ValueError(
            f"MultiState.transitions must have a row and a column for each of the {size} states, "
            f"got shape {transitions.shape}"
        )
    for index, state in enumerate(states):
        if not isinstance(state, State):
            raise TypeError(f"state {index} must be a State, got {state!r}")
        later, earlier = range(index + 1, size), range(index)
        if later and (state.onset is None or not any(map(state._leads_to, later))):
            raise ValueError(f"state {index} needs an onset law, and delay laws to a later state")
        for name, valid, words in (
            ("delay", later, "later"),
            ("inherited_delay", later, "later"),
            ("repair", earlier, "earlier"),
            ("repair_failed", earlier, "earlier"),
        ):
            value = getattr(state, name)
            if isinstance(value, dict) and not set(value) <= set(valid):
                raise ValueError(
                    f"the keys of {name} of state {index} must be {words} states, got {list(value)}"
                )
    if all(state.purchase is None for state in states[:-1]):
        for index, state in enumerate(states):
            if any(name.startswith("repair") for name, _ in state._prices()):
                raise ValueError(
                    f"state {index} has a repair price, but no state has a purchase price, so a "
                    "free replacement would always win: give state 0 one"
                )


def routed(states: Sequence[State]) -> np.ndarray:
    """Whether the delay laws from each state to each state are given, or not needed."""
    every = range(len(states))
    return np.array(
        [[*map(state._leads_to, every)] for state in states[:-1]] + [[True for _ in every]]
    )


def transition_conditions(transitions: Any, routed: np.ndarray) -> Iterator[Condition]:
    """The requirements on the transition matrix."""
    column = np.arange(len(routed))
    last = column == column[-1]
    ahead = (column > column[:, None]) | (last & last[:, None])
    total = transitions.sum(axis=-1)
    for holds, expected in (
        ((transitions >= 0).all(axis=-1), "a row of probabilities in [0, 1]"),
        (((transitions == 0) | ahead).all(axis=-1), "a row that moves only to later states"),
        (_is_one(total) | (last & (total == 0)), "a row that sums to 1"),
        (((transitions == 0) | routed).all(axis=-1), "0 where no delay law is given"),
    ):
        yield from by_state("transitions", transitions, holds, expected)


def price_conditions(label: str, price: Price, timeless: Any) -> Iterator[Condition]:
    """The requirements on a price. A `timeless` one is a receipt, not a piece of work."""
    if (parts := price.instalments) is not None:
        whole = _is_one(parts.sum(axis=-1)) & (parts >= 0).all(axis=-1)
        yield Condition(label, parts, whole, "paid in instalments in [0, 1] that sum to 1")
    yield Condition(label, price.time, price.time * timeless == 0, "a price with a time of 0")


def _is_one(total: Any) -> Any:
    # Float64 allows for shares that were rounded to float32 before it was switched on.
    return abs(total - 1) <= by_precision(2e-7, 1e-5)


def policy_conditions(offers: Offers, policy: Any) -> Iterator[Condition]:
    """What a policy must meet to suit these states. A searched field is left alone."""
    size, possible = offers.for_sale.size + 1, offers.possible

    def obtainable(origin: Any, start: Any) -> Any:
        table = jnp.asarray(possible) if is_traced((origin, start)) else possible
        return table[origin.clip(0, 2 * size).astype(int), start.clip(0, size - 2).astype(int)]

    control, purchase = policy.control_state, np.int32(2 * size)
    if not is_searched(control):
        yield Condition("control_state", control, control < size, f"in [1, {size - 1}]")
    if isinstance(policy, OneCycle):
        if policy.after is not None:
            yield Condition("after", policy.after, policy.after < size, f"at most {size - 1}")
        reached = obtainable(policy._origin(size), policy.start)
        expected = "a state that has a purchase price, or a repair price from the state `after`"
        yield Condition("start", policy.start, reached, expected)
        return
    if not is_searched(policy.purchase):
        bought = obtainable(purchase, policy.purchase)
        yield Condition("purchase", policy.purchase, bought, "a state that has a purchase price")
    for failed, (name, targets) in enumerate(policy._maps()):
        if not (is_searched(targets) or is_searched(control)):
            holds = obtainable(2 * np.arange(size) + failed, targets)
            holds = holds | (np.arange(size) < control[..., None])
            yield from by_state(name, targets + np.zeros(size, int), holds, _OBTAINABLE)


def check_map_sizes(size: int, policy: MultiLevel) -> None:
    """Refuse a restoration map with too few or too many states."""
    for name, targets in policy._maps():
        if is_searched(targets) or (given := targets.shape[-1]) in (1, size):
            continue
        problem = f"lacks state {given}" if given < size else f"names state {given - 1}"
        raise ValueError(f"MultiLevel.{name} {problem}, but the states run from 0 to {size - 1}")
