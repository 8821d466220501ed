"""Reverse mode through loops of unknown length, by checkpointing (Stumm and Walther 2010)."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from .internals import jaxprs_in_params
from .jaxprs import bind, run_jaxpr

# States of a loop that are kept for the way back. A longer loop repeats some of its steps.
_CHECKPOINTS = 12


def reversible(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of arrays, whose `while_loop`s `jax.vjp` can differentiate."""

    def call(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.structure(shapes).unflatten(_run(closed, *jax.tree.leaves(arguments)))

    return call


def _run(closed: Any, *arguments: Any) -> list[Any]:
    return run_jaxpr(closed, arguments, _apply)


def _apply(step: Any, given: list[Any]) -> list[Any]:
    if step.primitive.name == "while":
        return _loop(step.params, given)
    return _run(step.params["jaxpr"], *given) if _has_loop(step) else bind(step, given)


def _has_loop(step: Any) -> bool:
    """A loop behind a derivative rule of its own does not count."""
    name, inner = step.primitive.name, jaxprs_in_params(step.params)
    return name == "while" or (name == "jit" and any(_has_loop(s) for j in inner for s in j.eqns))


def _loop(params: dict[str, Any], given: list[Any]) -> list[Any]:
    tests, steps = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    # Under `vmap` each element has its own condition, and keeps its state once that fails.
    def active(state: list[Any]) -> Any:
        return _run(params["cond_jaxpr"], *given[:tests], *state)[0]

    def advance(state: list[Any]) -> list[Any]:
        new = _run(params["body_jaxpr"], *given[tests:steps], *state)
        if not params["cond_jaxpr"].out_avals[0].shape:
            return new
        moves = active(state)
        return [jnp.where(moves.T, a.T, b.T).T for a, b in zip(new, state, strict=True)]

    types = params["body_jaxpr"].out_avals
    start = [jnp.asarray(x, aval.dtype) for x, aval in zip(given[steps:], types, strict=True)]
    return eqxi.while_loop(
        lambda state: active(state).any(),
        advance,
        start,
        kind="checkpointed",
        checkpoints=_CHECKPOINTS,
    )
