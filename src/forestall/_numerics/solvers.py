"""Iterative solvers as objects, and the one driver that runs them."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
from jax import Array

State = TypeVar("State")


class Solver(Protocol[State]):
    """A method that asks for a function's values, and never calls the function itself.

    So a solver can be built from others, and the program still holds one copy of the function.
    """

    @property
    def init(self) -> Callable[..., State]:
        """The state before any trial, from whatever the method starts with."""
        ...

    def trial(self, state: State, /) -> Any:
        """Where to evaluate the function next."""

    def step(self, state: State, answer: Any, /) -> State:
        """The state after the function has given its `answer` to the trial."""
        ...

    def is_done(self, state: State, /) -> Array:
        """Whether to stop, with or without success."""
        ...


def solve(solver: Solver[State], function: Callable[[Any], Any], *start: Any) -> State:
    """The last state of a solver that begins with `init(*start)`. It has no reverse derivative."""

    def advance(state: State) -> State:
        return solver.step(state, function(solver.trial(state)))

    return jax.lax.while_loop(lambda state: ~solver.is_done(state), advance, solver.init(*start))
