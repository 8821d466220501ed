"""What `fit` needs to know about one kind of model and record."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import by_precision
from ..._runtime.batching import in_chunks, split_rows
from ..templates import Whole


class Likelihood(abc.ABC):
    """`template` and `check` see a whole batch, eagerly. The rest see one element, traced."""

    @abc.abstractmethod
    def template(self, family: type, records: Any, fields: dict[str, Any]) -> Whole:
        """The model with `Unknown` in the fields to estimate. It refuses unfit records."""

    @abc.abstractmethod
    def starts(self, whole: Whole, records: Any) -> list[Whole]:
        """Copies of the template with a transform for each `Unknown`, one for each search."""

    @abc.abstractmethod
    def value(self, whole: Whole, records: Any) -> Array:
        """The log-likelihood. It needs two forward derivatives in the model, and no others."""

    @abc.abstractmethod
    def work(self, whole: Whole, records: Any) -> int:
        """About how many densities one evaluation takes."""

    def check(self, whole: Whole, records: Any) -> None:
        """Raise if the model and the records do not go together."""
        if whole.noise is not None:
            raise TypeError(f"noise= is for Readings, not for {type(records).__name__}")

    def explain_failure(self, whole: Whole, records: Any) -> None:  # noqa: B027
        """After a fit has failed, raise if a row of the concrete records is the likely cause."""

    def review(self, model: Any, records: Any, undetermined: tuple[str, ...]) -> None:  # noqa: B027
        """After a concrete fit, raise or warn about what the records could not determine."""

    def condensed(self, whole: Whole, records: Any) -> Any:
        """The records in the form that the traced methods read."""
        return records

    def accepts(self, whole: Whole, records: Any) -> Array:
        """The traced form of the checks that `template` makes on concrete records."""
        return jnp.asarray(True)

    def verified(self, whole: Whole, records: Any) -> Array:
        """The log-likelihood for users: NaN if unresolved, and differentiable in every mode."""
        return self.value(whole, records)

    def is_resolved(self, whole: Whole, records: Any, value: Array) -> Array:
        """Whether `value`, found at the maximum, survives a finer computation."""
        return jnp.asarray(True)

    def error(self, whole: Whole, records: Any) -> Array:
        """The absolute error to expect in `value`."""
        return by_precision(1e-13, 1e-6) * records._size()

    def is_smooth(self, whole: Whole) -> bool:
        """False if the maximum may lie on a corner, where Newton's method does not apply."""
        return True

    def has_derivative(self, whole: Whole) -> bool:
        """False if the maximum may lie on an end of the range that the records place."""
        return self.is_smooth(whole)

    def has_corners(self, whole: Whole, records: Any) -> bool:
        """Whether there may be corners inside the parameters' range, and not only at its ends."""
        return False


def in_blocks(
    function: Callable[[Any], Any], rows: Any, block: int, *, weights: Array | None = None
) -> Any:
    """`function` of all rows, computed `block` rows at a time so that memory stays bounded.

    With `weights`, the weighted sum of the results. Rows of weight 0 add nothing, not even NaN.
    """
    recomputed: Any = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    is_short = len(jax.tree.leaves(rows)[0]) <= block
    if weights is None:
        return function(rows) if is_short else in_chunks(recomputed(function), rows, block)

    def total(part: Any) -> Array:
        rows, weights = part
        return jnp.sum(weights * jnp.where(weights > 0, function(rows), 0))

    if is_short:
        return total((rows, weights))
    parts = split_rows(rows, block), split_rows(weights, block, fill=0)
    return jax.lax.map(recomputed(total), parts).sum()


def average(values: Array, weights: Array, otherwise: Any = 0.0) -> Array:
    """The weighted mean along the first axis, or `otherwise` if nothing has weight."""
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    total = jnp.sum(weights)
    weighted = jnp.sum(weights * jnp.where(weights > 0, values, 0), axis=0)
    return jnp.where(total > 0, weighted / jnp.where(total > 0, total, 1), otherwise)
