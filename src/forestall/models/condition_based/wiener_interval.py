"""What a Wiener process does between two inspections, when the failure level absorbs it.

A `gap` is a positive distance to the failure level, and a `gain` a movement toward it. A path that
ends short of that level may still have touched it. The method of images takes those paths out
(Cox and Miller 1965).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import as_float, by_precision
from ..._numerics.elementary import log
from ..._numerics.polynomials import gauss_legendre
from ..._numerics.special import log_ndtr, ndtr, normal_pdf, one_minus_exp
from ...decisions.ledger import annuity, discount
from ...degradation.course import Course
from ...degradation.wiener import WienerProcess
from .cycle import Outlook


class WienerInterval(NamedTuple):
    """The time from age `start` to the next inspection. `drift` is that toward failure."""

    process: WienerProcess
    drift: Array
    start: Array
    length: Array
    discount_rate: Array | None = None

    def span(self) -> Array:
        """How far the clock advances."""
        return Course(self.process).span(self.start, self.length)

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of the gain, if nothing absorbed it."""
        span = self.span()
        return self.drift * span, self.process.sigma * jnp.sqrt(span)

    def untouched(self, gap: Array, new_gap: Array) -> Array:
        """The chance that a path between two gaps, at least 0, has not touched the level."""
        deviation = self.moments()[1]
        return one_minus_exp(2 * (gap / deviation) * (new_gap / deviation))

    def density(self, gap: Array, gain: Array) -> Array:
        """The density of working at the end, with a `gain` of at most `gap`."""
        mean, deviation = self.moments()
        return normal_pdf((gain - mean) / deviation) / deviation * self.untouched(gap, gap - gain)

    def working(self, gap: Array, gain: Array) -> tuple[Array, Array]:
        """The chances of working at the end, and of that with more than `gain`, at most `gap`."""
        mean, deviation = self.moments()
        scores = (jnp.stack(jnp.broadcast_arrays(gap, gain)) - mean) / deviation
        reach = 2 * gap / deviation
        images = jnp.exp(reach * mean / deviation + log_ndtr(scores - reach))
        below, above = ndtr(scores), ndtr(-scores)
        between = jnp.where(scores[1] > 0, above[1] - above[0], below[0] - below[1])
        return below[0] - images[0], between - (images[0] - images[1])

    def outlook(self, gap: Array, survival: Array, order: int = 32) -> Outlook:
        """What becomes of units at each `gap`, given their chance of `working` at the end.

        The time of failure has an inverse Gaussian density on the clock. It is integrated over
        the logarithm of u = √(time / span), in which one rule serves a near level and a far one.
        """
        mean, deviation = self.moments()
        barrier, travel = gap[..., None] / deviation, mean / deviation
        first, last = _likely_roots(*jax.lax.stop_gradient((barrier, jnp.abs(travel))))
        nodes, weights = map(as_float, gauss_legendre(order))
        root = jnp.exp(first + (last - first) * nodes)
        chances = 2 * (last - first) * weights * barrier / root
        chances *= normal_pdf(barrier / root - travel * root)
        time = Course(self.process).duration(self.start, root**2 * self.span())
        rate = self.discount_rate
        overrun = discount(rate, time) * annuity(rate, self.length - time)
        return Outlook(
            failure=chances.sum(axis=-1),
            survival=survival,
            overrun=jnp.sum(chances * overrun, axis=-1),
            uptime=survival * annuity(rate, self.length)
            + jnp.sum(chances * annuity(rate, time), axis=-1),
        )


def _likely_roots(barrier: Array, travel: Array) -> tuple[Array, Array]:
    """The range of log u outside which the normal score barrier / u − travel·u is too unlikely."""
    depth = by_precision(28.0, 17.0)
    early = jnp.sqrt(jnp.maximum(barrier - travel, 0.0) ** 2 + 2 * depth)
    product = 4 * barrier * travel
    first = 2 * barrier / (early + jnp.sqrt(early**2 + product))
    late = (2 * depth) ** 0.5 + jnp.sqrt(2 * depth + product)
    return log(first), log(late / jnp.maximum(2 * travel, late))
