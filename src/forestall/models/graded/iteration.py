"""Value iteration that a weak discount does not stall.

Once the grades have mixed, what is left of the error shrinks by the discount alone. That is a
geometric series, whose sum is added at once (Bertsekas and Castañon, 1989).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import float_info

# From this discount rate up, plain iteration takes few enough steps.
_WEAK = 0.01
# A cycle of fixed length never mixes, unless each step goes only this share of the way.
_DAMPING = 0.7
# Changes are compared over so many steps, which lifts them above the rounding of float32.
_BLOCK = 64


def fixed_point(
    step: Callable[[Array], Array],
    guess: Array,
    rate: Array,
    most: Array,
    *,
    tolerance: Array | None = None,
) -> Array:
    """Iterate a map that contracts by exp(-`rate`), to the accuracy of `most` plain steps.

    With a `tolerance`, it also stops when a step changes nothing by more than that.
    """
    is_weak = rate < _WEAK
    share = jnp.where(is_weak, _DAMPING, 1.0)
    block = jnp.where(is_weak, _BLOCK, most if tolerance is None else 1)
    # The share of the error that a block removes, once all has mixed.
    removed = -jnp.expm1(block * jnp.log1p(share * jnp.expm1(-rate)))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        before, earlier, enough, count, _ = state
        x = jax.lax.fori_loop(0, block, lambda _, x: (1 - share) * x + share * step(x), before)
        change, size = x - before, jnp.abs(x - before).max()
        if tolerance is None:
            enough = jnp.where(count == 0, size * removed * jnp.exp(-rate * most), enough)
        is_done = size <= jnp.maximum(enough, 4 * is_weak * float_info().eps * jnp.abs(x).max())
        mismatch = jnp.abs(change - (1 - removed) * earlier).max()
        is_geometric = is_weak & (mismatch < removed * size / 2)
        x = jnp.where(is_geometric, x + change * (1 / removed - 1), x)
        return x, change, enough, count + block, is_done

    def unfinished(state: tuple[Array, ...]) -> Array:
        *_, count, is_done = state
        return ~is_done & (count * share < most)

    enough = jnp.zeros(()) if tolerance is None else tolerance * block * share
    state = guess, jnp.zeros_like(guess), enough, jnp.zeros((), int), jnp.asarray(False)
    return jax.lax.while_loop(unfinished, advance, state)[0]
