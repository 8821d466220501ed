"""Train a network that maps sensor features to a life law, on the cost of the plans it leads to.

The gradient runs through `optimize`. The assets and their features are simulated.

This network starts by predicting a falling hazard, for which `optimize` says `DO_NOTHING`. The age
is then infinite and has no gradient, so training on cost alone stalls. The remedy is to count such
plans, and to give their assets a loss that does have a gradient: the likelihood of a recorded life.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array

import forestall as fs

jax.config.update("jax_enable_x64", True)

COSTS = fs.Costs(preventive=1.0, failure=8.0)
# A plan that replaces fewer units than this is as good as none, and has almost no gradient either.
FEW_REPLACED = 0.01


def true_life(features: Array) -> fs.Weibull:
    heat, vibration = features.T
    return fs.Weibull(
        3.0 + 0.5 * jnp.tanh(vibration), 1000 * jnp.exp(-0.6 * heat - 0.2 * vibration**2)
    )


def predicted_life(network: eqx.nn.MLP, features: Array) -> fs.Weibull:
    shape, scale = jax.vmap(network)(features).T
    return fs.Weibull(0.2 + jax.nn.softplus(shape - 1), 1000 * jnp.exp(scale))


def loss(network: eqx.nn.MLP, features: Array, lives: Array, remedy: Array) -> tuple[Array, tuple]:
    """The mean logarithm of the true cost rates under the network's plans, plus the remedy."""
    life = predicted_life(network, features)
    best = fs.Replacement(life, COSTS).optimize()
    world = fs.Replacement(true_life(features), COSTS)
    cost = jnp.log(world.evaluate(best.policy).cost_rate).mean()
    idle = (best.status == fs.Status.DO_NOTHING) | (life.sf(best.policy.age) < FEW_REPLACED)
    misfit = jnp.where(idle, -life.logpdf(lives), 0.0).mean()
    return cost + remedy * misfit, (cost, idle.sum())


def main() -> None:
    training, held_out = jax.random.normal(jax.random.key(0), (2, 128, 2))
    lives = true_life(training).sample(jax.random.key(2))
    network = eqx.nn.MLP(2, 2, width_size=16, depth=1, activation=jnp.tanh, key=jax.random.key(1))
    optimiser = optax.adam(0.03)
    state = optimiser.init(eqx.filter(network, eqx.is_array))

    @eqx.filter_jit
    def step(network: eqx.nn.MLP, state: optax.OptState, features: Array, remedy: Array) -> tuple:
        gradient, report = eqx.filter_grad(loss, has_aux=True)(network, features, lives, remedy)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(network, updates), state, report

    least = jnp.log(fs.Replacement(true_life(held_out), COSTS).optimize().outcome.cost_rate).mean()
    for count in range(226):
        remedy = jnp.asarray(float(count >= 25))
        if count % 25 == 0:
            cost, idle = step(network, state, held_out, remedy)[2]
            print(
                f"step {count:3}: {idle:3} held-out assets have no plan, and all cost "
                f"{jnp.expm1(cost - least):.2%} more than with their true laws"
            )
        if count == 25:
            print("cost alone has stalled, so the remedy is switched on")
        network, state, _ = step(network, state, training, remedy)


if __name__ == "__main__":
    main()
