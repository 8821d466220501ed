"""Rates between grades that depend on covariates."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.module import FINITE, VECTOR, Module, replace
from .._base.tracing import as_float
from .._runtime.programs import compiled
from ..degradation.grades import GradeProcess
from ..degradation.grades.names import Pairs, as_pairs
from ..records.covariates import covariate_values

# For each coefficient: the position of its covariate, and the moves that it acts on.
Effects = tuple[tuple[int, Pairs], ...]


class ProportionalRates(Module):
    """Covariates scale the rates between grades, each by `exp(coefficient · (x − reference))`.

    A positive coefficient makes a move come sooner. `fit` returns this for ratings with
    covariates.

    Attributes:
        baseline: The process at the reference values of the covariates.
        coefficients: One for each entry of `effects`.
        reference: The covariates at which the baseline holds. `fit` sets it to the lower value of
            a covariate that has two, and to the mean of any other.
        names: The covariates' names, by which `at` reads a table.
        effects: `"each"` gives every covariate a coefficient for each move, and `"shared"` one
            for all moves. A mapping chooses by covariate, and may also list the only moves that
            one acts on. It is kept as a covariate's position and its moves, for each coefficient.

    Examples:
        >>> ratings = Ratings(unit, time, grade, covariates={"traffic": traffic})
        >>> fitted = fit(GradeProcess, ratings, effects="shared")
        >>> fitted.model.at({"traffic": [1.0, 2.5]}).first_passage(3).mean()
    """

    baseline: GradeProcess
    coefficients: Array = eqx.field(metadata=FINITE | VECTOR)
    reference: Array = eqx.field(metadata=FINITE | VECTOR)
    names: tuple[str, ...] | None = eqx.field(static=True)
    effects: Effects = eqx.field(static=True)

    def __init__(
        self,
        baseline: GradeProcess,
        coefficients: ArrayLike | Iterable[Any],
        reference: ArrayLike | Iterable[Any],
        *,
        names: Iterable[str] | None = None,
        effects: str | Mapping[Any, Any] | Effects = "each",
    ) -> None:
        if not isinstance(baseline, GradeProcess):
            raise TypeError(f"ProportionalRates.baseline must be a GradeProcess, got {baseline!r}")
        self.baseline, self.names = baseline, None if names is None else tuple(names)
        self.coefficients, self.reference = as_float(coefficients), as_float(reference)
        size = len(self.names) if self.names else (1, *self.reference.shape)[-1]
        self.effects = as_effects(baseline, self.names, size, effects)
        for name, count in ("reference", size), ("coefficients", len(self.effects)):
            if (value := getattr(self, name)).shape[-1:] != (count,):
                raise ValueError(f"ProportionalRates.{name} must have {count} entries, got {value}")

    def at(self, covariates: Any) -> GradeProcess:
        """The process of units with these covariates.

        Args:
            covariates: A mapping or a data frame with the names used in the fit, or an array
                whose last axis runs over the covariates. A covariate that was text takes its
                levels by name.

        Returns:
            A batch of processes, with one for each row.
        """
        return self._at(covariate_values(self.names, self.reference.shape[-1], covariates))

    @compiled
    def _at(self, covariates: Array) -> GradeProcess:
        return replace(self.baseline, rates=self.baseline.rates * self._factors(covariates))

    def _factors(self, covariates: Array) -> Array:
        """The factor on each rate."""
        terms = self.coefficients * (covariates - self.reference)[..., self._covariates()]
        return jnp.exp(terms @ self._acts())

    def _covariates(self) -> np.ndarray:
        return np.array([covariate for covariate, _ in self.effects], int)

    def _acts(self) -> np.ndarray:
        """1 where a coefficient acts on a move."""
        acts = [[move in moves for move in self.baseline.moves] for _, moves in self.effects]
        return np.array(acts, float)

    def _labels(self, field: str) -> list[str]:
        if field != "coefficients":
            return self.baseline._labels(field.removeprefix("baseline."))
        return [
            f"{self.names[covariate] if self.names else covariate}"
            + f", {moves[0][0]} to {moves[0][1]}" * (len(moves) == 1)
            for covariate, moves in self.effects
        ]


def as_effects(
    process: GradeProcess, names: tuple[str, ...] | None, size: int, effects: Any
) -> Effects:
    """Each coefficient's covariate and moves, from any form of `ProportionalRates.effects`."""

    def allowed(moves: Any) -> Pairs:
        pairs = as_pairs(process.order, moves, "effects")
        if stray := [pair for pair in pairs if pair not in process.moves]:
            raise ValueError(f"effects: {stray[0]} is none of the moves {list(process.moves)}")
        return pairs

    if not isinstance(effects, str | Mapping):
        if not all(isinstance(pair, tuple | list) and pair[0] in range(size) for pair in effects):
            raise ValueError(f"effects must be 'each', 'shared' or a mapping, got {effects!r}")
        return tuple((int(covariate), allowed(moves)) for covariate, moves in effects)
    # The levels of a column of text go by the column's name too.
    keys = [(name, name.partition("=")[0]) for name in names] if names else list(zip(range(size)))
    choices = effects if isinstance(effects, Mapping) else {key[0]: effects for key in keys}
    if stray := [name for name in choices if not any(name in key for key in keys)]:
        raise ValueError(f"effects: {stray[0]!r} is none of the covariates {[k[0] for k in keys]}")
    found = []
    for covariate, key in enumerate(keys):
        choice = next((choices[name] for name in key if name in choices), "each")
        if not isinstance(choice, str):
            found += [(covariate, (move,)) for move in allowed(choice)]
        elif choice == "each":
            found += [(covariate, (move,)) for move in process.moves]
        elif choice == "shared":
            found += [(covariate, process.moves)]
        else:
            raise ValueError(f"effects must be 'each', 'shared' or a list of moves, got {choice!r}")
    if not found:
        raise ValueError("effects leaves no coefficient: give Ratings no covariates instead")
    return tuple(found)
