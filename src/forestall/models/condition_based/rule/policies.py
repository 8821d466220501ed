"""A rule as a table, and the space of all such tables."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...._base.display import Table, Tabular, describe, show
from ...._base.module import NON_NEGATIVE, POSITIVE_OR_INFINITE, VECTOR, Condition, within
from ...._base.tracing import as_float, as_optional_float, is_number, is_traced
from ...._runtime.batching import batch_shape
from ....decisions.policies import Policy
from ....decisions.spaces import Between, OneOf, is_searched

_PRINTED_DIGITS = 4


class Rule(Tabular, Policy):
    """A table that says, for each reading, how long to wait until the next one.

    `waits[i]` applies from `levels[i - 1]` until the reading reaches `levels[i]`. At or past the
    last level the unit is replaced, and so it is where a wait is 0. To batch tables of different
    lengths, repeat the last line of the shorter ones.

    Attributes:
        levels: Readings, in the order in which a wearing unit reaches them.
        waits: The time to the next inspection, for each level.
        first_wait: The age of a new unit's first inspection. By default, the first of `waits`.
            Infinity means never inspecting.
        ages: For a rule that depends on age, the age from which each line applies. The lines of
            one age make a table, which holds until the next age. The first age is 0.

    Examples:
        >>> Rule(levels=[10.5, 9.4, 9.1], waits=[8.0, 4.0, 2.0], first_wait=12.0)
        Rule
          reading           action
          new unit          wait 12
          before 10.5       wait 8
          from 10.5 to 9.4  wait 4
          from 9.4 to 9.1   wait 2
          from 9.1 on       replace
    """

    levels: Array = eqx.field(metadata=within(-math.inf, math.inf, "[]") | VECTOR)
    waits: Array = eqx.field(metadata=NON_NEGATIVE | VECTOR)
    first_wait: Array = eqx.field(metadata=POSITIVE_OR_INFINITE)
    ages: Array | None = eqx.field(metadata=NON_NEGATIVE | VECTOR)

    def __init__(
        self,
        levels: ArrayLike | list[float],
        waits: ArrayLike | list[float],
        first_wait: ArrayLike | None = None,
        *,
        ages: ArrayLike | list[float] | None = None,
    ) -> None:
        if any(map(is_searched, (levels, waits, first_wait, ages))):
            raise TypeError("a Rule holds numbers. To search for one, pass AnyRule to optimize")
        self.levels, self.waits = as_float(levels), as_float(waits)
        self.ages = as_optional_float(ages)
        columns = {"levels": self.levels, "waits": self.waits, "ages": self.ages}
        for name, column in columns.items():
            if column is not None and column.shape[-1:] in ((), (0,)):
                raise ValueError(
                    f"Rule.{name} must be a list with at least one entry, got {column}"
                )
            if column is not None and column.shape[-1] != self.levels.shape[-1]:
                raise ValueError(
                    f"Rule.{name} must be as long as levels, which has {self.levels.shape[-1]} "
                    f"entries, got {column.shape[-1]}"
                )
        if first_wait is None:
            first_wait = (self.waits if is_traced(self.waits) else np.asarray(self.waits))[..., 0]
        self.first_wait = as_float(first_wait)

    def _conditions(self) -> Iterator[Condition]:
        ordered = self._runs(1.0) | self._runs(-1.0)
        yield Condition("levels", self.levels, ordered, "in rising or in falling order")
        if self.ages is not None:
            rising = (self.ages[..., 1:] >= self.ages[..., :-1]).all(axis=-1)
            yield Condition("ages", self.ages, rising & (self.ages[..., 0] == 0), "rising from 0")

    def _neglect(self) -> tuple[Array, Array]:
        """Whether a unit is never inspected, and whether it is never visited at all."""
        idle = self.first_wait == math.inf
        return idle, idle

    def _runs(self, toward: ArrayLike) -> Any:
        """Whether each age's levels rise, for 1, or fall, for -1."""
        # Inside `jit`, arithmetic on a concrete JAX array would give a traced answer.
        rule = self if is_traced(self) else jax.tree.map(np.asarray, self)
        levels = toward * rule.levels
        ordered = levels[..., 1:] >= levels[..., :-1]
        if rule.ages is not None:
            ordered = ordered | (rule.ages[..., 1:] != rule.ages[..., :-1])
        return ordered.all(axis=-1)

    def _by_age(self) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """For one concrete rule: each age, with its levels and waits, less any padding."""
        levels, waits = np.asarray(self.levels), np.asarray(self.waits)
        ages = np.zeros(levels.size) if self.ages is None else np.asarray(self.ages)
        for age in np.unique(ages):
            own = np.flatnonzero(ages == age)
            own = own[np.r_[True, levels[own][1:] != levels[own][:-1]]]
            yield age, levels[own], waits[own]

    def _is_printable(self) -> bool:
        if is_traced(self) or not is_number(self.levels) or batch_shape(self):
            return False
        return bool(self.first_wait > 0) and not np.isnan(self.levels).any()

    def _table(self) -> Table:
        if not self._is_printable():
            return Table("Rule", [(name, value) for name, value in vars(self).items()])
        if self.first_wait == math.inf:
            return Table("Rule", [("new unit", "never inspect")], ("reading", "action"))
        if self.ages is not None and (table := self._table_by_wait()):
            return table
        rows = [("", "new unit", _action(float(self.first_wait)))]
        for age, levels, waits in self._by_age():
            for line, cells in enumerate(_lines(levels, waits)):
                rows.append(("" if line else show(age), *cells))
        unused = int(self.ages is None)
        header = ("from age", "reading", "action")
        return Table("Rule", [row[unused:] for row in rows], header[unused:])

    def _table_by_wait(self) -> Table | None:
        """A row for each age and a column for each wait, if the waits shrink at every age."""
        columns = np.unique(np.asarray(self.waits)[np.asarray(self.waits) > 0])[::-1]
        rows: list[tuple[str, ...]] = []
        for age, levels, waits in self._by_age():
            if np.any(np.diff(waits) > 0):
                return None
            cells = dict(zip(waits, _words(levels), strict=True))
            row = tuple(cells.get(wait, "-") for wait in columns)
            if not rows or row != rows[-1][1:]:
                rows.append((show(age), *row))
        title = (
            f"Rule: first {_action(float(self.first_wait))}. Then take the first wait whose level "
            "the reading has not reached, or else replace."
        )
        return Table(title, rows, ("from age", *(_action(wait) for wait in columns)))

    def __repr__(self) -> str:
        return super().__repr__() if self._is_printable() else describe(self)


