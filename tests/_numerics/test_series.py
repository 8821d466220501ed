import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from forestall._numerics.series import sum_series


@jax.jit
@jax.vmap
def power_sum(power, keep, count, cut):
    def term(index):
        return jnp.where(index < cut, (1 + index) ** -power, 0.0)

    return sum_series(
        term,
        keep=keep,
        guide=lambda index: (term(index),),
        negligible=lambda index, last, total: last * index <= 1e-12 * total,
        count=count,
    )


def test_sums_match_closed_forms_and_direct_addition():
    index = np.arange(1_000_000.0)
    cases = [
        ((1.5, 1.0, np.inf, np.inf), special.zeta(1.5)),
        ((0.0, 0.9999, np.inf, np.inf), 1e4),
        ((0.5, 1.0, 123_457.0, np.inf), np.sum((1 + index[:123_457]) ** -0.5)),
        ((0.2, 0.99999, np.inf, 54_321.0), np.sum((0.99999**index / (1 + index) ** 0.2)[:54_321])),
        ((1.0, 0.0, np.inf, np.inf), 1.0),
        ((1.0, 0.5, 0.0, np.inf), 0.0),
    ]
    series = power_sum(*jnp.array([case for case, _ in cases]).T)
    assert series.converged.all()
    np.testing.assert_allclose(series.total, [value for _, value in cases], rtol=1e-10)


def test_a_divergent_or_nan_series_says_so():
    cases = jnp.array([[1.0, 1.0, np.inf, np.inf], [np.nan, 1.0, np.inf, np.inf]] * 3)
    assert not power_sum(*cases.T).converged.any()
