"""Refuse work whose results cannot fit, before the system kills the process for trying."""

import ctypes
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path


def require_memory(what: str, size: float, advice: str, share: float = 1.0) -> None:
    """Raise `MemoryError` if `size` bytes are more than that `share` of the memory."""
    if size > share * _memory():
        raise MemoryError(
            f"{what} take {size / 1e9:,.1f} GB, and this machine has {_memory() / 1e9:,.1f} GB. "
            + advice
        )


@functools.cache
def _memory(root: Path = Path("/")) -> float:
    """The memory in bytes, or a container's limit if that is less. Infinite if neither is known."""
    return min([_installed(), *_cgroup_limits(root)])


def _installed() -> float:
    try:
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):  # Windows has no sysconf.
        kilobytes = ctypes.c_ulonglong(0)
        if windows := getattr(ctypes, "windll", None):
            windows.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        size = 1024 * kilobytes.value
    return size if size > 0 else math.inf


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The limits on this process's control groups and their parents, in cgroup v2 and v1."""
    own = [line.split(":", 2) for line in _text(root / "proc/self/cgroup").splitlines()]
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        paths = [path for _, controllers, path in own if controller in controllers.split(",")]
        group = Path(paths[0].lstrip("/") if paths else "")
        for folder in (group, *group.parents):
            if (limit := _text(root / "sys/fs/cgroup" / controller / folder / name)).isdigit():
                yield int(limit)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
