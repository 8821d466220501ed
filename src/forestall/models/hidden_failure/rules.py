"""Ready-made inspection schedules, for `HiddenFailure` and `DelayTime` alike.

Each rule spaces the inspections evenly on its own measure of age.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._base.module import POSITIVE, POSITIVE_OR_INFINITE, Module, as_count, is_valid, within
from ..._base.tracing import as_float, as_optional_float, by_precision, is_exactly
from ..._numerics.quadrature import Antiderivative
from ..._numerics.roots import find_root
from ..._numerics.special import one_minus_exp
from ..._runtime.batching import map_batch
from ..._runtime.programs import compiled
from ...decisions.policies import Schedule
from ...laws import Law
from .._lives import age_range, landmarks

_MAX_INSPECTIONS = 100_000


def equal_risk(law: Law, inspections: int, *, replace_at: ArrayLike = math.inf) -> Schedule:
    """A schedule whose intervals all hold the same share of the failures.

    Inspection i of n is where `law.cdf` is i / (n + 1) of its value at `replace_at`.

    Args:
        law: The life, or the onset of a defect.
        inspections: How many.
        replace_at: The replacement age, which ends the last interval.

    Returns:
        A `Schedule`.

    Examples:
        >>> import forestall as fs
        >>> plan = fs.equal_risk(fs.Weibull(2, 500), 4, replace_at=460)
    """
    return _schedule(_by_risk, Spacing(law, replace_at), inspections)


def equal_conditional_risk(
    law: Law, inspections: int, *, risk: ArrayLike | None = None, replace_at: ArrayLike = math.inf
) -> Schedule:
    """A schedule in which a working unit has the same `risk` of failing in every interval.

    Inspection i is where `law.sf` is (1 − risk)^i (Munford and Shahani 1972).

    Args:
        law: The life, or the onset of a defect.
        inspections: How many.
        risk: By default, that which makes the last interval end at `replace_at`.
        replace_at: The replacement age.

    Returns:
        A `Schedule`.

    Examples:
        >>> import forestall as fs
        >>> plan = fs.equal_conditional_risk(fs.Weibull(2, 500), 100, risk=0.25)
    """
    return _schedule(_by_hazard, Spacing(law, replace_at, risk=risk), inspections, "risk")


def square_root_hazard(
    law: Law,
    inspections: int,
    *,
    cost_ratio: ArrayLike | None = None,
    replace_at: ArrayLike = math.inf,
) -> Schedule:
    """A schedule with sqrt(hazard / (2 `cost_ratio`)) inspections per unit of time.

    For a hidden failure this is close to optimal when inspections are frequent.

    Args:
        law: The life, or the onset of a defect.
        inspections: How many.
        cost_ratio: The cost of an inspection over that of a unit of downtime. By default, that
            which makes the last interval end at `replace_at`.
        replace_at: The replacement age.

    Returns:
        A `Schedule`.

    Examples:
        >>> import forestall as fs
        >>> plan = fs.square_root_hazard(fs.Weibull(2, 500), 100, cost_ratio=10)
    """
    spacing = Spacing(law, replace_at, cost_ratio=cost_ratio)
    return _schedule(_by_root_hazard, spacing, inspections, "cost_ratio")


class Spacing(Module):
    """The arguments of a rule, checked and broadcast like a model's."""

    law: Law
    replace_at: Array = eqx.field(converter=as_float, metadata=POSITIVE_OR_INFINITE)
    risk: Array | None = eqx.field(
        default=None, converter=as_optional_float, metadata=within(0, 1, "()")
    )
    cost_ratio: Array | None = eqx.field(
        default=None, converter=as_optional_float, metadata=POSITIVE
    )


# The ages of the inspections with the given numbers.
Rule = Callable[[Spacing, Array], Array]


def _schedule(rule: Rule, spacing: Spacing, inspections: int, pace: str | None = None) -> Schedule:
    count = as_count("inspections", inspections, 0, _MAX_INSPECTIONS)
    if pace and getattr(spacing, pace) is None and is_exactly(spacing.replace_at, math.inf):
        raise ValueError(f"give {pace} or a finite replace_at, to set the inspections' spacing")
    return Schedule(_times(spacing, rule=rule, count=count), spacing.replace_at)


@compiled
def _times(spacing: Spacing, *, rule: Rule, count: int) -> Array:
    def element(spacing: Spacing) -> Array:
        times = rule(spacing, jnp.arange(1.0, count + 1))
        # Far in a bounded law's tail the ages run together. No unit is left to inspect there.
        spent = jnp.cumsum(jnp.diff(jax.lax.stop_gradient(times), prepend=-1.0) <= 0) > 0
        return jnp.where(is_valid(spacing), jnp.where(spent, jnp.inf, times), jnp.nan)

    return map_batch(element, spacing, chunk=16)


def _by_risk(spacing: Spacing, number: Array) -> Array:
    at_once, in_time = spacing.law.cdf(0.0), spacing.law.cdf(spacing.replace_at)
    return spacing.law.ppf(at_once + (in_time - at_once) * number / (number.size + 1))


def _by_hazard(spacing: Spacing, number: Array) -> Array:
    law = spacing.law
    at_once = -law.logsf(0.0)
    if spacing.risk is None:
        step = (-law.logsf(spacing.replace_at) - at_once) / (number.size + 1)
    else:
        step = -jnp.log1p(-spacing.risk)
    hazard = at_once + step * number
    early, left = hazard < 1, jnp.exp(-hazard)
    late = jnp.where(left > 0, law.isf(jnp.where(left > 0, left, 0.5)), jnp.inf)
    return jnp.where(early, law.ppf(one_minus_exp(jnp.minimum(hazard, 1.0))), late)


def _by_root_hazard(spacing: Spacing, number: Array) -> Array:
    law = spacing.law
    typical = age_range(law)[1]
    # Past this age no unit is left, and the inspections go on at a steady pace. The hazard of a
    # bounded law has a pole, which rounding hides sooner.
    bounded = law.sf(1e6 * typical) == 0
    near, far = landmarks(law, [by_precision(14.0, 6.0), by_precision(600.0, 70.0)])
    last = jnp.where(bounded & (far < near * (1 + 1e-2)), near, jnp.minimum(far, 1e12 * typical))

    def pace(u: Array) -> Array:
        """The square root of the hazard, per unit of log age."""
        age = typical * jnp.exp(u)
        hazard = law.hazard(age) * typical
        return jnp.exp(u) * jnp.where(hazard > 0, jnp.sqrt(jnp.where(hazard > 0, hazard, 1.0)), 0.0)

    low, high = -by_precision(60.0, 30.0), jnp.log(last / typical)
    edges = jnp.stack([low, -4.0, jnp.maximum(high, -3.0)])
    table = Antiderivative.of(pace, edges, panels=192, atol=by_precision(1e-11, 1e-6))
    total, final_pace = table.totals[-1], pace(high) * jnp.exp(-high)

    if spacing.cost_ratio is None:
        end = jnp.log(spacing.replace_at / typical)
        beyond = jnp.maximum(spacing.replace_at - last, 0.0) / typical
        step = (table.at(pace, jnp.minimum(end, high)) + final_pace * beyond) / (number.size + 1)
    else:
        step = jnp.sqrt(2 * spacing.cost_ratio / typical)
    u = find_root(lambda u: table.at(pace, u) - step * number, jnp.full_like(number, low), high)
    return typical * (jnp.exp(u) + jnp.maximum(step * number - total, 0.0) / final_pace)
