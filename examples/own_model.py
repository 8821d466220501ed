"""A model that forestall lacks, from its public names alone: replace when the plant stands still.

Stops of the plant come at random, at `stop_rate`. Once a unit has reached `age`, it is replaced at
the next stop, unless it fails first. This is opportunity-based age replacement.
"""

import jax
import jax.numpy as jnp
import numpy as np

import forestall as fs

# A fixed rule for integrals over (0, 1), with its points crowded at both ends.
_STEPS = np.linspace(-3.0, 3.0, 241)
POINTS = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
WEIGHTS = np.pi * np.cosh(_STEPS) * POINTS * POINTS[::-1] * (_STEPS[1] - _STEPS[0])


def average(values: jax.Array) -> jax.Array:
    """NaN, which users see as NOT_CONVERGED, unless half of the points give nearly the same."""
    fine, coarse = values @ WEIGHTS, 2 * values[::2] @ WEIGHTS[::2]
    return jnp.where(jnp.abs(fine - coarse) <= 1e-4 * fine, fine, jnp.nan)


class AtNextStop(fs.Policy):
    age: jax.Array = fs.parameter("(0, inf]")  # An infinite age means never.


class StopOutcome(fs.Outcome):
    cost_rate: jax.Array
    p_failure: jax.Array
    cycle_length: jax.Array


class Opportunistic(fs.Model[StopOutcome]):
    life: fs.Law
    stop_rate: jax.Array = fs.parameter("(0, inf)")
    costs: fs.Costs = fs.parameter(price=True)

    policies = (AtNextStop,)

    def expectations(self, policy: AtNextStop) -> tuple[dict[str, jax.Array], fs.Status]:
        # The stop comes after an exponential wait, so average over that wait's quantiles.
        ages = policy.age - np.log(POINTS) / self.stop_rate
        failed, length = self.life.cdf(ages), self.life.restricted_mean(ages)
        return {"failed": average(failed), "length": average(length)}, fs.Status.OK

    def outcome(self, policy: AtNextStop, means: dict[str, jax.Array]) -> StopOutcome:
        failed, length = means["failed"], means["length"]
        cost = self.costs.failure * failed + self.costs.preventive * (1 - failed)
        return StopOutcome(cost / length, failed, length)

    def default_space(self) -> AtNextStop:
        return AtNextStop(fs.Between(self.life.ppf(0.001), self.life.ppf(0.999)))

    def sample_cycle(self, policy: AtNextStop, key: jax.Array) -> dict[str, jax.Array]:
        life_key, stop_key = jax.random.split(key)
        life = self.life.sample(life_key)
        stop = policy.age + jax.random.exponential(stop_key) / self.stop_rate
        return {"failed": jnp.where(life < stop, 1.0, 0.0), "length": jnp.minimum(life, stop)}


def main() -> None:
    costs = fs.Costs(preventive=1.0, failure=8.0)
    seal = Opportunistic(fs.Weibull(3.0, 1000.0), stop_rate=1 / 90, costs=costs)
    best = seal.optimize()
    print(seal, best, sep="\n")
    print(seal.simulate(best.policy, key=jax.random.key(0)))
    print(fs.sensitivity(seal, of="age"))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
