"""The cycle of a linear path, whose slope fixes its life and its wear at every inspection.

Time is counted in intervals. A unit with life T has the share (k / T)**power of its failure wear
at inspection k. Term k of the series covers the interval after that inspection.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.tracing import by_precision
from ..._numerics.elementary import log
from ..._numerics.panels import Panel, Piece, integrate_panels
from ..._numerics.series import sum_series
from ..._numerics.sum_rule import sum_rule
from ...decisions.ledger import annuity, discount
from ...degradation.course import Course
from ...degradation.linear import LinearPath, Scaled
from ...laws import Law
from .cycle import Cycle, Plan, is_settled


class Lives:
    """The law of a unit's life in intervals, given the law of its slope toward failure."""

    def __init__(self, process: LinearPath, slope: Law, plan: Plan) -> None:
        self.process, self.slope, self.plan = process, slope, plan
        self._one_interval = plan.failure / Course(process).clock(plan.interval)
        self.endless = slope.cdf(0.0)

    def of(self, slope: Array) -> Array:
        """The life at a slope."""
        return Course(self.process).age(self._one_interval / slope)

    def slope_at(self, life: Array) -> Array:
        positive = life > 0
        slope = self._one_interval / Course(self.process).clock(jnp.where(positive, life, 1.0))
        return jnp.where(positive, slope, jnp.inf)

    def tails(self, life: Array) -> tuple[Array, Array]:
        """The chances of a shorter life, and of a longer but finite one."""
        longer, shorter = self.slope.cdf_sf(self.slope_at(life))
        return shorter, longer - self.endless

    def pdf(self, life: Array) -> Array:
        life = jnp.where(life > 0, life, 1.0)
        slope = self.slope_at(life)
        return self.slope.pdf(slope) * slope * Course(self.process).power / life

    def wear(self, age: Array, life: Array) -> Array:
        return self.plan.failure * Course(self.process).clock(age / jnp.where(life > 0, life, 1.0))

    def stretch(self, wear: Array) -> Array:
        """The ratio of a unit's life to the age at which it has this wear."""
        longest = Course(self.process).clock(jnp.asarray(by_precision(1e30, 1e9)))
        least = jnp.maximum(1 / longest, by_precision(1e-100, 1e-12)) * self.plan.failure
        return Course(self.process).age(self.plan.failure / jnp.where(wear > least, wear, least))

    def expect(
        self,
        weights: Callable[[Array], Array],
        number: Array,
        ends: tuple[Array, Array],
        cuts: Array,
        floors: Array,
    ) -> Array:
        """The expectation of `weights(life − number)` over the `ends` of that difference.

        It is NaN if it does not converge.
        """
        start, scale = ends[0], jax.lax.stop_gradient(1 + ends[0] + number / 4)
        length = jnp.maximum(ends[1] - start, 0.0)
        kinks = self.slope.density_breakpoints()
        usable = (kinks > 0) & (kinks < jnp.inf)
        kinks = jnp.where(usable, self.of(jnp.where(usable, kinks, 1.0)) - number, 0.0)
        cuts = jnp.maximum(jnp.concatenate([cuts, kinks]) - start, 0.0)

        def integrand(panel: Panel) -> Piece:
            # The variable y / (scale + y) brings even an endless range of y within reach.
            rest = scale / (scale + length) + panel.remainder
            further = start + scale * panel.offset / rest
            density = self.pdf(number + further) * (scale / rest) / rest
            density = jnp.where(panel.stretch > 0, density, 0.0)
            weighted = weights(further)
            values, errors = panel.integral(jnp.vstack([weighted * density, density]))
            # A peak between the nodes shows in the distribution function.
            shorter, longer = self.tails(number + further[:: further.size - 1])
            rounding = by_precision(1e-12, 1e-5) * jnp.minimum(shorter[1], longer[0] + self.endless)
            missed = jnp.maximum(jnp.abs(values[-1] - _between(shorter, longer)) - rounding, 0.0)
            errors = errors[:-1] + jax.lax.stop_gradient(missed * weighted[:, 1:-1].max(axis=1))
            return Piece(values[:-1], errors, jnp.zeros(0))

        noise = self.plan.noise
        total, converged = integrate_panels(
            integrand,
            span=length / (scale + length),
            cuts=cuts / (scale + cuts),
            floor=floors / (1 + number),
            extras=0,
            smooth=noise is None or noise.density_breakpoints().size == 0,
            active=length > 0,
        )
        return jnp.where(converged, total.values, jnp.nan)


def _between(shorter: Array, longer: Array) -> Array:
    """The chance of a life between two rising ones, given their `Lives.tails`."""
    return jnp.where(shorter[1] < 0.5, shorter[1] - shorter[0], longer[0] - longer[1])


def never_ends(slope: Law, plan: Plan) -> Array:
    """Whether so many units barely wear that the mean cycle is infinite."""
    typical = slope.isf(0.5)
    crowded = typical * slope.pdf(by_precision(1e-100, 1e-30) * typical) > by_precision(1e-10, 1e-6)
    # Where even a new unit may fail its reading, that ends the cycles of the slow ones.
    endless = (slope.cdf(0.0) > 1e-12) | (crowded & (plan.doubtful()[0] > 0))
    return endless & (plan.last() == jnp.inf)


def _log_passing(plan: Plan, wear: Array) -> Array:
    """The log chance that a noisy reading passes, which keeps its digits near 0."""
    passes, stops = plan.verdicts(wear)
    series = -stops * (1 + stops * (1 / 2 + stops / 3))
    return jnp.where(stops < 1e-4, series, log(jnp.maximum(passes, 1e-30)))


