"""Derivatives through loops of unknown length, for few parameters and for many."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from forestall._runtime.jacobians import any_mode


def series(ratios, gate):
    """The sum of 1 / (1 - ratio), by nested loops that end when their terms are negligible."""

    def geometric(ratio):
        step = lambda state: (state[0] + state[1], state[1] * ratio)  # noqa: E731
        return jax.lax.while_loop(lambda state: state[1] > 1e-18, step, (0.0, 1.0))[0]

    def add(state):
        return state[0] + 1, state[1] + jax.vmap(geometric)(ratios.reshape(2, -1)[state[0]]).sum()

    total = jax.lax.while_loop(lambda state: state[0] < 2, add, (0, 0.0))[1]
    # At a gate of 0, reverse mode alone makes NaN of the unused branch.
    return total + jnp.where(gate > 0, jnp.sqrt(gate), 3 * gate)


@pytest.mark.parametrize("size", [4, 40])
def test_gradients_and_hessians_of_a_batch_match_the_closed_form(size):
    ratios = np.random.default_rng(0).uniform(0.1, 0.6, (2, size))
    gradient = jax.vmap(jax.grad(lambda *at: any_mode(series, *at), (0, 1)))
    slopes, gates = jax.jit(gradient)(ratios, np.array([0.0, 4.0]))
    np.testing.assert_allclose(slopes, (1 - ratios) ** -2, rtol=1e-12)
    np.testing.assert_allclose(gates, [3.0, 0.25], rtol=1e-12)
    hessian = jax.jit(jax.hessian(lambda ratios: any_mode(series, ratios, 1.0)))(ratios[0])
    np.testing.assert_allclose(hessian, np.diag(2 * (1 - ratios[0]) ** -3), rtol=1e-10)


def test_many_parameters_get_no_tangent_each_and_no_callback():
    gradient = jax.grad(lambda ratios: any_mode(series, ratios, jnp.ones(())))
    program = str(jax.make_jaxpr(gradient)(np.full(1000, 0.5)))
    sizes = [np.prod(eval(shape)) for shape in re.findall(r"f64(\[[\d,]+\])", program)]
    assert max(sizes) < 20 * 1000 and "callback" not in program
