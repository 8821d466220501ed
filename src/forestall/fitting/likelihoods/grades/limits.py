"""Fits that are refused before any work: too large, or with coefficients that nothing bears on."""

import numpy as np

from ....records.ratings import Ratings
from ...proportional_rates import ProportionalRates
from ...templates import is_unknown
from .checks import explain_undetermined, links
from .visits import visits_of

# The powers of the rate matrix take memory as the cube of the grades, and again for each parameter.
# At these limits those and their derivatives fill arrays of 230 MB, and a step takes many seconds.
_MOST_GRADES, _MOST_PARAMETERS, _MOST_DERIVATIVES = 128, 200, 1 << 18
# An eigenvalue of a matrix of correlations that is 0 but for rounding, also in float32 data.
_FLAT = 1e-11
# A parameter with less weight than this in the flat directions has no part in them.
_INVOLVED = 1e-6


def check_size(grades: int, parameters: int = 0, coefficients: int = 0) -> None:
    """Raise if the likelihood, or a fit of so many parameters in all, would be too large."""
    if grades > _MOST_GRADES:
        raise ValueError(
            f"the likelihood of ratings takes at most {_MOST_GRADES} grades, and a fit with the "
            f"usual moves at most 64, got {grades:,}. Merge neighbouring grades, or fit a "
            "measured condition as Readings"
        )
    if parameters > (most := min(_MOST_PARAMETERS, _MOST_DERIVATIVES // grades**2)):
        advice = "Merge neighbouring grades, or allow fewer moves or misreadings"
        if 2 * coefficients > parameters:
            advice = (
                f"Of these, {coefficients:,} are coefficients, since each level of a covariate has "
                'its own. Merge rare levels, leave a covariate out, or pass effects="shared"'
            )
        raise ValueError(
            f"a fit to {grades} grades takes at most {most} parameters, got {parameters:,}. "
            + advice
        )


def check_covariates(model: ProportionalRates, ratings: Ratings) -> None:
    """Raise if some change of the coefficients alters no rate that any interval depends on."""
    process = model.baseline
    visits = visits_of(process, ratings)
    source, grade = np.asarray(visits.source), np.asarray(visits.grade)
    values = np.asarray(visits.covariates, float) - np.asarray(model.reference, float)
    reaches = np.linalg.matrix_power(links(process, process.moves), len(process.order))
    acts, moves = model._acts(), len(process.moves)
    is_free = np.append(np.full(moves, is_unknown(process.rates)), np.ones(len(acts), bool))
    products = np.zeros((len(is_free), len(is_free)))
    for move, (origin, _) in enumerate(process.moves):
        here, bears = process.order.index(origin), np.asarray(visits.count * visits.gap) > 0
        if not process.misreadings:
            bears &= ((source < 0) | reaches[np.maximum(source, 0), here]) & reaches[here, grade]
        # The logarithm of this move's rate is linear in the parameters, with these slopes.
        own = np.flatnonzero(acts[:, move])
        slopes = np.c_[np.ones(bears.sum()), values[bears][:, model._covariates()[own]]]
        places = np.append(move, moves + own)
        products[np.ix_(places, places)] += slopes.T @ slopes
    products = products[np.ix_(is_free, is_free)]
    scale = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1.0))
    sizes, directions = np.linalg.eigh(products / np.outer(scale, scale))
    is_flat = (directions[:, sizes < _FLAT] ** 2).sum(axis=1) > _INVOLVED
    if is_flat.any():
        names = [
            f"{field}[{label}]"
            for field in ("baseline.rates", "coefficients")
            for label in model._labels(field)
        ]
        explain_undetermined(model, ratings, tuple(np.array(names)[is_free][is_flat].tolist()))
