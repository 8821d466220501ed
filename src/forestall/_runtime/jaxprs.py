"""Reading traced programs, in every version of JAX that the library supports."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .internals import jaxprs_in_params

# Operations that stand for a formula, which is only written out when the program runs.
ABBREVIATIONS = ("elementwise", "call_hi_primitive")
# Operations that switch where their first two operands are equal, or their only one is 0.
_SWITCHES = {"min", "max", "lt", "le", "gt", "ge", "abs", "sign", "_interp"}


def run_jaxpr(closed: Any, arguments: Sequence[Any], apply: Callable[..., list[Any]]) -> list[Any]:
    """Evaluate a closed jaxpr, with `apply(equation, operands)` for each of its equations."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(var: Any) -> Any:
        return var.val if hasattr(var, "val") else values[var]

    for step in jaxpr.eqns:
        values.update(zip(step.outvars, apply(step, list(map(read, step.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def bind(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The results of an equation, as JAX computes them."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def count_equations(jaxpr: Any, counted: dict[Any, int] | None = None) -> int:
    """The size of a program with all its calls written out, which is what XLA compiles."""
    counted = {} if counted is None else counted
    if jaxpr not in counted:
        inner = [part for step in jaxpr.eqns for part in jaxprs_in_params(step.params)]
        formulas = (step for step in jaxpr.eqns if step.primitive.name in ABBREVIATIONS)
        inner += [expansion(step, [()] * len(step.invars)).jaxpr for step in formulas]
        counted[jaxpr] = len(jaxpr.eqns) + sum(count_equations(part, counted) for part in inner)
    return counted[jaxpr]


def expansion(equation: Any, shapes: list[tuple[int, ...]]) -> Any:
    """The jaxpr that an abbreviation stands for. An `elementwise` one takes inputs of `shapes`."""
    types = tuple(var.aval for var in equation.invars)
    if equation.primitive.name != "elementwise":
        return _written_out(equation.primitive, tuple(equation.params.items()), types)
    inputs = map(jax.ShapeDtypeStruct, shapes, (each.dtype for each in types))
    return equation.params["formula"].trace(*inputs).jaxpr


@functools.lru_cache(256)
def _written_out(primitive: Any, params: tuple[Any, ...], types: tuple[Any, ...]) -> Any:
    return jax.make_jaxpr(functools.partial(primitive.to_lojax, **dict(params)))(*types)


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many of the next ones are its state."""
    if "ft_in" in equation.params:
        constants, state, _ = equation.params["ft_in"].unpack()
        return len(constants), len(state)
    return equation.params["num_consts"], equation.params["num_carry"]


def program_text(function: Callable[[Array], Any], argument: Array) -> str:
    """The operations and constants of a fresh trace, as text."""
    return str(jax.make_jaxpr(lambda x: function(x))(argument))


def inputs_read(function: Callable[..., Any], *arguments: Any) -> list[bool] | None:
    """Whether a function reads each leaf of its arguments. None if this JAX does not show it."""
    closed: Any = jax.make_jaxpr(function)(*arguments)
    try:
        program = closed.jaxpr
        used = [*program.outvars, *(var for step in program.eqns for var in step.invars)]
        read = set(map(id, used))
        return [id(var) in read for var in program.invars]
    except AttributeError:
        return None


def switch_gaps(formula: Callable[[Array], Array]) -> Callable[[Array], Array] | None:
    """A function with one entry for each switch of a formula, which is 0 where that turns over.

    It is None if this version of JAX hides the formula's operations.
    """
    closed = jax.make_jaxpr(formula)(jnp.ones(()))

    def gaps(t: Array) -> Array:
        found: list[Array] = [jnp.zeros(0)]
        run_jaxpr(closed, [_Varying(t)], functools.partial(_collect_gap, found))
        return jnp.concatenate(found)

    try:
        jax.eval_shape(gaps, jnp.ones(()))
    except (AttributeError, KeyError, TypeError):
        return None
    return gaps


class _Varying(NamedTuple):
    """A value that depends on the formula's argument."""

    value: Any


def _collect_gap(found: list[Array], step: Any, given: list[Any]) -> list[Any]:
    """Evaluate one equation, and collect the gap of a switch that depends on the argument."""
    is_call = step.primitive.name == "jit"
    name = step.params["name"] if is_call else step.primitive.name
    if is_call and name not in _SWITCHES:
        return run_jaxpr(step.params["jaxpr"], given, functools.partial(_collect_gap, found))
    operands = [operand.value if isinstance(operand, _Varying) else operand for operand in given]
    if not any(isinstance(operand, _Varying) for operand in given):
        return bind(step, operands)
    if name in _SWITCHES and jnp.issubdtype(step.invars[0].aval.dtype, jnp.floating):
        found.append(jnp.ravel(operands[0] - (operands[1] if operands[1:] else 0.0)))
    return list(map(_Varying, bind(step, operands)))
