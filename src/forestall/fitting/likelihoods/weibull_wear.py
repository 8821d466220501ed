"""The likelihood of readings under the wear model of Christer and Wang (1995)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.input_warnings import warn
from ..._base.module import replace
from ..._base.tracing import as_float, is_traced
from ..._base.trees import select
from ..._runtime.batching import map_batch
from ..._runtime.programs import compiled
from ...laws import Weibull
from ...models.wear_monitoring import WearCurve
from ...records.columns import namespace
from ...records.histories import previous
from ...records.readings import Readings
from ..templates import Whole, begin, has_unknown, template
from .base import Likelihood, in_blocks
from .law_starts import Pilot
from .replicates import merge
from .steps import mean_origin, power_law, wear_since_new

_BLOCK = 1 << 12


class _Gains(NamedTuple):
    """Each step's gain over the gain that the unit's curve `foretold`: a bound, if `stalled`."""

    ratio: Array
    stalled: Array
    foretold: Array
    counted: Array


class WeibullWearLikelihood(Likelihood):
    """Each gain given the unit's earlier readings, from the first at which those give a curve."""

    def template(self, family: type, records: Readings, fields: dict[str, Any]) -> Whole:
        course = records._course
        if course.falling and not course.has_origin and "initial" not in fields:
            raise ValueError("the readings fall and have no row at age 0: pass initial=")
        if "initial" not in fields and course.has_origin:
            _refuse_unread_starts(records)
        model = template(family, fields, initial=mean_origin(records))
        if has_unknown((model.initial, model.new)):
            raise TypeError("only alpha0 and beta of WeibullWear are estimated by likelihood")
        curve, stalled = _survey(model.initial, replace(records, units=None))
        if not is_traced(stalled) and (count := int(stalled.sum())):
            warn(f"{count} of the steps show no wear. Each counts as below the least gain seen")
        return Whole(model if "new" in fields else replace(model, new=curve))

    def check(self, whole: Whole, records: Readings) -> None:
        if whole.noise is not None or records.temperature is not None:
            raise ValueError("WeibullWear has neither noise nor temperature: fit a process instead")

    def starts(self, whole: Whole, records: Readings) -> list[Whole]:
        gains = _gains(whole.model.initial, records)
        pilot = Pilot.of(jnp.where(gains.stalled, 0.0, gains.ratio), gains.ratio, gains.counted)
        return [Whole(begin(whole.model, alpha0=1 / pilot.scale, beta=pilot.shape))]

    def value(self, whole: Whole, records: Readings) -> Array:
        law = Weibull(whole.model.beta, 1 / whole.model.alpha0)

        def rows(gains: _Gains) -> Array:
            density = law.logpdf(gains.ratio) - jnp.log(gains.foretold)
            return jnp.where(gains.stalled, law.logcdf(gains.ratio), density)

        gains = _gains(whole.model.initial, records)
        return in_blocks(rows, gains, _BLOCK, weights=gains.counted)

    def work(self, whole: Whole, records: Readings) -> int:
        return records.time.shape[-1]


def _refuse_unread_starts(records: Any) -> None:
    """A unit without a row at age 0 may borrow only a nominal level: 0, or one that all share."""
    origin, mean = records._used & (records.time == 0), mean_origin(records)[..., None]
    xp = namespace(records)
    alike = xp.all(~origin | xp.isclose(records.value, mean), axis=-1, keepdims=True)
    nominal = alike & ((origin.sum(axis=-1, keepdims=True) > 1) | (mean == 0))
    cause = "is its first reading, so its start is unknown. Add a row at age 0, or pass initial="
    records._refuse("time", records._used & records._first & ~origin & ~nominal, cause)


def _wear(initial: Array, records: Readings) -> Array:
    wear = jnp.where(records._used, wear_since_new(records, initial), 0.0)
    return jnp.where(wear.sum() < 0, -wear, wear)


def _gains(initial: Array, records: Readings) -> _Gains:
    records = merge(records).records
    wear = _wear(initial, records)
    usable = (records.time > 0) & (wear > 0)

    def exponent(state: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[Any, float, Array]:
        """`fit_curve`'s exponent for every prefix, from running moments about the latest point."""
        (count, x0, y0, sx, sy, sxx, sxy), (x, y, usable) = state, row
        dx, dy = x0 - x, y0 - y
        sxx, sxy = sxx + dx * (2 * sx + count * dx), sxy + dx * sy + dy * (sx + count * dx)
        moved = (count + 1, x, y, sx + count * dx, sy + count * dy, sxx, sxy)
        found = usable & (sxy > 0)
        state = select(usable, moved, state)
        return state, 0.0, jnp.where(found, sxy / jnp.where(found, sxx, 1.0), 0.0)

    logs = (jnp.log(jnp.where(usable, column, 1.0)) for column in (records.time, wear))
    rho = previous(records._along_units(exponent, (0.0,) * 7, (*logs, usable))[1], 0)
    counted = records._used & ~records._first & (rho > 0)
    before, gain = previous(wear, 0), wear - previous(wear, 0)
    stretch = jnp.where(counted, records.time, 2.0) / jnp.where(
        counted, previous(records.time, 0), 1.0
    )
    foretold = jnp.where(counted, before * jnp.expm1(rho * jnp.log(stretch)), 1.0)
    least = jnp.min(jnp.where(records._used & ~records._first & (gain > 0), gain, jnp.inf))
    ratio = jnp.where(counted, jnp.where(gain > 0, gain, least) / foretold, 1.0)
    return _Gains(ratio, counted & (gain <= 0), foretold, as_float(counted))


@compiled
def _survey(initial: Array, records: Readings) -> tuple[WearCurve, Array]:
    """Each data set's pooled curve, and its number of steps without wear."""

    def element(initial: Array, records: Readings) -> tuple[WearCurve, Array]:
        means = merge(records).records
        curve = WearCurve(*power_law(means, _wear(initial, means)))
        return curve, _gains(initial, records).stalled.sum()

    return map_batch(element, initial, records, chunk=64)
