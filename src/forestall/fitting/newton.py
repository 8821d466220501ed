"""Newton's method in a trust region, which tells a maximum from a likelihood that has none."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.status import Status, first_status
from .._base.tracing import by_precision
from .._base.trees import select

Objective = Callable[[Array], Array]

_ITERATIONS = 200
_WIDEST_STEP = 4.0
# Coordinates are logarithms or the like, so these are distances beyond any useful estimate.
_LOST = 600.0
_FAR = 8.0
_LARGEST_ERROR = 30.0
# float32 promises 1e-3. Each probe is a single sample of the rounding error, hence the margin.
ROUNDING = 3e-4
# Far above the spacing of float32, yet so short that the likelihood is still quadratic.
_PROBE = 2e-3
# Each stage's step in probes, and the weights of its score and information. The two long steps give
# the change in the score. The short one gives the information again, once their trend is taken off.
_STAGES = np.array([[0, 0, 0], [0, 0, 0], [1, -0.5, -1 / 64], [-1, 0.5, 1 / 64], [1 / 32, 0, 1]])


class Expansion(NamedTuple):
    """A log-likelihood to second order. `information` is minus its Hessian."""

    value: Array
    score: Array
    information: Array


class Maximum(NamedTuple):
    """Where a search ended. `undetermined` marks the coordinates that have no estimate."""

    point: Array
    value: Array
    covariance: Array
    status: Status
    undetermined: Array


class _Axes(NamedTuple):
    """The principal axes of the information, after scaling its large diagonal entries to 1."""

    directions: Array
    curvatures: Array
    slopes: Array
    residual: Array

    @classmethod
    def of(cls, local: Expansion) -> "_Axes":
        scale = jax.lax.rsqrt(jnp.maximum(jnp.abs(jnp.diag(local.information)), 1.0))
        curvatures, axes = jnp.linalg.eigh(scale[:, None] * local.information * scale)
        directions = scale[:, None] * axes
        residual = jnp.max(jnp.abs(scale**2 * local.score))
        return cls(directions, curvatures, local.score @ directions, residual)

    def step(self, radius: Array | float) -> Array:
        """Newton's step along each axis, kept within `radius`, and uphill also at a saddle."""
        limit = radius / jnp.max(jnp.abs(self.directions), axis=0)
        length = jnp.abs(self.slopes) / jnp.maximum(jnp.abs(self.curvatures), 1e-3 * _flat())
        length = jnp.where(self.curvatures < -_flat(), jnp.maximum(length, limit / 8), length)
        return self.directions @ (jnp.where(self.slopes < 0, -1, 1) * jnp.minimum(length, limit))

    def gain(self) -> Array:
        """What the full step would add to the log-likelihood."""
        return jnp.sum(self.slopes**2 / jnp.maximum(jnp.abs(self.curvatures), _flat())) / 2

    def probe(self) -> Array:
        """A short step along every axis."""
        return _PROBE * jnp.sum(self.directions / jnp.max(jnp.abs(self.directions), axis=0), axis=1)

    def covariance(self) -> Array:
        """The inverse of the information."""
        return (self.directions / self.curvatures) @ self.directions.T

    def variances(self) -> Array:
        """Those of the coordinates, with a flat or convex axis counted as nearly flat."""
        return self.directions**2 @ (1 / jnp.maximum(self.curvatures, _flat()))


class _State(NamedTuple):
    point: Array
    local: Expansion
    step: Array
    radius: Array
    axes: _Axes
    iteration: Array
    converged: Array
    done: Array


class _Check(NamedTuple):
    """Weighted sums over the probes around a maximum."""

    stage: Any
    score: Any
    information: Any


def expand(objective: Objective, point: Array) -> Expansion:
    """Forward mode twice, which stores nothing and runs through loops of unknown length."""

    def first(point: Array) -> tuple[Array, tuple[Array, Array]]:
        score, value = jax.jacfwd(lambda point: (objective(point),) * 2, has_aux=True)(point)
        return score, (value, score)

    hessian, (value, score) = jax.jacfwd(first, has_aux=True)(point)
    return Expansion(value, score, -(hessian + hessian.T) / 2)


def maximise(objective: Objective, size: int, noise: Array, *, checked: bool = False) -> Maximum:
    """Climb from the origin. Changes in the objective below `noise` are not trusted.

    If `checked`, a maximum that rounding has spoilt is `NOT_CONVERGED`.
    """

    def iterate(states: tuple[_State, _Check]) -> tuple[_State, _Check]:
        # The start and the check are evaluated here too, so the objective is traced once.
        state, check = states
        trial = expand(objective, state.point + state.step)
        moved = _move(state, trial, noise)
        return _check(state, moved, trial, check) if checked else (moved, check)

    constants: Any = (
        np.zeros(size),
        np.eye(size),
        np.ones(()),
        np.zeros((), int),
        np.zeros((), bool),
    )
    origin, identity, one, zero, no = constants
    nothing = Expansion(-np.inf * one, origin, identity)
    axes = _Axes(identity, origin, origin, one)
    start = _State(origin, nothing, origin, one / 2, axes, zero, no, no)
    states = start, _Check(zero, origin, 0 * identity)
    state, check = jax.lax.while_loop(lambda states: ~states[0].done, iterate, states)
    return _verdict(state, _is_accurate(state, check) if checked else True)


