"""The sums that some versions of XLA get wrong come out right in the library's programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import forestall as fs
from forestall._runtime.programs import compiled

RANDOM = np.random.default_rng(0)
SUMS = {
    "seven axes": (lambda a, xp: (a * a).sum(3), RANDOM.random((3, 1, 2, 2, 8, 8, 8))),
    "broadcast": (lambda a, xp: xp.broadcast_to(a, (2, 1024, 1024)).sum(), np.ones((1024, 1))),
    "matrix product": (lambda a, xp: ((a @ xp.eye(3)) ** 2).sum(1), RANDOM.random((32769, 3))),
    "extremes": (lambda a, xp: (a * a).max(1) - (a * a).min(1), RANDOM.random((99, 99))),
}


@pytest.mark.parametrize("name", SUMS)
def test_repeated_calls_under_the_users_jit_equal_numpy(name):
    formula, values = SUMS[name]
    with jax.enable_x64(False):
        ours = jax.jit(compiled(lambda a: formula(a, jnp)))
        for _ in range(20):
            np.testing.assert_allclose(ours(values), formula(values, np), rtol=1e-5)


def test_the_users_own_sums_are_compiled_as_always():
    assert "negate" not in jax.jit(lambda a: a.sum()).lower(np.ones(5000)).as_text()


@pytest.mark.optimised
@pytest.mark.slow
def test_a_float32_search_of_proof_tests_repeats_the_plain_call():
    def least_cost(quality):
        valve = fs.Channel(fs.Exponential(quality * 4e5), coverage=0.85, test_cost=1200)
        sensor = fs.Channel(fs.Exponential(2e6), detected_rate=4.5e-6, repair_time=8, test_cost=150)
        groups = [fs.Voted(sensor, 2, 3, beta=0.1), fs.Voted(valve, 1, 2, beta=0.1)]
        space = fs.ProofTests(fs.OneOf([4380, 8760, 17520, 26280]), overhaul=131400)
        best = fs.SafetyFunction(groups).optimize(
            space, subject_to=fs.AtMost("unavailability", 6e-3)
        )
        return best.outcome.cost_rate

    with jax.enable_x64(False):
        qualities, call = jnp.array([0.8, 0.9, 1.0, 1.1]), jax.jit(jax.vmap(least_cost))
        expected = least_cost(qualities)
        assert np.isfinite(expected).all()
        np.testing.assert_allclose([call(qualities) for _ in range(4)], [expected] * 4, rtol=1e-5)
