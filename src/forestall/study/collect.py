"""Store or reduce the rows of a sweep as they arrive."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.memory import require_memory
from .._base.status import Status
from .._base.tracing import as_float

REDUCTIONS = {
    "min": np.minimum,
    "max": np.maximum,
    "argmin": np.minimum,
    "argmax": np.maximum,
    "sum": np.add,
    "mean": np.add,
}
_USABLE_SHARE_OF_MEMORY = 0.7


class Collector:
    """Results for a grid of `shape`, whose axes after the first `kept` are reduced."""

    def __init__(
        self, rows: Any, shape: tuple[int, ...], kept: int, reduce: str | None, labels: Any
    ) -> None:
        leaves, self._structure = jax.tree.flatten(rows)
        self._shape, self._run, self._labels = shape[:kept], math.prod(shape[kept:]), labels
        self._kinds = _kinds(rows, reduce)
        points = math.prod(self._shape)
        # Sums are kept in float64, and an argmin keeps its place as well as its value.
        types = [
            np.dtype(float if kind in ("sum", "mean") else leaf.dtype)
            for leaf, kind in zip(leaves, self._kinds, strict=True)
        ]
        extra = 8 if reduce in ("argmin", "argmax") else 0
        widths = [math.prod(leaf.shape[1:]) for leaf in leaves]
        size = points * sum(w * (t.itemsize + extra) for w, t in zip(widths, types, strict=True))
        advice = (
            'Use fewer points, return fewer fields, or reduce an axis, as in reduce="min", '
            'over="interval".'
        )
        require_memory(f"the results of {points:,} points", size, advice, _USABLE_SHARE_OF_MEMORY)
        self._values = [
            np.empty((points, *leaf.shape[1:]), dtype)
            for leaf, dtype in zip(leaves, types, strict=True)
        ]
        self._places = [np.zeros(value.shape if extra else 0, int) for value in self._values]

    def add(self, start: int, rows: Any) -> None:
        """Take in the rows from grid point `start` on. Those beyond the grid are dropped."""
        count = math.prod(self._shape) * self._run - start
        parts = zip(jax.tree.leaves(rows), self._values, self._places, self._kinds, strict=True)
        for leaf, values, places, kind in parts:
            new = np.asarray(leaf)[:count].astype(values.dtype, copy=False)
            if kind is None:
                values[start : start + len(new)] = new
            else:
                self._reduce(start, new, values, places, kind)

    def _reduce(
        self, start: int, new: np.ndarray, values: np.ndarray, places: np.ndarray, kind: str
    ) -> None:
        first, skipped = divmod(start, self._run)
        edges = np.maximum(np.arange(-skipped, len(new), self._run), 0)
        reduced, span = REDUCTIONS[kind].reduceat(new, edges), slice(first, first + len(edges))
        earlier = values[first].copy()
        values[span] = reduced
        if skipped:
            values[first] = REDUCTIONS[kind](earlier, reduced[0])
        if kind.startswith("arg"):
            hit = new == np.repeat(reduced, np.diff(edges, append=len(new)), axis=0)
            place = (skipped + np.arange(len(new))) % self._run
            found = np.minimum.reduceat(np.where(hit.T, place, self._run - 1).T, edges)
            if skipped:
                found[0] = np.where(values[first] == earlier, places[first], found[0])
            places[span] = found

    def result(self) -> Any:
        """The function's pytree, with the kept axes in front."""
        leaves = []
        for values, places, kind in zip(self._values, self._places, self._kinds, strict=True):
            if kind in ("argmin", "argmax"):
                values = np.where(np.isnan(values), np.nan, self._labels[places])
            elif kind == "mean":
                values /= self._run
            leaves.append(values.reshape(self._shape + values.shape[1:]))
        return jax.tree.unflatten(self._structure, leaves)


def reduce_traced(
    rows: Any, shape: tuple[int, ...], kept: int, reduce: str | None, labels: Any
) -> Any:
    """What a `Collector` would give, for all rows at once and under a JAX transformation."""
    leaves, structure = jax.tree.flatten(rows)
    results = []
    for leaf, kind in zip(leaves, _kinds(rows, reduce), strict=True):
        runs = leaf.reshape(*shape[:kept], math.prod(shape[kept:]), *leaf.shape[1:])
        result = jnp.squeeze(runs, kept) if kind is None else getattr(jnp, kind)(runs, axis=kept)
        if kind in ("argmin", "argmax"):
            result = jnp.where(jnp.isnan(runs).any(kept), jnp.nan, as_float(labels)[result])
        results.append(result)
    return jax.tree.unflatten(structure, results)


def _kinds(rows: Any, reduce: str | None) -> list[str | None]:
    """Each leaf's reduction. Failures have the highest status codes."""
    nodes = jax.tree.leaves(rows, is_leaf=lambda node: isinstance(node, Status))
    return ["max" if reduce and isinstance(node, Status) else reduce for node in nodes]
