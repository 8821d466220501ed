"""Gauss panels, and adaptive integration that every AD mode can differentiate.

The mesh is found with derivatives switched off. The integral is then a fixed-size sum over it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.tracing import as_float, by_precision, float_info
from .._runtime.programs import library_settings
from .polynomials import gauss_legendre, to_legendre, to_values

_ORDER = 16

Integrand = Callable[[Array], Array]


def gauss(function: Integrand, low: ArrayLike, high: ArrayLike, order: int = _ORDER) -> Array:
    """One Gauss panel on each (low, high). The elementwise `function` gets a new first axis."""
    low, width = jnp.broadcast_arrays(as_float(low), as_float(high) - as_float(low))
    nodes, weights = (as_float(part).reshape(-1, *[1] * low.ndim) for part in gauss_legendre(order))
    return width * jnp.sum(weights * function(low + width * nodes), axis=0)


class Integral(NamedTuple):
    """An integral, and whether every component met the tolerance."""

    value: Array
    converged: Array


def integrate(
    function: Integrand,
    edges: ArrayLike,
    *,
    rtol: float | None = None,
    atol: ArrayLike = 0.0,
    panels: int = 64,
) -> Integral:
    """Integrate from the first of the sorted, finite `edges` to the last.

    `function` maps a vector of n points to an array of shape (n, ...). Each component meets
    `atol + rtol * |integral|`. Put an edge at every known jump, kink and narrow peak. Derivatives
    reach the edges and whatever `function` closes over.
    """
    edges = as_float(edges)
    mesh, converged = find_mesh(function, edges, rtol=rtol, atol=atol, panels=panels)
    return Integral(panel_integrals(function, mesh).sum(axis=0), converged)


def panel_integrals(function: Integrand, mesh: Array) -> Array:
    """The integral over each panel of a mesh, whose last panels may be empty."""
    low, width = mesh[:-1], jnp.diff(mesh)
    # An empty panel may sit on a singular end, so it samples the widest panel instead.
    widest = jnp.argmax(width)
    unused = (width == 0) & (low == mesh[-1])
    start, span = jnp.where(unused, low[widest], low), jnp.where(unused, width[widest], width)
    nodes, weights = gauss_legendre(_ORDER)
    values = function((start[:, None] + span[:, None] * as_float(nodes)).ravel())
    values = values.reshape(low.size, _ORDER, *values.shape[1:])
    return jnp.einsum("p,n,pn...->p...", jnp.where(unused, 0.0, width), as_float(weights), values)


@functools.cache
def _functionals(closed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and the rows that give the integral and then measures of its error.

    The error shows in the last Legendre coefficients of the interpolant. A jump between an end
    and the nearest node does not, so a closed rule also compares the interpolant with the ends.
    """
    nodes, weights = gauss_legendre(_ORDER)
    rows = np.vstack([weights, to_legendre(nodes)[-2:] / 4])
    if not closed:
        return nodes, rows
    to_ends = to_values(nodes, np.array([0.0, 1.0]))
    mismatch = nodes[0] * np.hstack([to_ends, -np.eye(2)])
    return np.append(nodes, [0.0, 1.0]), np.vstack([np.pad(rows, [(0, 0), (0, 2)]), mismatch])


