"""Run a model's own solver in place of the search, with the same kind of result."""

from collections.abc import Callable
from typing import Any

from jax import Array

from ..._base.module import is_valid
from ..._base.status import Status, first_status
from ..._runtime.batching import map_batch
from ..._runtime.programs import compiled
from ..outcomes import Optimum, blank_failures
from ..policies import Policy
from .results import as_optimum

# For one element's model and space, and whether doing nothing competes: the differentiable best
# policy, and its status. A space of None stands for every value of the model's main policy.
# A policy of NaN says that a better one may lie where the model could not be evaluated.
# No NaN derivative may come out of an element that has no optimum.
Solver = Callable[[Any, Any, bool], tuple[Policy, Status]]


@compiled
def solve_directly(
    model: Any, space: Any, *, solver: Solver, chunk: int, never: bool
) -> tuple[Optimum[Any], Array]:
    """The optimum of every element, by `solver`, and whether a gap in its range made it fail."""

    def element(model: Any, space: Any) -> tuple[Optimum[Any], Array]:
        valid = is_valid((model, space))
        policy, status = solver(model, space, never)
        status = first_status((~valid, Status.INVALID_INPUT), otherwise=status)
        outcome = model.evaluate(policy)
        hidden = (status == Status.NOT_CONVERGED) & ~outcome.status.ok
        return as_optimum(policy, outcome, status), hidden

    best, hidden = map_batch(element, model, space, chunk=chunk)
    return blank_failures(best, (model, space)), hidden
