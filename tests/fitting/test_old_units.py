"""A log whose units were not new at time 0 is pointed out."""

import warnings

import numpy as np
import pytest

import forestall as fs
from forestall.fitting.likelihoods.log_starts import warn_of_old_units
from forestall.records.columns import on_host


def draw_log(seed, oldest, *, from_new=True, first=10.0, units=60):
    """Units of ages up to `oldest` when their log of 400 days begins."""
    rng, rows = np.random.default_rng(seed), []
    for unit in range(units):
        begins, now, events = rng.uniform(0.5, 1) * oldest, 0.0, []
        while now < begins + 400:
            onset = now + 100 * rng.weibull(2.5)
            failure, now = onset + rng.exponential(25), now + first
            while now < failure and (now < onset or rng.random() < 0.25):
                events.append((now, "clear"))
                now += 10
            events.append((now, "defect") if now < failure else (failure, "failure"))
            now = min(now, failure)
        events = [row for row in events if begins < row[0] < begins + 400]
        for time, event in [*events, (begins + 400, "running")]:
            rows.append((f"P{unit}", time - (0 if from_new else begins), event))
    return fs.MaintenanceLog(*map(list, zip(*rows, strict=True)))


@pytest.mark.parametrize("first", [10.0, 70.0])
def test_units_that_were_new_raise_no_warning(first):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(10):
            warn_of_old_units(on_host(draw_log(seed, 0.0, first=first)))
    assert not caught


@pytest.mark.parametrize(
    ("oldest", "from_new", "sign"),
    [(1000, True, r"\(P0, P1, .* no row for a long time"), (1000, False, "end sooner")],
)
def test_older_units_are_pointed_out_on_either_clock(oldest, from_new, sign):
    with pytest.warns(UserWarning, match=sign):
        warn_of_old_units(on_host(draw_log(0, oldest, from_new=from_new)))


@pytest.mark.slow
@pytest.mark.parametrize("family", [fs.DelayTime, fs.Plant])
def test_a_fit_gives_the_warning(family):
    with pytest.warns(UserWarning, match="older than the log"):
        fs.fit(family, draw_log(0, 1000, units=5), costs=fs.Costs(1, 2, 9), delay=fs.Exponential)
