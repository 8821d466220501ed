"""Each compiled kernel holds memory mappings, and Linux aborts a process that has too many."""

from pathlib import Path

# The rest leaves room for the largest program.
_USABLE_SHARE = 0.7


def mappings_run_out() -> bool:
    """Whether the process nears its limit. Other systems than Linux have none."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _USABLE_SHARE * limit
    except (OSError, ValueError):
        return False
