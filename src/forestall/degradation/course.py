"""What models may ask of a process, beyond its public methods.

These are kept off `Process` itself, where every name is a promise to users.
"""

from collections.abc import Iterator
from typing import Generic, TypeVar

from jax import Array
from jax.typing import ArrayLike

from .._base.module import Condition
from ..laws import Law
from .jumps import JumpProcess
from .process import Process
from .wiener import WienerProcess

P = TypeVar("P", bound=Process, covariant=True)


class Course(Generic[P]):
    """The course of a process: its start, its direction, its clock and its increments.

    Wear accrues on a clock, which is a power of the age. A span is an advance of that clock.
    """

    def __init__(self, process: P) -> None:
        self.process = process

    @property
    def start(self) -> Array:
        """The mean reading of a new unit."""
        return self.process._mean_initial

    @property
    def spread(self) -> Array | None:
        """The standard deviation of that reading, or None if all units start from one level."""
        return self.process._initial_spread

    @property
    def sign(self) -> float:
        """1 if wear raises the reading, and -1 if it lowers it."""
        return self.process._sign

    @property
    def power(self) -> ArrayLike:
        """The clock's exponent."""
        return self.process._power

    @property
    def is_monotone(self) -> bool:
        """Whether wear can only grow."""
        return self.process._monotone

    def toward(self, level: Array) -> Array:
        """1 if the reading must rise to reach `level`, and -1 if it must fall."""
        return self.process._toward(level)

    def clock(self, age: Array) -> Array:
        return self.process._clock(age)

    def age(self, clock: Array) -> Array:
        return self.process._age(clock)

    def span(self, start: Array, duration: Array) -> Array:
        """The clock's advance over a `duration` from the age `start`."""
        return self.process._span_after(start, duration)

    def duration(self, start: Array, span: Array) -> Array:
        """How long after the age `start` the clock has advanced by `span`."""
        return self.process._duration(start, span)

    def advance(self, level: Array, span: Array) -> Law:
        """The law of the movement toward `level` over a positive span."""
        return self.process._advance(level, span)

    def log_passage(self, level: Array, distance: Array, span: Array) -> tuple[Array, Array]:
        """The log chances of covering a positive distance to `level` within a span, and of not."""
        return self.process._log_passage(level, distance, span)

    def draw_wear(self, key: Array, span: Array) -> Array:
        return self.process._draw_wear(key, span)

    def draw_passage(
        self: "Course[JumpProcess]", key: Array, gap: Array, span: Array, gain: Array
    ) -> Array:
        """The part of `span` after which a path with this `gain` had covered the `gap`."""
        return self.process._draw_passage(key, gap, span, gain)

    def approach(self: "Course[WienerProcess]", level: Array) -> Array:
        """The drift toward `level`."""
        return self.process._approach(level)

    # A jump process's wear, times its `rate`, has a law with one parameter: its shape.

    def pace(self: "Course[JumpProcess]") -> Array:
        """The shape gained per unit of the clock."""
        return self.process._pace()

    def shape_past(self: "Course[JumpProcess]", wear: Array, depth: float) -> Array:
        """A shape at which the chance of an increment below `wear` is under exp(−`depth`)."""
        return self.process._shape_past(wear, depth)

    def densities(
        self: "Course[JumpProcess]", shapes: Array, weights: Array, wear: Array
    ) -> tuple[Array, Array]:
        """At the wear of one panel: the weighted sum of the shapes' densities, and the last one."""
        return self.process._densities(shapes, weights, wear)

    def density(self: "Course[JumpProcess]", shape: Array, wear: Array) -> Array:
        return self.process._density(shape, wear)

    def tails(
        self: "Course[JumpProcess]", *points: tuple[Array, Array]
    ) -> list[tuple[Array, Array]]:
        """For each pair of shapes and wear, the chances of an increment below and above it."""
        return self.process._tails_at(*points)

    def level_conditions(self, field: str, level: Array) -> Iterator[Condition]:
        """What a model's `field` must be, to be a level that wear can reach."""
        return self.process._level_conditions(field, level)

    def warn_of_direction(self, field: str, level: Array) -> None:
        self.process._warn_of_direction(field, level)

    def require_common_start(self, user: str) -> None:
        self.process._require_common_start(user)
