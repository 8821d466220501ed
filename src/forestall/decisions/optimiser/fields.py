"""The layout of a policy with `Between` and `OneOf` fields."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import dynamic_fields, replace
from ..._base.status import Status, first_status
from ..._base.tracing import by_precision
from ..._base.trees import join
from ...laws.edges import regular
from ..policies import EvenlySpaced, Policy, Schedule, inspection_age, inspection_count
from ..spaces import OneOf, is_searched, ranges_of
from .hints import Hints
from .layout import Layout


class _Case(NamedTuple):
    # For each searched field, which of its options. Option 0 of a `Between` is its range.
    options: dict[str, Array]
    # The objective jumps where one more inspection fits before `replace_at`, so a case fixes
    # their number.
    inspections: Array
    # The bounds of the first coordinate, which are 0 and 1 until its range widens.
    ends: Array
    # The number of the kink that bounds the descent, or 0.
    kink: Array


def _inset() -> float:
    """How far to stay from a jump or a kink, so that rounding does not cross it."""
    return by_precision(1e-11, 2e-5)


class FieldLayout(Layout):
    """One coordinate in [0, 1] per `Between`, logarithmic for a field that must be positive."""

    def __init__(self, space: Policy, hints: Hints) -> None:
        fields = dynamic_fields(type(space))
        self._space, self._hints = space, hints
        self._searched = {
            field.name: getattr(space, field.name)
            for field in fields
            if is_searched(getattr(space, field.name))
        }
        self._ranges = list(ranges_of(space))
        self._positive = {
            field.name
            for field in fields
            if (valid := field.metadata.get("range")) and valid.low == 0 and not valid.holds(0.0)
        }
        first = fields[0].name
        self._never = first if hints.never and first in self._searched else None
        self._jumps = isinstance(space, EvenlySpaced | Schedule) and space.replace_at is not None
        self.size = len(self._ranges)
        self.widening = hints.widening if self.size else None
        self.columns = hints.side_points ** max(self.size - 1, 0)

    def _listed(self, name: str) -> int:
        part = self._searched[name]
        return part.values.shape[-1] if isinstance(part, OneOf) else 1

    def cases(self) -> _Case:
        counts = [self._listed(name) + (name == self._never) for name in self._searched]
        total = math.prod(counts)
        options = jnp.unravel_index(jnp.arange(total)[::-1], counts)
        ends = jnp.tile(jnp.arange(2.0), (total, 1))
        none = jnp.zeros(total)
        return _Case(dict(zip(self._searched, options, strict=True)), none, ends, none)

    def is_simple(self, case: _Case) -> Array:
        if self._never is None:
            return jnp.asarray(False)
        return case.options[self._never] == self._listed(self._never)

    def policy(self, case: _Case, point: Array) -> Any:
        values = {name: self._value(name, point[i]) for i, name in enumerate(self._ranges)}
        for name, part in self._searched.items():
            if isinstance(part, OneOf):
                values[name] = part.values[jnp.minimum(case.options[name], self._listed(name) - 1)]
        if self._never is not None:
            values[self._never] = jnp.where(self.is_simple(case), jnp.inf, values[self._never])
        return replace(self._space, **values)

    def _value(self, name: str, share: Array) -> Array:
        # Measuring from the nearer bound returns either bound exactly.
        low, high = self._searched[name].low, self._searched[name].high
        bound, offset = jnp.where(share < 0.5, low, high), share - (share >= 0.5)
        if name in self._positive:
            return bound * jnp.exp(offset * jnp.log(high / low))
        if self.widening is not None and name == self._ranges[0]:
            # Past its ends a linear range, too, grows by a factor with each step.
            offset = jnp.where((share < 0) | (share > 1), jnp.sinh(offset), offset)
        return bound + offset * (high - low)

    def _box(self, case: _Case) -> tuple[Array, Array]:
        room, is_first = self._hints.side_room, np.arange(self.size) == 0
        return jnp.where(is_first, case.ends[0], -room), jnp.where(is_first, case.ends[1], 1 + room)

    def _share(self, row: Array) -> Array:
        """The first coordinate of a row of the scan."""
        last = self._hints.points - 1
        if self.widening is None:
            return row / last
        name, inside = self._ranges[0], jnp.clip(row, 0, last)
        bounds = self._searched[name]
        span = jnp.log(bounds.high / bounds.low) if name in self._positive else 1.0
        return inside / last + self.widening.distance(row - inside) / span

    def margins(self, case: _Case, point: Array) -> Array:
        low, high = self._box(case)
        box = jnp.concatenate([low - point, point - high])
        if self._hints.kinks is not None:
            axis, share, side = self._wall(case.kink)
            box = jnp.append(box, jnp.where(case.kink > 0, side * (point[axis] - share), -1.0))
        if not self._jumps:
            return box
        policy = self.policy(case, point)
        ages = inspection_age(policy, case.inspections + jnp.arange(2))
        applies = (ages > 0) & jnp.isfinite(ages) & jnp.isfinite(policy.replace_at)
        ratio = jnp.where(applies, ages, 1.0) / jnp.where(applies, policy.replace_at, 1.0)
        # The last inspection stays just before `replace_at`, and the next one just after.
        edges = jnp.log(ratio) * jnp.array([1.0, -1.0]) + _inset()
        moves = "replace_at" in self._ranges or ~self.is_simple(case)
        return jnp.concatenate([box, jnp.where(applies & moves, edges, -1.0)])

    def _wall(self, number: Array) -> tuple[int, Array, Array]:
        """The axis of a kink, the coordinate just before it, and the sign of the way past it."""
        kinks = self._hints.kinks
        assert kinks is not None
        bounds, value = self._searched[kinks.field], kinks.value(number)
        side = jnp.sign(kinks.value(number + 1) - value)
        share = (value - bounds.low) / regular(bounds.high - bounds.low)
        return self._ranges.index(kinks.field), share - side * _inset(), side

    def _is_frozen(self, case: _Case) -> Array:
        return self.is_simple(case) & (self._never in self._ranges)

    def rows(self, case: _Case) -> Array:
        return jnp.where(self._is_frozen(case), 1, self._hints.points).astype(int)

    def candidate(self, case: _Case, row: Array, column: Array) -> Array:
        sides = jnp.unravel_index(column, [self._hints.side_points] * (self.size - 1))
        shares = [side / (self._hints.side_points - 1) for side in sides]
        return jnp.stack([self._share(row), *shares]).astype(float)

    def reach(self, case: _Case, row: Array) -> Array:
        if self.size > 1:
            return jnp.asarray(1 / (2 * self._hints.side_points - 1), float)
        return jnp.diff(self._share(row + jnp.array([-0.5, 0.5])))[0]

    def widened(self, case: _Case, ends: Array, point: Array) -> tuple[_Case, Array]:
        scanned = ends[0] < ends[1]
        return case._replace(ends=jnp.where(scanned, self._share(ends), case.ends)), point

    def settle(self, case: _Case, point: Array) -> tuple[_Case, Array]:
        near, (low, high) = by_precision(1e-12, 1e-6), self._box(case)
        point = jnp.where(point < low + near, low, jnp.where(point > high - near, high, point))
        if self._jumps:
            case = case._replace(inspections=inspection_count(self.policy(case, point)))
        return case, point

    def neighbours(self, case: _Case, point: Array) -> tuple[_Case, Array, Array] | None:
        kinds = (self._other_counts(case, point), self._along_walls(case, point))
        found = [kind for kind in kinds if kind is not None]
        return join(*found) if found else None

    def _along_walls(self, case: _Case, point: Array) -> tuple[_Case, Array, Array] | None:
        if (kinks := self._hints.kinks) is None:
            return None
        here = jnp.round(kinks.number(getattr(self.policy(case, point), kinks.field)))
        numbers = here + jnp.array([0.0, -1.0, 1.0])
        (axis, shares, _), (low, high) = self._wall(numbers), self._box(case)
        applies = (numbers > 0) & (shares > low[axis]) & (shares < high[axis])
        cases = jax.vmap(lambda kink: case._replace(kink=kink))(jnp.where(applies, numbers, 0.0))
        points = jax.vmap(lambda share: point.at[axis].set(share))(
            jnp.where(applies, shares, point[axis])
        )
        return cases, points, applies & ~self.is_simple(case)

    def _other_counts(self, case: _Case, point: Array) -> tuple[_Case, Array, Array] | None:
        times = [name for name in self._ranges if name in ("interval", "replace_at")]
        if not (self._jumps and isinstance(self._space, EvenlySpaced) and times):
            return None
        policy, name = self.policy(case, point), times[0]
        span = jnp.log(self._searched[name].high / self._searched[name].low)
        growth = 1 + jnp.array([-1, 1, -3, 3]) * policy.interval / policy.replace_at
        shift = jnp.log(growth) / span * (-1 if name == "interval" else 1)
        applies = jnp.isfinite(shift) & (shift != 0)
        axis = self._ranges.index(name)
        points = jax.vmap(lambda step: point.at[axis].add(step))(jnp.where(applies, shift, 0.0))
        cases = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shift.shape + leaf.shape), case)
        return cases, points, applies

    def status(self, case: _Case, point: Array) -> Status:
        low, high = self._box(case)
        on_bound = jnp.any((point <= low) | (point >= high))
        policy = self.policy(case, point)
        for name, part in self._searched.items():
            if isinstance(part, OneOf) and self._listed(name) > 2:
                value = getattr(policy, name)
                extreme = (value == part.values.min()) | (value == part.values.max())
                on_bound |= extreme & jnp.isfinite(value)
        first = dynamic_fields(type(policy))[0].name
        idle = first in self._searched and getattr(policy, first) == jnp.inf
        return first_status(
            (idle, Status.DO_NOTHING), (on_bound, Status.ON_BOUND), otherwise=Status.OPTIMAL
        )
