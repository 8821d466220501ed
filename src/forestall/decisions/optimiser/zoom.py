"""The local stage along one coordinate, from values alone.

It evaluates a window of evenly spaced points, and centres a narrower one on the best. That needs
no smoothness. Where a quartic fits the points around the best one, it gives the optimum between
them, and two windows are then enough. With no slope to compute, the scan's copy of the model serves
here too. Only float64 has the digits for this.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..._base.trees import take
from .descent import Descent
from .scan import BLOCK
from .score import Score, score

# A window's points, in spacings from its centre, and those that the quartic passes through.
_PLACES = np.arange(BLOCK) - (BLOCK - 1) // 2
_NODES = np.arange(-2, 3)
_SIDES = np.array([-1.0, 1.0])
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
# From a quartic's coefficients to those of itself, its slope and its curvature.
_DERIVATIVES = np.stack(
    [np.linalg.matrix_power(np.diag(np.arange(1.0, 5), 1), n) for n in range(3)]
)

# The next spacing as a share of the last: around a quartic's optimum, to span the best point's
# neighbours, and where the best point is the window's last.
_LEAP, _SHRINK, _GROW = 1 / 50, 1 / 7, 3.0
# Enough to cross the widest range, and then to shrink onto a jump.
_MAX_WINDOWS = 60
# The error allowed in the coordinate of a smooth optimum, the least spacing for a quartic, and the
# spacing that ends the search at a jump.
_TOLERANCE, _FINEST, _NARROWEST = 1e-8, 1e-9, 1e-12
# Relative differences in the objective: mere rounding, the least that a quartic can be fitted to,
# and too little to look for anything better.
_ROUNDING, _RESOLVED, _LEVEL = 1e-14, 1e-12, 1e-9
# A quartic fits if its high terms are below this share of its low ones. A kink's are far above.
_SMOOTH = 1e-2
# How far inside a limit to aim, which leaves the result on its safe side.
_INSET = 1e-10
# An outcome may be interpolated if its quartic term is below this share of it.
_EXACT = 1e-9
# No point meets the limits if the least violation is so many times its change to a neighbour.
_HOPELESS = 10.0


class Window(NamedTuple):
    """The next points to try."""

    centre: Array
    spacing: Array
    # The least and the greatest coordinate, the margins that set them, and the slopes of those.
    ends: Array
    walls: Array
    wall_slopes: Array
    # Whether a neighbour of the last best point could not be evaluated.
    blocked: Array
    steps: Array
    done: Array

    @classmethod
    def unset(cls) -> "Window":
        """The window that holds only the coordinate 0."""
        zero, pair, no = jnp.zeros(()), jnp.zeros(2), jnp.asarray(False)
        return cls(zero, zero, pair, jnp.zeros(2, int), pair, no, jnp.zeros((), int), no)


def init(margins: Callable[[Array], Array], start: Array, reach: Array) -> Window:
    """Start within `reach` of `start`, and keep the linear `margins` at most zero."""
    offsets, slopes = jax.jvp(margins, (start,), (np.ones(1),))
    room = jnp.where(_SIDES[:, None] * slopes > 0, -offsets / jnp.abs(slopes), jnp.inf)
    walls, room = room.argmin(axis=1), jnp.maximum(room.min(axis=1), 0.0)
    # As many points as the quartic needs must lie between the ends.
    spacing = jnp.minimum(reach * _SHRINK, room.sum() / (_NODES.size + 1))
    return Window.unset()._replace(
        centre=start[0],
        spacing=spacing,
        ends=start + _SIDES * room,
        walls=walls,
        wall_slopes=slopes[walls],
    )


def trial(window: Window) -> Array:
    """The window's points. Those past an end are moved onto it."""
    return jnp.clip(window.centre + window.spacing * _PLACES, *window.ends)[:, None]


