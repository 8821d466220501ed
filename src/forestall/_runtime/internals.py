"""Everything that the library takes from JAX's unstable interfaces.

They only serve to save time. If one is missing, or if `FORESTALL_PLAIN_JAX=1` is set, `USABLE` is
false, and each of their users takes a way that needs nothing but `jax.jit` and its public kin.
"""

import importlib
import logging
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

_log = logging.getLogger("forestall")
_missing: list[str] = []


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        _missing.append(f"{module}.{name}")
        return None


def is_set(variable: str) -> bool:
    """Whether a switch in the environment is on."""
    return os.environ.get(variable, "0") not in ("", "0")


ClosedJaxpr = _find("jax.extend.core", "ClosedJaxpr")
Jaxpr = _find("jax.extend.core", "Jaxpr")
Literal = _find("jax.extend.core", "Literal")
Primitive = _find("jax.extend.core", "Primitive")
Var = _find("jax.extend.core", "Var")
jaxprs_in_params = _find("jax.extend.core", "jaxprs_in_params")
trace_state = _find("jax.extend.core", "get_opaque_trace_state")
eval_context = _find("jax.core", "eval_context")
eval_jaxpr = _find("jax.core", "eval_jaxpr")
current_source = _find("jax.extend.source_info_util", "current")
source_context = _find("jax.extend.source_info_util", "user_context")
dce_jaxpr = _find("jax.interpreters.partial_eval", "dce_jaxpr")
Zero = _find("jax.interpreters.ad", "Zero")
deflinear = _find("jax.interpreters.ad", "deflinear2")
derivative_rules = _find("jax.interpreters.ad", "primitive_jvps")
batching_rules = _find("jax.interpreters.batching", "primitive_batchers")
defvectorized = _find("jax.interpreters.batching", "defvectorized")
lower_function = _find("jax.interpreters.mlir", "lower_fun")
register_lowering = _find("jax.interpreters.mlir", "register_lowering")

USABLE = not _missing and not is_set("FORESTALL_PLAIN_JAX")


def attempt(function: Callable[..., T], *arguments: Any) -> T | None:
    """The result of a function that relies on these interfaces, or None after any surprise."""
    try:
        return function(*arguments) if USABLE else None
    except Exception as error:
        _log.debug("falling back on plain JAX after %s: %s", type(error).__name__, str(error))
        return None


def is_known_jax() -> bool:
    """Whether the code that takes programs apart was tested with this version of JAX."""
    return USABLE and (0, 10) <= jax.__version_info__[:2] <= (0, 12)
