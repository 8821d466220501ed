"""Coordinates for estimates that may lie on the edge of their range, which is then a fold."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...._base.tracing import by_precision, float_info
from ....laws.edges import regular
from ...transforms import Logarithmic, Transform

# Near equal rates, the logarithm of their ratio grows this fast with the angle.
_PER_RADIAN = 4.0


class Shares(Transform):
    """Chances that sum to 1, of which any may be 0: the squares of a direction's cosines.

    The greatest share at the start has no coordinate.
    """

    @property
    def size(self) -> int:
        return self.start.shape[-1] - 1

    @property
    def folds(self) -> bool:
        return True

    def _roots(self, point: Array) -> Array:
        place, pivot = jnp.arange(self.size + 1), jnp.argmax(self.start, axis=-1, keepdims=True)
        own = jax.nn.one_hot(jnp.where(place == pivot, -1, place - (place > pivot)), self.size)
        return jnp.sqrt(self.start) * (1 + jnp.sum(own * point[..., None, :], axis=-1))

    def at(self, point: Array) -> Array:
        squares = self._roots(point) ** 2
        return squares / squares.sum(axis=-1, keepdims=True)

    def interval(self, point: Array, covariance: Array, width: Any) -> tuple[Array, Array]:
        def angles(point: Array) -> Array:
            roots = self._roots(point)
            others = roots**2 @ (1 - jnp.eye(self.size + 1))
            return jnp.arctan2(jnp.abs(roots), jnp.sqrt(others + float_info().tiny ** 0.5))

        reach = _reach(angles, point, covariance, width)
        low, high = (jnp.clip(angles(point) + side, 0, math.pi / 2) for side in (-reach, reach))
        low, high = jnp.sin(low) ** 2, jnp.sin(high) ** 2
        # A share of 1 has no slope, but must make room for each of the others.
        room = 1 - jnp.max(high[..., None, :] * (1 - jnp.eye(self.size + 1)), axis=-1)
        return jnp.minimum(low, room), high

    def least_variance(self, point: Array, variance: Array) -> Array:
        bends = jnp.diagonal(jax.jacfwd(jax.jacfwd(self.at))(point), axis1=-2, axis2=-1)
        return jnp.sum((bends * variance) ** 2, axis=-1) / 2


class Contrasts(Transform):
    """Coefficients, in steps of `unit`. Those of a covariate with two values, `span` apart, fold.

    One of the two groups may never make a move. The likelihood is then highest where the ratio of
    their rates is 0 or infinite. So the coordinate is an angle, whose squared tangent is the ratio.
    `span` is 0 for any other covariate.
    """

    unit: Array
    span: Array

    @property
    def folds(self) -> bool:
        return True

    def _angle(self, point: Array) -> Array:
        return jnp.arctan(jnp.exp(self.start * self.span / 2)) + point / _PER_RADIAN

    def at(self, point: Array) -> Array:
        angle, least = self._angle(point), least_ratio()
        log_ratio = jnp.log((least + jnp.sin(angle) ** 2) / (least + jnp.cos(angle) ** 2))
        folded = log_ratio / regular(self.span)
        return jnp.where(self.span > 0, folded, self.start + self.unit * point)

    def on_edge(self, point: Array) -> Array:
        """Whether each ratio is as good as 0 or infinite."""
        return jnp.abs(self.at(point) * self.span) > -math.log(2 * least_ratio())

    def allowed_ratio(self, covariance: Array, width: Any) -> Array:
        """How far a ratio that is 0 may rise. The log-likelihood falls in proportion to it."""
        return (width / _PER_RADIAN) ** 2 * jnp.diagonal(covariance, axis1=-2, axis2=-1)

    def interval(self, point: Array, covariance: Array, width: Any) -> tuple[Array, Array]:
        value, reach = self.at(point), _reach(self.at, point, covariance, width)
        inner = jnp.log(self.allowed_ratio(covariance, width)) / regular(self.span)
        edge = self.on_edge(point)
        return (
            jnp.where(edge, jnp.where(value < 0, -jnp.inf, -inner), value - reach),
            jnp.where(edge, jnp.where(value < 0, inner, jnp.inf), value + reach),
        )

    def least_variance(self, point: Array, variance: Array) -> Array:
        return jnp.where(self.on_edge(point), super().least_variance(point, variance), 0.0)


class PooledRates(Logarithmic):
    """Rates at the reference, with the mean rate of two groups held steady as their ratio moves.

    That mean stays finite whichever group's rate vanishes. `contrasts` take the last coordinates,
    and `acts` is 1 where one of them acts on a move.
    """

    contrasts: Contrasts
    acts: Array

    def within(self, point: Array, own: slice) -> Array:
        log_ratios = self.contrasts.within(point, self._theirs()) * self.contrasts.span
        log_shares = math.log(2) - jnp.logaddexp(0.0, log_ratios)
        return self.at(point[..., own] + jnp.sum(log_shares[..., None] * self.acts, axis=-2))

    def limits(
        self, point: Array, covariance: Array, own: slice, width: Any
    ) -> tuple[Array, Array]:
        value, theirs = self.within(point, own), self._theirs()
        reach = _reach(lambda point: jnp.log(self.within(point, own)), point, covariance, width)
        # Where the reference group's rate is the one that vanishes, its ratio sets the limits.
        allowed = self.contrasts.allowed_ratio(covariance[..., theirs, theirs], width)
        vanishes = self.contrasts.on_edge(point[..., theirs])
        vanishes &= self.contrasts.at(point[..., theirs]) > 0
        growth = jnp.where(vanishes[..., None] * self.acts > 0, allowed[..., None], 0.0).max(
            axis=-2
        )
        return (
            jnp.where(growth > 0, 0.0, value * jnp.exp(-reach)),
            value * jnp.where(growth > 0, growth / least_ratio(), jnp.exp(reach)),
        )

    def _theirs(self) -> slice:
        return slice(-self.contrasts.size, None)


def least_ratio() -> float:
    """A ratio of rates that stands for 0. A smaller one would magnify the rounding of the score."""
    return by_precision(1e-8, 1e-4)


def _reach(
    function: Callable[[Array], Array], point: Array, covariance: Array, width: Any
) -> Array:
    """`width` standard errors of each entry of `function`, by the delta method."""

    def along(direction: Array) -> Array:
        return jax.jvp(function, (point,), (jnp.broadcast_to(direction, point.shape),))[1]

    slopes = jax.vmap(along)(jnp.eye(point.shape[-1]))
    variance = jnp.einsum("i...k,...ij,j...k->...k", slopes, covariance, slopes)
    return width * jnp.sqrt(variance + float_info().tiny)
