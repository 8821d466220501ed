"""The likelihood of censored and truncated lifetimes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.batching import batch_shape
from ..._numerics.module import replace
from ..._numerics.special import log_one_minus_exp
from ...laws import Law, Uniform
from ...laws.edges import regular
from ..records.columns import Column
from ..records.lifetimes import Kinds, Lifetimes
from ..regression import AcceleratedLife, Regression
from ..templates import Whole, begin, template, transform
from ..transforms import Folded
from .base import Likelihood, average, in_blocks
from .law_starts import Pilot, law_starts

_BLOCK = 1 << 12


def _log_probabilities(law: Law, lower: Array, upper: Array, entry: Array, kinds: Kinds) -> Array:
    """Each row's log of P(lower < T ≤ upper | T > entry), or of the density if the two meet."""
    bounded = upper < jnp.inf
    # A unit that was seen working at entry cannot have failed before, whatever `lower` says.
    lower = jnp.maximum(lower, entry) if kinds.truncated else lower
    value = survived = _log_survival(law, lower)
    if kinds.interval:
        wide = bounded & (lower < upper)
        drop = survived - law.logsf(jnp.where(wide, upper, lower))
        possible = wide & (survived > -jnp.inf)
        value += jnp.where(possible, log_one_minus_exp(jnp.where(possible, drop, 1.0)), 0.0)
    if kinds.exact:
        value = jnp.where(lower == upper, law.logpdf(lower), value)
    return value - _log_survival(law, entry) if kinds.truncated else value


def _log_survival(law: Law, age: Array) -> Array:
    # A bound of 0 says nothing, so a law's mass below 0 counts as failure at 0.
    return jnp.where(age > 0, law.logsf(age), 0.0)


class LifetimeLikelihood(Likelihood):
    """For a law, or for a regression on covariates."""

    def template(self, family: type, records: Lifetimes, fields: dict[str, Any]) -> Whole:
        if records.covariates is None and not issubclass(family, Regression):
            return Whole(template(family, fields))
        if not issubclass(family, Regression):
            family, fields = AcceleratedLife, {"baseline": template(family, fields)}
        if records.covariates is None:
            raise ValueError(f"{family.__name__} needs Lifetimes with covariates=")
        weights = records.count[..., None]
        centre = (weights * records.covariates).sum(axis=-2) / weights.sum(axis=-2)
        return Whole(template(family, fields, reference=centre, names=records._names))

    def check(self, whole: Whole, records: Lifetimes) -> None:
        super().check(whole, records)
        model = whole.model
        if isinstance(model, Regression) != (records.covariates is not None):
            raise ValueError(
                "covariates need AcceleratedLife or ProportionalHazards, and vice versa"
            )
        if records.covariates is None:
            return
        if None not in (model.names, records._names) and model.names != records._names:
            raise ValueError(f"the model's covariates are {model.names}, got {records._names}")
        for name in ("coefficients", "reference"):
            shape = getattr(getattr(model, name), "shape", records.covariates.shape)
            if shape[-1:] != records.covariates.shape[-1:]:
                raise ValueError(f"{name} needs one entry for each covariate, got shape {shape}")

    def explain_failure(self, whole: Whole, records: Lifetimes) -> None:
        if batch_shape((whole, records)) or not np.any(records.count * (records.upper > 0)):
            return
        law = whole.model.baseline if isinstance(whole.model, Regression) else whole.model
        Column("upper", None).refuse(
            (records.upper == 0) & (records.count > 0),
            f"a failure at age 0, with which {type(law).__name__} has no maximum likelihood. Give "
            "it as an interval from 0 to a later age, or fit a law whose density at 0 is positive "
            "and finite, such as Exponential",
        )

    def starts(self, whole: Whole, records: Lifetimes) -> list[Whole]:
        entry = records.entry if records._kinds.truncated else None
        lower = jnp.maximum(records.lower, records.entry)
        pilot = Pilot.of(lower, records.upper, records.count, entry)
        model = whole.model
        if isinstance(model, Uniform):
            return [Whole(_around_the_data(model, records, pilot))]
        if records.covariates is None:
            return [Whole(law) for law in law_starts(model, pilot)]
        centred = records.covariates - average(records.covariates, records.count)
        unit = 1 / regular(jnp.sqrt(average(centred**2, records.count)))
        model = begin(model, coefficients=(jnp.zeros_like(unit), unit))
        return [Whole(replace(model, baseline=law)) for law in law_starts(model.baseline, pilot)]

    def value(self, whole: Whole, records: Lifetimes) -> Array:
        def rows(columns: tuple[Any, ...]) -> Array:
            *ages, covariates = columns
            law = whole.model if covariates is None else whole.model._at(covariates)
            return _log_probabilities(law, *ages, kinds=records._kinds)

        columns = records.lower, records.upper, records.entry, records.covariates
        return in_blocks(rows, columns, _BLOCK, weights=records.count)

    def work(self, whole: Whole, records: Lifetimes) -> int:
        return records.lower.shape[-1]

    def is_smooth(self, whole: Whole) -> bool:
        return not isinstance(whole.model, Uniform)

    def has_corners(self, whole: Whole, records: Lifetimes) -> bool:
        return records._kinds.interval and not self.is_smooth(whole)


def _around_the_data(law: Uniform, records: Lifetimes, pilot: Pilot) -> Uniform:
    """The ends of a uniform law can come as close as the first failure and the last survivor."""
    seen = records.count > 0
    last = jnp.max(jnp.where(seen, records.lower, 0.0))
    first = jnp.min(jnp.where(seen & (records.upper < jnp.inf), records.upper, last))
    reach = pilot.mean * pilot.cv
    low, high = transform(Folded, first - reach, first), transform(Folded, last + reach, last)
    return begin(law, low=low, high=high)
