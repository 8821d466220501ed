import numpy as np, jax.numpy as jnp
from ..._numerics.renewal.fixed_grid import _plan, _terms, Problem

DIGITS = 4


def sketch_renewals(cdf, end, shares, first, digits=None):
    plan = _plan(digits or DIGITS)
    terms = _terms(Problem(cdf, first, end, None), plan)[2]
    waves = plan.taper[:, None] * np.exp(plan.s[:, None] * (shares - 1))
    return terms.real @ waves.real - terms.imag @ waves.imag
