"""A search owns up to the parts of its range that could not be evaluated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toy import Toy

import forestall as fs

COSTS = fs.Costs(inspection=1.0, preventive=30.0, failure=25.0, downtime=1e3)
# With a limit in each, the searches share one program.
LOOSE = fs.AtMost("p_failure", np.ones(8))
FAILED = "NOT_CONVERGED"


class Patchy(Toy):
    """The toy, whose best interval is 2, with no answer for intervals from `start` to `end`."""

    start: jax.Array
    end: jax.Array

    def expectations(self, policy):
        means, status = super().expectations(policy)
        lost = (policy.interval > self.start) & (policy.interval < self.end)
        return tuple(jnp.where(lost, jnp.nan, mean) for mean in means), status


def patchy(*gaps):
    return Patchy(0.01, COSTS, *np.transpose(gaps))


@pytest.mark.parametrize(
    "space", [pytest.param(None, marks=pytest.mark.slow), fs.Periodic(fs.Between(0.01, 100))]
)
def test_a_gap_fails_a_search_if_it_may_hold_a_better_policy(space):
    gaps = {
        (0.02, 1e9): FAILED,
        (0.0, 50.0): FAILED,
        (1.5, 1e9): FAILED,
        (1.0, 5.0): FAILED,
        # Narrower than a step of the scan.
        (1.99, 2.01): FAILED,
        # The cost rises towards these, or falls too slowly to matter within them.
        (0.0, 0.5): "OPTIMAL",
        (10.0, 1e9): "OPTIMAL",
        (0.1, 0.13): "OPTIMAL",
    }
    with pytest.warns(UserWarning, match="of 8 elements: the model could not be evaluated"):
        best = patchy(*gaps).optimize(space, subject_to=LOOSE)
    assert list(best.status.name) == list(gaps.values())
    np.testing.assert_allclose(best.policy.interval, [np.nan] * 5 + [2] * 3, rtol=1e-7)


def test_a_limit_that_may_be_met_in_a_gap_is_not_called_infeasible():
    # The chance of failure is the square of the interval over 100.
    model = patchy(*[(0.0, 0.1)] * 4, *[(10.0, 1e9)] * 4)
    limits = fs.AtMost("p_failure", [1e-5, 1e-3, 1e-2, 1.0, 1e-9, 1e-3, 1e-2, 1.0])
    with pytest.warns(UserWarning, match="1 of 8 elements"):
        best = model.optimize(fs.Periodic(fs.Between(0.01, 100)), subject_to=limits)
    solved = ["CONSTRAINED", "CONSTRAINED", "OPTIMAL"]
    assert list(best.status.name) == [FAILED, *solved, "INFEASIBLE", *solved]


def test_a_range_that_is_mostly_unknown_fails_whatever_the_trend():
    space = fs.Periodic(fs.Between([1.0] * 8, np.geomspace(5, 5e7, 8)))
    with pytest.warns(UserWarning, match="could not be evaluated"):
        best = patchy(*[(10.0, 1e9)] * 8).optimize(space, subject_to=LOOSE)
    assert list(best.status.name) == ["OPTIMAL"] * 2 + [FAILED] * 6


def test_every_value_of_a_list_must_be_evaluated():
    with pytest.warns(UserWarning, match="1 of 2 elements"):
        best = patchy((1.5, 2.5), (5.0, 6.0)).optimize(fs.Periodic(fs.OneOf([1, 2, 3])))
    assert list(best.status.name) == [FAILED, "OPTIMAL"]


class Steps(fs.Law):
    """A survival curve as Kaplan and Meier draw it, with a step at each failure."""

    times: jax.Array = fs.parameter(ndim=1)

    def sf(self, t):
        return 1 - jnp.searchsorted(self.times, t, side="right") / self.times.size


STEPS = Steps(np.sort(10 * np.random.default_rng(0).weibull(2.5, 20)))


# The integrals happen to converge over steps that are evenly spaced.
@pytest.mark.parametrize("life", [STEPS, Steps(np.arange(1.0, 21))])
def test_the_solver_for_replacement_fails_too(life):
    with pytest.warns(UserWarning, match="such as a law with steps"):
        best = fs.Replacement(life, fs.Costs(preventive=1, failure=5)).optimize()
    assert best.status.name == FAILED and np.isnan(best.policy.age)


@pytest.mark.slow
@pytest.mark.parametrize("space", [None, fs.AnySchedule(2)])
def test_so_do_those_for_hidden_failures(space):
    with pytest.warns(UserWarning, match="could not be evaluated"):
        best = fs.HiddenFailure(STEPS, fs.Costs(1, 10, 20, 30)).optimize(space)
    assert best.status.name == FAILED
