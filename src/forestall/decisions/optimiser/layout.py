"""How a search space looks to the optimiser: discrete cases, each with a continuous point."""

import abc
from typing import Any

from jax import Array

from ..._base.status import Status
from ..policies import Policy
from .widening import Widening


class Layout(abc.ABC):
    """Coordinates for one element's search space.

    A `case` is a pytree of discrete choices. Within a case the objective is smooth in the `point`,
    a vector of `size` numbers of order one.
    """

    size: int
    # The scan has `rows(case)` rows of this many candidates.
    columns: int
    # How it goes on past them, if the model chose the range and not the user.
    widening: Widening | None

    @abc.abstractmethod
    def cases(self) -> Any:
        """Every case, stacked, with the simplest first."""

    @abc.abstractmethod
    def policy(self, case: Any, point: Array) -> Policy:
        """The policy at a point."""

    @abc.abstractmethod
    def margins(self, case: Any, point: Array) -> Array:
        """Linear functions of the point that stay at or below zero within the case."""

    @abc.abstractmethod
    def rows(self, case: Any) -> Array:
        """The number of rows to scan."""

    @abc.abstractmethod
    def candidate(self, case: Any, row: Array, column: Array) -> Array:
        """A point of the scan. `row` may be fractional, and with a `widening` out of range."""

    @abc.abstractmethod
    def reach(self, case: Any, row: Array) -> Array:
        """A first step that is unlikely to leave the basin of a candidate in `row`."""

    @abc.abstractmethod
    def widened(self, case: Any, ends: Array, point: Array) -> tuple[Any, Array]:
        """The case and the start for refining a candidate of a scan between the rows `ends`."""

    @abc.abstractmethod
    def is_simple(self, case: Any) -> Array:
        """Whether the case does without an action, and so wins ties."""

    @abc.abstractmethod
    def status(self, case: Any, point: Array) -> Status:
        """What kind of optimum this is."""

    def settle(self, case: Any, point: Array) -> tuple[Any, Array]:
        """The case that a candidate falls in, and the candidate cleared of rounding at bounds."""
        return case, point

    def neighbours(self, case: Any, point: Array) -> tuple[Any, Array, Array] | None:
        """Cases and points to try next to an optimum, stacked, and which of them apply."""
        return None
