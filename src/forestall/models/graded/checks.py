"""Input that does not fit together, or that is too large to solve."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base.module import Condition
from ..._base.tracing import as_numpy, is_traced
from ..._runtime.batching import batch_shape
from .action import Action
from .controller import Controller

# Past these sizes a search takes many minutes or gigabytes.
_MAX_GRADES, _MAX_ACTIONS, _MAX_REPORTS, MAX_NODES = 256, 256, 256, 1024


def as_actions(actions: Any) -> dict[str, Action]:
    """The converter of `GradedAsset.actions`."""
    is_mapping = isinstance(actions, Mapping) and len(actions) > 0
    if is_mapping and all(isinstance(k, str) and isinstance(v, Action) for k, v in actions.items()):
        return dict(actions)
    raise TypeError(
        'GradedAsset.actions must be a dict from names to Actions, such as {"wait": Action()}, '
        f"got {actions!r}"
    )


def check_controller(policy: Controller, reports: dict[str, int]) -> None:
    """Raise unless the controller suits actions with these names and numbers of `reports`."""
    if unknown := [name for name in policy.names if name not in reports]:
        raise ValueError(f"Controller.action must be one of {[*reports]}, got {unknown[0]!r}")
    if is_traced(policy):
        return
    action, successor = np.nan_to_num(policy.action).astype(int), np.asarray(policy.successor)
    needed = np.array([reports[name] for name in policy.names])[action]
    # Entries past an action's reports may repeat its first, and are never reached.
    is_same = successor == successor[..., :1]
    is_beyond = np.arange(successor.shape[-1]) >= needed[..., None]
    is_listed = np.where(is_beyond, is_same | (successor < 0), successor >= 0).all(axis=-1)
    holds = is_same.all(axis=-1) | is_listed & (needed <= successor.shape[-1])
    expected = "one node, or one for each report of the node's action"
    policy._require(Condition("successor", successor, holds, expected))


def check_shapes(model: Any) -> None:
    """Raise unless all the arrays of a `GradedAsset` have the same grades."""

    def require(field: str, holds: bool, expected: str, value: Any) -> None:
        if not holds:
            raise ValueError(f"GradedAsset.{field} must be {expected}, got {value}")

    shape: Any = np.shape(model.transitions)
    require("transitions", len(shape) > 1 and shape[-2] == shape[-1] > 0, "square", f"{shape=}")
    grades, count = shape[-1], len(model.actions)
    require("transitions", grades <= _MAX_GRADES, f"for at most {_MAX_GRADES} grades", grades)
    require("actions", count <= _MAX_ACTIONS, f"at most {_MAX_ACTIONS}", count)
    for field in ("grade_costs", "start"):
        shape = (grades,) if (value := getattr(model, field)) is None else np.shape(value)
        require(field, shape[-1:] == (grades,), f"one for each of {grades} grades", f"{shape=}")
    for name, action in model.actions.items():
        field, shape = f"actions[{name!r}]", action.cost.shape
        expected = f"one amount, one for each of {grades} grades, or a batch of shape (assets, 1)"
        require(f"{field}.cost", shape[-1] in (1, grades), expected, f"{shape=}")
        if action.effect is not None:
            shape = action.effect.shape
            holds = shape[-2:] == (grades, grades)
            require(f"{field}.effect", holds, f"{grades} × {grades}", f"{shape=}")
        if action.reading is not None:
            shape = action.reading.shape
            holds = shape[-2] == grades and shape[-1] <= _MAX_REPORTS
            expected = f"{grades} rows, one for each grade, of at most {_MAX_REPORTS} reports"
            require(f"{field}.reading", holds, expected, f"{shape=}")


def require_one_each(tree: Any, count: int) -> None:
    """Raise unless `tree` serves all of `count` assets, or has an element for each."""
    if (shape := batch_shape(tree)) not in ((), (1,), (count,)):
        raise ValueError(
            f"the model must be one for all {count:,} assets, or a batch with one for each, got "
            f"a batch of shape {shape}"
        )


def as_budgets(budgets: Any, ndim: int) -> np.ndarray:
    """A list of amounts, from input with at most `ndim` axes."""
    amounts = as_numpy(budgets).astype(float)
    if amounts.ndim > ndim or not amounts.size or not np.all((amounts >= 0) & (amounts < np.inf)):
        expected = "budgets must be a list of amounts" if ndim else "budget must be one amount"
        raise ValueError(f"{expected} in [0, inf), got {budgets}")
    return amounts.ravel()
