"""A model with closed forms and no integrals, for testing what is built on models."""

import jax
import jax.numpy as jnp

import forestall as fs
from forestall.decisions.optimiser import Hints, Optimiser
from forestall.decisions.policies import inspection_count


class ToyOutcome(fs.Outcome):
    cost_rate: jax.Array
    p_failure: jax.Array
    inspections: jax.Array
    cycle_length: jax.Array


class ToyOptimiser(Optimiser):
    def hints(self, model, space):
        return Hints(ages=lambda p: -10 * jnp.log1p(-p), starts=4)


class ToyTuning(fs.Tuning):
    _optimiser = ToyOptimiser()


class Toy(fs.Model[ToyOutcome]):
    """Every gap g between stops costs `failure * rate * g**2`, so even spacing is best.

    With no replacement age the cost rate is `inspection / u + failure * rate * u`, least at
    `u = sqrt(inspection / (failure * rate))`, and never inspecting costs `downtime`. A
    replacement age T adds `preventive + T**3 / 1000` to a cycle.
    """

    rate: jax.Array = fs.parameter("(0, inf)")
    costs: fs.Costs = fs.parameter(price=True)

    policies = (fs.Periodic, fs.Schedule)
    tuning = ToyTuning()

    def expectations(self, policy):
        count, end = inspection_count(policy), policy.replace_at
        endless = jnp.isinf(end)
        end = jnp.where(endless, 1.0, end)
        if isinstance(policy, fs.Schedule):
            stops = jnp.append(jnp.minimum(policy.times, end), end)
            squares, idle = jnp.sum(jnp.diff(stops, prepend=0.0) ** 2), endless
        else:
            idle = endless & jnp.isinf(policy.interval)
            step = jnp.where(jnp.isinf(policy.interval), 1.0, policy.interval)
            count, end = jnp.where(endless, 1.0 - idle, count), jnp.where(endless, step, end)
            squares = count * step**2 + (end - count * step) ** 2
        return (count, end, self.rate * squares, 1.0 - endless, 1.0 * idle), fs.Status.OK

    def outcome(self, policy, means):
        count, length, risk, replaces, idle = means
        costs = self.costs
        cost = costs.inspection * count + costs.failure * risk
        cost += replaces * (costs.preventive + length**3 / 1000)
        rate = jnp.where(idle > 0, costs.downtime, cost / length)
        return ToyOutcome(rate, jnp.where(idle > 0, 1.0, risk), count, length)

    def sample_cycle(self, policy, key):
        return self.expectations(policy)[0]

    def default_space(self):
        return fs.Periodic(fs.Between(0.01, 100))


def toy(rate=0.01, inspection=1.0, preventive=30.0, failure=25.0, never=1e3):
    return Toy(rate, fs.Costs(inspection, preventive, failure, never))
