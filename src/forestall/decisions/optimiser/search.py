"""The global search."""

from typing import Any


def optimize(*args: Any) -> Any:
    raise NotImplementedError
