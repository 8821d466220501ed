"""Refuse work whose results cannot fit, before the system kills the process for trying."""

import functools
import os
from pathlib import Path


def require_memory(what: str, size: float, advice: str, share: float = 1.0) -> None:
    """Raise `MemoryError` if `size` bytes are more than that `share` of the memory."""
    if size > share * _memory():
        raise MemoryError(
            f"{what} take {size / 1e9:,.1f} GB, and this machine has {_memory() / 1e9:,.1f} GB. "
            + advice
        )


@functools.cache
def _memory() -> float:
    """The machine's memory in bytes, or the container's if that is less."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return 16e9
    try:
        return min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return memory
