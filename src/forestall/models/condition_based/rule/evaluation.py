"""The expected cycle under a rule.

With V(x) the events still to come after a reading of a unit with wear x,

    V(x) = Σ_w P(wait w | x) [events in the wait + exp(−δw) ∫ f_w(y − x) V(y) dy] + P(replace | x).

It is solved by collocation on a mesh, which is refined until two solutions agree. Events are
arrays whose first axis is the discount rate, plain and then discounted, and whose last one holds
the fields of `Cycle`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._base.module import is_valid
from ...._base.status import Status, first_status
from ...._base.tracing import as_float, by_precision
from ...._base.trees import select
from ...._numerics.polynomials import gauss_legendre, to_values
from ...._runtime.derivatives import in_any_element, when_any
from ....decisions.ledger import discount
from ....degradation.jumps import GammaProcess
from ..base import Monitored
from ..cycle import Cycle, Means, Outlook
from .bands import Bands, finite_rule, same_age
from .mesh import MAX_CELLS, NODES, Mesh, Waiting, most_cells
from .policies import Rule
from .wear import Wear

T = TypeVar("T")

# The most ages at which units wait for an inspection at once, and the most in all.
_MAX_PENDING, _MAX_AGES = 512, 20_000
# How many cells a move is computed for at a time, where most cells are within reach.
_WIDE_STEP = 8
# A replacement, in the fields of `Cycle` that a rule has.
_REPLACED = np.array([0.0, 1.0, 0.0, 0.0, 0.0])
_AT_LOW_END = to_values(gauss_legendre(NODES)[0], np.zeros(1))


class _Problem(NamedTuple):
    wear: Wear
    rule: Rule
    discount_rate: Array | None
    refinement: Array

    @property
    def rates(self) -> int:
        return 1 if self.discount_rate is None else 2

    @property
    def is_aged(self) -> bool:
        return self.wear.process.power is not None or self.rule.ages is not None

    def layout(self, age: Array) -> tuple[Bands, Mesh]:
        bands = Bands.of(self.rule, self.wear, age)
        later = bands.later_levels(self.rule, self.wear, age)
        room = most_cells(self.wear, self.is_aged)
        return bands, Mesh.of(self.wear, bands, later, age, self.refinement, room)

    def by_rate(self, function: Callable[[Array | None], Array]) -> Array:
        if self.discount_rate is None:
            return function(None)[None]
        return jax.vmap(function)(self.discount_rate * jnp.arange(2.0))

    def worth(self, time: Array) -> Array:
        return self.by_rate(lambda rate: discount(rate, time))

    def events(self, units: Waiting) -> tuple[Array, Array]:
        """The events within each unit's wait, and its chance of working at the end."""

        def of_unit(wear: Array, age: Array, rate: Array | None) -> Array:
            gap = jnp.maximum(self.wear.failure - wear, _least_gap())
            outlook = functools.partial(self.wear.outlook, age, units.wait, gap, rate)
            # The branch also keeps XLA from fusing the tails into one slow, scalar loop.
            outlook = when_any(units.wait > 0, outlook, Outlook(*jnp.zeros(4)))
            return jnp.stack(self.wear.events(outlook, units.wait, rate)[: _REPLACED.size])

        each = jax.vmap(of_unit, (0, 0 if units.age.ndim else None, None))
        events = self.by_rate(lambda rate: each(units.wear, units.age, rate))
        return events, Cycle(*events[0].T).readings

    def moves(self, units: Waiting, mesh: Mesh, working: Array) -> Array:
        """Where the units are after the wait, by unit, cell and node."""
        least, most = self.wear.likely_gains(self.wear.shape(units.age, units.wait))
        first, last = mesh.cell_of(
            jnp.stack([(units.wear + least).min(), (units.wear + most).max()])
        )
        moves = mesh.fold(
            self.wear,
            units,
            (first, last + 1),
            _WIDE_STEP,
            lambda moves, cell, part: jax.lax.dynamic_update_slice_in_dim(moves, part, cell, 1),
            jnp.zeros((NODES, MAX_CELLS + _WIDE_STEP, NODES)),
        )[:, :MAX_CELLS]
        # What the quadrature misses are the smallest gains, so those units stay where they are.
        missed = working - moves.sum(axis=(1, 2))
        return moves + missed[:, None, None] * mesh.interpolation(units.wear)

    def over_waits(
        self,
        bands: Bands,
        wear: Array,
        new: Array,
        mass: Array,
        add: Callable[[T, Array, Array], T],
        start: T,
    ) -> tuple[T, Array]:
        """Apply `add(so_far, wait, shares)` to each wait that the `mass` in one cell may get.

        Also give the events of the units that are replaced instead.
        """
        shares = jnp.where(
            new, (jnp.arange(bands.waits.size) == 0)[:, None], bands.shares(self.wear, wear)
        )
        waits = jnp.where(new, self.rule.first_wait, bands.waits)

        def add_next(state: tuple[Array, T]) -> tuple[Array, T]:
            left, so_far = state
            band, any_left = jnp.argmax(left), left.any()
            wait = jnp.where(any_left, waits[band], self.rule.first_wait)
            left &= jnp.arange(left.size) != band
            return left, add(so_far, wait, any_left * shares[band])

        state = (jnp.any(jnp.abs(mass * shares) > _negligible(), axis=1), start)
        if self.wear.noise is None:
            state = add_next(state)
        else:
            state = jax.lax.while_loop(
                lambda state: in_any_element(state[0].any()), add_next, state
            )
        return state[1], (1 - shares.sum(axis=0))[:, None] * as_float(_REPLACED)


