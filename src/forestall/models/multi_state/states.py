"""What a multi-state model is built from: states, their prices, and the inspection's quality."""

import math
import operator
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
from jax import Array

from ..._base.module import NON_NEGATIVE, PROBABILITY, VECTOR, Module, dynamic_fields, within
from ..._base.tracing import as_float, as_optional_float
from ...laws import Law


class Price(Module):
    """An amount of money, when it is paid, and how long the work that it buys takes.

    Its present value is `amount * sum(instalments * exp(-rate * due))`. Wherever a `State` takes
    a price, a plain number stands for `Price(number)`.

    Attributes:
        amount: The total, in today's money.
        time: How long the work stops production.
        instalments: The fractions in which it is paid, which sum to 1. By default, all at once.
        due: When each instalment is paid, counted from the start of the work.

    Examples:
        >>> overhaul = Price(9000.0, time=12.0, instalments=[0.4, 0.6], due=[0.0, 90.0])
    """

    amount: Array = eqx.field(default=0.0, converter=as_float, metadata=NON_NEGATIVE)
    time: Array = eqx.field(default=0.0, converter=as_float, metadata=NON_NEGATIVE)
    instalments: Array | None = eqx.field(
        default=None, converter=as_optional_float, metadata=VECTOR, kw_only=True
    )
    due: Array | None = eqx.field(
        default=None, converter=as_optional_float, metadata=NON_NEGATIVE | VECTOR, kw_only=True
    )

    def __check_init__(self) -> None:
        shapes = [
            None if part is None else part.shape[-1:] for part in (self.instalments, self.due)
        ]
        if shapes[0] != shapes[1]:
            raise ValueError(
                "Price.instalments and Price.due must be lists of the same length, "
                f"got {self.instalments} and {self.due}"
            )

    def _probability_vectors(self) -> dict[str, Any]:
        return {"instalments": True}


def _as_price(value: Any) -> Price | None:
    return value if value is None or isinstance(value, Price) else Price(value)


def _as_prices(value: Any) -> Price | dict[int, Price] | None:
    if isinstance(value, Mapping):
        return {
            operator.index(state): _as_price(price) or Price() for state, price in value.items()
        }
    if isinstance(value, list | tuple):
        raise TypeError(f"give repair prices as a dict from the restored state, got {value!r}")
    return _as_price(value)


def _as_law(value: Any) -> Law | None:
    if value is None or isinstance(value, Law):
        return value
    raise TypeError(
        f"State takes a law, or for a delay a dict from the next state to a law, got {value!r}"
    )


def _as_laws(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {operator.index(state): _as_law(law) for state, law in value.items()}
    return _as_law(value)


def _price_field(converter: Any = _as_price) -> Any:
    return eqx.field(default=None, converter=converter, kw_only=True)


class State(Module):
    """One level of deterioration: how a unit leaves it, and what is paid in it.

    The last state is never left, so it needs no laws. Every price is a number or a `Price`, and
    defaults to nothing.

    Attributes:
        onset: The law of the age, in this state, at which a fault starts.
        delay: The law of the time from that fault to the transition, or a dict of laws by the
            next state.
        inherited_delay: The same for a fault that is there from age 0. By default, `delay`.
        p_inherited: The probability of such a fault.
        p_functional: The probability that a unit arrives in this state working, unaided.
        inspection: One inspection in this state.
        preventive: One preventive action in this state.
        minimal_repair: Getting a unit that arrives here failed to work again.
        purchase: Buying a unit in this state. Once any state has a purchase price, those
            without one are not for sale.
        repair: Restoring a working unit from this state: one price, or a dict of prices by the
            restored state. By default it cannot be repaired, only replaced.
        repair_failed: The same for a failed unit. By default, `repair`.
        salvage: What a working unit in this state sells for.
        salvage_failed: The same for a failed unit. By default, `salvage`.
        warranty_refund: Paid back for a transition before `warranty_age` that is a failure or
            follows a preventive action.
        warranty_age: The age in this state at which the warranty ends.
        downtime: The penalty per unit of time lost in this state, in the minimal repair that
            follows it, and in restoring a unit to it.

    Examples:
        >>> from forestall import Weibull
        >>> worn = State(Weibull(2.0, 250.0), Weibull(2.0, 100.0), p_functional=0.8, inspection=40)
    """

    onset: Law | None = eqx.field(default=None, converter=_as_law)
    delay: Law | dict[int, Law] | None = eqx.field(default=None, converter=_as_laws)
    inherited_delay: Law | dict[int, Law] | None = eqx.field(default=None, converter=_as_laws)
    p_inherited: Array = eqx.field(default=0.0, converter=as_float, metadata=PROBABILITY)
    p_functional: Array = eqx.field(default=1.0, converter=as_float, metadata=PROBABILITY)
    inspection: Price | None = _price_field()
    preventive: Price | None = _price_field()
    minimal_repair: Price | None = _price_field()
    purchase: Price | None = _price_field()
    repair: Price | dict[int, Price] | None = _price_field(_as_prices)
    repair_failed: Price | dict[int, Price] | None = _price_field(_as_prices)
    salvage: Price | None = _price_field()
    salvage_failed: Price | None = _price_field()
    warranty_refund: Price | None = _price_field()
    warranty_age: Array = eqx.field(
        default=0.0, converter=as_float, metadata=within(0, math.inf, "[]"), kw_only=True
    )
    downtime: Array = eqx.field(
        default=0.0, converter=as_float, metadata=NON_NEGATIVE, kw_only=True
    )

    def _delays(self, following: int) -> tuple[Any, Any]:
        """The two delay laws on the way to a state. None stands for one that is not given."""
        inherited = self.delay if self.inherited_delay is None else self.inherited_delay
        return _entry(self.delay, following), _entry(inherited, following)

    def _leads_to(self, following: int) -> bool:
        return all(law is not None for law in self._delays(following))

    def _repair(self, failed: bool, restored: int) -> Price | None:
        own = failed and self.repair_failed is not None
        return _entry(self.repair_failed if own else self.repair, restored)

    def _salvage(self, failed: bool) -> Price | None:
        return self.salvage_failed if failed and self.salvage_failed is not None else self.salvage

    def _prices(self) -> Iterator[tuple[str, Price]]:
        """Every price that is given, with its name."""
        for field in dynamic_fields(State):
            value = getattr(self, field.name)
            entries = value.items() if isinstance(value, dict) else [(None, value)]
            for key, price in entries:
                if isinstance(price, Price):
                    yield field.name if key is None else f"{field.name}[{key}]", price


def _entry(value: Any, state: int) -> Any:
    return value.get(state) if isinstance(value, dict) else value


class Diagnosis(Module):
    """The quality of an inspection. The default is a perfect one.

    Attributes:
        p_visible: The probability that a fault shows at all, drawn once (η).
        p_detect: The probability that one inspection finds a fault that shows (ξ).
        p_status: The probability of reading correctly whether it will stop the unit (ς).
        time_error: The largest error in the estimated time of the transition, as a fraction of
            the coming interval (ζ). The error is uniform, and new at each inspection.

    Examples:
        >>> vibration = Diagnosis(p_visible=0.95, p_detect=0.85, p_status=0.9, time_error=0.2)
    """

    p_visible: Array = eqx.field(default=1.0, converter=as_float, metadata=PROBABILITY)
    p_detect: Array = eqx.field(default=1.0, converter=as_float, metadata=PROBABILITY)
    p_status: Array = eqx.field(default=1.0, converter=as_float, metadata=PROBABILITY)
    time_error: Array = eqx.field(default=0.0, converter=as_float, metadata=NON_NEGATIVE)
