"""The mark of a field that is to be estimated."""

from typing import Any

from .module import Module


class Unknown(Module):
    """Asks `fit` to estimate a field that would otherwise keep its default.

    `Readings.remaining_life` takes it as its `power`.

    Attributes:
        start: Where the search begins. It is chosen from the records if left out.

    Examples:
        >>> fit(GammaProcess, readings, power=Unknown())
    """

    start: Any = None
