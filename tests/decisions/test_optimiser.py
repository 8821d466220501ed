import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from toy import toy

import forestall as fs

close = np.testing.assert_allclose


def even_spacing(count, inspection=1.0):
    """The toy's best cost rate and replacement age with `count` inspections."""

    def rate(end):
        return (inspection * count + 0.25 * end**2 / (count + 1) + 30 + end**3 / 1000) / end

    best = minimize_scalar(rate, bracket=(1, 20), tol=1e-12)
    return best.fun, best.x


def test_each_element_of_a_batch_gets_its_own_kind_of_optimum():
    model = toy(inspection=[1, 1e-3, 1e3, 1], never=[1e3, 1e3, 1e3, 0.9])
    space = fs.Periodic(fs.Between(0.5, 20))
    best = model.optimize(space)
    assert list(best.status.name) == ["OPTIMAL", "ON_BOUND", "ON_BOUND", "DO_NOTHING"]
    close(best.policy.interval, [2, 0.5, 20, np.inf], rtol=1e-9)
    close(best.outcome.cost_rate[np.array([0, 3])], [1, 0.9])
    close(model.optimize(space, allow_never=False).policy.interval[3], 2, rtol=1e-9)


def test_the_global_minimum_of_a_wavy_objective_is_found():
    def wavy(outcome):
        return 3 + outcome.cost_rate / 20 + jnp.cos(7 * jnp.log(outcome.cycle_length))

    model = toy(inspection=np.geomspace(0.01, 100, 20)[:, None])
    best = model.optimize(objective=wavy, allow_never=False)
    grid = wavy(model.evaluate(fs.Periodic(np.geomspace(0.01, 100, 5000))))
    assert (wavy(best.outcome)[:, 0] <= grid.min(axis=1)).all()


def test_constraints_bind_and_are_differentiable():
    def interval(limit, inspection):
        best = toy(inspection=inspection).optimize(subject_to=fs.AtMost("p_failure", limit))
        return best.policy.interval, best

    solve = jax.jit(jax.vmap(jax.grad(interval, (0, 1), has_aux=True), (0, None)))
    (by_limit, by_cost), best = solve(jnp.array([0.01, 0.5, -1e-9]), 1.0)
    assert list(best.status.name) == ["CONSTRAINED", "OPTIMAL", "INFEASIBLE"]
    assert best.outcome.p_failure[0] <= 0.01
    close(best.policy.interval, [1, 2, np.nan], rtol=1e-8)
    close(by_limit[:2], [50, 0], atol=1e-6)
    close(by_cost[:2], [0, 1], atol=1e-6)


def test_a_default_range_widens_either_way_and_stays_differentiable():
    def interval(limit, inspection):
        model = toy(inspection=inspection, never=1e30)
        best = model.optimize(subject_to=fs.AtMost("p_failure", limit))
        return best.policy.interval, best

    limits, prices = np.array([1e30, 1e30, 1e-22, 1e-70]), np.array([1e-20, 1e20, 1, 1])
    solve = jax.jit(jax.vmap(jax.grad(interval, (0, 1), has_aux=True)))
    (by_limit, by_price), best = solve(limits, prices)
    # The last limit can be met, but only beyond the widest range.
    assert list(best.status.name) == ["OPTIMAL", "OPTIMAL", "CONSTRAINED", "NOT_CONVERGED"]
    close(best.policy.interval[:3], [2e-10, 2e10, 1e-10], rtol=1e-6)
    close([*by_price[:2], by_limit[2]], [1e10, 1e-10, 5e11], rtol=1e-5)


def test_second_derivatives_of_an_optimum():
    def interval(inspection):
        return toy(inspection=inspection).optimize().policy.interval

    close(jax.jit(jax.hessian(interval))(4.0), -0.5 * 4**-1.5, rtol=1e-6)


def test_listed_values_alone_and_beside_a_range():
    best = toy().optimize(fs.Periodic(fs.OneOf([0.5, 1.5, 3, 7])))
    assert best.policy.interval == 1.5
    assert best.status == fs.Status.OPTIMAL
    best = toy().optimize(fs.Periodic(fs.OneOf([1, 2.2, 5]), fs.Between(3, 80)))
    grid = toy().evaluate(fs.Periodic([[1], [2.2], [5]], np.arange(3000, 80_000) / 1000)).cost_rate
    close(best.outcome.cost_rate, grid.min(), rtol=1e-8)


