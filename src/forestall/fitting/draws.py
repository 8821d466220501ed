"""Draws that follow the likelihood, by inverting its signed roots (Sweeting, 1995).

The signed root of a coordinate is ±sqrt(2 × the fall of its profile log-likelihood), with the
earlier coordinates held and the later ones at their best. The roots are nearly independent and
standard normal, even where the estimates are far from normal. So a draw takes normal numbers
and finds the point that has them for its roots.

Each coordinate's profile is traced once, from the maximum outward (Bates and Watts, 1988). Away
from the maximum, the profiles of the later coordinates keep their form, and are moved and
stretched to match the curvature there. So most draws cost no evaluation of the likelihood.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from .._base.tracing import by_precision
from .._base.trees import frozen, join, select, take
from .._runtime.batching import Batched, in_chunks, map_batch
from .._runtime.jacobians import any_mode
from .._runtime.programs import compiled
from ..laws.edges import regular
from .likelihoods.catalogue import chunk_for, likelihood_for
from .newton import Objective, expand
from .templates import Peak, Whole, with_transforms
from .transforms import Linear, place, transforms_of

# One normal number in 150,000 lies beyond this root.
_LAST_ROOT = 4.5
_NODES = 100
# What one step may miss by: the ridge and the root in standard errors, and the spread as a share.
# Interpolating between two nodes errs by a quarter of that or less.
_OFF_RIDGE, _OFF_ROOT, _OFF_SPREAD = 0.15, 0.06, 0.25
# A step that adds less than this to the root has come to the end of the range.
_LEAST_RISE = 1e-3
# A profile is level if going as far again would add less than this to its root.
_LEVEL = 0.02
# One that runs out of nodes may end there if it is nearly level, or has passed this root.
_NEARLY_LEVEL, _RARE_ROOT = 0.2, 3.0
# A draw that is stretched by more than this factor is checked against the likelihood. While its
# root is too large by the second number, it is pulled in by the third, at most so many times.
_STRETCHED, _TOO_FAR, _PULL, _PULLS = 1.5, 0.75, 0.8, 30
# The rim of a confidence region is sought up to this many times its nominal root, to 0.1 % of it.
_RIM_REACH, _RIM_HALVINGS = 1.5, 10


class _Node(NamedTuple):
    """A point of a profile. `spread` is a Cholesky factor of the covariance that remains."""

    root: Array
    shift: Array
    spread: Array


class _Profile(NamedTuple):
    """One coordinate's nodes by rising signed root, with the outermost ones repeated.

    A `shift` is from the maximum, in this coordinate and the later ones. A `stretch` carries a
    shift in the later ones from the maximum to the node.
    """

    root: Array
    shift: Array
    stretch: Array
    unfinished: Array


class _March(NamedTuple):
    nodes: _Node
    found: Array
    last: _Node
    direction: Array
    slope: Array
    step: Array
    trials: Array


def draw(whole: Whole, records: Any, peak: Batched, key: Array, n: int) -> Whole:
    """`n` draws from each fit, on a new first axis."""
    return _draw(whole, records, peak, _profiles(whole, records, peak), key, n=n)


@compiled
def _profiles(whole: Whole, records: Any, peak: Batched) -> list[_Profile]:
    def element(*problem: Any) -> list[_Profile]:
        return any_mode(_trace_profiles, *problem)

    return map_batch(element, whole, records, peak, chunk=chunk_for(whole, records))


def _order(peak: Peak) -> np.ndarray:
    """Coordinates with a fold come first, since the curvature there says nothing of the spread.

    Locations come last: given the scale, their profiles change least in form.
    """
    ranks = [
        0 if transform.folds else 2 if type(transform) is Linear else 1
        for transform in peak.transforms
        for _ in range(transform.size)
    ]
    return np.argsort(ranks, kind="stable")


def _point(peak: Peak, shift: Array) -> Array:
    return peak.point + shift[..., np.argsort(_order(peak))]


def _rise(whole: Whole, records: Any, peak: Peak) -> Objective:
    """The log-likelihood less its maximum, as a function of the shift."""
    likelihood = likelihood_for(type(whole.model), records)
    transformed = with_transforms(whole, peak.transforms)

    def rise(shift: Array) -> Array:
        point = _point(peak, shift)
        if likelihood.has_corners(whole, records):
            # No profile can be traced from a corner, so the standard errors stand in for it.
            return -jnp.sum((point - peak.point) ** 2 / jnp.diag(peak.covariance)) / 2
        return likelihood.value(place(transformed, point), records) - peak.value

    return rise


def _trace_profiles(whole: Whole, records: Any, peak: Peak) -> list[_Profile]:
    order, rise = _order(peak), _rise(whole, records, peak)
    spread = jnp.linalg.cholesky(peak.covariance[np.ix_(order, order)])
    indices, signs = np.meshgrid(np.arange(len(order)), [-1.0, 1.0], indexing="ij")
    tasks = indices.ravel(), signs.ravel()
    nodes, unfinished = jax.lax.map(lambda task: _trace(rise, spread, *task), tasks)
    # The trailing blocks of a triangular matrix are inverted along with it.
    inverse = solve_triangular(spread, jnp.eye(len(order)), lower=True)

    def joined(k: int) -> _Profile:
        down, up = take(nodes, 2 * k), take(nodes, 2 * k + 1)
        both = join(take(down._replace(root=-down.root), np.s_[::-1]), up)
        stretch = both.spread[:, k + 1 :, k + 1 :] @ inverse[k + 1 :, k + 1 :]
        return _Profile(both.root, both.shift[:, k:], stretch, unfinished[2 * k : 2 * k + 2])

    return [joined(k) for k in range(len(order))]


def _trace(rise: Objective, spread: Array, index: Array, sign: Array) -> tuple[_Node, Array]:
    """Predictor-corrector continuation along one profile, with one Hessian for each step."""
    size = len(spread)
    own, later, identity = jnp.arange(size) == index, jnp.arange(size) > index, jnp.eye(size)

    def among_later(matrix: Array) -> Array:
        return jnp.where(later[:, None] & later, matrix, identity)

    def advance(state: _March) -> _March:
        last, trial = state.last, state.last.shift + state.step * state.direction
        value, score, information = expand(rise, trial)
        upper = jnp.linalg.cholesky(among_later(information)[::-1, ::-1])[::-1, ::-1]
        spread = solve_triangular(upper.T, identity, lower=True)
        misses = (later * score) @ spread
        root = jnp.sqrt(-2 * value - misses @ misses)
        direction = sign * (own - spread @ ((later * (information @ own)) @ spread))
        slope = -(score @ direction) / root
        node = _Node(root, trial + spread @ misses, spread)

        errors = [
            jnp.sqrt(misses @ misses) / _OFF_RIDGE,
            jnp.abs(root - last.root - state.slope * state.step) / _OFF_ROOT,
            jnp.max(jnp.log(jnp.diag(spread) / jnp.diag(last.spread)) ** 2) / _OFF_SPREAD**2,
        ]
        error = jax.lax.stop_gradient(jnp.max(jnp.stack(errors)))
        usable = jnp.isfinite(error + slope) & (slope > 0) & (root > last.root)
        accepted = usable & (error < 1)
        # Each error grows with the square of the step.
        growth = jnp.where(usable, jnp.clip(0.8 * jax.lax.rsqrt(error + 0.01), 0.2, 2.0), 0.4)
        node, direction, slope = select(
            accepted, (node, direction, slope), (last, state.direction, state.slope)
        )
        count = state.found + accepted
        nodes = jax.tree.map(lambda table, row: table.at[count].set(row), state.nodes, node)
        return _March(nodes, count, node, direction, slope, state.step * growth, state.trials + 1)

    def has_further(state: _March, level: float = _LEVEL, last: float = _LAST_ROOT) -> Array:
        travelled = jnp.abs(state.last.shift[index]) + spread[index, index]
        rises = (state.slope * travelled > level) & (state.slope * state.step > _LEAST_RISE)
        return rises & (state.last.root < last)

    def may_go_on(state: _March) -> Array:
        return has_further(state) & (state.found < _NODES - 1) & (state.trials < 2 * _NODES)

    top, zero = _Node(jnp.zeros(()), jnp.zeros(size), among_later(spread)), jnp.asarray(0)
    nodes = jax.tree.map(lambda row: jnp.broadcast_to(row, (_NODES, *row.shape)), top)
    error = spread[index, index]
    start = _March(nodes, zero, top, sign * spread[:, index] / error, 1 / error, error / 2, zero)
    end = jax.lax.while_loop(may_go_on, advance, start)
    nodes = take(end.nodes, jnp.minimum(jnp.arange(_NODES), end.found))
    return nodes, has_further(end, _NEARLY_LEVEL, _RARE_ROOT)


@compiled
def _draw(
    whole: Whole, records: Any, peak: Batched, profiles: list[_Profile], key: Array, *, n: int
) -> Whole:
    normal = jnp.moveaxis(jax.random.normal(key, (n, *peak.tree.point.shape)), 0, -2)
    tables = Batched((profiles, normal), peak.rank)
    points = map_batch(_points, whole, records, peak, tables, chunk=1)
    return place(with_transforms(whole, peak.tree.transforms), jnp.moveaxis(points, -2, 0))


def _points(whole: Whole, records: Any, peak: Peak, tables: tuple[list[_Profile], Array]) -> Array:
    """The point for each row of signed roots."""
    profiles, roots = tables
    parts = [_interpolate(*pair) for pair in zip(profiles, roots.T, strict=True)]
    pulls = jnp.ones(len(roots))
    if len(parts) > 1:
        rise = _rise(*frozen((whole, records, peak)))
        pulls = jax.lax.map(lambda row: _pull(rise, *row), frozen((parts, roots)))
    return _representable(peak, jax.vmap(_shift)(parts, pulls))


def outline(whole: Whole, records: Any, peak: Peak, width: Array) -> tuple[Array, Array]:
    """Points all around the rim of one fit's confidence region, and a tenth of the way inward.

    The region holds the points whose signed roots are within `width` of 0. Where it has no rim,
    the points are those at which its profiles level off.
    """
    profiles, rise = _trace_profiles(whole, records, peak), _rise(whole, records, peak)
    directions = _directions(len(peak.point))

    def shifts(radii: Array) -> Array:
        roots = directions.T * radii
        parts = [_interpolate(*pair) for pair in zip(profiles, roots, strict=True)]
        return jax.vmap(_shift)(parts, jnp.ones_like(radii))

    def halve(step: Array, radii: Array) -> Array:
        further = radii + _RIM_REACH * width * 0.5 ** (step + 1)
        trials = shifts(further)
        heights = in_chunks(jax.vmap(rise), trials, chunk_for(whole, records))
        # Much farther out, a likelihood that never falls starts to underflow.
        near = (jnp.abs(trials).max(axis=1) < by_precision(20.0, 8.0)) & (heights < jnp.inf)
        return jnp.where(near & (heights > -(width**2) / 2), further, radii)

    radii = jax.lax.fori_loop(0, _RIM_HALVINGS, halve, jnp.zeros(len(directions)))
    rim, inner = _representable(peak, jax.vmap(shifts)(jnp.stack([radii, 0.9 * radii])))
    return rim, inner


def _directions(size: int) -> np.ndarray:
    """Unit vectors that cover the sphere."""
    if size == 2:
        angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)
    random = np.random.default_rng(0).normal(size=(16 * (size - 1), size))
    half = np.concatenate([np.eye(size), random / np.linalg.norm(random, axis=1, keepdims=True)])
    return np.concatenate([half, -half])


def _representable(peak: Peak, shifts: Array) -> Array:
    point = _point(peak, shifts)
    parts = [
        transform.representable(point[..., own])
        for _, transform, own in transforms_of(peak.transforms)
    ]
    return jnp.concatenate(parts, axis=-1)


def _shift(parts: list[tuple[Array, Array]], pull: Array) -> Array:
    """One draw from each profile's shift and stretch, from the last coordinate to the first."""
    shift = parts[-1][0]
    for centre, stretch in reversed(parts[:-1]):
        shift = centre + jnp.pad(pull * jnp.sum(stretch * shift, axis=-1), (1, 0))
    return shift


