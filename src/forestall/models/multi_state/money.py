"""Present values, and the choice between repair and replacement."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...decisions.ledger import annuity
from .stacking import Offers, Prices, Tariff


def present_value(prices: Prices, rate: Array) -> Array:
    """What the instalments are worth at the start of the work."""
    return prices.amount * jnp.sum(prices.instalments * jnp.exp(-rate * prices.due), axis=-1)


class Restorations(NamedTuple):
    """The cheaper way to start a cycle, from each origin (rows) in each state (columns).

    An origin is the condition, `2 * state + failed`, in which the last cycle ended. The last
    origin is the first purchase.
    """

    cost: Array
    penalty: Array
    time: Array
    repaired: Array


def restorations(offers: Offers, tariff: Tariff, downtime: Array, rate: Array) -> Restorations:
    """Equations (21) and (22) of Williams and Hirani (1997), with the penalty for the time."""
    for_sale, repairable = offers

    def priced(prices: Prices, forgone: Array | float) -> tuple[Array, Array, Array]:
        penalty = downtime[:-1] * annuity(rate, prices.time)
        return present_value(prices, rate) + forgone, penalty, prices.time

    purchase = priced(tariff.purchase.at(slice(-1)), 0.0)
    # The last cycle was credited with the unit's salvage value, which a repair gives up.
    repair = priced(tariff.repair, present_value(tariff.salvage, rate)[:, None])
    repaired = repairable & (~for_sale | (repair[0] + repair[1] <= purchase[0] + purchase[1]))
    cost, penalty, time = (
        jnp.vstack([jnp.where(repaired, mended, bought), bought])
        for mended, bought in zip(repair, purchase, strict=True)
    )
    return Restorations(cost, penalty, time, jnp.vstack([repaired, np.zeros_like(for_sale)]))
