"""Past a limit on size the answer is a refusal, and a slip in the arguments is named."""

import jax
import numpy as np
import pytest
from toy import toy

import forestall as fs

LIFE, COSTS, KEY = fs.Weibull(2.5, 500), fs.Costs(1, 20, 200), jax.random.key(0)
COLUMN = np.ones((1_000_000, 1))


@pytest.mark.parametrize(
    "call",
    [
        lambda: toy(COLUMN).evaluate(fs.Periodic(COLUMN.T)),
        lambda: toy(COLUMN).optimize(fs.Periodic(fs.Between(COLUMN.T, 5))),
        lambda: fs.Exponential(COLUMN).sf(COLUMN.T),
        lambda: LIFE.sample(KEY, 10**12),
    ],
)
def test_results_that_cannot_fit_in_memory_are_refused(call):
    with pytest.raises(MemoryError, match=r"results of shape .* take [\d,.]+ GB"):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fs.Mixture([LIFE] * 1001, np.full(1001, 1 / 1001)), "at most 1,000 laws"),
        (lambda: toy().simulate(fs.Periodic(1), key=KEY, cycles=10**11), "cycles must be"),
        (lambda: toy().simulate(fs.Periodic(1), key=KEY, cycles=2.5), "a whole number"),
        (lambda: toy().simulate(fs.Periodic(1), key=0), r"jax\.random\.key\(0\)"),
        (lambda: fs.equal_risk(LIFE, 100_001), r"in \[0, 100,000\]"),
        (lambda: fs.DelayTime(LIFE, 42, COSTS), "such as Weibull.* got int"),
        (lambda: fs.DelayTime(fs.Weibull, LIFE, COSTS), "got the class Weibull"),
        (lambda: fs.Readings(print, [1, 2], [1, 2]), "column 'unit' is a function"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_percentages_and_calendar_years_give_a_warning():
    with pytest.warns(UserWarning, match="Write 2 % as 0.02"):
        fs.AtMost("unavailability", 2)
    with pytest.warns(UserWarning, match="from 2019 to 2024, like calendar years"):
        fs.Readings("pipe", [2019, 2024], [11.0, 10.0])


def test_cycles_too_long_to_follow_give_a_status():
    # Working up to the limits instead of foreseeing them would take hours.
    blind = fs.DelayTime(LIFE, LIFE, COSTS, miss=lambda age, since: 1.0 + 0 * age)
    plans = fs.Periodic([1e-6, 100.0])
    assert list(blind.simulate(plans, key=KEY).outcome.status.name) == ["NOT_CONVERGED", "OK"]
    valve = fs.HiddenFailure(LIFE, COSTS, miss=lambda age, since: 0.5 + 0 * age)
    assert list(valve.evaluate(plans).status.name) == ["NOT_CONVERGED", "OK"]
