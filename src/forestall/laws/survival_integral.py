"""The running integral of any survival function, over the whole range of floats."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.tracing import as_float, by_precision, float_info
from .._numerics.quadrature import Antiderivative
from .._numerics.special import exprel

Survival = Callable[[Array], Array]

# The law is first located on a ladder of ages, this far apart in log t.
_RUNG = 4.0
_PANELS = 128


class SurvivalIntegral(NamedTuple):
    """A head on which `sf` is constant, a body tabulated in log(t / `unit`), and a power tail.

    In the tail, t·sf(t) starts from `tail_size` and grows like t to the power `tail_growth`. That
    covers heavy tails and defective laws. It is NaN if the tail matters and is no power law.
    """

    unit: Array
    head: Array
    body: Antiderivative
    tail_size: Array
    tail_growth: Array

    @classmethod
    def of(cls, sf: Survival, breakpoints: Array) -> "SurvivalIntegral":
        unit, low, high = _locate(sf)
        marks = unit * jnp.exp(jnp.stack([low, high - 2 * _RUNG, high - _RUNG, high]))
        sizes = marks * sf(marks)

        inside = (breakpoints > marks[0]) & (breakpoints < marks[-1])
        kinks = jnp.where(inside, jnp.log(jnp.where(inside, breakpoints, unit) / unit), high)
        edges = jnp.stack([low, jnp.maximum(low, -_RUNG), jnp.minimum(high, _RUNG), high])
        edges = jnp.sort(jnp.concatenate([edges, kinks])) if kinks.size else edges
        noise = by_precision(1e-9, 2e-5) * sizes[0]
        body = Antiderivative.of(_in_log_age(sf, unit), edges, panels=_PANELS, atol=noise)

        matters = sizes[-1] > float_info().eps * body.totals[-1]
        tail = jnp.where(matters, sizes[1:], 1.0)
        earlier, growth = jnp.log(tail[1:] / tail[:-1]) / _RUNG
        drift, rounding = jnp.abs(growth - earlier), by_precision(1e-12, 2e-6)
        # A change of the exponent by `drift` changes the whole tail by size·drift / growth².
        harmless = tail[-1] * drift < by_precision(1e-9, 1e-4) * growth**2 * body.totals[-1]
        steady = (drift < rounding) | (harmless & (growth < 0))
        growth = jnp.where(
            jnp.abs(growth) < rounding, growth - jax.lax.stop_gradient(growth), growth
        )
        growth = jnp.where(matters, jnp.where(steady, growth, jnp.nan), -1.0)
        return cls(unit, sizes[0], body, jnp.where(matters, sizes[-1], 0.0), growth)

    def at(self, sf: Survival, t: Array) -> Array:
        """The integral of the same `sf` over (0, t)."""
        low, high = self.body.mesh[0], self.body.mesh[-1]
        start = self.unit * jnp.exp(low)
        early, endless = t <= start, t == jnp.inf
        u = jnp.log(jnp.where(early | endless, self.unit, t) / self.unit)
        late = ~early & (endless | (u > high))
        body = self.body.at(_in_log_age(sf, self.unit), jnp.where(late, high, u))

        growth = jnp.where(jnp.isnan(self.tail_growth), -1.0, self.tail_growth)
        excess = jnp.where(late & ~endless, u - high, 0.0)
        whole = jnp.where(
            growth < 0, -self.tail_size / jnp.where(growth < 0, growth, -1.0), jnp.inf
        )
        tail = jnp.where(endless, whole, self.tail_size * excess * exprel(growth * excess))
        tail = jnp.where(late & jnp.isnan(self.tail_growth), jnp.nan, tail)
        level = self.head / start
        return jnp.where(
            early, jnp.where(early & (t >= 0), t, 0.0) * level, self.head + body + tail
        )


def _in_log_age(sf: Survival, unit: Array) -> Survival:
    def integrand(u: Array) -> Array:
        age = unit * jnp.exp(u)
        return age * sf(age)

    return integrand


def _locate(sf: Survival) -> tuple[Array, Array, Array]:
    """An age near the median, and the ends of the body in log age relative to it."""
    reach, span = by_precision((170, 36), (20, 8))
    ages = as_float(np.exp(_RUNG * np.arange(-reach, reach + 1)))
    rungs = jnp.arange(ages.size)
    survival = jax.lax.stop_gradient(sf(ages))
    first, last = survival[0], jnp.nanmin(survival)

    def final(holds: Array) -> Array:
        return jnp.max(jnp.where(holds, rungs, 0))

    centre = jnp.where(first > last, final(survival > (first + last) / 2), reach)
    # Below the head's end, either sf or the integral is too small a change to show.
    level = final(survival >= first * (1 - by_precision(1e-11, 1e-6)))
    low = jnp.clip(level, centre - span, centre - 1)
    sizes = ages * survival
    high = final(sizes > float_info().eps * sizes[centre] / 100) + 1
    high = jnp.clip(high, centre + 1, jnp.minimum(centre + span, 2 * reach))
    return ages[centre], _RUNG * as_float(low - centre), _RUNG * as_float(high - centre)
