import jax
import jax.numpy as jnp
import numpy as np

from forestall._numerics.quadrature import integrate
from forestall._numerics.roots import find_root, follow_root


def test_each_component_converges_and_a_divergent_one_is_reported():
    @jax.jit
    def integral(power):
        def function(x):
            return jnp.stack([x**power, 1e-30 * jnp.abs(x - 0.3), jnp.exp(-200 * x)], axis=-1)

        return integrate(function, jnp.array([0.0, 1.0]), panels=128)

    value, converged = integral(-0.5)
    assert converged
    np.testing.assert_allclose(value, [2, 0.29e-30, 1 / 200], 1e-8)
    assert not integral(-1.0).converged
    assert not integral(np.nan).converged


def test_derivatives_reach_the_edges_and_the_closure():
    def area(point):
        jump, rate = point
        edges = jnp.stack([0.0, jump, 3.0])
        return integrate(lambda x: jnp.where(x < jump, jnp.exp(rate * x), 0.0), edges).value

    point = np.array([1.2, 0.7])
    expected = jax.hessian(lambda point: jnp.expm1(point[0] * point[1]) / point[1])
    np.testing.assert_allclose(jax.jit(jax.hessian(area))(point), jax.jit(expected)(point))


def test_roots_of_any_size_and_missing_roots():
    target = np.array([1e-150, -3.0, 0.0, 1e150, np.nan])
    roots = jax.jit(lambda y: find_root(lambda x: jnp.arcsinh(x) - jnp.arcsinh(y), -np.inf, np.inf))
    np.testing.assert_allclose(roots(target), target, 1e-12, atol=1e-300)
    bounded = jax.jit(lambda y: find_root(lambda x: jnp.tanh(x) - y, 0.0, np.inf))
    np.testing.assert_allclose(bounded(np.array([-1, 0.5, 2])), [0, np.arctanh(0.5), np.inf])


def test_a_root_has_second_derivatives():
    curvature = jax.grad(jax.grad(lambda y: find_root(lambda x: x**3 - y, 0.0, np.inf)))
    np.testing.assert_allclose(jax.jit(curvature)(8.0), -2 / 9 * 8 ** (-5 / 3))


def test_a_slope_of_nan_gives_a_derivative_of_nan_except_on_a_bound():
    def line(x, y):
        # The second term is 0, and its slope is 0 times infinity.
        return x - y + 0 * jnp.sqrt(0 * x)

    def roots(y):
        followed = follow_root(lambda x: line(x, y[0]), lambda _: jnp.ones(()), jnp.ones(()))
        return followed + find_root(lambda x: line(x, y[1:]), 0.0, 2.0).sum()

    y = np.array([1.0, 1.0, -1.0, 3.0])
    np.testing.assert_array_equal(jax.jit(jax.grad(roots))(y), [np.nan, np.nan, 0, 0])
    assert np.isnan(jax.jit(jax.jacfwd(roots))(y)[0])
