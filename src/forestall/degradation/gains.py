"""Integrals over the wear gained in one step, when that is seen through normal noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from .._numerics.elementary import log
from .jumps import GammaProcess
from .wiener import WienerProcess

NODES = 44
_NEGLIGIBLE = 21.0
_SCOUTS = 24


class Gain(NamedTuple):
    """One gain's moments, and its log-density as a combination of 1, log x, x and 1 / x.

    The nodes have no derivatives, so in this form only four numbers carry any.
    """

    mean: Array
    variance: Array
    factors: tuple[Any, ...]

    @classmethod
    def of(cls, process: Any, span: Array) -> "Gain":
        rate, mean = process.rate, process._mean_wear() * span
        shape = mean * rate
        if isinstance(process, GammaProcess):
            factors = shape * jnp.log(rate) - gammaln(shape), shape - 1, -rate, 0.0
        else:
            constant = shape + jnp.log(shape * mean / (2 * np.pi)) / 2
            factors = constant, -1.5, -rate / 2, -shape * mean / 2
        return cls(mean, mean / rate, factors)

    def logpdf(self, x: Array) -> Array:
        constant, power, linear, inverse = self.factors
        return constant + power * log(x) + linear * x + inverse * (1 / x)


def gain_given(process: Any, span: Array, seen: Array, blur: Array) -> tuple[Array, Array]:
    """The mean and the variance of a gain that was `seen` with an error of variance `blur`."""
    if isinstance(process, WienerProcess):
        usual, variance = process.drift * span, process.sigma**2 * span
        trust = variance / (variance + blur)
        return usual + trust * (seen - usual), trust * blur
    gain = Gain.of(process, span)
    # Derivatives do not move the nodes.
    fixed, centre, width = jax.lax.stop_gradient((gain, seen, blur))
    top = jnp.maximum(centre, 0.0) + 7 * jnp.sqrt(width)
    gains, weights = gain_rule(fixed, lambda x: -((x - centre) ** 2) / (2 * width), top, NODES)
    terms = weights + gain.logpdf(gains) - (gains - seen) ** 2 / (2 * blur)
    chances = jnp.exp(terms - log_sum(terms))
    gained = chances @ gains
    return gained, chances @ (gains - gained) ** 2 + jnp.maximum(1 - chances.sum(), 0) * gained**2


def _nodes(low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """A trapezoid rule, even in the gain's logarithm near 0 and in the gain itself further out."""
    knee = high[..., None] / 10
    first, last = (jnp.log(jnp.expm1(end[..., None] / knee)) for end in (low, high))
    u = first + (last - first) * jnp.linspace(0, 1, count)
    rise = jnp.exp(u)
    softplus = jnp.where(rise < 1e-3, rise * (1 - rise * (1 / 2 - rise / 3)), log(1 + rise))
    return knee * softplus, jnp.log(knee * (last - first) / (count - 1)) + u - softplus


def gain_rule(
    gain: Gain, evidence: Callable[[Array], Array], top: Array, count: int
) -> tuple[Array, Array]:
    """Nodes and log-weights on the range where density times evidence is not negligible."""

    def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, _ = state
        gains, weights = _nodes(low, high, _SCOUTS)
        terms = weights + gain.logpdf(gains) + evidence(gains)
        kept = terms >= terms.max(axis=-1, keepdims=True) - _NEGLIGIBLE
        before = jnp.maximum(jnp.argmax(kept, axis=-1) - 1, 0)
        after = jnp.minimum(_SCOUTS - jnp.argmax(kept[..., ::-1], axis=-1), _SCOUTS - 1)
        ends = jnp.take_along_axis(gains, jnp.stack([before, after], axis=-1), axis=-1)
        new_low, new_high = ends[..., 0], ends[..., 1]
        return new_low, new_high, jnp.any(new_high - new_low < 0.5 * (high - low))

    # Below this, a gamma density is a pure power, and an inverse Gaussian one has vanished.
    bottom = 1e-5 * jnp.minimum(top, gain.mean * jnp.minimum(gain.mean**2 / gain.variance, 1.0))
    top = jnp.maximum(top, gain.mean + 8 * jnp.sqrt(gain.variance))
    low, high, _ = jax.lax.while_loop(
        lambda state: state[2], narrow, (bottom, top, jnp.asarray(True))
    )
    return _nodes(low, high, count)


def log_sum(terms: Array) -> Array:
    """The log of the rule's sum, continued as a geometric series towards a gain of 0."""
    peak = jax.lax.stop_gradient(terms.max(axis=-1))
    slope = terms[..., 1] - terms[..., 0]
    falls = slope > 1e-9
    tail = jnp.exp(terms[..., 0] - peak) / jnp.expm1(jnp.clip(jnp.where(falls, slope, 1.0), max=30))
    return peak + jnp.log(jnp.exp(terms - peak[..., None]).sum(axis=-1) + jnp.where(falls, tail, 0))
