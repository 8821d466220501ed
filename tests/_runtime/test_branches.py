"""A branch that is rarely needed has right derivatives, and is not run where it is not needed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from forestall._runtime.derivatives import when
from forestall._runtime.jacobians import any_mode


def rarely(x):
    return when(x[0] > 0, lambda: jnp.tan(x).sum(), x.sum())


@pytest.mark.parametrize("size", [2, 40])
def test_the_gradient_is_that_of_the_branch_taken(size):
    x = np.linspace(0.1, 1.0, size) * np.array([[1.0], [-1.0]])
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: any_mode(rarely, x))))(x)
    np.testing.assert_allclose(slopes, [np.cos(x[0]) ** -2, np.ones(size)], rtol=1e-12)


def test_the_compiler_leaves_the_branch_within_its_loop():
    lowered = jax.jit(jax.vmap(rarely)).lower(np.ones((8, 500)))
    program = lowered.compile({"xla_disable_hlo_passes": "fusion"}).as_text()
    assert " tan(" in program and " tan(" not in program[program.index("ENTRY") :]
