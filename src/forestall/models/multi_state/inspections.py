"""What inspections achieve during one stay in a state, on one route out of it.

Given the time T of the transition and the interval in which the fault began, the chance of each
event is a product of factors linear in T. These weights are integrated against the joint law of
the two, from its survival function alone. Time is cut wherever a weight kinks, and the pieces
are refined from a stack.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from ..._base.tracing import by_precision, float_info
from ..._numerics.polynomials import to_legendre
from ...decisions.ledger import annuity
from .discounting import between_cycles
from .tables import Table, joint_survival, panel_nodes, survivals

_BATCH = 8
_DEPTH = 64
_ROUNDS_PER_PIECE = 40


class Route(NamedTuple):
    """The laws of one way out of a state. `total` is that of onset plus delay."""

    onset: Table
    delay: Table
    inherited_delay: Table
    total: Table
    p_inherited: Array
    mean: Array


class Terms(NamedTuple):
    """What the integrals depend on besides the laws. `rate` is discount less inflation."""

    p_detect: Array
    time_error: Array
    inspection_time: Array
    warranty_age: Array
    rate: Array


class Stay(NamedTuple):
    """Expectations over a stay whose fault is visible and is read as a coming failure.

    A worth is the discount factor of an event, or 0 if it does not happen. Its clock starts with
    the stay and counts the time of inspections, but not that of the preventive action.
    """

    acted: Array
    missed: Array
    inspections: Array
    inspections_worth: Array
    later_inspections_worth: Array  # of those after the action
    action_worth: Array
    acted_worth: Array  # of the transition
    missed_worth: Array
    covered_acted_worth: Array  # of a transition under warranty
    covered_missed_worth: Array
    age: Array  # at the transition
    time_worth: Array  # the discounted time up to it


class _Piece(NamedTuple):
    """A range of T. Each end is `anchor + time_error * offset`, so that an error of 0 is exact."""

    anchor: Array
    offset: Array
    plan: Array
    interval: Array
    covered: Array


def integrate_stay(
    route: Route, terms: Terms, ages: Array, intervals: Array, wanted: Array
) -> tuple[Stay, Array]:
    """A `Stay` for each plan, which is a row of `ages` with its count, and if all converged."""
    plans, size = ages.shape
    end = jax.lax.stop_gradient(jnp.maximum(route.total.end, route.inherited_delay.end))
    ages = jnp.where(jnp.arange(size) < intervals[:, None], ages, end)
    ages = jnp.concatenate([ages, jnp.full((plans, 1), end)], axis=1)
    pieces, real = _cut(terms, ages, intervals, end)
    # The earliest pieces go on top: their sums set the tolerance for the tail.
    capacity = real.size + _BATCH * _DEPTH
    height = jnp.where(wanted, real.sum(), 0)
    stack = _push(jnp.zeros((capacity, pieces.shape[1])), 0, pieces[::-1], real[::-1])
    limit = _ROUNDS_PER_PIECE * (height + _BATCH)
    tolerance, eps = by_precision(3e-8, 3e-5), float_info().eps
    # What is found by subtraction cannot be better than the tables.
    direct = np.isin(Stay._fields, ["acted", "action_worth", "acted_worth"])
    floor = np.where(direct, by_precision(1e-16, 1e-9), by_precision(1e-11, 1e-6))

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        stack, height, sums, rounds = state
        base = jnp.maximum(height - _BATCH, 0)
        used = base + jnp.arange(_BATCH) < height
        rows = jax.lax.dynamic_slice_in_dim(stack, base, _BATCH)
        piece = _read(jnp.where(used[:, None], rows, 0.0))
        value, error = _integrate_pieces(route, terms, ages, intervals, piece)
        owner = (piece.plan == jnp.arange(plans)[:, None]) & used
        size = (jnp.abs(sums) + owner @ jnp.abs(value))[piece.plan]
        low, high = jax.lax.stop_gradient(piece.anchor + terms.time_error * piece.offset).T
        coarse = (jnp.abs(error) > tolerance * size + floor).any(axis=1)
        split = used & coarse & (high - low > 64 * eps * high)
        sums += (owner & ~split) @ value

        # Trouble sits at the left end: just after an inspection, or at the start of the tail.
        share = jnp.where(low > 0, jnp.clip(jnp.sqrt(low / high), 1e-3, 1 / 3), 1 / 3)[:, None]
        middle = rows[:, 0:4:2] + share * (rows[:, 1:4:2] - rows[:, 0:4:2])
        halves = jnp.stack([rows.at[:, 0:4:2].set(middle), rows.at[:, 1:4:2].set(middle)], axis=1)
        stack = _push(stack, base, halves.reshape(2 * _BATCH, -1), jnp.repeat(split, 2))
        return stack, base + 2 * split.sum(), sums, rounds + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        _, height, sums, rounds = state
        room = (height <= capacity - _BATCH) & (rounds < limit)
        return (height > 0) & room & jnp.isfinite(sums).all()

    state = (stack, height, jnp.zeros((plans, len(Stay._fields))), jnp.array(0))
    _, height, sums, _ = jax.lax.while_loop(unfinished, refine, state)
    stay = Stay(*sums.T)
    # A transition at age 0 comes before any inspection.
    instant = route.p_inherited * route.inherited_delay.at_zero
    instant += (1 - route.p_inherited) * route.total.at_zero
    # The tables cut off a heavy tail, which adds to the mean at ages beyond their end.
    age, rate = stay.age * end, between_cycles(terms.rate)
    tail = (route.mean - age) * jnp.exp(-rate * end)
    stay = stay._replace(
        age=age,
        time_worth=stay.time_worth * annuity(rate, end) + tail,
        missed=stay.missed + instant,
        missed_worth=stay.missed_worth + instant,
        covered_missed_worth=stay.covered_missed_worth + instant * (terms.warranty_age > 0),
    )
    return stay, (height == 0) & jnp.isfinite(sums).all()


def _read(rows: Array) -> _Piece:
    plan, interval, covered = rows[:, 4:].astype(jnp.int32).T
    return _Piece(rows[:, 0:2], rows[:, 2:4], plan, interval, covered > 0)


def _push(stack: Array, base: Array | int, rows: Array, chosen: Array) -> Array:
    places = jnp.where(chosen, base + jnp.cumsum(chosen) - 1, len(stack))
    return stack.at[places].set(rows, mode="drop")


def _cut(terms: Terms, ages: Array, intervals: Array, end: Array) -> tuple[Array, Array]:
    """The pieces between the kinks of the weights, as rows for `_read`, and which are real."""
    plans, size = len(ages), ages.shape[1] - 1
    due, widths = ages[:, 1:-1], jnp.diff(ages)[:, :-1]
    real = jnp.arange(size) < intervals[:, None]
    always = jnp.ones((plans, 1), bool)
    # The knots: each inspection, the warranty's end, and both ends of each estimate's doubt.
    warranty = jnp.where(terms.warranty_age < end, terms.warranty_age, end)
    anchor = jnp.hstack([ages[:, :-1], warranty * always, due, due, end * always])
    offset = jnp.hstack([jnp.zeros((plans, size + 1)), -widths, widths, jnp.zeros((plans, 1))])
    used = jnp.hstack([real, always, real[:, 1:] & (terms.time_error < 1), real[:, 1:], always])
    used &= anchor + terms.time_error * offset < end
    anchor, offset = jnp.where(used, anchor, end), jnp.where(used, offset, 0.0)

    keys = jax.lax.stop_gradient((offset, anchor + terms.time_error * offset))
    order = jnp.lexsort(keys, axis=1)
    anchor, offset, used = (jnp.take_along_axis(x, order, axis=1) for x in (anchor, offset, used))
    interval = jnp.cumsum(order < size, axis=1) - 1
    covered = jnp.cumsum(order == size, axis=1) == 0
    plan = jnp.broadcast_to(jnp.arange(plans)[:, None], order.shape)
    columns = [anchor, jnp.roll(anchor, -1, 1), offset, jnp.roll(offset, -1, 1)]
    rows = jnp.stack([*columns, plan, interval, covered], axis=-1, dtype=float)
    return rows.reshape(-1, rows.shape[-1]), (used & (interval >= 0) & real[:, :1]).ravel()


@functools.cache
def _mass_rules(nodes: tuple[float, ...]) -> np.ndarray:
    """Matrices from survival at the nodes to mass at the nodes: the rule, and its error.

    The rule integrates one interpolant against the other. Its error is measured against the same
    rule on two nodes fewer.
    """
    x, weights = legendre.leggauss(len(nodes))

    def rule(kept: np.ndarray) -> np.ndarray:
        basis = np.zeros((kept.size, len(nodes)))
        basis[:, kept] = to_legendre(np.array(nodes)[kept])
        return -(legendre.legval(x, basis) * weights) @ legendre.legval(x, legendre.legder(basis)).T

    every = np.arange(len(nodes))
    fewer = np.delete(every, [len(nodes) // 2 - 1, len(nodes) - 3])
    return np.stack([rule(every), rule(every) - rule(fewer)])


def _integrate_pieces(
    route: Route, terms: Terms, ages: Array, intervals: Array, piece: _Piece
) -> tuple[Array, Array]:
    """Each piece's part of a `Stay`, and its error."""
    nodes = panel_nodes()
    rules = _mass_rules(tuple(nodes))

    def at_nodes(ends: Array) -> Array:
        between = ends[:, :1] + (ends[:, 1:] - ends[:, :1]) * nodes
        return jnp.where(nodes == 1, ends[:, 1:], between)

    def masses(survival: Array) -> Array:
        return (survival - survival[:, :1]) @ rules.transpose(0, 2, 1)

    anchor, offset = at_nodes(piece.anchor), at_nodes(piece.offset)
    time = anchor + terms.time_error * offset
    due, last = ages[piece.plan], piece.interval[:, None]
    plan = jnp.repeat(piece.plan, nodes.size)
    begun = joint_survival(
        route.onset,
        route.delay,
        time.ravel(),
        lambda part: ages[plan, part],
        jnp.repeat(piece.interval, nodes.size),
        ages.shape[1] - 1,
    ).reshape(-1, *time.shape)
    p_wear = 1 - route.p_inherited
    delay, inherited, total = survivals([route.delay, route.inherited_delay, route.total], time)
    at_once = route.onset.at_zero * delay
    from_start = route.p_inherited * inherited + p_wear * at_once

    def inspect(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        hidden, known, acted, seen, worth, later_worth, action_worth = state
        happens = k <= last
        unfound = hidden + masses(p_wear * begun[k])
        found = jnp.where(happens, terms.p_detect, 0.0) * unfound
        final = k == intervals[piece.plan, None] - 1
        alarming = _p_estimated_early(anchor, offset, due[:, k, None], due[:, k + 1, None], terms)
        action = (known + found) * jnp.where(happens, jnp.where(final, 1.0, alarming), 0.0)
        clock = jnp.where(happens, due[:, k, None] + k * terms.inspection_time, 0.0)
        discount = jnp.where(happens, jnp.exp(-terms.rate * clock), 0.0)
        return (
            unfound - found,
            known + found - action,
            acted + action,
            seen + begun[k],
            worth + discount,
            later_worth + acted * discount,
            action_worth + action * discount,
        )

    zero = jnp.zeros((2, *time.shape))
    state = (masses(from_start), zero, zero, at_once, jnp.zeros(last.shape), zero, zero)
    state = jax.lax.fori_loop(0, piece.interval.max() + 1, inspect, state)
    hidden, known, acted, seen, worth, later_worth, action_worth = state
    missed = hidden + known + masses(p_wear * (total - seen))
    mass, count = acted + missed, last + 1
    clock, end = time + count * terms.inspection_time, ages[0, -1]
    discount = jnp.exp(-terms.rate * clock)
    covered = jnp.where(piece.covered[:, None], discount, 0.0)
    stay = Stay(
        acted=acted,
        missed=missed,
        inspections=mass * count,
        inspections_worth=mass * worth,
        later_inspections_worth=later_worth,
        action_worth=action_worth * jnp.exp(-terms.rate * terms.inspection_time),
        acted_worth=acted * discount,
        missed_worth=missed * discount,
        covered_acted_worth=acted * covered,
        covered_missed_worth=missed * covered,
        # Times are scaled to at most about 1, so that they share the chances' tolerance.
        age=mass * time / end,
        time_worth=mass * annuity(terms.rate, clock) / annuity(between_cycles(terms.rate), end),
    )
    value, error = jnp.stack(stay, axis=-1).sum(axis=2)
    return value, jax.lax.stop_gradient(error)


def _p_estimated_early(
    anchor: Array, offset: Array, now: Array, then: Array, terms: Terms
) -> Array:
    """The chance that an estimate of T made at age `now` falls before age `then`."""
    exact, empty = terms.time_error == 0, then <= now
    lead = (then - anchor) / jnp.where(exact, 1.0, terms.time_error) - offset
    ramp = jnp.clip(0.5 + lead / jnp.where(empty, 1.0, 2 * (then - now)), 0.0, 1.0)
    return jnp.where(empty, 0.0, jnp.where(exact & (anchor != then), anchor < then, ramp))
