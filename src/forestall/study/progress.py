"""A progress bar for long sweeps."""

import sys
import time
from collections.abc import Iterator

from .._runtime.notices import is_watched

_PATIENCE = 2.0  # Seconds of work before a bar is worth showing.
_WIDTH = 30


def with_progress(steps: range, show: bool | None) -> Iterator[int]:
    """Yield `steps`, with a bar on standard error. None means for a person who has to wait."""
    # A program without a console has None for standard error.
    is_open = sys.stderr is not None and not getattr(sys.stderr, "closed", False)
    wanted = is_watched() if show is None else show and is_open
    started, drawn = time.monotonic(), None
    for done, step in enumerate(steps, start=1):
        yield step
        elapsed, finished = time.monotonic() - started, done == len(steps)
        due = (show or elapsed > _PATIENCE) if drawn is None else finished or elapsed > drawn + 0.2
        if wanted and due:
            drawn, share = elapsed, done / len(steps)
            bar = ("#" * round(_WIDTH * share)).ljust(_WIDTH)
            line = f"\rsweep [{bar}] {share:4.0%}  {elapsed / share - elapsed:6.0f} s left"
            print(line, end="\n" if finished else "", file=sys.stderr, flush=True)
