"""The first local minimum along the interval, fast enough for a fleet.

The shared optimiser would solve the renewal equation afresh at every point of its scan. Here one
rough solution serves a whole window of points, and a cap on risk is a quantile, hence a bound.
Only the last step or two use the exact model.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._base.module import is_valid, replace, unchecked
from ..._base.status import Status, first_status
from ..._base.tracing import as_float, by_precision
from ..._base.trees import select
from ..._runtime.batching import Batched, map_batch
from ..._runtime.derivatives import isolate
from ..._runtime.programs import compiled, library_settings
from ...decisions.constraints import AtMost, Constraint, objective_value
from ...decisions.optimiser import as_optimum
from ...decisions.optimiser.implicit import track_optimum
from ...decisions.optimiser.score import tie
from ...decisions.outcomes import Optimum, blank_failures, within_range
from ...laws.edges import is_regular, regular
from .base import WearBase
from .less_worn import Shortest, less_worn, shortest_wait
from .line_search import Pricer, descend, scan
from .outcome import Events, NextInspection
from .weibull_wear import WeibullWear

# Under noise a few units take a hundred times the work of the rest, and hold up their chunk.
_CHUNK, _NOISY_CHUNK = 192, 48
# The default range reaches this much lower where an inspection costs anything, and this much
# higher where a cap on risk ends it.
_LOWER, _HIGHER = 1e-6, 1e3


def is_risk_cap(constraint: Constraint) -> bool:
    """Whether a constraint is a plain upper limit on `p_failure`."""
    return type(constraint) is AtMost and constraint.quantity == "p_failure"


@compiled
def first_minimum(
    model: WearBase, space: Any, caps: Any, objective: Any, *, never: bool
) -> Optimum[Any]:
    """The optimum of every unit, over the default space or a `Between`."""
    inputs = (model, space, caps)
    chunk, effort = _CHUNK, _shallowness if isinstance(model.wear, WeibullWear) else None
    if model.noise is not None:
        chunk, effort = _NOISY_CHUNK, _remoteness
    found = map_batch(
        lambda *unit: _optimum(unit, objective, never), *inputs, chunk=chunk, effort=effort
    )
    return blank_failures(found, inputs)


@compiled
def replace_due_units(model: WearBase, best: Optimum[Any]) -> Optimum[Any]:
    """`best`, with the interval 0 for every unit that is at or past the defect level.

    So is an ensemble if any of its draws is, although `model` may be another.
    """

    def element(model: WearBase, best: Optimum[Any]) -> Optimum[Any]:
        outlook = model._outlook()
        policy, status = _policy(as_float(0.0)), Status.ACT_NOW
        now = replace(model.outcome(policy, outlook.present()), status=status)
        due = (outlook.is_due & (best.status != Status.INVALID_INPUT)) | (best.status == status)
        return select(due, Optimum(policy, now, status), best)

    return map_batch(element, model, Batched(best, best.status.code.ndim), chunk=1 << 14)


def _shallowness(model: WearBase, *_: Any) -> Array:
    """How little the cost rate rises once defects are likely. The less, the longer the scan."""
    outlook = model._outlook()
    times = outlook.defect.ppf(as_float([0.05, 0.25]))
    sound, defective, failed = outlook.chances(times)
    events = Events(sound, defective, failed, failed, 0 * times)
    early, late = jax.vmap(_pricer(model, None))(times, events)
    return (64 * jnp.nan_to_num(early / (early + late))).astype(int)


def _remoteness(model: WearBase, *_: Any) -> Array:
    """How far off a defect is. Near ones take many searches, and far ones many renewals."""
    defect = model._outlook().defect
    return (1024 / (1 + regular(defect.time) / defect.ppf(as_float(0.5)))).astype(int)


def _policy(interval: Array) -> NextInspection:
    return unchecked(NextInspection, interval=interval)


class _Bounds(NamedTuple):
    low: Array
    high: Array
    # Past this interval a failure is nearly sure, and never inspecting competes.
    horizon: Array
    # Whether a cap on risk has set `high`, and whether the caps allow an endless interval.
    capped: Array
    open_ended: Array
    endless: Events


def _bounds(model: WearBase, space: Any, caps: Any) -> _Bounds:
    outlook, longest = model._outlook(), as_float(jnp.inf)
    for cap in caps:
        binds = (cap.limit > 0) & (cap.limit < 1)
        time = outlook.failure.ppf(jnp.where(binds, cap.limit, 0.5))
        longest = jnp.minimum(longest, jnp.where(binds, time, jnp.where(cap.limit > 0, jnp.inf, 0)))
    open_ended = longest == jnp.inf
    if space is None:
        endless = outlook.endless(open_ended)
        low, horizon, high = outlook.default_range(endless.late_rate)
        high = jnp.where(open_ended, high, _HIGHER * high)
    else:
        low, high, endless = space.interval.low, space.interval.high, outlook.present()
        horizon = as_float(jnp.inf)
    capped = longest <= high
    high = jnp.where(capped, _just_before(longest), high)
    if space is None:
        is_free = (model.costs.inspection == 0) & (model.inspection_time == 0)
        low = jnp.minimum(low, high / 4) * jnp.where(is_free, 1.0, _LOWER)
    return _Bounds(low, high, horizon, capped, open_ended, endless)


def _just_before(time: Array) -> Array:
    return time * (1 - by_precision(1e-11, 1e-5))


def _pricer(model: WearBase, objective: Any) -> Pricer:
    def price(interval: Array, events: Events) -> Array:
        return objective_value(model, objective, model.outcome(_policy(interval), events))

    return price


class _Minimum(NamedTuple):
    interval: Array
    events: Events
    status: Status
    at_low: Array
    at_high: Array


def _minimum(inputs: Any, objective: Any, never: bool, imposed: Array, wanted: Array) -> _Minimum:
    """One unit's first minimum, or else the `imposed` interval if that is not NaN."""
    model, space, _ = inputs
    outlook, bounds, price = model._outlook(), _bounds(*inputs), _pricer(model, objective)
    status = first_status(
        (~wanted, Status.INVALID_INPUT),
        (outlook.is_due, Status.ACT_NOW),
        (~outlook.has_trend, Status.NO_TREND),
        (bounds.capped & ((bounds.high < bounds.low) | (bounds.high == 0)), Status.INFEASIBLE),
        (~is_regular(bounds.low) | ~is_regular(bounds.high), Status.NOT_CONVERGED),
    )
    active, is_imposed = status == Status.OK, imposed > 0
    low, high = (jnp.where(is_imposed, imposed, jnp.where(active, end, 1.0)) for end in bounds[:2])

    # Never inspecting often undercuts the first minimum, so it must not beat a range that merely
    # stops short of that minimum.
    idle = as_float(jnp.inf)
    if space is None:
        idle = jnp.where(bounds.open_ended, price(idle, bounds.endless), jnp.inf)
    rough = scan(outlook, price, low, high, idle, active & ~is_imposed)
    interval, value, events, converged = descend(outlook, price, rough, low, high, active)
    at_low, at_high, lowest = interval <= low, interval >= high, jnp.minimum(value, rough.value)
    status = first_status(
        (~active, status),
        (~converged, Status.NOT_CONVERGED),
        (is_imposed, Status.CONSTRAINED),
        ((interval >= bounds.horizon) & never & (idle <= value), Status.DO_NOTHING),
        (at_high & bounds.capped, Status.CONSTRAINED),
        (at_high | at_low, Status.ON_BOUND),
        (rough.lowest_later < lowest - tie() * jnp.abs(lowest), Status.LOCAL_OPTIMUM),
        otherwise=Status.OPTIMAL,
    )
    choice = select(status == Status.DO_NOTHING, (jnp.inf, bounds.endless), (interval, events))
    choice = select(active & converged, choice, (0.0, outlook.present()))
    return _Minimum(choice[0], choice[1], status, at_low, at_high)


