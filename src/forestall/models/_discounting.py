"""The present worth of a duration with a given law, and of cycles that may have no end."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.module import NON_NEGATIVE, replace
from .._base.tracing import as_float, by_precision
from .._numerics.polynomials import gauss_legendre
from .._numerics.quadrature import find_mesh, panel_integrals
from ..decisions.costs import Costs
from ..decisions.ledger import discount, discounted
from ..laws import Law
from ._lives import age_span, finite_quantile, is_plain

# Nothing counts after this many time constants of the discount.
_FORGOTTEN = 70.0
# The nodes for a part of one of the table's panels, as many as for a whole one.
_NODES = 16


class Discounted(NamedTuple):
    """The means of a cycle that may have no end, as a discount allows.

    Attributes:
        cycle: The undiscounted means. Those that are infinite hold a finite stand-in.
        worth: The same means, discounted to the start of the cycle.
        endless: Positive if a cycle's mean length is infinite.
    """

    cycle: Any
    worth: Any
    endless: Array


def usable(rate: Array) -> Array:
    """The rate, or 0 for an invalid one, whose sums could take long to fail."""
    return jnp.where(NON_NEGATIVE["range"].holds(rate), rate, 0.0)


def with_endless_cycle(outcome: Any, endless: Array, inspected: Array | bool, costs: Costs) -> Any:
    """The outcome in the limit of a cycle that works, and may be `inspected`, for ever."""
    limits = {
        "availability": 1.0,
        "unavailability": 0.0,
        "failure_rate": 0.0,
        "uptime": jnp.inf,
        "cycle_length": jnp.inf,
        "inspections": jnp.where(inspected, jnp.inf, outcome.inspections),
        "cycle_cost": jnp.where(inspected & (costs.inspection > 0), jnp.inf, outcome.cycle_cost),
    }
    fields = {name: jnp.where(endless, limits[name], getattr(outcome, name)) for name in limits}
    return replace(outcome, **fields)


def with_exact_limit(cost_rate: Array, rate: Array, undiscounted: Array) -> Array:
    """The discounted `cost_rate`, which at a `rate` of 0 lends only its slope."""
    return cost_rate + jax.lax.stop_gradient(jnp.where(rate == 0, undiscounted - cost_rate, 0.0))


def horizon(rate: Array, end: Array) -> Array:
    """The time up to `end`, or else that beyond which nothing counts."""
    forgotten = jax.lax.stop_gradient(_FORGOTTEN / rate)
    return jnp.where(end < forgotten, end, forgotten)


def mortal_span(law: Law) -> Array:
    """An age by which all but a negligible share have ended of the lives that ever do."""
    if is_plain(law):
        return jnp.full((), jnp.inf)
    return finite_quantile(jax.lax.stop_gradient(law), 1 - by_precision(1e-12, 1e-6))


def last_failure(life: Law) -> Array:
    """An age past which nothing changes, with a margin that keeps a bounded law's end inside."""
    last = 2 * jax.lax.stop_gradient(life).isf(by_precision(1e-30, 1e-15))
    return jnp.where(last <= 0, 1.0, jnp.fmin(last, jnp.inf))


