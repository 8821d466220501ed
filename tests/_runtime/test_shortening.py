"""A shortened program gives the numbers of the one that was traced, in fewer equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from forestall._numerics.elementary import log
from forestall._numerics.special import one_minus_exp
from forestall._runtime.jaxprs import count_equations
from forestall._runtime.shortening import shortened


def size(function, *arguments):
    return count_equations(jax.make_jaxpr(function)(*arguments).jaxpr)


def wasteful(x):
    end = jnp.full((), jnp.inf)

    def step(state):
        return state[0] + 1, state[1] + jnp.where(end < jnp.inf, jnp.tan(x), jnp.sin(x))

    total = jax.lax.while_loop(lambda state: state[0] < 3, step, (0, 0 * x))[1]
    unused = jnp.cos(x)
    return total + jnp.exp(x) * jnp.exp(x) + jnp.where((end < 0) & (x > 0), unused, 1.0)


def test_values_and_slopes_stay():
    x = np.array([-1.0, 0.0, 0.7])
    values, slopes = jax.jvp(jax.vmap(shortened(wasteful)), (x,), (np.ones(3),))
    np.testing.assert_allclose(values, 3 * np.sin(x) + np.exp(2 * x) + 1, rtol=1e-14)
    np.testing.assert_allclose(slopes, 3 * np.cos(x) + 2 * np.exp(2 * x), rtol=1e-14)


@pytest.mark.runtime
def test_repeated_and_unused_work_goes():
    text = str(jax.make_jaxpr(shortened(wasteful))(1.0))
    assert [text.count(f"= {name} ") for name in ("exp", "sin", "cos", "tan")] == [1, 1, 0, 0]


def test_zeros_of_either_sign_stay_apart():
    assert shortened(lambda x: (x / 0.0, x / -0.0))(1.0) == (np.inf, -np.inf)


def test_side_effects_stay():
    seen = []

    def noisy(x):
        for _ in range(2):
            jax.debug.callback(seen.append, x)
        return x

    shortened(noisy)(1.0)
    jax.effects_barrier()
    assert seen == [1.0, 1.0]


@pytest.mark.parametrize(
    ("function", "truth"), [(log, np.log), (one_minus_exp, lambda x: -np.expm1(-x))]
)
@pytest.mark.parametrize("count", [4, 400])
def test_the_formulas_for_few_and_for_many_values_agree(function, truth, count):
    x = np.geomspace(1e-12, 30.0, count)
    np.testing.assert_allclose(jax.jit(function)(x), truth(x), rtol=2e-14)


@pytest.mark.runtime
def test_only_a_batch_takes_the_long_formula():
    assert 5 * size(log, np.ones(4)) < size(jax.vmap(log), np.ones((100, 4)))
