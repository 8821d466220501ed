"""The one place where events get their prices and their discounts.

A rate of None means no discount. The functions then add nothing to the traced program.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from .._base.tracing import as_float, float_info, is_number
from .._numerics.special import exprel
from .costs import Costs, RepairTimes

# A time this many roundings past the end of a period is taken to be that end: 3 * 0.1 is not 0.3.
_ROUNDINGS = 16


def discount(rate: Array | None, time: Array) -> Array:
    """The worth now of a payment at a finite `time`."""
    return jnp.ones_like(time) if rate is None else jnp.exp(-rate * time)


def annuity(rate: Array | None, time: Array) -> Array:
    """The worth now of a steady unit flow up to a finite `time`."""
    return time if rate is None else time * exprel(-rate * time)


def discounted(amount: Array, rate: Array | None, time: Array) -> Array:
    """The worth now of an `amount` that is due at `time`, and never if that is infinite."""
    if rate is None:
        return amount
    due = time < jnp.inf
    return amount * (due * discount(rate, jnp.where(due, time, 0.0)))


def flow_worth(rate: Array, time: Array) -> Array:
    """Like `annuity`, for a `time` that may be infinite."""
    ends = time < jnp.inf
    return jnp.where(ends, annuity(rate, jnp.where(ends, time, 0.0)), 1 / rate)


def payments_worth(rate: Array, step: Array, count: Array) -> Array:
    """The worth now of `count` unit payments, due at `step`, 2 `step`, ..."""
    step = jnp.where(count > 0, step, 1.0)
    return discount(rate, step) * flow_worth(rate, count * step) / annuity(rate, step)


def priced(price: Array, amount: ArrayLike) -> Array:
    """`price * amount`, where the amount may be infinite and yet be free."""
    endless = amount == jnp.inf
    return jnp.where(endless & (price > 0), jnp.inf, price * jnp.where(endless, 0.0, amount))


class Bill(NamedTuple):
    """What some events cost, and the whole time for which they keep the unit from working."""

    cost: Array
    downtime: Array


class Totals(NamedTuple):
    """Sums over events, either plain or discounted to time 0.

    Attributes:
        unnoticed: The time spent failed before anyone knew.
        stopped: The time that inspections and repairs took.
        spent: The events' own payments, without those that the ledger prices.
        means: The sums of the events' `means`.
    """

    inspections: Array
    preventive: Array
    failures: Array
    uptime: Array
    unnoticed: Array
    stopped: Array
    spent: Array
    means: Any


class Ledger(NamedTuple):
    """A model's prices, the times that its work takes, and its discount rate. Each may be None."""

    costs: Costs | None = None
    repair_times: RepairTimes | None = None
    inspection_time: Array | None = None
    rate: Array | None = None

    @classmethod
    def of(cls, model: object) -> "Ledger":
        """From the model's fields of the library's usual names, as far as it has them."""

        def field(name: str, fits: Callable[[Any], bool] = is_number) -> Any:
            return value if fits(value := getattr(model, name, None)) else None

        rate, inflation = field("discount_rate"), field("inflation_rate")
        return cls(
            field("costs", lambda value: isinstance(value, Costs)),
            field("repair_times", lambda value: isinstance(value, RepairTimes)),
            field("inspection_time"),
            rate if rate is None or inflation is None else rate - inflation,
        )

    def plain(self) -> "Ledger":
        """The same without a discount."""
        return self._replace(rate=None)

    def stopped(self, inspections: ArrayLike, preventive: ArrayLike, failures: ArrayLike) -> Array:
        """The time that so much work takes, with each stop discounted to its own start."""
        work = [] if self.inspection_time is None else [(self.inspection_time, inspections)]
        if (times := self.repair_times) is not None:
            work += [(times.preventive, preventive), (times.failure, failures)]
        stops = [annuity(self.rate, time) * count for time, count in work]
        return sum(stops[1:], stops[0]) if stops else jnp.zeros(())

    def cost(
        self, inspections: ArrayLike, preventive: ArrayLike, failures: ArrayLike, down: ArrayLike
    ) -> Array:
        """The price of so many events of each kind, and of so much time not working."""
        if (costs := self.costs) is None:
            return jnp.zeros(())
        work = costs.inspection * inspections + costs.preventive * preventive
        return work + priced(costs.failure, failures) + costs.downtime * down

    def bill(
        self,
        inspections: ArrayLike,
        preventive: ArrayLike,
        failures: ArrayLike,
        unnoticed: Array | None = None,
    ) -> Bill:
        """That of expected counts, each of which is discounted to the start of its work."""
        down = self.stopped(inspections, preventive, failures)
        down = down if unnoticed is None else unnoticed + down
        return Bill(self.cost(inspections, preventive, failures, down), down)

    def total(self, totals: Totals) -> Bill:
        """The bill for booked events."""
        down = totals.unnoticed + totals.stopped
        cost = self.cost(totals.inspections, totals.preventive, totals.failures, down)
        return Bill(cost + totals.spent, down)

    def stop(self, event: Any) -> Array:
        """How long an event's work takes. Inspections that take time must come one to an event."""
        inspections = 0.0 if self.inspection_time is None else event.inspections
        return event.stop + self.plain().stopped(inspections, event.preventive, event.failures)

    def book(self, event: Any, began: Array, until: Array | None = None) -> Totals:
        """An event whose run-up `began` at some time.

        With `until`, only what lies from time 0 up to and including those times counts.
        """
        failed = began + event.uptime
        due = failed + event.downtime
        reach = None if until is None else until * (1 + _ROUNDINGS * float_info().eps)
        happens = due < jnp.inf if reach is None else due <= reach
        weight = discounted(as_float(happens), self.rate, due)

        def flow(start: Array, length: Array) -> Array:
            if until is not None:
                start, end = (jnp.clip(time, 0.0, until) for time in (start, start + length))
                length = end - start
            if self.rate is None:
                return length
            return discounted(flow_worth(self.rate, length), self.rate, start)

        def counted(amount: Array) -> Array:
            return jnp.tensordot(weight, amount, 0)

        return Totals(
            inspections=self._inspections(event, began, due, reach),
            preventive=counted(event.preventive),
            failures=counted(event.failures),
            uptime=flow(began, event.uptime),
            unnoticed=flow(failed, event.downtime),
            stopped=flow(due, self.stop(event)),
            spent=counted(event.cost),
            means=jax.tree.map(counted, event.means),
        )

    def _inspections(self, event: Any, began: Array, due: Array, reach: Array | None) -> Array:
        """Those of an event. An endless run of them starts one interval after the event began."""
        count = event.inspections
        interval = jnp.where(count > 1, event.interval, 1.0)
        first = jnp.where(count < jnp.inf, due - jnp.maximum(count - 1, 0.0) * interval, began)
        first += jnp.where(count < jnp.inf, 0.0, interval)
        if reach is not None:
            made = jnp.clip(jnp.floor((reach - first) / interval) + 1, 0.0, count)
            past = jnp.where(began < 0, jnp.clip(jnp.floor(-first / interval) + 1, 0.0, count), 0.0)
            count, first = made - past, first + past * interval
        return self.series(first, interval, count)

    def series(self, first: Array, interval: Array, count: Array) -> Array:
        """The worth of `count` unit payments, `interval` apart from the time `first` on."""
        if self.rate is None:
            return count
        series = flow_worth(self.rate, count * interval) / annuity(self.rate, interval)
        return discounted(series, self.rate, first)
