"""Maps from unconstrained coordinates to a parameter's range. Coordinate 0 is the start.

An open end of a range lies at infinity, so a likelihood that rises towards it has no maximum. A
closed end is a fold: an estimate such as `miss = 0` is then an ordinary smooth maximum, and
the usual interval around it agrees to first order with the likelihood-ratio interval.
"""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base.tracing import by_precision


class Transform(eqx.Module):
    """One unknown field. Its arrays and its coordinates end in an axis of entries."""

    start: Array
    vector: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.start.shape[-1]

    @property
    def folds(self) -> bool:
        """Whether the range has a closed end."""
        return False

    @abc.abstractmethod
    def at(self, point: Array) -> Array:
        """The field's entries."""

    def representable(self, point: Array) -> Array:
        """The nearest coordinates at which no entry is rounded onto an open end of its range."""
        return point

    def is_at_pole(self, point: Array) -> Array:
        """For each coordinate, whether only the range's cut-off stops the likelihood there."""
        return jnp.zeros(point.shape, bool)

    def is_positive(self) -> Array:
        """For each entry, whether its range is (0, inf)."""
        return jnp.zeros(self.start.shape, bool)

    def within(self, point: Array, own: slice) -> Array:
        """The field's entries, from the coordinates of all fields."""
        return self.at(point[..., own])

    def limits(
        self, point: Array, covariance: Array, own: slice, width: Any
    ) -> tuple[Array, Array]:
        """`interval`, from the coordinates of all fields."""
        return self.interval(point[..., own], covariance[..., own, own], width)

    def _turns(self, point: Array) -> list[Any]:
        """The folds next to `point`."""
        return [-1.0] if self.folds else []

    def interval(self, point: Array, covariance: Array, width: Any) -> tuple[Array, Array]:
        """The values taken within `width` standard errors of `point`."""
        reach = width * jnp.sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1))
        low, high = point - reach, point + reach
        points = [low, high, *(jnp.clip(turn, low, high) for turn in self._turns(point))]
        values = jnp.stack([self.at(point) for point in points])
        return jnp.nanmin(values, axis=0), jnp.nanmax(values, axis=0)

    def least_variance(self, point: Array, variance: Array) -> Array:
        """The second-order variance, which stands in at a fold, where the first order is 0."""
        if not self.folds:
            return jnp.zeros_like(self.start)
        ones = jnp.ones_like(point)
        bend = jax.jvp(lambda z: jax.jvp(self.at, (z,), (ones,))[1], (point,), (ones,))[1]
        return (bend * variance) ** 2 / 2


class Linear(Transform):
    """Any real number, in steps of `unit`."""

    unit: Array

    def at(self, point: Array) -> Array:
        return self.start + self.unit * point


class Logarithmic(Transform):
    """The open half-line from `end` through the start."""

    end: Array

    def at(self, point: Array) -> Array:
        return self.end + (self.start - self.end) * jnp.exp(point)

    def representable(self, point: Array) -> Array:
        return _within_floats(point, self.start - self.end)

    def is_positive(self) -> Array:
        return (self.end == 0) & (self.start > 0)


class Undeclared(Transform):
    """A field that does not state its range: logarithmic if it `keeps_sign`, otherwise linear."""

    unit: Array
    keeps_sign: Array

    def at(self, point: Array) -> Array:
        factor = jnp.exp(jnp.where(self.keeps_sign, point, 0.0))
        return self.start * factor + self.unit * jnp.where(self.keeps_sign, 0.0, point)

    def representable(self, point: Array) -> Array:
        return jnp.where(self.keeps_sign, _within_floats(point, self.start), point)

    def is_positive(self) -> Array:
        return self.keeps_sign & (self.start > 0)


class Folded(Transform):
    """The closed half-line from `end` through the start."""

    end: Array

    def at(self, point: Array) -> Array:
        return self.end + (self.start - self.end) * (1 + point) ** 2

    @property
    def folds(self) -> bool:
        return True


class Deviation(Transform):
    """A standard deviation that may vanish. The fold is in its square, on which all depends."""

    floor: Array

    def at(self, point: Array) -> Array:
        return jnp.sqrt(self.floor**2 + (self.start * (1 + point)) ** 2)

    @property
    def folds(self) -> bool:
        return True

    def least_variance(self, point: Array, variance: Array) -> Array:
        return self.start**2 * variance * (1 - 2 / math.pi)


class Bounded(Transform):
    """The interval from `low` to `high`, with both ends or with neither."""

    low: Array
    high: Array
    closed: bool = eqx.field(static=True)

    @property
    def folds(self) -> bool:
        return self.closed

    def representable(self, point: Array) -> Array:
        reach = jnp.inf if self.closed else _widest_log_odds()
        return jnp.clip(point, -reach - self._offset(), reach - self._offset())

    def _offset(self) -> Array:
        share = (self.start - self.low) / (self.high - self.low)
        return jnp.arcsin(jnp.sqrt(share)) if self.closed else jnp.log(share / (1 - share))

    def at(self, point: Array) -> Array:
        point = point + self._offset()
        share = jnp.sin(point) ** 2 if self.closed else jax.nn.sigmoid(point)
        return self.low + (self.high - self.low) * share

    def _turns(self, point: Array) -> list[Any]:
        if not self.closed:
            return []
        quarters = jnp.floor((point + self._offset()) / (math.pi / 2))
        return [(quarters + step) * (math.pi / 2) - self._offset() for step in (0, 1)]


