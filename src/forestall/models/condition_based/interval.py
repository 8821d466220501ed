"""What a jump process does between two inspections, in its standard units of wear.

Let Q(z) be the chance that it gains more than z, and G(z) the expected time left in the interval
when it does. If V units start the interval, W(x) of them with wear above x, and L is the failure
level, then integration by parts gives

    failures = V Q(L) + ∫ W(x) f(L − x) dx,        overrun = V G(L) + ∫ W(x) g(L − x) dx,

where f = −Q' and g = −G'. Every term is positive, so rare failures keep their digits. The
integrals need densities only, which cost far less than distribution functions. A discount enters
G alone, whose time is then valued at the interval's start.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import as_float, by_precision
from ..._numerics.polynomials import gauss_legendre, to_integrals
from ...decisions.ledger import annuity, discount
from ...degradation.course import Course
from ...degradation.jumps import JumpProcess
from ...laws.edges import clamp
from .cycle import Outlook

_WEAR_NODES, _TIME_NODES = 16, 23
MAX_PANELS = 50_000
# A panel spans at most this ratio of distances, this many standard deviations, and this fall in
# the logarithm of the increment's density.
_RATIO, _DEVIATIONS, _FALL = 5.0, 5.0, 13.0

# The density of units at points of wear, given the lowest and highest wear of their panel.
Density = Callable[[Array, Array, Array], Array]


def depth() -> float:
    """Minus the logarithm of a relative size that no longer matters."""
    return by_precision(21.0, 14.0)


def horizon(discount_rate: Array) -> Array:
    """A time after which nothing counts, even beside what is rare at its start."""
    return 1.5 * depth() / jax.lax.stop_gradient(discount_rate)


def shape_short_of(wear: Array, depth: float, limit: Array | float = np.inf) -> Array:
    """A shape at which gaining `wear` is exp(−`depth`) times as likely as it gets by `limit`."""
    beyond = jnp.maximum(wear - limit, 0.0)
    return jnp.maximum(wear - jnp.sqrt(beyond**2 + 2 * depth * wear), 0.0)


def step_up(wear: Array) -> Array:
    """The width of a panel that starts at `wear` and resolves any increment's density."""
    return jnp.minimum((_RATIO - 1) * wear, _DEVIATIONS * (jnp.sqrt(wear) + _DEVIATIONS / 4))


def _narrow_step(wear: Array) -> Array:
    """A width over which the densities at all points of a panel peak at much the same shape."""
    return jnp.maximum(0.6 * _DEVIATIONS * jnp.sqrt(wear), _DEVIATIONS**2 / 4)


def rough_panel_count(shape: Array, gap: Array) -> Array:
    """About how many panels lie between a gain of `gap` and one that is far less likely."""
    mean, start = jnp.sqrt(shape), jnp.sqrt(gap)
    end = mean + jnp.sqrt(jnp.maximum(start - mean, 0.0) ** 2 + depth())
    return (end - start) * 2 / _DEVIATIONS + jnp.log1p(1 / gap) / np.log(_RATIO)


class Excess(NamedTuple):
    """The two integrals of W down to some wear, W there, and whether they are complete."""

    failure: Array
    overrun: Array
    above: Array
    converged: Array


class Band(NamedTuple):
    """The units with wear from `low` to `high`, whose number is `mass`.

    If it `is_rough`, it starts at 0 and its density is a sum of increments' densities. Otherwise
    that is a polynomial.
    """

    low: Array
    high: Array
    mass: Array
    density: Density
    is_rough: Array


