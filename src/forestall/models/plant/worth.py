"""The present worth of all the inspections and repairs of a plant that starts free of defects.

In running time, the failures and the numbers found are independent and Poisson. Each repair puts
off all that follows. By Campbell's formula, repairs that number Λ on average and whose length is
worth a discount the future like one fixed stop of length a Λ. The same repairs, each paid when it
begins, are together worth (1 − exp(−δ a Λ)) / (δ a).

Missed defects build up over the first intervals, which are therefore added one by one. The steady
intervals after them form a geometric series.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.module import NON_NEGATIVE, PROBABILITY, is_valid
from ..._base.tracing import by_precision
from ..._base.trees import select
from ..._numerics.panels import Panel, Piece, integrate_panels
from ..._numerics.special import chance_power
from ..._runtime.derivatives import when
from ...decisions.errors import is_constant, miss_probability
from ...decisions.ledger import annuity, discount
from ...laws import Law
from .._discounting import WorthTable, horizon
from .._lives import is_plain
from .defect_outcome import MAX_INSPECTIONS, DefectOutcome, times_until

_MAX_INTERVALS = 1 << 18
_MIN_INTERVALS = 3  # A miss of zero still has a first and second derivative.
# Intervals added in one step. A miss that varies follows its defects from the start in each.
_CONSTANT_BLOCK, _VARYING_BLOCK = _MIN_INTERVALS + 1, 64
# The interest within an interval needs fewer digits the smaller it is, but its slope needs some.
_LEAST_INTEREST = 0.01


class Stoppages(NamedTuple):
    """How often defects arise, and how long an inspection and each kind of repair take."""

    defect_rate: Array
    inspection: Array
    preventive: Array
    failure: Array


class Worth(NamedTuple):
    """The discount rate times the present worth of all events of each kind, and of all time."""

    inspections: Array
    repairs: Array
    failures: Array
    time: Array


class _Cohorts(NamedTuple):
    """What the defects that arose some intervals ago add to this one, per unit of defect rate.

    Attributes:
        failures: For each lag, the failures up to each of a panel's points and up to the end.
        found: For each lag, the defects that the interval's inspection finds.
        left: The oldest cohort's defects that it leaves intact.
    """

    failures: Array
    found: Array
    left: Array


class _Run(NamedTuple):
    """After `number` intervals: the sums of their cohorts, the time that their discount amounts
    to, and their worth, with the failures up to each point left undiscounted within an interval."""

    number: Array
    failures: Array
    found: Array
    elapsed: Array
    worth: Worth
    goes_on: Array


def expected_worth(
    delay: Law, miss: Any, interval: Array, stops: Stoppages, rate: Array, steady: DefectOutcome
) -> Worth:
    """One element's worth, or NaN if it did not converge.

    `miss` is None for none. The undiscounted `steady` outcome says how small a share matters.
    """
    delay, never, zero = delay.with_tables(), interval == jnp.inf, jnp.zeros(())
    valid = (
        is_valid(delay)
        & (interval > 0)
        & NON_NEGATIVE["range"].holds(jnp.stack([*stops, rate])).all()
    )
    valid &= PROBABILITY["range"].holds(miss) if is_constant(miss) else True
    interval = jnp.where(never, 1.0, interval)
    # Under a steep discount only the first failures count, which may be far fewer.
    rarest = jnp.minimum(jnp.minimum(*steady), delay.cdf(1 / rate))
    least = interval * (by_precision(1e-9, 1e-6) * rarest + by_precision(1e-17, 1e-12))
    active = valid & ~never & ~jnp.isnan(rarest)
    inspected = _inspected(delay, miss, interval, stops, rate, jax.lax.stop_gradient(least), active)
    failures = when(valid & never, lambda: _left_alone(delay, stops, rate), zero)
    return select(never, Worth(zero, zero, failures, zero + 1), inspected)


def _inspected(
    delay: Law,
    miss: Any,
    interval: Array,
    stops: Stoppages,
    rate: Array,
    least: Array,
    active: Array,
) -> Worth:
    constant = miss is None or is_constant(miss)
    size = 1 if miss is None else _CONSTANT_BLOCK if constant else _VARYING_BLOCK
    if constant:
        cohorts_on = _constant_cohorts(delay, miss, interval)
    else:
        cohorts_on = _varying_cohorts(delay, miss, interval, least)
    per_repair, per_failure = annuity(rate, stops.preventive), annuity(rate, stops.failure)

    def one_interval(failures: Array, found: Array) -> tuple[Worth, Array]:
        """Its events' worth at its start, and the fixed length that discounts as much as it."""
        failures, found = stops.defect_rate * failures, stops.defect_rate * found
        run = interval + per_failure * failures[-1]
        repairs = discount(rate, run + stops.inspection) * annuity(rate * per_repair, found)
        length = run + stops.inspection + per_repair * found
        failures = annuity(rate * per_failure, failures)
        return Worth(discount(rate, run), repairs, failures, annuity(rate, length)), length

    def piece(panel: Panel) -> Piece:
        def add_block(run: _Run) -> _Run:
            new = cohorts_on(panel, run.number + jnp.arange(size), run.goes_on)
            failures = run.failures + jnp.cumsum(new.failures, axis=0)
            found = run.found + jnp.cumsum(new.found)
            worths, lengths = jax.vmap(one_interval)(failures, found)
            starts = run.elapsed + jnp.cumsum(jnp.append(0.0, lengths))
            weights = discount(rate, starts)
            worth = jax.tree.map(
                lambda old, new: old + rate * jnp.sum(new.T * weights[:-1], axis=-1),
                run.worth,
                worths,
            )
            matters = weights[-1] * new.left > least
            return _Run(run.number + size, failures[-1], found[-1], starts[-1], worth, matters)

        zero, zeros = jnp.zeros(()), jnp.zeros(panel.offset.size + 1)
        limit = _MAX_INTERVALS if constant else MAX_INSPECTIONS
        run = jax.lax.while_loop(
            lambda run: run.goes_on & (run.number < limit),
            add_block,
            _Run(zero, zeros, zero, zero, Worth(zero, zero, zeros, zero), active),
        )
        steady = one_interval(run.failures, run.found)[0]
        weight = jnp.where(run.goes_on, jnp.nan, discount(rate, run.elapsed) / steady.time)
        worth = jax.tree.map(lambda old, new: old + weight * new, run.worth, steady)
        # By parts, the failures are worth as much as at the interval's end, plus interest.
        values, errors = panel.integral(discount(rate, panel.offset) * worth.failures[None, :-1])
        totals = worth._replace(failures=discount(rate, interval) * worth.failures[-1])
        errors *= jax.lax.stop_gradient(jnp.clip(rate * interval, _LEAST_INTEREST, 1.0))
        return Piece(values, errors, jnp.stack(totals) * panel.is_first)

    kinks = delay.density_breakpoints()
    total, converged = integrate_panels(
        piece,
        span=horizon(rate, interval),
        cuts=kinks - interval * jnp.floor(kinks / interval),
        floor=by_precision(1e-16, 1e-13) * stops.defect_rate * annuity(rate, interval)[None],
        extras=4,
        smooth=is_plain(delay),
        active=active,
    )
    worth = Worth(*jnp.where(converged, total.extras, jnp.nan))
    return worth._replace(failures=worth.failures + rate * total.values[0])


