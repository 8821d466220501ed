"""Which likelihood goes with which model and records."""

from typing import Any

from ...laws import Law
from ..records.lifetimes import Lifetimes
from ..regression import Regression
from .base import Likelihood
from .lifetimes import LifetimeLikelihood

_CATALOGUE: list[tuple[Any, type, Likelihood]] = [
    (Law | Regression, Lifetimes, LifetimeLikelihood()),
]


def likelihood_for(family: type, records: Any) -> Likelihood:
    """The likelihood of `records` under the models of `family`."""
    for families, kind, likelihood in _CATALOGUE:
        if issubclass(family, families):
            if not isinstance(records, kind):
                raise TypeError(
                    f"{family.__name__} is fitted to {kind.__name__}, got {type(records).__name__}"
                )
            return likelihood
    raise TypeError(
        f"{family.__name__} has no likelihood: fit a law, a process, WeibullWear, DelayTime or Plant"
    )
