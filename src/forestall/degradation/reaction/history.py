"""Mean degradation under any history of temperature and stress."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._base.module import FINITE, POSITIVE, VECTOR, Condition, Module
from ..._base.tracing import as_float, as_optional_float, float_info
from ..._numerics.quadrature import Antiderivative
from ..._numerics.special import log_or_minus_inf
from ..._runtime.batching import map_batch
from ..._runtime.callables import as_number_or_callable
from ..._runtime.programs import compiled
from .trends import Trend

_BOLTZMANN = 8.617333262e-5  # eV/K
# The horizon is first cut into this many parts, so that no brief event goes unseen.
_PARTS = 32
_CHUNK = 1 << 10


class Steps(Module):
    """A history that holds `values[0]` until `times[0]`, then `values[1]`, and so on.

    Attributes:
        times: The ages at which the value changes, in rising order.
        values: One more than there are `times`.

    Examples:
        >>> Steps(times=[100.0, 250.0], values=[300.0, 350.0, 320.0])
    """

    times: Array = eqx.field(converter=as_float, metadata=POSITIVE | VECTOR)
    values: Array = eqx.field(converter=as_float, metadata=FINITE | VECTOR)

    def _conditions(self) -> Iterator[Condition]:
        count = self.times.shape[-1] + 1
        yield Condition("values", self.values, self.values.shape[-1] == count, f"{count} numbers")
        rising = (self.times[..., 1:] > self.times[..., :-1]).all(axis=-1)
        yield Condition("times", self.times, rising, "increasing")

    def __call__(self, t: ArrayLike) -> Array:
        """The value at age t."""
        return map_batch(Steps._at, self, as_float(t))

    def _breakpoint_offsets(self) -> dict[str, Array]:
        return {"times": 0.414 * self.times}

    def _at(self, t: Array) -> Array:
        return self.values[jnp.searchsorted(self.times, t, side="right")]


class ReactionRate(Trend):
    """The reaction-rate model, equation 1 of Okumura (1997), integrated numerically.

    K(t) = A θ exp(−B / (k θ)) exp((C + D / (k θ)) S), where k is Boltzmann's constant in eV/K.

    Attributes:
        prefactor: A.
        activation_energy: B, in eV.
        temperature: θ, in kelvin: a number, `Steps`, or a function of one age.
        stress: S, in the same forms.
        stress_factor: C, per unit of stress.
        stress_energy: D, in eV per unit of stress.
        until: The age up to which a function is followed. From then on the rate stays as it is.
            Numbers and `Steps` need none.
        panels: The room for refining the integral. If it does not converge, results are NaN.

    Example: `ReactionRate(2e4, 0.4, Steps([100.0], [300.0, 330.0]))(150.0)`.
    """

    prefactor: Array = eqx.field(converter=as_float, metadata=POSITIVE)
    activation_energy: Array = eqx.field(converter=as_float, metadata=FINITE)
    temperature: Any = eqx.field(converter=as_number_or_callable, metadata=POSITIVE)
    stress: Any = eqx.field(default=0.0, converter=as_number_or_callable, metadata=FINITE)
    stress_factor: Array = eqx.field(default=0.0, converter=as_float, metadata=FINITE)
    stress_energy: Array = eqx.field(default=0.0, converter=as_float, metadata=FINITE)
    until: Array | None = eqx.field(
        default=None, kw_only=True, converter=as_optional_float, metadata=POSITIVE
    )
    panels: int = eqx.field(default=256, kw_only=True, static=True)

    def __check_init__(self) -> None:
        if self.until is None and self._has_function():
            raise ValueError(
                "ReactionRate.until must be the age up to which the temperature and stress "
                "functions hold, got None"
            )

    def _conditions(self) -> Iterator[Condition]:
        if isinstance(self.temperature, Steps):
            kelvin = self.temperature.values
            yield Condition("temperature", kelvin, (kelvin > 0).all(axis=-1), "above 0 K")

    def _has_function(self) -> bool:
        return any(
            callable(h) and not isinstance(h, Steps) for h in (self.temperature, self.stress)
        )

    def _changes(self) -> Array:
        steps = [h.times for h in (self.temperature, self.stress) if isinstance(h, Steps)]
        return jnp.concatenate([jnp.zeros(0), *steps])

    def _horizon(self) -> Array:
        if self.until is not None:
            return self.until
        return 2 * self._changes().max() if self._changes().size else jnp.ones(())

    def _breakpoints(self) -> Array:
        if self.until is None:
            return self._changes()
        return jnp.append(
            jnp.where(self._changes() < self.until, self._changes(), jnp.inf), self.until
        )

    def _scalar_log_rate(self, t: Array) -> Array:
        age = jnp.where(t < self._horizon(), t, self._horizon())
        kelvin, stress = (
            as_float(history(age)).reshape(()) if callable(history) else history
            for history in (self.temperature, self.stress)
        )
        barrier = self.activation_energy - self.stress_energy * stress
        exponent = self.stress_factor * stress - barrier / (_BOLTZMANN * kelvin)
        return jnp.log(self.prefactor) + jnp.log(kelvin) + exponent

    def _rate(self, t: Array) -> Array:
        return jnp.exp(jnp.vectorize(self._scalar_log_rate)(t))

    def _integral(self) -> Antiderivative:
        horizon, parts = self._horizon(), _PARTS if self._has_function() else 1
        changes = jnp.where(self._changes() < horizon, self._changes(), horizon)
        edges = jnp.sort(jnp.append(horizon * jnp.linspace(0.0, 1.0, parts + 1), changes))
        panels = 2 * edges.size + (self.panels if self._has_function() else 0)
        underflow = float_info().tiny * 1e3 * jnp.maximum(horizon, 1.0)
        return Antiderivative.of(self._rate, edges, panels=panels, atol=underflow)

    def _log_rate(self, t: Array) -> Array:
        return map_batch(ReactionRate._scalar_log_rate, self, t)

    def _log_amount(self, t: Array, unit: Array) -> Array:
        return self._prepared()._log_amount(t, unit)

    @compiled
    def _prepared(self) -> Trend:
        return _Tabulated(self, *map_batch(ReactionRate._integral, self, chunk=16))


class _Tabulated(Trend):
    """A history with its running integral."""

    history: ReactionRate
    mesh: Array = eqx.field(metadata=VECTOR)
    totals: Array = eqx.field(metadata=VECTOR)

    def _log_amount(self, t: Array, unit: Array) -> Array:
        return map_batch(_Tabulated._scalar_log_amount, self, t, unit, chunk=_CHUNK)

    def _scalar_log_amount(self, t: Array, unit: Array) -> Array:
        horizon, rate = self.mesh[-1], self.history._rate
        late = t > horizon
        within = Antiderivative(self.mesh, self.totals).at(rate, jnp.where(late, horizon, t))
        # Taken per unit of age, since the amount may overflow.
        fixed = jax.lax.stop_gradient(t)
        mean_rate = within / fixed + rate(horizon) * (jnp.where(late, t - horizon, 0.0) / fixed)
        return log_or_minus_inf(mean_rate / unit) + jnp.log(fixed)

    def _log_rate(self, t: Array) -> Array:
        return self.history._log_rate(t)

    def _breakpoints(self) -> Array:
        return self.history._breakpoints()
