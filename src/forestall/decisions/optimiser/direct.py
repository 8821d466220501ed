"""Run a model's own solver in place of the search, with the same kind of result."""

from collections.abc import Callable
from typing import Any

from ..._base.module import is_valid
from ..._base.status import Status, first_status
from ..._runtime.batching import map_batch
from ..._runtime.programs import compiled
from ..outcomes import Optimum, blank_failures
from ..policies import Policy
from .results import as_optimum

# For one element's model and space, and whether doing nothing competes: the differentiable best
# policy, and its status. A space of None stands for every value of the model's main policy.
# No NaN derivative may come out of an element that has no optimum.
Solver = Callable[[Any, Any, bool], tuple[Policy, Status]]


@compiled
def solve_directly(
    model: Any, space: Any, *, solver: Solver, chunk: int, never: bool
) -> Optimum[Any]:
    """The optimum of every element, by `solver`."""

    def element(model: Any, space: Any) -> Optimum[Any]:
        valid = is_valid((model, space))
        policy, status = solver(model, space, never)
        status = first_status((~valid, Status.INVALID_INPUT), otherwise=status)
        return as_optimum(policy, model.evaluate(policy), status)

    return blank_failures(map_batch(element, model, space, chunk=chunk), (model, space))
