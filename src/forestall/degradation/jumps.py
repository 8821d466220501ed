"""Processes whose wear only grows, by independent jumps."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.module import POSITIVE
from .._base.tracing import as_float
from .._base.trees import select
from .._numerics.elementary import log
from .._numerics.special import crossing_tails, gamma_tails, log_poisson_term
from .._numerics.special.tails import Tails
from ..laws import Gamma, InverseGaussian, Law
from .process import Process

_HALVINGS = 16
# A share within exp(−this) of 0 or 1 is as good as there.
_ALL_OR_NOTHING = 60.0


class JumpProcess(Process):
    """Increments whose mean is `rate` times their variance.

    In standard units, where wear is multiplied by `rate`, an increment's law has one parameter.
    That is its `shape`, which is both its mean and its variance, and adds up along the clock.
    """

    rate: eqx.AbstractVar[Array]

    _monotone: ClassVar[bool] = True

    @abc.abstractmethod
    def _pace(self) -> Array:
        """The shape gained per unit of the clock."""

    @staticmethod
    @abc.abstractmethod
    def _tails(shape: Array, wear: Array) -> Tails:
        """The chances of a standard increment below and above `wear`. Both are positive."""

    @staticmethod
    @abc.abstractmethod
    def _density_parts(shapes: Array, wear: Array) -> tuple[Array, Array]:
        """The h and e of the standard density shape·h(wear)·exp(e), for the wear of one panel.

        e has a row for each wear and a column for each shape, and is cheap in each entry.
        """

    @staticmethod
    @abc.abstractmethod
    def _shape_past(wear: Array, depth: float) -> Array:
        """A shape at which the chance of an increment below `wear` is under exp(−`depth`)."""

    @staticmethod
    @abc.abstractmethod
    def _draw_share(key: Array, shape: Array, wear: Array) -> Array:
        """The share of `wear` due to the first of two standard increments of the same shape."""

    def _densities(self, shapes: Array, weights: Array, wear: Array) -> tuple[Array, Array]:
        """At the wear of one panel: the weighted sum of the shapes' densities, and the last one."""
        height, exponents = self._density_parts(shapes, wear)
        mixed = jnp.sum(weights * shapes * jnp.exp(exponents), axis=1)
        return height * mixed, height * shapes[-1] * jnp.exp(exponents[:, -1])

    def _density(self, shape: Array, wear: Array) -> Array:
        return self._densities(shape[None], jnp.ones(1), wear)[1]

    def _tails_at(self, *points: tuple[Array, Array]) -> list[tuple[Array, Array]]:
        """`_tails` for several pairs of shapes and wear in one call, which compiles only once."""
        pairs = [jnp.broadcast_arrays(*point) for point in points]
        tails = self._tails(*(jnp.hstack(part) for part in zip(*pairs, strict=True)))
        # Ending on an exponential keeps XLA from repeating the expansions in every consumer.
        tails = Tails(tails.log_term + log(tails.ratio), jnp.ones(()), tails.is_upper)
        ends = np.cumsum([shapes.size for shapes, _ in pairs])[:-1]
        lower, upper = (jnp.split(part, ends) for part in (tails.lower(), tails.upper()))
        return [
            (below.reshape(shapes.shape), above.reshape(shapes.shape))
            for below, above, (shapes, _) in zip(lower, upper, pairs, strict=True)
        ]

    def _mean_wear(self) -> Array:
        return self._pace() / self.rate

    def _log_passage(self, level: Array, distance: Array, span: Array) -> tuple[Array, Array]:
        tails = self._tails(self._pace() * span, self.rate * distance)
        return tails.log_upper(), tails.log_lower()

    def _turns(self, level: Array, span: Array, scores: Array) -> Array:
        # The last term covers the exponential tail of a small shape.
        shape = self._pace() * span
        wear = shape + scores * jnp.sqrt(shape) + 0.75 * jnp.maximum(scores, 0.0) ** 2
        return jax.lax.stop_gradient(wear / self.rate)

    def _draw_passage(self, key: Array, distance: Array, span: Array, gained: Array) -> Array:
        """The part of `span` after which a path that `gained` so much had covered `distance`."""

        def halve(bracket: tuple[Array, ...], key: Array) -> tuple[tuple[Array, ...], None]:
            start, width, left, gain = bracket
            first = gain * self._draw_share(key, self._pace() * width / 2, self.rate * gain)
            early = (start, width / 2, left, first)
            late = (start + width / 2, width / 2, left - first, gain - first)
            return select(first >= left, early, late), None

        keys = jax.random.split(key, _HALVINGS + 1)
        whole = tuple(jnp.broadcast_arrays(as_float(0.0), span, distance, gained))
        (start, width, _, _), _ = jax.lax.scan(halve, whole, keys[1:])
        return start + width * jax.random.uniform(keys[0], start.shape)


