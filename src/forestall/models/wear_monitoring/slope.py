"""A linear path read through noise, whose slope is learnt from all of the unit's readings."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import as_float
from ..._base.trees import select
from ..._numerics.special import ndtri, normal_tails
from ...degradation import LinearPath
from ...degradation.course import Course
from ...degradation.unit_life import REACH
from ...laws import Normal
from ...laws.edges import clamp, regular
from .curve import latest
from .history import History
from .outlook import ProcessOutlook

# A gauge errs by more than the first number of its deviations once in 30,000 readings, and never
# by the second.
_UNUSUAL, _IMPOSSIBLE = 4.0, 6.0
# The share of the way to failure that stands for no distance at all.
_NO_DISTANCE = 1e-9


def unexplained(excess: Array, noise: Normal) -> Array:
    """The part of the last reading's `excess` over the unit's line that must be true wear.

    The line of a young unit hardly follows its readings, so one that is worn from the start would
    otherwise be planned as new.
    """
    share = (excess / noise.scale - _UNUSUAL) / (_IMPOSSIBLE - _UNUSUAL)
    return excess * clamp(share, 0.0, 1.0)


class SlopePassage(eqx.Module):
    """The further time after age `time` until the wear, `slope` times the clock, is `distance`.

    The slope is normal, and its score is below `ceiling`, since the unit has not failed yet.
    `worn` is the wear from which the outlook's gaps are measured.
    """

    process: LinearPath
    time: Array
    mean: Array
    deviation: Array
    ceiling: Array
    distance: Array
    worn: Array

    def score(self, slope: Array) -> Array:
        return clamp((slope - self.mean) / self.deviation, -REACH, self.ceiling)

    def tails_at(self, slope: Array) -> tuple[Array, Array]:
        """The chances of a steeper slope, and of a gentler one."""
        (below, above), (alive, dead) = map(normal_tails, (self.score(slope), self.ceiling))
        return jnp.where(above > dead, above - dead, 0.0) / alive, below / alive

    def tails(self, t: Array) -> tuple[Array, Array]:
        """`cdf` and its complement, at a positive and finite time."""
        clock = Course(self.process).clock(self.time + t)
        too_soon = self.distance > (self.mean + REACH * self.deviation) * clock
        slope = self.distance / jnp.where(too_soon, self.distance / self.deviation, clock)
        return select(too_soon, (0.0, 1.0), self.tails_at(slope))

    def cdf(self, t: Array) -> Array:
        return self.tails(t)[0]

    def life_at(self, score: Array) -> Array:
        """The time for a slope with this score. It is 0 if the unit is already there."""
        slope = self.mean + self.deviation * score
        time = Course(self.process).age(self.distance / regular(slope)) - self.time
        return jnp.where(slope > 0, clamp(time, 0.0, jnp.inf), jnp.inf)

    def ppf(self, p: Array) -> Array:
        alive, dead = normal_tails(self.ceiling)
        above, below = dead + p * alive, (1 - p) * alive
        steep = above < below
        return self.life_at(jnp.where(steep, -1.0, 1.0) * ndtri(jnp.where(steep, above, below)))


class SlopeOutlook(ProcessOutlook):
    """The outlook under a normal slope and normal noise, which leave the slope normal."""

    @classmethod
    def learnt(
        cls, wear: LinearPath, noise: Normal, levels: tuple[Array, Array], history: History
    ) -> "SlopeOutlook":
        assert isinstance(wear.slope, Normal)
        toward, used = Course(wear).toward(levels[1]), history.times < jnp.inf
        moved = toward * (history.readings - noise.loc - Course(wear).start)
        age, last = latest(history.times, moved, used)
        usual, spread = Course(wear).sign * toward * wear.slope.loc, wear.slope.scale

        # Each reading weighs by how far the fleet's slopes have fanned out, against the noise.
        weights = Course(wear).clock(jnp.where(used, history.times, 0.0)) * (spread / noise.scale)
        precision = 1 + jnp.sum(weights**2)
        mean = (usual + spread * jnp.sum(weights * moved) / noise.scale) / precision
        deviation = spread / jnp.sqrt(precision)

        near, far = (toward * (level - Course(wear).start) for level in levels)
        clock, zero = Course(wear).clock(age), as_float(0.0)
        worn = jnp.maximum(last, mean * clock)
        shift = unexplained(last - jnp.maximum(mean * clock, 0.0), noise)
        distances = [jnp.maximum(level - shift, _NO_DISTANCE * far) for level in (near, far)]
        ceiling = clamp((distances[1] / regular(clock) - mean) / deviation, 0.0, REACH)
        ceiling = jnp.where(age > 0, ceiling, REACH)
        defect, failure = (
            SlopePassage(wear, age, mean, deviation, ceiling, distance, worn - shift)
            for distance in distances
        )
        life = SlopePassage(wear, zero, usual, spread, as_float(REACH), far, zero)
        return cls(defect, failure, life, near - worn, far - worn, jnp.asarray(True))

    def _tails(self, t: Array) -> tuple[Array, Array, Array, Array]:
        tails = (*self.defect.tails(t), *self.failure.tails(t))
        return select(self.failure_gap <= 0, (1.0, 0.0, 1.0, 0.0), tails)

    def _renewal_rate(self, wanted: Array) -> Array:
        # Some slopes lead away from failure, so the mean life is infinite.
        return as_float(0.0)

    def _reach(self, law: SlopePassage) -> Array:
        return law.tails_at(as_float(0.0))[0]

    def defect_quantile(self, share: float) -> Array:
        # The unit may be past the defect level already. Only later defects shape the cost.
        age = self.defect.time
        already = jnp.where(age > 0, self.defect.cdf(jnp.where(age > 0, 0.0, 1.0)), 0.0)
        time = self.defect.ppf(already + share * (self._reach(self.defect) - already))
        return jnp.maximum(time, 1e-5 * age)
