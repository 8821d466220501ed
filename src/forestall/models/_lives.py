"""Ages and integrals of one life law, which several models need."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.tracing import as_float, by_precision
from .._numerics.quadrature import gauss
from .._runtime.batching import map_batch
from .._runtime.derivatives import when
from ..decisions.errors import is_constant
from ..decisions.ledger import annuity, discount
from ..decisions.optimiser import CAUTIOUS, Hints, Widening
from ..decisions.spaces import ranges_of
from ..laws import Exponential, Gamma, Law, LogNormal, Mixture, Weibull
from ..laws.edges import regular


def is_plain(law: Law) -> bool:
    """Whether the law is known to be smooth, with a hazard that rises on at most one stretch."""
    return type(law) in (Exponential, Gamma, LogNormal, Weibull)


def ended_at_birth(law: Law) -> Array:
    """The share of lives of length 0. A plain law has none, and need not be traced to tell."""
    return jnp.zeros(()) if is_plain(law) else law.cdf(jnp.zeros(()))


def is_smooth(law: Law) -> bool:
    """Whether the density is free of known jumps and kinks. The law may be a batch."""
    if is_plain(law):
        return True
    kinks = eqx.filter_eval_shape(map_batch, lambda law: law.density_breakpoints(), law)
    return kinks.size == 0


def landmarks(law: Law, hazards: ArrayLike | list[float]) -> Array:
    """The ages at which those lives that are positive and finite reach cumulative `hazards`.

    They only place grids, so they carry no derivative.
    """
    law, hazards = jax.lax.stop_gradient(law), as_float(hazards)
    left = jnp.exp(-hazards)
    if not is_plain(law):
        alive, immortal = law.sf(jnp.array([0.0, jnp.inf]))
        left = immortal + (alive - immortal) * left
    return law.isf(left)


def finite_quantile(law: Law, share: ArrayLike) -> Array:
    """The age by which this `share` have ended of the lives that ever do."""
    return law.ppf(share if is_plain(law) else share * law.cdf(jnp.inf))


def populations(law: Law) -> list[Law]:
    """The components of a mixture, each of which has a scale of its own, or else the law."""
    if isinstance(law, Mixture):
        return [part for component in law.components for part in populations(component)]
    return [law]


def age_range(law: Law) -> tuple[Array, Array, Array]:
    """An age before nearly all failures, a typical life, and an age after nearly all."""
    early, typical, late = landmarks(law, [by_precision(1e-12, 1e-6), 1.0, 25.0])
    typical = jnp.where((typical > 0) & (typical < jnp.inf), typical, 1.0)
    early = jnp.clip(early, typical * by_precision(1e-12, 1e-6), typical / 100)
    return early, typical, jnp.clip(late, 2 * typical, 100 * typical)


def age_span(law: Law) -> tuple[Array, Array, Array]:
    """Like `age_range`, to hold every population however rare, and with the least typical life."""
    ages = jnp.array([age_range(part) for part in populations(law)])
    late = ages[:, 2].max()
    if not all(map(is_plain, populations(law))):
        # Any other law may hold populations of its own.
        tail = landmarks(law, [3.0, 12.0, 25.0])
        late = jnp.max(tail, where=tail < late * by_precision(1e15, 1e12), initial=late)
    return ages[:, 0].min(), ages[:, 1].min(), late


def scan_points(law: Law, low: Array, high: Array, step: float, multiple: int = 16) -> Array:
    """How many points a scan of log age needs: `step` apart, and closer for a narrow law."""

    def spread(law: Law) -> Array:
        ages = landmarks(law, -np.log(np.linspace(0.98, 0.02, 7 if is_plain(law) else 25)))
        return jnp.nanmin(jnp.diff(jnp.log(ages)), initial=1.0) * ages.size / 2.5

    least = functools.reduce(jnp.minimum, map(spread, populations(law)))
    points = jnp.log(high / low) / jnp.clip(least / 2, 1e-3, step)
    return multiple * jnp.clip(jnp.ceil(points / multiple), 1, 8192 // multiple)


def widening_for(*errors: Any) -> Widening:
    """Inspection errors that change with age are summed term by term, which limits a search."""
    return Widening() if all(error is None or is_constant(error) for error in errors) else CAUTIOUS


def inspection_hints(space: Any, step: float, widening: Widening, *laws: Law) -> Hints:
    """For a cost that dips wherever a whole number of intervals matches a likely duration."""
    ranges = list(ranges_of(space).values())
    if not ranges:
        return Hints()
    points = [scan_points(law, ranges[0].low, ranges[0].high, step) for law in laws]
    most, starts = jnp.stack(points).max(), 4 * len(ranges)
    return Hints(points=most, starts=starts, widening=widening, by_values=True)


def outlasts(
    law: Law, start: ArrayLike, step: Array, inspections: int, ending: Callable[[Array], Array]
) -> Array:
    """Whether a time with this law may outlast so many `inspections`, `step` apart after `start`.

    A sum that is limited to that many terms can then give up at once. `ending` gives the
    probability that the inspections at some ages end the cycle.
    """
    ages = step * as_float(np.geomspace(1, inspections, 64)) + start
    passing = jnp.exp(inspections * jnp.log1p(-jnp.max(ending(ages))))
    return jax.lax.stop_gradient(passing * law.sf(ages[-1])) > by_precision(1e-7, 1e-4)


def failures_within(
    law: Law, start: Array, gap: Array, needed: Array, rate: Array | None = None
) -> Array:
    """The probability of a failure in the `gap` after `start`, and the mean time from it to the
    gap's end. Unlike differences of the law's integrals these do not cancel. They are 0 unless
    `needed`. A `rate` discounts the time to `start`."""
    return when(needed, lambda: failures_by_density(law, start, gap, rate), jnp.zeros(2))


def failures_by_density(law: Law, start: Array, gap: Array, rate: Array | None = None) -> Array:
    """`failures_within`, by one Gauss rule for each population, which must be smooth."""
    if isinstance(law, Mixture):
        parts = jnp.stack([_checked_by_tails(part, start, gap, rate) for part in law.components])
        return jnp.sum(law.weights[:, None] * parts, axis=0) / law.weights.sum()

    def integrand(v: Array) -> Array:
        v = v[:, 0]
        age = start + gap * v * v
        density = law.pdf(age)
        # From age 0 the density may be unbounded, so there the time is taken by parts.
        waiting = jnp.where(start > 0, annuity(rate, gap * (1 - v * v)) * density, law.cdf(age))
        if rate is not None:
            waiting *= discount(rate, gap * v * v)
        return 2 * v[:, None] * jnp.stack([density, waiting], axis=1)

    return gap * gauss(integrand, np.zeros(2), 1.0, order=24)


def _checked_by_tails(law: Law, start: Array, gap: Array, rate: Array | None) -> Array:
    """A population may be too narrow for the rule. Then its differences do not cancel."""
    ends = jnp.stack([start, start + gap])
    working, worked = law.sf(ends), law.restricted_mean(ends)
    before = jnp.where(start > 0, working[0], 1.0)
    differences = jnp.stack([before - working[1], gap * before - jnp.diff(worked)[0]])
    direct = failures_by_density(law, start, gap)
    sizes = jnp.stack([before + start * direct[0] / gap, worked[1] + gap * before])
    checked = restore_digits(differences, sizes, direct, jnp.asarray(True))
    if rate is None:
        return checked
    # The rule's error all but cancels in the mean discount.
    worth = failures_by_density(law, start, gap, rate)
    return checked * jnp.where(direct > 0, worth / regular(direct), 1.0)


def smallest_difference() -> float:
    """The smallest relative difference that keeps enough digits."""
    return by_precision(1e-6, 3e-3)


def cancels(difference: Array, size: Array) -> Array:
    """Whether a `difference` of two numbers of the given `size` has too few digits left."""
    return difference < smallest_difference() * size


def restore_digits(difference: Array, size: Array, direct: Array, needed: Array) -> Array:
    """Replace a difference that cancels by a `direct` value, as far as its rounding allows."""
    noise = by_precision(1e-12, 3e-6) * size
    return jnp.where(needed, jnp.clip(direct, difference - noise, difference + noise), difference)
