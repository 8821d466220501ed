"""The law of the time to failure: the convolution of onset and delay."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.module import is_valid
from ..._base.tracing import by_precision
from ..._numerics.breakpoint_offsets import with_breakpoint_offsets
from ..._numerics.special import log_or_minus_inf
from ..._runtime.batching import map_batch
from ..._runtime.jacobians import any_mode
from ...laws import Law
from ...laws.edges import log_share
from .intervals import interval_cycle
from .unit import Unit


class FailureTime(Law):
    """The sum of `onset` and `delay`, each counted as 0 where it is negative."""

    onset: Law
    delay: Law

    def _until(self, t: Array) -> Array:
        """The cdf, the sf and the restricted mean at t, stacked last."""
        return map_batch(
            lambda law, t: any_mode(_left_alone, *with_breakpoint_offsets((law, t))),
            self,
            t,
            chunk=256,
        )

    def _sf(self, t: Array) -> Array:
        return self._until(t)[..., 1]

    def _cdf(self, t: Array) -> Array:
        return self._until(t)[..., 0]

    def cdf_sf(self, t: Array) -> tuple[Array, Array]:
        values = self._until(t)
        return values[..., 0], values[..., 1]

    def _logsf(self, t: Array) -> Array:
        below, above = self.cdf_sf(t)
        return log_share(above, below)

    def _pdf(self, t: Array) -> Array:
        values, slopes = jax.jvp(self._until, (t,), (jnp.ones_like(t),))
        return jnp.maximum(jnp.where(values[..., 0] < 0.5, slopes[..., 0], -slopes[..., 1]), 0.0)

    def _logpdf(self, t: Array) -> Array:
        return log_or_minus_inf(self._pdf(t))

    def _mean(self) -> Array:
        return self.onset.restricted_mean(jnp.inf) + self.delay.restricted_mean(jnp.inf)

    def _restricted_mean(self, t: Array) -> Array:
        return jnp.where(t == jnp.inf, self._mean(), self._until(t)[..., 2])

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        def element(law: "FailureTime", key: Array) -> Array:
            keys = jax.random.split(key)
            return sum(
                (
                    jnp.maximum(part.sample(k), 0.0)
                    for part, k in zip((law.onset, law.delay), keys, strict=True)
                ),
                jnp.zeros(()),
            )

        return map_batch(element, self, jax.random.split(key, shape), chunk=1 << 14)

    def density_breakpoints(self) -> Array:
        first, second = (
            jnp.append(law.density_breakpoints(), 0.0) for law in (self.onset, self.delay)
        )
        return (first[:, None] + second).ravel()[:-1]


def _left_alone(law: FailureTime, t: Array) -> Array:
    onset, delay, zero = law.onset.with_tables(), law.delay.with_tables(), jnp.zeros(())
    inside = (t > 0) & (t < jnp.inf)
    end = jnp.where(inside, t, 1.0)
    cycle, converged = interval_cycle(
        Unit(onset, delay, zero, zero),
        age_at=lambda number: jnp.where(number == 0, 0.0, end),
        number=zero,
        count=zero,
        passed=zero + 1,
        cuts=jnp.concatenate([end - onset.density_breakpoints(), delay.density_breakpoints()]),
        delay_integral=delay.restricted_mean_function(),
        active=inside & is_valid(law),
        floor=by_precision(1e-200, 1e-25),
    )
    values = jnp.stack([cycle.p_failure, cycle.p_planned + onset.sf(end), cycle.uptime])
    edge = jax.lax.stop_gradient(t)
    below = onset.cdf(edge) * delay.cdf(edge) * (t >= 0)
    above = jnp.where(t < 0, 1.0, onset.sf(edge) + onset.cdf(edge) * delay.sf(edge))
    at_edge = jnp.stack([below, above, zero])
    return jnp.where(inside, jnp.where(converged, values, jnp.nan), at_edge)
