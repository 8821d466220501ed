"""The local stage: sequential quadratic programming with BFGS curvature and a step limit.

Linear margins are never crossed, so every trial is a valid policy. The user's constraints enter
through an exact penalty.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import by_precision
from ..._base.trees import select
from ..._numerics.solvers import solve


class Descent(NamedTuple):
    """A local optimum. `multipliers` are those of the constraints and then the margins, for the
    objective divided by `scale`."""

    point: Array
    values: Array
    outcome: Any
    multipliers: Array
    scale: Array
    converged: Array


class _State(NamedTuple):
    result: Descent
    jacobian: Array
    inverse_hessian: Array
    calibrated: Array
    penalty: Array
    # How far inside each limit to aim, which leaves the result on its safe side.
    inset: Array
    step: Array
    radius: Array
    # Whether the last trial to be rejected could not be evaluated.
    blocked: Array
    iteration: Array
    done: Array


def descend(
    values: Callable[[Array], tuple[Array, Any]],
    margins: Callable[[Array], Array],
    blank: Descent,
    radius: Array,
    curvature: Array,
    active: Array,
) -> Descent:
    """Descend from `blank.point`, whose other fields only give the shapes.

    `values` gives the objective followed by the constraints, and an outcome to keep. The
    constraints and the `margins` are to stay at most zero.
    `curvature` is the objective's second derivative if known, and otherwise zero. Nothing is
    evaluated unless `active`.
    """

    def with_values(point: Array) -> tuple[Array, Any]:
        result = values(point)
        return result[0], result

    solver = _QuadraticSteps(margins, blank, curvature)
    return solve(solver, jax.jacfwd(with_values, has_aux=True), radius, active).result


class _QuadraticSteps:
    """A solver whose function gives the Jacobian of the values, and the values with an outcome."""

    def __init__(self, margins: Callable[[Array], Array], blank: Descent, curvature: Array) -> None:
        self._blank, self._curvature = blank, curvature
        self._margins, self._walls = margins(blank.point), jax.jacfwd(margins)(blank.point)

    def init(self, radius: Array, active: Array) -> _State:
        size, constraints = self._blank.point.size, self._blank.values.size - 1
        return _State(
            result=self._blank,
            jacobian=jnp.zeros((constraints + 1, size)),
            inverse_hessian=jnp.eye(size),
            calibrated=jnp.asarray(False),
            penalty=jnp.zeros(constraints),
            inset=jnp.asarray(by_precision(1e-10, 1e-6), float),
            step=jnp.zeros(size),
            radius=radius,
            blocked=jnp.asarray(False),
            iteration=jnp.zeros((), int),
            done=~active,
        )

    def trial(self, state: _State) -> Array:
        return state.result.point + state.step

    def is_done(self, state: _State) -> Array:
        return state.done | (state.iteration >= 100 + 40 * state.step.size)

    def step(self, state: _State, answer: tuple[Array, tuple[Array, Any]]) -> _State:
        jacobian, (found, outcome) = answer
        usable = jnp.isfinite(found).all() & jnp.isfinite(jacobian).all()
        opening = state.iteration == 0
        scale = jnp.where(opening, jnp.abs(found[0]) + (found[0] == 0), state.result.scale)
        result = Descent(self.trial(state), found, outcome, state.result.multipliers, scale, usable)
        moved = state._replace(result=result, jacobian=jacobian.at[0].divide(scale))
        state = select(opening, _open(moved, self._curvature), _learn(state, moved, usable))
        shift = jnp.sum(self._walls * (state.result.point - self._blank.point), axis=1)
        return _plan(state, self._walls, self._margins + shift, usable)


def _open(state: _State, curvature: Array) -> _State:
    """Start from the known curvature, or from the one that makes a step of half the radius."""
    slope = jnp.abs(state.jacobian[0]).max()
    guess = jnp.where(slope > 0, state.radius / 2 / slope, 1.0)
    inverse = jnp.where(curvature > 0, state.result.scale / curvature, guess)
    return state._replace(inverse_hessian=inverse * state.inverse_hessian)


def _tolerance(step: Array) -> float:
    return by_precision(1e-7 if step.size <= 2 else 1e-8, 5e-5)


def _excess(state: _State) -> Array:
    return state.result.values[1:] + state.inset


def _learn(old: _State, new: _State, usable: Array) -> _State:
    """Accept or reject the trial, and learn curvature from it."""
    step, length = old.step, jnp.abs(old.step).max()
    weights = jnp.append(1.0, old.result.multipliers[: old.penalty.size])[:, None]
    before, after = (jnp.sum(weights * state.jacobian, axis=0) for state in (old, new))

    def merit(state: _State) -> Array:
        broken = jnp.sum(old.penalty * jnp.maximum(_excess(state), 0.0))
        return state.result.values[0] / old.result.scale + broken

    # Close to the optimum, values differ by less than their noise, but slopes still tell.
    rise, noise = merit(new) - merit(old), by_precision(1e-7, 2e-5)
    accept = usable & ((rise < -noise) | ((rise < noise) & (jnp.sum((before + after) * step) <= 0)))
    accept |= usable & (((rise < 0) & (old.penalty.sum() > 0)) | (length < _tolerance(step)))

    change = after - before
    bend = jnp.sum(change * step)
    convex = usable & (bend > 1e-8 * jnp.linalg.norm(change) * jnp.linalg.norm(step))
    # A trial far up a steep wall would overstate the curvature here, and stall the descent.
    convex &= rise < jnp.abs(merit(old))
    identity = jnp.eye(step.size)
    inverse = jnp.where(old.calibrated, old.inverse_hessian, identity * bend / jnp.sum(change**2))
    pushed = jnp.sum(inverse * change, axis=1)
    inverse += (1 + jnp.sum(change * pushed) / bend) / bend * jnp.outer(step, step)
    inverse -= (jnp.outer(step, pushed) + jnp.outer(pushed, step)) / bend
    flatter = jnp.where(accept, 3.0, 1.0) * old.inverse_hessian
    return select(accept, new, old)._replace(
        inverse_hessian=jnp.where(convex, inverse, flatter),
        calibrated=old.calibrated | convex,
        radius=jnp.where(accept, jnp.maximum(old.radius, 2 * length), 0.4 * length),
        blocked=jnp.where(accept, old.blocked, jnp.isnan(new.result.values[0])),
    )


def _plan(state: _State, walls: Array, margins: Array, usable: Array) -> _State:
    """Choose the next step, or stop after a short one."""
    gradient, soft = state.jacobian[0], state.penalty.size
    # Rounding can leave a short step just outside a limit. The next one then aims further in.
    was_short = (state.iteration > 0) & (jnp.abs(state.step).max() < _tolerance(state.step))
    broken = jnp.max(state.result.values[1:], initial=0.0)
    inset = 2 * (state.inset + broken)
    retry = was_short & usable & (broken > 0) & (inset < by_precision(1e-4, 3e-3))
    state = state._replace(
        inset=jnp.where(retry, inset, state.inset),
        radius=jnp.where(retry, jnp.maximum(state.radius, _tolerance(state.step)), state.radius),
    )
    # A far longer free step would cancel against the constraints' push, and lose digits.
    free = jnp.abs(jnp.sum(state.inverse_hessian * gradient, axis=1)).max()
    inverse = state.inverse_hessian / jnp.maximum(free / 10, 1.0)
    rows = jnp.concatenate([state.jacobian[1:], walls])
    step, multipliers = _solve_program(
        inverse, gradient, rows, jnp.concatenate([_excess(state), margins]), soft
    )
    length = jnp.abs(step).max()
    approach = jnp.sum(walls * step, axis=1)
    room = jnp.maximum(-margins, 0.0) + by_precision(1e-13, 1e-6)
    share = jnp.min(jnp.where(approach > room, room / approach, 1.0))
    step *= jnp.minimum(share, state.radius / jnp.maximum(length, state.radius))

    next_length, feasible = jnp.abs(step).max(), jnp.all(state.result.values[1:] <= 0)
    # A short step may only have shown that the curvature is less than it seemed.
    short = (next_length < _tolerance(step) * jnp.where(was_short, 10, 1e-3)) & ~retry
    # Across a steep limit even the shortest step may be needed.
    short &= feasible | was_short
    flat = feasible & (jnp.abs(jnp.sum(gradient * step)) < by_precision(1e-19, 1e-10))
    done = short | flat | ~jnp.isfinite(state.jacobian).all() | ~jnp.isfinite(length)
    # Steps also grow short at the edge of what can be evaluated, with the objective still falling.
    converged = (short | flat) & usable & ~(state.blocked & (length > state.radius))
    result = state.result._replace(multipliers=multipliers, converged=converged)
    return state._replace(
        result=result,
        inverse_hessian=inverse,
        penalty=jnp.maximum(1.5 * multipliers[:soft], (state.penalty + multipliers[:soft]) / 2),
        step=step,
        iteration=state.iteration + 1,
        done=done,
    )


def _solve_program(
    inverse_hessian: Array, gradient: Array, rows: Array, offsets: Array, soft: int
) -> tuple[Array, Array]:
    """The step and multipliers of the quadratic model under `offsets + rows @ step <= 0`.

    An active-set method on the dual. Where the rows conflict, the first `soft` ones give way.
    """
    free = -jnp.sum(inverse_hessian * gradient, axis=1)
    pushes = jnp.sum(rows[:, None, :] * inverse_hessian, axis=2)
    norms = jnp.sqrt(jnp.sum(pushes * rows, axis=1))
    inverse_norms = jnp.where(norms > 0, 1 / norms, 0.0)
    pushes, unit_rows = pushes * inverse_norms[:, None], rows * inverse_norms[:, None]
    broken = offsets * inverse_norms + jnp.sum(unit_rows * free, axis=1)
    index = jnp.arange(offsets.size)
    ridge = jnp.where(index < soft, by_precision(1e-8, 1e-4), by_precision(1e-14, 1e-6))
    slack = by_precision(1e-14, 1e-7) * inverse_norms

    def pivot(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        held, _, _, count = state
        coupling = jnp.sum(unit_rows[:, None, :] * pushes, axis=2)
        within = jnp.where(held & held[:, None], coupling, 0.0)
        factor = jax.scipy.linalg.lu_factor(within + jnp.diag(jnp.where(held, ridge, 1.0)))
        weights = jnp.zeros(offsets.size)
        for _ in range(2):  # The second solve removes the ridge's bias.
            left = broken - jnp.sum(coupling * weights, axis=1)
            weights += jax.scipy.linalg.lu_solve(factor, jnp.where(held, left, 0.0))
        left = jnp.where(held, 0.0, broken - jnp.sum(coupling * weights, axis=1) - slack)
        drop, add = weights.min() < 0, left.max() > 0
        flip = index == jnp.where(drop, jnp.argmin(weights), jnp.argmax(left))
        return held ^ flip, weights, drop | add, count + 1

    start = (
        index == jnp.argmax(broken),
        jnp.zeros(offsets.size),
        jnp.any(broken > slack),
        jnp.int32(0),
    )
    _, weights, _, _ = jax.lax.while_loop(
        lambda state: state[2] & (state[3] < 3 * offsets.size), pivot, start
    )
    weights = jnp.maximum(weights, 0.0)
    return free - jnp.sum(weights[:, None] * pushes, axis=0), weights * inverse_norms
