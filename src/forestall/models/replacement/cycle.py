"""Expectations over one cycle of each replacement policy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.status import Status, first_status
from ..._base.trees import select
from ..._numerics.renewal import expected_renewals
from ...decisions.ledger import annuity, discount
from ...laws import Law
from .._lives import age_range
from .policies import AtAge, Block, MinimalRepair
from .worth import Worth, age_worth, repair_worth


class Cycle(NamedTuple):
    """What happens in a cycle, and what that is worth at its start."""

    p_failure: Array
    p_planned: Array
    failures: Array
    length: Array
    worth: Worth


def expected_cycle(
    life: Law, rate: Array | None, policy: AtAge | Block | MinimalRepair
) -> tuple[Cycle, Status]:
    """One element's cycle. `rate` is the discount rate, or None for none."""
    if isinstance(policy, AtAge):
        return _by_age(life, rate, policy.age)
    return (_by_block if isinstance(policy, Block) else _by_repair)(life, rate, policy.interval)


def _by_age(life: Law, rate: Array | None, age: Array) -> tuple[Cycle, Status]:
    plain = age_worth(life, None, age)(age)
    worth = plain if rate is None else age_worth(life, rate, age)(age)
    cycle = Cycle(plain.failures, plain.planned, plain.failures, plain.time, worth)
    return cycle, first_status((worth.time == jnp.inf, Status.INFINITE_CYCLE))


def _by_block(life: Law, rate: Array | None, interval: Array) -> tuple[Cycle, Status]:
    never = interval == jnp.inf
    interval = jnp.where(never, 0.0, interval)
    if rate is None:
        failures, converged = expected_renewals(life.cdf, interval)
        discounted = failures
    else:
        (failures, discounted), converged = jax.vmap(
            lambda rate: expected_renewals(life.cdf, interval, discount_rate=rate)
        )(jnp.stack([0.0, rate]))
    worth = Worth(discounted, discount(rate, interval), annuity(rate, interval))
    cycle = Cycle(life.cdf(interval), jnp.ones(()), failures, interval, worth)
    status = first_status((~converged.all(), Status.NOT_CONVERGED))
    return select(never, _by_age(life, rate, jnp.full((), jnp.inf)), (cycle, status))


def _by_repair(life: Law, rate: Array | None, interval: Array) -> tuple[Cycle, Status]:
    never = interval == jnp.inf
    # With neither an end nor a discount, only the hazard of extreme old age matters.
    endless = never if rate is None else never & (rate == 0)
    reach = jnp.where(endless, age_range(life)[1], interval)
    limit = Worth(life.hazard(jnp.inf), jnp.zeros(()), jnp.ones(()))
    worth = select(endless, limit, repair_worth(life, rate, reach)(reach))
    failures = -life.logsf(interval)
    # A life that must end before the replacement would need infinitely many repairs.
    certain = ~never & (failures == jnp.inf)
    worth = select(certain, limit._replace(failures=failures), worth)
    cycle = Cycle(life.cdf(interval), 1.0 - never, failures, interval, worth)
    return cycle, first_status((endless & jnp.isnan(limit.failures), Status.INFINITE_CYCLE))
