"""No unit waits longer than a less worn unit of the same age would.

As a unit nears the defect level, the first minimum of its cost rate moves earlier, turns back and
then vanishes, since a replacement at the next inspection becomes hard to avoid. The next minimum
can be ten times later. So the same search is made for the unit with its wear scaled down, and
the shortest wait counts. That is monotone in the wear, and continuous.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.module import replace
from ..._base.tracing import as_float, by_precision
from ..._base.trees import select
from ..._runtime.batching import map_batch
from ...laws.edges import is_regular, regular
from .base import WearBase
from .weibull_wear import start_of

# Steps in the logarithm of the gap to the defect level. Waits from a list change in jumps, which
# no refinement finds, so their steps are shorter.
_STEP, _LIST_STEP = math.log(2) / 4, math.log(2) / 16
# The step of a difference quotient, in logarithms. It is long enough for float32.
_NUDGE = 0.02
_GOLDEN = (3 - math.sqrt(5)) / 2


def less_worn(model: WearBase, share: Array) -> WearBase:
    """The model, with this share of the wear taken off every reading."""
    readings, used = model.history.readings, model.history.times < jnp.inf
    readings -= share * used * (readings - start_of(model.wear)[..., None])
    return replace(model, history=replace(model.history, readings=readings))


class Shortest(NamedTuple):
    """What the search found for the unit itself, and for the one with the shortest wait."""

    own: Any
    is_held: Array  # whether that one is another
    share: Array  # the share of the wear that it lacks
    found: Any


class _Walk(NamedTuple):
    """Places are logarithms of the gap over the unit's own. The lowest dip in the waits so far is
    at `middle`, between `left` and `right`."""

    trial: Array
    last: Array
    last_wait: Array
    left: Array
    middle: Array
    right: Array
    middle_wait: Array
    wait: Array
    shortest: Shortest
    refining: Array
    exploring: Array
    done: Array


# For the share of the wear to take off, a wait to impose or NaN, and whether the result is wanted:
# the best wait, which is 0 or NaN if there is none, and anything else that was found.
Solver = Callable[[Array, Array, Array], tuple[Array, Any]]


def shortest_wait(
    model: WearBase,
    solve: Solver,
    blank: Any,
    *,
    listed: bool = False,
    impose: bool = False,
) -> Shortest:
    """Step towards a unit with no wear, then refine the lowest dip by golden-section search.

    Args:
        model: One unit, or draws of it.
        solve: The search.
        blank: Stands for what `solve` finds.
        listed: Whether the waits come from a list.
        impose: Whether to end by solving the unit itself at the shortest wait, for `own`.
    """
    step, fine = _LIST_STEP if listed else _STEP, by_precision(1e-3, 1e-2)
    # Waits that differ by less than this are equal, to the accuracy of their search.
    shorter = 1 - by_precision(1e-7, 1e-4)
    # A unit with no wear at all has no curve of its own.
    most = 1 - by_precision(1e-6, 1e-4)
    gap, widest = jax.vmap(lambda share: _gap(less_worn(model, share)))(as_float([0.0, most]))
    has_room = (gap > 0) & (widest > gap)
    end = jnp.where(has_room, jnp.log(widest / gap), 0.0)

    def share_at(place: Array) -> Array:
        return jnp.where(has_room, most * jnp.expm1(place) / jnp.expm1(end), 0.0)

    def advance(walk: _Walk) -> _Walk:
        place, first = jnp.where(walk.exploring, walk.trial, 0.0), walk.trial == 0
        share, imposed = share_at(place), jnp.where(walk.exploring, jnp.nan, walk.wait)
        wait, found = solve(share, imposed, ~walk.done)
        usable = ~first | (wait > 0)
        wait = jnp.where(wait > 0, wait, jnp.inf)

        own = select(first | ~walk.exploring, found, walk.shortest.own)
        margin = jnp.where(walk.shortest.is_held, 1.0, shorter)
        better = first | (walk.exploring & (wait < margin * walk.wait))
        shortest = select(better, Shortest(own, ~first, share, found), walk.shortest)
        least = jnp.where(better, wait, walk.wait)

        lower, before = wait < walk.middle_wait, place < walk.middle
        dips = ~walk.refining & ~first & lower & (wait < shorter * walk.last_wait)
        bracket = select(dips, (walk.last, jnp.minimum(place + step, end)), (walk.left, walk.right))
        outer = jnp.where(lower, walk.middle, place)
        narrowed = select(before == lower, (walk.left, outer), (outer, walk.right))
        left, right = select(walk.refining, narrowed, bracket)
        moves = dips | (walk.refining & lower)
        middle, middle_wait = select(moves, (place, wait), (walk.middle, walk.middle_wait))

        walks = ~walk.refining & usable & (place < end)
        walks &= ~_is_settled(model, (share_at(place - _NUDGE), share), least)
        refining = ~walks & (right - left > fine) & (not listed)
        # The first step is short, for a unit that is just past the dip. The others lie on a grid
        # that does not depend on the unit, so that all the worn ones find the same dip.
        onward = end - step * jnp.floor((end - place) / step - fine).clip(0)
        onward = jnp.where(first, jnp.minimum(2 * fine, end), onward)
        farther = jnp.where(right - middle > middle - left, right, left)
        exploring = walk.exploring & (walks | refining)
        return _Walk(
            jnp.where(
                walks, onward, jnp.where(refining, middle + _GOLDEN * (farther - middle), end)
            ),
            place,
            wait,
            left,
            middle,
            right,
            middle_wait,
            least,
            shortest._replace(own=own),
            refining,
            exploring,
            done=~exploring & ~(walk.exploring & shortest.is_held & impose),
        )

    zero, inf, no = as_float(0.0), as_float(jnp.inf), jnp.asarray(False)
    nothing = Shortest(blank, no, zero, blank)
    start = _Walk(zero, zero, inf, zero, zero, zero, inf, inf, nothing, no, ~no, no)
    return jax.lax.while_loop(lambda walk: ~walk.done, advance, start).shortest


def _gap(model: WearBase) -> Array:
    return map_batch(lambda draw: draw._outlook().defect_gap, model).min()


def _is_settled(model: WearBase, shares: tuple[Array, Array], wait: Array) -> Array:
    """Whether no unit with less wear than at the second of two close shares can wait less.

    With F the chance of a defect, the slope of the cost rate at t grows with t F'(t) - F(t).
    As the wear falls, that rises to one peak and then fades, so it only has to be past its peak.
    """
    times = regular(wait) * as_float([math.exp(-_NUDGE), 1.0])

    def chances(share: Array) -> Array:
        return map_batch(lambda draw: draw._outlook()._tails(times)[0], less_worn(model, share))

    earlier, passed = jnp.moveaxis(jax.vmap(chances)(jnp.stack(shares)), -1, 0)
    worse, own = (passed - earlier) / _NUDGE - passed
    return is_regular(wait) & jnp.all((worse >= own) & (passed[1] < 0.5))
