"""Run any model's unit from event to event: to the end of its cycle, or to a horizon.

Each function here follows one unit of one element along one random path.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from .._base.module import is_valid
from .._base.trees import select
from .._runtime.jacobians import any_mode
from .events import Event, as_floats
from .ledger import Ledger, Totals

# A path with more events than this gives NaN.
MOST_EVENTS = 1 << 18
# A run goes on to this multiple of its horizon, since the ledger allows for rounding.
_PAST = 1 + 1e-5


class Dynamics(Protocol):
    """What the driver needs of a model. `Model` describes each."""

    def new_unit(self, policy: Any, key: Array, /) -> Any: ...

    def next_event(self, policy: Any, state: Any, key: Array, /) -> tuple[Any, Event]: ...


class Pending(NamedTuple):
    """An event that is drawn, the time at which its run-up `began`, and the `state` after it."""

    state: Any
    event: Any
    began: Array

    @property
    def due(self) -> Array:
        return self.began + self.event.uptime + self.event.downtime


class Books(NamedTuple):
    """The `plain` totals of a path, and their present `worth`, which is None without a discount."""

    plain: Totals
    worth: Totals | None


class _Path(NamedTuple):
    pending: Pending
    books: Books
    events: Array


def waiting(model: Dynamics, policy: Any, state: Any, key: Array) -> Pending:
    """A unit that is in `state` at time 0, with no event drawn yet."""
    event = jax.eval_shape(lambda: as_floats(model.next_event(policy, state, key)[1]))
    return Pending(state, jax.tree.map(jnp.zeros_like, event), jnp.zeros(()))


def advance(model: Dynamics, policy: Any, last: Pending, key: Array, renew: bool = True) -> Pending:
    """The event after the `last`. With `renew`, a unit that the last one renewed starts afresh."""
    state = last.state
    if renew:
        key, new_key = jax.random.split(key)
        state = select(last.event.renews, model.new_unit(policy, new_key), state)
    state, event = model.next_event(policy, state, key)
    return Pending(state, as_floats(event), last.due + Ledger.of(model).stop(last.event))


def run_cycle(
    model: Dynamics,
    policy: Any,
    key: Array,
    *,
    start: Any = None,
    active: Array | bool = True,
    ends: Callable[[Any], Array] = lambda event: event.renews,
) -> Books:
    """The books of one cycle from the state `start`, or from new. They are NaN unless `active`.

    The cycle lasts until an event `ends` it, or until nothing more happens.
    """

    def run(key: Array, model: Dynamics, policy: Any, start: Any, active: Array) -> Books:
        first = _first(model, policy, start, key)
        return _run(model, policy, first, key, None, active, lambda last: ~ends(last.event))

    return _differentiably(run, key, model, policy, start, jnp.asarray(active))


def run_until(
    model: Dynamics, policy: Any, first: Pending | None, until: Array, key: Array
) -> Books:
    """The books from time 0 up to each of the rising times `until`, through any renewals.

    The unit is new if its `first` event is None.
    """

    def run(key: Array, model: Dynamics, policy: Any, first: Pending | None, until: Array) -> Books:
        first = _first(model, policy, None, key) if first is None else first
        end = until[-1] * _PAST
        return _run(model, policy, first, key, until, True, lambda last: last.due <= end)

    return _differentiably(run, key, model, policy, first, until)


def _first(model: Dynamics, policy: Any, state: Any, key: Array) -> Pending:
    # No event has this number.
    key = jax.random.fold_in(key, MOST_EVENTS)
    return waiting(model, policy, model.new_unit(policy, key) if state is None else state, key)


def _differentiably(run: Callable[..., Books], key: Array, *arguments: Any) -> Books:
    """`run(key, *arguments)`, with derivatives in every mode through its loop."""
    kind = jax.random.key_impl(key)

    def seeded(seed: Array, *arguments: Any) -> Books:
        return run(jax.random.wrap_key_data(seed, impl=kind), *arguments)

    return any_mode(seeded, jax.random.key_data(key), *arguments)


def _run(
    model: Dynamics,
    policy: Any,
    first: Pending,
    key: Array,
    until: Array | None,
    active: Array | bool,
    goes_on: Callable[[Pending], Array],
) -> Books:
    ledger, active = Ledger.of(model), active & is_valid((model, policy))

    def book(pending: Pending) -> Books:
        entry = pending.event, pending.began, until
        return Books(
            ledger.plain().book(*entry), None if ledger.rate is None else ledger.book(*entry)
        )

    def is_open(path: _Path) -> Array:
        return active & goes_on(path.pending) & (path.pending.due < jnp.inf)

    def step(path: _Path) -> _Path:
        own = jax.random.fold_in(key, path.events)
        pending = advance(model, policy, path.pending, own, renew=until is not None)
        return _Path(pending, jax.tree.map(jnp.add, path.books, book(pending)), path.events + 1)

    path = jax.lax.while_loop(
        lambda path: is_open(path) & (path.events < MOST_EVENTS),
        step,
        _Path(first, book(first), jnp.zeros((), jnp.int32)),
    )
    is_whole = active & ~is_open(path) & ~jnp.isnan(path.pending.due)
    return jax.tree.map(lambda total: jnp.where(is_whole, total, jnp.nan), path.books)


def survivor(model: Dynamics, policy: Any, age: Array, key: Array) -> Pending:
    """A unit that has reached `age` at time 0 with no renewal, by rejection sampling.

    New units are run until one gets that far. Its event is NaN if none does in time.
    """
    first = _first(model, policy, None, key)

    def is_past(pending: Pending) -> Array:
        return pending.due <= age

    def step(carry: tuple[Pending, Array]) -> tuple[Pending, Array]:
        last, events = carry
        pending = advance(model, policy, last, jax.random.fold_in(key, events))
        return pending._replace(began=jnp.where(last.event.renews, 0.0, pending.began)), events + 1

    found, _ = jax.lax.while_loop(
        lambda carry: is_past(carry[0]) & (carry[1] < MOST_EVENTS) & is_valid((model, policy)),
        step,
        (first, jnp.zeros((), jnp.int32)),
    )
    return found._replace(began=jnp.where(is_past(found), jnp.nan, found.began - age))