class Interval(NamedTuple):
    """The time from age `start` to the next inspection, and the standard `failure` level."""

    process: JumpProcess
    start: Array
    length: Array
    failure: Array
    discount_rate: Array | None

    def shape(self, elapsed: Array | None = None) -> Array:
        """The increment's shape, over the whole interval or its first part."""
        elapsed = self.length if elapsed is None else elapsed
        return Course(self.process).pace() * Course(self.process).span(self.start, elapsed)

    def _times_to_gain(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The part of the interval outside which it is unlikely to pass from `low` to `high`."""
        process, shape = jax.lax.stop_gradient((self.process, self.shape()))
        low, high, start = jax.lax.stop_gradient((low, high, self.start))
        shapes = jnp.stack(
            [shape_short_of(low, depth(), shape), Course(process).shape_past(high, depth())]
        )
        first, last = Course(process).duration(start, shapes / Course(process).pace())
        last = jnp.where(shapes[1] < shape, last, self.length)
        if self.discount_rate is None:
            return first, last
        return first, clamp(last, 0.0, first + horizon(self.discount_rate))

    def _worth(self, weights: Array, times: Array) -> Array:
        rate = self.discount_rate
        return weights if rate is None else weights * discount(rate, times)

    def outlook(self, *points: tuple[Array, Array]) -> tuple[Outlook, list[tuple[Array, Array]]]:
        """What becomes of a unit without wear, and the tails at any other `points`."""
        first, last = self._times_to_gain(self.failure, self.failure)
        if self.process.power is None:
            nodes, weights = map(as_float, gauss_legendre(_TIME_NODES))
        else:
            # A power of the age is not smooth at 0, so the nodes crowd there.
            nodes, weights = map(as_float, gauss_legendre(3 * _TIME_NODES))
            grade = jnp.where(self.start + first > last / 4, 1.0, jnp.ceil(3 / self.process.power))
            nodes, weights = nodes**grade, weights * grade * nodes ** (grade - 1)
        times, rate = first + (last - first) * nodes, self.discount_rate
        shapes, weights = self.shape(jnp.append(times, self.length)), self._worth(weights, times)
        (working, failed), *others = Course(self.process).tails((shapes, self.failure), *points)
        outlook = Outlook(
            failure=failed[-1],
            survival=working[-1],
            overrun=(last - first) * jnp.sum(weights * failed[:-1])
            + self._worth(annuity(rate, self.length - last), last),
            uptime=annuity(rate, first) + (last - first) * jnp.sum(weights * working[:-1]),
        )
        return outlook, others

    def _densities(self, gain: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """f and g at the points of a panel from `low` to `high`."""
        first, last = self._times_to_gain(low, high)
        nodes, weights = map(as_float, gauss_legendre(_TIME_NODES))
        times = first + (last - first) * nodes
        shapes, weights = self.shape(jnp.append(times, self.length)), self._worth(weights, times)
        g, f = Course(self.process).densities(shapes, jnp.append(weights, 0.0), gain)
        return f, (last - first) * g

    def add_excess(self, so_far: Excess, band: Band, units: Array, baseline: Array) -> Excess:
        """Add the integrals of W over a band to those over all higher wear.

        `units` is V, which bounds W. `baseline` is V Q(L), which tells what is negligible.
        """
        nodes, weights = map(as_float, gauss_legendre(_WEAR_NODES))
        running = as_float(to_integrals(*[gauss_legendre(_WEAR_NODES)[0]] * 2))
        width, gap = band.high - band.low, self.failure - band.high
        # A fused multiply-add can leave a residue of either sign where the two are equal.
        gap = jnp.where(band.high < self.failure, gap, 0.0)
        fixed = jax.lax.stop_gradient
        shape, size, failure = fixed((self.shape(), width, self.failure))
        # The part of the integrals this close to the failure level is negligible.
        nearest = by_precision(1e-6, 1e-4) * jnp.minimum(jnp.minimum(shape, 1.0), size)
        total = so_far.above + band.mass

        def next_share(state: _Sweep) -> Array:
            gain, wear = fixed(gap) + size * state.done, size * state.left
            step = jnp.minimum(step_up(gain), _FALL * gain / jnp.maximum(gain - shape, 0.0))
            step = jnp.where(gain < shape - _FALL, jnp.minimum(step, _narrow_step(gain)), step)
            step = jnp.where(gain < nearest / 2, nearest, step)
            # Toward zero wear the density may be unbounded, until too few units are left.
            steepest = jnp.where(gain > shape, state.edge, jnp.maximum(1, 1 / failure))
            at_stake = jnp.abs(total - state.excess.above) * jnp.minimum(wear * steepest, 1)
            matters = at_stake > by_precision(3e-8, 1e-5) * (baseline + state.excess.failure)
            matters &= band.is_rough & (wear > by_precision(1e-10, 1e-6) * size)
            resolving = jnp.minimum((1 - 1 / _RATIO) * wear, _narrow_step(wear))
            step = jnp.where(matters, jnp.minimum(step, resolving), step)
            return fixed(jnp.minimum(step / size, state.left))

        def add_panel(state: _Sweep) -> _Sweep:
            share, (failures, overrun, above, _) = next_share(state), state.excess
            done, left = state.done + share, state.left - share
            gain = gap + width * (state.done + share * nodes)
            wear = band.low + width * (left + share * nodes[::-1])
            f, g = self._densities(gain, gap + width * state.done, gap + width * done)
            found = band.density(wear, band.low + width * left, band.low + width * state.left)
            found = width * share * found
            shares = width * share * weights * (above + jnp.sum(running * found, axis=1))
            failures += jnp.sum(shares * f)
            overrun += jnp.sum(shares * g)
            # Past the mean increment, f falls at least exponentially, which bounds the rest.
            rest = 2 * units * f[-1] / (1 - (shape / gain[-1]) ** 2)
            tolerance, floor = by_precision((1e-9, 1e-60), (1e-6, 1e-25))
            faded = (gain[-1] > shape) & (rest <= tolerance * (baseline + failures) + floor)
            excess = Excess(
                failures, overrun, above + jnp.sum(weights * found), faded | (left <= 0)
            )
            return _Sweep(excess, done, left, fixed(f[-1]), state.panels + 1)

        def goes_on(state: _Sweep) -> Array:
            usable = jnp.isfinite(state.excess.failure) & (state.panels < MAX_PANELS)
            return ~state.excess.converged & usable

        empty, zero = (size <= 0) | (total == 0), jnp.zeros(())
        start = _Sweep(so_far._replace(converged=empty), zero, zero + 1, zero + np.inf, zero)
        end = jax.lax.while_loop(goes_on, add_panel, start).excess
        return end._replace(above=total, converged=end.converged & so_far.converged)


class _Sweep(NamedTuple):
    excess: Excess
    # The shares of the range behind and ahead. Each keeps its digits when small.
    done: Array
    left: Array
    # The last value of f.
    edge: Array
    panels: Array
