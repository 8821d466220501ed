"""The chance that Brownian motion with drift has crossed a barrier."""

import jax
import jax.numpy as jnp
from jax import Array

from .normal import mills_drop, mills_ratio, normal_logpdf
from .tails import Tails


@jax.jit
def crossing_tails(lead: Array, barrier: Array) -> Tails:
    """The chances that the barrier has been crossed (`lower`) and that it has not (`upper`).

    The `barrier` h > 0 and the `lead` p − h of the mean travel p ≥ 0 are in standard deviations.
    The first chance is Φ(p − h) + exp(2ph) Φ(−p − h), written with Mills ratios so that no factor
    overflows.
    """
    likely, mirror = lead > -0.5, lead + 2 * barrier
    crossed = mills_ratio(jnp.stack([jnp.where(likely, 0.0, -lead), mirror])).sum(axis=0)
    uncrossed = mills_drop(jnp.where(likely, lead, 0.0), 2 * barrier)
    return Tails(normal_logpdf(lead), jnp.where(likely, uncrossed, crossed), likely)
