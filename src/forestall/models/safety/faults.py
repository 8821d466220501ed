"""The law of a group's faults through a run of panels of time, with no test inside any panel.

Each kind of fault is an independent Markov chain. In the chain of a hidden kind, a channel is free,
has a hidden fault, or is under repair. A law has an axis of joint states, which count through the
channels like the digits of a number, and then an axis of times. Small chances are built from
products and sums of small chances, and never from differences of large ones.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import as_float, by_precision, float_info
from ..._numerics.polynomials import apply_rule
from ...decisions.ledger import annuity
from .hardware import Voted
from .outcome import Risk

# The Kronecker power of a constant matrix is formed for at most so many channels at a time.
_DENSE_CHANNELS = 4


class Panels(NamedTuple):
    """Stretches of time. The axes are the panel, and then its quadrature nodes and its end.

    Attributes:
        elapsed: The time since the panel's start.
        slope: The derivative of that time in the variable of the quadrature rule.
        rule: The matrix that integrates over that variable, from the start to each node.
    """

    elapsed: Array
    slope: Array
    rule: np.ndarray

    def running(self, values: Array) -> Array:
        """The integral from the panel's start to each node."""
        shape = (len(self.slope), *[1] * (values.ndim - 2), -1)
        return apply_rule(self.rule, values * self.slope.reshape(shape))


def hidden_kinds(group: Voted) -> dict[str, Array]:
    """Each channel's share of the hazard, for the kinds that are on, by what shows them."""
    coverage, partial = group._each("coverage"), group._each("partial_coverage")
    kinds = {"proof test": coverage - partial}
    if group._has("partial_coverage"):
        kinds["any test"] = partial
    if group._has("coverage"):
        kinds["overhaul"] = 1 - coverage
    return kinds


def hidden_rates(group: Voted, hazard: Array) -> tuple[Array, Array | None]:
    """The rates of single and of common faults, with the axes panel, kind, channel and node."""
    shares = jnp.stack(jnp.broadcast_arrays(*hidden_kinds(group).values()))
    return _split(shares[..., None] * hazard[:, None], group.beta, group._size)


def _split(rates: Array, beta: Array | None, size: int) -> tuple[Array, Array | None]:
    if beta is None or size == 1:
        return rates, None
    common = beta * (rates if rates.shape[-2] == 1 else rates.min(axis=-2, keepdims=True))
    return rates - common, common


def new_state(group: Voted) -> Array:
    """The law of each hidden kind when no channel has a fault."""
    states = (3 if group._has("repair_time") else 2) ** group._size
    return as_float(np.tile(np.eye(states, 1), (len(hidden_kinds(group)), 1, 1)))


def neglected_state(group: Voted) -> Array:
    """The laws long after the last test, when every channel that can have a hidden fault has."""
    new, digits = new_state(group), _digits(3 if group._has("repair_time") else 2, group._size)
    return new.at[0, :, 0].set(as_float(np.all(group._hides_faults() == digits.T, axis=1)))


def never_instant(times: Array, step: Array) -> Array:
    """Mean repair times, where tests are about `step` apart.

    An instant repair among slower ones takes a moment, which keeps its derivative right.
    """
    moment = by_precision(1e-8, 1e-5) * step
    return times + jax.lax.stop_gradient(jnp.maximum(moment - times, 0.0))


