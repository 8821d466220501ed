"""The likelihood of readings under a degradation process."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.input_warnings import warn
from ..._base.tracing import by_precision, is_number, is_traced
from ..._base.trees import take
from ..._runtime.jacobians import any_mode
from ...degradation import (
    ConstantRate,
    GammaProcess,
    InverseGaussianProcess,
    LinearPath,
    NormalTrend,
    Process,
    WienerProcess,
)
from ...degradation.starts import FEWEST_NOMINAL, as_initial
from ...laws import Law, Normal
from ...records.columns import namespace, on_host
from ...records.histories import previous
from ...records.readings import Readings
from ...records.remaining_life import ASK_DIRECTION
from ..regression import Arrhenius
from ..templates import Unknown, Whole, is_unknown, template, unwrap
from .base import Likelihood, in_blocks
from .levels import has_unread_start, later_readings, start_term
from .noisy_growth import FINE, STANDARD, Resolution, from_scattered_start, noisy_growth
from .paths import linear_paths, noisy_wiener
from .process_starts import process_start
from .steps import Increments, Wear, log_normal, mean_origin, process_of

_GROWING = GammaProcess | InverseGaussianProcess
_LINES = LinearPath | NormalTrend
_BLOCK = 1 << 12
# A table of readings with more cells than this is too costly to build for a warning.
_PLENTY = 1 << 20


class ProcessLikelihood(Likelihood):
    """For a process, alone or under `Arrhenius`, with or without normal noise."""

    def template(self, family: type, records: Readings, fields: dict[str, Any]) -> Whole:
        if family is Arrhenius and "process" in fields:
            fields = dict(fields)
            family, fields = unwrap(fields.pop("process"), fields)
        if not issubclass(family, _GROWING | WienerProcess | _LINES):
            raise TypeError(
                f"{family.__name__} has no likelihood: fit one of the built-in processes"
            )
        fields = dict(fields)
        is_noisy = issubclass(family, _LINES) or records._course.has_replicates
        noise = _noise(fields.pop("noise", Normal if is_noisy else None))
        heat = {name: fields.pop(name) for name in ("activation", "reference") if name in fields}
        process = template(family, fields, **_defaults(family, records, fields))
        if isinstance(getattr(process, "initial", None), Law):
            as_initial(process.initial)  # Refuses any law but the normal.
        is_open = _start_is_open(fields, records)
        levels = {
            "own_levels": np.False_ if is_open else None,
            "mean_level": is_open and is_unknown(getattr(process, "initial", None)),
        }
        if issubclass(family, _GROWING) and noise is None:
            _refuse_reversals(process, records, is_open)
        elif issubclass(family, Process) and not {"falling", "initial"} & fields.keys():
            _warn_of_direction(process, records)
        if records.temperature is None and not heat:
            return Whole(process, noise, **levels)
        if records.temperature is None:
            raise ValueError(f"{next(iter(heat))}= needs Readings with temperature=")
        reference = _harmonic_mean(records)
        model = template(Arrhenius, heat, process=process, reference=reference)
        return Whole(model, noise, **levels)

    def check(self, whole: Whole, records: Readings) -> None:
        if isinstance(whole.model, Arrhenius) != (records.temperature is not None):
            raise ValueError("readings with a temperature need an Arrhenius model, and vice versa")
        if whole.noise is not None and type(whole.noise) is not Normal:
            raise TypeError(f"noise must be a Normal law or None, got {whole.noise!r}")
        process = process_of(whole)
        if _is_scattered(process):
            cause = (
                "reads exactly as all the others do at age 0. That is a nominal level, which would "
                "hide the scatter of the starts: leave out the rows at age 0"
            )
            records._refuse("value", _nominal_starts(records), cause)
        if whole.noise is None:
            cause = "has replicates, which no exact reading has. Pass noise=Normal"
            records._refuse("value", records._replicate, cause)
        if whole.noise is None and isinstance(process, _LINES):
            if _is_scattered(process):
                raise TypeError("a LinearPath whose initial is a law needs noise, such as Normal")
            later = (records.unit == previous(records.unit, -1)) & (previous(records.time, 0) > 0)
            cause = "is its second reading, which no exact path can meet. Pass noise=Normal"
            records._refuse("value", later & records._used, cause)

    def accepts(self, whole: Whole, records: Readings) -> Array:
        process = process_of(whole)
        refused = records._replicate if whole.noise is None else whole.noise.loc != 0
        if whole.noise is None and isinstance(process, _GROWING):
            refused |= _reversals(process, records, whole.own_levels)
        return ~jnp.any(refused | (_is_scattered(process) and _nominal_starts(records)))

    def explain_failure(self, whole: Whole, records: Readings) -> None:
        if records.units is not None and len(records.units) == 1 and records.value.ndim == 1:
            warn(
                "one unit may be too little to fit a fleet's process. For that unit's own future, "
                "call readings.remaining_life(level)"
            )

    def starts(self, whole: Whole, records: Readings) -> list[Whole]:
        return [process_start(whole, records)]

    def value(self, whole: Whole, records: Readings, resolution: Resolution = STANDARD) -> Array:
        wear = Wear(whole.model, records, whole.own_levels)
        value = self._given_starts(whole, wear, resolution)
        value += 0.0 if whole.noise is None else wear.replicate_term(whole.noise.scale)
        return value + start_term(wear) if whole.mean_level else value

    def _given_starts(self, whole: Whole, wear: Wear, resolution: Resolution) -> Array:
        process, records = wear.process, wear.records
        noise = None if whole.noise is None else whole.noise.scale
        if isinstance(process, _LINES):
            slope = process.slope if isinstance(process, LinearPath) else Normal(1.0, process.cv)
            return linear_paths(slope, noise, wear.lines(noise))
        if noise is None:
            return _exact(wear, resolution) + wear.origin_term(0.0)
        steps, origins = wear.steps(noise), wear.origin_term(noise)
        if isinstance(process, WienerProcess):
            return origins + noisy_wiener(process, steps, records)
        return origins + noisy_growth(process, noise, steps, records, resolution)

    def verified(self, whole: Whole, records: Readings) -> Array:
        if isinstance(process_of(whole), LinearPath):
            return any_mode(self.value, whole, records)
        value = self.value(whole, records)
        return jnp.where(self.is_resolved(whole, records, value), value, jnp.nan)

    def is_resolved(self, whole: Whole, records: Readings, value: Array) -> Array:
        if not _is_filtered(whole):
            return jnp.asarray(True)
        change = jnp.abs(self.value(whole, records, FINE) - value)
        return change < 0.02 + 1e-3 * records._size()

    def error(self, whole: Whole, records: Readings) -> Array:
        return (1e-4 if _is_filtered(whole) else by_precision(1e-12, 2e-6)) * records._size()

    def work(self, whole: Whole, records: Readings) -> int:
        slope = getattr(process_of(whole), "slope", None)
        is_blurred = whole.noise is not None and slope is not None and type(slope) is not Normal
        return records.time.shape[-1] * (STANDARD.nodes if _is_filtered(whole) or is_blurred else 1)


def _exact(wear: Wear, resolution: Resolution) -> Array:
    """The log-likelihood of the steps between exact readings."""
    process, counted = wear.process, wear.counted

    def rows(columns: Any) -> Array:
        gain, *when = columns
        return process._wear(wear.span(*when)).logpdf(gain)

    def firsts(steps: Increments) -> Array:
        if isinstance(process, WienerProcess):
            variance = process.sigma**2 * steps.span + steps.start_variance
            return log_normal(steps.gain - steps.start_mean - process.drift * steps.span, variance)
        return from_scattered_start(process, steps, resolution)

    gains, total = wear.gains(), 0.0
    if wear.spread is not None:
        first = counted & wear.records._first
        (rows_of_first,) = jnp.nonzero(first, size=wear.records._sizes.units)
        weights = (jnp.arange(len(rows_of_first)) < first.sum()).astype(float)
        total = in_blocks(firsts, take(wear.steps(), rows_of_first), _BLOCK, weights=weights)
        counted &= ~first
    return total + in_blocks(rows, (gains, *wear.when()), _BLOCK, weights=counted.astype(float))


def _is_scattered(process: Any) -> bool:
    return isinstance(getattr(process, "initial", None), Normal)


def _is_filtered(whole: Whole) -> bool:
    process = process_of(whole)
    return isinstance(process, _GROWING) and (whole.noise is not None or _is_scattered(process))


def _nominal_starts(records: Readings) -> Any:
    """The rows at age 0 of the data sets in which many units have one, and all are equal."""
    xp, origin = namespace(records), records._used & (records.time == 0)
    highest = xp.where(origin, records.value, -np.inf).max(axis=-1, keepdims=True)
    alike = xp.all(~origin | (records.value == highest), axis=-1, keepdims=True)
    many = (origin & records._first).sum(axis=-1, keepdims=True) >= FEWEST_NOMINAL
    return origin & alike & many


def _noise(noise: Any) -> Any:
    if noise is Normal or is_unknown(noise) or is_number(noise):
        return template(Normal, {"loc": 0.0, "scale": Unknown() if noise is Normal else noise})
    if noise is None or (type(noise) is Normal and (is_traced(noise) or not np.any(noise.loc))):
        return noise
    raise TypeError(
        "noise must be the class Normal to estimate it, a standard deviation or a Normal law "
        f"with loc 0 to hold it, or None, got {noise!r}"
    )


def _defaults(family: type, records: Readings, fields: dict[str, Any]) -> dict[str, Any]:
    if issubclass(family, NormalTrend):
        return {"trend": ConstantRate}
    falling = fields.get("falling", records._course.falling)
    # Falling wear is mostly a thickness, which does not start from 0.
    guessed = falling and not records._course.has_origin
    defaults = {"initial": Unknown() if guessed else mean_origin(records), "falling": falling}
    return defaults | ({"slope": Normal} if issubclass(family, LinearPath) else {})


def _reversals(process: Any, records: Readings, own_levels: Any) -> Any:
    initial = (
        -process._sign * np.inf
        if is_unknown(process.initial) or _is_scattered(process)
        else on_host(process.initial)[..., None]
    )
    before = namespace(initial, records).where(records._first, initial, previous(records.value, 0))
    counted = records._used & (records.time > 0)
    counted = counted if own_levels is None else counted & ~(records._first & own_levels)
    return counted & (process._sign * (records.value - before) <= 0)


def _refuse_reversals(process: Any, records: Readings, own_levels: bool) -> None:
    way = "lower" if process.falling else "higher"
    records._refuse(
        "value",
        _reversals(process, records, own_levels),
        f"reads no {way} than before, but a {type(process).__name__} always moves on. Pass "
        "noise=Normal to take that as measurement error, or initial= if the level at age 0 is off",
    )


def _warn_of_direction(process: Process, records: Readings) -> None:
    """Warn if noise may have set the direction, and with it the default level at age 0."""
    if not records._is_one_table or records._sizes.units * records._sizes.longest > _PLENTY:
        return
    fleet = records._fleet()
    if np.any(fleet.ages > 2) and not fleet.direction()[1]:
        warn(
            f"wear is taken to {'lower' if process.falling else 'raise'} the readings, but they "
            f"show no clear trend beside their scatter, so {ASK_DIRECTION}"
        )


def _harmonic_mean(records: Any) -> Array:
    return records._size() / (records._used / records.temperature).sum(axis=-1)


def _start_is_open(fields: dict[str, Any], records: Readings) -> bool:
    """Whether some unit's start may be neither given nor read, and later readings can test it."""
    if not is_unknown(fields.get("initial", Unknown())):
        return False
    return is_traced(records) or bool(np.any(has_unread_start(records) * later_readings(records)))
