"""A model base that leaves out the work which the given arguments make needless."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.batching import map_batch
from .._numerics.module import is_valid, replace
from .._numerics.status import Status, first_status
from .._numerics.tracing import as_float, compiled, is_number, is_traced
from ..decisions.constraints import Constraint, as_constraints
from ..decisions.model import Model
from ..decisions.optimiser.score import select
from ..decisions.outcomes import Optimum, OutcomeT, blank_failures
from ..decisions.policies import Policy, Schedule
from ..decisions.spaces import AnySchedule

# For one element's model and space, and whether doing nothing competes: the differentiable best
# policy, and its status. No NaN derivative may come out of an element that has no optimum.
Solver = Callable[[Any, Any, bool], tuple[Policy, Status]]


def is_exactly(value: Any, constant: float) -> bool:
    """Whether a field is one concrete number, equal to `constant`."""
    single = is_number(value) and not is_traced(value) and np.shape(value) == ()
    return single and float(value) == constant


def priced(price: Array, amount: Array) -> Array:
    """`price * amount`, where the amount may be infinite and yet be free."""
    endless = amount == jnp.inf
    return jnp.where(endless & (price > 0), jnp.inf, price * jnp.where(endless, 0.0, amount))


class ModelWithShortcuts(Model[OutcomeT]):
    """Drops features that are switched off, and minimises the cost rate by its own solver."""

    # Fields that the formulas see as None when they are a concrete zero.
    _optional: ClassVar[tuple[str, ...]] = ()

    def _solver(self, space: Any) -> tuple[Solver, int] | None:
        """A global solver for the least cost rate over `space`, and its chunk, if there is one."""
        return None

    def _reduced(self) -> Self:
        unused = [name for name in self._optional if is_exactly(getattr(self, name), 0.0)]
        return replace(self, **dict.fromkeys(unused))

    def evaluate(self, policy: Policy) -> OutcomeT:
        """What following `policy` leads to in the long run. All parameters broadcast."""
        return Model.evaluate(self._reduced(), policy)

    def optimize(
        self,
        space: Policy | AnySchedule | None = None,
        *,
        objective: Callable[[OutcomeT], Array] | None = None,
        subject_to: Constraint | Sequence[Constraint] = (),
        allow_never: bool = True,
    ) -> Optimum[OutcomeT]:
        """Find the best policy in `space`, with the options of every model's `optimize`."""
        model = self._reduced()
        if space is not None:
            self._check_kind(space)
        if objective is None and not as_constraints(subject_to) and (own := model._solver(space)):
            return _unpadded(_solve(model, space, solver=own[0], chunk=own[1], never=allow_never))
        return Model.optimize(
            model, space, objective=objective, subject_to=subject_to, allow_never=allow_never
        )


def _unpadded(best: Optimum[Any]) -> Optimum[Any]:
    """A single concrete schedule needs no padding."""
    plan = best.policy
    if not isinstance(plan, Schedule) or is_traced(best) or plan.times.ndim > 1:
        return best
    times = np.asarray(plan.times)
    return replace(best, policy=replace(plan, times=as_float(times[times != np.inf])))


@compiled
def _solve(model: Any, space: Any, *, solver: Solver, chunk: int, never: bool) -> Optimum[Any]:
    def element(model: Any, space: Any) -> Optimum[Any]:
        valid = is_valid((model, space))
        policy, status = solver(model, model._default_space() if space is None else space, never)
        outcome = model.evaluate(policy)
        status = first_status(
            (~valid, Status.INVALID_INPUT),
            (~status.ok, status),
            (~outcome.status.ok, outcome.status),
            otherwise=status,
        )
        outcome = replace(outcome, status=select(status.ok, outcome.status, status))
        return Optimum(policy, outcome, status)

    return blank_failures(map_batch(element, model, space, chunk=chunk), (model, space))
