"""Laws that depend on covariates."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._numerics.module import FINITE, POSITIVE, VECTOR, Module
from .._numerics.special import one_minus_exp
from .._numerics.tracing import as_float
from ..laws import Law
from .records.columns import Column
from .records.lifetimes import named_columns


class Regression(Module):
    """A `baseline` law, changed by the factor `exp(coefficients · (x − reference))`."""

    baseline: Law
    coefficients: Array = eqx.field(converter=as_float, metadata=FINITE | VECTOR)
    reference: Array = eqx.field(converter=as_float, metadata=FINITE | VECTOR)
    names: tuple[str, ...] | None = eqx.field(default=None, static=True, kw_only=True)

    @abc.abstractmethod
    def _changed(self, factor: Array) -> Law:
        """The baseline under a factor."""

    def _at(self, covariates: Array) -> Law:
        return self._changed(
            jnp.exp(jnp.sum(self.coefficients * (covariates - self.reference), -1))
        )

    def at(self, covariates: Any) -> Law:
        """The law of units with these covariates, which plugs into any model.

        Args:
            covariates: A mapping or a data frame with the names used in the fit, or an array
                whose last axis runs over the covariates. Several rows give a batch of laws.
        """
        size, named = self.coefficients.shape[-1], named_columns(covariates)
        if named is not None:
            if self.names is None or not set(self.names) <= set(named):
                raise ValueError(
                    f"the covariates are {self.names or 'unnamed'}, got {tuple(named)}"
                )
            columns = [as_float(Column(name, named[name]).numbers()) for name in self.names]
            return self._at(jnp.stack(jnp.broadcast_arrays(*columns), axis=-1))
        values = as_float(covariates)
        if size == 1 and (values.ndim < 2 or values.shape[-1] != 1):
            values = values[..., None]
        if values.shape[-1:] != (size,):
            raise ValueError(
                f"expected {size} covariates on the last axis, got shape {values.shape}"
            )
        return self._at(values)


class AcceleratedLife(Regression):
    """Covariates scale time: a life is the baseline's times `exp(coefficients · (x − reference))`.

    A positive coefficient lengthens life. `fit` sets `reference` to the mean covariates.

    Example:
        >>> fitted = fit(AcceleratedLife, records, baseline=Weibull)
        >>> fitted.model.at({"load": 1.2}).mean()
    """

    def _changed(self, factor: Array) -> Law:
        return ScaledLaw(self.baseline, factor)


class ProportionalHazards(Regression):
    """Covariates scale the baseline's hazard by `exp(coefficients · (x − reference))`.

    A positive coefficient shortens life. `fit` sets `reference` to the mean covariates.

    Example:
        >>> fitted = fit(ProportionalHazards, records, baseline=Weibull)
        >>> fitted.model.at({"load": 1.2}).mean()
    """

    def _changed(self, factor: Array) -> Law:
        return ScaledHazard(self.baseline, factor)


class _Changed(Law):
    law: Law
    factor: Array = eqx.field(converter=as_float, metadata=POSITIVE)


def _times(value: Array, factor: Array) -> Array:
    """The product, with a derivative of 0 rather than NaN where `value` is infinite."""
    finite = jnp.isfinite(value)
    return jnp.where(finite, jnp.where(finite, value, 0.0) * factor, value)


class ScaledLaw(_Changed):
    """The law of `factor` times a draw from `law`."""

    def _sf(self, t: Array) -> Array:
        return self.law.sf(_times(t, 1 / self.factor))

    def _cdf(self, t: Array) -> Array:
        return self.law.cdf(_times(t, 1 / self.factor))

    def _logsf(self, t: Array) -> Array:
        return self.law.logsf(_times(t, 1 / self.factor))

    def _logpdf(self, t: Array) -> Array:
        return self.law.logpdf(_times(t, 1 / self.factor)) - jnp.log(self.factor)

    def _ppf(self, p: Array) -> Array:
        return _times(self.law.ppf(p), self.factor)

    def _isf(self, q: Array) -> Array:
        return _times(self.law.isf(q), self.factor)

    def _mean(self) -> Array:
        return _times(self.law.mean(), self.factor)

    def _restricted_mean(self, t: Array) -> Array:
        return _times(self.law.restricted_mean(_times(t, 1 / self.factor)), self.factor)

    def _support(self) -> tuple[Array, Array]:
        low, high = (_times(as_float(end), self.factor) for end in self.law._support())
        return low, high

    def _breakpoints(self) -> Array:
        return _times(self.law._breakpoints(), self.factor)


class ScaledHazard(_Changed):
    """The law with `factor` times the hazard of `law`."""

    def _logsf(self, t: Array) -> Array:
        return _times(self.law.logsf(t), self.factor)

    def _logpdf(self, t: Array) -> Array:
        log_survival = self.law.logsf(t)
        alive = log_survival > -jnp.inf
        change = jnp.log(self.factor) + (self.factor - 1) * jnp.where(alive, log_survival, 0.0)
        return jnp.where(alive, self.law.logpdf(t) + change, -jnp.inf)

    def _quantile(self, p: Array, q: Array) -> Array:
        early = p < q
        cumulative = jnp.where(early, -jnp.log1p(-jnp.where(early, p, 0.0)), -jnp.log(q))
        cumulative /= self.factor
        return self.law._any_quantile(one_minus_exp(cumulative), jnp.exp(-cumulative))

    def _support(self) -> Any:
        return self.law._support()

    def _breakpoints(self) -> Array:
        return self.law._breakpoints()
