"""What models return."""

from collections.abc import Iterator
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.display import Table, Tabular, show
from .._base.module import Module, dynamic_fields, replace, require_concrete
from .._base.status import Status
from .._base.tracing import by_precision
from .._runtime.batching import batch_shapes
from .._runtime.derivatives import clip_rounding, spoil
from ..laws.edges import is_regular, regular


class Outcome(Tabular, Module):
    """What a policy leads to. Each model has its own fields, and all have a `status`.

    Attributes:
        status: Whether the numbers can be used.
    """

    status: Status = eqx.field(default_factory=lambda: Status.OK, kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """Columns for a data frame, with one row for each element of the batch.

        One element gives plain numbers, which pandas takes as one row. A field with axes of its own
        gives a column per entry.

        Returns:
            For each column's name, its values.
        """
        return _columns(_named_leaves(self), self.status)

    def _table(self) -> Table:
        return Table(type(self).__name__, [*_named_leaves(self), ("status", self.status)])


OutcomeT = TypeVar("OutcomeT", bound=Outcome)


class Optimum(Tabular, Module, Generic[OutcomeT]):
    """The result of `optimize`: the best `policy`, its `outcome`, and a `status`.

    Attributes:
        policy: The best policy. In a batch, each field has the batch axes in front.
        outcome: What that policy leads to.
        status: What kind of optimum it is, or why there is none.
    """

    policy: Any
    outcome: OutcomeT
    status: Status

    def to_dict(self) -> dict[str, Any]:
        """Columns for a data frame: the policy's fields, and then those of `Outcome.to_dict`.

        Returns:
            For each column's name, its values.
        """
        return _columns([*_named_leaves(self.policy), *_named_leaves(self.outcome)], self.status)

    def _table(self) -> Table:
        rows = [*_named_leaves(self.policy), *_named_leaves(self.outcome), ("status", self.status)]
        return Table(f"Optimum: {type(self.policy).__name__}", rows)


class Simulation(Tabular, Module, Generic[OutcomeT]):
    """The result of `simulate`: an estimated `outcome`, and each field's `standard_error`.

    Attributes:
        outcome: The model's `Outcome`, from the drawn cycles.
        standard_error: The same fields, each holding the standard error of that estimate.
    """

    outcome: OutcomeT
    standard_error: OutcomeT

    def _table(self) -> Table:
        pairs = zip(_named_leaves(self.outcome), _named_leaves(self.standard_error), strict=True)
        rows = [(name, f"{show(mean)} ± {show(error, 2)}") for (name, mean), (_, error) in pairs]
        return Table("Simulation", [*rows, ("status", self.outcome.status)])


def is_share(name: str) -> bool:
    """Whether the outcome's field of this name lies in [0, 1]."""
    return name.startswith(("p_", "probabilities")) or name.endswith("availability")


def within_range(outcome: OutcomeT) -> OutcomeT:
    """The outcome, with no share that rounding has taken past 0 or 1."""

    def clipped(share: Array) -> Array:
        rounding = jnp.abs(share - 0.5) < 0.5 + by_precision(1e-6, 1e-3)
        return jnp.where(rounding, clip_rounding(share, 0.0, 1.0), share)

    shares = {name: value for name, value in vars(outcome).items() if is_share(name)}
    return replace(outcome, **jax.tree.map(clipped, shares))


def per_time(count: Array, time: Array) -> Array:
    """`count / time`, with finite derivatives where either is 0 or infinite. 0 / 0 is 0."""
    usable = is_regular(time) & (count < jnp.inf)
    edge = jnp.where((count > 0) & (time < jnp.inf), jnp.inf, 0.0)
    return jnp.where(usable, jnp.where(usable, count, 0.0) / regular(time), edge)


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
    numbers, rest = eqx.partition(result, eqx.is_inexact_array)
    return eqx.combine(spoil(numbers, bad, own), rest)


def _named_leaves(module: Module) -> list[tuple[str, Any]]:
    return [
        (field.name + jax.tree_util.keystr(path), leaf)
        for field in dynamic_fields(type(module))
        if field.name != "status"
        for path, leaf in jax.tree.leaves_with_path(getattr(module, field.name))
    ]


class _OneRow(float):
    """A float that tells pandas that its dict is one row, since it refuses a dict of scalars.

    `DataFrame(dict)` makes a list of any iterable that has no length. Everywhere else pandas takes
    an object whose `ndim` is 0 for a scalar.
    """

    ndim = 0

    def __iter__(self) -> Iterator[float]:
        yield float(self)


def _columns(leaves: list[tuple[str, Any]], status: Status) -> dict[str, Any]:
    require_concrete((leaves, status), "to_dict", "Return the result, and convert it then.")
    shape = np.shape(status.code)
    columns: dict[str, Any] = {}
    for name, value in leaves:
        for label, column in split_entries(name, np.asarray(value), len(shape)).items():
            columns[label] = column.ravel() if shape else column.item()
    if floats := [label for label, column in columns.items() if isinstance(column, float)]:
        columns[floats[-1]] = _OneRow(columns[floats[-1]])
    return columns | {"status": status.name.ravel() if shape else status.name}


def split_entries(name: str, value: np.ndarray, rank: int) -> dict[str, np.ndarray]:
    """A column for each entry of a field, whose own axes follow the first `rank`."""
    entries = np.ndindex(value.shape[rank:])
    return {"_".join([name, *map(str, index)]): value[(..., *index)] for index in entries}
