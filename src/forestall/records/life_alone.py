"""The remaining life of units of which nothing is known but their own readings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.module import unchecked
from .._base.tracing import as_float, by_precision, float_info
from .._runtime.batching import Batched, map_batch
from .._runtime.programs import compiled
from ..degradation.curved_life import PowerLife
from ..degradation.unit_life import LineLife, Moments, WanderingLife, stretches
from ..laws import Law, Normal
from ..laws.edges import regular
from .trends import ROUNDINGS

# A fitted power lies in this range, with a flat prior on its logarithm. Diffusion gives 1/2, and
# wear that grows exponentially for long needs about 10.
_LEAST_POWER, _GREATEST_POWER = 0.25, 16.0
# Powers and scatters whose likelihood is below exp(−this) of the greatest do not count.
_DEPTH = 10.0
# Each pass over this many powers narrows their range by up to 16 times.
_SCOUTS, _PASSES = 33, 5
# Two Fibonacci numbers, which spread the nodes most evenly over the power and the scatter.
_NODES, _STRIDE = 233, 144
_CHUNK = 32


class Path(NamedTuple):
    """One unit's `wear` since its `first` reading, padded with NaN, and whether to judge it."""

    times: Array | np.ndarray
    wear: Array | np.ndarray
    first: Array | np.ndarray
    usable: Array | np.ndarray


class _Fitted(NamedTuple):
    """The fields of a unit's law on one clock, its scatter, and that clock's log-likelihood."""

    fields: dict[str, Any]
    scatter: Array
    height: Array


@compiled
def life_alone(
    paths: Batched,
    toward: float,
    level: Array,
    power: Array | None,
    noise: Normal | None,
    *,
    is_line: bool,
    fits_power: bool,
) -> tuple[Law, Array, Array | None]:
    """The laws, whether each unit's readings lie exactly on a line, and its likeliest power."""

    def element(path: Path, level: Array, power: Array | None, noise: Normal | None) -> tuple:
        used = as_float(path.times) >= 0
        times, wear = jnp.where(used, path.times, 0.0), jnp.where(used, path.wear, 0.0)
        distance = toward * (level - path.first + (0.0 if noise is None else noise.loc))

        def fitted(times: Array, power: Array | None) -> _Fitted:
            clocks = jnp.where(times > 0, regular(times) ** (1.0 if power is None else power), 0.0)
            return (_line if is_line else _walk)(clocks, wear, used, distance, noise)

        fields, scatter, _ = fitted(times, power)
        least = ROUNDINGS * float_info().eps * (jnp.abs(path.first) + jnp.abs(wear).max())
        exact = (scatter <= least) & (noise is None)
        if fits_power:
            ages = times / times.max()
            life = _over_powers(jax.vmap(lambda power: fitted(ages, power)), ages, is_line)
            life = unchecked(PowerLife, time=times.max(), **life)
            power = life.powers[jnp.argmax(life.weights)]
        else:
            kind = LineLife if is_line else WanderingLife
            life = unchecked(kind, time=times.max(), power=power, **fields)
        known = path.usable & ~exact
        return jax.tree.map(lambda leaf: jnp.where(known, leaf, jnp.nan), life), exact, power

    return map_batch(element, paths, level, power, noise, chunk=_CHUNK if fits_power else None)


