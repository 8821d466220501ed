"""Run a model's shortcut in place of the search, with the same kind of result."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ..._base.module import is_valid
from ..._base.status import Status, first_status
from ..._runtime.batching import map_batch
from ..._runtime.programs import compiled
from ..outcomes import Optimum, blank_failures
from ..policies import Policy
from .results import as_optimum


class Shortcut(NamedTuple):
    """A model's own global method, and how many elements it solves at once.

    For one element's model and space, and whether doing nothing competes, `best` gives the
    differentiable best policy and its status. A space of None stands for every value of the model's
    main policy. A policy of NaN says that a better one may lie where the model could not be
    evaluated. No NaN derivative may come out of an element that has no optimum.
    """

    best: Callable[[Any, Any, bool], tuple[Policy, Status]]
    chunk: int


@compiled
def solve_directly(
    model: Any, space: Any, *, shortcut: Shortcut, never: bool
) -> tuple[Optimum[Any], Array]:
    """The optimum of every element, and whether a gap in its range made it fail."""

    def element(model: Any, space: Any) -> tuple[Optimum[Any], Array]:
        valid = is_valid((model, space))
        policy, status = shortcut.best(model, space, never)
        status = first_status((~valid, Status.INVALID_INPUT), otherwise=status)
        outcome = model.evaluate(policy)
        hidden = (status == Status.NOT_CONVERGED) & ~outcome.status.ok
        return as_optimum(policy, outcome, status), hidden

    best, hidden = map_batch(element, model, space, chunk=shortcut.chunk)
    return blank_failures(best, (model, space)), hidden
