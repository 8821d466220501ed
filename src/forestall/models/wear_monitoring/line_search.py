"""A rough scan and an exact descent along the logarithm of the interval."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import as_float, by_precision
from ..._base.trees import select
from ...decisions.optimiser.score import tie
from .outcome import Events
from .outlook import Outlook

# The scan's step, and the number of points that share a rough solution of the renewal equation.
_STEP = 1 / 32
_WINDOW = 60
_MAX_TRIALS = 200

# The objective of an interval and its events.
Pricer = Callable[[Array, Events], Array]


class Scan(NamedTuple):
    """The grid's first minimum, refined by interpolation, and the lowest value beyond it."""

    interval: Array
    value: Array
    curvature: Array
    found: Array
    lowest_later: Array


def scan(
    outlook: Outlook, price: Pricer, low: Array, high: Array, beyond: Array, active: Array
) -> Scan:
    """Walk up to `high`, until a minimum is found and something later is known to be lower.

    `beyond` is a value known to come later than every point.
    """
    # While a defect is this unlikely there is one minimum at most, which the descent will reach.
    start = jnp.clip(outlook.defect_quantile(1e-4) / 1.2, low, high)
    points = jnp.where(active, jnp.ceil(jnp.log(high / start) / _STEP) + 1, 0.0)
    # Two spare points on either side mean that no two rough solutions are ever compared.
    index = np.arange(-2, _WINDOW + 2)
    own = (index >= 0) & (index < _WINDOW)
    shares = np.exp((index - index[-1]) * _STEP)

    def add_window(state: tuple[Array, Scan]) -> tuple[Array, Scan]:
        left, best = state
        end = high * jnp.exp((index[-1] + 1 - left) * _STEP)
        times = end * as_float(shares)
        values = jax.vmap(price)(times, outlook.sketch(end, shares))
        inside = own & (index < left)
        following = jnp.roll(values, -1)
        rises = following > values + by_precision(1e-12, 1e-6) * jnp.abs(values)
        first = jnp.where(rises & inside & (times >= low * np.exp(-_STEP)), index, _WINDOW).min()
        around = jax.lax.dynamic_slice_in_dim(values, first, 5)
        shift, curvature = _vertex(around)
        interval = jnp.clip(end * jnp.exp((first + shift - index[-1]) * _STEP), low, high)
        new = Scan(interval, around[2], curvature / _STEP**2, first < _WINDOW, best.lowest_later)
        later = jnp.where(inside & (best.found | (index > first)), values, jnp.inf).min()
        best = select(new.found & ~best.found, new, best)
        return left - _WINDOW, best._replace(lowest_later=jnp.minimum(best.lowest_later, later))

    def unfinished(state: tuple[Array, Scan]) -> Array:
        left, best = state
        return (left > 0) & ~(best.found & (best.lowest_later < best.value))

    nothing = Scan(high, as_float(jnp.inf), as_float(0.0), jnp.asarray(False), beyond)
    return jax.lax.while_loop(unfinished, add_window, (points, nothing))[1]


def _vertex(values: Array) -> tuple[Array, Array]:
    """The minimum of the quartic through five even points, from the middle one, and its curvature.

    Both are 0 where the points do not look like a smooth minimum.
    """
    to_powers = np.linalg.inv(np.vander(np.arange(-2.0, 3.0), increasing=True))
    a, b, c, d = (sum(w * values[i] for i, w in enumerate(row.tolist())) for row in to_powers[1:])
    shift = -a / (2 * b)
    curvature = 2 * b + shift * (6 * c + shift * 12 * d)
    shift -= shift**2 * (3 * c + shift * 4 * d) / curvature
    smooth = (b > 0) & (jnp.abs(curvature - 2 * b) < b) & (jnp.abs(shift) < 0.75)
    return jnp.where(smooth, shift, 0.0), jnp.where(smooth, curvature, 0.0)


