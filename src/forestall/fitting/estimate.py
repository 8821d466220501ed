"""`fit`, and the ranking of its results."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.batching import map_batch
from .._numerics.derivatives import isolate
from .._numerics.module import is_valid, replace
from .._numerics.programs import library_settings
from .._numerics.status import Status, first_status
from .._numerics.tracing import compiled
from .._numerics.trees import stack, take
from .charts import Chart, charts_of, entries, place
from .corners import maximise_by_values
from .likelihoods.catalogue import likelihood_for
from .likelihoods.law_starts import has_mixture
from .newton import Maximum, maximise, refine
from .records.columns import on_host
from .result import Fit
from .templates import Whole, has_unknown, unwrap, with_charts

# A batch is cut into chunks of about this many rows, which stay in the cache.
_ROWS = 1 << 13


def fit(family: Any, records: Any, /, **fields: Any) -> Fit[Any]:
    """Estimate a law, a process or a model from records, by maximum likelihood.

    No starting values are needed. It runs under `jit` and `vmap`, a batch of data sets gives a
    batch of fits, and the result is differentiable in the records.

    Args:
        family: A class: a law for `Lifetimes`, a process or `WeibullWear` for `Readings`, and
            `DelayTime` or `Plant` for a `MaintenanceLog`.
        records: The data.
        **fields: Fields of `family`. A number or an instance is held, a class is estimated, and
            so is a field given as `Unknown()`. Fields without a default are estimated unless
            held. With `Readings`, `noise=Normal` estimates a measurement error too.

    Example:
        >>> records = Lifetimes.censored([3, 7, 8, 12, 14], [1, 1, 1, 1, 0], [1, 1, 1, 1, 250])
        >>> fit(Weibull, records).model
        >>> fit(Weibull, records, shape=2.0).confidence_interval()
    """
    family, fields = unwrap(family, fields)
    likelihood = likelihood_for(family, records)
    host = on_host(records)
    whole = likelihood.template(family, host, fields)
    likelihood.check(whole, host)
    if not has_unknown(whole):
        raise ValueError("every field is held, so nothing is left to fit: call log_likelihood")
    return _fit(whole, nameless(records))


def log_likelihood(model: Any, records: Any, *, noise: Any = None) -> Array:
    """The log-likelihood that `fit` maximises, as a JAX function of the model and the records.

    Batches of models and of data sets broadcast together. An invalid element gives NaN, and so
    does one whose integrals do not converge.

    Args:
        model: An instance of any class that `fit` takes.
        records: `Lifetimes`, `Readings` or a `MaintenanceLog`.
        noise: For `Readings`, the `Normal` law of the measurement error.

    Example:
        >>> jax.grad(log_likelihood)(Weibull(1.5, 300.0), records)
    """
    if isinstance(model, type):
        raise TypeError(f"log_likelihood takes an instance, got the class {model.__name__}")
    whole = Whole(model, noise)
    likelihood_for(type(model), records).check(whole, on_host(records))
    return _log_likelihood(whole, nameless(records))


def rank(fits: Iterable[Fit[Any]]) -> list[Fit[Any]]:
    """Sort fits to the same records by AIC: the best first, and those that failed last.

    Example:
        >>> best, *others = rank(fit(law, records) for law in (Weibull, LogNormal, Gamma))
    """
    fits = list(fits)
    if any(np.ndim(fitted.log_likelihood) for fitted in fits):
        raise ValueError("rank takes single fits: for batches, compare their aic arrays")
    return sorted(fits, key=lambda fitted: float(fitted.aic) if fitted.status.ok else np.inf)


def nameless(records: Any) -> Any:
    """The records without the units' names, which are static: other names would compile again."""
    return replace(records, units=None) if hasattr(records, "units") else records


