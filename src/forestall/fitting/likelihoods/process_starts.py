"""Starting values for a process, from the moments of its steps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.module import dynamic_fields, replace
from ..._base.tracing import by_precision
from ...degradation import (
    ConstantRate,
    GammaProcess,
    InverseGaussianProcess,
    LinearPath,
    NormalTrend,
    WienerProcess,
)
from ...laws import Normal
from ...laws.edges import regular
from ...records.histories import previous
from ...records.readings import Readings
from ..regression import Arrhenius
from ..templates import Whole, begin, has_unknown, is_unknown, known, transform
from ..transforms import Deviation, Logarithmic, PerClock, Transform, transforms_of
from .base import average
from .law_starts import Pilot, law_starts
from .levels import later_readings, traced_back
from .replicates import merge
from .steps import Wear, power_law, process_of, wear_since_new, with_process

# Where the likelihood is an integral, it cannot tell a smaller share of the scatter from none.
_INTEGRATED_FLOOR = 0.01
# For each field that is a rate on the clock, the power of the clock in its unit.
_PER_CLOCK = {"shape_rate": 1.0, "drift": 1.0, "sigma": 0.5}
_SLOPES_PER_CLOCK: dict[str, float] = dict.fromkeys(("loc", "scale", "low", "high"), 1.0)


def process_start(whole: Whole, records: Readings) -> Whole:
    """The template with a transform in each unknown field."""
    process = process_of(whole)
    starts = getattr(process, "initial", None)
    if not isinstance(starts, Normal):
        return _linked_to_power(_from_moments(whole, records), records)
    # The changes within units show the wear, and the first readings then show the starts.
    common = with_process(whole, replace(process, initial=starts.loc))
    common = replace(common, own_levels=later_readings(records) > 0)
    common = _from_moments(common, records, unbounded=True)
    process, wear = process_of(common), Wear(_starts(common.model), records)
    first = wear.records._used & wear.records._first
    spread = jnp.sqrt(average((traced_back(wear) - wear.initial) ** 2, first))
    spread = regular(spread, regular(average(jnp.abs(wear.gains()), wear.counted) / 10))
    starts = begin(starts, scale=transform(Deviation, spread, spread * _floor(process)))
    process = replace(process, initial=replace(starts, loc=process.initial))
    return _linked_to_power(with_process(replace(common, own_levels=None), process), records)


def _from_moments(whole: Whole, records: Readings, *, unbounded: bool = False) -> Whole:
    """`unbounded` lets the level at age 0 lie beyond a first reading, as it may with noise."""
    process, model = process_of(whole), whole.model
    if isinstance(model, Arrhenius) and records.temperature is not None:
        coldness = 1 / records.temperature - 1 / model.reference
        spread = jnp.sqrt(average(coldness**2, records._used)) * model.reference
        model = begin(model, activation=(0.0, model.reference / jnp.maximum(spread, 1e-3)))

    def wear_of(plain: Any) -> Wear:
        if isinstance(model, Arrhenius):
            plain = replace(model, process=plain, activation=_start(model.activation))
        return Wear(plain, records, whole.own_levels)

    if isinstance(process, NormalTrend):
        process, noise = _trend_start(process, wear_of, records)
    else:
        process = _clock_and_origin(process, wear_of, whole, merge(records).records, unbounded)
        plain = replace(process, initial=_start(process.initial), power=_start(process.power))
        start = _line_start if isinstance(process, LinearPath) else _step_start
        process, noise = start(process, wear_of(plain), whole.noise is not None)
    model = replace(model, process=process) if isinstance(model, Arrhenius) else process
    noise = None if whole.noise is None else begin(whole.noise, scale=noise)
    return replace(whole, model=model, noise=noise)


def _start(field: Any) -> Any:
    return field.start[0] if isinstance(field, Transform) else field


def _starts(tree: Any) -> Any:
    return jax.tree.map(_start, tree, is_leaf=lambda node: isinstance(node, Transform))


def _floor(process: Any) -> float:
    """The least deviation that is told from none, as a share of the scatter around it."""
    return _INTEGRATED_FLOOR if process._monotone else by_precision(1e-6, 3e-4)


def _clock_and_origin(
    process: Any, wear_of: Any, whole: Whole, records: Readings, unbounded: bool
) -> Any:
    sign, power = process._sign, 1.0
    own_levels = False if whole.own_levels is None else whole.own_levels
    if is_unknown(process.power) and not is_unknown(process.initial):
        power = power_law(records, sign * wear_since_new(records, process.initial))[1]
        power = jnp.where(own_levels, 1.0, power)
    process = begin(process, power=jnp.clip(power, 0.2, 5.0))
    if not is_unknown(process.initial):
        return process
    wear = wear_of(replace(process, initial=0.0, power=_start(process.power)))
    start, end, temperature = wear.when()
    first = records._used & records._first & (records.time > 0)
    span = wear.span(start, jnp.where(first, records.time, end), temperature)
    level, later = sign * records.value, wear.counted & ~records._first
    centred = span - average(span, first)
    across = average(centred * level, first) / average(centred**2, first, 1.0)
    within = average(wear.gains(), later) / average(span, later, 1.0)
    speed = jnp.where(later.any(), within, across)
    guess = average(level - speed * span, first)
    unit = regular(jnp.abs(speed) * average(span, first))
    if unbounded or whole.noise is not None or not process._monotone:
        return begin(process, initial=(sign * guess, unit))
    least = jnp.where(first.any(), jnp.min(jnp.where(first, level, jnp.inf)), 0.0)
    least = jnp.where(own_levels, jnp.max(jnp.where(records._used, level, -jnp.inf)), least)
    guess = jnp.minimum(guess, least - unit / 4)
    return begin(process, initial=transform(Logarithmic, sign * guess, sign * least))


def _step_start(process: Any, wear: Wear, noisy: bool) -> tuple[Any, Transform]:
    span, gain, counted, *_ = wear.steps()
    typical = average(span, counted, 1.0)
    speed = average(gain, counted) / typical
    surprise = gain - speed * span
    scatter = regular(average(surprise**2, counted), regular((speed * typical) ** 2 / 100))
    # Noise makes successive steps pull in opposite directions.
    paired = counted & previous(counted, False) & ~wear.records._first
    blur = jnp.clip(
        -average(surprise * previous(surprise, 0), paired), scatter / 16, scatter * 0.45
    )
    squares, freedom = wear.replicate_scatter()
    gauge = regular(squares / freedom, jnp.inf)
    blur = jnp.where(gauge < jnp.inf, gauge, blur)
    variance = (scatter - 2 * jnp.minimum(blur, scatter * 0.45) * noisy) / typical
    pace = jnp.maximum(speed, jnp.sqrt(variance / typical) / 100)
    guesses = {
        GammaProcess: {"shape_rate": pace**2 / variance, "rate": pace / variance},
        InverseGaussianProcess: {"drift": pace, "rate": pace / variance},
        WienerProcess: {
            "drift": (speed, jnp.sqrt(variance / typical)),
            "sigma": jnp.sqrt(variance),
        },
    }
    own = next(guess for kind, guess in guesses.items() if isinstance(process, kind))
    floor = jnp.sqrt(jnp.minimum(scatter, gauge)) * _floor(process)
    return begin(process, **own), transform(Deviation, jnp.sqrt(blur), floor)


def _slopes_and_noise(wear: Wear) -> tuple[Array, Array, Array]:
    lines = wear.lines()
    mean = average(lines.slope, lines.sloped)
    spread = jnp.sqrt(average((lines.slope - mean) ** 2, lines.sloped))
    spread = regular(spread, regular(jnp.abs(mean) / 10))
    size = spread * jnp.sqrt(average(lines.leverage, lines.sloped, 1.0))
    squares, freedom = wear.replicate_scatter()
    noise = jnp.sqrt((lines.squares + squares) / (lines.freedom + freedom))
    return mean, spread, regular(noise, size / 4)


def _line_start(process: Any, wear: Wear, noisy: bool) -> tuple[Any, Array]:
    mean, spread, noise = _slopes_and_noise(wear)
    slope = process.slope
    if slope.signed and hasattr(slope, "loc"):
        slope = begin(slope, loc=(mean, spread), scale=spread)
    pilot = Pilot.with_moments(jnp.maximum(mean, spread / 2), spread)
    return replace(process, slope=law_starts(slope, pilot)[0]), noise


def _trend_start(process: Any, wear_of: Any, records: Readings) -> tuple[Any, Array]:
    trend, age = process.trend, jnp.max(records.time)
    if has_unknown(trend):
        wear = wear_of(replace(process, trend=ConstantRate(1.0)))
        span, gain, counted, *_ = wear.steps()
        speed = regular(average(gain, counted) / average(span, counted))
        stress = age ** known(getattr(trend, "power", 1.0), 1.0)
        trend = begin(trend, rate=speed, growth=(0.0, 1 / stress), power=1.0)
        if has_unknown(trend):
            raise TypeError(f"only ConstantRate and PowerStress are estimated: hold {trend!r}")
    _, spread, noise = _slopes_and_noise(wear_of(replace(process, trend=_starts(trend))))
    return begin(replace(process, trend=trend), cv=spread), noise


def _linked_to_power(whole: Whole, records: Readings) -> Whole:
    process = process_of(whole)
    power = getattr(process, "power", None)
    if not isinstance(power, Transform):
        return whole
    index = next(own.start for _, other, own in transforms_of(whole) if other is power)
    # Wear by the last readings is what the data fix best.
    log_age = average(jnp.log(regular(records.time)), records._used & records._last)

    def linked(node: Any, exponents: dict[str, float]) -> Any:
        rates = {}
        for field in dynamic_fields(type(node)):
            value = getattr(node, field.name)
            if field.name == "slope":
                rates[field.name] = linked(value, _SLOPES_PER_CLOCK)
            elif isinstance(value, Transform) and field.name in exponents:
                weight = jnp.full(1, exponents[field.name] * log_age)
                rates[field.name] = PerClock(value.start, value, power, weight, index)
        return replace(node, **rates)

    return with_process(whole, linked(process, _PER_CLOCK))
