"""Run the chunks of a large batch on all the cores.

XLA runs a loop over chunks on one core. So a program is cut at each such loop, and threads call the
loop's compiled code on a share of the chunks each. The shares depend on the shapes alone, and so
the results do not depend on the number of cores.
"""

import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .internals import Jaxpr, Literal, Var, dce_jaxpr, eval_jaxpr
from .jaxprs import count_equations, scan_counts

# Shares enough to keep many cores busy, though some chunks take longer than others.
_MOST_SHARES = 64
# A share's chunks times their equations: about a millisecond, which dwarfs the cost of a call.
_LEAST_WORK = 1500
_LEAST_SHARES = 3
# The threads fill the cores, so XLA's own only get in their way. Wide vectors are used if present.
_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
}

# From the values of the variables so far, those of further ones.
Stage = Callable[[dict[Any, Any]], dict[Any, Any]]


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threaded(closed: Any, name: str) -> Callable[[list[Any]], list[Any]] | None:
    """The program as a function of its inputs, or None if it has no loop worth sharing."""
    if closed.jaxpr.effects or not any(map(_share_length, closed.jaxpr.eqns)):
        return None
    whole = closed.jaxpr
    inputs = [*whole.constvars, *whole.invars]
    jaxpr = Jaxpr([], inputs, whole.outvars, whole.eqns, debug_info=_unnamed(whole))
    jaxpr, _ = dce_jaxpr(jaxpr, [True] * len(whole.outvars), instantiate=True)
    constants = dict(zip(jaxpr.invars, closed.consts, strict=False))

    stages: list[tuple[Stage, dict[Any, None]]] = []
    done = 0
    for _, group in itertools.groupby(jaxpr.eqns, lambda step: _share_length(step) and id(step)):
        steps = list(group)
        done += len(steps)
        later = (var for step in jaxpr.eqns[done:] for var in step.invars)
        needed = _variables([*jaxpr.outvars, *later])
        if _share_length(steps[0]):
            stages.append((_shared_loop(steps[0], constants, name), needed))
        else:
            stages.append((_plain(steps, needed, constants, jaxpr), needed))

    def run(arguments: list[Any]) -> list[Any]:
        values = constants | dict(zip(jaxpr.invars[len(constants) :], arguments, strict=True))
        for stage, needed in stages:
            values = {var: x for var, x in (values | stage(values)).items() if var in needed}
        return [jax.device_put(_read(var, values)) for var in jaxpr.outvars]

    return run


def _share_length(step: Any) -> int:
    """How many chunks make a share of a `lax.map`. It is 0 for any other step, or a short one."""
    if step.primitive.name != "scan" or scan_counts(step)[1]:
        return 0
    chunks, equations = step.params["length"], count_equations(step.params["jaxpr"].jaxpr)
    length = max(-(-chunks // _MOST_SHARES), -(-_LEAST_WORK // max(equations, 1)))
    return length if chunks >= _LEAST_SHARES * length else 0


def _read(var: Any, values: dict[Any, Any]) -> Any:
    return values[var] if isinstance(var, Var) else np.asarray(var.val, var.aval.dtype)


def _variables(atoms: Any) -> dict[Any, None]:
    return dict.fromkeys(var for var in atoms if not isinstance(var, Literal))


def _unnamed(jaxpr: Any) -> Any:
    return jaxpr.debug_info.with_unknown_names()


def _plain(steps: list[Any], needed: Any, constants: dict[Any, Any], whole: Any) -> Stage:
    made = _variables(var for step in steps for var in step.outvars)
    reads = [var for var in _variables(v for step in steps for v in step.invars) if var not in made]
    writes = [var for var in needed if var in made]
    jaxpr = Jaxpr([], reads, writes, steps, debug_info=_unnamed(whole))

    @jax.jit
    def part(given: list[Any]) -> list[Any]:
        known = (constants.get(var, x) for var, x in zip(reads, given, strict=True))
        return eval_jaxpr(jaxpr, [], *known)

    def stage(values: dict[Any, Any]) -> dict[Any, Any]:
        given = [None if var in constants else values[var] for var in reads]
        return dict(zip(writes, part(given), strict=True))

    return stage


def _compile(lowered: Any) -> Any:
    try:
        return lowered.compile(_OPTIONS)
    except jax.errors.JaxRuntimeError:  # XLA renames its options from time to time.
        return lowered.compile()


def _shared_loop(step: Any, constants: dict[Any, Any], name: str) -> Stage:
    body, chunks, length = step.params["jaxpr"], step.params["length"], _share_length(step)
    fixed = scan_counts(step)[0]
    is_known = [isinstance(var, Literal) or var in constants for var in step.invars]

    def share(given: list[Any], first: Any) -> list[Any]:
        pairs = zip(step.invars, given, strict=True)
        inputs = [_read(var, constants) if x is None else x for var, x in pairs]
        # A last share that would reach past the end moves back, and repeats some chunks.
        rows = [jax.lax.dynamic_slice_in_dim(x, first, length) for x in inputs[fixed:]]
        return jax.lax.map(
            lambda row: eval_jaxpr(body.jaxpr, body.consts, *inputs[:fixed], *row), rows
        )

    @jax.jit
    def join(shares: list[list[Any]]) -> list[Any]:
        columns = zip(*shares, strict=True)
        return [jnp.concatenate([*head, last[-chunks % length :]]) for *head, last in columns]

    share.__name__ = name
    jitted, starts = jax.jit(share), np.arange(0, chunks, length, dtype=np.int32)
    executable: Any = None

    def stage(values: dict[Any, Any]) -> dict[Any, Any]:
        nonlocal executable
        pairs = zip(step.invars, is_known, strict=True)
        given = [None if known else jax.device_put(values[var]) for var, known in pairs]
        executable = executable or _compile(jitted.lower(given, starts[0]))
        # A thread does not inherit a precision that is set for a block of code.
        is_double = jnp.result_type(float) == np.float64

        def run(first: Any) -> list[Any]:
            with jax.enable_x64(is_double):
                return jax.block_until_ready(executable(given, first))

        with ThreadPoolExecutor(min(cores(), len(starts))) as pool:
            return dict(zip(step.outvars, join(list(pool.map(run, starts))), strict=True))

    return stage
