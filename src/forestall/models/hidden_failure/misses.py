"""What missed failures add to a cycle."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.special import exprel
from ..._numerics.tracing import by_precision
from ..._numerics.trees import select
from ...decisions.errors import miss_probability
from .timetable import Timetable
from .unit import Unit

_MAX_TESTS = 20_000
_MAX_PANELS = 2_000


class Missed(NamedTuple):
    """Beyond the first test after a failure: more tests, more time, and never being found."""

    inspections: Array
    downtime: Array
    p_undetected: Array


def power(base: Array, exponent: Array) -> Array:
    """`base ** exponent` for a probability, with two derivatives at 0. `exponent` may be inf."""
    inside = (base > 0) & (exponent < jnp.inf)
    value = jnp.exp(jnp.where(inside, exponent, 0.0) * jnp.log(jnp.where(inside, base, 1.0)))
    cases = [inside, exponent <= 0, exponent == 1, exponent == 2]
    return jnp.select(cases, [value, 1.0, base, base * base], 1.0 * (base == 1))


def missed_in_steps(miss: Array, table: Timetable, left: Array) -> Missed:
    """For a constant `miss` and a failure with `left` ≥ 1 tests to come, all a step apart."""
    assert table.step is not None
    finite, likely = left < jnp.inf, miss > 0.5
    # The sum of miss ** k over 0 < k < left, in a form that holds up to miss = 1.
    rate, more = jnp.log(jnp.where(likely, miss, 1.0)), jnp.where(finite, left - 1, 0.0)
    near_one = miss * more * exprel(more * rate) / exprel(rate)
    undetected = power(miss, left)
    geometric = (miss - undetected) / jnp.where(miss < 1, 1 - miss, 1.0)
    tests = jnp.where(finite & likely, near_one, geometric)
    return Missed(tests, tests * table.step + undetected * table.closing_gap(), undetected)


def missed_in_list(miss: Array, table: Timetable) -> Missed:
    """For a constant `miss` and a failure before each listed test, from the last one backwards."""
    zero = jnp.zeros(())
    last = Missed(zero, zero, zero + 1)
    if table.step is not None:
        repeats = table.repeats
        last = select(repeats > 0, missed_in_steps(miss, table, jnp.maximum(repeats, 1.0)), last)

    def earlier(later: Missed, number: Array) -> tuple[Missed, Missed]:
        tests = (number < table.total) + later.inspections
        time = table.gap(number) + later.downtime
        own = Missed(miss * tests, miss * time, miss * later.p_undetected)
        return (select(number <= table.listed, own, later),) * 2

    return jax.lax.scan(earlier, last, jnp.arange(1.0, table.edges.size), reverse=True)[1]


def missed_by_quadrature(unit: Unit, table: Timetable, number: Array, wanted: Array) -> Missed:
    """For a callable miss, summed over the failures between tests `number` and `number + 1`.

    Panels march across the interval. Each weighs its nodes by the density and takes its mass
    from the law, so a peak or a pole of the density only has to be located, not resolved.
    """
    start, gap = table.age(number), table.gap(number)
    nodes, weights, tails = _rule()
    everything = unit.life.cdf(jnp.inf if table.end is None else table.end)
    allowed = by_precision(2e-8, 2e-5) * jnp.maximum(
        unit.failing(start, start + gap), everything / 1e3
    )

    def try_panel(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        position, width, total, tries = state
        ages = start + gap * (position + width * nodes)
        mass = unit.failing(start + gap * position, start + gap * (position + width))
        density = unit.life.pdf(ages) * (gap * width)
        values = jnp.stack(_follow(unit, table, number + 1, ages))
        seen = jnp.sum(weights * density)
        counts = seen > by_precision(1e-100, 1e-15)
        density = jnp.where(counts, density / jnp.where(counts, seen, 1.0), 1.0)
        mean = jnp.sum(values * (weights * density), axis=1)

        spread = values - mean[:, None]
        roughness = jnp.abs(jnp.sum((spread * density)[:, None] * tails, axis=-1)).sum(axis=1)
        worst = jnp.abs(spread).max(axis=1)
        error = (
            mass * jnp.minimum(roughness, worst) + jnp.minimum(jnp.abs(seen - mass), mass) * worst
        )
        sizes = mean + jnp.stack([jnp.ones(()), gap / 2, jnp.ones(())])
        fits = ~jnp.any(error > allowed * sizes) | (width < by_precision(1e-13, 1e-6))
        position += jnp.where(fits, width, 0.0)
        aligned = position % (2 * width) == 0
        width = jnp.where(fits, jnp.where(aligned, 2 * width, width), width / 2)
        return position, width, total + jnp.where(fits, mass * mean, 0.0), tries + 1

    def goes_on(state: tuple[Array, Array, Array, Array]) -> Array:
        position, _, total, tries = state
        return (position < 1) & (tries < _MAX_PANELS) & ~jnp.isnan(total.sum())

    state = (1.0 - wanted.astype(float), jnp.ones(()), jnp.zeros(3), jnp.zeros(()))
    position, _, total, _ = jax.lax.while_loop(goes_on, try_panel, state)
    return Missed(*jnp.where(position < 1, jnp.nan, total))


def _follow(unit: Unit, table: Timetable, first: Array, failed_at: Array) -> Missed:
    """Follow failures at the given ages through test `first` and those after it."""

    def test(state: tuple[Array, Missed]) -> tuple[Array, Missed]:
        number, (tests, time, unseen) = state
        age = table.age(number)
        unseen *= miss_probability(unit.miss, None, age, jnp.maximum(age - failed_at, 0.0))
        tests += unseen * (number < table.total)
        return number + 1, Missed(tests, time + unseen * table.gap(number), unseen)

    def is_open(state: tuple[Array, Missed]) -> Array:
        # A miss of 0 still has two derivatives, which the next two tests supply.
        matters = (state[1].p_undetected.max() > by_precision(1e-12, 1e-7)) | (state[0] < first + 2)
        return (state[0] <= table.total) & matters

    zeros = jnp.zeros_like(failed_at)
    state = jax.lax.while_loop(
        lambda state: is_open(state) & (state[0] < first + _MAX_TESTS),
        test,
        (first, Missed(zeros, zeros, zeros + 1)),
    )
    number, missed = state
    missed = missed._replace(p_undetected=missed.p_undetected * (number > table.total))
    return jax.tree.map(lambda leaf: jnp.where(is_open(state), jnp.nan, leaf), missed)


def _rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, weights, and the rows that give the last two Chebyshev coefficients.

    The outer nodes lie just inside the ends, where they still see a short-lived miss.
    """
    inset = by_precision(1e-10, 1e-5)
    u = -np.cos(np.linspace(0, np.pi, 13)) * (1 - 2 * inset)
    to_chebyshev = np.linalg.inv(np.polynomial.chebyshev.chebvander(u, 12))
    means = np.array([0.0 if n % 2 else 1 / (1 - n * n) for n in range(13)])
    return (u + 1) / 2, means @ to_chebyshev, to_chebyshev[-2:]