# From a panel of times within an interval, the lags, and whether they are wanted.
_CohortsOn = Callable[[Panel, Array, Array], _Cohorts]


def _constant_cohorts(delay: Law, miss: Array | None, interval: Array) -> _CohortsOn:
    """The failures of a cohort are second differences of the integral of the delay's cdf."""
    mean_up_to, miss = delay.restricted_mean_function(), jnp.zeros(()) if miss is None else miss
    until = jax.vmap(lambda age: times_until(delay, mean_up_to, age))

    def cohorts(panel: Panel, lags: Array, _: Array) -> _Cohorts:
        starts = jnp.append(lags[0] - 1, lags) * interval
        ages = jnp.concatenate([starts, starts[-1:] + interval, starts + panel.offset[0]])
        # A stand-in keeps the slopes finite where there is no time yet.
        times = until(jnp.where(ages > 0, ages, interval))
        intact, failed = (jnp.where(ages > 0, time, 0.0) for time in times)
        at_stops, at_panel = jnp.split(failed, [starts.size + 1])
        running = panel.running_integral(
            delay.pdf_sf_cdf(jnp.abs(starts)[:, None] + panel.offset)[2]
        )
        exposure = (at_panel - at_stops[:-1])[:, None] + running
        exposure = jnp.column_stack([exposure, jnp.diff(at_stops)]) * (starts >= 0)[:, None]
        unseen = chance_power(miss, lags)
        present = unseen * jnp.diff(intact[1 : starts.size + 1])
        failures = unseen[:, None] * jnp.diff(exposure, axis=0)
        return _Cohorts(failures, (1 - miss) * present, miss * present[-1])

    return cohorts


