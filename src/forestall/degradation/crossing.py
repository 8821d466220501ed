"""The chance that Brownian motion with drift has crossed a barrier."""

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.quadrature import gauss
from .._numerics.special import mills_ratio, normal_logpdf
from .._numerics.special.tails import Tails
from .._numerics.tracing import by_precision


@jax.jit
def crossing_tails(travel: Array, barrier: Array) -> Tails:
    """The chances that the barrier has been crossed (`lower`) and that it has not (`upper`).

    The mean `travel` p ≥ 0 and the `barrier` h > 0 are in standard deviations. The first chance is
    Φ(p − h) + exp(2ph) Φ(−p − h), written with Mills ratios so that no factor overflows.
    """
    travel, barrier = jnp.broadcast_arrays(travel, barrier)
    narrow = barrier < by_precision(1e-2, 0.1) * (1 + travel)
    likely = narrow | (travel > barrier)
    direct = mills_ratio(jnp.where(likely, travel - barrier, barrier - travel))
    mirrored = mills_ratio(travel + barrier)
    # Close Mills ratios cancel, so their difference is the integral of the slope instead.
    half = jnp.where(narrow, barrier, 0.0)
    difference = half * gauss(
        lambda u: _mills_decline(travel + half * u), -jnp.ones_like(half), 1.0, 3
    )
    ratio = jnp.where(likely, jnp.where(narrow, difference, direct - mirrored), direct + mirrored)
    return Tails(normal_logpdf(travel - barrier), ratio, likely)


def _mills_decline(z: Array) -> Array:
    far = z > by_precision(300.0, 20.0)
    square = 1 / jnp.where(far, z, 1.0) ** 2
    return jnp.where(far, square * (1 - 3 * square * (1 - 5 * square)), 1 - z * mills_ratio(z))
