"""`profile_interval`: confidence limits for the parameters of a fit, or for any quantity."""

from collections.abc import Callable
from typing import Any, overload

from jax import Array

from .._base.tracing import as_float
from .._runtime.callables import as_closure
from ..records.columns import on_host
from . import weibayes
from .likelihoods.catalogue import Records, likelihood_for
from .padding import padded
from .profile import profile_limits
from .result import Fit, normal_width

Limits = tuple[Array, Array]


@overload
def profile_interval(
    fitted: Fit[Any], records: Records, level: float = 0.95, *, of: None = None
) -> dict[str, Limits]: ...
@overload
def profile_interval(
    fitted: Fit[Any], records: Records, level: float = 0.95, *, of: Callable[[Any], Any]
) -> Limits: ...
def profile_interval(
    fitted: Fit[Any],
    records: Records,
    level: float = 0.95,
    *,
    of: Callable[[Any], Any] | None = None,
) -> dict[str, Limits] | Limits:
    """Confidence limits from the profile likelihood, for the parameters or for any quantity.

    They are the least and the greatest value among the models whose log-likelihood is within half
    the χ² quantile of its peak. With few failures or a weakly determined model they are more
    faithful than `Fit.confidence_interval`, at the cost of a few more fits for each limit.
    Where the data set no limit, it is the end of the range. A limit is NaN if its search fails,
    if `of` is NaN for one of those models, or if `records` are not those of the fit.
    For the parameters of `Shifted`, use `Fit.confidence_interval`, which covers them better.

    Args:
        fitted: The result of `fit`.
        records: The records that it was fitted to.
        level: The confidence level, between 0 and 1.
        of: A JAX function of one fitted model that gives a number or an array. It needs no
            derivative, and may jump or be infinite, as a best interval can.

    Returns:
        For each parameter's name, its two limits. With `of`, the two limits of that quantity, with
            its own axes after those of a batch of fits.

    Examples:
        >>> fitted = fit(Weibull, records)
        >>> profile_interval(fitted, records)["shape"]
        >>> low, high = profile_interval(fitted, records, of=lambda law: law.ppf(0.1))
    """
    if not (of is None or callable(of)):
        raise TypeError(f"of must be a function, as in of=lambda law: law.ppf(0.1), got {of!r}")
    whole, peak = fitted._template_and_peak()
    likelihood = likelihood_for(type(whole.model), records)
    likelihood.check(whole, on_host(records))
    if not likelihood.is_smooth(whole):
        raise TypeError(f"the likelihood of {type(whole.model).__name__} is not smooth enough")
    of = as_closure(of)
    ends = profile_limits(whole, padded(whole, records), peak, normal_width(level), of)
    if of is not None and weibayes.occurs(whole, fitted.status):
        ends = weibayes.quantity_limits(fitted.model, fitted.status, level, of, ends)
    low, high = (on_host(ends)[..., side] for side in (0, 1))
    if of is not None:
        return as_float(low), as_float(high)
    low, high = map(fitted._by_name, fitted._or_bound(whole, level, (low, high)))
    return {name: (low[name], high[name]) for name in fitted.names}
