"""The measurement error, measured towards the failure level."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from ..._base.tracing import as_float, by_precision
from ..._numerics.special import normal_tails
from ...degradation.linear import Scaled
from ...laws import Law, Mixture, Normal
from ...laws.edges import regular
from ...laws.inner import at_normal_scores

# The probabilities between whose quantiles a search for the threshold starts.
_USUAL = np.array([0.01, 0.99])


def as_noise(noise: Any) -> Law | Array:
    """Converter for a law, the standard deviation of a normal error, or None for no error."""
    return noise if isinstance(noise, Law) else as_float(0.0 if noise is None else noise)


def scores() -> np.ndarray:
    """The normal scores at which a law is cut into panels. The last leaves out next to nothing."""
    return np.linspace(-1, 1, 5) * by_precision(8.4, 7.4)


def panel_cuts(law: Law) -> Array:
    """Points between which the density is smooth and has no narrow peak, inf where unused."""
    if isinstance(law, Mixture):
        return jnp.concatenate([panel_cuts(component) for component in law.components])
    quantiles = at_normal_scores(jax.lax.stop_gradient(law), scores())
    # A quantile that rounds onto the end of the support would hide that end's derivative.
    ends = law.density_breakpoints()
    near = jnp.abs(quantiles[:, None] - ends) <= by_precision(1e-10, 1e-5) * jnp.abs(
        quantiles[:, None]
    )
    return jnp.concatenate([jnp.where(near.any(axis=1), jnp.inf, quantiles), ends])


class NormalNoise(eqx.Module):
    """A normal error, whose deviation may be 0."""

    mean: Array
    deviation: Array

    def score(self, margin: Array) -> Array:
        return (margin - self.mean) * (1 / regular(self.deviation))

    def tails(self, margin: Array) -> tuple[Array, Array]:
        """The chances that the error is below `margin`, and that it is not."""
        step = jnp.where(margin > self.mean, jnp.inf, -jnp.inf)
        return normal_tails(jnp.where(self.deviation > 0, self.score(margin), step))

    def pdf(self, error: Array) -> Array:
        return Normal(self.mean, self.deviation).pdf(error)

    def panel_cuts(self) -> Array:
        return self.mean + jax.lax.stop_gradient(self.deviation) * as_float(scores())

    def usual_range(self) -> Array:
        return self.mean + self.deviation * as_float(ndtri(_USUAL))

    def sample(self, key: Array) -> Array:
        return self.mean + self.deviation * jax.random.normal(key)


class AnyNoise(eqx.Module):
    """An error with any law."""

    law: Scaled

    def tails(self, margin: Array) -> tuple[Array, Array]:
        return self.law.cdf_sf(margin)

    def pdf(self, error: Array) -> Array:
        return self.law.pdf(error)

    def panel_cuts(self) -> Array:
        return self.law.times_factor(panel_cuts(self.law.law))

    def usual_range(self) -> Array:
        return self.law.ppf(as_float(_USUAL))

    def sample(self, key: Array) -> Array:
        return self.law.sample(key)


def oriented(noise: Law | Array, toward: Array) -> NormalNoise | AnyNoise:
    """The error times `toward`, which is 1 or -1."""
    if isinstance(noise, Normal):
        return NormalNoise(toward * noise.loc, noise.scale)
    if isinstance(noise, Law):
        return AnyNoise(Scaled(noise, toward))
    return NormalNoise(as_float(0.0), noise)
