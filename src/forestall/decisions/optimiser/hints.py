"""What a model tells the optimiser about its objective."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from .widening import Widening


class Kinks(NamedTuple):
    """Values 1, 2, ... of a linear `field`, past each of which the objective may climb steeply.

    A descent that meets such a wall can stall, short of the best point along it. So the walls next
    to the best policy are also tried as bounds.

    Attributes:
        value: The field's value at a kink's number.
        number: The inverse of that, which is fractional between kinks.
    """

    field: str
    value: Callable[[Array], Array]
    number: Callable[[Array], Array]


class Hints(NamedTuple):
    """Settings of the search for one element.

    Attributes:
        points: Scan points along the first `Between` field. It may be traced, so that narrow
            laws get a finer scan.
        side_points: Scan points along each further `Between` field.
        starts: How many of the scan's local minima to refine.
        never: Whether the policy's first field may be infinite, which means doing nothing.
        first_minimum: Prefer the first local minimum along the first field to a lower one beyond.
        ages: The quantile function of the age at which the unit needs attention. `AnySchedule`
            takes its scale and its starting schedules from it.
        widening: How the first range of the default space widens, or None if it stays as it is.
        side_room: How far the refinement may leave the default space's further ranges, in widths.
        kinks: Those of the objective in one of the `Between` fields.
        by_values: Whether to refine a single range without slopes, in float64. The program then
            holds the model once. Each start costs a block or two, so it suits a long scan.
    """

    points: int | Array = 64
    side_points: int = 16
    starts: int = 3
    never: bool = True
    first_minimum: bool = False
    ages: Callable[[Array], Array] | None = None
    widening: Widening | None = Widening()
    side_room: float | Array = 0.0
    kinks: Kinks | None = None
    by_values: bool = False
