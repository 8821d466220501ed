"""The threshold of least Bayes risk under normal noise.

The risk's slope in the threshold has the sign of `miss_loss P(bad | reading) - false_alarm_loss
P(good | reading)`, where a bad unit is one that will not last. Normal noise makes the first chance
rise with the reading, so the risk has one minimum, and a root search finds it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import as_float, by_precision
from ..._numerics.roots import follow_root, secant_root
from ..._numerics.special import log_or_minus_inf, ndtri
from ..._runtime.derivatives import isolate
from ...laws import Normal
from ...laws.edges import regular
from .expectation import expect
from .noise import NormalNoise
from .unit import Unit


def least_risk(
    unit: Unit, noise: NormalNoise, false_alarm: Array, miss: Array, ends: Array
) -> Array:
    """The best threshold for these two losses, as an advance. It may be beyond the `ends` given."""
    root = _root(unit, noise, regular(false_alarm), regular(miss), ends)
    # An error that costs nothing is best made as often as possible.
    return jnp.where(miss == 0, ends.max(), jnp.where(false_alarm == 0, ends.min(), root))


def every_threshold(unit: Unit, noise: NormalNoise) -> Array:
    """Below these two advances every bad unit raises an alarm, and above them no good one."""
    # A normal tail underflows beyond so many deviations.
    score = by_precision(38.0, 13.0)
    least = as_float(0.0)
    if not unit.is_certain and isinstance(unit.law, Normal):
        least = jnp.minimum(least, unit.law.loc - score * unit.law.scale)
    errors = noise.mean + score * noise.deviation * as_float([-1, 1])
    return jnp.stack([least, unit.distance]) + errors


def _root(unit: Unit, noise: NormalNoise, false_alarm: Array, miss: Array, ends: Array) -> Array:
    """The measured advance at which both decisions are equally risky. It may be beyond `ends`."""
    if unit.is_certain and isinstance(unit.law, Normal):
        return _normal_root(unit, noise, unit.law.loc, unit.law.scale, false_alarm, miss)[0]

    def log_odds(threshold: Array) -> Array:
        exact = noise.deviation == 0
        problem = isolate((unit, noise, jnp.where(exact, jnp.nan, threshold)), ~exact)
        weights, converged = expect(_likelihood, *problem)
        # Where the reading is exact, or too unlikely to weigh, it is taken at its word.
        trusted = exact | (weights.sum() < by_precision(1e-290, 1e-30))
        states = jnp.stack(unit.states(threshold - noise.mean))
        good, soon, failed = jnp.where(trusted, states, weights[:, 0])
        value = log_or_minus_inf(miss * (soon + failed)) - log_or_minus_inf(false_alarm * good)
        return jnp.where(converged | exact, value, jnp.nan)

    def solve(function: Callable[[Array], Array]) -> Array:
        fixed, blur, *losses = jax.lax.stop_gradient((unit, noise, false_alarm, miss))
        below, middle, above = fixed.law.ppf(as_float([0.16, 0.5, 0.84]))
        start, spread = _normal_root(fixed, blur, middle, (above - below) / 2, *losses)
        low, high = jax.lax.stop_gradient((ends.min(), ends.max()))
        start = jnp.where(jnp.isnan(start), high, start)
        return secant_root(lambda x: (function(x), None), start, spread, low, high)[0]

    root = follow_root(log_odds, solve, as_float(0.0))
    if unit.is_certain:
        return jnp.where(noise.deviation == 0, unit.boundaries()[0] + noise.mean, root)
    return root


def _likelihood(noise: Any, margin: Array) -> tuple[Array]:
    return (jnp.exp(-0.5 * noise.score(margin) ** 2),)


def _normal_root(
    unit: Unit, noise: NormalNoise, loc: Array, scale: Array, false_alarm: Array, miss: Array
) -> tuple[Array, Array]:
    """The root if the unit's law is normal and its state certain, and otherwise a first guess.

    Also the change in the threshold that raises the logarithm of the odds by about 1.
    """
    boundary = unit.boundaries()[0] if unit.is_certain else jnp.median(unit.boundaries()[:5])
    # Given the reading, the advance is normal again, with a mean drawn towards that of all units.
    blur = (noise.deviation / (unit.factor * scale)) ** 2
    spread = noise.deviation * jnp.sqrt(1 + blur)
    rarer = ndtri(jnp.where(false_alarm < miss, false_alarm, miss) / (false_alarm + miss))
    score = jnp.where(false_alarm < miss, rarer, -rarer)
    return boundary + blur * (
        boundary - unit.factor * loc
    ) + score * spread + noise.mean, spread / 1.6