def _move(state: _State, trial: Expansion, noise: Array) -> _State:
    """Take the step if it rose, adjust the trust region, and plan the next step."""
    doubt = slack(noise, trial.value)
    rise = trial.value - state.local.value
    promised = state.step @ (state.local.score - state.local.information @ state.step / 2)
    finite = jnp.isfinite(trial.value + trial.score.sum() + trial.information.sum())
    accepted = finite & (rise > -doubt)
    # The axes' steps may add up to more than the radius, which must still shrink.
    length = jnp.minimum(jnp.max(jnp.abs(state.step)), state.radius)
    widest = _WIDEST_STEP + jnp.max(jnp.abs(state.point)) / 4
    wider = jnp.minimum(jnp.maximum(state.radius, 2 * length), widest)
    radius = jnp.where(rise > promised / 2 - doubt, wider, state.radius)
    radius = jnp.where(~accepted | (rise < promised / 10 - doubt), length / 4, radius)
    point, local = select(accepted, (state.point + state.step, trial), (state.point, state.local))
    axes = _Axes.of(local)
    converged = _is_maximum(axes, noise) & (local.value > -jnp.inf)
    level = (jnp.abs(axes.curvatures[0]) < _flat()) & (axes.gain() < by_precision(1e-7, 1e-3))
    lost = (jnp.max(jnp.abs(point)) > _LOST) | (radius < by_precision(1e-11, 1e-6))
    done = converged | level | lost | (state.iteration >= _ITERATIONS)
    return _State(
        point, local, axes.step(radius), radius, axes, state.iteration + 1, converged, done
    )


def _check(state: _State, moved: _State, trial: Expansion, check: _Check) -> tuple[_State, _Check]:
    """After convergence, take one more step in stage 1, and then the probes of `_STAGES`."""
    _, of_score, of_information = jnp.asarray(_STAGES)[check.stage]
    probing = check.stage > 1
    score = check.score + jnp.where(probing, of_score * trial.score, 0.0)
    information = check.information + jnp.where(probing, of_information * trial.information, 0.0)
    state = select(probing, state, moved)
    stage = jnp.where(state.converged, check.stage + 1, 0)
    step = jnp.where(stage > 1, jnp.asarray(_STAGES)[stage, 0] * state.axes.probe(), state.step)
    done = jnp.where(state.converged, stage == len(_STAGES), state.done)
    return state._replace(step=step, done=done), _Check(stage, score, information)


def _is_accurate(state: _State, check: _Check) -> Array:
    """Whether the probes bear out the maximum and its curvature.

    Rounding makes them scatter. An underflow in the second derivatives makes the scores differ
    by more than the information says.
    """
    covariance = state.axes.covariance()
    drift = covariance @ check.score - state.axes.probe()
    change = covariance @ (check.information - state.local.information) @ covariance
    errors = [drift, state.axes.step(1.0), jnp.diag(change) / jnp.diag(covariance) / 2]
    return jnp.all(jnp.abs(jnp.stack(errors)) < ROUNDING)


def slack(noise: Array, value: Array) -> Array:
    """The least change in a log-likelihood that neither its `noise` nor rounding can explain."""
    return noise + 64 * jnp.finfo(value.dtype).eps * jnp.abs(value)


def _flat() -> float:
    return by_precision(1e-9, 2e-5)


def _is_maximum(axes: _Axes, noise: Array) -> Array:
    # Towards a supremum at infinity the gain vanishes, but the step does not. Beside a ridge
    # the least curvature is as large as the distance from it, so it must dwarf the residual.
    weakest = axes.curvatures[0]
    return (
        (weakest > _flat())
        & (
            jnp.max(jnp.abs(axes.step(1.0)))
            < jnp.clip(jnp.sqrt(noise) / 100, by_precision(1e-7, 1e-3), 3e-3)
        )
        & (axes.gain() < jnp.maximum(noise / 1000, by_precision(1e-9, 1e-3)))
        & (axes.residual < weakest / 30)
    )


def _verdict(state: _State, accurate: Array | bool) -> Maximum:
    axes = state.axes
    errors = jnp.sqrt(axes.variances())
    vague = errors > jnp.where(state.converged, _LARGEST_ERROR, _FAR)
    undetermined = vague | (~state.converged & (jnp.abs(state.point) > _FAR))
    flat = (axes.curvatures[0] <= _flat()) & (axes.gain() < by_precision(1e-7, 1e-3))
    undetermined |= flat & (errors >= errors.max() / 10)
    return Maximum(
        point=state.point + jnp.where(state.converged, axes.step(1.0), 0.0),
        value=state.local.value,
        covariance=axes.covariance(),
        status=first_status(
            (undetermined.any(), Status.NO_MAXIMUM),
            (~(state.converged & accurate), Status.NOT_CONVERGED),
        ),
        undetermined=undetermined,
    )


def refine(objective: Objective, point: Array) -> tuple[Array, Array, Array]:
    """A maximum's point, value and covariance again, with their derivatives in the records.

    Each Newton step from a maximum doubles the order to which the derivatives are right.
    """

    def step(point: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        local = expand(objective, point)
        covariance = jnp.linalg.inv(local.information)
        return point + covariance @ local.score, (local.value, covariance)

    point, (values, covariances) = jax.lax.scan(step, point, length=3)
    return point, values[-1], covariances[-1]
