"""The public renewal function."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._base.module import is_valid
from ..._base.tracing import as_float
from ..._numerics.renewal import expected_renewals
from ..._runtime.batching import map_batch
from ..._runtime.derivatives import isolate
from ..._runtime.programs import compiled
from ...laws import Law


def renewal_function(life: Law, t: ArrayLike, *, first: Law | None = None) -> Array:
    """The expected number of failures up to time `t`, when each failed unit is replaced.

    It solves M(t) = G(t) + ∫ M(t − x) dF(x) over (0, t) to 1e-6 relative, where F is the law of
    `life` and G that of `first`. Where it cannot reach that accuracy, the result is NaN.

    Args:
        life: The law of a new unit's life. Its parameters broadcast with `t`.
        t: The horizon.
        first: The law of the time to the first failure, if the unit in place is not new. This
            gives the delayed renewal function.

    Returns:
        The expected numbers, over the broadcast arguments.

    Examples:
        >>> import forestall as fs
        >>> spares = fs.renewal_function(fs.Weibull(2.5, 1000), [1000, 5000])
    """
    if not isinstance(life, Law) or not isinstance(first, Law | None):
        raise TypeError(f"renewal_function takes laws, got {life!r} and first={first!r}")
    return _renewal_function(life, first, as_float(t))


@compiled
def _renewal_function(life: Law, first: Law | None, t: Array) -> Array:
    return map_batch(_element, life, first, t, chunk=32)


def _element(life: Law, first: Law | None, t: Array) -> Array:
    valid = is_valid((life, first, t))
    life, first, t = isolate((life, first, t), valid)
    inside = (t > 0) & (t < jnp.inf)
    count, converged = expected_renewals(
        life.cdf, jnp.where(inside, t, 0.0), None if first is None else first.cdf
    )
    # At 0 and at infinity the count is geometric: each life ends at once, or at all, or never.
    edge = jnp.where(t > 0, jnp.inf, 0.0)
    starts, stops = (life if first is None else first).cdf(edge), life.sf(edge)
    geometric = jnp.where(stops > 0, starts / jnp.where(stops > 0, stops, 1.0), jnp.inf)
    count = jnp.where(inside, count, jnp.where(t < 0, 0.0, geometric))
    return jnp.where(valid & (converged | ~inside), count, jnp.nan)
