"""The log-likelihood of visits, by the forward algorithm of a hidden Markov model.

From the chances v of the true grades after one rating, the next rating r, a time t later, has the
chance Σⱼ (v exp(Qt))ⱼ reading[j, r]. An exactly timed entry into r has the density
Σⱼ (v exp(Qt))ⱼ Q[j, r] instead (Kalbfleisch and Lawless, 1985; Jackson and others, 2003). Without
misreadings v is the earlier rating itself, and all visits are independent.

Grades take the first axes of an array and visits the last ones, along which the work is vectorised.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ...._base.trees import take
from ...._runtime.programs import library_settings
from ....degradation.grades import GradeProcess
from ....degradation.grades.exponential import generator_of, transition_matrix
from ...proportional_rates import ProportionalRates
from .visits import NEW, Visits

Model = GradeProcess | ProportionalRates

# A block's matrices and their derivatives have about this many entries, which stay in the cache.
_BLOCK_ENTRIES = 1 << 17
_FEWEST_LANES = 8
# Each block makes the powers of a shared rate matrix anew. That takes about as long as so many
# visits for each grade, so a block holds no fewer, unless it would pass the most entries.
_VISITS_PER_GRADE, _MOST_ENTRIES = 16, 1 << 24
# A lane holds this many of the longest histories, so that little of it is left empty.
_HISTORIES_PER_LANE = 4


def process_of(model: Model) -> GradeProcess:
    """The process itself, or the baseline of a regression."""
    return model.baseline if isinstance(model, ProportionalRates) else model


def log_likelihood(model: Model, visits: Visits) -> Array:
    """The sum over all visits. It has forward derivatives in everything."""
    return _sum_blocks(lambda block: _block(model, block), model, visits)


@eqx.filter_custom_jvp
def log_likelihood_to_second_order(problem: tuple[Model, Visits]) -> Array:
    """The same, with only two derivatives in the model, whose work is linear in its size."""
    return log_likelihood(*problem)


@log_likelihood_to_second_order.def_jvp
@library_settings()
def _second_order_jvp(primals: Any, tangents: Any) -> Any:
    return eqx.filter_jvp(lambda problem: _taylor(*problem), primals, tangents)


def _taylor(model: Model, visits: Visits) -> Array:
    """The log-likelihood's quadratic about the model, from forward over reverse mode by block."""
    point, unravel = ravel_pytree(_parameters(model))
    centre, fixed = jax.lax.stop_gradient((point, model))

    def expansion(block: Visits) -> tuple[Array, Array, Array]:
        def value(point: Array) -> Array:
            return _block(eqx.tree_at(_parameters, fixed, unravel(point)), block, reverse=True)

        def slopes(point: Array) -> tuple[Array, tuple[Array, Array]]:
            height, score = jax.value_and_grad(value)(point)
            return score, (height, score)

        hessian, (height, score) = jax.jacfwd(slopes, has_aux=True)(centre)
        return height, score, hessian

    height, score, hessian = _sum_blocks(expansion, model, visits)
    shift = point - centre
    return height + shift @ (score + hessian @ shift / 2)


def _parameters(model: Model) -> list[Array]:
    """The fields that a fit can estimate."""
    process = process_of(model)
    fields = process.rates, process.p_misread, process.p_first, getattr(model, "coefficients", None)
    return [field for field in fields if field is not None]


