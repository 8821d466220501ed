"""What becomes of one defect, which arises at a uniform time within an inspection interval."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.status import Status, first_status
from ..._base.tracing import by_precision
from ..._base.trees import select
from ..._numerics.quadrature import find_mesh, panel_integrals
from ..._numerics.series import sum_series
from ...decisions.errors import is_constant, miss_probability
from ...laws import Law
from .._lives import cancels, failures_within, restore_digits

MAX_INSPECTIONS = 20_000


class DefectOutcome(NamedTuple):
    """The probabilities that a defect is found in time, and that it fails."""

    p_detected: Array
    p_failure: Array


def expected_outcome(delay: Law, miss: Any, interval: Array) -> tuple[DefectOutcome, Status]:
    """One element's probabilities. `miss` is None for perfect inspections."""
    never = interval == jnp.inf
    interval = jnp.where(never, 1.0, interval)
    constant = miss is None or is_constant(miss)
    outcome, converged = (_by_series if constant else _by_quadrature)(delay, miss, interval, ~never)
    outcome = DefectOutcome(
        jnp.where(never, 0.0, outcome.p_detected),
        jnp.where(never, delay.cdf(jnp.inf), outcome.p_failure),
    )
    return outcome, first_status((~never & ~converged, Status.NOT_CONVERGED))


def times_until(
    delay: Law, mean_up_to: Callable[[Array], Array], age: Array
) -> tuple[Array, Array]:
    """The mean times that a defect left alone spends intact and failed, up to `age`."""
    intact = mean_up_to(age)
    needed = cancels(age - intact, age)
    direct = failures_within(delay, jnp.zeros(()), age, needed)[1]
    return intact, restore_digits(age - intact, age, direct, needed)


def _by_series(
    delay: Law, miss: Array | None, interval: Array, wanted: Array
) -> tuple[DefectOutcome, Array]:
    """Weigh the times spent intact and failed in the first n intervals by (1 − miss)² missⁿ⁻¹."""
    mean_up_to = delay.restricted_mean_function()

    def term(index: Array) -> DefectOutcome:
        intact, failed = times_until(delay, mean_up_to, (index + 1) * interval)
        return DefectOutcome(intact / interval, failed / interval)

    if miss is None:
        return term(jnp.zeros(())), jnp.asarray(True)

    def negligible(count: Array, _: DefectOutcome, total: DefectOutcome) -> Array:
        # No term exceeds its own number, which bounds the rest.
        rest = miss**count * (count + 1) / (1 - miss) ** 2
        least = jnp.maximum(jnp.minimum(*total), by_precision(1e-30, 1e-20))
        return rest <= by_precision(1e-10, 1e-6) * least

    def guide(index: Array) -> tuple[Array, Array]:
        return delay.sf((index + 1) * interval), delay.cdf((index + 1) * interval)

    blind = miss == 1
    count = jnp.where(wanted & ~blind, jnp.inf, 0.0)
    series = sum_series(term, keep=miss, guide=guide, negligible=negligible, count=count)
    outcome = DefectOutcome(*((1 - miss) ** 2 * total for total in series.total))
    # At miss = 1 this is zero, but it has the right slope.
    mean = mean_up_to(jnp.full((), jnp.inf))
    found = (1 - miss) * jnp.where(mean < jnp.inf, mean, 0.0) / interval
    return select(
        blind, DefectOutcome(found, delay.cdf(jnp.inf) - found), outcome
    ), series.converged


def _by_quadrature(
    delay: Law, miss: Any, interval: Array, wanted: Array
) -> tuple[DefectOutcome, Array]:
    """Integrate over the defect's age at its first inspection."""

    def follow(share: Array) -> Array:
        def inspect(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            number, unseen, _, total = state
            age = (number + share) * interval
            missed, intact = miss_probability(miss, delay, age, age), delay.sf(age)
            # Had it not failed, the defect would be found at this inspection.
            due = unseen * (1 - missed)
            total += jnp.stack([due * intact, due * delay.cdf(age)], axis=-1)
            return number + 1, unseen * missed, jnp.max(unseen * missed * intact), total

        def is_open(state: tuple[Array, Array, Array, Array]) -> Array:
            return wanted & ((state[2] > by_precision(1e-16, 1e-9)) | (state[0] < 3))

        start = jnp.zeros(()), jnp.ones_like(share), jnp.ones(()), jnp.zeros((share.size, 2))
        state = jax.lax.while_loop(lambda s: is_open(s) & (s[0] < MAX_INSPECTIONS), inspect, start)
        number, unseen, _, total = state
        total = total.at[:, 1].add(unseen * delay.cdf((number + share) * interval))
        return jnp.where(is_open(state), jnp.nan, total)

    edges = jnp.array([0.0, 1.0])
    noise = by_precision(1e-15, 1e-9)
    mesh, converged = find_mesh(follow, edges, atol=noise, panels=128, running=True)
    return DefectOutcome(*panel_integrals(follow, mesh).sum(axis=0)), converged