class GammaProcess(JumpProcess):
    """Wear with independent gamma increments, of shape `shape_rate`·span and scale 1 / `rate`.

    The mean wear per unit of the clock is `shape_rate / rate`, and its variance is that over
    `rate` again. See `Process` for `initial`, `power` and `falling`.

    Attributes:
        shape_rate: The increment's shape per unit of the clock.
        rate: The wear's mean over its variance.

    Examples:
        >>> GammaProcess(4.0, 20.0, initial=12.0, falling=True).first_passage(8.0).mean()
    """

    shape_rate: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    rate: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _wear(self, span: Array) -> Law:
        return Gamma(self.shape_rate * span, 1 / self.rate)

    def _pace(self) -> Array:
        return self.shape_rate

    @staticmethod
    def _tails(shape: Array, wear: Array) -> Tails:
        return gamma_tails(*jnp.broadcast_arrays(shape, wear))

    @staticmethod
    def _density_parts(shapes: Array, wear: Array) -> tuple[Array, Array]:
        # Relative to a point of the panel, the exponent stays small however large the shape is.
        near = jax.lax.stop_gradient(wear[wear.size // 2])
        # Ending on a division keeps XLA from repeating this term for each wear.
        at_near = log_poisson_term(shapes, near, log(near)) / shapes
        excess = (wear - near)[:, None]
        return 1 / wear, shapes * (at_near + jnp.log1p(excess / near)) - excess

    @staticmethod
    def _shape_past(wear: Array, depth: float) -> Array:
        # Bernstein's bound on the Poisson tail, and wear**shape where that is smaller.
        bound = wear + depth / 3 + jnp.sqrt(depth**2 / 9 + 2 * depth * wear)
        return jnp.minimum(bound, depth / jnp.maximum(-log(wear), 1e-20))

    @staticmethod
    def _draw_share(key: Array, shape: Array, wear: Array) -> Array:
        # A symmetric beta variable is a function of Student's t, which Bailey's (1994) polar method
        # draws without rejection.
        radius, turn = jax.random.uniform(key, (2, *wear.shape))
        exponent = jnp.minimum(-jnp.log1p(-radius) / shape, _ALL_OR_NOTHING)
        student = jnp.sqrt(jnp.expm1(exponent)) * jnp.cos(2 * np.pi * turn)
        return jax.nn.sigmoid(2 * jnp.arcsinh(student))


class InverseGaussianProcess(JumpProcess):
    """Wear with independent inverse Gaussian increments, of mean m = `drift`·span and shape
    `rate`·m².

    Their variance is m / `rate`, as in the gamma process, but large jumps are more common. See
    `Process` for `initial`, `power` and `falling`.

    Attributes:
        drift: The mean wear per unit of the clock.
        rate: The wear's mean over its variance.

    Examples:
        >>> InverseGaussianProcess(drift=2.04, rate=13.1).first_passage(10.0).cdf(4.0)
    """

    drift: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    rate: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _wear(self, span: Array) -> Law:
        mean = self.drift * span
        return InverseGaussian(mean, self.rate * mean * mean)

    def _pace(self) -> Array:
        return self.drift * self.rate

    @staticmethod
    def _tails(shape: Array, wear: Array) -> Tails:
        # An increment is the time that a Brownian motion of unit drift takes to cross `shape`.
        root = jnp.sqrt(wear)
        return crossing_tails((wear - shape) / root, shape / root)

    @staticmethod
    def _density_parts(shapes: Array, wear: Array) -> tuple[Array, Array]:
        gap = wear[:, None] - shapes
        return 1 / (wear * jnp.sqrt(2 * math.pi * wear)), gap * gap * (-0.5 / wear)[:, None]

    @staticmethod
    def _shape_past(wear: Array, depth: float) -> Array:
        return wear + jnp.sqrt(2 * depth * wear)

    @staticmethod
    def _draw_share(key: Array, shape: Array, wear: Array) -> Array:
        # For parts x and y, shape² (1/x + 1/y − 4/wear) is the square of a standard normal.
        score = jax.random.normal(key, wear.shape) * jnp.sqrt(wear)
        return (1 + score / jnp.hypot(score, 2 * shape)) / 2
