"""What models return."""

from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._numerics.batching import batch_shapes
from .._numerics.derivatives import spoil
from .._numerics.module import Module, dynamic_fields
from .._numerics.status import Status
from .._numerics.tracing import is_number, is_traced


class Outcome(Module):
    """What a policy leads to. Each model has its own fields, and all have a `status`."""

    status: Status = eqx.field(default_factory=lambda: Status.OK, kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """Columns for a data frame, with one row for each element of the batch.

        One element gives plain numbers. A field with axes of its own gives a column per entry.
        """
        shape = np.shape(self.status.code)
        columns: dict[str, Any] = {}
        for name, value in _named_leaves(self):
            value = np.asarray(value)
            for index in np.ndindex(value.shape[len(shape) :]):
                column = value[(..., *index)]
                label = "_".join([name, *map(str, index)])
                columns[label] = column.ravel() if shape else column.item()
        columns["status"] = self.status.name.ravel() if shape else self.status.name
        return columns

    def __repr__(self) -> str:
        return as_table(type(self).__name__, [*_named_leaves(self), ("status", self.status)])


OutcomeT = TypeVar("OutcomeT", bound=Outcome)


class Optimum(Module, Generic[OutcomeT]):
    """The result of `optimize`: the best `policy`, its `outcome`, and a `status`."""

    policy: Any
    outcome: OutcomeT
    status: Status

    def __repr__(self) -> str:
        rows = [*_named_leaves(self.policy), *_named_leaves(self.outcome), ("status", self.status)]
        return as_table(f"Optimum: {type(self.policy).__name__}", rows)


class Simulation(Module, Generic[OutcomeT]):
    """The result of `simulate`: an estimated `outcome`, and each field's `standard_error`."""

    outcome: OutcomeT
    standard_error: OutcomeT

    def __repr__(self) -> str:
        pairs = zip(_named_leaves(self.outcome), _named_leaves(self.standard_error), strict=True)
        rows = [(name, f"{_show(mean)} ± {_show(error, 2)}") for (name, mean), (_, error) in pairs]
        return as_table("Simulation", [*rows, ("status", self.outcome.status)])


def blank_failures(result: Any, inputs: Any = ()) -> Any:
    """Put NaN in every element of `result` whose status is not ok.

    Its derivative is NaN in the `inputs` that belong to it alone, and zero in shared ones.
    """
    bad = ~result.status.ok
    own = [
        leaf.sum(tuple(range(bad.ndim, leaf.ndim)))
        for leaf, shape in zip(jax.tree.leaves(inputs), batch_shapes(inputs), strict=True)
        if shape == bad.shape and eqx.is_inexact_array(leaf)
    ]
    return jax.tree.map(
        lambda leaf: spoil(leaf, bad, own) if eqx.is_inexact_array(leaf) else leaf, result
    )


def _named_leaves(module: Module) -> list[tuple[str, Any]]:
    return [
        (field.name + jax.tree_util.keystr(path), leaf)
        for field in dynamic_fields(type(module))
        if field.name != "status"
        for path, leaf in jax.tree.leaves_with_path(getattr(module, field.name))
    ]


def as_table(title: str, rows: list[tuple[str, Any]]) -> str:
    """How a result prints: its title, and then a line for each name and value."""
    width = max(len(name) for name, _ in rows)
    return "\n".join([title, *(f"  {name:<{width}}  {_show(value)}" for name, value in rows)])


def _show(value: Any, digits: int = 6) -> str:
    if not is_number(value) or is_traced(value):
        return str(value)
    array = np.asarray(value)
    text = np.array2string(
        array,
        threshold=12,
        edgeitems=2,
        max_line_width=10_000,
        formatter={"float_kind": lambda number: f"{number:.{digits}g}"},
    )
    return " ".join(text.split()) + (f"  shape {array.shape}" if array.size > 12 else "")