def _over_powers(
    fitted: Callable[[Array], _Fitted], ages: Array, is_line: bool
) -> dict[str, Array | None]:
    """The fields of a `PowerLife`, by a lattice rule over the power and the scatter."""
    top = np.log(_GREATEST_POWER)
    if not is_line:
        # The span of the first step must not underflow.
        youngest = jnp.where(ages > 0, ages, 1.0).min()
        top = jnp.minimum(top, jnp.log(by_precision(300.0, 70.0) / -jnp.log(youngest)))

    def spread(window: Array, shares: Array) -> tuple[Array, Array]:
        """Log powers, dense at the peak and sparse in its tails, and their log spacings."""
        low, high, centre, width = window
        first, last = (jnp.arcsinh((end - centre) / width) for end in (low, high))
        places = first + (last - first) * shares
        return centre + width * jnp.sinh(places), jnp.log(jnp.cosh(places))

    def close_in(_: int, window: Array) -> Array:
        logs, _spacings = spread(window, jnp.linspace(0.0, 1.0, _SCOUTS))
        heights = jax.lax.stop_gradient(fitted(jnp.exp(logs)).height)

        def bracket(fall: float) -> Array:
            kept = heights >= heights.max() - fall
            ends = jnp.stack([jnp.argmax(kept) - 1, _SCOUTS - jnp.argmax(kept[::-1])])
            return logs[jnp.clip(ends, 0, _SCOUTS - 1)]

        width = jnp.diff(bracket(1.0))[0] / 2 + float_info().eps
        return jnp.append(bracket(_DEPTH), jnp.stack([logs[jnp.argmax(heights)], width]))

    bottom = np.log(_LEAST_POWER)
    window = as_float([bottom, top, (bottom + top) / 2, top - bottom])
    window = jax.lax.fori_loop(0, _PASSES, close_in, window)
    places = np.arange(_NODES)
    logs, spacings = spread(window, as_float((places + 0.5) / _NODES))
    fields, _, heights = fitted(jnp.exp(logs))
    if (freedom := fields.pop("freedom")) is not None:
        shares = as_float((places * _STRIDE % _NODES + 0.5) / _NODES)
        factors, densities = stretches(freedom, shares, _DEPTH)
        heights += densities
        fields |= {name: factors * x for name, x in fields.items() if name.endswith("_error")}
    nodes = {"powers": jnp.exp(logs), "weights": jax.nn.softmax(heights + spacings)}
    return dict.fromkeys(("level_error", "lag", "elapsed")) | fields | nodes


def _line(
    clocks: Array, wear: Array, used: Array, distance: Array, noise: Normal | None
) -> _Fitted:
    """The least-squares line, and its errors."""
    own = Moments.of(clocks, wear, used)
    slope, lag, freedom = own.trend / own.leverage, clocks.max() - own.clock, own.size - 2
    misses = jnp.where(used, wear - own.wear - slope * (clocks - own.clock), 0.0)
    if noise is None:
        scatter = jnp.sqrt(misses @ misses / freedom + _rounding(wear) ** 2)
        height = -freedom * jnp.log(scatter)
    else:
        scatter, height = noise.scale, -(misses @ misses) / (2 * noise.scale**2)
    fields = {
        "gap": distance - own.wear - slope * lag,
        "slope": slope,
        "slope_error": scatter / jnp.sqrt(own.leverage),
        "freedom": freedom if noise is None else None,
        "level_error": scatter / jnp.sqrt(own.size),
        "lag": lag,
    }
    return _Fitted(fields, scatter, height)


def _walk(clocks: Array, wear: Array, used: Array, distance: Array, _: Normal | None) -> _Fitted:
    """The drift from the first reading to the last, and the scatter of the steps about it."""
    # Replicates count as their mean, and places that pad as copies of the last age.
    clocks = jnp.where(used, clocks, clocks.max())
    group = jnp.cumsum(jnp.diff(clocks, prepend=clocks[0]) > 0)
    total, count = (jax.ops.segment_sum(x, group, len(group)) for x in (wear, as_float(used)))
    wear = total[group] / count[group]
    spans, elapsed = jnp.diff(clocks), clocks[-1] - clocks[0]
    slope, freedom = (wear[-1] - wear[0]) / elapsed, as_float(group[-1] - 1)
    variance = jnp.sum((jnp.diff(wear) - slope * spans) ** 2 / regular(spans)) / freedom
    scatter = jnp.sqrt(variance * elapsed + _rounding(wear) ** 2)
    fields = {
        "gap": distance - wear[-1],
        "slope": slope,
        "slope_error": scatter / elapsed,
        "freedom": freedom,
        "elapsed": elapsed,
    }
    height = -freedom * jnp.log(scatter) - jnp.log(regular(spans / elapsed)).sum() / 2
    return _Fitted(fields, scatter, height)


def _rounding(wear: Array) -> Array:
    """The least scatter, which keeps the likelihood of a perfect fit finite."""
    return float_info().eps * jnp.abs(wear).max()
