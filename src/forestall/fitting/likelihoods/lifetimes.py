"""The likelihood of censored and truncated lifetimes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.input_warnings import warn
from ..._base.module import replace
from ..._base.tracing import by_precision
from ..._numerics.special import log_one_minus_exp, log_or_minus_inf
from ..._numerics.tanh_sinh import NODES, Nodes, settle
from ..._runtime.batching import batch_shape
from ..._runtime.jacobians import any_mode
from ...laws import CompetingRisks, Exponential, Law, Shifted, Uniform
from ...laws.edges import regular
from ...records.columns import Column, on_host
from ...records.lifetimes import Lifetimes
from ...records.modes import check_modes, possible_modes
from ..regression import AcceleratedLife, Regression
from ..templates import Whole, begin, is_unknown, template
from .base import Likelihood, average, in_blocks
from .law_starts import estimated
from .life_starts import Lives, life_starts, mode_starts, uniform_start
from .unfailed import bound_term, unfailed_levels

_BLOCK = 1 << 12


def _log_probabilities(law: Any, rows: Lifetimes) -> Array:
    """Each row's log of P(lower < T ≤ upper), or of the density if the two meet, given that T lies
    between the entry and the right truncation."""
    kinds, upper = rows._kinds, rows.upper
    possible = _possible_modes(law, rows)
    # A unit that was seen working at entry cannot have failed before, whatever `lower` says.
    lower = jnp.maximum(rows.lower, rows.entry) if kinds.truncated else rows.lower
    value = survived = _log_survival(law, lower)
    if kinds.interval and possible is not None:
        value += _log_failure_by(law, possible, lower, upper, survived)
    elif kinds.interval:
        value += _log_failure(law, lower, upper, survived)
    if kinds.exact:
        density = law.logpdf(lower) if possible is None else law._log_density_of(possible, lower)
        value = jnp.where(lower == upper, density, value)
    entered = _log_survival(law, rows.entry) if kinds.truncated else 0.0
    if rows.right_truncation is not None:
        value -= _log_failure(law, rows.entry, rows.right_truncation, entered)
    return value - entered


def _log_failure(law: Law, start: Array, end: Array, survived: Array | float) -> Array:
    """The log of P(T ≤ end | T > start), and 0 unless `end` is finite and after `start`."""
    wide = (start < end) & (end < jnp.inf)
    drop = survived - law.logsf(jnp.where(wide, end, start))
    possible = wide & (survived > -jnp.inf)
    return jnp.where(possible, log_one_minus_exp(jnp.where(possible, drop, 1.0)), 0.0)


def _log_failure_by(
    law: CompetingRisks, possible: Array, start: Array, end: Array, survived: Array
) -> Array:
    """Like `_log_failure`, for a failure of one of the `possible` modes. That needs an integral."""
    wide = (start < end) & (end < jnp.inf) & (survived > -jnp.inf)
    end = jnp.where(wide, end, start)
    jumps = jnp.zeros((0, 1)) if batch_shape(law) else law.density_breakpoints()[:, None]
    edges = jnp.concatenate([start[None], jnp.clip(jnp.sort(jumps, axis=0), start, end), end[None]])
    low, width = edges[:-1], jnp.diff(edges, axis=0)

    def weighted_sum(nodes: Nodes) -> Array:
        # Squaring brings the nodes close enough to a pole of the density at the start.
        share, weight = (x[:, None, None] for x in (nodes.left**2, 2 * nodes.left * nodes.weight))
        age = low + width * share
        density = law._log_density_of(possible, age) - survived
        return jnp.sum(weight * width * jnp.exp(jnp.where(age > low, density, -jnp.inf)), (0, 1))

    chance = settle(weighted_sum, jnp.where(wide, 0.0, 1.0))
    return log_or_minus_inf(chance)


def _possible_modes(law: Any, records: Lifetimes) -> Array | None:
    if not counts_modes(law, records):
        return None
    return possible_modes(records._mode, records._suspects, law._modes)  # pyright: ignore[reportArgumentType]


def counts_modes(model: Any, records: Any) -> bool:
    """Whether the likelihood is that of the modes as well as of the ages."""
    return isinstance(_baseline(model), CompetingRisks) and records._mode is not None


def _baseline(model: Any) -> Any:
    return model.baseline if isinstance(model, Regression) else model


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
        model = template(family, fields, reference=centre, names=records._names)
        if unfailed := unfailed_levels(model, records):
            warn(
                f"nothing failed with {' or '.join(level.name for level in unfailed)}, so the life "
                "there has no estimate. The fit gives it the 63 % lower bound (Weibayes), which is "
                "short if those units are few or young. The other levels' laws are not affected"
            )
        return Whole(model, unfailed=unfailed)

    def check(self, whole: Whole, records: Lifetimes) -> None:
        super().check(whole, records)
        model = whole.model
        if isinstance(model, Regression) != (records.covariates is not None):
            raise ValueError(
                "covariates need AcceleratedLife or ProportionalHazards, and vice versa"
            )
        if counts_modes(model, records):
            check_modes(records._suspects, _baseline(model)._modes)
        elif records._mode is not None and estimated(model, CompetingRisks):
            raise ValueError(
                "mode= needs CompetingRisks as the outermost law. Put LimitedFailure or Shifted "
                "inside its components, or leave the modes out"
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
        law = _baseline(whole.model)
        if isinstance(whole.model, Shifted) and not is_unknown(by := whole.model.by):
            early = (records.upper <= on_host(by)) & (records.count > 0)
            Column("upper", None).refuse(early, "this failure is not after by={:g}", on_host(by))
        Column("upper", None).refuse(
            (records.upper == 0) & (records.count > 0),
            f"a failure at age 0, with which {type(law).__name__} has no maximum likelihood. Give "
            "it as an interval from 0 to a later age, or fit a law whose density at 0 is positive "
            "and finite, such as Exponential",
        )

    def review(self, model: Any, records: Lifetimes, undetermined: tuple[str, ...]) -> None:
        blamed = {name.rpartition(".")[2] for name in undetermined}
        if blamed == {"by"} and not batch_shape(model):
            warn(
                "these records give Shifted no maximum likelihood. With a shape below 1, the "
                "likelihood is unbounded as the threshold nears the first failure. Hold the "
                "threshold, as in by=0.0, or use law=Exponential for a shape of exactly 1"
            )

    def starts(self, whole: Whole, records: Lifetimes) -> list[Whole]:
        entry = records.entry if records._kinds.truncated else None
        lives = Lives(
            jnp.maximum(records.lower, records.entry), records.upper, records.count, entry
        )
        model, law = whole.model, _baseline(whole.model)
        if isinstance(model, Uniform):
            return [Whole(uniform_start(model, lives._replace(lower=records.lower)))]
        capped, possible = not isinstance(model, AcceleratedLife), _possible_modes(law, records)
        if possible is None:
            laws = life_starts(law, lives, capped=capped)
        else:
            masked = any(len(names) != 1 for names in records._suspects or [()])
            laws = mode_starts(law, lives, possible, masked=masked, capped=capped)
        if records.covariates is None:
            return [Whole(law) for law in laws]
        centred = records.covariates - average(records.covariates, records.count)
        unit = 1 / regular(jnp.sqrt(average(centred**2, records.count)))
        model = begin(model, coefficients=(jnp.zeros_like(unit), unit))
        return [Whole(replace(model, baseline=law)) for law in laws]

    def value(self, whole: Whole, records: Lifetimes) -> Array:
        def terms(rows: Lifetimes) -> Array:
            law = whole.model if rows.covariates is None else whole.model._at(rows.covariates)
            return _log_probabilities(law, rows)

        if not whole.unfailed:
            return in_blocks(terms, records, _BLOCK, weights=records.count)
        each = records.count * jnp.where(records.count > 0, in_blocks(terms, records, _BLOCK), 0.0)
        return each.sum() + bound_term(whole.unfailed, records, each)

    def verified(self, whole: Whole, records: Lifetimes) -> Array:
        if _integrates(whole, records):
            return any_mode(self.value, whole, records)
        return self.value(whole, records)

    def error(self, whole: Whole, records: Lifetimes) -> Array:
        if _integrates(whole, records):
            return by_precision(1e-8, 1e-5) * records._size()
        return super().error(whole, records)

    def work(self, whole: Whole, records: Lifetimes) -> int:
        return records.lower.shape[-1] * (NODES if _integrates(whole, records) else 1)

    def is_smooth(self, whole: Whole) -> bool:
        return not isinstance(whole.model, Uniform)

    def has_derivative(self, whole: Whole) -> bool:
        ends_on_a_failure = any(isinstance(law.law, Exponential) for law in thresholds(whole))
        return self.is_smooth(whole) and not ends_on_a_failure

    def has_corners(self, whole: Whole, records: Lifetimes) -> bool:
        return records._kinds.interval and not self.is_smooth(whole)


def _integrates(whole: Whole, records: Lifetimes) -> bool:
    return records._kinds.interval and counts_modes(whole.model, records)


def thresholds(whole: Whole) -> list[Shifted]:
    """The laws of a template whose threshold is estimated."""
    return [law for law in estimated(whole, Shifted) if is_unknown(law.by)]
