"""One cycle under a rule, drawn reading by reading in the model's own units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._base.module import is_valid
from ....decisions.ledger import annuity, discount
from ..base import Monitored
from ..cycle import Cycle, Means
from ..simulator import draw_gain, draw_passage
from .bands import Bands, finite_rule
from .policies import Rule
from .wear import Wear

_MAX_INSPECTIONS = 1_000_000


class _Unit(NamedTuple):
    """A unit in its latest wait, which began at `age` with a `gap` to the failure level."""

    key: Array
    age: Array
    gap: Array
    wait: Array
    gain: Array
    next_wait: Array
    readings: Array
    readings_worth: Array


def draw_rule_cycle(model: Monitored, rule: Rule, key: Array) -> Means:
    """What `Model.sample_cycle` gives for a rule."""
    wear, rate = Wear.of(model), model.discount_rate
    active = is_valid((model, rule)) & rule._runs(jnp.sign(wear.scale)) & wear.ends
    process, rule = wear.process, finite_rule(rule, wear)
    # A jump process draws wear in the units of the readings.
    unit_of_wear = 1.0 if wear.recovers else jnp.abs(wear.scale)
    path_key, failure_key = jax.random.split(key)

    def inspect(unit: _Unit) -> _Unit:
        key, wear_key, noise_key = jax.random.split(unit.key, 3)
        age, gap, wait = unit.age + unit.wait, unit.gap - unit.gain, unit.next_wait
        gain = draw_gain(process, wear_key, gap, process._span_after(age, wait))
        reading, works = wear.failure - unit_of_wear * (gap - gain), gain < gap
        if wear.noise is not None:
            reading += wear.noise.sample(noise_key)
        next_wait = jnp.where(works, Bands.of(rule, wear, age + wait).wait(reading), 0.0)
        worth = unit.readings_worth + works * discount(rate, age + wait)
        return _Unit(key, age, gap, wait, gain, next_wait, unit.readings + works, worth)

    zero, first_wait = jnp.zeros(()), jnp.where(active, rule.first_wait, 0.0)
    unit = jax.lax.while_loop(
        lambda unit: (unit.next_wait > 0) & (unit.readings < _MAX_INSPECTIONS),
        inspect,
        _Unit(path_key, zero, wear.failure / unit_of_wear, zero, zero, first_wait, zero, zero),
    )
    failed, span = unit.gain >= unit.gap, process._span_after(unit.age, unit.wait)
    span = draw_passage(process, failure_key, unit.gap, span, jnp.maximum(unit.gain, unit.gap))
    worked = jnp.where(failed, process._duration(unit.age, span), unit.wait)

    def count(rate: Array | None, readings: Array) -> Cycle:
        stop, end = discount(rate, unit.age + worked), discount(rate, unit.age + unit.wait)
        return Cycle(
            p_failure=failed * (end if wear.hidden else stop),
            p_detected=~failed * end,
            readings=readings,
            uptime=annuity(rate, unit.age + worked),
            overrun=stop * annuity(rate, unit.wait - worked),
        )

    worth = None if rate is None else count(rate, unit.readings_worth)
    ended = active & (unit.next_wait == 0)
    return jax.tree.map(
        lambda x: jnp.where(ended, x, jnp.nan), Means(count(None, unit.readings), worth)
    )
