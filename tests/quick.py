"""Compilation for tests that call a large function once: slower code, sooner."""

import functools

import jax


@functools.cache
def _options():
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(abs, compiler_options=options)(1.0)
    except jax.errors.JaxRuntimeError:
        # Newer versions of XLA have only the fusion emitters.
        del options["xla_cpu_use_fusion_emitters"]
    return options


def quick_jit(function):
    return jax.jit(function, compiler_options=_options())