class _Descent(NamedTuple):
    """Places are logarithms of the interval over the scan's. A minimum lies from `left` to `right`,
    which are infinite until a trial has been made on that side."""

    trial: Array
    last: Array
    last_slope: Array
    left: Array
    left_value: Array
    right: Array
    value: Array
    events: Events
    done: Array
    sound: Array
    trials: Array


def descend(
    outlook: Outlook, price: Pricer, rough: Scan, low: Array, high: Array, active: Array
) -> tuple[Array, Array, Events, Array]:
    """Secant steps on the slope, kept in a bracket.

    Returns the interval, its objective, its events and whether they converged.
    """
    least, most = jnp.log(low / rough.interval), jnp.log(high / rough.interval)

    def interval_at(place: Array) -> Array:
        inside = rough.interval * jnp.exp(place)
        return jnp.where(place >= most, high, jnp.where(place <= least, low, inside))

    def exact(interval: Array) -> tuple[tuple[Array, Events], Array]:
        events, converged = outlook.within(interval)
        return (price(interval, events), events), converged

    def step(state: _Descent) -> _Descent:
        place = state.trial
        # A finished unit asks for the interval 0, which keeps its batch from needless work.
        interval = jnp.where(state.done, 0.0, interval_at(place))
        (value, events), (slope, change), converged = jax.jvp(
            exact, (interval,), (interval,), has_aux=True
        )
        # A value above that on the left shows a jump or a steep rise between the two.
        rose = value > state.left_value + tie() * jnp.abs(value)
        past = (slope >= 0) | rose
        left, right = jnp.where(past, state.left, place), jnp.where(past, place, state.right)

        secant = (slope - state.last_slope) / (place - state.last)
        curvature = jnp.where(state.trials == 0, rough.curvature, secant)
        newton = place - slope / curvature
        reach = _STEP * 2.0 ** jnp.minimum(state.trials, jnp.where(past, 8, 2))
        trusted = (curvature > 0) & (newton >= left) & (newton <= right) & ~rose
        # At a kink the secant can crawl, so in the end every other step is a bisection.
        trusted &= (jnp.abs(newton - place) <= reach) & (
            (state.trials < 12) | (state.trials % 2 == 0)
        )
        outward = place + jnp.where(past, -reach, reach)
        trial = jnp.where(right - left < jnp.inf, (left + right) / 2, outward)
        trial = jnp.clip(jnp.where(trusted, newton, trial), least, most)

        # A step so short that the events are linear over it needs no further trial.
        move, linear = trial - place, by_precision(3e-4, 3e-3)
        settled = trusted & (jnp.abs(move) < linear / 4) & (jnp.abs(slope) <= 1e-3 * jnp.abs(value))
        settled &= jnp.abs(move * change.p_failure) <= linear * events.p_failure
        pinched = right - left < by_precision(1e-10, 1e-5)
        blocked = jnp.where(past, place <= least, place >= most)
        move = jnp.where(settled, move, 0.0)
        sound = converged & jnp.isfinite(value + slope)
        return _Descent(
            trial=jnp.where(settled | ~pinched, trial, left),
            last=place,
            last_slope=slope,
            left=left,
            left_value=jnp.where(past, state.left_value, value),
            right=right,
            value=value,
            events=jax.tree.map(lambda at, rate: at + move * rate, events, change),
            done=settled | (pinched & (left == place)) | blocked | ~sound,
            sound=sound,
            trials=state.trials + 1,
        )

    zero, inf, trials = as_float(0.0), as_float(jnp.inf), jnp.zeros((), int)
    start = _Descent(
        zero, zero, zero, -inf, inf, inf, inf, outlook.present(), ~active, active, trials
    )
    end = jax.lax.while_loop(lambda state: ~state.done & (state.trials < _MAX_TRIALS), step, start)
    return interval_at(end.trial), end.value, end.events, end.done & end.sound
