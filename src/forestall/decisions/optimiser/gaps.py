"""The parts of a scan that could not be evaluated, and whether a better policy may lie in them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.input_warnings import warn
from ..._base.tracing import is_traced
from ..._base.trees import take
from .score import Score, accuracy, score

# A gap's width, in rows, is known only when the scan is over. So each of these is tried.
_WIDTHS = np.append(0, 2 ** np.arange(1, 15)).astype(np.int32)


class Gaps(NamedTuple):
    """What a scan has learnt of its gaps. A *brink* is an evaluated point next to one.

    Attributes:
        floors: For each of `_WIDTHS`, the least objective that a brink's trend leads to within
            that many rows, where it also leads to meeting the constraints.
        unknown: For each column, how many rows could not be evaluated.
        early: How many of those, before any widening, come before the first evaluated one.
        late: How many come after it.
        begun: Whether there has been an evaluated one.
    """

    floors: Array
    unknown: Array
    early: Array
    late: Array
    begun: Array

    @classmethod
    def none(cls, columns: int) -> "Gaps":
        zeros = jnp.zeros(columns, int)
        return cls(jnp.full(_WIDTHS.size, jnp.inf, float), zeros, zeros, zeros, zeros > 0)

    def after(self, window: Score, in_range: Array | bool) -> "Gaps":
        """With the rows of `window` too. All but the first two are new, and may be `in_range`."""
        unknown, known = window.is_unknown(), jnp.isfinite(window.violation)
        begun = self.begun | (jnp.cumsum(known[2:], axis=0) > 0)
        before, here, beyond = (take(window, slice(i, i - 2 or None)) for i in range(3))
        # The gap lies on one side of a brink, and the trend comes from the other.
        inner = Score(*map(jnp.stack, zip(before, beyond, strict=True)))
        brink = known[1:-1] & jnp.stack([unknown[2:], unknown[:-2]])
        sloped = jnp.isfinite(inner.violation)
        fall = jnp.where(sloped, jnp.maximum(inner.value - here.value, 0.0), 0.0)
        relief = jnp.where(sloped, jnp.maximum(inner.violation - here.violation, 0.0), 0.0)

        widths = _WIDTHS.astype(fall.dtype).reshape(-1, 1, 1, 1)
        # A positive objective is taken to fall by a factor with each row, as a power of time does.
        shrunk = here.value * (here.value / (here.value + fall)) ** widths
        floors = jnp.where(here.value > 0, shrunk, here.value - fall * widths)
        floors = jnp.where(brink & (here.violation <= relief * widths), floors, jnp.inf)
        return Gaps(
            jnp.minimum(self.floors, floors.min(axis=(1, 2, 3))),
            self.unknown + jnp.sum(unknown[2:], axis=0),
            self.early + jnp.sum(unknown[2:] & in_range & ~begun, axis=0),
            self.late + jnp.sum(unknown[2:] & in_range & begun, axis=0),
            begun[-1],
        )

    def may_hide_better(self, best: Score, rows: Any) -> Array:
        """Whether a trend leads below `best` within the gaps, or they fill most of the `rows`."""
        widest = self.unknown.max() + 1
        floor = self.floors[jnp.minimum(jnp.sum(widest > _WIDTHS), _WIDTHS.size - 1)]
        least, size = jnp.where(best.violation == 0, best.value, jnp.inf), jnp.abs(best.value)
        return (floor < least - accuracy() * size) | self.are_most(best, rows)

    def are_most(self, best: Score, rows: Any) -> Array:
        """Whether most of the `rows` are unknown.

        Sums give up at very short intervals. Those rows do not count once the cost has risen to
        twice the `best`, since the actions alone then cost more than it.
        """
        counts = ~self.begun.any() | (self.floors[0] < best.value + jnp.abs(best.value))
        return 2 * jnp.mean(self.late + counts * self.early) > rows


def gaps_of(values: Array) -> Gaps:
    """Those of a whole scan of an objective with no constraints, which is NaN where unknown."""
    padded = jnp.pad(values, (2, 0), constant_values=jnp.inf)
    return Gaps.none(1).after(score(padded[:, None, None]), True)


def warn_of_gaps(hidden: Array) -> None:
    """Say why the searches of these elements failed, which their status cannot."""
    if is_traced(hidden) or not (count := int(np.sum(np.asarray(hidden)))):
        return
    which = f" for {count:,} of {hidden.size:,} elements" if hidden.size > 1 else ""
    warn(
        f"the search failed{which}: the model could not be evaluated on a part of the range where "
        "a better policy may lie. Call evaluate on a grid of policies to see which part, and then "
        "mend its cause, such as a law with steps, or search a range without it"
    )
