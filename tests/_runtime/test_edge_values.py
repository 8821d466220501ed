"""Each rule of the interpreter against XLA, at every pair of edge values and at drawn ones."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from forestall._runtime.interpreter import Budget, Routine, primitives

FLOATS = [0.0, -0.0, 0.5, -0.5, 1.0, -1.0, 1.5, -2.0, 2.5, 1e-30, -1e-30, 1e30, -1e30, 80.0]
FLOATS += [np.inf, -np.inf, np.nan, *np.random.default_rng(0).normal(0, 3, 5)]
INTEGERS = [0, 1, -1, 2, -3, 7, 31, 32, 40, 2**31 - 1, -(2**31)]

UNARY = "neg abs exp exp2 expm1 log log1p sqrt rsqrt cbrt sin cos tan sinh cosh tanh asin acos"
UNARY += " atan asinh atanh ceil floor round sign square logistic is_finite erf erfc"
BINARY = "add sub mul div rem max min lt le gt ge eq ne"


def floats(x, y):
    results = {name: getattr(lax, name)(x) for name in UNARY.split()}
    results |= {name: getattr(lax, name)(x, y) for name in [*BINARY.split(), "pow", "atan2"]}
    results |= {f"{name} 0": getattr(lax, name)(x, 0.0) for name in BINARY.split()}
    results |= {f"power {n}": lax.integer_pow(x, n) for n in (-3, -2, -1, 0, 2, 3, 4, 7)}
    results |= {f"to {kind}": x.astype(kind) for kind in ("bool", "int8", "int32", "uint32")}
    results |= {f.__name__: f(x) for f in (jnp.rint, jnp.log2, jnp.log10, jax.scipy.special.ndtri)}
    z = lax.complex(x, y)
    return results | {
        "clamp": (lax.clamp(x, y, 1.0), lax.clamp(-1.0, x, y)),
        "complex": (z.real, z.imag, z.conj().imag),
        "nextafter": lax.nextafter(x + 3, y),
        "polynomial": jnp.polyval(jnp.array([2.0, -1.0, 0.5]), x),
        "logaddexp": jnp.logaddexp(x, y),
        "frexp": (jnp.frexp(x), jnp.ldexp(x, 3)),
        "lgamma": 1 + lax.lgamma(x),  # XLA's is not exactly 0 at 1.
        "digamma": lax.digamma(jnp.where(x == 0, 1.0, x)),  # XLA's versions disagree at 0.
        "add_any": jax.grad(lambda x: (x * y + x).sum())(x),
        "sign of a zero": 1 / lax.sign(x),
    }


def integers(x, y):
    names = [*BINARY.split(), "shift_left", "shift_right_arithmetic", "shift_right_logical"]
    names += ["bitwise_and", "bitwise_or", "bitwise_xor"]
    results = {name: getattr(lax, name)(x, y) for name in names}
    results |= {name: getattr(lax, name)(x) for name in ("neg", "abs", "sign", "bitwise_not")}
    results |= {f"to {kind}": x.astype(kind) for kind in ("bool", "int8", "uint32", "float32")}
    return results | {"floor": (x // y, x % y), "power": x**3, "unsigned": x.astype("uint32") // 3}


def tables(x, y):
    rows, table = jnp.stack([x, y, y[::-1]], axis=1), jnp.sort(y[: len(FLOATS)])
    folds = (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.argsort, jnp.sort)
    results = {f.__name__: f(rows[:, :2], axis=1) for f in folds}
    results |= {f.__name__: f(rows, axis=1) for f in (lax.cummax, lax.cummin)}
    for side, method in itertools.product(("left", "right"), ("scan", "compare_all", "sort")):
        results[f"searchsorted {side} {method}"] = jnp.searchsorted(table, x, side, method=method)
    bands = [x < limit for limit in np.linspace(-3, 3, 70)]
    return results | {
        "select": jnp.select(bands, [y + k for k in range(70)], -1.0),
        "interp": jnp.interp(x, table[2:-3], table[2:-3] ** 2),
        "nonzero": jnp.flatnonzero(x > y, size=300, fill_value=-1),
        "take": [jnp.take(table, x.astype("int32"), mode=mode) for mode in ("fill", "clip")],
        "scatter": [getattr(table.at[x.astype("int32")], name)(y) for name in ("max", "min")],
    }


def pairs(values, dtype):
    return [np.array(column).astype(dtype) for column in zip(*itertools.product(values, values))]  # noqa: B905


@pytest.mark.parametrize(
    ("function", "dtype"),
    [*itertools.product([floats, tables], [np.float32, np.float64]), (integers, np.int32)],
)
def test_every_rule_gives_what_xla_gives(function, dtype):
    x, y = pairs(INTEGERS if dtype is np.int32 else FLOATS, dtype)
    wrong = {}
    with jax.enable_x64(dtype is np.float64), np.errstate(all="ignore"):
        compiled = jax.jit(function)
        found = Routine(compiled.trace(x, y).jaxpr).bind(Budget(np.inf))(x, y)
        for ours, (path, xlas) in zip(
            found, jax.tree.leaves_with_path(compiled(x, y)), strict=True
        ):
            assert (ours.shape, ours.dtype) == (xlas.shape, xlas.dtype), path
            rounding = 200 * np.finfo(xlas.dtype).eps if xlas.dtype.kind == "f" else 0
            # XLA rounds a subnormal result to zero.
            same = np.isclose(ours, xlas, rtol=rounding, atol=1e-37, equal_nan=True)
            if (rows := np.argwhere(~same)[:4, 0]).size:
                wrong[jax.tree_util.keystr(path)] = (x[rows], y[rows], ours[rows], xlas[rows])
    assert not wrong, "\n".join(map(str, wrong.items()))


def test_no_elementwise_rule_is_left_out():
    programs = [
        jax.make_jaxpr(function)(*pairs(INTEGERS, dtype))
        for function, dtype in ((floats, float), (tables, float), (integers, int))
    ]
    text = " ".join(map(str, programs)).replace("[", " ").split()
    # Older versions of JAX have no such operations, and newer ones hide the comparisons.
    by_version = {"log2", "polynomial", "one_minus_square", "fmuladd", "lt_to", "le_to"}
    assert set(primitives._ELEMENTWISE) - set(text) <= by_version
