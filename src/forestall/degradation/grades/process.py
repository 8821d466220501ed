"""A Markov chain over condition grades, in continuous time."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._base.module import (
    NON_NEGATIVE,
    PROBABILITY,
    VECTOR,
    Condition,
    Module,
    is_valid,
    replace,
)
from ..._base.tracing import as_float, as_optional_float, is_traced
from ..._runtime.batching import map_batch
from ..._runtime.jacobians import any_mode
from ..._runtime.programs import compiled
from ...laws import Law
from .exponential import generator_of, transition_matrix
from .names import Grade, Pairs, as_order, as_pairs, position
from .phase_type import PhaseType

# One grade, the chance of each grade, or a mapping from grades to their shares or counts.
Start = Grade | ArrayLike | Iterable[float] | Mapping[Any, float] | None

_CHUNK = 1 << 10
# Shares that were rounded for print may miss 1 by this much, which is scaled away.
_ROUNDING = 0.005


class GradeProcess(Module):
    r"""A unit that moves between condition grades at constant rates: a Markov chain.

    With the rates off the diagonal of $Q$, and rows that sum to 0, the chance of going from grade
    $i$ to grade $j$ in a time $t$ is $[e^{Qt}]_{ij}$. `fit` estimates the rates from `Ratings`.

    Attributes:
        rates: One for each move, per unit of time. Axes before the last make a batch.
        order: The grades' names, from best to worst. By default 1, 2, 3 and so on.
        moves: The pairs `(from, to)` that a unit can go between directly. By default, one grade
            worse at a time.
        misreadings: The pairs `(true grade, reported grade)` that inspectors confuse.
            `"adjacent"` stands for both neighbours of every grade.
        p_misread: The chance of each misreading, given the true grade.
        start: The grade at age 0, or the chance of each. If it is None, forecasts begin in the
            best grade, and a fit makes no use of a unit's age.
        p_first: With misreadings, the chance of each true grade at a first rating that `start`
            does not cover, or at the first one after a repair. Only a fit needs it.

    Examples:
        >>> decay = GradeProcess([0.08, 0.12, 0.2], order=["good", "fair", "poor", "closed"])
        >>> decay.shares([10.0, 20.0])
        >>> decay.first_passage("poor").mean()
    """

    rates: Array = eqx.field(metadata=NON_NEGATIVE | VECTOR)
    order: tuple[Grade, ...] = eqx.field(static=True)
    moves: Pairs = eqx.field(static=True)
    misreadings: Pairs = eqx.field(static=True, default=())
    p_misread: Array | None = eqx.field(default=None, metadata=PROBABILITY | VECTOR)
    start: Array | None = eqx.field(default=None, metadata=PROBABILITY | VECTOR)
    p_first: Array | None = eqx.field(default=None, metadata=PROBABILITY | VECTOR)

    def __init__(
        self,
        rates: ArrayLike | Iterable[Any],
        order: Iterable[Grade] | None = None,
        moves: Iterable[Iterable[Grade]] | None = None,
        *,
        misreadings: Iterable[Iterable[Grade]] | str = (),
        p_misread: ArrayLike | Iterable[Any] | None = None,
        start: Start = None,
        p_first: Start = None,
    ) -> None:
        self.rates = as_float(rates)
        if self.rates.ndim == 0:
            raise ValueError(f"GradeProcess.rates must list a rate for each move, got {rates}")
        if order is None and moves is not None:
            raise ValueError("moves= needs order=, the grades from best to worst")
        self.order = as_order(range(1, self.rates.shape[-1] + 2) if order is None else order)
        self.moves = as_moves(self.order, moves)
        self.misreadings = as_misreadings(self.order, misreadings)
        self.p_misread = as_optional_float(p_misread)
        self.start = as_shares(self.order, start, "start")
        self.p_first = as_shares(self.order, p_first, "p_first")
        for name, pairs in ("rates", "moves"), ("p_misread", "misreadings"):
            value, size = getattr(self, name), len(getattr(self, pairs))
            if (0,) * (value is None) + np.shape(value)[-1:] != (size,):
                raise ValueError(
                    f"GradeProcess.{name} must have one entry for each of the {size} {pairs} "
                    f"{list(getattr(self, pairs))}, got {value}"
                )

    def _conditions(self) -> Iterator[Condition]:
        for name in self._probability_vectors():
            shares = getattr(self, name)
            holds = abs(shares.sum(axis=-1) - 1) < _ROUNDING
            yield Condition(name, shares, holds, "shares that sum to 1")
        if self.p_misread is not None:
            wrong = self.p_misread @ self._places(self.misreadings).sum(axis=2)
            expected = "chances whose sum for one true grade is at most 1"
            yield Condition("p_misread", self.p_misread, (wrong <= 1).all(axis=-1), expected)

    def _probability_vectors(self) -> dict[str, Any]:
        return {name: True for name in ("start", "p_first") if getattr(self, name) is not None}

    def _places(self, pairs: Pairs) -> np.ndarray:
        """For each pair, a matrix with 1 in its place."""
        places = np.zeros((len(pairs), len(self.order), len(self.order)))
        for index, (one, other) in enumerate(pairs):
            places[index, self.order.index(one), self.order.index(other)] = 1
        return places

    def _labels(self, field: str) -> list[str]:
        """The names of a field's entries, for the table of a fit."""
        if field == "rates":
            return [f"{one} to {other}" for one, other in self.moves]
        if field == "p_misread":
            return [f"{true} as {report}" for true, report in self.misreadings]
        return list(map(str, self.order))

    def _rate_matrix(self) -> Array:
        return jnp.tensordot(self.rates, self._places(self.moves), 1)

    @property
    def reading(self) -> Array:
        """The chance of each report, by `[true grade, report]`, as `Action` takes it."""
        return _reading(self)

    def matrix(self, step: ArrayLike) -> Array:
        """The transition matrix over a time, as `GradedAsset` takes it.

        Args:
            step: The time, which broadcasts with a batch of processes.

        Returns:
            On the last two axes, the chance of each later grade: `[grade now, grade then]`.
        """
        return _matrix(self, self._duration("matrix: step", step))

    def shares(self, t: ArrayLike, start: Start = None) -> Array:
        """The expected share of units in each true grade, if nothing is repaired.

        Args:
            t: The times from now, which broadcast with a batch of processes.
            start: The grade now, the share in each grade, or a mapping from grades to their
                counts. By default, that of a new unit.

        Returns:
            The shares, with the grades on the last axis.
        """
        return _shares(self._from(start), self._duration("shares: t", t))

    def first_passage(self, grade: Grade, start: Start = None) -> Law:
        """The law of the time until a unit first is in `grade` or a worse one.

        It is a phase-type law, and plugs into any model that takes a life.

        Args:
            grade: One of `order`.
            start: The grade now, or the chance of each better grade. By default, that of a new
                unit.

        Returns:
            The law, with the batch axes of the process. It is defective if a unit can stay in a
                better grade for ever.
        """
        size, process = position(self.order, grade, "first_passage"), self._from(start)
        assert process.start is not None
        if not is_traced(process.start):
            shares = np.asarray(process.start)
            ahead = ~(shares[..., size:] > 0).any(axis=-1)
            self._require(
                Condition("first_passage: start", shares, ahead, f"better than {grade!r}")
            )
        return _first_passage(process, size=size)

    def _from(self, start: Start) -> "GradeProcess":
        if start is None:
            start = self.order[0] if self.start is None else self.start
        return replace(self, start=as_shares(self.order, start, "start"))

    def _duration(self, name: str, t: ArrayLike) -> Array:
        t = as_float(t)
        if not is_traced(t):
            self._require(Condition(name, t, np.asarray(t) >= 0, "in [0, inf]"))
        return t