def _action(wait: float) -> str:
    return f"wait {show(wait, _PRINTED_DIGITS)}" if wait > 0 else "replace"


def _words(levels: np.ndarray) -> list[str]:
    """Distinct levels, with enough digits to differ in print."""
    narrowest = np.min(np.abs(np.diff(levels)), initial=np.inf)
    size = np.max(np.abs(levels[np.isfinite(levels)]), initial=0.0)
    digits = max(_PRINTED_DIGITS, 1 + math.ceil(math.log10(1 + 2 * size / narrowest)))
    return [show(level, digits) for level in levels]


def _lines(levels: np.ndarray, waits: np.ndarray) -> Iterator[tuple[str, str]]:
    """Each range of readings, with its action."""
    changes = waits != np.append(waits[1:], 0.0)
    levels, waits = levels[changes], np.append(waits[changes], 0.0)
    if not levels.size:
        yield "any", "replace"
        return
    words = _words(levels)
    ranges = [f"from {low} to {high}" for low, high in itertools.pairwise(words)]
    ranges = [f"before {words[0]}", *ranges, f"from {words[-1]} on"]
    yield from zip(ranges, map(_action, waits), strict=True)


def _as_choice(wait: object) -> Between | OneOf | None:
    if wait is None or isinstance(wait, Between | OneOf):
        return wait
    raise TypeError(f"AnyRule.wait must be OneOf([...]) or Between(low, high), got {wait!r}")


class AnyRule(Policy):
    """Every `Rule` whose waits come from a list or a range: a space for `ConditionBased.optimize`.

    Attributes:
        wait: `OneOf` the listed waits, or any `Between` two. By default, any wait.
        max_risk: A cap on the chance that a unit fails before its next inspection, which holds
            for a new unit and after every reading.

    Examples:
        >>> AnyRule(wait=OneOf([0.5, 1, 2, 4, 8]), max_risk=0.001)
    """

    wait: Between | OneOf | None = eqx.field(
        default=None, converter=_as_choice, metadata=within(0, math.inf, "()")
    )
    max_risk: Array | None = eqx.field(
        default=None, converter=as_optional_float, metadata=within(0, 1, "()"), kw_only=True
    )

    _is_space: ClassVar[bool] = True
