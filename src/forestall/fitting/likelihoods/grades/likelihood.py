"""What `fit` needs to know about `GradeProcess` and `Ratings`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._base.input_warnings import warn_of_calendar_years
from ...._base.module import replace
from ...._base.tracing import as_float, is_traced
from ...._runtime.batching import batch_shape
from ...._runtime.jacobians import any_mode
from ....degradation.grades import GradeProcess
from ....degradation.grades.process import as_misreadings, as_moves
from ....laws.edges import regular
from ....records.columns import namespace
from ....records.ratings import Ratings
from ...proportional_rates import ProportionalRates, as_effects
from ...templates import Unknown, Whole, begin, is_unknown, known, template, transform
from ...transforms import Logarithmic
from ..base import Likelihood, average
from . import checks
from .forward import log_likelihood, log_likelihood_to_second_order, process_of
from .limits import check_covariates, check_size
from .transforms import Contrasts, PooledRates, Shares
from .visits import NEW, UNKNOWN, Visits, visits_of

# The search begins with a true grade misread this often.
_FIRST_MISREAD = 0.15
# A transition matrix takes about as long as this many densities, without covariates and with.
_WORK, _COVARIATE_WORK = 16, 128


class GradeLikelihood(Likelihood):
    """For a `GradeProcess`, or for its regression on covariates."""

    def template(self, family: type, records: Ratings, fields: dict[str, Any]) -> Whole:
        fields = dict(fields)
        names = ("coefficients", "reference", "effects")
        regression = {name: fields.pop(name) for name in names if name in fields}
        check_size(len(records.order))
        process = _process_template(records, fields)
        own = len(process.moves) + len(process.misreadings)
        own += len(process.order) * (process.p_first is not None)
        check_size(len(process.order), own)
        checks.warn_of_hidden_mistakes(process, records)
        if records.covariates is None:
            if regression or issubclass(family, ProportionalRates):
                raise ValueError(
                    f"{[*regression, family.__name__][0]} needs Ratings with covariates="
                )
            return Whole(process)
        size = records.covariates.shape[-1]
        effects = as_effects(process, records._names, size, regression.get("effects", "each"))
        check_size(len(process.order), own + len(effects), len(effects))
        coefficients = regression.get("coefficients", Unknown())
        model = ProportionalRates(
            GradeProcess(np.ones(len(process.moves)), process.order, process.moves),
            known(coefficients, np.zeros(len(effects))),
            regression.get("reference", _reference(records)),
            names=records._names,
            effects=effects,
        )
        given = vars(model) | {"baseline": process}
        return Whole(template(ProportionalRates, given | _unknown(coefficients=coefficients)))

    def check(self, whole: Whole, records: Ratings) -> None:
        super().check(whole, records)
        check_size(len(records.order))
        checks.check_match(whole.model, records)
        process = process_of(whole.model)
        if process.start is not None and not is_traced(records):
            warn_of_calendar_years(np.asarray(records.time)[records._used])
        checks.check_histories(process, records)
        model = whole.model
        if isinstance(model, ProportionalRates) and is_unknown(model.coefficients):
            is_single = not batch_shape(records) and np.ndim(model.reference) == 1
            if is_single and not is_traced((model, records)):
                check_covariates(model, records)

    def condensed(self, whole: Whole, records: Ratings | Visits) -> Visits:
        return (
            records if isinstance(records, Visits) else visits_of(process_of(whole.model), records)
        )

    def review(self, model: Any, records: Ratings, undetermined: tuple[str, ...]) -> None:
        if undetermined and not batch_shape((model, records)):
            checks.explain_undetermined(model, records, undetermined)
        if isinstance(model, ProportionalRates):
            spans = _spans(records.covariates, records._used, np.asarray(model.reference))
            checks.warn_of_edges(model, spans[..., model._covariates()])

    def starts(self, whole: Whole, records: Visits) -> list[Whole]:
        model, process = whole.model, process_of(whole.model)
        rates = transform(Logarithmic, _crude_rates(process, records), 0.0, vector=True)
        if isinstance(model, ProportionalRates) and is_unknown(model.coefficients):
            assert records.covariates is not None
            centred = records.covariates - average(records.covariates, records.count)
            unit = 1 / regular(jnp.sqrt(average(centred**2, records.count)))
            span = _spans(records.covariates, records.count > 0, model.reference)
            which = model._covariates()
            contrasts = transform(Contrasts, 0.0, unit[which], span[which], vector=True)
            model = begin(model, coefficients=contrasts)
            acts = as_float(model._acts())
            rates = PooledRates(rates.start, 0 * rates.start, model.coefficients, acts, vector=True)
        size = len(process.order)
        first = (
            records.count * (records.source == UNKNOWN) @ jax.nn.one_hot(records.grade, size) + 1
        )
        rivals = process._places(process.misreadings).sum(axis=2)
        process = begin(
            process,
            rates=rates,
            p_misread=_FIRST_MISREAD / (rivals @ rivals.sum(axis=0)),
            p_first=transform(Shares, first / first.sum(), vector=True),
        )
        is_plain = isinstance(model, GradeProcess)
        return [Whole(process if is_plain else replace(model, baseline=process))]

    def value(self, whole: Whole, records: Visits) -> Array:
        return log_likelihood_to_second_order((whole.model, records))

    def verified(self, whole: Whole, records: Visits) -> Array:
        return any_mode(log_likelihood, whole.model, records)

    def work(self, whole: Whole, records: Visits) -> int:
        return (_WORK if records.covariates is None else _COVARIATE_WORK) * records.gap.shape[-1]


def _process_template(ratings: Ratings, fields: dict[str, Any]) -> GradeProcess:
    """The process with `Unknown` in the fields to estimate. The constructor checks the others."""
    names = [field.name for field in dataclasses.fields(GradeProcess)]
    if stray := [name for name in fields if name not in names]:
        raise TypeError(
            f"GradeProcess has no field {stray[0]!r}. Its fields are {', '.join(names)}"
        )
    if is_unknown(fields.get("start")):
        raise ValueError("start is never estimated. Leave it out if the grade when new is unknown")
    order = tuple(fields.get("order", ratings.order))
    moves = as_moves(order, fields.get("moves"))
    misreadings = as_misreadings(order, given := fields.get("misreadings"))
    if isinstance(given, str):
        misreadings = tuple(pair for pair in misreadings if not set(pair) & set(ratings.exact))
    rates = fields.get("rates", Unknown())
    p_misread = fields.get("p_misread", Unknown() if misreadings else None)
    process = GradeProcess(
        known(rates, np.ones(len(moves))),
        order,
        moves,
        misreadings=misreadings,
        p_misread=known(p_misread, np.zeros(len(misreadings)) if misreadings else None),
        start=fields.get("start"),
        p_first=known(fields.get("p_first"), None),
    )
    needed = checks.needs_p_first(process, ratings)
    if "p_first" in fields and not needed:
        raise ValueError("p_first is for misreadings, where start= does not cover every history")
    p_first = fields.get("p_first", Unknown() if needed else None)
    return template(
        GradeProcess, vars(process) | _unknown(rates=rates, p_misread=p_misread, p_first=p_first)
    )


def _unknown(**fields: Any) -> dict[str, Unknown]:
    return {name: value for name, value in fields.items() if is_unknown(value)}


def _reference(ratings: Ratings) -> Any:
    """The lower value of each covariate that has two, and the mean of any other."""
    values, used, xp = ratings.covariates, ratings._used[..., None], namespace(ratings)
    least = xp.min(values, axis=-2, where=used, initial=np.inf)
    mean = xp.mean(values, axis=-2, where=used)
    return xp.where(_spans(values, ratings._used, least) > 0, least, mean)


def _spans(values: Any, used: Any, reference: Any) -> Any:
    """How far each covariate's one other value lies above the reference, or else 0."""
    xp = namespace(values, used, reference)
    above = xp.where(used[..., None], values - reference[..., None, :], 0.0)
    span = above.max(axis=-2)
    return xp.where(((above == 0) | (above == span[..., None, :])).all(axis=-2), span, 0.0)


def _crude_rates(process: GradeProcess, visits: Visits) -> Array:
    """Departures from each grade per time spent in it, shared out by where units were seen next."""
    size, places = len(process.order), process._places(process.moves)
    before = jax.nn.one_hot(jnp.where(visits.source == NEW, 0, visits.source), size, axis=0)
    pairs = (before * visits.count) @ jax.nn.one_hot(visits.grade, size) * (1 - np.eye(size))
    exposure, departures = before @ (visits.count * visits.gap), pairs.sum(axis=1)
    # One more departure, after a typical stay, gives a rate to a grade that is seldom seen.
    stay = regular(exposure.sum()) / (departures.sum() + 1)
    shares = (pairs + 0.5) * places.sum(axis=0)
    shares /= regular(shares.sum(axis=1, keepdims=True))
    return jnp.tensordot(places, ((departures + 1) / (exposure + stay))[:, None] * shares)
