"""Weibull increments about a unit's own wear curve."""

from typing import Any

import equinox as eqx
from jax import Array

from ..._base.module import FINITE, POSITIVE, Module
from ..._base.tracing import as_float
from ...degradation import Process
from ...degradation.course import Course
from ...laws import Law
from .curve import WearCurve, as_curve


def _as_level(value: Any) -> Array:
    if isinstance(value, Law):
        raise TypeError(
            "WeibullWear.initial must be a number, not a law. Where new units differ, give each "
            "a reading at age 0"
        )
    return as_float(value)


class WeibullWear(Module):
    """Wear that scatters about the unit's own power law (Christer and Wang 1995, section 5).

    If the curve fitted to a unit's readings gains `d` from now to some later time, the unit gains
    a Weibull amount with shape `beta` and scale `d / alpha0`.

    Attributes:
        alpha0: The mean gain is `Γ(1 + 1/beta) / alpha0` times the curve's.
        beta: The Weibull shape. The larger it is, the closer wear follows the curve.
        new: The curve of a replacement unit. By default, the monitored unit's own. It also serves
            a unit with no readings, and lends its exponent to one whose readings give none.
        initial: The reading of a new unit, such as a nominal wall thickness. A reading at age 0
            takes its place for that unit.

    Examples:
        >>> WeibullWear(alpha0=0.55, beta=1.2, new=WearCurve(lam=0.4, rho=1.4))
    """

    alpha0: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    beta: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    new: WearCurve | None = eqx.field(default=None, converter=as_curve)
    initial: Array = eqx.field(default=0.0, converter=_as_level, metadata=FINITE, kw_only=True)


def start_of(wear: WeibullWear | Process) -> Array:
    """The mean reading of a new unit."""
    return wear.initial if isinstance(wear, WeibullWear) else Course(wear).start