class LogBounded(Transform):
    """From a closed `end` towards an open `pole`, on the logarithm of the distance to the pole.

    The range is cut off by a fold, where that distance has shrunk by the factor exp(`depth`). So a
    likelihood that rises all the way to the pole stays bounded, and a search on it ends soon.
    """

    end: Array
    pole: Array
    depth: Array

    @property
    def folds(self) -> bool:
        return True

    def _angle(self, point: Array) -> Array:
        level = jnp.log((self.end - self.pole) / (self.start - self.pole)) / self.depth
        return jnp.arcsin(jnp.sqrt(level)) + point * self._turn_rate()

    def _turn_rate(self) -> Array:
        # Next to the end, a coordinate of 2 then shrinks the distance by the factor e.
        return jax.lax.rsqrt(self.depth) / 2

    def at(self, point: Array) -> Array:
        distance = jnp.exp(-self.depth * jnp.sin(self._angle(point)) ** 2)
        return self.pole + (self.end - self.pole) * distance

    def is_at_pole(self, point: Array) -> Array:
        return self.depth * jnp.cos(self._angle(point)) ** 2 < 1

    def is_positive(self) -> Array:
        return self.pole == 0

    def _turns(self, point: Array) -> list[Any]:
        angle = self._angle(point)
        quarters = jnp.floor(angle / (math.pi / 2))
        turns = [(quarters + step) * (math.pi / 2) for step in (0, 1)]
        return [point + (turn - angle) / self._turn_rate() for turn in turns]


class Simplex(Transform):
    """Positive weights that sum to 1."""

    @property
    def size(self) -> int:
        return self.start.shape[-1] - 1

    def representable(self, point: Array) -> Array:
        return jnp.clip(point, -_widest_log_odds(), _widest_log_odds())

    def at(self, point: Array) -> Array:
        first = jnp.zeros((*point.shape[:-1], 1))
        return jax.nn.softmax(jnp.log(self.start) + jnp.concatenate([first, point], axis=-1))

    def interval(self, point: Array, covariance: Array, width: Any) -> tuple[Array, Array]:
        weights = self.at(point)
        own = jnp.eye(self.size + 1)[:, 1:]
        # Each weight's interval is symmetric in its log-odds, whose slopes these are.
        slopes = (own - weights[..., None, 1:]) / (1 - weights[..., None])
        reach = width * jnp.sqrt(jnp.einsum("...ki,...ij,...kj->...k", slopes, covariance, slopes))
        odds = jnp.log(weights / (1 - weights))
        return jax.nn.sigmoid(odds - reach), jax.nn.sigmoid(odds + reach)


class PerClock(Transform):
    """A rate on the clock `t**power`, held steady at a typical age while the power moves.

    The data fix the wear at that age, not at age 1. Without this link the likelihood would be a
    curved ridge, and normal draws would fall off it by more the larger the ages are.
    """

    rate: Transform
    power: Transform
    log_age: Array
    power_index: int = eqx.field(static=True)

    def at(self, point: Array) -> Array:
        return self.rate.at(point)

    def representable(self, point: Array) -> Array:
        return self.rate.representable(point)

    def is_positive(self) -> Array:
        return self.rate.is_positive()

    def within(self, point: Array, own: slice) -> Array:
        power = self.power.at(point[..., self.power_index, None])
        return self.at(point[..., own]) * jnp.exp(-self.log_age * (power - self.power.start))

    def limits(
        self, point: Array, covariance: Array, own: slice, width: Any
    ) -> tuple[Array, Array]:
        def along(direction: Array) -> Array:
            tangent = jnp.broadcast_to(direction, point.shape)
            return jax.jvp(lambda point: self.within(point, own), (point,), (tangent,))[1]

        value, slopes = self.within(point, own), jax.vmap(along)(jnp.eye(point.shape[-1]))
        reach = width * jnp.sqrt(jnp.einsum("i...k,...ij,j...k->...k", slopes, covariance, slopes))
        if isinstance(self.rate, Logarithmic):
            return value * jnp.exp(-reach / value), value * jnp.exp(reach / value)
        return value - reach, value + reach


def _within_floats(point: Array, start: Array) -> Array:
    """Keep `start * exp(point)` far enough inside the range of floats to compute with."""
    reach, size = by_precision(600.0, 70.0), jnp.log(jnp.abs(start))
    return jnp.clip(point, -reach - size, reach - size)


def _widest_log_odds() -> float:
    """Beyond these odds, a share is rounded to 1."""
    return by_precision(30.0, 14.0)


def is_transform(node: Any) -> bool:
    """Whether a node is an unknown field with its start."""
    return isinstance(node, Transform)


def transforms_of(tree: Any) -> list[tuple[Any, Transform, slice]]:
    """Each transform in `tree`, with its path and its share of the coordinates."""
    found, used = [], 0
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=is_transform):
        if is_transform(node):
            found.append((path, node, slice(used, used + node.size)))
            used += node.size
    return found


def entries(transforms: Any, point: Array) -> Array:
    """The entries of all unknown fields at `point`, in one vector."""
    return jnp.concatenate(
        [transform.within(point, own) for _, transform, own in transforms_of(transforms)], -1
    )


def limits(transforms: Any, point: Array, covariance: Array, width: Any) -> tuple[Array, Array]:
    """The least and greatest `entries` within `width` standard errors. At inf, their ranges."""
    pairs = (
        transform.limits(point, covariance, own, width)
        for _, transform, own in transforms_of(transforms)
    )
    low, high = zip(*pairs, strict=True)
    return jnp.concatenate(low, axis=-1), jnp.concatenate(high, axis=-1)


def place(tree: Any, point: Array) -> Any:
    """The tree with each transform replaced by its value at `point`."""
    shares = (own for _, _, own in transforms_of(tree))

    def value(node: Any) -> Any:
        if not is_transform(node):
            return node
        values = node.within(point, next(shares))
        return values if node.vector else values[..., 0]

    return jax.tree.map(value, tree, is_leaf=is_transform)
