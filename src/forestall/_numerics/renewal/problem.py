"""The renewal equation in Laplace's domain, with the horizon as the unit of time.

With `F` the law of later lives and `G` that of the first, the expected count has the transform
`L[G] + L[G] L[F] / L[1 - F]`. The first term is known. The second is a convolution, hence
smoother, and is inverted along the line `s = tilt + i pi k` (Abate and Whitt 1995). A tapered
sum over `k` converges fast if the count is smooth near the horizon, however rough it is elsewhere.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

Cdf = Callable[[Array], Array]


class Problem(NamedTuple):
    """The laws, the horizon, and the rate at which renewals are discounted, if they are."""

    cdf: Cdf
    first: Cdf | None
    horizon: Array
    discount_rate: Array | None

    def curves(self, x: Array) -> tuple[Array, Array, Array]:
        """`F`, `1 - F` and `G` at the fractions `x` of the horizon, discounted."""
        age = x * self.horizon
        later = self.cdf(age)
        first = later if self.first is None else self.first(age)
        if self.discount_rate is None:
            return later, 1 - later, first
        discount = jnp.exp(-self.discount_rate * age)
        return later * discount, (1 - later) * discount, first * discount

    def remainder(self, s: Array, later: Array, survival: Array, first: Array) -> Array:
        """The transform of the expected count less `G`, from the transforms of the curves."""
        repeats = later / survival
        if self.discount_rate is None:
            return first * repeats
        return first * (repeats + self.discount_rate * self.horizon / s * (1 + repeats))
