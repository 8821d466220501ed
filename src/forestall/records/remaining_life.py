"""From each unit's readings to the law of its remaining life: the checks, and the choice of law."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import ndtri

from .._base.input_warnings import warn
from .._base.tracing import by_precision, is_traced
from .._base.unknown import Unknown
from .._runtime.batching import Batched, batch_shape
from ..decisions.errors import as_reading_error
from ..degradation import LinearPath, NormalTrend, Process, WienerProcess
from ..degradation.jumps import JumpProcess
from ..laws import Law, Normal
from .columns import on_host
from .life_alone import Path, life_alone
from .life_in_fleet import Heated, History, Wear, clocks_in_fleet, life_in_fleet
from .matching import Units, name_units
from .trends import Scores, Trends, critical_score, merged, warn_of_bends

# A trend that noise alone would give more often than this shows no direction,
_UNSHOWN = 0.05
# and one that it would give more often than this earns a warning.
_DOUBTFUL = 0.01
# The tests hold a dozen tables at once, so long histories are thinned to about this many cells,
# but to no fewer than this many readings of a unit.
_MOST_CELLS, _FEWEST_KEPT = 1 << 21, 32
# Readings cannot tell a power above this from the start of an exponential, which ends far sooner.
_RUNAWAY = 1.5
ASK_DIRECTION = "say which way wear goes, with falling=True or falling=False"


class Fleet(NamedTuple):
    """Tables with a row for each of `units`, padded with NaN, and which units have no typo."""

    units: Units
    times: np.ndarray
    values: np.ndarray
    kelvin: np.ndarray | None
    sound: np.ndarray

    @property
    def ages(self) -> np.ndarray:
        """At how many different ages each unit was read."""
        return 1 + np.sum(np.diff(self.times) > 0, axis=-1)

    def batched(self, tables: Any) -> Batched:
        """Tables as a batch, or as one element if there is one unit."""
        if len(self.times) == 1:
            return Batched(jax.tree.map(lambda table: table[0], tables), 0)
        return Batched(tables, 1)

    def each(self, value: Any, otherwise: float | None = None) -> Any:
        """A number for each unit, from a parameter that may be traced or hold several cases."""
        if value is None or is_traced(value):
            return None if otherwise is None else np.full(len(self.times), otherwise)
        cases = np.asarray(value, float)
        cases = cases[..., None] if len(self.times) == 1 else cases
        return np.median((cases * np.ones(len(self.times))).reshape(-1, len(self.times)), axis=0)

    def thinned(self) -> "Fleet":
        """With evenly spaced readings in place of all, of the units that have too many to test."""
        kept = max(_MOST_CELLS // len(self.times), _FEWEST_KEPT)
        if self.times.shape[-1] <= kept:
            return self
        count = np.sum(self.times >= 0, axis=-1)
        places = np.linspace(0, np.maximum(count, kept) - 1, kept, axis=-1).round().astype(int)
        times, values, kelvin = jax.tree.map(
            lambda table: np.take_along_axis(table, places, axis=-1),
            (self.times, self.values, self.kelvin),
        )
        return self._replace(times=times, values=values, kelvin=kelvin)

    def direction(self, power: Any = None, noise: Normal | None = None) -> tuple[Scores, bool]:
        """The scores of a rise in the readings, and whether they show a direction."""
        trends = self.trends(self.clocks(power), True, noise)
        scores = trends.rising()
        # Three readings seldom pass a test against their own scatter, even if each moves on.
        moves = np.sign(scores.fleet) * np.diff(merged(self.times, self.values)[0])
        steady = trends.noise is None and np.sum(moves > 0) > 1 and not np.any(moves <= 0)
        return scores, bool(steady or abs(scores.fleet) >= -ndtri(_UNSHOWN))

    def clocks(self, power: Any) -> np.ndarray:
        """Clock times relative to each unit's last one."""
        last = np.nanmax(self.times, axis=-1, keepdims=True)
        return (self.times / np.where(last > 0, last, 1.0)) ** self.each(power, 1.0)[:, None]

    def trends(
        self, clocks: np.ndarray, is_line: bool, noise: Normal | None, *, fitted: bool = False
    ) -> Trends:
        """The regressions of the units without a typo."""
        values = np.where(self.sound[:, None], self.values, np.nan)
        if is_line:
            error = None if noise is None else self.each(noise.scale)
            return Trends(clocks, values, error, fitted=fitted)
        clocks, values = merged(self.times, clocks, values)
        return Trends(clocks, values, steps=np.diff(clocks), fitted=fitted)


