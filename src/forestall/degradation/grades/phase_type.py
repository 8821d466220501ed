"""The time that a Markov chain takes to leave a set of states."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._base.module import MATRIX, NON_NEGATIVE, PROBABILITY, VECTOR
from ..._base.tracing import as_float
from ..._numerics.special import log_one_minus_exp, log_or_minus_inf, one_minus_exp
from ..._runtime.batching import map_batch
from ..._runtime.jacobians import any_mode
from ...laws import Law
from .exponential import first_step, generator_of, settling_time

_CHUNK = 1 << 10
# Bounds the log-weight of a state that has no chance, so that its product with 0 stays 0.
_HEAVIEST = 30.0


class _Tails(NamedTuple):
    cdf: Array
    logsf: Array
    hazard: Array


class PhaseType(Law):
    """The time until a chain, begun by the chances `start`, enters one more state than those.

    `rates[i, j]` is the rate from state i to state j. Its last column leads to the end.
    """

    rates: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE | MATRIX)
    start: Array = eqx.field(converter=as_float, metadata=PROBABILITY | VECTOR)

    def _probability_vectors(self) -> dict[str, Any]:
        return {"start": True}

    def _tails(self, t: Array) -> _Tails:
        return map_batch(lambda law, t: any_mode(_tails, law, t), self, t, chunk=_CHUNK)

    def _logsf(self, t: Array) -> Array:
        return self._tails(t).logsf

    def _cdf(self, t: Array) -> Array:
        return self._tails(t).cdf

    def _logcdf(self, t: Array) -> Array:
        return log_one_minus_exp(-self._logsf(t))

    def _hazard(self, t: Array) -> Array:
        return self._tails(t).hazard

    def _pdf(self, t: Array) -> Array:
        return self.pdf_sf_cdf(t)[0]

    def _logpdf(self, t: Array) -> Array:
        tails = self._tails(t)
        return log_or_minus_inf(tails.hazard) + tails.logsf

    def cdf_sf(self, t: Array) -> tuple[Array, Array]:
        _, above, below = self.pdf_sf_cdf(t)
        return below, above

    def pdf_sf_cdf(self, t: Array) -> tuple[Array, Array, Array]:
        cdf, logsf, hazard = self._tails(as_float(t))
        return hazard * jnp.exp(logsf), jnp.exp(logsf), cdf


class _Step(NamedTuple):
    """From each state: the chances of ending and of lasting, and the state of those that last."""

    cdf: Array
    logsf: Array
    states: Array

    def then(self, step: "_Step") -> "_Step":
        """This step and another. Each row is scaled, so the far tail does not underflow."""
        logs = jnp.where(self.states > 0, step.logsf, -jnp.inf)
        scale = jax.lax.stop_gradient(jnp.max(logs, axis=1))
        weights = self.states * jnp.exp(jnp.minimum(step.logsf - scale[:, None], _HEAVIEST))
        total = weights.sum(axis=1)
        cdf = self.cdf + jnp.exp(self.logsf) * jnp.sum(self.states * step.cdf, axis=1)
        states = jnp.sum(weights[:, :, None] * step.states, axis=1) / total[:, None]
        logsf = self.logsf + scale + jnp.log(total)
        # The smaller of the two tails has the more digits.
        early = cdf < 0.5
        logsf = jnp.where(early, jnp.log1p(-jnp.where(early, cdf, 0.0)), logsf)
        return _Step(jnp.where(early, cdf, one_minus_exp(-logsf)), logsf, states)


def _tails(law: PhaseType, t: Array) -> _Tails:
    generator = generator_of(jnp.pad(law.rates, ((0, 1), (0, 0))))
    followed = jnp.where(t < 0, 0.0, jnp.minimum(t, settling_time(generator)))
    matrix, halvings = first_step(generator, jnp.where(t == 0, t, followed))
    cdf, lasting = matrix[:-1, -1], matrix[:-1, :-1].sum(axis=1)
    logsf = jnp.where(cdf < 0.5, jnp.log1p(-jnp.minimum(cdf, 0.5)), jnp.log(lasting))
    step, _ = jax.lax.while_loop(
        lambda state: state[1] > 0,
        lambda state: (state[0].then(state[0]), state[1] - 1),
        (_Step(cdf, logsf, matrix[:-1, :-1] / lasting[:, None]), halvings),
    )
    start = _Step(jnp.zeros(1), jnp.zeros(1), law.start[None] / law.start.sum())
    (cdf,), (logsf,), (states,) = start.then(step)
    hazard = jnp.where(t < 0, 0.0, jnp.sum(states * law.rates[:, -1]))
    # Once the chain has settled, the hazard is constant.
    excess = jnp.where((t > followed) & (t < jnp.inf), t - followed, 0.0)
    logsf = jnp.where((t == jnp.inf) & (hazard > 0), -jnp.inf, logsf - hazard * excess)
    return _Tails(cdf, logsf, hazard)