def _chunk(whole: Whole, records: Any) -> int:
    work = likelihood_for(type(whole.model), records).work(whole, records)
    return max(1, min(256, _ROWS // work))


@compiled
def _log_likelihood(whole: Whole, records: Any) -> Array:
    likelihood = likelihood_for(type(whole.model), records)

    def element(whole: Whole, records: Any) -> Array:
        valid = is_valid((whole, records)) & likelihood.accepts(whole, records)
        whole, records = isolate((whole, records), valid)
        return jnp.where(valid, likelihood.verified(whole, records), jnp.nan)

    return map_batch(element, whole, records, chunk=_chunk(whole, records))


class _Estimate(NamedTuple):
    charts: list[Chart]
    maximum: Maximum
    covariance: Array


@compiled
def _fit(whole: Whole, records: Any) -> Fit[Any]:
    charts, maximum, covariance = map_batch(_estimate, whole, records, chunk=_chunk(whole, records))
    charted = with_charts(whole, charts)
    fitted = place(charted, maximum.point)
    return Fit(
        model=fitted.model,
        noise=fitted.noise,
        covariance=covariance,
        log_likelihood=maximum.value,
        status=maximum.status,
        names=_names(charted),
        _values=entries(charts, maximum.point),
        _undetermined=maximum.undetermined,
        _charted=charted,
        _point=maximum.point,
        _point_covariance=maximum.covariance,
    )


def _names(charted: Whole) -> tuple[str, ...]:
    names = []
    for path, chart, _ in charts_of(charted):
        name = jax.tree_util.keystr(path).removeprefix(".model").lstrip(".")
        labels = range(chart.start.shape[-1])
        if name == "coefficients":
            labels = charted.model.names or labels
        names += [f"{name}[{label}]" for label in labels] if chart.vector else [name]
    return tuple(names)


def _estimate(whole: Whole, records: Any) -> _Estimate:
    """One data set's fit, with NaN wherever it failed."""
    charts, maximum = _search((whole, records))
    point, spread = (
        jnp.where(maximum.status.ok, value, jnp.nan)
        for value in (maximum.point, maximum.covariance)
    )
    slopes = jax.jacfwd(functools.partial(entries, charts))(point)
    covariance = slopes @ spread @ slopes.T
    least = jnp.concatenate(
        [
            chart.least_variance(point[own], jnp.diag(spread)[own])
            for _, chart, own in charts_of(charts)
        ]
    )
    covariance += jnp.diag(jnp.maximum(least - jnp.diag(covariance), 0.0))
    undetermined = [
        maximum.undetermined[own]
        if chart.size == chart.start.size
        else jnp.full(chart.start.shape, maximum.undetermined[own].any())
        for _, chart, own in charts_of(charts)
    ]
    value = jnp.where(maximum.status.ok, maximum.value, jnp.nan)
    maximum = Maximum(point, value, spread, maximum.status, jnp.concatenate(undetermined))
    return _Estimate(charts, maximum, covariance)


def _objective(value: Any, whole: Whole, records: Any, charts: list[Chart]) -> Any:
    return lambda point: value(place(with_charts(whole, charts), point), records)


@eqx.filter_custom_jvp
def _search(problem: tuple[Whole, Any]) -> tuple[list[Chart], Maximum]:
    whole, records = problem
    likelihood = likelihood_for(type(whole.model), records)
    starts = [[chart for _, chart, _ in charts_of(s)] for s in likelihood.starts(whole, records)]
    size = sum(chart.size for chart in starts[0])

    def climb(charts: list[Chart]) -> Maximum:
        objective = _objective(likelihood.value, whole, records, charts)
        if not likelihood.is_smooth(whole):
            return maximise_by_values(objective, size)
        return maximise(objective, size, likelihood.error(whole, records))

    if len(starts) == 1:
        charts, maximum = starts[0], climb(starts[0])
    else:
        stacked = stack(starts)
        maxima = jax.lax.map(climb, stacked)
        # A search that ran away must be clearly higher to overrule a proper maximum.
        margin = 1e6 if has_mixture(whole) else 0.01
        best = jnp.argmax(maxima.value + margin * maxima.status.ok)
        charts, maximum = take((stacked, maxima), best)

    fitted = place(with_charts(whole, charts), maximum.point)
    # Held fields are checked in the starting model, unless the records gave no start.
    begun = place(with_charts(whole, charts), jnp.zeros(size))
    startless = ~jnp.isfinite(entries(charts, jnp.zeros(size))).all()
    valid = is_valid(records) & (is_valid(begun) | startless) & likelihood.accepts(whole, records)
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (~maximum.status.ok, maximum.status),
        (~is_valid(fitted), Status.NO_MAXIMUM),
        (~likelihood.is_resolved(fitted, records, maximum.value), Status.NOT_CONVERGED),
    )
    return charts, maximum._replace(status=status, undetermined=maximum.undetermined & valid)


@_search.def_jvp
@library_settings()
def _search_jvp(primals: Any, tangents: Any) -> Any:
    """Differentiate the condition for a maximum, not the iterations that led to it."""
    found = _search(jax.lax.stop_gradient(*primals))
    charts, maximum = found

    def moved(problem: tuple[Whole, Any]) -> Any:
        whole, records = isolate(problem, maximum.status.ok)
        likelihood = likelihood_for(type(whole.model), records)
        if not likelihood.is_smooth(whole):
            raise TypeError(
                f"a fit of {type(whole.model).__name__} has no derivative in the records"
            )
        return refine(_objective(likelihood.verified, whole, records, charts), maximum.point)

    (point, value, covariance), slopes = eqx.filter_jvp(moved, primals, tangents)
    still = jax.tree.map(
        lambda leaf: jnp.zeros_like(leaf) if eqx.is_inexact_array(leaf) else None, found
    )
    moving = dict(zip(("point", "value", "covariance"), slopes, strict=True))
    maximum = maximum._replace(point=point, value=value, covariance=covariance)
    return (charts, maximum), (still[0], still[1]._replace(**moving))
