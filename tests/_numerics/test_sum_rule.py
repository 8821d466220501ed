import jax.numpy as jnp
import numpy as np

from forestall._numerics.sum_rule import sum_rule


def test_geometric_sums_of_any_length():
    counts = np.array([0, 1, 7, 24, 25, 60, 96, 97, 130.5, 1e4, 1e12])
    rates = 30 / np.maximum(counts, 1)
    index, weights = sum_rule(jnp.asarray(counts), 24)
    sums = np.sum(weights * np.exp(-rates[:, None] * index), axis=1)
    np.testing.assert_allclose(sums, np.expm1(-rates * counts) / np.expm1(-rates), rtol=1e-11)
