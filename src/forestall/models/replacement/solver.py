"""The cheapest planned time under replacement by age or minimal repair.

The cost rate falls while it exceeds the marginal cost of waiting, which is linear in the hazard.
A scan brackets every place where that turns, and a root search settles each one.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.module import replace
from ..._base.status import Status, first_status
from ..._base.tracing import by_precision
from ..._numerics.elementary import log
from ..._numerics.roots import follow_root
from ..._runtime.derivatives import isolate
from ...decisions.optimiser import widest_factor
from ...decisions.optimiser.gaps import gaps_of
from ...decisions.optimiser.score import Score, accuracy, tie
from ...laws import Law
from .._lives import is_plain, landmarks, populations
from .._turning import Curve, lowest_point
from .policies import AtAge, planned_time
from .worth import age_worth, repair_worth


def cheapest_time(model: Any, space: Any, never: bool) -> tuple[Any, Status]:
    """The best policy in `space` for one element, and its status."""
    widens, space = space is None, model.default_space() if space is None else space
    kind: Any = type(space)
    bounds: Any = planned_time(space)
    fixed, (low, high) = jax.lax.stop_gradient((model, (bounds.low, bounds.high)))
    reach = jnp.full((), jnp.inf) if kind is AtAge else high
    curve, grid = _curve(fixed, kind, reach), _grid(fixed.life, low, high)
    if widens:
        # Before the first failures the cost rate turns at most once, so one cell covers them.
        low /= widest_factor()
        bounds, grid = replace(bounds, low=low), jnp.append(low, grid)
    cost_rates, trends = curve(jnp.append(grid, reach))
    best = lowest_point(curve, grid, cost_rates[:-1], trends[:-1])

    at_low, at_high = best.time <= low, best.time >= high
    idle, least = jnp.asarray(False), best.cost_rate
    if never:
        # A steep discount hides the gain of a true minimum in rounding, but not the slope.
        margin = jnp.where((trends[-2] > tie()) & ~at_low, -tie(), tie())
        limit = cost_rates[-1] if kind is AtAge else fixed.evaluate(kind(jnp.inf)).cost_rate
        idle = limit <= best.cost_rate * (1 + margin)
        # A default range reaches as far as never replacing matters, but the user's may not.
        least = (jnp.fmin if widens else jnp.minimum)(least, limit)
    hidden = gaps_of(cost_rates[:-1]).may_hide_better(Score(jnp.zeros(()), least), grid.size)
    if not all(part._is_built_in() for part in populations(fixed.life)):
        # A user's law may have steps. The cost jumps there, and its slope leads nowhere.
        before, after = curve(best.time * (1 + _at_kink() * jnp.array([-1, 1])))[0]
        hidden |= (after > before * (1 + accuracy())) & ~idle
        hidden |= jnp.any(cost_rates[:-1] < least * (1 - accuracy()))
    found = ~hidden & jnp.isfinite(best.cost_rate + least)
    # At a jump of the hazard the optimum moves with the jump, and no slope vanishes there.
    kinks = model.life.density_breakpoints()
    on_kink = jnp.abs(kinks / best.time - 1) < _at_kink()
    smooth = found & ~(at_low | at_high | idle | on_kink.any())

    moving = _curve(isolate(model, smooth), kind, reach)
    time = follow_root(lambda time: moving(time)[1], lambda _: best.time, best.time)
    time = jnp.where(smooth, time, jnp.max(jnp.where(on_kink, kinks, 0.0), initial=0.0))
    time = jnp.select([idle, at_low, at_high], [jnp.inf, bounds.low, bounds.high], time)
    return kind(jnp.where(found, time, jnp.nan)), first_status(
        (~found, Status.NOT_CONVERGED),
        (idle, Status.DO_NOTHING),
        (at_low | at_high, Status.ON_BOUND),
        otherwise=Status.OPTIMAL,
    )


def _at_kink() -> float:
    """The relative distance within which a root search ends at a jump."""
    return by_precision(1e-9, 1e-5)


def _curve(model: Any, kind: type, reach: Array) -> Curve:
    life, costs, rate = model.life, model.costs, model.discount_rate
    worth = (age_worth if kind is AtAge else repair_worth)(life, rate, reach)
    # A failure that ends the cycle saves the planned replacement. Waiting also earns interest.
    penalty = costs.failure - costs.preventive if kind is AtAge else costs.failure
    interest = 0.0 if rate is None else rate * costs.preventive

    def curve(time: Array) -> tuple[Array, Array]:
        cycle = worth(time)
        cost_rate = jnp.where(cycle.time < jnp.inf, model._cost_rate(cycle), jnp.nan)
        marginal = penalty * life.hazard(time) - interest
        # The logarithm is nearly linear in log time. Rounding must not make a level rate turn.
        return cost_rate, log(jnp.maximum(marginal / cost_rate, 0.0)) - by_precision(1e-13, 1e-6)

    return curve


def _grid(life: Law, low: Array, high: Array) -> Array:
    shares = np.linspace(0, 1, 12 if is_plain(life) else 384)[1:-1]
    inner = low * jnp.exp(shares * jnp.log(high / low))
    if not is_plain(life):
        parts = populations(life)
        hazards = -np.log(np.linspace(1, 0, max(128 // len(parts), 16))[1:-1])
        quantiles = [landmarks(part, hazards) for part in parts]
        inner = jnp.concatenate([inner, *quantiles, life.density_breakpoints()])
        inner = jnp.sort(jnp.clip(inner, low, high))
    return jnp.concatenate([low[None], inner, high[None]])
