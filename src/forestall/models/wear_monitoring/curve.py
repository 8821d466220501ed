"""The power-law wear curve of one unit."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from ..._base.module import POSITIVE, Module
from ..._base.tracing import as_float
from ..._numerics.elementary import log


class WearCurve(Module):
    """The wear `lam * age**rho` of Christer and Wang (1995), section 5.

    Wear is the distance that the reading has moved from its initial level, so it rises even
    where the reading falls.

    Attributes:
        lam: The wear at age 1.
        rho: The exponent. Above 1, wear speeds up.

    Examples:
        >>> WearCurve(lam=0.5, rho=2.0)(4.0)
    """

    lam: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    rho: Array = eqx.field(converter=as_float, metadata=POSITIVE)

    def __call__(self, age: ArrayLike) -> Array:
        """The wear at `age`."""
        return self.lam * as_float(age) ** self.rho


def as_curve(value: Any) -> WearCurve | None:
    """Converter for a curve, a pair `(lam, rho)` or None."""
    if value is None or isinstance(value, WearCurve):
        return value
    if isinstance(value, tuple | list) and len(value) == 2:
        return WearCurve(*value)
    raise TypeError(f"WeibullWear.new must be a WearCurve(lam, rho) or None, got {value!r}")


class FittedCurve(NamedTuple):
    """The curve `wear * (t / age)**rho`, a form in which no unit of time can overflow."""

    age: Array
    wear: Array
    rho: Array
    found: Array


def latest(times: Array, wear: Array, used: Array) -> tuple[Array, Array]:
    """The last time and its wear, the largest if several share it. Zeros if none is `used`."""
    age = jnp.max(jnp.where(used, times, 0.0), axis=-1)
    is_last = used & (times == age[..., None])
    worn = jnp.max(jnp.where(is_last, wear, -jnp.inf), axis=-1)
    return age, jnp.where(is_last.any(axis=-1), worn, 0.0)


def fit_curve(
    times: Float[Array, "... n"], wear: Float[Array, "... n"], used: Array | bool = True
) -> FittedCurve:
    """The power law through the origin and the last reading, by least squares on logarithms.

    Readings that are not finite or not `used` are skipped. So, in the exponent, are those at age
    0 or with no wear, which have no logarithm. Where no rising curve is `found`, `rho` is 1.
    """
    used = used & jnp.isfinite(times) & jnp.isfinite(wear)
    age, worn = latest(times, wear, used)
    used &= (times > 0) & (wear > 0) & (worn > 0)[..., None]

    def log_ratio(values: Array, last: Array) -> Array:
        return log(jnp.where(used, values, 1.0) / jnp.where(used, last[..., None], 1.0))

    earlier, lower = log_ratio(times, age), log_ratio(wear, worn)
    spread, trend = jnp.sum(earlier**2, axis=-1), jnp.sum(earlier * lower, axis=-1)
    found = trend > 0
    return FittedCurve(
        age, worn, jnp.where(found, trend, 1.0) / jnp.where(found, spread, 1.0), found
    )
