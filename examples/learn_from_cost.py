"""Train a network that maps sensor features to a life law, on the cost of the plans it leads to.

The gradient runs through `optimize`. The assets and their features are simulated.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array

import forestall as fs

jax.config.update("jax_enable_x64", True)

COSTS = fs.Costs(preventive=1.0, failure=8.0)


def true_life(features: Array) -> fs.Weibull:
    heat, vibration = features.T
    return fs.Weibull(
        3.0 + 0.5 * jnp.tanh(vibration), 1000 * jnp.exp(-0.6 * heat - 0.2 * vibration**2)
    )


def planned_ages(network: eqx.nn.MLP, features: Array) -> Array:
    shape, scale = jax.vmap(network)(features).T
    life = fs.Weibull(2.0 + jax.nn.softplus(shape), 1000 * jnp.exp(scale))
    return fs.Replacement(life, COSTS).optimize().policy.age


def realised_cost(network: eqx.nn.MLP, features: Array) -> Array:
    """The mean logarithm of the assets' true cost rates under the network's plans."""
    world = fs.Replacement(true_life(features), COSTS)
    return jnp.log(world.evaluate(fs.AtAge(planned_ages(network, features))).cost_rate).mean()


def main() -> None:
    training, held_out = jax.random.normal(jax.random.key(0), (2, 128, 2))
    network = eqx.nn.MLP(2, 2, width_size=16, depth=1, activation=jnp.tanh, key=jax.random.key(1))
    optimiser = optax.adam(0.03)
    state = optimiser.init(eqx.filter(network, eqx.is_array))

    @eqx.filter_jit
    def step(network: eqx.nn.MLP, state: optax.OptState, features: Array) -> tuple:
        cost, gradient = eqx.filter_value_and_grad(realised_cost)(network, features)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(network, updates), state, cost

    least = jnp.log(fs.Replacement(true_life(held_out), COSTS).optimize().outcome.cost_rate).mean()
    for count in range(201):
        if count % 50 == 0:
            excess = jnp.expm1(step(network, state, held_out)[2] - least)
            print(
                f"step {count:3}: held-out assets cost {excess:.2%} more than with their true laws"
            )
        network, state, _ = step(network, state, training)


if __name__ == "__main__":
    main()
