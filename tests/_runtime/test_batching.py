import jax
import jax.numpy as jnp
import numpy as np

from forestall._numerics.elementary import log
from forestall._runtime.batching import map_batch
from forestall._runtime.jacobians import any_mode


def test_chunks_sorted_by_effort_come_back_in_order():
    x, y = np.random.default_rng(0).uniform(size=(2, 140_001))

    def total(x):
        product = map_batch(
            jnp.multiply, x, y, chunk=97, effort=lambda x, y: (x * 16383).astype(int)
        )
        return product.sum(), product

    slopes, product = jax.jit(jax.grad(total, has_aux=True))(x)
    np.testing.assert_array_equal(product, x * y)
    np.testing.assert_array_equal(slopes, y)


def test_a_loop_of_unknown_length_has_reverse_derivatives_of_any_order():
    def power(x, n):
        return jax.lax.while_loop(lambda s: s[0] < n, lambda s: (s[0] + 1, s[1] * x), (0, 1.0))[1]

    third = jax.grad(jax.grad(jax.grad(lambda x: any_mode(power, x, jnp.int32(5)))))
    assert jax.jit(third)(2.0) == 240


def test_the_vectorised_logarithm_matches_numpy():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 999), 1 + np.linspace(-0.3, 0.5, 999)])
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=5e-16)
    edges = jax.jit(log)(np.array([0, np.inf, -1, np.nan]))
    np.testing.assert_array_equal(edges, [-np.inf, np.inf, np.nan, np.nan])
