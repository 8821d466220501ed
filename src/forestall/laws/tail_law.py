"""Laws that compute whichever of their tails is the smaller."""

import abc

from jax import Array

from .._numerics.special import Tails
from .law import Law


class TailLaw(Law):
    """`sf`, `cdf` and their logarithms from one evaluation."""

    @abc.abstractmethod
    def _split(self, t: Array) -> Tails:
        """The two tails at t."""

    def cdf_sf(self, t: Array) -> tuple[Array, Array]:
        tails = self._split(t)
        return tails.lower(), tails.upper()

    def pdf_sf_cdf(self, t: Array) -> tuple[Array, Array, Array]:
        below, above = self.cdf_sf(t)
        return self._pdf(t), above, below

    def _sf(self, t: Array) -> Array:
        return self._split(t).upper()

    def _cdf(self, t: Array) -> Array:
        return self._split(t).lower()

    def _logsf(self, t: Array) -> Array:
        return self._split(t).log_upper()

    def _logcdf(self, t: Array) -> Array:
        return self._split(t).log_lower()
