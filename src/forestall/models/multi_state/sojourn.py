"""One stay in each state: its equal-risk inspection ages and its integrals."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.status import Status, first_status
from ..._base.tracing import by_precision
from ..._base.trees import frozen, join, take
from ..._numerics.roots import find_root
from ..._runtime.jacobians import any_mode
from ...laws import Law
from .inspections import Route, Stay, Terms, integrate_stay
from .stacking import Faults, Kinds, Packed
from .tables import Table, sum_survival, tabulate

# A law is cheap, so many widths are tried at once. A convolution is not.
_LAW_TRIALS = tuple(2 ** (step / 2) for step in range(7, -9, -1))
_SUM_TRIALS = (3.5, 2.0, 1.0, 0.4)
# Inspection ages are found so many to a plan at a time, until the longest plan has all of its own.
_AGES = 12


class Sojourns(NamedTuple):
    """For each state but the last, under each plan. A plan is a number of intervals."""

    ages: Array  # (state, plan, inspection), padded with inf
    uptime: Array  # (state,)
    stay: Any  # a `Stay` of (state, next state, plan)
    status: Status  # (state,)


def sojourns(
    kinds: Kinds,
    faults: Faults,
    route: np.ndarray,
    transitions: Array,
    p_inherited: Array,
    terms: Terms,
    intervals: Array,
    *,
    size: int,
    integrate: bool,
) -> Sojourns:
    """Solve every state, for a vector of interval counts of at most `size`.

    The inspection time and the warranty age in `terms` have an entry for each state.
    """
    routes = faults.delay.kind.shape[1]
    shares = jnp.ones((len(route), 1))
    if routes > 1:
        shares = jnp.einsum("ij,ijr->ir", transitions, np.eye(routes)[route])
    solve = functools.partial(_solve_state, kinds, size, integrate)

    def one_state(own: Any) -> Sojourns:
        *laws, time, age = own
        own_terms = terms._replace(inspection_time=time, warranty_age=age)
        return any_mode(solve, *laws, own_terms, intervals)

    numbers = (p_inherited[:-1], terms.inspection_time[:-1], terms.warranty_age[:-1])
    result = jax.lax.map(one_state, (faults, shares, *numbers))
    rows = np.arange(len(route))[:, None]
    return result._replace(stay=take(result.stay, (rows, route)))


def _solve_state(
    kinds: Kinds,
    size: int,
    integrate: bool,
    faults: Faults,
    shares: Array,
    p_inherited: Array,
    terms: Terms,
    intervals: Array,
) -> Sojourns:
    used = jnp.arange(shares.size) < faults.routes
    growth = jnp.maximum(-terms.rate, 0)
    # The tables are the costliest part, and carry the derivatives in the laws alone.
    of_laws = functools.partial(_tabulate_routes, kinds)
    found, tabulated = any_mode(of_laws, faults, used, frozen(growth))
    own, inherited = found.own_mean, found.inherited_mean
    means = jnp.where(
        jnp.isinf(own + inherited), jnp.inf, p_inherited * inherited + (1 - p_inherited) * own
    )
    routes = Route._make([*found.tables, jnp.full(shares.shape, p_inherited), means])
    uptime = shares @ means
    ages = _equal_risk_ages(routes, shares, intervals, size)

    def one_route(own: tuple[Route, Array]) -> tuple[Stay, Array]:
        return integrate_stay(own[0], terms, ages, intervals, own[1] & tabulated)

    stay, converged = jax.lax.map(one_route, (routes, used)) if integrate else (None, used | True)
    status = first_status(
        (jnp.isnan(means).any(), Status.INVALID_INPUT),
        (jnp.isinf(means).any(), Status.INFINITE_CYCLE),
        (~(tabulated & converged.all()), Status.NOT_CONVERGED),
    )
    # A state that fails must not spoil the policies that never use it.
    ages, uptime, stay = jax.tree.map(
        lambda leaf: jnp.where(status.ok, leaf, 1.0), (ages, uptime, stay)
    )
    ages = jnp.where(jnp.arange(size) < intervals[:, None], ages, jnp.inf)
    return Sojourns(ages, uptime, stay, status)


class _Tabulated(NamedTuple):
    """The tables of a `Route`, and the mean stay without and with an inherited fault."""

    tables: tuple[Table, Table, Table, Table]
    own_mean: Array
    inherited_mean: Array


def _tabulate_routes(
    kinds: Kinds, faults: Faults, used: Array, growth: Array
) -> tuple[_Tabulated, Array]:
    """Each route's tables, and whether all of them converged."""
    count = kinds.most(lambda law: law.density_breakpoints())

    def describe(law: Law) -> tuple[Array, Array]:
        kinks = law.density_breakpoints()
        kinks = jnp.concatenate([jnp.zeros(1), kinks, jnp.full(count - kinks.size, jnp.inf)])
        return law.restricted_mean(jnp.inf), jnp.where(kinks > 0, kinks, 0.0)

    def of_law(own: tuple[Packed, Array]) -> tuple[Table, Array, Array]:
        packed, wanted = own
        mean, kinks = kinds.apply(describe, packed)
        table = tabulate(
            lambda age: kinds.apply(lambda law: law.sf(age), packed),
            kinks,
            scale=jnp.where(mean > 0, mean / 16, 1.0),
            growth=growth,
            trials=_LAW_TRIALS,
            floor=by_precision(1e-13, 2e-8),
            wanted=wanted & (mean < jnp.inf),
        )
        return table, mean, kinks

    laws = join(take(faults.onset, None), faults.delay, faults.inherited_delay)
    wanted = jnp.concatenate([used[:1], used, used])
    described = jax.lax.map(of_law, (laws, wanted))
    sound = jnp.all(described[0].converged | ~wanted)
    onset, onset_mean, onset_kinks = take(described, 0)
    delays = jax.tree.map(lambda leaf: leaf[1:].reshape(2, -1, *leaf.shape[1:]), described)

    def of_route(own: Any) -> _Tabulated:
        (tables, means, kinks), wanted = own
        delay, inherited = take(tables, 0), take(tables, 1)
        total = tabulate(
            functools.partial(sum_survival, onset, delay),
            (onset_kinks[:, None] + kinks[0]).ravel(),
            scale=(onset.end + delay.end) / 256,
            growth=growth,
            trials=_SUM_TRIALS,
            floor=by_precision(1e-12, 1e-7),
            wanted=wanted & sound,
        )
        return _Tabulated((onset, delay, inherited, total), onset_mean + means[0], means[1])

    by_route = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), delays)
    routes = jax.lax.map(of_route, (by_route, used))
    return routes, sound & jnp.all(routes.tables[-1].converged | ~used)


def _equal_risk_ages(routes: Route, shares: Array, intervals: Array, size: int) -> Array:
    """The quantiles 0, 1/K, ..., (K - 1)/K of the stay, for each K of `intervals`."""
    both = join(routes.total, routes.inherited_delay)
    weights = jnp.concatenate([shares * (1 - routes.p_inherited), shares * routes.p_inherited])

    def add_ages(block: Array, ages: Array) -> Array:
        order = 1 + block * _AGES + jnp.arange(_AGES)
        inner = order < intervals[:, None]
        risk = jnp.where(inner, order / jnp.maximum(intervals[:, None], 1), 0.5)

        def excess_risk(age: Array) -> Array:
            survival = jax.vmap(Table.sf, (0, None))(both, age)
            return 1 - risk - jnp.tensordot(weights, survival, 1)

        found = jnp.where(inner, find_root(excess_risk, 0.0, both.end.max()), 0.0)
        return ages.at[:, order].set(found, mode="drop")

    blocks = (intervals.max() + _AGES - 2) // _AGES
    return jax.lax.fori_loop(0, blocks, add_ages, jnp.zeros((intervals.size, size)))
