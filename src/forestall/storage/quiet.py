"""Silence for the warnings of one thread.

Constructors warned of an object's input when it was first built, and would again on each load.
`warnings.catch_warnings` acts on every thread, and overlapping uses leave it in force for good.
"""

import contextlib
import re
import threading
import warnings
from collections.abc import Iterator
from typing import Any

_EVERY_MESSAGE, _NO_MESSAGE = re.compile(""), re.compile("(?!)")


class _Pattern(threading.local):
    """A filter's pattern of messages, which each thread sets for itself."""

    match: Any = _NO_MESSAGE.match


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Ignore the warnings of this thread, and of no other."""
    pattern = _Pattern()
    pattern.match = _EVERY_MESSAGE.match
    filters: Any = warnings.filters
    ignoring = ("ignore", pattern, Warning, None, 0)
    filters.insert(0, ignoring)
    try:
        yield
    finally:
        # Another thread may have copied the filters meanwhile, or reset them.
        del pattern.match
        with contextlib.suppress(ValueError):
            filters.remove(ignoring)