def _varying_cohorts(delay: Law, miss: Any, interval: Array, least: Array) -> _CohortsOn:
    """For each time within the interval, an integral over a defect's wait for an inspection."""
    kinks = jnp.append(delay.density_breakpoints(), 0.0)

    def failed(age: Array) -> Array:
        return jnp.where(age > 0, delay.pdf_sf_cdf(jnp.where(age > 0, age, interval))[2], 0.0)

    def up_to(time: Array, lags: Array, wanted: Array) -> Array:
        def piece(panel: Panel) -> Piece:
            def passed(lag: Array, unseen: Array) -> Array:
                ages = lag * interval + panel.offset
                return unseen * miss_probability(miss, delay, ages, ages)

            def add_lag(state: Any) -> Any:
                lag, unseen, _, before, sums = state
                ages, after = lag * interval + panel.offset, passed(lag, unseen)
                _, intact, gone = delay.pdf_sf_cdf(ages)
                failing = unseen * (failed(ages - interval + time) - before)
                rows = jnp.stack([failing, (unseen - after) * intact, after * intact])
                values, errors = panel.integral(rows)
                errors += panel.hidden_step(jnp.ones_like(ages), rows)
                sums = sums.at[(lag - lags[0]).astype(int)].set(jnp.stack([values, errors]))
                matters = (rows[-1].max() * interval > least) | (lag < _MIN_INTERVALS - 1)
                return lag + 1, after, matters & (lag < lags[-1]), gone, sums

            _, unseen = jax.lax.while_loop(
                lambda state: state[0] < lags[0],
                lambda state: (state[0] + 1, passed(*state)),
                (jnp.zeros(()), jnp.ones_like(panel.offset)),
            )
            before = failed((lags[0] - 1) * interval + panel.offset)
            start = lags[0], unseen, wanted, before, jnp.zeros((lags.size, 2, 3))
            sums = jax.lax.while_loop(lambda state: state[2], add_lag, start)[-1]
            values, errors = sums.transpose(1, 2, 0).reshape(2, -1)
            return Piece(values, jax.lax.stop_gradient(errors), jnp.zeros(0))

        # A difference of two values of the cdf is no better than their rounding.
        rounding = by_precision(1e-14, 1e-6) * interval * failed((lags + 1) * interval)
        cuts = jnp.append(kinks[:-1], kinks - time)
        total, converged = integrate_panels(
            piece,
            span=interval,
            cuts=cuts - interval * jnp.floor(cuts / interval),
            floor=least + jnp.pad(rounding, (0, 2 * lags.size)),
            extras=0,
            smooth=not callable(miss) and is_plain(delay),
            active=wanted,
        )
        return jnp.where(converged, total.values, jnp.nan).reshape(3, -1)

    def cohorts(panel: Panel, lags: Array, wanted: Array) -> _Cohorts:
        times = jnp.append(panel.offset, interval)
        totals = jax.vmap(lambda time: up_to(time, lags, wanted))(times)
        return _Cohorts(totals[:, 0].T, totals[-1, 1], totals[-1, 2, -1])

    return cohorts


def _left_alone(delay: Law, stops: Stoppages, rate: Array) -> Array:
    """The failures of a plant that is never inspected, whose rate climbs with the delay's cdf."""
    mean_up_to, share = delay.restricted_mean_function(), delay.cdf(jnp.inf)
    stopped = stops.defect_rate * annuity(rate, stops.failure)

    def curves(time: Array) -> tuple[Array, Array]:
        failed, intact = delay.cdf_sf(time)
        put_off = discount(rate, stopped * (time - mean_up_to(time)))
        return put_off * failed, put_off * (intact - delay.sf(jnp.inf))

    table = WorthTable.of(delay, curves, rate, jnp.asarray(jnp.inf))
    climbing, lag = table.until(table.end)
    # The steady rate less what its late start saves is the same, with a slope at a rate of 0.
    steady = (share - rate * lag) / (1 + stopped * share)
    return stops.defect_rate * jnp.where(rate * lag < share / 2, steady, climbing)