def _negligible() -> float:
    """A share of all units that no longer matters."""
    return by_precision(1e-17, 1e-14)


def _least_gap() -> float:
    """Stands for no distance to the failure level, which the nodes of an empty cell have."""
    return by_precision(1e-12, 1e-7)


def expected_cycle(model: Monitored, rule: Rule) -> tuple[Means, Status]:
    """What `Model.expectations` gives for a rule."""
    wear = Wear.of(model)
    valid = is_valid((model, rule)) & rule._runs(jnp.sign(wear.scale))
    events, agreed = _refined(wear, finite_rule(rule, wear), model.discount_rate, valid & wear.ends)
    cycle, *worth = (Cycle(*row).bounded() for row in events)
    return Means(cycle, worth[0] if worth else None), first_status(
        (~valid, Status.INVALID_INPUT),
        (~wear.ends, Status.INFINITE_CYCLE),
        (~agreed, Status.NOT_CONVERGED),
    )


def cell_count(model: Monitored, rule: Rule) -> Array:
    """How many cells the first mesh has, which sets the effort."""
    zero = jnp.zeros(())
    return jnp.clip(_Problem(Wear.of(model), rule, None, zero).layout(zero)[1].cells, 0, MAX_CELLS)


def _refined(
    wear: Wear, rule: Rule, discount_rate: Array | None, active: Array
) -> tuple[Array, Array]:
    """The events of a cycle, and whether they converged. Nothing costly is done unless `active`."""
    problem = _Problem(wear, rule, discount_rate, jnp.zeros(()))
    solve = _age_by_age if problem.is_aged else _all_at_once if wear.recovers else _cell_by_cell
    tolerance, floor = by_precision((2e-6, 2e-15), (3e-4, 1e-9))

    def refine(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        refinement, coarse, agreed, running = state
        fine = solve(problem._replace(refinement=refinement), running)
        # `p_detected` is partly a complement, whose error is that of the whole.
        floors = [floor, tolerance / 100, floor, 0.0, floor * Cycle(*fine[0]).uptime]
        close = jnp.all(jnp.abs(fine - coarse) <= tolerance * fine + jnp.stack(floors))
        close |= _is_ordinary(wear, rule, Cycle(*fine[0]).p_failure)
        goes_on = ~close & jnp.isfinite(fine.sum())
        return refinement + 1, *select(running, (fine, close, goes_on), (coarse, agreed, running))

    unknown = jnp.full((1 + (discount_rate is not None), _REPLACED.size), -1.0, float)
    start = (jnp.zeros(()), unknown, jnp.asarray(False), active)
    _, events, agreed, _ = jax.lax.while_loop(lambda state: in_any_element(state[3]), refine, start)
    return events, agreed


def _is_ordinary(wear: Wear, rule: Rule, p_failure: Array) -> Array | bool:
    """Whether the first mesh is accurate without a check, which would take twice as long again.

    The bounds are those within which the tests compare it with finer meshes, on random tables.
    """
    plain = wear.noise is None and wear.process.power is None and rule.ages is None
    if not (plain and isinstance(wear.process, GammaProcess)):
        return False
    levels, waits = Bands.of(rule, wear, jnp.zeros(()))
    shapes = wear.pace * jnp.append(rule.first_wait, waits)
    shrinking = jnp.all(jnp.diff(shapes) <= 0) & (shapes.min() > 0.3)
    moderate = (wear.failure < 64) & (p_failure > 1e-5) & (p_failure < 0.2)
    return shrinking & moderate & (levels[-1] < wear.failure - 0.5)


def _sweep_down(
    problem: _Problem,
    mesh: Mesh,
    bands: Bands,
    active: Array,
    solve: Callable[[Array, T], T],
    start: T,
) -> tuple[T, Array]:
    """Apply `solve(cell, so_far)` from the last cell in which a unit may wait down to cell −1,
    which stands for a new unit. Also say whether the mesh was usable."""
    usable = active & (mesh.cells <= mesh.room)
    reach = jnp.max(jnp.where(bands.waits > 0, bands.levels, -jnp.inf))
    if problem.wear.noise is not None:
        reach -= problem.wear.noise.ppf(_negligible())
    needed = jnp.where(usable, jnp.minimum(jnp.sum(mesh.edges < reach), mesh.cells), 0)
    # A batch shares its loops, whose counters then stay single numbers.
    top = jax.lax.while_loop(
        lambda cell: in_any_element(cell < needed), lambda cell: cell + 1, jnp.zeros((), int)
    )
    state = jax.lax.while_loop(
        lambda state: state[0] >= -1, lambda state: (state[0] - 1, solve(*state)), (top - 1, start)
    )
    return state[1], usable


def _cell_by_cell(problem: _Problem, active: Array) -> Array:
    """Wear that only grows makes the equations triangular, so this is back substitution."""
    age = jnp.zeros(())
    bands, mesh = problem.layout(age)
    count = jnp.where(active, jnp.minimum(mesh.cells, mesh.room), 0)
    step = 1 if problem.wear.noise is None else _WIDE_STEP
    nothing = jnp.zeros((problem.rates, NODES, _REPLACED.size))

    def solve(cell: Array, values: Array) -> Array:
        """Cell c has the values at c + 1, after those of a new unit."""
        new, first = cell < 0, jnp.maximum(cell, 0)
        wear = jnp.where(new, 0.0, mesh.nodes(first))

        def add_cells(sums: tuple[Array, ...], target: Array, weights: Array) -> tuple[Array, ...]:
            later, own, moved = sums
            ahead = jax.lax.dynamic_slice_in_dim(values, target + 1, step)
            is_own = target + jnp.arange(step) == cell
            # A batch of products this small runs faster as plain sums.
            others = jnp.where(is_own[:, None], 0.0, weights)
            later += jnp.sum(others[..., None] * jnp.swapaxes(ahead, 0, 1)[:, None], axis=(2, 3))
            return later, jnp.where(is_own[0], weights[:, 0], own), moved + weights.sum(axis=(1, 2))

        def add_wait(sums: tuple[Array, Array], wait: Array, shares: Array) -> tuple[Array, Array]:
            units = Waiting(wear, age, wait)
            events, working = problem.events(units)
            start = (nothing, jnp.zeros((NODES, NODES)), jnp.zeros(NODES))
            later, own, moved = mesh.fold(
                problem.wear, units, (first, count), step, add_cells, start
            )
            # What the quadrature misses are the smallest gains, so those units stay where they are.
            missed, worth = working - moved, problem.worth(wait)[:, None, None]
            later += (
                new * missed[:, None] * jnp.sum(as_float(_AT_LOW_END.T) * values[1], 1)[:, None]
            )
            own = jnp.where(new, 0.0, own + jnp.diag(missed))
            shares = shares[:, None]
            return sums[0] + shares * (events + worth * later), sums[1] + shares * worth * own

        start = (nothing, jnp.zeros((len(nothing), NODES, NODES)))
        (known, own), replaced = problem.over_waits(
            bands, wear, new, 1.0 * (cell < count), add_wait, start
        )
        found = jnp.linalg.solve(jnp.eye(NODES) - own, known + replaced)
        return jax.lax.dynamic_update_index_in_dim(values, found, cell + 1, 0)

    start = jnp.tile(nothing + as_float(_REPLACED), (1 + mesh.room + step, 1, 1, 1))
    values, usable = _sweep_down(problem, mesh, bands, active, solve, start)
    return jnp.where(usable, values[0, :, 0], jnp.nan)


def _all_at_once(problem: _Problem, active: Array) -> Array:
    """Wear that can recover leads from any cell to any other, which takes one linear system."""
    age = jnp.zeros(())
    bands, mesh = problem.layout(age)
    nothing = jnp.zeros((problem.rates, NODES, _REPLACED.size))
    empty = (nothing, jnp.zeros((len(nothing), NODES, MAX_CELLS * NODES)))

    def add_rows(cell: Array, system: tuple[Array, Array]) -> tuple[Array, Array]:
        wear = jnp.where(cell < 0, 0.0, mesh.nodes(jnp.maximum(cell, 0)))

        def add_wait(sums: tuple[Array, Array], wait: Array, shares: Array) -> tuple[Array, Array]:
            units = Waiting(wear, age, wait)
            events, working = problem.events(units)
            moves = problem.moves(units, mesh, working).reshape(NODES, -1)
            worth, shares = problem.worth(wait)[:, None, None], shares[:, None]
            return sums[0] + shares * events, sums[1] + shares * worth * moves

        mass = 1.0 * (cell < mesh.cells)
        (known, moves), replaced = problem.over_waits(bands, wear, cell < 0, mass, add_wait, empty)
        return system[0].at[:, cell + 1].set(known + replaced), system[1].at[:, cell + 1].set(moves)

    start = (nothing + as_float(_REPLACED), empty[1])
    start = jax.tree.map(lambda part: jnp.repeat(part[:, None], 1 + MAX_CELLS, axis=1), start)
    system, usable = _sweep_down(problem, mesh, bands, active, add_rows, start)
    known, moves = (jax.lax.collapse(part, 1, 3) for part in system)
    values = jnp.linalg.solve(jnp.eye(MAX_CELLS * NODES) - moves[:, NODES:], known[:, NODES:])
    return jnp.where(usable, known[:, 0] + (moves[:, :1] @ values)[:, 0], jnp.nan)


class _Pending(NamedTuple):
    """The units that await an inspection at each of `ages`, and the events so far.

    `held` has their masses by cell and node, and then those times their lag behind that age. The
    lags are 0, but their derivatives are not: two sums of waits part when one wait changes.
    """

    ages: Array
    held: Array
    events: Array


def _age_by_age(problem: _Problem, active: Array) -> Array:
    """Follow the units forward, through every age at which some of them are inspected."""

    def inspect(state: tuple[Array, _Pending]) -> tuple[Array, _Pending]:
        count, pending = state
        slot, new = jnp.argmin(pending.ages), count == 0
        due = is_open(pending)
        age, (masses, lags) = jnp.where(due, pending.ages[slot], 0.0), due * pending.held[slot]
        present = jnp.abs(masses) > _negligible()
        ages = age + jnp.where(present, lags / jnp.where(present, masses, 1.0), 0.0)
        bands, mesh = problem.layout(age)

        def add_cell(state: tuple[Array, _Pending]) -> tuple[Array, _Pending]:
            left, pending = state
            cell = jnp.argmax(left)
            wear, mass = jnp.where(new, 0.0, mesh.nodes(cell)), left.any() * masses[cell]

            def add_wait(pending: _Pending, wait: Array, shares: Array) -> _Pending:
                return _wait(
                    problem, pending, Waiting(wear, ages[cell], wait), age + wait, mass * shares
                )

            pending, replaced = problem.over_waits(bands, wear, new, mass, add_wait, pending)
            replaced = (problem.worth(ages[cell]) * mass) @ replaced
            pending = pending._replace(events=pending.events + replaced)
            return left & (jnp.arange(MAX_CELLS) != cell), pending

        pending = _Pending(
            pending.ages.at[slot].set(jnp.inf), pending.held.at[slot].set(0.0), pending.events
        )
        state = (present.any(axis=1), pending)
        return count + 1, jax.lax.while_loop(lambda s: in_any_element(s[0].any()), add_cell, state)[
            1
        ]

    def is_open(pending: _Pending) -> Array:
        return active & (pending.ages.min() < jnp.inf) & jnp.isfinite(pending.events.sum())

    def goes_on(state: tuple[Array, _Pending]) -> Array:
        return in_any_element(is_open(state[1])) & (state[0] < _MAX_AGES)

    start = _Pending(
        jnp.full(_MAX_PENDING, jnp.inf, float).at[0].set(0.0),
        jnp.zeros((_MAX_PENDING, 2, MAX_CELLS, NODES)).at[0, 0, 0, 0].set(1.0),
        jnp.zeros((problem.rates, _REPLACED.size)),
    )
    end = jax.lax.while_loop(goes_on, inspect, (jnp.zeros((), int), start))[1]
    return jnp.where(active & ~is_open(end), end.events, jnp.nan)


def _wait(
    problem: _Problem, pending: _Pending, units: Waiting, due: Array, mass: Array
) -> _Pending:
    """Let the `mass` of `units` wait for an inspection at the age `due`."""
    same = jnp.abs(pending.ages - due) <= same_age() * due
    slot = jnp.where(same.any(), jnp.argmax(same), jnp.argmax(pending.ages))
    has_room = same.any() | (pending.ages[slot] == jnp.inf)
    due = jnp.where(same.any(), pending.ages[slot], due)
    bands, mesh = problem.layout(due)
    events, working = problem.events(units)
    matters = jnp.abs(mass * working).max() > _negligible()
    fits = ~matters | (has_room & (mesh.cells <= MAX_CELLS) & jnp.isfinite(bands.waits.sum()))
    lag = units.age + units.wait - due
    sent = matters * jnp.stack([mass, mass * (lag - jax.lax.stop_gradient(lag))])
    events = jnp.einsum("ri,rif->rf", problem.worth(units.age) * mass, events)
    return _Pending(
        pending.ages.at[slot].set(jnp.where(matters, due, pending.ages[slot])),
        pending.held.at[slot].add(jnp.tensordot(sent, problem.moves(units, mesh, working), 1)),
        jnp.where(fits, pending.events + events, jnp.nan),
    )
