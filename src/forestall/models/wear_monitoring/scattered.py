"""The outlook of a unit from a fleet whose units start at scattered levels."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._base.module import replace
from ..._base.tracing import as_float
from ..._numerics.roots import find_root
from ..._numerics.special import ndtr, saturate
from ..._numerics.special.bivariate import normal_rise
from ..._runtime.programs import compiled
from ...degradation import LinearPath
from ...degradation.course import Course
from ...degradation.unit_life import REACH, Evidence, LineLife
from ...laws import Normal
from ...laws.edges import clamp, regular
from .curve import latest
from .history import History
from .slope import SlopeOutlook, unexplained


class LinePassage(eqx.Module):
    """The further time until a line that has not failed yet is within `margin` of failing.

    `distance` is the one from which the outlook's gaps are measured.
    """

    line: LineLife
    margin: Array
    distance: Array

    @property
    def time(self) -> Array:
        return self.line.time

    def tails(self, t: Array) -> tuple[Array, Array]:
        """`cdf` and its complement."""
        return _tails(self, t)

    def cdf(self, t: Array) -> Array:
        return self.tails(t)[0]

    def ppf(self, p: Array) -> Array:
        return find_root(lambda t: self.cdf(t) - p, 0.0, jnp.inf)


# The search asks for this in many places, and this way it is traced once for each shape.
@compiled
def _tails(passage: LinePassage, t: Array) -> tuple[Array, Array]:
    *scores, parting = passage.line.scores_at(passage.line.span_until(t), passage.margin)
    now, then = (saturate(score, REACH) for score in scores)
    passes, stays = normal_rise(now, then, parting)
    return passes / ndtr(now), stays / ndtr(now)


class LineOutlook(SlopeOutlook):
    """The outlook under a normal start, slope and noise, which leave start and slope normal."""

    @classmethod
    def learnt(
        cls, wear: LinearPath, noise: Normal, levels: tuple[Array, Array], history: History
    ) -> "LineOutlook":
        defect_level, failure_level = levels
        toward, times = Course(wear).toward(failure_level), history.times

        def line_of(times: Array, readings: Array) -> LineLife:
            used = times < jnp.inf
            ages = jnp.where(used, times, 0.0)
            seen = Evidence.of(wear, noise, failure_level, Course(wear).clock(ages), readings, used)
            return LineLife.in_fleet(wear, seen, failure_level, ages.max())

        line, new = line_of(times, history.readings), line_of(as_float([jnp.inf]), as_float([0.0]))
        moved = toward * (history.readings - noise.loc - Course(wear).start)
        gap = jnp.minimum(line.gap, new.gap - latest(times, moved, times < jnp.inf)[1])
        shift = jnp.where((times < jnp.inf).any(), unexplained(line.gap - gap, noise), 0.0)
        margin, zero = toward * (failure_level - defect_level), as_float(0.0)
        line = replace(line, gap=clamp(line.gap - shift, 0.0, jnp.inf))
        defect, failure = LinePassage(line, margin, gap), LinePassage(line, zero, gap)
        life = LinePassage(new, zero, new.gap)
        return cls(defect, failure, life, gap - margin, gap, jnp.asarray(True))

    def _reach(self, law: Any) -> Array:
        return law.cdf(as_float(jnp.inf))

    def defect_quantile(self, share: float) -> Array:
        # Even a new unit may be past the defect level.
        already = self.defect.cdf(as_float(0.0))
        time = self.defect.ppf(already + share * (self._reach(self.defect) - already))
        line = self.life.line
        span = line.gap / (jnp.abs(line.slope) + line.slope_error)
        life = span if line.power is None else span ** (1 / line.power)
        return jnp.maximum(time, 1e-5 * regular(self.defect.time, life))
