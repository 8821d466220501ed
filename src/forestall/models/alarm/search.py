"""The threshold of least Bayes risk under normal noise.

The risk's slope in the threshold has the sign of `miss_loss P(bad | reading) - false_alarm_loss
P(good | reading)`, where a bad unit is one that will not last. Normal noise makes the first chance
rise with the reading, so the risk has one minimum, and a root search finds it.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.batching import map_batch
from ..._numerics.derivatives import call_isolated, isolate
from ..._numerics.module import is_valid, replace
from ..._numerics.special import log_or_minus_inf, ndtri
from ..._numerics.status import Status, first_status
from ..._numerics.tracing import as_float, by_precision, compiled
from ..._numerics.trees import select
from ...decisions.outcomes import Optimum, blank_failures
from ...laws import Normal
from ...laws.edges import regular
from .expectation import expect
from .noise import NormalNoise
from .outcome import Threshold
from .unit import Unit, initial_level

if TYPE_CHECKING:
    from .model import Alarm

_MAX_TRIALS = 150


@compiled
def least_risk(model: "Alarm", space: Threshold | None) -> Optimum[Any]:
    """The optimum of every element, over the default space or a `Between`."""
    chunk = model._chunk(None)
    return blank_failures(map_batch(_checked, model, space, chunk=chunk), (model, space))


def _checked(model: "Alarm", space: Any) -> Optimum[Any]:
    return call_isolated(lambda inputs: _optimum(*inputs), (model, space), is_valid((model, space)))


def _optimum(model: "Alarm", space: Any) -> Optimum[Any]:
    valid = is_valid((model, space))
    between: Any = (model._default_space() if space is None else space).level
    unit, noise = model._parts()
    assert isinstance(noise, NormalNoise)
    ends = model._advance(jnp.stack([between.low, between.high]))
    losses = model.false_alarm_loss, model.miss_loss
    ends = jnp.where(valid, ends, jnp.nan)
    root = _root(unit, noise, regular(losses[0]), regular(losses[1]), ends)
    # An error that costs nothing is best made as often as possible.
    root = jnp.where(losses[1] == 0, ends.max(), jnp.where(losses[0] == 0, ends.min(), root))

    early, late = root <= ends.min(), root >= ends.max()
    bound = jnp.where(early == (unit.toward > 0), between.low, between.high)
    level = jnp.where(early | late, bound, initial_level(model.process) + unit.toward * root)
    policy = replace(object.__new__(Threshold), level=level)
    outcome = model.evaluate(policy)
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (jnp.isnan(level), Status.NOT_CONVERGED),
        (~outcome.status.ok, outcome.status),
        (early | late, Status.ON_BOUND),
        otherwise=Status.OPTIMAL,
    )
    return Optimum(policy, replace(outcome, status=select(status.ok, Status.OK, status)), status)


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

    def solve(function: Callable[[Array], Array], _: Array) -> Array:
        fixed, blur, *losses = jax.lax.stop_gradient((unit, noise, false_alarm, miss))
        below, middle, above = fixed.law.ppf(as_float([0.16, 0.5, 0.84]))
        start, spread = _normal_root(fixed, blur, middle, (above - below) / 2, *losses)
        return _secant(function, start, spread, *jax.lax.stop_gradient((ends.min(), ends.max())))

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return jnp.where(slope > 0, change, 0.0) / regular(slope)

    root = jax.lax.custom_root(log_odds, as_float(0.0), solve, divide)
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


class _Bracket(NamedTuple):
    trial: Array
    last: Array
    last_value: Array
    low: Array
    high: Array
    done: Array
    trials: Array


def _secant(
    function: Callable[[Array], Array], start: Array, run: Array, low: Array, high: Array
) -> Array:
    """The root of a rising, nearly straight function, or the bound that comes closest. Or NaN.

    From a good `start` and inverse slope `run`, it needs a third of the trials of `find_root`.
    """
    tolerance = by_precision(1e-11, 1e-6) * jnp.maximum(jnp.abs(low), jnp.abs(high))

    def step(state: _Bracket) -> _Bracket:
        x, value = state.trial, function(jnp.where(state.done, jnp.nan, state.trial))
        below, above = jnp.where(value < 0, x, state.low), jnp.where(value < 0, state.high, x)
        inverse = jnp.where(state.trials == 0, run, (x - state.last) / (value - state.last_value))
        guess = x - value * inverse
        trusted = (inverse > 0) & (guess >= below) & (guess <= above) & jnp.isfinite(guess)
        trusted &= (state.trials < 10) | (state.trials % 2 == 0)
        # A side that has had no trial yet is infinite, which sends the next one to its bound.
        trial = jnp.clip(jnp.where(trusted, guess, (below + above) / 2), low, high)
        done = trusted & (jnp.abs(value) < by_precision(1e-6, 1e-3))
        done |= (above - below <= tolerance) | (below >= high) | (above <= low) | jnp.isnan(value)
        trial = jnp.where(jnp.isnan(value), jnp.nan, trial)
        return _Bracket(trial, x, value, below, above, done, state.trials + 1)

    zero, inf, trials = as_float(0.0), as_float(jnp.inf), jnp.zeros((), int)
    start = jnp.clip(jnp.where(jnp.isnan(start), high, start), low, high)
    first = _Bracket(start, zero, zero, -inf, inf, jnp.isnan(start), trials)
    end = jax.lax.while_loop(lambda state: ~state.done & (state.trials < _MAX_TRIALS), step, first)
    return jnp.where(end.done, end.trial, jnp.nan)
