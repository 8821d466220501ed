"""The present worth of one cycle's events, as a function of the planned time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.quadrature import Antiderivative, find_mesh, panel_integrals
from ..._numerics.tracing import by_precision
from ...decisions.costs import discount
from ...laws import Law
from .._lives import age_span

# Nothing counts after this many time constants of the discount.
_FORGOTTEN = 70.0


class Worth(NamedTuple):
    """Discounted expectations over a cycle. Costs per unit of `time` give the cost rate."""

    failures: Array
    planned: Array
    time: Array


def age_worth(life: Law, rate: Array | None, reach: Array) -> Callable[[Array], Worth]:
    """Under replacement by age, for ages up to `reach`, which may be infinite."""
    mean_up_to = life.restricted_mean_function()
    if rate is None:
        return lambda age: Worth(life.cdf(age), _planned(life, age), mean_up_to(age))
    # Past the last failure a cycle is over, so the table need not go on.
    last = jax.lax.stop_gradient(life).isf(by_precision(1e-30, 1e-15))
    table = _Table.of(life, lambda age: (life.cdf(age), life.sf(age)), rate, jnp.fmin(reach, last))

    def worth(age: Array) -> Worth:
        failures, time = table.at(age)
        # Without discount a heavy tail reaches past the table, which then only lends its slope.
        time += jax.lax.stop_gradient(jnp.where(rate == 0, mean_up_to(age) - time, 0.0))
        planned = _planned(life, age) * discount(rate, jnp.where(age < jnp.inf, age, 0.0))
        return Worth(failures, planned, time)

    return worth


def repair_worth(life: Law, rate: Array | None, reach: Array) -> Callable[[Array], Worth]:
    """Under minimal repair. An infinite interval needs a discount."""
    if rate is None:
        return lambda interval: Worth(-life.logsf(interval), jnp.ones_like(interval), interval)
    table = _Table.of(life, lambda age: (-life.logsf(age), jnp.ones_like(age)), rate, reach)

    def worth(interval: Array) -> Worth:
        failures, time = table.at(interval)
        finite = interval < jnp.inf
        planned = finite * discount(rate, jnp.where(finite, interval, 0.0))
        # A hazard may outgrow the discount, and then the failures past the table still count.
        cut_short = (interval > table.end) & (table.last_failures() > 1e-9 * failures)
        return Worth(jnp.where(cut_short, jnp.nan, failures), planned, time)

    return worth


def _planned(life: Law, age: Array) -> Array:
    return jnp.where(age < jnp.inf, life.sf(age), 0.0)


class _Table(NamedTuple):
    """Running discounted integrals, in log age, of a count of failures and of time in service."""

    curves: Callable[[Array], tuple[Array, Array]]
    rate: Array
    end: Array
    mesh: Array
    totals: Array

    @classmethod
    def of(
        cls, life: Law, curves: Callable[[Array], tuple[Array, Array]], rate: Array, reach: Array
    ) -> "_Table":
        _, typical, late = age_span(life)
        end = jnp.minimum(jnp.minimum(reach, _FORGOTTEN / rate), by_precision(1e28, 1e13) * late)
        end = jax.lax.stop_gradient(end)
        middle = jnp.log(jnp.minimum(typical, end) / end)
        edges = jnp.stack([middle - by_precision(45.0, 25.0), middle - 4, jnp.zeros(())])
        integrand = cls(curves, rate, end, edges, edges)._integrand
        noise = by_precision(1e-17, 1e-10) * jnp.stack([jnp.ones(()), jnp.exp(middle)])
        mesh, converged = find_mesh(integrand, edges, atol=noise, panels=96, running=True)
        totals = jnp.cumsum(jnp.pad(panel_integrals(integrand, mesh), ((1, 0), (0, 0))), axis=0)
        return cls(curves, rate, end, mesh, jnp.where(converged, totals, jnp.nan))

    def _integrand(self, u: Array) -> Array:
        share = jnp.exp(u)
        count, in_service = self.curves(self.end * share)
        weight = share * discount(self.rate, self.end * share)
        return jnp.stack([weight * count * (self.rate * self.end), weight * in_service], axis=-1)

    def at(self, age: Array) -> tuple[Array, Array]:
        """The discounted count, by parts, and the discounted time."""
        age = jnp.where(age > self.end, self.end, age)
        # Before the table's first age nothing is discounted yet, and next to nothing fails.
        first = self.end * jnp.exp(self.mesh[0])
        head, place = jnp.minimum(age, first), jnp.log(jnp.maximum(age, first) / self.end)
        count, time = (
            Antiderivative(self.mesh, self.totals[:, i]).at(
                lambda u, i=i: self._integrand(u)[..., i], place
            )
            for i in range(2)
        )
        counts, in_service = self.curves(jnp.stack([age, head]))
        return count + discount(self.rate, age) * counts[0], time * self.end + head * in_service[1]

    def last_failures(self) -> Array:
        return discount(self.rate, self.end) * self.curves(self.end)[0]