def as_noise(noise: Any) -> Normal | None:
    """The law of the gauge's error, if one is given."""
    noise = as_reading_error(noise)
    if noise is not None and not isinstance(noise, Normal):
        raise TypeError(f"noise must be a Normal law or its standard deviation, got {noise!r}")
    return noise


def by_process(fleet: Fleet, wear: Wear | Heated, noise: Normal | None, level: Array) -> Law:
    """The laws of units that follow a known process."""
    if isinstance(wear, Heated) != (fleet.kelvin is not None):
        raise ValueError(
            "readings with a temperature need an Arrhenius model, and vice versa. For one "
            "temperature throughout, pass model.at(kelvin)"
        )
    times, values = fleet.times, fleet.values
    process = wear.process if isinstance(wear, Heated) else wear
    process.first_passage(level)  # Checks the level.
    is_line, gauge = isinstance(process, LinearPath | NormalTrend), noise
    if is_line and noise is None and np.any(np.sum(times > 0, axis=-1) > 1):
        raise TypeError(
            f"a {type(process).__name__} cannot meet several exact readings of one unit. Give the "
            "gauge's error, as in noise=fitted.noise"
        )
    if gauge is None:
        # Exact readings are the limit of a good gauge.
        gauge = Normal(0.0, by_precision(1e-9, 1e-5) * (np.nanmax(np.abs(values)) or 1.0))
    if noise is None and not is_line:
        age = np.nanmax(times, axis=-1)
        last = times == age[:, None]
        kelvin = None if fleet.kelvin is None else fleet.kelvin.mean(axis=-1, where=last)
        age, reading, kelvin = fleet.batched((age, values.mean(axis=-1, where=last), kelvin)).tree
        now = wear.at(kelvin) if isinstance(wear, Heated) else wear
        assert isinstance(now, Process)
        life = now.remaining_life(level, age, reading)
    else:
        life = life_in_fleet(
            wear, gauge, level, fleet.batched(History(times, values, fleet.kelvin))
        )
    if not is_traced(noise) and batch_shape((wear, noise)) in ((), (1,), times.shape[:1]):
        fleet = fleet.thinned()
        histories = fleet.batched(History(fleet.times, fleet.values, fleet.kelvin))
        process, clocks = clocks_in_fleet(wear, histories)
        # Under jit even the clock of a concrete process is traced.
        if not is_traced(clocks):
            _check_process(fleet, on_host(process), np.asarray(clocks), noise, level)
    return life


def _check_process(
    fleet: Fleet, process: Wear, clocks: np.ndarray, noise: Normal | None, level: Array
) -> None:
    """Warn of units whose wear is not steady on the clock of the process."""
    clocks = np.where(np.isnan(fleet.times), np.nan, clocks.astype(float))
    toward, advice = 1.0, "Fit the process with power=Unknown()"
    if isinstance(process, NormalTrend):
        advice = "Fit another trend"
    elif is_traced(level):
        toward = process._sign
    else:
        toward = np.sign(fleet.each(level) - fleet.each(process._mean_initial))
    if isinstance(process, WienerProcess | JumpProcess):
        clocks, values = merged(fleet.times, clocks, fleet.values)
        spans, skew = np.diff(clocks), None
        if isinstance(process, JumpProcess):
            shapes = fleet.each(process._pace())[:, None] * np.maximum(spans, np.finfo(float).tiny)
            # This is the skewness of inverse Gaussian wear, and more than that of gamma wear.
            steps, skew = shapes / fleet.each(process.rate)[:, None] ** 2, 3 / np.sqrt(shapes)
        else:
            steps = fleet.each(process.sigma)[:, None] ** 2 * spans
        steps += 0.0 if noise is None else 2 * fleet.each(noise.scale)[:, None] ** 2
        values = np.where(fleet.sound[:, None], values, np.nan)
        trends = Trends(clocks, values, np.ones(1), steps, skew)
    else:
        trends = fleet.trends(clocks, isinstance(process, LinearPath | NormalTrend), noise)
    advice += ", or judge each unit alone by its latest readings"
    warn_of_bends(trends, toward, fleet.units, advice)


