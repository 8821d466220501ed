"""What models may ask of a law, beyond its public methods.

These are kept off `Law` itself, where every name is a promise to users.
"""

import numpy as np
from jax import Array
from scipy.special import ndtr

from .._base.tracing import as_float
from .law import Law
from .normals import NormalScoreLaw


def at_normal_scores(law: Law, scores: np.ndarray) -> Array:
    """One element's quantiles at the chances Φ(`scores`), with full accuracy in both tails."""
    if isinstance(law, NormalScoreLaw):
        return law._at_score(as_float(scores))
    return law._quantile(as_float(ndtr(scores)), as_float(ndtr(-scores)))


def is_written_as_sf(law: Law) -> bool:
    """Whether it is a user's formula for `sf`, which has no more digits than a number near 1."""
    return law._formula is not None and not law._formula.is_log