class WorthTable(NamedTuple):
    """Running discounted integrals of a count of failures and of the time in service.

    `curves` gives the count so far and the chance of being in service, at an array of ages. The
    table runs in log(age / `unit`), up to the age `end`.
    """

    curves: Callable[[Array], tuple[Array, Array]]
    rate: Array
    unit: Array
    end: Array
    mesh: Array
    totals: Array

    @classmethod
    def of(
        cls, life: Law, curves: Callable[[Array], tuple[Array, Array]], rate: Array, reach: Array
    ) -> "WorthTable":
        """For ages up to `reach`, which may be infinite. `life` sets the scale and the kinks."""
        _, typical, late = age_span(life)
        end = horizon(rate, jnp.minimum(reach, by_precision(1e28, 1e13) * late))
        unit, end = jax.lax.stop_gradient((jnp.minimum(typical, end), end))
        edges = jnp.array([-by_precision(45.0, 25.0), -4.0, jnp.log(end / unit)])
        if (kinks := life.density_breakpoints()).size:
            inside = (kinks > unit * jnp.exp(edges[0])) & (kinks < end)
            kinks = jnp.where(inside, jnp.log(jnp.where(inside, kinks, unit) / unit), edges[-1])
            edges = jnp.sort(jnp.append(edges, kinks))
        integrand = cls(curves, rate, unit, end, edges, edges)._integrand
        noise = by_precision(1e-17, 1e-10)
        mesh, converged = find_mesh(integrand, edges, atol=noise, panels=96, running=True)
        totals = jnp.cumsum(jnp.pad(panel_integrals(integrand, mesh), ((1, 0), (0, 0))), axis=0)
        return cls(curves, rate, unit, end, mesh, jnp.where(converged, totals, jnp.nan))

    @classmethod
    def of_life(cls, life: Law, rate: Array) -> "WorthTable":
        """For a unit that is in service until its one failure. Differentiate under `any_mode`."""

        def curves(age: Array) -> tuple[Array, Array]:
            _, alive, failed = life.pdf_sf_cdf(age)
            return failed, alive

        return cls.of(life, curves, rate, last_failure(life))

    def _integrand(self, u: Array) -> Array:
        share = jnp.exp(u)
        return self._weighted(share, *self.curves(self.unit * share))

    def _weighted(self, share: Array, count: Array, in_service: Array) -> Array:
        weight = share * discount(self.rate, self.unit * share)
        return jnp.stack([weight * count * (self.rate * self.unit), weight * in_service], axis=-1)

    def until(self, age: Array) -> tuple[Array, Array]:
        """The discounted count, by parts, and the discounted time, up to `age`."""
        age = jnp.where(age > self.end, self.end, age)
        # Before the table's first age nothing is discounted yet, and next to nothing fails.
        first = jax.lax.stop_gradient(self.unit * jnp.exp(self.mesh[0]))
        early = age < first
        head, place = (
            jnp.where(early, age, first),
            jnp.log(jnp.where(early, first, age) / self.unit),
        )
        panel = jnp.maximum(jnp.searchsorted(self.mesh, place, method="compare_all") - 1, 0)
        low = self.mesh[panel]
        nodes, weights = (as_float(x).reshape(-1, *[1] * age.ndim) for x in gauss_legendre(_NODES))
        shares = jnp.exp(low + (place - low) * nodes)
        # One call serves the nodes and both ends, since each call is a copy of the law's formulas.
        counts, in_service = self.curves(
            jnp.concatenate([self.unit * shares, age[None], head[None]])
        )
        rest = self._weighted(shares, counts[:_NODES], in_service[:_NODES])
        sums = self.totals[panel] + jnp.sum((weights * (place - low))[..., None] * rest, axis=0)
        count = sums[..., 0] + discount(self.rate, age) * counts[_NODES]
        return count, sums[..., 1] * self.unit + head * in_service[-1]

    def after(self, age: Array | None = None) -> tuple[Array, Array]:
        """For one life: its failure and its time after a finite `age`, and all of them from 0."""
        if age is None:
            alive, (failures, time) = 1.0, self.until(self.end)
            whole_failed, whole_time = failures, time
        else:
            (failed, whole_failed), (lived, whole_time) = self.until(jnp.stack([age, self.end]))
            failures, time = whole_failed - jnp.where(age > 0, failed, 0.0), whole_time - lived
            alive = jnp.where(age > 0, discounted(self.curves(age)[1], self.rate, age), 1.0)
        # What survives to `age` either fails or is lost to interest. Subtract the smaller numbers.
        by_interest = self.rate * whole_time < whole_failed
        return jnp.where(by_interest, alive - self.rate * time, failures), time
