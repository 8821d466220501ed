"""`fit`, and the ranking of its results."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.input_warnings import warn
from .._base.module import is_valid, replace
from .._base.status import Status, first_status
from .._base.tracing import is_traced
from .._runtime.batching import map_batch
from .._runtime.derivatives import isolate
from .._runtime.programs import compiled
from ..laws import Law
from ..records.columns import on_host
from ..records.readings import Readings
from . import weibayes
from .likelihoods.catalogue import Fittable, Records, chunk_for, likelihood_for
from .likelihoods.levels import typical_start, with_initial
from .likelihoods.lifetimes import counts_modes
from .newton import Maximum
from .padding import padded, with_whole_batch
from .result import Fit, ModelT
from .search import search
from .templates import Whole, has_unknown, unwrap, with_transforms
from .transforms import Transform, entries, place, transforms_of


def fit(
    family: type[ModelT] | functools.partial[ModelT], records: Records, /, **fields: Any
) -> Fit[ModelT]:
    r"""Estimate a law, a process or a model from records, by maximum likelihood.

    No starting values are needed. It runs under `jit` and `vmap`, a batch of data sets gives a
    batch of fits, and the result is differentiable in the records.

    For lifetimes with density $f$ and survival function $S$, it maximises

    $$ \sum_{\text{failed}} \log f(t_i) + \sum_{\text{running}} \log S(t_i). $$

    Args:
        family: A class: a law for `Lifetimes`, a process or `WeibullWear` for `Readings`,
            `DelayTime` or `Plant` for a `MaintenanceLog`, and `GradeProcess` for `Ratings`.
        records: The data.
        **fields: Fields of `family`. A number or an instance is held, a class is estimated, and
            so is a field given as `Unknown()`. Fields without a default are estimated unless
            held. With `Readings`, `noise=Normal` estimates a measurement error too.

    Returns:
        The estimate and its uncertainty. Read its status first.

    Examples:
        >>> records = Lifetimes.censored([3, 7, 8, 12, 14], [1, 1, 1, 1, 0], [1, 1, 1, 1, 250])
        >>> fit(Weibull, records).model
        >>> fit(Weibull, records, shape=2.0).confidence_interval()
    """
    cls, fields = unwrap(family, fields)
    likelihood = likelihood_for(cls, records)
    host = on_host(records)
    if isinstance(host, Readings):
        host._warn_of_typos()
    whole = likelihood.template(cls, host, fields)
    likelihood.check(whole, host)
    if not has_unknown(whole):
        raise ValueError("every field is held, so nothing is left to fit: call log_likelihood")
    records = padded(whole, records)
    fitted = _fit(whole, records)
    if not is_traced(fitted) and not np.any(on_host(fitted.status).ok):
        likelihood.explain_failure(whole, host)
    if not is_traced(fitted):
        likelihood.review(fitted.model, host, fitted.undetermined)
    fitted = replace(fitted, _records=with_whole_batch(records))
    fitted._note_repairs(fitted.model)
    return fitted


def log_likelihood(
    model: Fittable, records: Records, *, noise: Law | ArrayLike | None = None
) -> Array:
    """The log-likelihood that `fit` maximises, as a JAX function of the model and the records.

    Batches of models and of data sets broadcast together. An invalid element gives NaN, and so
    does one whose integrals do not converge.

    Args:
        model: An instance of any class that `fit` takes.
        records: `Lifetimes`, `Readings`, `Ratings` or a `MaintenanceLog`.
        noise: For `Readings`, the `Normal` law of the measurement error.

    Returns:
        One value for each model and data set.

    Examples:
        >>> jax.grad(log_likelihood)(Weibull(1.5, 300.0), records)
    """
    if isinstance(model, type):
        raise TypeError(f"log_likelihood takes an instance, got the class {model.__name__}")
    whole = Whole(model, noise)
    likelihood_for(type(model), records).check(whole, on_host(records))
    return _log_likelihood(whole, padded(whole, records))


def rank(fits: Iterable[Fit[ModelT]]) -> list[Fit[ModelT]]:
    """Sort fits to the same records by AIC: the best first, and those that failed last.

    Args:
        fits: Results of `fit`.

    Returns:
        The same fits, in order.

    Examples:
        >>> best, *others = rank(fit(law, records) for law in (Weibull, LogNormal, Gamma))
    """
    fits = list(fits)
    if any(np.ndim(fitted.log_likelihood) for fitted in fits):
        raise ValueError("rank takes single fits: for batches, compare their aic arrays")
    usable = [fitted for fitted in fits if on_host(fitted.status).ok]
    if len({bool(fitted._transformed.own_levels) for fitted in usable}) > 1:
        warn(
            "only some of these fits count each unit's first reading, so their AICs do not "
            "compare. Give them all the same initial="
        )
    if len({counts_modes(fitted.model, fitted._records) for fitted in usable}) > 1:
        warn(
            "only some of these fits count the failure modes, so their AICs do not compare. "
            "Leave mode= out of the records"
        )
    if len({float(fitted._records._size()) for fitted in usable}) > 1:
        warn(
            "these fits count different numbers of records, so their AICs do not compare. Fit them "
            "to the same records, and give grade processes the same start="
        )
    return sorted(
        fits, key=lambda fitted: float(fitted.aic) if on_host(fitted.status).ok else np.inf
    )


@compiled
def _log_likelihood(whole: Whole, records: Any) -> Array:
    likelihood = likelihood_for(type(whole.model), records)

    def element(whole: Whole, records: Any) -> Array:
        valid = is_valid((whole, records)) & likelihood.accepts(whole, records)
        whole, records = isolate((whole, records), valid)
        return jnp.where(valid, likelihood.verified(whole, records), jnp.nan)

    return map_batch(element, whole, records, chunk=chunk_for(whole, records))


class _Estimate(NamedTuple):
    """One data set's fit. `initial` is the units' mean start, if it replaces a default."""

    transforms: list[Transform]
    maximum: Maximum
    covariance: Array
    own_levels: Array | None
    initial: Array | None


@compiled
def _fit(whole: Whole, records: Any) -> Fit[Any]:
    estimates = map_batch(_estimate, whole, records, chunk=chunk_for(whole, records))
    transforms, maximum, covariance, own_levels, initial = estimates
    transformed = replace(with_transforms(whole, transforms), own_levels=own_levels)
    transformed = transformed if initial is None else with_initial(transformed, initial)
    fitted = place(transformed, maximum.point)
    return Fit(
        model=fitted.model,
        noise=fitted.noise,
        covariance=covariance,
        log_likelihood=maximum.value,
        status=maximum.status,
        names=_names(transformed),
        _values=entries(transforms, maximum.point),
        _undetermined=maximum.undetermined,
        _transformed=transformed,
        _point=maximum.point,
        _point_covariance=maximum.covariance,
        _records=None,
    )


def _names(transformed: Whole) -> tuple[str, ...]:
    names = []
    for path, transform, _ in transforms_of(transformed):
        name = jax.tree_util.keystr(path).removeprefix(".model").lstrip(".")
        labels = range(transform.start.shape[-1])
        if hasattr(transformed.model, "_labels"):
            labels = transformed.model._labels(name)
        elif name == "coefficients":
            labels = transformed.model.names or labels
        names += [f"{name}[{label}]" for label in labels] if transform.vector else [name]
    return tuple(names)


def _estimate(whole: Whole, records: Any) -> _Estimate:
    """One data set's fit, with NaN wherever it failed."""
    transforms, maximum, own_levels = search((whole, records))
    if weibayes.applies(whole):
        maximum = weibayes.or_bound(maximum, whole, transforms[0], records)
    point, spread = maximum.point, maximum.covariance
    slopes = jax.jacfwd(functools.partial(entries, transforms))(point)
    covariance = slopes @ spread @ slopes.T
    least = jnp.concatenate(
        [
            transform.least_variance(point[own], jnp.diag(spread)[own])
            for _, transform, own in transforms_of(transforms)
        ]
    )
    covariance += jnp.diag(jnp.maximum(least - jnp.diag(covariance), 0.0))
    undetermined = [
        maximum.undetermined[own]
        if transform.size == transform.start.size
        else jnp.full(transform.start.shape, maximum.undetermined[own].any())
        for _, transform, own in transforms_of(transforms)
    ]
    # In float32, the square of a very large or small standard error cannot be held.
    held = jnp.isfinite(covariance).all() & (jnp.diag(covariance) > 0).all()
    status = first_status(
        (maximum.status != Status.OK, maximum.status), (~held, Status.NOT_CONVERGED)
    )
    covariance = jnp.where(status == Status.LOWER_BOUND, jnp.inf, covariance)
    point, value, spread, covariance = (
        jnp.where(status.ok, part, jnp.nan) for part in (point, maximum.value, spread, covariance)
    )
    maximum = Maximum(point, value, spread, status, jnp.concatenate(undetermined))
    initial = None
    if own_levels is not None:
        initial = typical_start(
            replace(with_transforms(whole, transforms), own_levels=own_levels), point, records
        )
    return _Estimate(transforms, maximum, covariance, own_levels, initial)
