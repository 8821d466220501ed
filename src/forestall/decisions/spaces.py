"""What the optimiser may choose from."""

from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
from jax import Array

from .._base.module import FINITE, VECTOR, Condition, Module, dynamic_fields
from .._base.tracing import as_float


class Between(Module):
    """Any value from `low` to `high`, in a policy's field that `optimize` is to search.

    Attributes:
        low: The least value.
        high: The greatest value.

    Examples:
        >>> Periodic(interval=Between(5, 500))
    """

    low: Array = eqx.field(converter=as_float, metadata=FINITE)
    high: Array = eqx.field(converter=as_float, metadata=FINITE)

    def _conditions(self) -> Iterator[Condition]:
        yield Condition("high", self.high, self.high >= self.low, "at least low")


class OneOf(Module):
    """One of the listed `values`, in a policy's field that `optimize` is to search.

    Attributes:
        values: The choices.

    Examples:
        >>> Periodic(interval=OneOf([7, 14, 28]))
    """

    values: Array = eqx.field(converter=as_float, metadata=VECTOR)

    def _conditions(self) -> Iterator[Condition]:
        yield Condition("values", self.values, self.values.shape[-1] > 0, "non-empty")


def _as_counts(inspections: int | range) -> range:
    if not (isinstance(inspections, range) or hasattr(inspections, "__index__")):
        raise TypeError(f"AnySchedule.inspections must be a count or a range, got {inspections!r}")
    counts = inspections if isinstance(inspections, range) else range(inspections, inspections + 1)
    if not (counts and 0 <= counts[0] <= 100 and 0 <= counts[-1] <= 100):
        raise ValueError(f"AnySchedule.inspections must be in [0, 100], got {inspections}")
    return counts


class AnySchedule(Module):
    """Every `Schedule` with a given number of inspections.

    Attributes:
        inspections: A count, or a `range` of counts to choose from.
        replace: Whether to choose a replacement age as well.
    """

    inspections: range = eqx.field(default=4, converter=_as_counts, static=True)
    replace: bool = eqx.field(default=True, static=True)

    _is_space: ClassVar[bool] = True


def is_searched(value: Any) -> bool:
    """Whether a policy's field is left for the optimiser to fill."""
    return isinstance(value, Between | OneOf)


def is_space(policy: Any) -> bool:
    """Whether there is anything to search: a field, or the whole of a class such as `AnyRule`."""
    parts = jax.tree.leaves(policy, is_leaf=is_searched)
    return getattr(policy, "_is_space", False) or any(map(is_searched, parts))


def ranges_of(space: Any) -> dict[str, Between]:
    """The fields of a space that hold a `Between`."""
    parts = ((field.name, getattr(space, field.name)) for field in dynamic_fields(type(space)))
    return {name: part for name, part in parts if isinstance(part, Between)}


def as_decision(value: Any) -> Array:
    """Converter of a policy's field. A model only ever sees the arrays that replace a search."""
    return value if is_searched(value) else as_float(value)