def _sum_blocks(function: Callable[[Visits], Any], model: Model, visits: Visits) -> Any:
    """The sum of `function` over blocks of shape (steps, lanes). A lane holds whole histories."""
    size, longest = len(visits.gap), visits.longest
    if longest == 1:
        index = np.arange(size)[None]
    else:
        stride = _HISTORIES_PER_LANE * longest
        begins = jnp.where((visits.source < 0) | (visits.count == 0), jnp.arange(size), size)
        cuts = jnp.append(jax.lax.cummin(begins, reverse=True), size)
        cuts = cuts[np.minimum(np.arange(0, size + stride, stride), size)]
        index = cuts[:-1] + np.arange(min(size, stride + longest))[:, None]
        index = jnp.where(index < cuts[1:], index, size)
    steps, lanes = index.shape
    entries = steps * len(process_of(model).order) ** 2 * (1 + sum(map(len, _parameters(model))))
    fewest = _FEWEST_LANES
    if isinstance(model, GradeProcess) or model._acts().all():
        fewest = max(fewest, _VISITS_PER_GRADE * len(process_of(model).order) // steps)
    fewest = max(1, min(fewest, _MOST_ENTRIES // entries))
    blocks = -(-lanes // max(fewest, _BLOCK_ENTRIES // entries))
    index = jnp.pad(index, ((0, 0), (0, -lanes % blocks)), constant_values=size)

    def one(index: Array) -> Any:
        block = take(visits, jnp.minimum(index, size - 1))
        return function(eqx.tree_at(lambda v: v.count, block, block.count * (index < size)))

    if blocks == 1:
        return one(index)
    parts = jax.lax.map(one, index.reshape(steps, blocks, -1).swapaxes(0, 1))
    return jax.tree.map(lambda part: part.sum(axis=0), parts)


def _rates(model: Model, visits: Visits) -> tuple[Array, Array | float]:
    """The matrix of rates, for all visits or for each, and each visit's factor on all of them."""
    if isinstance(model, GradeProcess):
        return model._rate_matrix(), 1.0
    assert visits.covariates is not None
    if model._acts().all():
        # One matrix for all visits takes a tenth of the work.
        return model.baseline._rate_matrix(), model._factors(visits.covariates)[..., 0]
    return jnp.moveaxis(model._at(visits.covariates)._rate_matrix(), (-2, -1), (0, 1)), 1.0


def _block(model: Model, visits: Visits, reverse: bool = False) -> Array:
    process, counted = process_of(model), visits.count > 0
    size, hidden = len(process.order), bool(process.misreadings)
    (rates, speed), gap = _rates(model, visits), jnp.where(counted, visits.gap, 0.0)
    matrices = transition_matrix(generator_of(rates), speed * gap, reverse=reverse)

    # The chances of the true grades before the gap, and the weight of each in the rating after it.
    rated, before = (jax.nn.one_hot(x, size, axis=0) for x in (visits.grade, visits.source))
    for shares, rows in (
        (process.start, visits.source == NEW),
        (process.p_first, visits.source < NEW),
    ):
        if shares is not None:
            before += (shares / shares.sum())[:, None, None] * rows
    weights = jnp.tensordot(process.reading, rated, 1) if hidden else rated
    entered = np.zeros(gap.shape, bool)
    if visits.exact:
        entered = jnp.isin(visits.grade, np.array(visits.exact))
        entered &= (visits.source != visits.grade) & (gap > 0)
        into = jnp.sum((rates if rates.ndim > 2 else rates[..., None, None]) * rated, axis=1)
        weights = jnp.where(entered, speed * into, weights)
    # A visit that does not count gets the chance 1.
    before, weights = jnp.where(counted, before, rated), jnp.where(counted, weights, 1.0)
    if not hidden:
        chances = jnp.sum(before[:, None] * matrices * weights, axis=(0, 1))
        return jnp.sum(visits.count * jnp.log(chances))

    def advance(belief: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        matrix, before, weights, rated, follows, entered = row
        joint = jnp.sum(jnp.where(follows, belief, before)[:, None] * matrix, axis=0) * weights
        chance = joint.sum(axis=0)
        return jnp.where(entered, rated, joint * (1 / chance)), chance

    rows = matrices, before, weights, rated, counted & (visits.source >= 0), entered
    _, chances = jax.lax.scan(advance, before[:, 0], tuple(jnp.moveaxis(x, -2, 0) for x in rows))
    possible = jnp.all(process.reading >= 0)
    return jnp.where(possible, jnp.sum(visits.count * jnp.log(chances)), jnp.nan)
