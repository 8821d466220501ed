"""One unit's wear in standard units, in which an increment's mean and variance are its `shape`."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._base.module import replace
from ...._base.tracing import as_float, by_precision
from ...._numerics.elementary import log
from ...._numerics.polynomials import gauss_legendre
from ...._numerics.special import log_poisson_term, mills_ratio, normal_loss, normal_pdf
from ...._runtime.derivatives import when_any
from ....decisions.ledger import annuity, discount
from ....degradation.course import Course
from ....degradation.jumps import GammaProcess, JumpProcess
from ....degradation.linear import LinearPath, Scaled
from ....degradation.wiener import WienerProcess
from ....laws import Law
from ....laws.edges import regular
from ..base import Monitored
from ..cycle import Cycle, Outlook
from ..interval import Interval, shape_short_of
from ..wiener_interval import WienerInterval

# A smaller gain counts as none.
_LEAST_GAIN = 1e-12
# A rough integral over time leaves out what is less likely than exp(−this).
_ROUGH = 5.0


class Wear(NamedTuple):
    """Wear from 0 when new to `failure`.

    Attributes:
        process: A Wiener process is rescaled to these units. A jump process has them built in.
        pace: The shape gained per unit of the clock.
        scale: The wear per unit of the reading, which is negative if the reading falls.
        initial: The reading of a new unit.
        noise: The error of a reading, in units of wear.
        ends: Whether the mean life is finite, which takes a drift toward failure.
    """

    process: JumpProcess | WienerProcess
    pace: Array
    scale: Array
    initial: Array
    failure: Array
    noise: Law | None
    hidden: bool
    ends: Array

    @classmethod
    def of(cls, model: Monitored) -> "Wear":
        process, level = model.process, model.failure_level
        if isinstance(process, LinearPath):
            raise TypeError(
                "a rule needs a GammaProcess, an InverseGaussianProcess or a WienerProcess. The "
                "readings of a LinearPath reveal each unit's slope: use WearMonitoring for that"
            )
        initial, toward = Course(process).start, Course(process).toward(level)
        if isinstance(process, JumpProcess):
            rate, pace, ends = process.rate, Course(process).pace(), jnp.asarray(True)
        else:
            drift = Course(process).approach(level)
            rate, ends = regular(drift) / process.sigma**2, drift > 0
            pace = rate * regular(drift)
            process = replace(process, drift=pace, sigma=jnp.sqrt(pace))
        scale = toward * rate
        noise = None if model.noise is None else Scaled(model.noise, scale)
        failure = scale * (level - initial)
        return cls(process, pace, scale, initial, failure, noise, model.hidden_failure, ends)

    @staticmethod
    def is_plain(model: Monitored) -> bool:
        """Whether wear only grows, on a plain clock, and is read exactly: the cheapest case."""
        return (
            Course(model.process).is_monotone
            and model.process.power is None
            and model.noise is None
        )

    @property
    def recovers(self) -> bool:
        return isinstance(self.process, WienerProcess)

    def shape(self, age: Array, wait: Array) -> Array:
        return self.pace * Course(self.process).span(age, wait)

    def lifespan(self, depth: float) -> Array:
        """An age that fewer than exp(−`depth`) of the units outlive."""
        shape = self.failure + depth + jnp.sqrt(depth**2 + 2 * depth * self.failure)
        if isinstance(self.process, JumpProcess):
            shape = Course(self.process).shape_past(self.failure, depth)
        return Course(self.process).age(shape / self.pace)

    def risk(self, shape: Array, gap: Array) -> Array:
        """The chance of failing from a positive `gap` to the failure level."""
        if isinstance(self.process, JumpProcess):
            return self.process._tails(shape, gap).upper()
        level = self.initial + 1
        rising = replace(self.process, falling=False)
        return jnp.exp(Course(rising).log_passage(level, gap, shape / self.pace)[0])

    def outlook(self, age: Array, wait: Array, gap: Array, rate: Array | None) -> Outlook:
        """What becomes of one unit in one wait."""
        if isinstance(self.process, JumpProcess):
            return Interval(self.process, age, wait, gap, rate).outlook()[0]
        interval = WienerInterval(self.process, self.pace, age, wait, rate)
        return interval.outlook(gap, interval.working(gap, gap)[0])

    def rough_outlook(self, age: Array, wait: Array, gaps: Array, rate: Array | None) -> Outlook:
        """The same for many gaps, with an overrun that is good to a few percent."""
        if not isinstance(self.process, JumpProcess):
            interval = WienerInterval(self.process, self.pace, age, wait, rate)
            return interval.outlook(gaps, interval.working(gaps, gaps)[0], order=16)
        # The share of the wait that a failure loses varies slowly, and matters little if the
        # failure announces itself. So only some gaps get an integral.
        stride, order = (1, 4) if self.hidden else (4, 3)
        shape, some = self.shape(age, wait), gaps[::stride]
        ends = [shape_short_of(some, _ROUGH, shape), Course(self.process).shape_past(some, _ROUGH)]
        first, last = Course(self.process).duration(
            age, jnp.minimum(jnp.stack(ends), shape) / self.pace
        )
        nodes, weights = (as_float(part)[:, None] for part in gauss_legendre(order))
        times = first + (last - first) * nodes
        shapes = jnp.append(jnp.full_like(gaps, shape), self.shape(age, times))
        risks = functools.partial(self.risk, shapes, jnp.append(gaps, jnp.tile(some, order)))
        # The branch keeps XLA from repeating the tails in every use of them.
        risks = when_any(shape > 0, risks, jnp.zeros_like(shapes))
        failure, earlier = risks[: gaps.size], risks[gaps.size :].reshape(order, -1)
        overrun = (last - first) * jnp.sum(weights * discount(rate, times) * earlier, axis=0)
        overrun += discount(rate, last) * annuity(rate, wait - last)
        lost = overrun / (failure[::stride] + by_precision(1e-100, 1e-15))
        between = lost[:-1, None] + jnp.diff(lost)[:, None] * jnp.arange(stride) / stride
        overrun = failure * jnp.append(between, lost[-1])
        return Outlook(failure, 1 - failure, overrun, annuity(rate, wait) - overrun)

    def events(self, outlook: Outlook, wait: Array, rate: Array | None) -> Cycle:
        """One wait's part of a cycle, discounted to the start of the wait."""
        failures = discount(rate, wait) * outlook.failure
        if rate is not None and not self.hidden:
            failures += rate * outlook.overrun
        readings = discount(rate, wait) * outlook.survival
        return Cycle(failures, jnp.zeros_like(failures), readings, outlook.uptime, outlook.overrun)

    def likely_gains(self, shape: Array) -> tuple[Array, Array]:
        """The range of gains that matter. It reaches further up, where rare failures come from."""
        below, above = by_precision((19.0, 32.0), (14.0, 30.0))
        shape = jax.lax.stop_gradient(shape)
        low, high = shape - jnp.sqrt(2 * below * shape), shape + jnp.sqrt(2 * above * shape)
        if self.recovers:
            return low, high
        if isinstance(self.process, GammaProcess):
            low = jnp.maximum(low, shape * jnp.exp(-1 - below / shape))
            return jnp.maximum(low, _LEAST_GAIN), high + above
        low = shape**2 / (shape + below + jnp.sqrt(below**2 + 2 * below * shape))
        high = shape + above + jnp.sqrt(above**2 + 2 * above * shape)
        return jnp.maximum(low, _LEAST_GAIN), high

    def density(self, age: Array, wait: Array, gap: Array, gain: Array) -> Array:
        """The density of working after a wait, with a `gain` of at most `gap`."""
        if isinstance(self.process, WienerProcess):
            interval = WienerInterval(self.process, self.pace, age, wait)
            return interval.density(gap, jnp.minimum(gain, gap))
        shape = self.shape(age, wait)
        if isinstance(self.process, GammaProcess):
            # Relative to the mean gain, the exponent stays small however large the shape is.
            at_mean = log_poisson_term(shape, shape, log(shape))
            return jnp.exp(at_mean + (shape - 1) * log(gain / shape) - (gain - shape))
        return (
            shape / gain * jnp.exp(-0.5 * (gain - shape) ** 2 / gain) / jnp.sqrt(2 * math.pi * gain)
        )

    def stop_loss(self, shape: Array, gain: Array, beyond: Array) -> Array:
        """The mean excess of an increment over `gain`, which it passes with the chance `beyond`.

        A Wiener increment is taken as if nothing absorbed it, and needs no `beyond`.
        """
        if self.recovers:
            return jnp.sqrt(shape) * normal_loss((gain - shape) / jnp.sqrt(shape))
        if isinstance(self.process, GammaProcess):
            extra = jnp.exp(log_poisson_term(shape, gain, log(gain)))
        else:
            root = jnp.sqrt(gain)
            extra = 2 * normal_pdf((gain - shape) / root) * mills_ratio((gain + shape) / root)
        return (shape - gain) * beyond + shape * extra
