"""What `optimize` is asked for: an objective, and limits on the outcome."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.callables import as_closure
from .._numerics.doubts import warn
from .._numerics.module import FINITE, Module, dynamic_fields
from .._numerics.tracing import as_float, is_traced
from .outcomes import is_share

Objective = Callable[[Any], Array] | None


class Constraint(Module):
    """A limit on a quantity: the name of an outcome's field, or a function of the outcome."""

    quantity: str | Callable[[Any], Array] = eqx.field(converter=as_closure)
    limit: Array = eqx.field(converter=as_float, metadata=FINITE)

    def __check_init__(self) -> None:
        name = self.quantity
        bounded = isinstance(name, str) and is_share(name)
        if bounded and not is_traced(self.limit) and np.any(np.asarray(self.limit) > 1):
            warn(f"{name} is at most 1, but its limit is {self.limit}. Write 2 % as 0.02")

    def _excess(self, outcome: Any) -> Array:
        """By how much the limit is broken, relative to its size. Negative if it is met."""
        raise NotImplementedError

    def _gap(self, outcome: Any) -> Array:
        value = quantity_of(outcome, self.quantity)
        return (value - self.limit) / jnp.where(self.limit == 0, 1.0, jnp.abs(self.limit))


class AtMost(Constraint):
    """Keep a quantity at or below a limit, as in `AtMost("p_failure", 0.01)`.

    Attributes:
        quantity: The name of an outcome's field, or a function of the outcome.
        limit: The limit. It may be a batch, and the optimum is differentiable in it.
    """

    def _excess(self, outcome: Any) -> Array:
        return self._gap(outcome)


class AtLeast(Constraint):
    """Keep a quantity at or above a limit, as in `AtLeast("availability", 0.99)`.

    Attributes:
        quantity: The name of an outcome's field, or a function of the outcome.
        limit: The limit. It may be a batch, and the optimum is differentiable in it.
    """

    def _excess(self, outcome: Any) -> Array:
        return -self._gap(outcome)


def quantity_of(outcome: Any, quantity: str | Callable[[Any], Array]) -> Array:
    """An outcome's field by its name, or a function of the outcome."""
    if callable(quantity):
        return quantity(outcome)
    if not hasattr(outcome, quantity):
        names = ", ".join(field.name for field in dynamic_fields(type(outcome))[1:])
        raise ValueError(f"no outcome is named {quantity!r}: choose from {names}")
    return getattr(outcome, quantity)


def as_objective(objective: Objective) -> Objective:
    """A function of the outcome, or None for the model's own goal."""
    if not (objective is None or callable(objective)):
        raise TypeError(f"objective must be a function of the outcome, got {objective!r}")
    return as_closure(objective)


def objective_value(model: Any, objective: Objective, outcome: Any) -> Array:
    """What is minimised, for one element's outcome."""
    value = (model._objective if objective is None else objective)(outcome)
    if jnp.size(value) != 1:
        raise ValueError(f"the objective must be one number, got shape {jnp.shape(value)}")
    return as_float(value).reshape(())


def as_constraints(subject_to: Any) -> tuple[Constraint, ...]:
    """One constraint or several, as a tuple."""
    constraints = tuple(subject_to) if isinstance(subject_to, list | tuple) else (subject_to,)
    for constraint in constraints:
        if not isinstance(constraint, Constraint):
            raise TypeError(
                'subject_to takes AtMost and AtLeast, as in AtMost("p_failure", 0.01), '
                f"got {constraint!r}"
            )
    return constraints
