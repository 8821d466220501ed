"""Likelihood-ratio confidence intervals."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.batching import Batched, map_batch
from .._numerics.tracing import by_precision, compiled
from .charts import Chart, charts_of, entries, is_chart, place
from .estimate import nameless
from .likelihoods.catalogue import likelihood_for
from .newton import maximise
from .records.columns import on_host
from .result import Fit, normal_width
from .templates import Unknown, Whole, with_charts

# The spring that pulls a parameter to a target, in units of its information.
_STIFFNESS = 25.0
# In standard errors. A likelihood that has not fallen by then is taken never to fall.
_FARTHEST = 60.0
_ITERATIONS = 40


def profile_interval(
    fitted: Fit[Any], records: Any, level: float = 0.95
) -> dict[str, tuple[Array, Array]]:
    """Confidence limits from the profile likelihood, by parameter name.

    They hold the values at which the likelihood, maximised over the other parameters, is within
    half the χ² quantile of its peak. With few failures or a weakly determined model they are
    more faithful than `Fit.confidence_interval`, at the cost of a few more fits for each limit.
    Where the data set no limit, it is the end of the parameter's range. A limit is NaN if its
    search fails, or if `records` are not those of the fit.

    Example:
        >>> profile_interval(fit(Weibull, records), records)["shape"]
    """
    whole = jax.tree.map(
        lambda node: Unknown() if is_chart(node) else node, fitted._charted, is_leaf=is_chart
    )
    likelihood = likelihood_for(type(whole.model), records)
    likelihood.check(whole, on_host(records))
    if not likelihood.is_smooth(whole):
        raise TypeError(f"the likelihood of {type(whole.model).__name__} is not smooth enough")
    charts = [chart for _, chart, _ in charts_of(fitted._charted)]
    peak = charts, fitted._point, fitted._point_covariance, fitted.log_likelihood
    limits = _limits(
        whole, nameless(records), Batched(peak, fitted.log_likelihood.ndim), normal_width(level)
    )
    return {name: (limits[..., k, 0], limits[..., k, 1]) for k, name in enumerate(fitted.names)}


@compiled
def _limits(whole: Whole, records: Any, peak: Batched, width: Array) -> Array:
    return map_batch(_element, whole, records, peak, width, chunk=1)


def _element(
    whole: Whole, records: Any, peak: tuple[list[Chart], Array, Array, Array], width: Array
) -> Array:
    charts, centre, covariance, height = peak
    likelihood = likelihood_for(type(whole.model), records)
    charted, noise = with_charts(whole, charts), likelihood.error(whole, records)
    on_log = jnp.concatenate([chart.is_positive() for chart in charts])
    tolerance = by_precision(1e-5, 5e-3)

    def scaled(point: Array) -> Array:
        values = entries(charts, point)
        return jnp.where(on_log, jnp.log(jnp.where(on_log, values, 1.0)), values)

    # Moving along each principal axis also gives a scale at a fold, where the slope is 0.
    root = jnp.linalg.cholesky(covariance).T
    moves = jax.vmap(scaled)(centre + jnp.concatenate([root, -root]) / 2) - scaled(centre)
    errors = jnp.sqrt(2 * jnp.sum(moves**2, axis=0))

    def limit(task: tuple[Array, Array]) -> Array:
        """Wherever a spring holds the parameter, the others are at their best: on the profile."""
        index, side = task

        def offset(point: Array) -> Array:
            return side * (scaled(point) - scaled(centre))[index] / errors[index]

        def pull(state: dict[str, Array]) -> dict[str, Array]:
            target, start = state["target"], state["point"]

            def spring(point: Array) -> Array:
                return _STIFFNESS / 2 * (offset(point) - target) ** 2

            found = maximise(
                lambda step: (
                    likelihood.value(place(charted, start + step), records) - spring(start + step)
                ),
                len(centre),
                noise,
            )
            point = start + found.point
            fall = height - found.value - spring(point)
            excess = jnp.sqrt(2 * jnp.abs(fall)) * jnp.sign(fall) - width
            inside = excess < 0
            low = jnp.where(inside, target, state["low"])
            high = jnp.where(inside, state["high"], target)
            secant = target - excess * (target - state["tried"]) / (excess - state["excess"])
            top = jnp.minimum(high, 2 * target)
            return {
                "point": jnp.where(inside | (excess < 1), point, start),
                "low": low,
                "high": high,
                "tried": target,
                "excess": excess,
                "target": jnp.where(
                    (secant > low) & (secant < top),
                    secant,
                    jnp.where(top < high, top, (low + high) / 2),
                ),
                "steps": state["steps"] + 1,
            }

        def searching(state: dict[str, Array]) -> Array:
            open_ended = (state["low"] > _FARTHEST) | (state["steps"] >= _ITERATIONS)
            return ~(jnp.abs(state["excess"]) < tolerance) & ~open_ended & jnp.isfinite(height)

        zero = jnp.zeros(())
        start = {"point": centre, "low": zero, "high": zero + jnp.inf, "tried": zero, "steps": zero}
        end = jax.lax.while_loop(searching, pull, start | {"excess": -width, "target": width})
        value = entries(charts, end["point"])[index]
        # A parameter that would not follow the spring has met the end of its range.
        followed = offset(end["point"]) > 0.9 * end["tried"]
        endless = jnp.where(on_log[index] & (side < 0), 0.0, side * jnp.inf)
        unlimited = jnp.where(followed, endless, value)
        found = jnp.abs(end["excess"]) < tolerance
        return jnp.where(found, value, jnp.where(end["low"] > _FARTHEST, unlimited, jnp.nan))

    count = len(on_log)
    limits = jax.lax.map(
        limit, (jnp.repeat(jnp.arange(count), 2), jnp.tile(jnp.array([-1.0, 1.0]), count))
    )
    mismatch = jnp.abs(likelihood.value(place(charted, centre), records) - height)
    return jnp.where(mismatch < 1e-3 + 10 * noise, limits.reshape(count, 2), jnp.nan)
