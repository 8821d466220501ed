"""Expectations over a unit's advance, split by the unit's state.

These are the integrals (30) to (35) of Raza and Ulansky (2015), taken over the advance instead of
the failure time, so that units which never fail count too.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import as_float, by_precision
from ..._numerics.elementary import log
from ..._numerics.polynomials import gauss_legendre, to_legendre
from ..._numerics.quadrature import integrate
from ..._runtime.derivatives import when_any
from ..._runtime.jacobians import any_mode
from .noise import AnyNoise, NormalNoise, panel_cuts
from .unit import Unit

_ORDER = 20

Noise = NormalNoise | AnyNoise
# Bounded functions of the margin by which the advance falls short of the threshold.
Kernel = Callable[[Noise, Array], tuple[Array, ...]]


def expect(kernel: Kernel, unit: Unit, noise: Noise, threshold: Array) -> tuple[Array, Array]:
    """A row for each state and a column for each part of `kernel`, and whether they converged.

    `threshold` is an advance. If it is NaN, next to no work is done.
    """
    edges = _edges(unit, noise, threshold)
    problem = (unit, noise, threshold, edges)
    outside, outside_mass = _ends(kernel, *problem)

    def completed(value: Array, mass: Array, converged: Array) -> tuple[Array, Array]:
        # The density's own integral shows whether a narrow peak has been missed.
        is_whole = jnp.abs(mass + outside_mass - 1) < by_precision(1e-8, 2e-4)
        return value + outside, converged & is_whole

    def adaptively() -> tuple[Array, Array]:
        return completed(*any_mode(functools.partial(_adaptively, kernel), *problem))

    if not (unit.is_certain and isinstance(noise, NormalNoise)):
        return adaptively()
    first = completed(*_on_fixed_panels(kernel, *problem))
    return when_any(~first[1] & ~jnp.isnan(edges[0]), adaptively, first)


def _negligible() -> float:
    return by_precision(1e-17, 1e-13)


def _variable(unit: Unit, place: Array) -> tuple[Array, Array]:
    """The law's variable at a place on the axis of integration, and its derivative there.

    The axis of a positive law is logarithmic, which tames a pole at 0 and a heavy tail.
    """
    size = jax.lax.stop_gradient(unit.distance / jnp.abs(unit.factor))
    if unit.law.signed:
        return size * place, size
    variable = size * jnp.exp(place)
    return variable, variable


def _edges(unit: Unit, noise: Noise, threshold: Array) -> Array:
    """The places at which the integrand jumps or turns, in order."""
    advances = jnp.concatenate([unit.boundaries(), threshold - noise.panel_cuts()])
    known = jnp.isfinite(advances)
    points = jnp.where(known, jnp.where(known, advances, 0.0) / unit.factor, jnp.inf)
    points = jnp.concatenate([points, panel_cuts(unit.law)])
    if isinstance(noise, NormalNoise) and not unit.law.signed:
        # On a logarithmic axis, the kernel turns where the advance grows to the size of the noise.
        turn = jax.lax.stop_gradient(noise.deviation / jnp.abs(unit.factor))
        points = jnp.append(points, turn / 4)
    size, least = _variable(unit, as_float(0.0))[1], by_precision(1e-18, 1e-12)
    places = jnp.where(jnp.abs(points) < size / least, points, size) / size
    if not unit.law.signed:
        places = log(jnp.where(places > least, places, least))
    # Ranking so few numbers by comparison is many times faster than a sort.
    index = np.arange(places.size)
    earlier = (places < places[:, None]) | ((places == places[:, None]) & (index < index[:, None]))
    ranked = jnp.where(earlier.sum(axis=1) == index[:, None], places, 0.0).sum(axis=1)
    return jnp.where(jnp.isnan(places).any() | jnp.isnan(threshold), jnp.nan, ranked)


def _at(kernel: Kernel, unit: Unit, noise: Noise, threshold: Array, advance: Array) -> Array:
    states = jnp.stack(unit.states(advance), axis=-1)
    return states[..., :, None] * jnp.stack(kernel(noise, threshold - advance), -1)[..., None, :]


def _ends(
    kernel: Kernel, unit: Unit, noise: Noise, threshold: Array, edges: Array
) -> tuple[Array, Array]:
    """What lies outside the edges, taken to sit on them, and its probability."""
    ends = _variable(unit, edges[np.array([0, -1])])[0]
    below, above = unit.law.cdf_sf(ends)
    masses = jnp.stack([below[0], above[1]])
    # Just outside, since an edge may be a jump.
    outside = ends + jnp.abs(ends) * as_float([-1, 1]) * by_precision(1e-14, 1e-6)
    values = _at(kernel, unit, noise, threshold, unit.factor * outside)
    return jnp.sum(masses[:, None, None] * values, axis=0), masses.sum()


def _on_fixed_panels(
    kernel: Kernel, unit: Unit, noise: Noise, threshold: Array, edges: Array
) -> tuple[Array, Array, Array]:
    """One Gauss rule between each two edges, for a state that is constant there."""
    nodes, weights = gauss_legendre(_ORDER)
    rows = as_float(np.vstack([weights, to_legendre(nodes)[-2:]]).T)
    low, width = edges[:-1], jnp.diff(edges)
    variable, stretch = _variable(unit, low[:, None] + width[:, None] * as_float(nodes))
    density = unit.law._pdf(variable) * (stretch * width[:, None])
    parts = kernel(noise, threshold - unit.factor * variable)
    sums = jnp.stack([(density * part) @ rows for part in parts])
    states = jnp.stack(unit.states(unit.factor * _variable(unit, low + width / 2)[0]))[:, None]
    value = jnp.sum(states * sums[..., 0], axis=-1)
    # A Gauss rule is exact to twice the degree that its nodes resolve, so its error is far below
    # the interpolant's.
    roughness = jnp.sum(states * jnp.abs(sums[..., 1:]).sum(axis=-1), axis=-1)
    resolved = jnp.all(roughness <= by_precision(1e-4, 1e-2) * value + 1e3 * _negligible())
    return value, jnp.sum(density @ rows[:, 0]), resolved


def _adaptively(
    kernel: Kernel, unit: Unit, noise: Noise, threshold: Array, edges: Array
) -> tuple[Array, Array, Array]:
    def integrand(place: Array) -> Array:
        variable, stretch = _variable(unit, place)
        values = _at(kernel, unit, noise, threshold, unit.factor * variable).reshape(place.size, -1)
        values = jnp.pad(values, [(0, 0), (0, 1)], constant_values=1.0)
        return values * (unit.law._pdf(variable) * stretch)[:, None]

    total, converged = integrate(
        integrand, edges, rtol=by_precision(1e-7, 1e-4), atol=_negligible(), panels=edges.size + 64
    )
    return total[:-1].reshape(3, -1), total[-1], converged
