"""Words for a person who has to wait."""

import sys

# Seconds of compilation that are worth explaining.
_LONG_WAIT = 3.0
_announced = False


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook, and not to a log."""
    try:
        return sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__
    except (AttributeError, ValueError):  # It may be None, or closed.
        return False


def announce_compilation(seconds: float) -> None:
    """Explain the first long compilation of the process."""
    global _announced
    if seconds > _LONG_WAIT and not _announced and is_watched():
        _announced = True
        print(
            "forestall is compiling this calculation, which can take up to a minute. "
            "Later calls of the same kind and shape are fast.",
            file=sys.stderr,
            flush=True,
        )
