"""The fields of a user's model or policy."""

import dataclasses
import re
from typing import Any

import equinox as eqx

from .._base.module import Module, within
from .._base.tracing import as_float
from .costs import PRICE


def parameter(
    valid: str = "(-inf, inf)",
    *,
    default: Any = dataclasses.MISSING,
    price: bool = False,
    ndim: int = 0,
) -> Any:
    """Declare a field of a `Model`, a `Policy` or a `Law` of your own, with its valid range.

    The field takes a number or a batch of numbers, and in a policy also `Between` or `OneOf`. A
    value out of range raises `ValueError`, or gives the status `INVALID_INPUT` under `jit`.

    Args:
        valid: The range, as in `"(0, inf)"` or `"[0, 1]"`. A square bracket includes its end.
        default: The value if none is given.
        price: Whether only `Model.outcome` reads the field, as it does `Costs`. A batch of prices
            then shares one call of `Model.expectations`, in which the field is None.
        ndim: 1 for a field that is a list in each element, such as a table, and 2 for a matrix.
            Only the axes before those then make a batch.

    Returns:
        The field's declaration.

    Examples:
        >>> import forestall as fs
        >>> class Overhaul(fs.Policy):
        ...     age: float = fs.parameter("(0, inf]")
    """
    try:
        left, low, high, right = re.findall(r"^([(\[])(.+),(.+)([)\]])$", valid.strip())[0]
        metadata = within(float(low), float(high), left + right)
    except (AttributeError, IndexError, ValueError):
        raise ValueError(f'valid must be a range such as "(0, inf)", got {valid!r}') from None
    metadata |= (PRICE if price else {}) | ({"ndim": ndim} if ndim else {})
    return eqx.field(default=default, converter=_convert, metadata=metadata)


def _convert(value: Any) -> Any:
    return value if isinstance(value, Module) else as_float(value)
