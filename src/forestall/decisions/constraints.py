"""What `optimize` is asked for: an objective, and limits on the outcome."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.input_warnings import warn
from .._base.module import FINITE, Module, dynamic_fields
from .._base.tracing import as_float, as_numpy, by_precision, is_traced
from .._runtime.callables import as_closure
from .complements import split_at_one
from .outcomes import is_share

Objective = Callable[[Any], Array] | None


class Constraint(Module):
    """A limit on a quantity: the name of an outcome's field, or a function of the outcome."""

    quantity: str | Callable[[Any], Array] = eqx.field(converter=as_closure)
    limit: Array = eqx.field(converter=as_float, metadata=FINITE)
    # What float32 has dropped of the limit, which counts where the limit is near 1.
    _rounding: Array | None = eqx.field(default=None, repr=False, kw_only=True)

    def __init__(
        self, quantity: str | Callable[[Any], Array], limit: Any, *, _rounding: Any = None
    ) -> None:
        self.quantity, self.limit, self._rounding = quantity, limit, None
        if by_precision(False, True) and not is_traced(limit):
            exact = as_numpy(limit).astype(np.float64)
            with np.errstate(invalid="ignore", over="ignore"):
                self._rounding = as_float(exact - exact.astype(np.float32))

    def __check_init__(self) -> None:
        name = self.quantity
        bounded = isinstance(name, str) and is_share(name)
        if bounded and not is_traced(self.limit) and np.any(np.asarray(self.limit) > 1):
            warn(f"{name} is at most 1, but its limit is {self.limit}. Write 2 % as 0.02")

    def _excess(self, outcome: Any) -> Array:
        """By how much the limit is broken, relative to its size. Negative if it is met."""
        raise NotImplementedError

    def _gap(self, outcome: Any) -> Array:
        value, limit = quantity_of(outcome, self.quantity), self.limit
        if split := split_at_one(outcome, self.quantity, value):
            full, difference = split
            allowed = limit - full
            if self._rounding is not None:
                allowed += jax.lax.stop_gradient(self._rounding)
            near = jnp.abs(allowed) <= jnp.abs(limit)
            value, limit = jnp.where(near, difference, value), jnp.where(near, allowed, limit)
        return (value - limit) / jnp.where(limit == 0, 1.0, jnp.abs(limit))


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
    """What is minimised, up to a constant, for one element's outcome."""
    value = quantity_of(outcome, model._draws().goal if objective is None else objective)
    if jnp.size(value) != 1:
        raise ValueError(f"the objective must be one number, got shape {jnp.shape(value)}")
    split = None if objective is None else split_at_one(outcome, objective, value)
    return as_float(value if split is None else split[1]).reshape(())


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
