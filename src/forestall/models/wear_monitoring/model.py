"""The next inspection of a unit whose wear is measured."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from ..._base.labelled import has_labels
from ..._base.module import (
    Condition,
    is_valid,
    replace,
    unchecked,
)
from ..._base.tracing import as_float
from ..._runtime.batching import map_batch
from ..._runtime.derivatives import isolate
from ..._runtime.programs import compiled
from ...decisions.optimiser import Hints, Optimiser, Question, Subject
from ...decisions.outcomes import Optimum, Simulation
from ...decisions.spaces import Between, is_searched
from ...decisions.tuning import Tuning
from ...records.matching import matched
from ...records.readings import Readings
from .base import WearBase
from .general_search import general_minimum
from .history import as_history, fleet_history
from .input_warnings import warn_of_readings, warn_of_waits
from .outcome import NextInspection, Wait
from .search import first_minimum, is_risk_cap
from .weibull_wear import WeibullWear

T = TypeVar("T")


class _Optimiser(Optimiser):
    def solve(self, subject: Subject, question: Question) -> Optimum[Any]:
        space, objective, constraints, never = question
        if not isinstance(subject, WearMonitoring):
            return general_minimum(subject, space, constraints, objective, never=never)
        space, constraints = subject._by_unit(space), subject._by_unit(constraints)
        ranged = space is None or isinstance(space.interval, Between)
        search = first_minimum if ranged and all(map(is_risk_cap, constraints)) else general_minimum
        best = search(subject, space, constraints, objective, never=never)
        warn_of_waits(subject, best.policy.interval)
        return best

    def hints(self, model: WearBase, space: Any) -> Hints:
        points = 16 * jnp.log(space.interval.high / space.interval.low)
        return Hints(points=jnp.clip(jnp.ceil(points), 32, 1024), first_minimum=True)


class _Tuning(Tuning):
    _optimiser = _Optimiser()

    def _simplify_policy(self, policy: Any) -> Any:
        if is_searched(policy.interval):
            return policy
        return unchecked(Wait, interval=policy.interval)


class WearMonitoring(WearBase):
    """When to measure a unit next, given its readings so far (Christer and Wang 1995).

    The next inspection replaces a unit found at or past `defect_level`. A unit that reaches
    `failure_level` sooner fails, is replaced at once, and that inspection is dropped. Over an
    interval t, with no downtime,

        cost_rate = (inspection p_no_defect + (inspection + preventive) p_detected
                     + failure failures) / t.

    `optimize` finds the first local minimum along the interval. Long intervals can look cheap,
    since no inspection is charged after a failure. If one scores lower, the status is
    `LOCAL_OPTIMUM`. Near the defect level that minimum vanishes, so no unit waits longer than it
    would with less wear: where that shortens the wait, the status is `CONSTRAINED`. A unit at or
    past the defect level gets the interval 0 and `ACT_NOW`. Where failures matter, pass
    `subject_to=AtMost("p_failure", ...)`.

    Attributes:
        wear: A `WeibullWear`, which follows each unit's own trend, or a degradation process.
        defect_level: The reading at which an inspection replaces the unit.
        failure_level: The reading at which it fails. Readings may rise or fall towards it.
        costs: All four are charged.
        repair_times: The downtime of each kind of replacement.
        inspection_time: The downtime of an inspection.
        history: The readings, which `given` sets. Without any, the unit is new.
        noise: The `Normal` error of a reading, or its standard deviation. It needs a `LinearPath`
            with a `Normal` slope, and each unit's slope is then learnt from all its readings. So is
            its start, if the path's `initial` is a law.

    Examples:
        >>> costs = Costs(inspection=20, preventive=80, failure=200)
        >>> model = WearMonitoring(WeibullWear(0.55, 1.2), 18, 20, costs)
        >>> model.given(times=[4, 8], readings=[3, 8]).optimize().policy.interval
    """

    tuning = _Tuning()

    def given(self, times: Any, readings: Any = None) -> "WearMonitoring":
        """The same model, for the unit or the fleet with these readings.

        Args:
            times: The unit's age at each reading, in any order. For a fleet, one row per unit, or
                one row that all share. Rows may be lists of different lengths. Or pass `Readings`
                alone, for a fleet in the order of its `units`.
            readings: The readings, laid out like `times`. NaN marks a missing one. A unit whose
                readings are all missing gets the status `NO_TREND`.

        Returns:
            A model with a batch axis for the units of a fleet. If the units have tags, a parameter
                that came as a pandas Series is matched with them by its index.
        """
        if readings is None and not isinstance(times, Readings):
            raise TypeError("given takes times and readings, or one Readings")
        if readings is None:
            uses_all = self.noise is not None or isinstance(self.wear, WeibullWear)
            history, units = fleet_history(times, uses_all=uses_all), times
        else:
            history = as_history(times, readings)
            units = history._tags
        model = self if units is None else matched(replace(self, history=None), units)
        model = replace(model, history=history)
        warn_of_readings(model, is_table=not isinstance(times, list | tuple))
        return model

    def _by_unit(self, tree: T) -> T:
        """A policy, a space or constraints, in the order of the units if both have labels."""
        tags = self.history._tags
        return matched(tree, tags) if tags and has_labels(jax.tree.leaves(tree)) else tree

    def _evaluate(self, policy: Any) -> Any:
        return super()._evaluate(self._by_unit(policy))

    def _simulate(self, policy: Any, key: Array, *, cycles: int) -> Simulation[Any]:
        return super()._simulate(self._by_unit(policy), key, cycles=cycles)

    def p_failures(self, policy: NextInspection, count: ArrayLike) -> Array:
        """The chance of exactly `count` failures before the next inspection, (5) of the paper.

        `count` broadcasts with the model and the policy. The result is NaN for an infinite
        interval, and wherever `evaluate` has no result either.

        Args:
            policy: The wait until the next inspection.
            count: The numbers of failures.

        Returns:
            The probabilities.
        """
        self._check_policy(policy)
        count = as_float(count)
        self._require(Condition("p_failures: count", count, _is_count(count), "0, 1, 2, ..."))
        return _p_failures(self, self.tuning._simplify_policy(self._by_unit(policy)), count)


def _is_count(count: Array) -> Array:
    return (count >= 0) & (count == jnp.floor(count)) & (count < jnp.inf)


@compiled
def _p_failures(model: WearMonitoring, policy: NextInspection, count: Array) -> Array:
    def element(model: WearMonitoring, policy: NextInspection, count: Array) -> Array:
        valid = is_valid((model, policy)) & _is_count(count) & (policy.interval < jnp.inf)
        model, policy = isolate((model, policy), valid)
        outlook = model._outlook()
        chance, converged = outlook.p_count(policy.interval, jax.lax.stop_gradient(count))
        return jnp.where(valid & converged & outlook.has_trend, chance, jnp.nan)

    return map_batch(element, model, policy, count, chunk=8)