def step(window: Window, values: Array, outcomes: Any, rows: int) -> tuple[Window, Descent]:
    """The next window, and the optimum if that is `done`. It has a multiplier for each of `rows`.

    For each point, `values` holds the objective and then the excesses over the limits.
    """
    points, spacing = trial(window)[:, 0], window.spacing
    scores = _strict_score(values, spacing)
    best = _best(scores)
    near = jnp.clip(best + np.arange(-1, 2), 0, BLOCK - 1)
    (violations, objectives), nearby = take(scores, near), points[near]
    feasible, scale = violations[1] == 0, jnp.abs(objectives[1]) + (objectives[1] == 0)
    moves_on = jnp.any((best == np.array([0, BLOCK - 1])) & (nearby[1] != window.ends))
    # Only a limit that a neighbour breaks can bind.
    close = jnp.any((values[near, 1:] > 0) & (violations > 0)[:, None], axis=0)

    # One table holds the values, and after them every number of the outcome.
    numbers, rest = eqx.partition((values, outcomes), eqx.is_inexact_array)
    table, goals = jax.vmap(lambda row: ravel_pytree(row)[0])(numbers), values.shape[1]
    # The quartic's points must be evenly spaced, which those on an end are not.
    inside = (points > window.ends[0]) & (points < window.ends[1]) | (_PLACES == 0)
    middle = jnp.clip(best, inside.argmax() + 2, BLOCK - 3 - inside[::-1].argmax())
    own, nodes = table[best], table[middle + _NODES]
    quartics = jnp.matmul(_TO_POWERS, jnp.where(nodes == own, 0.0, nodes - own))
    places = (nearby - points[middle]) / spacing
    place, slopes, binds = _lowest(quartics[:, :goals], own[1:goals], close, places)

    _, linear, square, cubic, quartic = jnp.abs(quartics[:, :goals])
    misfit, size = quartic + _SMOOTH * cubic, linear + square
    fits = (misfit < _SMOOTH * size) | ~jnp.append(True, close)
    resolved = (spacing > _FINEST) & (close.any() | (size[0] > _RESOLVED * scale))
    trusted = feasible & fits.all() & resolved & ~moves_on
    stays = ~trusted | (jnp.abs(place - places[1]) * spacing < _NARROWEST)
    between = jnp.where(place == places[0], nearby[0], points[middle] + place * spacing)
    point = jnp.where(stays, nearby[1], jnp.where(place == places[2], nearby[2], between))
    found = jnp.where(stays, own, own + place ** np.arange(5) @ quartics)

    # The search ends where the quartic gives the place accurately, or the objective is level.
    error = 4 * misfit[0] * spacing / (square[0] + jnp.abs(slopes[0]))
    settled = trusted & (error < _TOLERANCE)
    change = jnp.where(violations < jnp.inf, jnp.abs(objectives - objectives[1]), jnp.inf)
    level = feasible & (change.max() <= _LEVEL * scale)
    # Between the points, the limits and the outcome must be accurate too.
    exact = jnp.all(jnp.abs(quartics[4, goals:]) <= _EXACT * jnp.abs(own[goals:]))
    exact &= jnp.all((quartic[1:] < _INSET / 10) | (~close & (found[1:goals] <= 0)))
    # Otherwise it ends on a jump, or where nothing nearby meets the limits.
    narrow = ~(spacing > _NARROWEST)
    relief = jnp.max(violations, where=violations < jnp.inf, initial=0.0) - violations[1]
    hopeless = violations[1] > _HOPELESS * relief
    done = (((settled | level) & (stays | exact)) | narrow | hopeless) & ~moves_on
    # The objective may still be falling at the edge of what can be evaluated. Rounding hides the
    # last of that fall, so the window before counts too.
    blocked = Score(violations, objectives).is_unknown().any()
    converged = done & (feasible | narrow) & ~blocked & (settled | ~window.blocked)

    binds = close & (binds | ~trusted)
    multipliers = _multipliers(window, slopes, binds, point == window.ends, rows) / scale
    value, outcome = eqx.combine(ravel_pytree(take(numbers, 0))[1](found), take(rest, best))
    factor = jnp.where(moves_on, _GROW, jnp.where(trusted, _LEAP, _SHRINK))
    following = window._replace(
        centre=point,
        spacing=jnp.minimum(spacing * factor, window.ends @ _SIDES / (_NODES.size + 1)),
        blocked=blocked,
        steps=window.steps + 1,
        done=done | (window.steps == _MAX_WINDOWS),
    )
    return following, Descent(point[None], value, outcome, multipliers, scale, converged)


def _strict_score(values: Array, spacing: Array) -> Score:
    """The scores, with no tolerance on a limit, unless its quantity is level."""
    excess = values[:, 1:]
    level = jnp.ptp(excess, axis=0) <= _LEVEL * spacing
    excess = jnp.where(level, 0.0, excess).max(axis=1, initial=0.0)
    scores = score(values)
    return scores._replace(violation=jnp.fmax(scores.violation, excess))


def _best(scores: Score) -> Array:
    """The index of the best point. Of those that tie with it, the most central."""
    ties = ~scores.least().beats(scores, _ROUNDING)
    return jnp.argmin(jnp.where(ties, np.abs(_PLACES), BLOCK))


def _lowest(quartics: Array, excess: Array, close: Array, places: Array) -> tuple[Array, ...]:
    """Newton's method on the quartics, from the middle of three `places` and within the others.

    The limits that are `close` hold, whose `excess` is that in the middle. Returns the place, the
    slopes there, and which limits bind.
    """
    derivatives = _DERIVATIVES @ quartics

    def improve(place: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        changes, slopes, bends = place ** np.arange(5) @ derivatives
        free = place - slopes[0] / jnp.maximum(bends[0], np.finfo(float).tiny)
        roots = place - (excess + changes[1:] + _INSET) / slopes[1:]
        low = jnp.max(roots, where=close & (slopes[1:] < 0), initial=-jnp.inf)
        high = jnp.min(roots, where=close & (slopes[1:] > 0), initial=jnp.inf)
        aim = jnp.clip(free, low, high)
        return jnp.clip(aim, places[0], places[2]), (slopes, roots == aim)

    place, steps = jax.lax.scan(improve, places[1], length=4)
    return place, *take(steps, -1)


def _multipliers(window: Window, slopes: Array, binds: Array, at_end: Array, size: int) -> Array:
    """Those of the limits and then the margins. In one dimension, one row holds the optimum."""
    holds = jnp.concatenate([binds, at_end])
    rows = jnp.concatenate([np.arange(binds.size), binds.size + window.walls])
    pulls = jnp.abs(slopes[0] / jnp.concatenate([slopes[1:], window.spacing * window.wall_slopes]))
    first = holds.argmax()
    chosen = holds.any() & (np.arange(size) == rows[first])
    # A row must count as active even where the objective is level.
    return jnp.where(chosen, jnp.fmax(pulls[first], _ROUNDING**2), 0.0)
