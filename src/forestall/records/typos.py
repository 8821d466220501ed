"""Readings that lie so far from their neighbours that they were probably mistyped."""

import numpy as np
from scipy.special import stdtrit

from .histories import following, previous

# Nine readings in ten are nearer to a neighbour than the usual distance, and a typo is this many
# times as far. For normal errors that is about ten standard deviations.
_USUAL_SHARE, _FAR = 0.9, 8.0
# Few readings leave the usual distance in doubt. This share of such data sets may get a warning.
_FALSE_ALARMS = 1e-3
# A typo also dwarfs the change across it, or at either end every sound step of the fleet.
_DWARFS = 3.0


def find_typos(unit: np.ndarray, time: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Which rows are suspect, of one data set that is sorted by unit and time.

    Wear that only grows never leaves the range of the readings before and after, however large its
    bursts. A first or last reading has no such range, so it must outdo all other steps.
    """

    def neighbour(column: np.ndarray, offset: int) -> np.ndarray:
        shift, owner = (previous if offset < 0 else following), unit
        for _ in range(abs(offset)):
            owner, column = shift(owner, -1), shift(column, np.nan)
        return np.where(owner == unit, column, np.nan)

    time, value = time.astype(float), value.astype(float)
    before, after = neighbour(value, -1), neighbour(value, 1)
    nearest = np.fmin.reduce([abs(value - neighbour(value, k)) for k in (-2, -1, 1, 2)])
    steps, freedom = abs(value - before), np.sum(~np.isnan(nearest)) - 2
    if freedom < 1 or not np.any(steps > 0):
        return np.zeros(len(unit), bool)
    # A coarse gauge mostly repeats itself, and then its resolution is the usual distance.
    usual = max(np.nanquantile(nearest, _USUAL_SHARE, method="lower"), steps[steps > 0].min())
    far = usual * max(_FAR, -stdtrit(freedom, _FALSE_ALARMS / len(unit)))

    outside = np.maximum(value - np.maximum(before, after), np.minimum(before, after) - value)
    spike = outside > np.maximum(far, _DWARFS * abs(after - before))
    # After a long wait, a large step is to be expected.
    waits = time - neighbour(time, -1)
    usual_wait = np.median(waits[waits > 0]) if np.any(waits > 0) else 1.0
    leap = nearest / np.maximum(np.fmin(waits, following(waits, np.nan)) / usual_wait, 1.0)
    end = np.isnan(outside) & (leap > far)
    sound = (steps >= 0) & ~(spike | end) & ~previous(spike | end, False)
    end &= leap > _DWARFS * steps.max(where=sound, initial=0.0)
    # Of a unit's only two readings, the one that is less like the fleet's is to blame.
    middle = np.median(value)
    paired = np.isnan(np.fmin(neighbour(value, -2), neighbour(value, 2)))
    return spike | end & ~(paired & (abs(value - middle) < abs(np.fmin(before, after) - middle)))
