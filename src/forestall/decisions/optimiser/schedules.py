"""The layout of `AnySchedule`."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.status import Status, first_status
from ..._base.tracing import by_precision
from ..._base.trees import take
from ..policies import Schedule
from ..spaces import AnySchedule
from .hints import Hints
from .layout import Layout
from .widening import Widening

# Starting schedules. A row fixes the last age by a cumulative hazard. A column fixes the first
# age likewise, as a share of that hazard, and how the gaps between them shrink or grow.
_LAST_HAZARDS = np.geomspace(0.004, 12.0, 14)
_FIRST_SHARES = np.array([0.003, 0.03, 0.15, 0.4, 0.7])
_BENDS = np.array([0.75, 1.0, 1.4])
# No age exceeds this multiple of the last row's.
_FARTHEST = 100.0
# The refinement's tolerances are absolute, so it starts with a last age within this factor of 1.
_NEAR_ONE = 5.0


class _Case(NamedTuple):
    inspections: Array
    replaces: Array
    # The unit of the point, in typical ages.
    scale: Array


class ScheduleLayout(Layout):
    """The inspection ages and then the replacement age, in units of a typical age.

    A case with fewer inspections than the most leaves the coordinates after its own unused.
    """

    # Each row holds many schedules, and the refinement can move far from one, so steps are long.
    widening = Widening(step=1.0, thorough=False)

    def __init__(self, space: AnySchedule, hints: Hints) -> None:
        if hints.ages is None:
            raise TypeError("this model cannot search AnySchedule")
        self._space, self._never = space, hints.never
        hazards = np.append(np.outer(_LAST_HAZARDS, np.append(_FIRST_SHARES, 1.0)), 1.0)
        ages = jax.lax.stop_gradient(hints.ages(jnp.asarray(-np.expm1(-hazards), float)))
        # A defective law has infinite quantiles, and one with mass at zero has zero ones.
        usable = jnp.isfinite(ages) & (ages > 0)
        least, most = jnp.where(usable, ages, jnp.inf).min(), jnp.where(usable, ages, 0.0).max()
        ages = jnp.clip(ages, least / 2, most * 2)
        self._unit = ages[-1]
        self._grid = ages[:-1].reshape(len(_LAST_HAZARDS), -1) / self._unit
        self._most = max(space.inspections)
        self.size = self._most + 1
        self.columns = len(_FIRST_SHARES) * len(_BENDS)

    def cases(self) -> _Case:
        cases = list(itertools.product(sorted(self._space.inspections), [self._space.replace]))
        if self._never and (0, False) not in cases:
            cases.insert(0, (0, False))
        counts, replaces = zip(*cases, strict=True)
        return _Case(jnp.array(counts), jnp.array(replaces), jnp.ones(len(cases)))

    def _used(self, case: _Case) -> Array:
        return jnp.arange(self.size) < case.inspections + case.replaces

    def is_simple(self, case: _Case) -> Array:
        return (case.inspections == 0) | (~case.replaces & self._space.replace)

    def policy(self, case: _Case, point: Array) -> Schedule:
        ages = point * (case.scale * self._unit)
        times = jnp.where(jnp.arange(self._most) < case.inspections, ages[:-1], jnp.inf)
        return Schedule(times, jnp.where(case.replaces, ages[case.inspections], jnp.inf))

    def margins(self, case: _Case, point: Array) -> Array:
        used = self._used(case)
        gaps = jnp.diff(point, prepend=0.0)
        last = jnp.sum(jnp.where(used, gaps, 0.0))
        crowding = jnp.where(used, by_precision(1e-7, 1e-4) - gaps, -1.0)
        farthest = _FARTHEST * jnp.maximum(self._grid[-1, -1] / case.scale, 1.0)
        return jnp.append(crowding, last / farthest - 1)

    def rows(self, case: _Case) -> Array:
        return jnp.where(self._used(case).any(), len(_LAST_HAZARDS), 1)

    def candidate(self, case: _Case, row: Array, column: Array) -> Array:
        assert self.widening is not None
        inside = jnp.clip(row, 0, len(_LAST_HAZARDS) - 1)
        stretch = jnp.exp(self.widening.distance(row - inside))
        ages = self._grid[jnp.round(inside).astype(int)] * stretch
        last = ages[-1]
        first = jnp.minimum(ages[column // len(_BENDS)], 0.98 * last)
        steps = case.inspections + case.replaces - 1
        progress = jnp.where(steps > 0, jnp.arange(self.size) / jnp.maximum(steps, 1), 1.0)
        return first + (last - first) * progress ** jnp.asarray(_BENDS)[column % len(_BENDS)]

    def reach(self, case: _Case, row: Array) -> Array:
        spread = self._grid[-4, -1] - self._grid[0, -1]
        return jnp.clip(spread / case.scale / (2 * case.inspections + 8), 1e-4, 0.2)

    def widened(self, case: _Case, ends: Array, point: Array) -> tuple[_Case, Array]:
        last = jnp.max(jnp.where(self._used(case), point, 0.0))
        scale = jnp.where(last > 0, last / jnp.clip(last, 1 / _NEAR_ONE, _NEAR_ONE), 1.0)
        return case._replace(scale=scale), point / scale

    def neighbours(self, case: _Case, point: Array) -> tuple[_Case, Array, Array] | None:
        if not self._space.replace:
            return None
        applies = case.replaces & ((case.inspections > 0) | self._never)
        return take((case._replace(replaces=jnp.asarray(False)), point, applies), None)

    def status(self, case: _Case, point: Array) -> Status:
        on_bound = jnp.any(self.margins(case, point) > -by_precision(1e-8, 1e-5))
        at_top = (case.inspections == self._most) & (len(self._space.inspections) > 1)
        chose_none = self._most > 0 or ~case.replaces
        return first_status(
            ((case.inspections == 0) & chose_none, Status.DO_NOTHING),
            (on_bound | at_top, Status.ON_BOUND),
            otherwise=Status.OPTIMAL,
        )