def _search(inputs: Any, objective: Any, never: bool) -> tuple[Optimum[Any], Shortest]:
    """One unit's optimum, and the less worn unit that sets its interval, if any."""
    model, valid = inputs[0], is_valid(inputs)

    def solve(share: Array, imposed: Array, wanted: Array) -> tuple[Array, _Minimum]:
        unit = (less_worn(model, share), *inputs[1:])
        found = _minimum(unit, objective, never, imposed, wanted & valid)
        return found.interval, found

    zero, no = as_float(0.0), jnp.asarray(False)
    blank = _Minimum(zero, Events(*[zero] * 5), first_status(), no, no)
    shortest = shortest_wait(model, solve, blank, impose=True)
    return _result(model, *shortest.own[:3]), shortest


def _result(model: WearBase, interval: Array, events: Events, status: Status) -> Any:
    policy = _policy(interval)
    outcome = isolate(model, status.ok).outcome(policy, events)
    return as_optimum(policy, within_range(outcome), status)


@eqx.filter_custom_jvp
def _optimum(inputs: Any, objective: Any, never: bool) -> Optimum[Any]:
    return _search(inputs, objective, never)[0]


@_optimum.def_jvp
@library_settings()
def _optimum_jvp(primals: Any, tangents: Any) -> Any:
    # As a rule of its own, the code below costs nothing to compile unless it is differentiated.
    inputs, objective, never = primals
    best, shortest = _search(jax.lax.stop_gradient(inputs), objective, never)

    def moved(inputs: Any) -> Optimum[Any]:
        chosen = is_regular(best.policy.interval)
        start = regular(best.policy.interval)
        unit = isolate((less_worn(inputs[0], shortest.share), *inputs[1:]), chosen)
        interval = _follow(unit, objective, start, shortest.found.at_low, shortest.found.at_high)
        interval = jnp.where(chosen, interval, best.policy.interval)
        model = isolate(inputs[0], best.status.ok)
        return _result(model, interval, model._outlook().events(interval)[0], best.status)

    return eqx.filter_jvp(moved, (inputs,), (tangents[0],))


def _follow(inputs: Any, objective: Any, interval: Array, at_low: Array, at_high: Array) -> Array:
    """`interval`, with the derivative of the bound, jump or stationary point that it sits on."""
    bounds = _bounds(*isolate(inputs, at_low | at_high))
    jumps = inputs[0]._outlook().certain_times()
    at_jump = jnp.abs(jumps / interval - 1) < by_precision(1e-8, 1e-4)
    edge = _just_before(jnp.where(at_jump[0], jumps[0], jumps[1]))
    edge = jnp.where(at_high, bounds.high, jnp.where(at_low, bounds.low, edge))
    on_edge = at_low | at_high | at_jump.any()
    model = isolate(inputs[0], ~on_edge)

    def problem(point: Array) -> Array:
        moved = interval * jnp.exp(point[0])
        value = _pricer(model, objective)(moved, model._outlook().events(moved)[0])
        return (value / jax.lax.stop_gradient(regular(jnp.abs(value))))[None]

    shift = track_optimum(problem, jnp.zeros(1), jnp.zeros(0))[0]
    return jnp.where(on_edge, edge, interval * jnp.exp(isolate(shift, ~on_edge)))