def as_moves(order: tuple[Grade, ...], moves: Any) -> Pairs:
    """The moves, by default those to the next grade."""
    return as_pairs(order, pairwise(order) if moves is None else moves, "moves")


def as_misreadings(order: tuple[Grade, ...], misreadings: Any) -> Pairs:
    """The misreadings, with "adjacent" written out."""
    if isinstance(misreadings, str) and misreadings == "adjacent":
        misreadings = [pair for near in pairwise(order) for pair in (near, near[::-1])]
    return as_pairs(order, () if misreadings is None else misreadings, "misreadings")


def as_shares(order: tuple[Grade, ...], start: Any, argument: str) -> Array | None:
    """The share in each grade, from a `Start`."""
    if start is None:
        return None
    if not isinstance(start, list | tuple | Mapping) and np.ndim(start) == 0:
        start = {start.item() if hasattr(start, "item") else start: 1.0}
    if hasattr(start, "items"):
        counts = np.zeros(len(order))
        for grade, count in dict(start).items():
            counts[position(order, grade, argument)] += count
        start = counts / counts.sum() if counts.sum() > 0 else counts
    shares = as_float(start)
    if shares.shape[-1] != len(order):
        raise ValueError(f"{argument} must have a share for each of {list(order)}, got {shares}")
    if not is_traced(shares):
        host = np.asarray(shares)
        if np.any(host < 0) or np.any(abs(host.sum(axis=-1) - 1) >= _ROUNDING):
            raise ValueError(f"{argument} must be shares in [0, 1] that sum to 1, got {host}")
    return shares


@compiled
def _reading(process: GradeProcess) -> Array:
    identity = jnp.eye(len(process.order))
    if process.p_misread is None:
        return identity
    wrong = jnp.tensordot(process.p_misread, process._places(process.misreadings), 1)
    return wrong + identity * (1 - wrong.sum(axis=-1, keepdims=True))


@compiled
def _matrix(process: GradeProcess, t: Array) -> Array:
    def chances(process: GradeProcess, t: Array) -> Array:
        return transition_matrix(generator_of(process._rate_matrix()), t)

    def element(process: GradeProcess, t: Array) -> Array:
        return jnp.where(is_valid(process) & (t >= 0), any_mode(chances, process, t), jnp.nan)

    return map_batch(element, process, t, chunk=_CHUNK)


@compiled
def _shares(process: GradeProcess, t: Array) -> Array:
    assert process.start is not None
    start = process.start / process.start.sum(axis=-1, keepdims=True)
    return jnp.sum(start[..., None] * _matrix(process, t), axis=-2)


@compiled
def _first_passage(process: GradeProcess, *, size: int) -> Law:
    assert process.start is not None
    rates = process._rate_matrix()[..., :size, :]
    rates = jnp.concatenate([rates[..., :size], rates[..., size:].sum(-1, keepdims=True)], -1)
    ahead = jnp.all(process.start[..., size:] == 0, axis=-1, keepdims=True)
    return PhaseType(rates, jnp.where(ahead, process.start[..., :size], jnp.nan))