def test_interval_and_replacement_age_together_find_the_best_count():
    inspection = np.array([0.05, 0.3, 1, 4])
    best = toy(inspection=inspection).optimize(fs.Periodic(fs.Between(0.1, 50), fs.Between(1, 200)))
    for i, price in enumerate(inspection):
        rate, end = min(even_spacing(count, price) for count in range(100))
        close(best.outcome.cost_rate[i], rate, rtol=1e-8)
        close(best.policy.replace_at[i], end, rtol=1e-5)


def test_thirty_free_times_and_a_range_of_counts():
    best = toy().optimize(fs.AnySchedule(30))
    end = even_spacing(30)[1]
    close(
        np.append(best.policy.times, best.policy.replace_at), end * np.arange(1, 32) / 31, rtol=1e-5
    )

    best = toy(inspection=[20, 1, 1e3]).optimize(fs.AnySchedule(range(6)))
    assert list(best.status.name) == ["OPTIMAL", "ON_BOUND", "DO_NOTHING"]
    close(
        best.outcome.cost_rate[0], min(even_spacing(count, 20) for count in range(6))[0], rtol=1e-8
    )
    assert list(np.isfinite(best.policy.times).sum(axis=1)[1:]) == [5, 0]


def test_float32_finds_the_optimum():
    with jax.enable_x64(False):
        best = toy().optimize(fs.Periodic(fs.Between(0.1, 50), fs.Between(1, 200)))
    rate, end = min(even_spacing(count) for count in range(100))
    close([best.outcome.cost_rate, best.policy.replace_at], [rate, end], rtol=1e-3)


def test_a_bad_element_leaves_shared_gradients_finite():
    def total(rate, failure):
        return jnp.nansum(toy(rate, failure=failure).evaluate(fs.Periodic(2.0)).cost_rate)

    own, shared = jax.jit(jax.grad(total, (0, 1)))(jnp.array([0.01, jnp.nan]), 25.0)
    close(own, [50, np.nan])
    close(shared, 0.02)


def test_misuse_is_explained():
    with pytest.raises(ValueError, match="nothing to search"):
        toy().optimize(fs.Periodic(3))
    with pytest.raises(TypeError, match="pass it to optimize"):
        toy().evaluate(fs.Periodic(fs.Between(1, 2)))
    with pytest.raises(TypeError, match="AtMost"):
        toy().optimize(subject_to=lambda outcome: outcome.p_failure <= 0.01)
    with pytest.raises(ValueError, match="no outcome is named 'risk'"):
        toy().optimize(subject_to=fs.AtMost("risk", 0.01))
    with pytest.raises(ValueError, match=r"rate \(2,\), interval \(3,\)"):
        toy([1, 2]).evaluate(fs.Periodic([1, 2, 3]))


def test_results_print_and_feed_a_data_frame():
    outcome = toy().evaluate(fs.Periodic([[1.0], [2.0]]))
    assert "cost_rate     [[1.25], [1]]" in str(outcome)
    columns = outcome.to_dict()
    assert list(columns["status"]) == ["OK", "OK"]
    close(columns["cost_rate"], [1.25, 1])


def test_a_shared_policy_has_a_derivative_across_a_batch_of_models():
    def rates(interval):
        return toy([0.01, 0.04]).evaluate(fs.Periodic(interval)).cost_rate

    close(jax.jit(jax.jacfwd(rates))(1.0), [-0.75, 0], atol=1e-12)
    close(jax.jit(jax.jacrev(rates))(1.0), [-0.75, 0], atol=1e-12)


def test_rounding_in_a_constraint_leaves_the_optimum_on_its_safe_side():
    def rounded(outcome):
        noise = jax.lax.stop_gradient(jax.numpy.sin(1e9 * outcome.p_failure))
        return outcome.p_failure * (1 + 5e-5 * noise)

    limits = np.linspace(0.005, 0.03, 16)
    with jax.enable_x64(False):
        best = toy().optimize(subject_to=fs.AtMost(rounded, limits))
        assert set(best.status.name) == {"CONSTRAINED"}
    np.testing.assert_allclose(best.policy.interval, np.sqrt(limits / 0.01), rtol=3e-4)
