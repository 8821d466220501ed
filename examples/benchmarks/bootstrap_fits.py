"""1,000 bootstrap Weibull fits in one call, against a loop over ReLife, SurPyval and lifelines.

All get the same resampled columns and return estimates with their covariance. forestall's time
includes checking the columns. A peer is timed on those of the first resamples that it solves:
ReLife returns its starting shape for some of the truncated ones.
"""

import functools
import warnings
from collections.abc import Callable

import numpy as np
from harness import Row, relative_error, report, timed
from lifelines import WeibullFitter
from relife.lifetime_models import Weibull as ReLifeWeibull
from scipy.optimize import brentq
from surpyval import Weibull as SurPyvalWeibull

import forestall as fs

RESAMPLES = 1000
PEER_RESAMPLES = 12

Fitter = Callable[[np.ndarray, np.ndarray, np.ndarray], float]


def with_relife(time: np.ndarray, failed: np.ndarray, entry: np.ndarray) -> float:
    return ReLifeWeibull().fit(time, failed, entry if entry.any() else None).get_params()[0]


def with_surpyval(time: np.ndarray, failed: np.ndarray, entry: np.ndarray) -> float:
    return SurPyvalWeibull.fit(x=time, c=1 - failed, tl=entry if entry.any() else None).beta


def with_lifelines(time: np.ndarray, failed: np.ndarray, entry: np.ndarray) -> float:
    return WeibullFitter().fit(time, failed, entry=entry if entry.any() else None).rho_


def exact_shape(time: np.ndarray, failed: np.ndarray, entry: np.ndarray) -> float:
    """The root of the profile likelihood's slope."""

    def slope(shape: float) -> float:
        late = entry[entry > 0]
        exposure = np.sum(time**shape) - np.sum(late**shape)
        tilted = time**shape @ np.log(time) - late**shape @ np.log(late)
        return 1 / shape + np.log(time[failed]).mean() - tilted / exposure

    return brentq(slope, 0.1, 20.0, xtol=1e-14)


def resampled(units: int, latest_entry: float) -> tuple[np.ndarray, ...]:
    random = np.random.default_rng(0)
    entry = latest_entry * random.random(units)
    life = 80 * ((entry / 80) ** 3 + random.exponential(size=units)) ** (1 / 3)
    end = entry + random.uniform(20, 100, units)
    rows = random.integers(units, size=(RESAMPLES, units))
    return np.minimum(life, end)[rows], (life < end)[rows], entry[rows]


def compare(job: str, time: np.ndarray, failed: np.ndarray, entry: np.ndarray) -> Row:
    def loop(fitter: Fitter, resamples: np.ndarray) -> np.ndarray:
        return np.array([fitter(time[k], failed[k], entry[k]) for k in resamples])

    ours = timed(lambda: fs.fit(fs.Weibull, fs.Lifetimes.censored(time, failed, entry=entry)))
    assert ours.result.status.ok.all()
    first = np.arange(PEER_RESAMPLES)
    exact, baselines = loop(exact_shape, first), {}
    peers = {"ReLife": with_relife, "SurPyval": with_surpyval, "lifelines": with_lifelines}
    for name, fitter in peers.items():
        with warnings.catch_warnings(action="ignore"):
            solved = first[np.abs(loop(fitter, first) / exact - 1) < 1e-3]
            theirs = timed(functools.partial(loop, fitter, solved), repeats=1)
        baselines[name] = theirs.seconds / len(solved)
    error = relative_error(ours.result.model.shape[:PEER_RESAMPLES], exact)
    return Row(job, error, ours.compile_seconds, ours.seconds / RESAMPLES, baselines)


def run() -> list[Row]:
    return [
        compare("1,000 bootstrap Weibull fits, 200 censored lives", *resampled(200, 0.0)),
        compare("1,000 bootstrap Weibull fits, 1,650 truncated lives", *resampled(1650, 50.0)),
    ]


if __name__ == "__main__":
    report(run())
