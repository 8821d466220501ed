"""The expected number of renewals and the probability of each number, for one element.

A distribution function is passed as a pytree that carries its parameters, such as a law's bound
`cdf` or a `jax.tree_util.Partial`. It may be defective, narrow, kinked, or steep at 0.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import by_precision
from ..._runtime.derivatives import when_any
from ..._runtime.jacobians import any_mode
from .adaptive import invert_adaptively
from .fixed_grid import invert_on_grid
from .panels import REACH
from .problem import Cdf, Problem

Estimate = tuple[Array, Array]
# So many cells of the horizon show whether a second renewal is too rare to count.
_CELLS = 8


def expected_renewals(
    cdf: Cdf,
    t: Array,
    first: Cdf | None = None,
    discount_rate: Array | None = None,
    tolerance: float | None = None,
) -> Estimate:
    """The expected number of renewals up to a finite time `t`, and whether it converged.

    Args:
        cdf: The distribution function of a life.
        t: The horizon.
        first: That of the first life, if it differs.
        discount_rate: If given, a renewal at time `x` counts `exp(-discount_rate * x)`.
        tolerance: The relative error allowed. A looser one is cheaper.
    """
    tolerance = tolerance or by_precision(1e-7, 1e-4)
    if discount_rate is not None:
        # Later renewals are worth nothing.
        t = jnp.minimum(t, 70 / jax.lax.stop_gradient(discount_rate))
    problem = Problem(cdf, first, t, discount_rate)
    return any_mode(functools.partial(_expected, tolerance=tolerance), problem)


def renewal_probability(cdf: Cdf, t: Array, m: Array, first: Cdf | None = None) -> Estimate:
    """The probability of exactly `m` renewals up to time `t`, and whether it converged.

    The error is relative, except for counts far below the expected one, where it is about 1e-10.
    """
    return any_mode(_probability, Problem(cdf, first, t, None), jnp.asarray(m, float))


def _expected(problem: Problem, tolerance: float) -> Estimate:
    known = problem.curves(jnp.ones(()))[2]
    fractions = jnp.arange(1, _CELLS + 1) / _CELLS
    laters, _, firsts = problem._replace(discount_rate=None).curves(fractions)
    later, first = laters[-1], firsts[-1]
    # A second life has at most the time from the start of the cell in which the first one ends.
    second = jnp.abs(jnp.diff(firsts, prepend=0.0)) @ laters[::-1]
    # Each further life ends in time with a probability of at most `later`.
    most = first + jnp.where(second > 0, second / jnp.maximum(1 - later, 0.0), 0.0)
    negligible = by_precision(1e-13, 1e-9)

    def allowed(value: Array) -> Array:
        return tolerance * jnp.maximum(value, negligible)

    def on_grid(_: Array) -> Estimate:
        rest, error = invert_on_grid(problem, known, tolerance)
        return known + rest, error <= 3 * allowed(known + rest)

    def adaptively(wanted: Array) -> Estimate:
        rest, settled, rounding = invert_adaptively(
            problem, problem.remainder, known, tolerance, wanted, resonant=True
        )
        return known + rest, settled & (rounding <= 5 * allowed(known + rest))

    possible = jnp.isfinite(later + first + problem.horizon)
    estimate = known, possible & (most - known <= allowed(known) / 10)
    for stage in (on_grid, adaptively):
        estimate = _improve(estimate, stage, possible)
    return estimate


def _probability(problem: Problem, m: Array) -> Estimate:
    later, _, first = problem.curves(jnp.ones(()))
    # One renewal is `first` less two or more, which is smoother, unless the two nearly cancel.
    by_difference = (m == 1) & (later < 0.99)
    known = jnp.where(m == 0, 1 - first, jnp.where(by_difference, first, 0.0))
    ends = problem.curves(jnp.full((), REACH))

    def transform(s: Array, *curves: Array) -> Array:
        # Holding the curves level past their cut-off leaves no jump for a low tilt to magnify.
        life = s * curves[0] + ends[0] * jnp.exp(-REACH * s)
        first_life = s * curves[2] + ends[2] * jnp.exp(-REACH * s)
        tiny = by_precision(1e-150, 1e-18)
        lives = jnp.exp((m - 1) * jnp.log(jnp.where(jnp.abs(life) < tiny, tiny, life)))
        return first_life * jnp.where(by_difference, -life / s, lives * curves[1])

    def adaptively(wanted: Array) -> Estimate:
        tolerance = by_precision(1e-7, 1e-4)
        rest, settled, rounding = invert_adaptively(
            problem, transform, known, tolerance, wanted, resonant=False, decays=~by_difference
        )
        return jnp.clip(known + rest, 0, 1), settled & (rounding <= by_precision(1e-8, 1e-3))

    possible = jnp.isfinite(later + first + problem.horizon + m)
    exact = (m == 0) | (first == 0) | (later == 0)
    return _improve((known, possible & exact), adaptively, possible)


def _improve(estimate: Estimate, stage: Callable[[Array], Estimate], possible: Array) -> Estimate:
    """Run a further stage, but only if some element of the batch is still in need of it."""
    wanted = possible & ~estimate[1]
    return when_any(wanted, lambda: stage(wanted), estimate)
