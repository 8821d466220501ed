"""What a controller leads to."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._base.status import Status, first_status
from ...decisions.outcomes import Outcome
from .problem import Problem


class GradedOutcome(Outcome):
    """What a `Controller` leads to, from the belief `start`.

    Attributes:
        present_cost: The expected discounted sum of the grades' and the actions' costs.
        cost_rate: That times the discount rate.
        present_spending: The actions' part of the present cost.
        p_grade: The discounted share of the steps in each grade.
        p_action: By name, the discounted share of the steps with each action.
        lower_bound: No policy has a lower present cost. Only `optimize` gives it.
        gap: The most that a better policy could save, as a share of the present cost. Only
            `optimize` gives it.
    """

    present_cost: Array
    cost_rate: Array
    present_spending: Array
    p_grade: Array
    p_action: dict[str, Array]
    lower_bound: Array | None = None
    gap: Array | None = None


def expected_steps(problem: Problem, action: Array, successor: Array) -> tuple[Any, Status]:
    """The discounted steps in each grade and with each action, and the discounted spending."""
    visits = problem.visits(action, successor)
    with_action = jnp.zeros(len(problem.reports)).at[action].add(visits.sum(axis=1))
    means = visits.sum(axis=0), with_action, jnp.sum(visits * problem.prices[action])
    leads_nowhere = (successor < 0) & problem.readings[action].any(axis=-1)
    return means, first_status((leads_nowhere.any(), Status.INVALID_INPUT))


def as_outcome(grade_costs: Array, rate: Array, means: Any) -> GradedOutcome:
    """The outcome, with the actions' shares still in one array."""
    # The steps' total is known. Scaling to it removes most of the rounding.
    steps, horizon = means[0].sum(), -1 / jnp.expm1(-rate)
    p_grade, p_action, spending = (mean / steps for mean in means)
    cost = horizon * (p_grade @ grade_costs + spending)
    return GradedOutcome(cost, rate * cost, horizon * spending, p_grade, p_action)
