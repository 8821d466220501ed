"""The likelihood of a maintenance log under Christer's model of a plant.

Defects arise as a Poisson process, so the number found at each inspection is Poisson and the
failures are a Poisson process, all independent. With s₁ > s₂ > … > s_K the inspections before t,
m the miss probability and λ the defect rate, let

    A[F](t) = λ ((1 − m) Σ m^(k−1) F(t − s_k) + m^K F(t)).

A[delay.cdf] is the rate of failures at t, and A[delay.restricted_mean] the mean number of defects
then present. Every defect is found, fails or is left at the end, which gives the expected total.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from ..._base.module import replace
from ..._base.tracing import by_precision
from ..._runtime.jacobians import any_mode
from ...decisions.errors import is_constant
from ...laws import Weibull
from ...laws.edges import regular
from ...records.histories import previous
from ...records.logs import CLEAR, DEFECT, FAILURE, REPLACED, MaintenanceLog
from ..templates import Unknown, Whole, begin, is_unknown, template
from .base import Likelihood, in_blocks
from .delay_time import FIRST_MISS, at_birth, delay_pilot, require_known
from .law_starts import law_starts
from .log_starts import warn_of_late_rows

_BLOCK = 1 << 10


class PlantLikelihood(Likelihood):
    """The defect rate, the delay and a constant miss probability together."""

    def template(self, family: type, records: MaintenanceLog, fields: dict[str, Any]) -> Whole:
        cause = "is replaced, but a plant is never renewed. Give the new one a name of its own"
        records._refuse("event", records._used & (records.event == REPLACED), cause)
        cause = "has a defect or a failure, but a plant begins its log free of defects"
        records._refuse("event", at_birth(records) & (records.time == 0), cause)
        return Whole(template(family, fields, delay=Weibull, miss=Unknown()))

    def check(self, whole: Whole, records: MaintenanceLog) -> None:
        super().check(whole, records)
        require_known(whole.model, "inspection_time", "discount_rate")
        if not (is_constant(whole.model.miss) or is_unknown(whole.model.miss)):
            raise TypeError("the likelihood of a Plant needs a constant miss probability")

    def review(self, model: Any, records: MaintenanceLog, undetermined: tuple[str, ...]) -> None:
        warn_of_late_rows(records, "Count time from the start of the log")

    def accepts(self, whole: Whole, records: MaintenanceLog) -> Array:
        replaced = records._used & (records.event == REPLACED)
        return ~jnp.any(replaced | (at_birth(records) & (records.time == 0)))

    def starts(self, whole: Whole, records: MaintenanceLog) -> list[Whole]:
        found, failed = (jnp.sum(_counts(records, event)) for event in (DEFECT, FAILURE))
        watched = regular(jnp.sum(jnp.where(records._last, records.time, 0.0)))
        gaps = jnp.sum(_is_inspection(records) | (records._last & records._used))
        model = begin(whole.model, defect_rate=(found + failed + 1) / watched, miss=FIRST_MISS)
        pilot = delay_pilot(watched / gaps, found, failed, jnp.max(records.time))
        return [Whole(replace(model, delay=law)) for law in law_starts(model.delay, pilot)]

    def value(self, whole: Whole, records: MaintenanceLog) -> Array:
        model, time, inspection = whole.model, records.time, _is_inspection(records)
        row = jnp.arange(len(time))
        first = jax.lax.cummax(jnp.where(records._first, row, 0))
        latest = jax.lax.cummax(jnp.where(inspection, row, -1))
        latest = jnp.where(latest >= first, latest, -1)
        # A failure at the very time of an inspection came before it.
        inspected = (latest >= 0) & (time[latest] == time)
        before = jnp.where(records._first, -1, previous(latest, -1))
        earlier = jnp.where(inspected, before[latest], latest)
        integrator = model.delay.restricted_mean_function()

        def exposure(ages: Array) -> Array:
            return jnp.stack([model.delay.cdf(ages), integrator(ages)])

        def rows(columns: tuple[Array, ...]) -> Array:
            t, latest, inspected, last, found, failed = columns
            failing, present = model.defect_rate * _unfound(
                exposure, model.miss, t, latest, time, earlier
            )
            left = present * jnp.where(inspected, model.miss, 1.0)
            return (
                _weighted_log(found, (1 - model.miss) * present)
                - gammaln(found + 1)
                + _weighted_log(failed, failing)
                + jnp.where(last, left - model.defect_rate * t, 0.0)
            )

        counts = _counts(records, DEFECT), _counts(records, FAILURE)
        columns = time, earlier, inspected, records._last, *counts
        return in_blocks(rows, columns, _BLOCK, weights=records._used.astype(float))

    def verified(self, whole: Whole, records: MaintenanceLog) -> Array:
        return any_mode(self.value, whole, records)

    def error(self, whole: Whole, records: MaintenanceLog) -> Array:
        return by_precision(1e-10, 1e-5) * records.count.sum()

    def work(self, whole: Whole, records: MaintenanceLog) -> int:
        return 4 * records.time.shape[-1]


def _is_inspection(log: MaintenanceLog) -> Array:
    return log._used & ((log.event == CLEAR) | (log.event == DEFECT))


def _counts(log: MaintenanceLog, event: int) -> Array:
    return jnp.where(log._used & (log.event == event), log.count, 0.0)


def _weighted_log(count: Array, mean: Array) -> Array:
    return count * jnp.log(jnp.where(count > 0, mean, 1.0))


def _unfound(
    exposure: Any, miss: Array, t: Array, latest: Array, time: Array, earlier: Array
) -> Array:
    """A[exposure] / λ at each t, walking back from the `latest` inspection while it matters."""

    def walk_back(state: tuple[Array, ...]) -> tuple[Array, ...]:
        inspection, chance, total, _, step = state
        held = inspection >= 0
        value = exposure(t - jnp.where(held, time[inspection], 0.0))
        total += jnp.where(held, 1 - miss, 1.0) * chance * value
        # Two powers of the miss probability are spared for the derivatives at 0.
        rest = jax.lax.stop_gradient(miss ** jnp.maximum(step - 2, 0) * (ceiling - value))
        matters = held & jnp.any(rest > by_precision(1e-13, 1e-7) * total, axis=0)
        # A row that is done takes one more step, to the start of the log, which closes its sum.
        following = jnp.where(matters, earlier[inspection], -1)
        return following, jnp.where(held, chance * miss, 0.0), total, held.any(), step + 1

    ceiling = jax.lax.stop_gradient(exposure(t))
    start = latest, jnp.ones_like(t), jnp.zeros_like(ceiling), jnp.asarray(True), jnp.zeros(())
    return jax.lax.while_loop(lambda state: state[3], walk_back, start)[2]
