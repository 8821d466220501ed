"""Keep the library's sums away from a part of XLA that gets them wrong.

From JAX 0.10.2 until 0.12, XLA hands a large sum on the CPU to the YNNPACK library, together with
the operations that feed it. A sum of products with seven or more axes then reads stray memory or
crashes, a sum of a broadcast array races between threads, and a long sum after a matrix product
comes out wrong. The user's `vmap` and `grad` add axes and sums, so no formula is safe as written.

XLA only hands over a reduction whose step is a bare addition, maximum or minimum. So the library's
own are compiled with an equal step that it does not recognise. Other code is compiled as always.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._base.input_warnings import PACKAGE

_FIRST_FAULTY, _FIRST_MENDED = (0, 10, 2), (0, 12, 0)


def guard_reductions() -> None:
    """Change how the library's reductions are compiled, in the versions of JAX that need it."""
    if _FIRST_FAULTY <= jax.__version_info__[:3] < _FIRST_MENDED:
        with contextlib.suppress(ImportError, AttributeError, KeyError):
            _register()


def _register() -> None:
    # Private names are safe here, since these versions are past.
    from jax._src.interpreters import mlir

    hlo: Any = vars(mlir)["hlo"]
    steps = {
        jax.lax.reduce_sum_p: lambda a, b: hlo.subtract(a, hlo.negate(b)),
        jax.lax.reduce_max_p: lambda a, b: hlo.negate(hlo.minimum(hlo.negate(a), hlo.negate(b))),
        jax.lax.reduce_min_p: lambda a, b: hlo.negate(hlo.maximum(hlo.negate(a), hlo.negate(b))),
    }
    for primitive, step in steps.items():
        usual: Any = mlir._lowerings[primitive].rule
        guarded = functools.partial(usual.func, step, *usual.args[1:])
        rule = functools.partial(_lower, usual, guarded)
        mlir.register_lowering(primitive, rule, platform="cpu", cacheable=False)


def _lower(
    usual: Callable[..., Any], guarded: Callable[..., Any], context: Any, x: Any, **params: Any
) -> Any:
    is_float = jnp.issubdtype(context.avals_in[0].dtype, jnp.floating)
    # XLA can only add the shares of several devices with a step that it recognises.
    is_spread = getattr(context.module_context.axis_context, "num_devices", 1) > 1
    is_guarded = is_float and not is_spread and _is_ours(context.traceback)
    return (guarded if is_guarded else usual)(context, x, **params)


def _is_ours(traceback: Any) -> bool:
    """Whether an operation was traced from the library's code."""
    codes = traceback.raw_frames()[0] if traceback else ()
    return any(code.co_filename.startswith(PACKAGE + os.sep) for code in codes)