def follow_hidden(
    group: Voted,
    state: Array,
    panels: Panels,
    rates: tuple[Array, Array | None],
    shown: Array,
    step: Array,
) -> tuple[Array, Array]:
    """The hidden kinds' laws at all nodes, and after the tests at the end of each panel.

    Without common cause the channels move independently, each by a matrix M(t). With it, at a rate
    b whose integral is B, variation of constants gives

        p(t) = exp(−B(t)) ⊗M(t) [p(0) + ∫ b(s) exp(B(s)) ⊗K(s) p(0) ds],

    where K(s) is M(s), then the strike of a common fault, and then the inverse of M(s).

    Args:
        group: The group.
        state: The laws at the start of the first panel.
        panels: The panels.
        rates: From `hidden_rates`.
        shown: For each panel, kind and channel, 1 if a test at the end shows that kind, or else 0.
        step: As in `never_instant`.
    """
    (single, common), size, shown = rates, group._size, shown[..., None]
    exposure = panels.running(single)
    spared, struck = jnp.exp(-exposure), -jnp.expm1(-exposure)
    strike = None
    if group._has("repair_time"):
        rate = 1 / never_instant(group._each("repair_time"), step)[:, None]
        decay = -rate * panels.elapsed[:, None, None]
        waiting, mended = jnp.exp(decay), -jnp.expm1(decay)
        # A channel under repair escapes the faults that would have struck it meanwhile.
        escaped = panels.running(rate * waiting * (struck / spared))
        freed = mended + escaped
        again = mended * struck - spared * escaped
        move = _matrix([[spared, 0, spared * freed], [struck, 1, again], [0, 0, waiting]])
        test = _matrix([[1, 0, 0], [0, 1 - shown, 0], [0, shown, 1]])
        if common is not None:
            strike = _matrix([[0, 0, -freed], [1, 1, freed], [0, 0, 1]])
    else:
        move, test = _matrix([[spared, 0], [struck, 1]]), _matrix([[1, shown], [0, 1 - shown]])

    unshocked = source = None
    if common is not None:
        shocks = panels.running(common)
        unshocked = jnp.exp(-shocks)
        # With instant repair, a common fault leaves every channel down whatever came before.
        all_down = as_float(np.eye(2**size)[:, -1:])
        source = -jnp.expm1(-shocks) * all_down if strike is None else common / unshocked
        source = source if strike is None else source * panels.slope[:, None, None]

    def advance(law: Array, panel: Any) -> tuple[Array, tuple[Array, Array]]:
        move, test, strike, unshocked, source = panel
        if strike is not None:
            law += apply_rule(panels.rule, source * _each_channel(strike, law, size))
        law = _each_channel(move, law, size)
        if unshocked is not None:
            law = law * unshocked + source if strike is None else law * unshocked
        tested = _each_channel(test, law[..., -1:], size)
        return tested, (law, tested)

    return jax.lax.scan(advance, state, (move, test, strike, unshocked, source))[1]


def hidden_chances(group: Voted, law: Array) -> Array:
    """From a law without an axis of times, the chance that each channel has a hidden fault."""
    digits = _digits(3 if group._has("repair_time") else 2, group._size)
    return apply_rule(digits == 1, law)


def diagnosed_law(group: Voted, times: Array, age: Array, step: Array) -> Array:
    """The law of the set of channels with a diagnosed fault, at some ages since all were new.

    After the last common fault, or else from new, each channel relaxes to its own steady state.
    A set of channels relaxes at the sum of their rates, so the time of that fault integrates out.
    The channels are mended in these mean `times`.
    """
    size, time = group._size, times[:, None]
    single, common = _split(group._each("detected_rate")[:, None], group.beta_detected, size)
    up = 1 / (1 + single * time)
    down, rate = single * time * up, single + 1 / never_instant(time, step)
    fresh = -down * jnp.expm1(-rate * age[:, None])
    law = _each_channel(_matrix([[1 - fresh], [fresh]]), jnp.ones((1, 1, 1)), size)
    if common is None:
        return law
    total = common + apply_rule(_digits(2, size).T, jnp.broadcast_to(rate[:, 0], (size,)))[:, None]
    is_empty = np.eye(2**size, 1) > 0
    weight = jnp.where(is_empty, 1.0, common / jnp.where(is_empty, 1.0, total))
    relaxed = -jnp.expm1(-total * age[:, None]) * weight
    relax = _matrix([[up, -up], [down, up]])[None]
    return jnp.exp(-common * age[:, None]) * law + _each_channel(relax, relaxed, size)


def diagnosed_cost_rate(group: Voted, horizon: Array | None, discount_rate: Array | None) -> Array:
    """The cost rate of mending diagnosed faults, from new up to the `horizon` or for ever."""
    rate, time = group._each("detected_rate"), group._restoration_times()
    time = as_float(0.0) if time is None else time
    # A new channel is up, and its chance of being so falls to 1 / (1 + rate × time).
    delta = 0.0 if discount_rate is None else discount_rate
    settling = time / (1 + (rate + delta) * time)
    if horizon is None:
        early = delta * settling
    else:
        early = -settling * jnp.expm1(-horizon / (settling + float_info().eps * horizon))
        early /= annuity(discount_rate, horizon)
    faults = rate * (1 + rate * time * early) / (1 + rate * time)
    return jnp.sum(group._each("repair_cost") * faults * group._present())