def find_mesh(
    function: Integrand,
    edges: Array,
    *,
    rtol: float | None = None,
    atol: ArrayLike = 0.0,
    panels: int = 64,
    running: bool = False,
) -> tuple[Array, Array]:
    """Halve the worst panel until the tolerance is met. Returns the mesh and whether it was.

    The mesh has at least `panels` panels, the unused ones empty and last, and moves with `edges`.
    With `running`, the function must be bounded, and the tolerance holds for the integral up to
    every point of the mesh.
    """
    rtol = by_precision(1e-9, 2e-5) if rtol is None else rtol
    given = edges.size - 1
    panels = max(panels, 3 * given)
    nodes, rows = map(as_float, _functionals(running))
    example = jnp.zeros(2 * nodes.size, edges.dtype)
    converted, closure = jax.closure_convert(lambda x: function(x), example)
    closure, fixed, atol = jax.lax.stop_gradient((closure, edges, as_float(atol)))
    shape = jax.eval_shape(converted, example, *closure).shape[1:]
    index = jnp.arange(panels + 1)

    floor = jnp.broadcast_to(atol + float_info().tiny, shape).ravel()

    def halve(state: Any) -> Any:
        count, mesh, totals, errors, excess = state
        worst = jnp.argmax(excess)
        low, high = mesh[worst], mesh[worst + 1]
        cuts = jnp.stack([low, low + (high - low) / 2, high])
        # Just inside the ends, so that a jump on a given edge is seen from the proper side.
        inset = jnp.minimum(2 * jnp.finfo(mesh.dtype).eps * jnp.abs(cuts), (high - low) / 4)
        points = cuts[:2, None] + jnp.diff(cuts)[:, None] * nodes
        points = jnp.clip(points, (cuts + inset)[:2, None], (cuts - inset)[1:, None])
        samples = converted(points.ravel(), *closure).reshape(2, nodes.size, -1)
        sums = jnp.sum(rows[:, None, :, None] * samples, axis=2) * jnp.diff(cuts)[:, None]

        # A jump that is pinned between neighbouring floats is located as well as it can be.
        pinned = running & (high - low <= 8 * jnp.finfo(mesh.dtype).eps * jnp.abs(high))
        error = jnp.abs(sums[1:]).sum(axis=0) * ~pinned

        # Row i of `totals` is the integral up to mesh point i, and the later rows move down one.
        place = (index - worst)[:, None]
        halfway = totals[worst] + sums[0, 0]
        gain = halfway + sums[0, 1] - totals[worst + 1]
        totals = _insert(place, totals, halfway, _shifted(totals) + gain)
        mesh = _insert(place[:, 0], mesh, cuts[1], _shifted(mesh))
        errors = _insert(place + 1, errors, error[0], _shifted(errors))
        errors = jnp.where(place == 1, error[1], errors)
        allowed = floor + rtol * jnp.abs(totals[1:] if running else totals[-1])
        excess = jnp.where(errors[:-1] == 0, 0.0, errors[:-1] / allowed).max(axis=1)
        return count + 1, mesh, totals, errors, excess

    def unfinished(state: Any) -> Array:
        return (state[-1].sum() > 1) & (state[0] < panels)

    # A given panel starts with an infinite error, so the function is compiled in the loop alone.
    mesh = fixed[jnp.minimum(index, given)]
    excess = jnp.where(jnp.diff(mesh) == 0, 0.0, jnp.inf).astype(mesh.dtype)
    totals = jnp.zeros((panels + 1, floor.size), mesh.dtype)
    start = (given, mesh, totals, totals + jnp.append(excess, 0.0)[:, None], excess)
    _, mesh, _, _, excess = jax.lax.while_loop(unfinished, halve, start)
    return _following(mesh, edges), excess.sum() <= 1


def _shifted(rows: Array) -> Array:
    return jnp.concatenate([rows[:1], rows[:-1]])


def _insert(place: Array, earlier: Array, new: Array, later: Array) -> Array:
    return jnp.where(place < 1, earlier, jnp.where(place == 1, new, later))


@jax.custom_jvp
def _following(mesh: Array, edges: Array) -> Array:
    """The same mesh, with the derivatives of the edges interpolated between them."""
    return mesh


@_following.defjvp
@library_settings()
def _following_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    mesh, edges = jax.lax.stop_gradient(primals)
    span = jnp.clip(jnp.sum(mesh[:, None] >= edges, axis=1) - 1, 0, edges.size - 2)
    width = jnp.diff(edges)[span]
    share = jnp.where(width > 0, (mesh - edges[span]) / jnp.where(width > 0, width, 1.0), 1.0)
    motion = tangents[1][span] * (1 - share) + tangents[1][span + 1] * share
    return _following(*primals), motion.at[0].set(tangents[1][0])


class Antiderivative(NamedTuple):
    """The running integral of a bounded function at the points of a mesh. NaN if not converged."""

    mesh: Array
    totals: Array

    @classmethod
    def of(cls, function: Integrand, edges: Array, *, panels: int, **tolerances: Any) -> Any:
        mesh, converged = find_mesh(function, edges, panels=panels, running=True, **tolerances)
        totals = jnp.cumsum(jnp.pad(panel_integrals(function, mesh), (1, 0)))
        return cls(mesh, jnp.where(converged, totals, jnp.nan))

    def at(self, function: Integrand, x: Array) -> Array:
        """The integral of the same function from the first edge to each x within the mesh."""
        panel = jnp.maximum(jnp.searchsorted(self.mesh, x, method="compare_all") - 1, 0)
        return self.totals[panel] + gauss(function, self.mesh[panel], x)
