"""One element's rule, as bands of wear in standard units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._base.module import replace
from ...._base.tracing import by_precision
from .policies import Rule
from .wear import Wear

# The most lines for one age, in a rule that depends on age.
MAX_LINES = 64
# Stands for an infinite level, whose derivatives would be NaN.
FAR = 1e12
# Minus the logarithm of a chance that rounding cannot tell from 0.
_CERTAIN = 37.0
# A distance to a power above the first number is smooth enough for a cell. Of the later levels
# that are rougher, at most so many count.
_SMOOTH, _MOST_LATER = 3.14, 32


def same_age() -> float:
    """The relative difference below which two ages are one: 0.7 + 0.1 falls short of 0.8."""
    return by_precision(1e-11, 5e-6)


def finite_rule(rule: Rule, wear: Wear) -> Rule:
    """The rule, with a first wait that no unit outlives in place of never inspecting."""
    idle, longest = rule.first_wait == jnp.inf, jax.lax.stop_gradient(wear.lifespan(_CERTAIN))
    first_wait = jnp.where(idle, longest, rule.first_wait)
    return replace(rule, waits=jnp.where(idle, 0.0, rule.waits), first_wait=first_wait)


def _as_wear(rule: Rule, wear: Wear) -> Array:
    finite = jnp.isfinite(rule.levels)
    levels = wear.scale * (jnp.where(finite, rule.levels, 0.0) - wear.initial)
    return jnp.where(finite, levels, jnp.where(wear.scale * rule.levels > 0, FAR, -FAR))


class Later(NamedTuple):
    """Levels of later ages, padded with `FAR`, and the shape of the wear until each applies."""

    levels: Array
    shapes: Array


class Bands(NamedTuple):
    """Each wait applies from the level before to its own. A wait of 0 is a replacement."""

    levels: Array
    waits: Array

    @classmethod
    def of(cls, rule: Rule, wear: Wear, age: Array) -> "Bands":
        """The lines that apply at this age. The waits are NaN if those are too many."""
        levels = _as_wear(rule, wear)
        if rule.ages is None:
            return cls(levels, rule.waits)
        reached = rule.ages <= age * (1 + same_age())
        own = rule.ages == jnp.max(jnp.where(reached, rule.ages, 0.0))
        lines = jnp.argmax(own) + jnp.minimum(jnp.arange(min(own.size, MAX_LINES)), own.sum() - 1)
        return cls(levels[lines], jnp.where(own.sum() > MAX_LINES, jnp.nan, rule.waits[lines]))

    def wait(self, reading: Array) -> Array:
        """The wait after each reading."""
        passed = jnp.sum(reading[..., None] >= self.levels, axis=-1)
        return jnp.append(self.waits, 0.0)[passed]

    def later_levels(self, rule: Rule, wear: Wear, age: Array) -> Later | None:
        """The levels of later ages that a unit can meet soon.

        The chance of getting past one is a power of the distance to it, and that power is the shape
        of the wear until then. Noise smooths it.
        """
        if rule.ages is None or wear.noise is not None:
            return None
        levels = _as_wear(rule, wear)
        waits, ahead = self.wait(levels), rule.ages > age * (1 + same_age())
        shapes = jax.lax.stop_gradient(wear.shape(age, jnp.maximum(rule.ages - age, waits)))
        rough = ahead & (waits > 0) & (shapes < _SMOOTH) & (levels != jnp.roll(levels, 1))
        _, lines = jax.lax.top_k(jnp.where(rough, -shapes, -jnp.inf), min(levels.size, _MOST_LATER))
        return Later(jnp.where(rough, levels, FAR)[lines], shapes[lines])

    def shares(self, wear: Wear, true_wear: Array) -> Array:
        """By band and by wear in one cell, the chance that the reading leads to that wait."""
        if wear.noise is None:
            middle = jax.lax.stop_gradient(true_wear.mean())
            below = (middle < self.levels[:, None]) * jnp.ones_like(true_wear)
        else:
            below = wear.noise.cdf(self.levels[:, None] - true_wear)
        return jnp.diff(below, axis=0, prepend=0.0) * (self.waits != 0)[:, None]