def group_risk(
    group: Voted, laws: Array, rates: tuple[Array, Array | None], age: Array, step: Array
) -> Risk:
    """The group's risk at each node, from the hidden kinds' laws there."""
    size, (single, common) = group._size, rates
    if group._has("repair_time"):
        laws = _constant_map(size, [[1, 0, 0], [0, 1, 1]])(laws)
    kinds = [laws[:, kind] for kind in range(laws.shape[1])]
    if group._has("detected_rate") and (times := group._restoration_times()) is not None:
        kinds.append(diagnosed_law(group, times, age, step))
    law = functools.reduce(functools.partial(_union, size), kinds)

    working = (_digits(2, size) == 0) & group._present()[:, None]
    count = working.sum(axis=0)
    critical = working & (count == group.needed)
    critical = critical if single.shape[2] > 1 else critical.sum(axis=0, keepdims=True)
    stack = jnp.vstack if isinstance(critical, Array) else np.vstack
    rows = as_float(stack([count < group.needed, count >= group.needed, critical]))
    chances = jnp.matmul(rows, law)
    down, up = chances[:, 0], chances[:, 1]
    pfh = jnp.sum(single.sum(axis=1) * chances[:, 2:], axis=1)
    return Risk(down, up, pfh if common is None else pfh + common.sum(axis=(1, 2)) * up)


def _union(size: int, first: Array, second: Array) -> Array:
    """The law of the union of two independent sets of channels.

    A channel is in neither set, in the second alone, or in the first.
    """
    cases = _constant_map(size, [[1, 0], [1, 0], [0, 1]])(first)
    cases *= _constant_map(size, [[1, 0], [0, 1], [1, 1]])(second)
    return _constant_map(size, [[1, 0, 0], [0, 1, 1]])(cases)


def _digits(states: int, size: int) -> np.ndarray:
    """The state of each channel in each joint state."""
    return np.indices((states,) * size).reshape(size, -1)


def _matrix(rows: list[list[Any]]) -> Array:
    """A matrix of arrays and whole numbers, with its two axes before their last one."""
    constant = np.array([[x if isinstance(x, int) else 0 for x in row] for row in rows])
    matrix: Any = as_float(constant[..., None])
    for place in np.ndindex(constant.shape):
        if not isinstance(entry := rows[place[0]][place[1]], int):
            unit = np.zeros((*constant.shape, 1))
            unit[place] = 1
            matrix = matrix + jax.lax.expand_dims(entry, (-3, -2)) * as_float(unit)
    return matrix


def _each_channel(matrices: Array, law: Array, size: int) -> Array:
    """Apply a Kronecker product, given by the axes batch, channel, to, from and node."""
    batch, unlike, after, before, nodes = matrices.shape
    for channel in range(size):
        matrix = jax.lax.index_in_dim(matrices, channel, 1) if unlike > 1 else matrices
        matrix = matrix.reshape(batch, 1, after, before, 1, nodes)
        law = law.reshape(len(law), after**channel, 1, before, -1, law.shape[-1])
        law = jnp.sum(matrix * law, axis=3)
    return law.reshape(len(law), -1, law.shape[-1])


def _constant_map(size: int, matrix: list[list[int]]) -> Callable[[Array], Array]:
    """The function that applies the same constant matrix to every channel."""

    def apply(law: Array) -> Array:
        *batch, _, nodes = law.shape
        for done in range(0, size, _DENSE_CHANNELS):
            power = functools.reduce(
                np.kron, [np.array(matrix)] * min(size - done, _DENSE_CHANNELS)
            )
            law = jnp.matmul(
                as_float(power), law.reshape(*batch, len(matrix) ** done, power.shape[1], -1)
            )
        return law.reshape(*batch, -1, nodes)

    return apply
