"""Reading traced programs, in every version of JAX that the library supports."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal, jaxprs_in_params


def is_known_jax() -> bool:
    """Whether the code that takes programs apart was tested with this version of JAX."""
    return (0, 10) <= jax.__version_info__[:2] <= (0, 12)


def run_jaxpr(closed: Any, arguments: Sequence[Any], apply: Callable[..., list[Any]]) -> list[Any]:
    """Evaluate a closed jaxpr, with `apply(equation, operands)` for each of its equations."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else values[var]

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
        formulas = (step for step in jaxpr.eqns if step.primitive.name == "elementwise")
        inner += [expansion(step, [()] * len(step.invars)).jaxpr for step in formulas]
        counted[jaxpr] = len(jaxpr.eqns) + sum(count_equations(part, counted) for part in inner)
    return counted[jaxpr]


def expansion(equation: Any, shapes: list[tuple[int, ...]]) -> Any:
    """The jaxpr of an `elementwise` operation, for inputs of these shapes."""
    types = zip(shapes, (var.aval.dtype for var in equation.invars), strict=True)
    return equation.params["formula"].trace(*(jax.ShapeDtypeStruct(*each) for each in types)).jaxpr


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many of the next ones are its state."""
    if "ft_in" in equation.params:
        constants, state, _ = equation.params["ft_in"].unpack()
        return len(constants), len(state)
    return equation.params["num_consts"], equation.params["num_carry"]
