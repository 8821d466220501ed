"""How much an outcome or a decision depends on each parameter."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._base.display import Table, Tabular
from .._base.module import Module, dynamic_fields, require_concrete
from .._base.status import Status
from .._runtime.batching import batch_shape
from .._runtime.callables import as_closure
from .._runtime.programs import compiled
from ..decisions.constraints import Constraint, as_objective
from ..decisions.model import Model
from ..decisions.outcomes import Optimum
from ..decisions.policies import Policy
from ..decisions.spaces import AnySchedule, is_space
from .ensemble import Ensemble
from .stationary import at_stationary_interval


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivity(Tabular):
    """A table of parameters, with the largest elasticity first.

    `table["onset.scale"]` gives one row as a dict, and `to_dict()` feeds a data frame.

    Attributes:
        quantity: The name of what was differentiated.
        result: Its value.
        status: That of the evaluation or the optimum.
        parameter: The parameters' names.
        value: Their values.
        derivative: The quantity's change per unit of each parameter. Among probabilities that sum
            to 1, such as a mixture's weights, the others make room in proportion to their size.
        elasticity: Its change in percent for a change of 1 % in each parameter. For the `mu` of
            a `LogNormal` that is 1 % in the median.
    """

    quantity: str
    result: float
    status: Status
    parameter: tuple[str, ...]
    value: np.ndarray
    derivative: np.ndarray
    elasticity: np.ndarray

    def to_dict(self) -> dict[str, Any]:
        """The columns, by name.

        Returns:
            The columns `parameter`, `value`, `derivative` and `elasticity`.
        """
        return {
            key: getattr(self, key) for key in ("parameter", "value", "derivative", "elasticity")
        }

    def __getitem__(self, name: str) -> dict[str, Any]:
        if name not in self.parameter:
            raise KeyError(f"no parameter is named {name!r}: choose from {self.parameter}")
        return {key: column[self.parameter.index(name)] for key, column in self.to_dict().items()}

    def _table(self) -> Table:
        title = f"Sensitivity of {self.quantity} = {self.result:.6g} ({self.status.name})"
        if not np.isfinite(self.result):
            return Table(title, [(f"{self.status.message} So there is no derivative.",)])
        rows = [
            (name, f"{value:.5g}", f"{slope: .4g}", f"{elasticity: .3f}")
            for name, value, slope, elasticity in zip(*self.to_dict().values(), strict=True)
        ]
        return Table(title, rows, tuple(self.to_dict()))


def sensitivity(
    model: Model[Any] | Ensemble[Any],
    policy: Policy | AnySchedule | None = None,
    *,
    of: str | Callable[[Any], Array] | None = None,
    objective: Callable[[Any], Array] | None = None,
    subject_to: Constraint | Sequence[Constraint] = (),
    allow_never: bool = True,
) -> Sensitivity:
    r"""The derivative and elasticity of a quantity in every parameter of one model.

    The elasticity of $q$ in a parameter $x$ is

    $$ \frac{x}{q} \, \frac{\partial q}{\partial x}. $$

    Args:
        model: A model without batch axes.
        policy: A policy to hold fixed. Or a search space, and then the policy follows the
            optimum as the parameters move. None is the model's default space.
        of: The name of an outcome's field or of a decision, such as "interval". Or a function of
            the outcome (for a policy) or of the `Optimum` (for a space). By default, the cost rate.
        objective: As in `optimize`.
        subject_to: As in `optimize`.
        allow_never: As in `optimize`.

    Returns:
        A table with a row for each parameter.

    Examples:
        >>> import forestall as fs
        >>> model = fs.Replacement(fs.Weibull(2.5, 1000), fs.Costs(preventive=1, failure=5))
        >>> fs.sensitivity(model, of="age").parameter[0]
        'life.scale'
    """
    advice = "Call it outside, or differentiate evaluate or optimize with jax.grad."
    require_concrete((model, policy, subject_to), "sensitivity", advice)
    if shape := batch_shape((model, policy, subject_to)):
        raise ValueError(f"sensitivity takes one model and policy, got a batch of shape {shape}")
    if policy is not None and not is_space(policy):
        if objective is not None or subject_to:
            raise ValueError("objective and subject_to need a search space, not a fixed policy")
        model._draws()._check_policy(policy)
    usual = objective is None and not subject_to
    found = at_stationary_interval(model, policy, of, allow_never) if usual else None
    policy = None if policy is None else model._draws().tuning._simplify_policy(policy)
    (result, status), gradient = found or _differentiate(
        model, policy, subject_to, as_closure(of), as_objective(objective), allow_never=allow_never
    )
    require_concrete(result, "sensitivity", advice)

    names, values, sizes, slopes = [], [], [], []
    parameters = jax.tree.leaves_with_path(eqx.filter(model, eqx.is_inexact_array))
    for (path, value), slope in zip(parameters, jax.tree.leaves(gradient), strict=True):
        name = jax.tree_util.keystr(path).lstrip(".")
        holder, field = _owner(model, path)
        value, slope = np.asarray(value), np.asarray(slope)
        if field is not None and field.name in (vectors := holder._probability_vectors()):
            slope = _keeping_the_sum(value, slope, vectors[field.name])
        is_logarithm = field is not None and "logarithm" in field.metadata
        names += [name + (str(list(at)) if at else "") for at in np.ndindex(value.shape)]
        values += np.ravel(value).tolist()
        sizes += [1.0] * value.size if is_logarithm else np.ravel(value).tolist()
        slopes += np.ravel(slope).tolist()
    value = np.array(values)
    # "Never" has no derivative.
    derivative = np.where(np.isfinite(float(result)), slopes, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        elasticity = np.where(derivative == 0, 0.0, derivative * sizes / float(result)) + 0.0
    order = np.argsort(-np.abs(elasticity), kind="stable")
    quantity = of if isinstance(of, str) else getattr(of, "__name__", model._draws().goal)
    parameter = tuple(names[index] for index in order)
    return Sensitivity(
        quantity,
        float(result),
        status,
        parameter,
        value[order],
        derivative[order],
        elasticity[order],
    )


def _owner(model: Any, path: Any) -> tuple[Any, dataclasses.Field[Any] | None]:
    """What holds the leaf at `path`, and its field if that is a module."""
    holder = model
    for key in path[:-1]:
        index = getattr(key, "idx", getattr(key, "key", None))
        holder = getattr(holder, key.name) if index is None else holder[index]
    fields = dynamic_fields(type(holder)) if isinstance(holder, Module) else ()
    return holder, next((field for field in fields if field.name == path[-1].name), None)


def _keeping_the_sum(shares: np.ndarray, slopes: np.ndarray, allowed: Any) -> np.ndarray:
    """The derivative in each share, while the others along the last axis make room for it.

    They do so in proportion, or equally if all are 0. A share that cannot move has no slope.
    """
    allowed = np.broadcast_to(allowed, shares.shape)
    others = allowed[..., None, :] & ~np.eye(shares.shape[-1], dtype=bool)
    room = others * shares[..., None, :]
    room = np.where(room.any(axis=-1, keepdims=True), room, others)
    given_up = np.sum(room * np.where(room > 0, slopes[..., None, :], 0.0), axis=-1)
    movable = allowed & others.any(axis=-1)
    return np.where(movable, slopes - given_up / np.where(movable, room.sum(axis=-1), 1.0), 0.0)


@compiled
def _differentiate(
    model: Any, policy: Any, subject_to: Any, of: Any, objective: Any, *, allow_never: bool
) -> Any:
    def quantity(model: Any) -> tuple[Array, Status]:
        if policy is None or is_space(policy):
            options = {"objective": objective, "subject_to": subject_to, "allow_never": allow_never}
            result = model.optimize(policy, **options)
        else:
            result = model.evaluate(policy)
        value: Any = of(result) if callable(of) else _field(result, of or model._draws().goal)
        if value.shape:
            raise ValueError(f"of must give one number, got shape {value.shape}: pass a function")
        return value, result.status

    return eqx.filter_value_and_grad(quantity, has_aux=True)(model)


def _field(result: Any, name: str) -> Array:
    holders = (result.policy, result.outcome) if isinstance(result, Optimum) else (result,)
    fields = {
        field.name: getattr(holder, field.name)
        for holder in holders
        for field in dynamic_fields(type(holder))
        if field.name != "status"
    }
    if name not in fields:
        raise ValueError(f"of must be one of {', '.join(fields)}, got {name!r}")
    return fields[name]
