"""The search for one data set's maximum, from each of its starts, and its derivative."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from scipy.special import chdtri

from .._base.module import is_valid, replace
from .._base.status import Status, first_status
from .._base.tracing import by_precision
from .._base.trees import stack, take
from .._runtime.derivatives import isolate
from .._runtime.programs import library_settings
from .compass_search import maximise_by_values
from .likelihoods.catalogue import likelihood_for
from .likelihoods.law_starts import has_sliver, has_spikes
from .likelihoods.levels import has_unread_start, later_readings
from .newton import Maximum, Objective, maximise, refine, slack
from .templates import Whole, with_transforms, without_starts
from .transforms import Transform, entries, place, transforms_of

# Log-likelihoods closer than this are as good as equal.
_TIE = 0.01
# A few failures that lie close by chance give a mixture a sliver. In 250 seeded samples of two
# broad Weibull laws, that raised the log-likelihood by less than this.
_BY_CHANCE = 12.0
# At most this share of the fleets that do start from one level is taken not to.
_SIGNIFICANCE = 0.05


class Found(NamedTuple):
    """A maximum in the coordinates of `transforms`, and the choice made for `Whole.own_levels`."""

    transforms: list[Transform]
    maximum: Maximum
    own_levels: Array | None


@eqx.filter_custom_jvp
def search(problem: tuple[Whole, Any]) -> Found:
    """The maximum for a template and one data set."""
    whole, records = problem
    found = (_best_start if whole.own_levels is None else _test_levels)(whole, records)
    transforms, maximum, own_levels = found
    likelihood = likelihood_for(type(whole.model), records)
    whole = replace(whole, own_levels=own_levels)
    transformed, origin = with_transforms(whole, transforms), jnp.zeros_like(maximum.point)
    fitted = place(transformed, maximum.point)
    # Held fields are checked in the starting model, unless the records gave no start.
    startless = ~jnp.isfinite(entries(transforms, origin)).all()
    valid = is_valid(records) & (is_valid(place(transformed, origin)) | startless)
    valid &= likelihood.accepts(whole, records)
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (~maximum.status.ok, maximum.status),
        (~likelihood.is_resolved(fitted, records, maximum.value), Status.NOT_CONVERGED),
    )
    maximum = maximum._replace(status=status, undetermined=maximum.undetermined & valid)
    return found._replace(maximum=maximum)


def _objective(value: Any, whole: Whole, records: Any, transforms: list[Transform]) -> Objective:
    return lambda point: value(place(with_transforms(whole, transforms), point), records)


def _best_start(whole: Whole, records: Any) -> Found:
    """Search from the user's start as well as from the usual ones, so that it can only help."""
    likelihood, plain = likelihood_for(type(whole.model), records), without_starts(whole)
    suggested = len(jax.tree.leaves(whole)) > len(jax.tree.leaves(plain))
    starts = [
        [transform for _, transform, _ in transforms_of(start)]
        for template in ((plain, whole) if suggested else (plain,))
        for start in likelihood.starts(template, records)
    ]
    size, noise = sum(transform.size for transform in starts[0]), likelihood.error(whole, records)

    def climb(transforms: list[Transform]) -> tuple[Maximum, Array]:
        """A maximum, and the height at which it competes with others."""
        objective = _objective(likelihood.value, whole, records, transforms)
        if likelihood.is_smooth(whole):
            maximum = maximise(objective, size, noise, checked=by_precision(False, True))
        else:
            maximum = maximise_by_values(
                objective, size, noise, functools.partial(entries, transforms)
            )
        fitted = place(with_transforms(whole, transforms), maximum.point)
        poles = jnp.concatenate(
            [each.is_at_pole(maximum.point[own]) for _, each, own in transforms_of(transforms)]
        )
        status = first_status(
            (poles.any(), Status.NO_MAXIMUM),
            (~maximum.status.ok, maximum.status),
            (~is_valid(fitted), Status.NO_MAXIMUM),
        )
        height = maximum.value - _BY_CHANCE * has_sliver(whole, fitted)
        return maximum._replace(status=status, undetermined=maximum.undetermined | poles), height

    if len(starts) == 1:
        return Found(starts[0], climb(starts[0])[0], whole.own_levels)
    stacked = stack(starts)
    maxima, heights = jax.lax.map(climb, stacked)
    ok, usual = maxima.status.ok, len(starts) // (1 + suggested)
    # A search that ran away must be clearly higher to overrule a proper maximum.
    ranked = (heights + _TIE * ok)[:usual]
    if has_spikes(whole):
        ranked = jnp.where(ok[:usual] | ~ok[:usual].any(), ranked, -jnp.inf)
        # The first of equal maxima wins, so that rounding does not reorder the components.
        ranked = jnp.minimum(ranked, ranked.max() - slack(noise, ranked.max()))
    best = jnp.argmax(ranked)
    if suggested:
        heights = jnp.where(ok, heights, -jnp.inf)
        theirs = usual + jnp.argmax(heights[usual:])
        # In a tie the user's start wins, since it may fix the order of a mixture's components.
        tie = slack(noise, heights[best])
        best = jnp.where(ok[theirs] & (heights[theirs] >= heights[best] - tie), theirs, best)
    return Found(take(stacked, best), take(maxima, best), whole.own_levels)


def _test_levels(whole: Whole, records: Any) -> Found:
    """Fit with a common start and without, and keep it only if the later readings allow.

    The changes after each unit's first reading do not depend on where it started. So the estimate
    that assumes a common start must lie in their likelihood-ratio confidence region.
    """
    both = jax.lax.map(
        lambda own: _best_start(replace(whole, own_levels=own), records), jnp.array([False, True])
    )
    common, separate = take(both, 0), take(both, 1).maximum
    value, size = likelihood_for(type(whole.model), records).value, len(separate.point)
    changes = _objective(
        value, replace(whole, own_levels=jnp.asarray(True)), records, common.transforms
    )
    allowed = 2 * (separate.value - changes(common.maximum.point)) < chdtri(size, _SIGNIFICANCE)
    # With fewer changes than parameters, their likelihood can rise without end by chance.
    testable = separate.status.ok | (later_readings(records) >= size)
    kept = (allowed & jnp.isfinite(common.maximum.value)) | ~testable
    return take(both, jnp.where(kept | ~has_unread_start(records), 0, 1))


@search.def_jvp
@library_settings()
def _search_jvp(primals: Any, tangents: Any) -> Any:
    """Differentiate the condition for a maximum, not the iterations that led to it."""
    found = search(jax.lax.stop_gradient(*primals))
    transforms, maximum, own_levels = found

    def moved(problem: tuple[Whole, Any]) -> Any:
        whole, records = isolate(problem, maximum.status.ok)
        likelihood = likelihood_for(type(whole.model), records)
        if not likelihood.has_derivative(whole):
            raise TypeError(
                f"a fit of {type(whole.model).__name__} has no derivative in the records"
            )
        whole = replace(whole, own_levels=own_levels)
        return refine(_objective(likelihood.verified, whole, records, transforms), maximum.point)

    (point, value, covariance), slopes = eqx.filter_jvp(moved, primals, tangents)
    still = jax.tree.map(
        lambda leaf: jnp.zeros_like(leaf) if eqx.is_inexact_array(leaf) else None, found
    )
    moving = dict(zip(("point", "value", "covariance"), slopes, strict=True))
    maximum = maximum._replace(point=point, value=value, covariance=covariance)
    return found._replace(maximum=maximum), still._replace(maximum=still.maximum._replace(**moving))