def _receding(lives: Lives, number: Array) -> Array:
    """The chances that a unit moves away from failure, and is stopped at the reading after
    inspection `number` or passes it. Such a unit's "life" ends as far back as failure is ahead."""
    process, plan = lives.process, lives.plan
    away = Lives(process, Scaled(lives.slope, -jnp.ones(())), plan)
    # A unit that has moved back by this much passes every later reading.
    clear = jnp.maximum(-plan.doubtful(floor=-jnp.inf)[0], 0.0)
    sure = lives.slope.cdf(-clear / Course(process).clock(plan.interval))
    if plan.noise is None:
        return jnp.stack([(number == 0) * (lives.endless - sure), sure])
    shortest = away.stretch(clear)

    def weights(life: Array) -> Array:
        count = jax.lax.stop_gradient(jnp.minimum(jnp.floor(life / shortest), number))
        index, shares = sum_rule(count, 32)
        logs = _log_passing(plan, -away.wear(index + 1, life[:, None]))
        passes, stops = plan.verdicts(-away.wear(number + 1, life))
        return jnp.exp(jnp.sum(shares * logs, axis=1)) * jnp.stack([stops, passes])

    longest = away.stretch(jnp.zeros(()))
    ends = (shortest, jnp.where(plan.last() < jnp.inf, longest, shortest))
    floors = jnp.full(2, by_precision(1e-16, 1e-10))
    doubtful = away.expect(weights, jnp.zeros(()), ends, (number + 1)[None] * shortest, floors)
    return doubtful.at[1].add(sure)


def linear_cycle(process: LinearPath, slope: Law, plan: Plan, active: Array) -> tuple[Cycle, Array]:
    """The expectations, and whether they converged. Nothing costly is done unless `active`."""
    lives = Lives(process, slope, plan)
    # A unit passes inspection k for sure if its life is above k·safe, and never if below k·least.
    safe, least = map(lives.stretch, plan.doubtful())
    rare, common = by_precision((1e-18, 1e-11), (1e-12, 1e-7))

    rate = None if plan.discount_rate is None else plan.discount_rate * plan.interval

    def failing(further: Array, length: Array) -> Array:
        worked = jnp.where(further < length, further, length)
        overrun = discount(rate, worked) * annuity(rate, length - worked)
        shares = jnp.stack([jnp.ones_like(further), overrun, annuity(rate, worked)])
        return shares * (further < length)

    def exact_term(number: Array, length: Array) -> Array:
        ends = (number * (least - 1), length)
        floors = jnp.array([rare, rare, common]).at[2].mul(number > 0)
        failed = lives.expect(partial(failing, length=length), number, ends, jnp.zeros(0), floors)
        return jnp.append(failed, jnp.zeros(2))

    def noisy_term(number: Array, length: Array) -> Array:
        def weights(further: Array) -> Array:
            life = number + further
            count = jax.lax.stop_gradient(jnp.clip(jnp.ceil(number - life / safe), 0.0, number))
            back, shares = sum_rule(count, 32)
            logs = _log_passing(plan, lives.wear(number - back, life[:, None]))
            in_service = jnp.exp(jnp.sum(shares * logs, axis=1))
            passes, stops = plan.verdicts(
                lives.wear(number + length, jnp.maximum(life, number + length))
            )
            return in_service * jnp.vstack(
                [failing(further, length), jnp.stack([stops, passes]) * (further >= length)]
            )

        ends = (number * (least - 1), (number + 1) * safe - number)
        cuts = jnp.stack([length, number * (safe - 1), (number + 1) * least - number])
        floors = jnp.array([rare, rare, common, rare, rare]).at[2].mul(number > 0)
        return lives.expect(weights, number, ends, cuts, floors)

    def term(index: Array) -> tuple[Cycle, Array]:
        number = plan.in_series(index)
        length = plan.length(number) / plan.interval
        shares = exact_term(number, length) if plan.noise is None else noisy_term(number, length)
        p_failure, overrun, before_failure, p_detected, in_service = shares
        ends = jnp.stack([jnp.maximum(number + length, number * least), (number + 1) * safe])
        shorter, longer = lives.tails(ends)
        in_service += longer[1]
        if plan.noise is None:
            p_detected = _between(shorter, longer)
        if plan.inspections is not None:
            stopped, passed = (plan.inspections < jnp.inf) * _receding(lives, number)
            p_detected, in_service = p_detected + stopped, in_service + passed
        working, end = p_detected + in_service, discount(rate, length)
        uptime = working * annuity(rate, length) + before_failure
        cycle = Cycle(end * p_failure, end * p_detected, end * working, uptime, overrun)
        return plan.discounted(number, (plan.closed(number, cycle), end * in_service))

    def guide(index: Array) -> tuple[Array, ...]:
        number = plan.in_series(index)
        ages = number + jnp.array([[0.0], [1.0]])
        shorter, longer = lives.tails(jnp.concatenate([ages, ages * least, ages * safe]))
        # Beyond these kinks, a unit cannot go from passing to failing within one interval.
        parts = [
            *shorter,
            *longer,
            *(jnp.maximum(1 - number * (s - 1), 0.0) for s in (least, safe)),
        ]
        if rate is not None:
            parts.append(discount(rate, number))
        if plan.noise is not None:
            passes, stops = plan.verdicts(lives.wear(number, lives.of(slope.isf(0.5))))
            parts += [passes, stops, plan.verdicts(jnp.zeros(()))[0] ** number]
        return tuple(parts)

    series = sum_series(
        term,
        keep=jnp.ones(()),
        guide=guide,
        negligible=lambda count, last, total: is_settled(count, last[1], total[0]),
        count=jnp.where(active, plan.last() + 1, 0.0),
    )
    cycle = series.total[0].bounded()
    in_time = cycle._replace(
        uptime=cycle.uptime * plan.interval, overrun=cycle.overrun * plan.interval
    )
    return in_time, series.converged
