"""Tracing a function once, and taking out of its program what a compiler would drop anyway.

Each `vmap` and each derivative goes through a program again, at a cost per equation, and through a
loop several times. So calls are written out, scalar constants folded, and repeated and unused
equations dropped before that. No arithmetic is rearranged.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from . import internals
from .internals import Literal, attempt, is_known_jax
from .interpreter.primitives import elementwise
from .jaxprs import bind, run_jaxpr

F = TypeVar("F", bound=Callable[..., Any])

# Operations that hold programs of their own, and the parameters that hold those.
_PROGRAMS = {"jit": "jaxpr", "scan": "jaxpr", "custom_jvp_call": "call_jaxpr"}
# Operations that leave a scalar constant as it is.
_IDENTITIES = ("stop_gradient", "optimization_barrier")
# Operations that leave any operand as it is, if they are given no axes.
_REDUCTIONS = ("reduce_and", "reduce_or", "reduce_sum", "reduce_min", "reduce_max")
# A call of more equations stays one, since JAX transforms it once however often it is made.
_WRITTEN_OUT = 150
# To write a call out at once. In newer versions of JAX, `inline=True` does so only when compiling.
_WHILE_TRACING: Any = getattr(getattr(jax, "Inline", None), "JAX_EARLY", True)

# The shortened form of each called program, or None for one that is such a form.
_short: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def shortened(function: F, *, inline: bool = False) -> F:
    """Like `jax.jit`, for a function of arrays, with a shorter program."""
    jitted = jax.jit(function, inline=inline and _WHILE_TRACING)
    if not is_known_jax():
        return cast(F, jitted)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # JAX names the mesh, even an empty one, when it traces a derivative rule. Unless that is
        # done here too, the rule finds none of these traces in the cache.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            closed, shapes = jax.make_jaxpr(jitted, return_shape=True)(*arguments)
        closed = attempt(lambda: _shorten(closed, keep_calls=not inline)) or closed
        results = run_jaxpr(closed, jax.tree.leaves(arguments), bind)
        return jax.tree.structure(shapes).unflatten(results)

    return cast(F, jax.jit(call, inline=_WHILE_TRACING))


def of_arrays(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any]]:
    """A call with pytrees that may hold settings, as a function of their arrays, and those."""
    arrays, settings = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves: Any) -> Any:
        return function(*eqx.combine(structure.unflatten(leaves), settings))

    return flat, leaves


def _shorten_once(closed: Any) -> Any:
    if closed not in _short:
        short = _shorten(closed)
        _short[closed], _short[short] = short, None
    return _short[closed] or closed


def _shorten(closed: Any, given: Sequence[Any] = (), *, keep_calls: bool = False) -> Any:
    """An equal closed jaxpr. Those of its first arguments are `given` that are constants."""
    if closed.effects:
        return closed
    jaxpr, program = closed.jaxpr, _Program(keep_calls)
    values = {var: var for var in (*jaxpr.constvars, *jaxpr.invars)}
    values |= {var: x for var, x in zip(jaxpr.invars, given, strict=False) if _is_constant(x)}
    results = program.add_all(jaxpr, values)
    steps = _needed(program.steps, results)
    short = jaxpr.replace(eqns=steps, outvars=results, debug_info=jaxpr.debug_info)
    return internals.ClosedJaxpr(short, closed.consts)


class _Program:
    """Equations, no two of which do the same."""

    def __init__(self, keep_calls: bool) -> None:
        self.steps: list[Any] = []
        self._known: dict[Any, list[Any]] = {}
        self._keep_calls = keep_calls

    def add_all(self, jaxpr: Any, values: dict[Any, Any]) -> list[Any]:
        """The results of a jaxpr, given what stands for each of its arguments here."""

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [atom if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for step in jaxpr.eqns:
            values.update(zip(step.outvars, self._add(step, read(step.invars)), strict=True))
        return read(jaxpr.outvars)

    def _add(self, step: Any, operands: list[Any]) -> list[Any]:
        if step.primitive.name == "jit" and not self._keep_calls:
            called = step.params["jaxpr"]
            if not called.consts and len(called.eqns) <= _WRITTEN_OUT:
                return self.add_all(called.jaxpr, dict(zip(called.invars, operands, strict=True)))
        if (result := _folded(step, operands)) is not None:
            return [result]
        key = (step.primitive, _settings(step), *map(_identity, operands))
        if key not in self._known:
            self._known[key] = results = [internals.Var(var.aval) for var in step.outvars]
            params = step.params | _inner_programs(step, operands)
            self.steps.append(step.replace(invars=operands, outvars=results, params=params))
        return self._known[key]


def _inner_programs(step: Any, operands: list[Any]) -> dict[str, Any]:
    """The parameters of an equation that hold programs, shortened."""
    name, params = step.primitive.name, step.params
    if name == "while":
        constants = operands[params["cond_nconsts"] :][: params["body_nconsts"]]
        body = params["body_jaxpr"]
        body = (
            _shorten(body, constants) if any(map(_is_constant, constants)) else _shorten_once(body)
        )
        return {"cond_jaxpr": _shorten_once(params["cond_jaxpr"]), "body_jaxpr": body}
    if name == "cond":
        return {"branches": tuple(map(_shorten_once, params["branches"]))}
    held = _PROGRAMS.get(name)
    return {held: _shorten_once(params[held])} if held else {}


def _folded(step: Any, operands: list[Any]) -> Any:
    """The result of an equation that does nothing, or that its constants decide. Else None."""
    name = step.primitive.name
    if name in _REDUCTIONS and not step.params["axes"]:
        return operands[0]
    if not (constants := [atom for atom in operands if _is_constant(atom)]):
        return None
    if name in _IDENTITIES and len(operands) == 1:
        return operands[0]
    if name == "select_n" and constants[0] is operands[0] and operands[0].aval.dtype == bool:
        return operands[1 + bool(_value(operands[0]))]
    if not (step.outvars and _is_scalar(aval := step.outvars[0].aval)):
        return None
    if len(constants) == len(operands):
        values = list(map(_value, operands))
        function = elementwise(step, [()] * len(values), values)
        with np.errstate(all="ignore"):
            return function and Literal(np.asarray(function(*values), aval.dtype)[()], aval)
    if name in ("and", "or") and aval.dtype == bool:
        other = next(atom for atom in operands if atom is not constants[0])
        return constants[0] if _value(constants[0]) == (name == "or") else other
    return None


def _is_scalar(aval: Any) -> bool:
    return getattr(aval, "shape", None) == () and isinstance(aval.dtype, np.dtype)


def _is_constant(atom: Any) -> bool:
    return isinstance(atom, Literal) and _is_scalar(atom.aval)


def _value(constant: Any) -> Any:
    return np.asarray(constant.val, constant.aval.dtype)[()]


def _settings(step: Any) -> Any:
    """What tells two uses of an operation apart. One that has no hash equals no other."""
    try:
        return frozenset(step.params.items())
    except TypeError:
        return object()


def _identity(atom: Any) -> Any:
    """What tells operands apart. Constants go by their bits, since 0.0 equals -0.0."""
    if _is_constant(atom):
        return atom.aval.dtype, _value(atom).tobytes()
    return id(atom) if isinstance(atom, Literal) else atom


def _needed(steps: list[Any], results: list[Any]) -> list[Any]:
    """The equations that the results depend on."""
    used, kept = set(map(id, results)), []
    for step in reversed(steps):
        if not used.isdisjoint(map(id, step.outvars)):
            used.update(map(id, step.invars))
            kept.append(step)
    return kept[::-1]
