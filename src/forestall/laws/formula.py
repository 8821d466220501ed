"""A user's survival formula, made safe at the edges that its author did not think of."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._base.module import dynamic_fields
from .._base.tracing import as_float, by_precision
from .._runtime.batching import batch_shapes, map_batch
from .._runtime.derivatives import batched_like
from .._runtime.programs import library_settings


class Formula(NamedTuple):
    """The `sf` of a subclass, or its `logsf` if `is_log`."""

    function: Callable[[Any, Array], Array]
    is_log: bool

    def value(self, law: Any, t: Array) -> Array:
        """The formula at any t, infinite and negative ones included."""
        return map_batch(functools.partial(self._element, slope=False), law, t)

    def decline(self, law: Any, t: Array) -> Array:
        """Minus its derivative in t."""
        return map_batch(functools.partial(self._element, slope=True), law, t)

    def broadcasts(self, law: Any) -> bool:
        """Whether the arrays of `law` are a batch of parameters, as opposed to tables."""
        shapes = {
            shape
            for field in dynamic_fields(type(law))
            for shape in batch_shapes(getattr(law, field.name), field.metadata.get("ndim", 0))
        }
        if shapes <= {()} or any("ndim" in field.metadata for field in dynamic_fields(type(law))):
            return True
        try:
            result = eqx.filter_eval_shape(self.function, law, jnp.ones(())).shape
        except (TypeError, ValueError):
            # A formula that takes only scalar parameters still works element by element.
            return True
        return result != ()

    def _element(self, law: Any, t: Array, *, slope: bool) -> Array:
        certain, impossible = (0.0, -jnp.inf) if self.is_log else (1.0, 0.0)
        arrays, rest = eqx.partition(law, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        def raw(t: Array, *leaves: Array) -> Array:
            return as_float(self.function(eqx.combine(structure.unflatten(leaves), rest), t))

        def falling(t: Array, *leaves: Array) -> Array:
            return -jax.jvp(lambda t: raw(t, *leaves), (t,), (jnp.ones_like(t),))[1]

        # A formula such as t exp(−t) is NaN at inf. It is read at the largest age that it takes.
        fixed = jax.lax.stop_gradient(leaves)
        ages = as_float([0.0, *by_precision([1e15, 1e30, 1e100], [1e9, 1e18, 1e30]), np.inf])
        probes = jax.vmap(lambda t: raw(t, *fixed))(ages)
        last = jnp.max(jnp.where(jnp.isnan(probes), 0, jnp.arange(ages.size)))
        before = t == -jnp.inf if law.signed else t < 0
        beyond = (t > ages[last]) & (probes[last] <= probes[last - 1]) & (last > 0)
        start = (t == 0) & jnp.isnan(probes[0])
        age = jnp.where(before | start, 1.0, jnp.where(beyond, ages[last], t))

        value = raw(jax.lax.stop_gradient(age), *fixed)
        flat = before | start | (t == 0) | (value == certain) | (value <= probes[last])
        if slope:
            decline = _tamed(falling, flat, age, *leaves)
            none = before | start | beyond | (t == jnp.inf) | (value == -jnp.inf)
            return jnp.where(none | (flat & jnp.isnan(decline)), 0.0, decline)
        # Rounding may overshoot a little. More than that is no probability.
        slack = by_precision(1e-9, 1e-4)
        proper = (value <= certain + slack) & (value >= impossible - slack)
        result = _tamed(raw, flat, age, *leaves)
        result += jnp.where(value > certain, certain - value, 0.0)
        result = jnp.where(value < impossible, impossible, result)
        return jnp.where(before | start, certain, jnp.where(proper, result, jnp.nan))


def _tamed(function: Callable[..., Array], flat: Array, *arguments: Array) -> Array:
    """`function(*arguments)`, with derivatives of 0 in place of inf and NaN where `flat`.

    At the ends of a law, its derivatives multiply an underflow by an overflow. Each argument
    gets its own forward pass, so neither that nor the unused branch of a `where` spoils the rest.
    """

    @jax.custom_jvp
    def call(flat: Array, *arguments: Array) -> Array:
        # A constant hazard does not depend on the age, but its derivative's rule does.
        return batched_like(function(*arguments), (flat, arguments))

    @library_settings()
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value = call(*primals)
        change = jnp.zeros_like(value)
        for index, tangent in enumerate(tangents[1:]):
            if not isinstance(tangent, SymbolicZero) and eqx.is_inexact_array(primals[index + 1]):
                slope = _tamed(jax.jacfwd(function, index), *primals)
                slope = jnp.where(primals[0] & ~jnp.isfinite(slope), 0.0, slope)
                change += jnp.sum(slope * tangent, axis=tuple(range(value.ndim, slope.ndim)))
        return value, change

    call.defjvp(rule, symbolic_zeros=True)
    return call(flat, *arguments)
