"""Which likelihood goes with which model and records."""

from typing import Any

from ...degradation import NormalTrend, Process
from ...degradation.grades import GradeProcess
from ...laws import Law
from ...models.delay_time import DelayTime
from ...models.plant import Plant
from ...models.wear_monitoring import WeibullWear
from ...records.lifetimes import Lifetimes
from ...records.logs import MaintenanceLog
from ...records.ratings import Ratings
from ...records.readings import Readings
from ..proportional_rates import ProportionalRates
from ..regression import Arrhenius, Regression
from ..templates import Whole
from .base import Likelihood
from .delay_time import DelayTimeLikelihood
from .grades.likelihood import GradeLikelihood
from .grades.visits import Visits
from .lifetimes import LifetimeLikelihood
from .plant import PlantLikelihood
from .processes import ProcessLikelihood
from .weibull_wear import WeibullWearLikelihood

Records = Lifetimes | Readings | MaintenanceLog | Ratings
Fittable = (
    Law
    | Regression
    | Process
    | NormalTrend
    | Arrhenius
    | WeibullWear
    | DelayTime
    | Plant
    | GradeProcess
    | ProportionalRates
)

_CATALOGUE: list[tuple[Any, type, Likelihood]] = [
    (Law | Regression, Lifetimes, LifetimeLikelihood()),
    (Process | NormalTrend | Arrhenius, Readings, ProcessLikelihood()),
    (WeibullWear, Readings, WeibullWearLikelihood()),
    (DelayTime, MaintenanceLog, DelayTimeLikelihood()),
    (Plant, MaintenanceLog, PlantLikelihood()),
    (GradeProcess | ProportionalRates, Ratings, GradeLikelihood()),
]
# A batch is cut into chunks of about this many densities, which stay in the cache.
_CHUNK_WORK = 1 << 13


def likelihood_for(family: type, records: Any) -> Likelihood:
    """The likelihood of `records` under the models of `family`."""
    for families, kind, likelihood in _CATALOGUE:
        if issubclass(family, families):
            if not isinstance(records, Ratings | Visits if kind is Ratings else kind):
                raise TypeError(
                    f"{family.__name__} is fitted to {kind.__name__}, got {type(records).__name__}"
                )
            return likelihood
    raise TypeError(
        f"{family.__name__} cannot be fitted: try a law, a process, GradeProcess, WeibullWear, "
        "DelayTime or Plant"
    )


def chunk_for(whole: Whole, records: Any) -> int:
    """How many data sets of a batch to work on at once."""
    work = likelihood_for(type(whole.model), records).work(whole, records)
    return max(1, min(256, _CHUNK_WORK // work))