def by_own_readings(
    fleet: Fleet,
    family: type,
    noise: Normal | None,
    level: Array,
    power: Array | Unknown | None,
    falling: bool | None,
) -> Law:
    """The laws of units of which only the kind of wear is known. An awkward unit's is NaN."""
    if family is not LinearPath and (family is not WienerProcess or noise is not None):
        got = family.__name__ if isinstance(family, type) else f"a {type(family).__name__}"
        raise TypeError(
            "wear must be a fitted process, the class LinearPath for steady wear, or the class "
            f"WienerProcess, with no noise=, for wear that comes in bursts, got {got}"
        )
    if fleet.kelvin is not None:
        raise ValueError("Readings with a temperature need the fitted Arrhenius model as wear")
    is_line, fits_power = family is LinearPath, isinstance(power, Unknown)
    held = None if isinstance(power, Unknown) else power
    usable, tested = np.ones(len(fleet.times), bool), fleet.thinned()

    def set_aside(awkward: np.ndarray, cause: str) -> None:
        """Raise if no unit is left, and otherwise warn."""
        if np.any(awkward := awkward & usable):
            usable[awkward] = False
            named = name_units(fleet.units, awkward)
            message = f"{'each of ' * int(awkward.sum() > 1)}{named} {cause}"
            if not usable.any():
                raise ValueError(message)
            warn(f"{message}. Until then its remaining life is NaN")

    fleets = "or pass the fitted process of its fleet"
    remedy = (
        f"Give the gauge's error as noise=, {fleets}" if is_line else f"Read it again, {fleets}"
    )
    set_aside(
        fleet.ages < 2, f"was read at one age only, which shows no trend. Read it again, {fleets}"
    )
    if fits_power:
        set_aside(fleet.ages < 3, "was read at two ages only, which show no power. Read it again")
    if noise is None:
        count = np.sum(fleet.times >= 0, axis=-1) if is_line else fleet.ages
        set_aside(count < 3 + fits_power, f"has too few readings to show a scatter. {remedy}")

    if falling is None:
        toward, contrary = _direction(tested, held, noise, fleet.each(level))
        cause = "moves against the other units. Judge it apart from them, or pass falling="
        set_aside(contrary, cause)
    else:
        toward = -1.0 if falling else 1.0

    # A unit that is set aside borrows another's readings, so that no derivative is NaN.
    rows = np.where(usable, np.arange(len(usable)), np.argmax(usable))
    times, values = fleet.times[rows], fleet.values[rows]
    paths = fleet.batched(Path(times, toward * (values - values[:, :1]), values[:, 0], usable))
    life, exact, found = life_alone(
        paths, toward, level, held, noise, is_line=is_line, fits_power=fits_power
    )
    if not is_traced(exact):
        cause = f"reads exactly on one line, which shows no scatter. {remedy}"
        set_aside(fleet.each(exact) > 0, cause)
    # Under jit every result is traced, but a power that was given may still be concrete.
    if not is_traced(clock := found if fits_power else held):
        advice = "Judge by the latest readings alone"
        advice += "" if fits_power else ", or pass power=Unknown() to fit the curve"
        trends = tested.trends(tested.clocks(clock), is_line, noise, fitted=fits_power)
        warn_of_bends(trends, toward, fleet.units, advice)
        if fits_power and np.any(runaway := usable & (fleet.each(clock) > _RUNAWAY)):
            warn(
                f"wear speeds up steeply in {name_units(fleet.units, runaway)}. If it grows "
                "exponentially, as cracks do, a fitted power promises too long a life. Read again "
                "well before the lower bound"
            )
    return life


def _direction(
    fleet: Fleet, power: Array | None, noise: Normal | None, level: np.ndarray | None
) -> tuple[float, np.ndarray]:
    """1 if wear raises the readings or else -1, and which units plainly move the other way."""
    (units, score), shown = fleet.direction(power, noise)
    toward, ask = 1.0 if score > 0 else -1.0, ASK_DIRECTION
    if not shown:
        raise ValueError(f"the readings show no clear trend beside their scatter, so {ask}")
    if level is not None and np.all(toward * (level - fleet.values[:, 0]) <= 0):
        raise ValueError(f"remaining_life: level must be ahead of the readings, or else {ask}")
    if abs(score) < -ndtri(_DOUBTFUL):
        warn(
            f"wear is taken to {'raise' if toward > 0 else 'lower'} the readings, but their trend "
            f"could be chance. If it goes the other way, the level is passed already: {ask}"
        )
    return toward, -toward * units > critical_score(len(units))