def _pull(rise: Objective, parts: list[tuple[Array, Array]], roots: Array) -> Array:
    """The factor on one draw's stretches that keeps it about as likely as its roots say.

    Where a later parameter is about to vanish, the curvature of its logarithm vanishes too, and
    would send the draw far up a side that the likelihood rules out.
    """
    floor = -((jnp.linalg.norm(roots) + _TOO_FAR) ** 2) / 2

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        unlikely = ~(rise(_shift(parts, state[0])) > floor)
        return jnp.where(unlikely, _PULL, 1.0) * state[0], unlikely & (state[0] > _PULL**_PULLS)

    largest = jnp.max(jnp.concatenate([jnp.abs(stretch).ravel() for _, stretch in parts]))
    start = jnp.ones(()), largest > _STRETCHED
    return jax.lax.while_loop(lambda state: state[1], attempt, start)[0]


def _interpolate(profile: _Profile, root: Array) -> tuple[Array, Array]:
    """The shift and the stretch at each root. Beyond a profile's end, they are those of the end."""
    table = profile.root
    right = jnp.clip(jnp.searchsorted(table, root), 1, len(table) - 1)
    share = jnp.clip((root - table[right - 1]) / regular(table[right] - table[right - 1]), 0, 1)
    # A profile that ran out of nodes has no end to stop at.
    below, above = profile.unfinished
    share = jnp.where((below & (root < table[0])) | (above & (root > table[-1])), jnp.nan, share)

    def between(column: Array) -> Array:
        weight = jnp.expand_dims(share, tuple(range(1, column.ndim)))
        return (1 - weight) * column[right - 1] + weight * column[right]

    return between(profile.shift), between(profile.stretch)
