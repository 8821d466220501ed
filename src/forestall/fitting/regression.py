"""Laws that depend on covariates, and processes that depend on temperature."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._base.module import FINITE, POSITIVE, VECTOR, Condition, Module, replace
from .._base.tracing import as_float
from .._numerics.special import one_minus_exp
from .._runtime.programs import compiled
from ..degradation import (
    ConstantRate,
    GammaProcess,
    InverseGaussianProcess,
    LinearPath,
    NormalTrend,
    PowerStress,
    WienerProcess,
)
from ..degradation.linear import Scaled
from ..laws import (
    CompetingRisks,
    Exponential,
    Gamma,
    Law,
    LimitedFailure,
    LogLogistic,
    LogNormal,
    Normal,
    Shifted,
    Weibull,
)
from ..laws.edges import cumulative_hazard_at
from ..records.covariates import covariate_values
from ..records.repairs import is_of_repairs, note_repairs


class Regression(Module):
    """A `baseline` law, changed by the factor `exp(coefficients · (x − reference))`."""

    baseline: Law
    coefficients: Array = eqx.field(converter=as_float, metadata=FINITE | VECTOR)
    reference: Array = eqx.field(converter=as_float, metadata=FINITE | VECTOR)
    names: tuple[str, ...] | None = eqx.field(default=None, static=True, kw_only=True)

    @abc.abstractmethod
    def _changed(self, factor: Array) -> Law:
        """The baseline under a factor."""

    @compiled
    def _at(self, covariates: Array) -> Law:
        return self._changed(
            jnp.exp(jnp.sum(self.coefficients * (covariates - self.reference), -1))
        )

    def at(self, covariates: Any) -> Law:
        """The law of units with these covariates, which plugs into any model.

        Args:
            covariates: A mapping or a data frame with the names used in the fit, or an array
                whose last axis runs over the covariates. Several rows give a batch of laws.
                A covariate that was text takes its levels by name.

        Returns:
            A batch of laws, with one for each row.
        """
        law = self._at(covariate_values(self.names, self.coefficients.shape[-1], covariates))
        return note_repairs(law, is_of_repairs(self))


class AcceleratedLife(Regression):
    """Covariates scale time: a life is the baseline's times `exp(coefficients · (x − reference))`.

    A positive coefficient lengthens life. `fit` sets `reference` to the mean covariates.

    Attributes:
        baseline: The law at the reference values of the covariates.
        coefficients: One for each covariate.
        reference: The covariates at which the baseline holds.
        names: The covariates' names, by which `at` reads a table.

    Examples:
        >>> records = Lifetimes.censored([9, 7, 8, 4], covariates={"load": [1, 1, 2, 2]})
        >>> fitted = fit(AcceleratedLife, records, baseline=Weibull)
        >>> fitted.model.at({"load": 1.2}).mean()
    """

    def _changed(self, factor: Array) -> Law:
        return _stretched(self.baseline, factor)


class ProportionalHazards(Regression):
    """Covariates scale the baseline's hazard by `exp(coefficients · (x − reference))`.

    A positive coefficient shortens life. `fit` sets `reference` to the mean covariates.

    Attributes:
        baseline: The law at the reference values of the covariates.
        coefficients: One for each covariate.
        reference: The covariates at which the baseline holds.
        names: The covariates' names, by which `at` reads a table.

    Examples:
        >>> records = Lifetimes.censored([9, 7, 8, 4], covariates={"load": [1, 1, 2, 2]})
        >>> fitted = fit(ProportionalHazards, records, baseline=Weibull)
        >>> fitted.model.at({"load": 1.2}).mean()
    """

    def _changed(self, factor: Array) -> Law:
        law = self.baseline
        if isinstance(law, CompetingRisks):
            return law._with_laws(ScaledHazard(part, factor) for part in law._laws)
        return ScaledHazard(law, factor)


class Arrhenius(Module):
    """A process that runs faster by `exp(activation * (1 / reference − 1 / T))` at temperature T.

    `fit` returns this for readings with a temperature.

    Attributes:
        process: The process at the `reference` temperature.
        activation: The activation energy over Boltzmann's constant, in kelvin. 1 eV is 11,604.5.
        reference: In kelvin. `fit` sets it to the harmonic mean over the readings.

    Examples:
        >>> Arrhenius(GammaProcess(2.0, 10.0), activation=4000.0, reference=400.0).at(323.15)
    """

    process: Any
    activation: Array = eqx.field(converter=as_float, metadata=FINITE)
    reference: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def _factor(self, temperature: Array) -> Array:
        return jnp.exp(self.activation * (1 / self.reference - 1 / temperature))

    def at(self, temperature: ArrayLike) -> Any:
        """The process at a constant temperature, in kelvin.

        Args:
            temperature: In kelvin.

        Returns:
            A process, with the batch axes of `temperature`.
        """
        temperature = as_float(temperature)
        self._require(Condition("at: temperature", temperature, temperature > 0, "above 0 kelvin"))
        return self._at(temperature)

    @compiled
    def _at(self, temperature: Array) -> Any:
        process = self.process
        factor = jnp.where(temperature > 0, self._factor(temperature), jnp.nan)
        if isinstance(process, GammaProcess):
            return replace(process, shape_rate=process.shape_rate * factor)
        if isinstance(process, InverseGaussianProcess):
            return replace(process, drift=process.drift * factor)
        if isinstance(process, WienerProcess):
            return replace(process, drift=process.drift * factor, sigma=process.sigma * factor**0.5)
        if isinstance(process, LinearPath):
            return replace(process, slope=_stretched(process.slope, factor))
        if isinstance(process, NormalTrend) and isinstance(
            process.trend, ConstantRate | PowerStress
        ):
            return replace(process, trend=replace(process.trend, rate=process.trend.rate * factor))
        raise TypeError(f"Arrhenius cannot change the speed of a {type(process).__name__}")


def _stretched(law: Law, factor: Array) -> Law:
    """The law of `factor` times a draw, in the same family where that is simple."""
    if type(law) in (Exponential, Gamma, LogLogistic, Weibull):
        return replace(law, scale=law.scale * factor)  # pyright: ignore[reportAttributeAccessIssue]
    if type(law) is Normal:
        return replace(law, loc=law.loc * factor, scale=law.scale * factor)
    if type(law) is LogNormal:
        return replace(law, mu=law.mu + jnp.log(factor))
    if isinstance(law, CompetingRisks):
        return law._with_laws(_stretched(part, factor) for part in law._laws)
    if isinstance(law, Shifted | LimitedFailure):
        law = replace(law, law=_stretched(law.law, factor))
        return replace(law, by=law.by * factor) if isinstance(law, Shifted) else law
    return ScaledLife(law, factor)


class ScaledLife(Scaled):
    """The law of a positive `factor` times a life."""

    @property
    def signed(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.law.signed

    def _restricted_mean(self, t: Array) -> Array:
        return self.times_factor(self.law.restricted_mean(self._reduced(t)))


class ScaledHazard(Law):
    """The law with `factor` times the hazard of `law`."""

    law: Law
    factor: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    @property
    def signed(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.law.signed

    def _logsf(self, t: Array) -> Array:
        log_survival = self.law.logsf(t)
        alive = log_survival > -jnp.inf
        return jnp.where(alive, jnp.where(alive, log_survival, 0.0) * self.factor, -jnp.inf)

    def _logpdf(self, t: Array) -> Array:
        log_survival = self.law.logsf(t)
        alive = log_survival > -jnp.inf
        change = jnp.log(self.factor) + (self.factor - 1) * jnp.where(alive, log_survival, 0.0)
        return jnp.where(alive, self.law.logpdf(t) + change, -jnp.inf)

    def _quantile(self, p: Array, q: Array) -> Array:
        cumulative = cumulative_hazard_at(p, q) / self.factor
        return self.law._any_quantile(one_minus_exp(cumulative), jnp.exp(-cumulative))

    def support_bounds(self) -> Any:
        return self.law.support_bounds()

    def density_breakpoints(self) -> Array:
        return self.law.density_breakpoints()
