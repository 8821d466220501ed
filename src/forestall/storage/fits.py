"""Records and fits, whose attributes are not their constructors' arguments."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._base.module import replace, unchecked
from .._base.status import Status
from .._base.tracing import as_float
from ..fitting.likelihoods.catalogue import likelihood_for
from ..fitting.padding import padded, with_whole_batch
from ..fitting.result import Fit
from ..fitting.templates import Whole, without_starts
from ..fitting.transforms import Transform, transforms_of
from ..records.histories import Histories
from ..records.lifetimes import Lifetimes
from .vocabulary import parameters_of


def arguments_of(value: Any) -> dict[str, Any]:
    """What is stored of an object from `fitting`."""
    if isinstance(value, Fit):
        return _fit_arguments(value)
    # Records have turned their dates into ages, and keep no `time_unit` or `origin`.
    names = [name for name in parameters_of(type(value)) if hasattr(value, name)]
    arguments = {name: getattr(value, name) for name in names}
    return arguments | (value._as_given() if hasattr(value, "_as_given") else {})


def _fit_arguments(fitted: Fit[Any]) -> dict[str, Any]:
    whole = fitted._transformed
    return {
        "model": fitted.model,
        "noise": fitted.noise,
        "status": fitted.status,
        "log_likelihood": fitted.log_likelihood,
        "names": fitted.names,
        "estimates": fitted._values,
        "covariance": fitted.covariance,
        "undetermined": fitted._undetermined,
        "own_levels": whole.own_levels,
        "mean_level": whole.mean_level,
        "scales": {_field(path): scale for path, scale, _ in transforms_of(whole)},
        "scaled_estimates": fitted._point,
        "scaled_covariance": fitted._point_covariance,
        "records": _unpadded(fitted._records),
    }


def fit_from(
    model: Any,
    noise: Any,
    status: Status,
    log_likelihood: Array,
    names: tuple[str, ...],
    estimates: Array,
    covariance: Array,
    undetermined: Array,
    own_levels: Array | None,
    mean_level: bool,
    scales: dict[str, Transform],
    scaled_estimates: Array,
    scaled_covariance: Array,
    records: Any,
) -> Fit[Any]:
    """The fit that `arguments_of` took apart."""
    likelihood_for(type(model), records)
    records = _with_covariates_of(model, records)
    whole = unchecked(Whole, model=model, noise=noise, own_levels=own_levels, mean_level=mean_level)
    whole = jax.tree.map_with_path(lambda path, leaf: scales.get(_field(path), leaf), whole)
    placed = transforms_of(whole)
    if not placed or {_field(path) for path, _, _ in placed} != set(scales):
        raise ValueError("the scales are not those of the model's fields")
    batch, count, size = status.code.shape, len(names), placed[-1][2].stop
    shapes = [
        (log_likelihood, ()),
        (estimates, (count,)),
        (covariance, (count, count)),
        (undetermined, (count,)),
        (scaled_estimates, (size,)),
        (scaled_covariance, (size, size)),
    ]
    if any(getattr(array, "shape", None) != batch + own for array, own in shapes):
        raise ValueError("the arrays do not have one entry for each estimate")
    return Fit(
        model=model,
        noise=noise,
        covariance=covariance,
        log_likelihood=as_float(log_likelihood),
        status=status,
        names=names,
        _values=estimates,
        _undetermined=undetermined,
        _transformed=whole,
        _point=scaled_estimates,
        _point_covariance=scaled_covariance,
        _records=with_whole_batch(padded(without_starts(whole), records)),
    )


def _with_covariates_of(model: Any, records: Any) -> Any:
    """The records with their covariates in the model's order, which a sorted file may have lost."""
    names = getattr(model, "names", None)
    if not (names and isinstance(records, Lifetimes) and records._names == tuple(sorted(names))):
        return records
    places = [sorted(names).index(name) for name in names]
    matrix = as_float(np.asarray(records.covariates)[..., places])
    return replace(records, covariates=matrix, _names=names)


def _field(path: Any) -> str:
    return jax.tree_util.keystr(path).lstrip(".")


def _unpadded(records: Any) -> Any:
    """The records without the rows of no weight at their end."""
    kept = np.asarray(records._used if isinstance(records, Histories) else records.count > 0)
    rows, axis = np.nonzero(kept)[-1].max(initial=0) + 1, kept.ndim - 1
    return jax.tree.map(lambda column: np.asarray(column).take(np.arange(rows), axis), records)
