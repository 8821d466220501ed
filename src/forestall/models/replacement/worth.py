"""The present worth of one cycle's events, as a function of the planned time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...decisions.ledger import discounted
from ...laws import Law
from .._discounting import WorthTable, last_failure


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
    table = WorthTable.of(life, life.cdf_sf, rate, jnp.minimum(reach, last_failure(life)))

    def worth(age: Array) -> Worth:
        failures, time = table.until(age)
        # Without discount a heavy tail reaches past the table, which then only lends its slope.
        time += jax.lax.stop_gradient(jnp.where(rate == 0, mean_up_to(age) - time, 0.0))
        return Worth(failures, discounted(life.sf(age), rate, age), time)

    return worth


def repair_worth(life: Law, rate: Array | None, reach: Array) -> Callable[[Array], Worth]:
    """Under minimal repair. An infinite interval needs a discount."""
    if rate is None:
        return lambda interval: Worth(-life.logsf(interval), jnp.ones_like(interval), interval)
    table = WorthTable.of(life, lambda age: (-life.logsf(age), jnp.ones_like(age)), rate, reach)

    def worth(interval: Array) -> Worth:
        failures, time = table.until(interval)
        planned = discounted(jnp.ones(()), rate, interval)
        # A hazard may outgrow the discount, and then the failures past the table still count.
        last_failures = discounted(-life.logsf(table.end), rate, table.end)
        cut_short = (interval > table.end) & (last_failures > 1e-9 * failures)
        return Worth(jnp.where(cut_short, jnp.nan, failures), planned, time)

    return worth


def _planned(life: Law, age: Array) -> Array:
    return jnp.where(age < jnp.inf, life.sf(age), 0.0)
