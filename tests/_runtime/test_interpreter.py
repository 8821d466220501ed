"""The NumPy interpreter gives what XLA gives, primitive by primitive."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from forestall._runtime.interpreter import Budget, GaveUp, Routine

EDGES = np.array([0.0, -0.0, 0.5, -2.5, 3.5, 1e30, -1e30, np.inf, -np.inf, np.nan, 1.0, 0.3])
BLOCK = np.random.default_rng(0).normal(size=(3, 4, 5))
INDICES = np.array([[2, -7], [0, 9], [2, 1]])


def elementwise(x):
    y, n = x[::-1], jnp.arange(-6, 6)
    unary = (jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt, lax.rsqrt, jnp.tanh, jnp.arcsinh)
    unary += (jnp.sign, jnp.floor, jnp.ceil, jnp.round, lax.round, lax.erfc, lax.logistic)
    return (
        [function(x) for function in unary],
        [function(x, y) for function in (jnp.maximum, jnp.minimum, jnp.divide, lax.rem, jnp.less)],
        (x**2, x**3, x**-2, jnp.abs(x) ** y, jnp.abs(x) ** n, lax.clamp(-1.0, x, 1.0)),
        (x.astype(jnp.int32), x.astype(int), x.astype(bool), n // 4, lax.div(n, 4), n % 5, n >> 1),
        (lax.select_n(n % 3, x, y, x * y), jnp.where(x[2] > 0, x, 2.0), jnp.logaddexp(x, y)),
    )


def folds(x):
    ties = jnp.round(BLOCK.astype(x.dtype) * x[10])
    return (
        (x.max(), x.argmax(), x.argmin(), jnp.sort(x), jnp.argsort(x), jnp.nanmin(x), x[:0].sum()),
        (ties.sum((0, 2)), ties.prod(1), (ties > 0).all(2), (ties > 0).max(0), ties.argmax(1)),
        (lax.cumsum(ties, 1, reverse=True), lax.cummax(ties, 2), lax.cumprod(ties, 0)),
        lax.sort((ties, ties[::-1], BLOCK.astype(x.dtype) * x[2]), 1, num_keys=2),
    )


def layout(x):
    block, start = BLOCK.astype(x.dtype) * x[2], x[4].astype(int)
    return (
        lax.pad(block, x[3], [(1, -1, 0), (-2, 2, 1), (0, 0, 2)]),
        (block[::-1, 1::2].T, jnp.tile(block, (2, 1, 1)), jnp.split(block, [1, 3], 2)),
        (jnp.stack([block, -block], 2), jnp.unstack(block, axis=1), jnp.diag(block[0, :, :4])),
        lax.dynamic_slice(block, (start, start, 0), (2, 2, 3)),
        lax.dynamic_update_slice(block, block[:2, :2], (start, 1, 0)),
        jnp.einsum("bij,bkj->kbi", block, block[:, :2]),
        jnp.linalg.solve(block[:, :, :4], block[:, :, 4:]),
        jnp.abs(jnp.exp(lax.complex(block, block[::-1])).sum(0).conj() / (1 + 2j)),
    )


def indexing(x):
    block, at = BLOCK.astype(x.dtype) * x[2], INDICES.astype(np.int32) * x[10].astype(int)
    modes = ("fill", "clip")
    return (
        [block.at[at].get(mode=mode) for mode in modes],
        [block.at[:, at[:, 1], 1:4].add(block[:, :3, :3], mode=mode) for mode in modes],
        (block.at[1, at[:2, 0]].set(7.0), block.at[at[:, 0], :, at[:, 1]].max(0.1)),
        jax.vmap(lambda rows, at: (rows[at], rows.at[at].mul(2.0)))(block, at),
        jax.vmap(lambda rows, at: lax.dynamic_slice(rows, at, (2, 3)))(block, at),
        jax.grad(lambda block: block[at[:, 0], 1].sum())(block),
    )


def control(x):
    def halvings(y):
        return lax.while_loop(lambda s: s[1][0] > x[11], lambda s: (s[0] + 1, s[1] / 2), (0, y))

    starts = jnp.abs(BLOCK[0].astype(x.dtype)) * 20
    return (
        (halvings(starts[0]), jax.vmap(halvings)(starts), halvings(starts[0] * x[0])),
        lax.scan(lambda c, row: (c * x[2] + row, (c, x[3])), starts[0], starts, reverse=True),
        [lax.switch(x[i].astype(int), [jnp.sin, jnp.cos, jnp.exp], starts) for i in (0, 4, 10)],
    )


def interpret(function, *arguments, budget=np.inf):
    with np.errstate(all="ignore"):
        return Routine(jax.make_jaxpr(function)(*arguments)).bind(Budget(budget))(*arguments)


@pytest.mark.parametrize("function", [elementwise, folds, layout, indexing, control])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_values_shapes_and_types_are_xlas(function, dtype):
    with jax.enable_x64(dtype is np.float64):
        x = EDGES.astype(dtype)
        expected = jax.tree.leaves_with_path(jax.jit(function)(x))
        for found, (path, value) in zip(interpret(function, x), expected, strict=True):
            rounding, name = 200 * np.finfo(dtype).eps, jax.tree_util.keystr(path)
            assert (found.shape, found.dtype) == (value.shape, value.dtype), name
            np.testing.assert_allclose(found, value, rtol=rounding, atol=1e-37, err_msg=name)


def test_a_guard_takes_a_subnormal_number_for_zero():
    def reciprocal(x):
        return jnp.where(jnp.exp(x) > 0, 1 / jnp.exp(x), 0.0)

    assert interpret(reciprocal, np.float64(-720.0)) == [jax.jit(reciprocal)(-720.0)] == [0]


def test_it_gives_up_on_unknown_primitives_side_effects_and_long_work():
    with pytest.raises(GaveUp, match="fft"):
        interpret(jnp.fft.fft, EDGES)
    with pytest.raises(GaveUp, match="side effects"):
        interpret(lambda x: jax.debug.print("{}", x), EDGES)
    with pytest.raises(GaveUp, match="work"):
        interpret(lambda x: lax.while_loop(lambda x: x > 0, jnp.sqrt, x), EDGES[2], budget=1e-3)
