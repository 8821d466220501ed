"""What a search asks of an outcome: its objective and its limits."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.module import replace, unchecked
from ..._base.tracing import by_precision, float_info
from ..._runtime.jaxprs import inputs_read
from ...decisions.constraints import (
    AtLeast,
    AtMost,
    Constraint,
    Objective,
    objective_value,
    quantity_of,
)
from ...decisions.optimiser import Subject
from .outcome import SIL_LIMITS, Means, Risk, SafetyOutcome, as_outcome

# The kind of risk that each of the outcome's fields measures.
_KINDS: dict[str, str] = dict.fromkeys(
    ("unavailability", "availability", "sil", "risk_reduction"), "mean"
)
_KINDS |= {"peak_unavailability": "peak", "pfh": "pfh", "group_pfh": "group pfh"}
_KINDS |= dict.fromkeys(("share", "group_unavailability", "group_cost_rate"), "group")
_RATES = frozenset({"pfh", "group pfh"})


class Goal(NamedTuple):
    """An objective and limits, as the search holds plans to them.

    A function that is down cannot fail again, so neglect lowers its `pfh`. To give neglect no
    credit, the search takes `pfh` per unit of working time. That rate levels off at the rate of a
    single channel. So PFDavg must also stay in the band of SIL 1, unless it has a limit already.

    Attributes:
        subject: The function, or an ensemble.
        objective: What to minimise.
        limits: What to meet.
        kinds: The kinds of risk that those two read.
        guarded: Whether the last limit is that on PFDavg, which the user did not give.
    """

    subject: Subject
    objective: Objective
    limits: tuple[Constraint, ...]
    kinds: frozenset[str]
    guarded: bool

    @classmethod
    def of(
        cls, subject: Subject, objective: Objective, limits: tuple[Constraint, ...], groups: int
    ) -> "Goal":
        limited = {kind for limit in limits for kind in _kinds_read(limit.quantity, groups)}
        kinds = limited | _kinds_read(objective or "cost_rate", groups)
        guarded = bool(kinds & _RATES) and not limited & {"mean", "peak"}
        limits = (*map(_as_smooth, limits), *([_within_sil(1)] if guarded else []))
        return cls(subject, objective, limits, frozenset(kinds), guarded)

    def judge(self, outcome: SafetyOutcome) -> Array:
        """The objective, and then by how much each limit is broken."""
        if self.kinds & _RATES:
            pfh = while_working(outcome.pfh, outcome.availability)
            each = while_working(outcome.group_pfh, 1 - outcome.group_unavailability)
            outcome = replace(outcome, pfh=pfh, group_pfh=each)
        value = objective_value(self.subject, self.objective, outcome)
        # arcsinh tames a probability that is thousands of times its limit.
        excesses = [jnp.arcsinh(limit._excess(outcome)).ravel() for limit in self.limits]
        return jnp.concatenate([value[None], *excesses]).astype(float)


def while_working(pfh: Array, availability: Array) -> Array:
    """A rate of failures per unit of working time. It is 0 for what never works."""
    return pfh / jnp.maximum(availability, float_info().eps)


def _kinds_read(quantity: str | Callable[[SafetyOutcome], Array], groups: int) -> set[str]:
    """The kinds of risk in a field, or in the fields that a function of the outcome uses."""
    if isinstance(quantity, str):
        return {_KINDS[quantity]} if quantity in _KINDS else set()
    one, each = jnp.ones(()), jnp.ones(groups)
    outcome = as_outcome(Means(Risk(one, one, one), one, Risk(each, each, each), each), 0.0)

    def of(*fields: Array) -> Array:
        return quantity_of(replace(outcome, **dict(zip(_KINDS, fields, strict=True))), quantity)

    read = inputs_read(of, *(getattr(outcome, name) for name in _KINDS))
    if read is None:
        # That is the safe guess, since it keeps the function working.
        return {_KINDS["pfh"]}
    return {kind for kind, is_read in zip(_KINDS.values(), read, strict=True) if is_read}


def _as_smooth(limit: Constraint) -> Constraint:
    """A limit on the SIL, which is a staircase, as the limit on PFDavg that it stands for."""
    is_sil = isinstance(limit, AtLeast) and limit.quantity == "sil"
    return _within_sil(limit.limit) if is_sil else limit


def _within_sil(level: Array | int) -> Constraint:
    caps = jnp.array([2.0, *SIL_LIMITS, -1.0]) * (1 - by_precision(1e-7, 5e-5))
    cap = caps[jnp.clip(jnp.ceil(level), 0, caps.size - 1).astype(int)]
    return unchecked(AtMost, quantity="unavailability", limit=cap, _rounding=None)
