"""A jaxpr as a list of NumPy calls on registers.

Calls are inlined, constants folded, repeated and unused steps dropped, and what does not change in
a loop is done before it. A broadcast is put off until a step needs the whole array.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..internals import Literal
from ..jaxprs import ABBREVIATIONS, expansion, scan_counts
from .primitives import elementwise, reshaper, spreader, structural

# Calls that only wrap a jaxpr, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_CALLS |= {"custom_vjp_call": "call_jaxpr", "closed_call": "call_jaxpr"}
_CALLS |= {"eval_jaxpr": "call_jaxpr"}
_IDENTITIES = {"stop_gradient", "optimization_barrier", "copy", "name"}

# Rough seconds for a step on a scalar, for one on an array, and for each entry of that array.
_SCALAR_STEP, _ARRAY_STEP, _ENTRY = 2e-7, 1.2e-6, 1.5e-9


class GaveUp(Exception):
    """The program has a primitive without a rule, or needs more work than its budget."""


class Budget:
    """Work that may still be done, in estimated seconds. A clock would make runs differ."""

    def __init__(self, left: float) -> None:
        self.left = left

    def spend(self, work: float, to_come: float = 0.0) -> None:
        self.left -= work
        if self.left < to_come:
            raise GaveUp("it is too much work")


class _Value(NamedTuple):
    register: int
    # What the register holds, which broadcasts to the shape that the jaxpr declares.
    shape: tuple[int, ...]


class _Step(NamedTuple):
    function: Callable[..., Any]
    inputs: tuple[int, ...]
    # One register, or several for a function that returns a list.
    outputs: int | tuple[int, ...]
    work: float


class Routine:
    """A jaxpr whose first `fixed` arguments stay the same from call to call, as in a loop."""

    def __init__(self, jaxpr: Any, fixed: int = 0) -> None:
        self._jaxpr, self._fixed = jaxpr, fixed

    @functools.cached_property
    def _code(self) -> "_Code":
        # A branch that is never taken is never translated.
        return _Code(self._jaxpr, self._fixed)

    def bind(self, budget: Budget, *fixed: Any) -> Callable[..., list[Any]]:
        """The function of the remaining arguments."""
        code = self._code
        registers = [budget, *fixed, *code.registers[1 + len(fixed) :]]
        varying = slice(1 + len(fixed), 1 + code.arguments)
        budget.spend(code.setup_work)
        _run(code.setup, registers)

        def call(*arguments: Any) -> list[Any]:
            budget.spend(code.body_work)
            registers[varying] = arguments
            _run(code.body, registers)
            return [registers[result] for result in code.results]

        return call


def _run(steps: list[_Step], registers: list[Any]) -> None:
    for function, inputs, outputs, _ in steps:
        if type(outputs) is not int:
            results = function(*[registers[index] for index in inputs])
            for index, result in zip(outputs, results, strict=True):  # pyright: ignore
                registers[index] = result
        elif len(inputs) == 2:
            registers[outputs] = function(registers[inputs[0]], registers[inputs[1]])
        elif len(inputs) == 1:
            registers[outputs] = function(registers[inputs[0]])
        else:
            registers[outputs] = function(*[registers[index] for index in inputs])


class _Code:
    """The steps of a jaxpr. Register 0 holds the budget, and the next ones the arguments."""

    def __init__(self, jaxpr: Any, fixed: int) -> None:
        variables = getattr(jaxpr, "jaxpr", jaxpr).invars
        self.arguments = len(variables)
        # Constants are in place from the start, and every other register holds None.
        self.registers: list[Any] = [None] * (1 + self.arguments)
        self._steps: list[_Step] = []
        self._known: dict[Any, _Value] = {}
        values = [_Value(1 + index, var.aval.shape) for index, var in enumerate(variables)]
        results = self._whole(self._inline(jaxpr, values), getattr(jaxpr, "jaxpr", jaxpr).outvars)
        self.results = [value.register for value in results]

        varying = {0, *range(1 + fixed, 1 + self.arguments)}
        self.setup, body = [], []
        for step in _needed(self._steps, self.results):
            if varying.isdisjoint(step.inputs):
                self.setup.append(step)
            else:
                body.append(step)
                varying.update(_written(step))
        self.body, self.results = _share_registers(body, self.results)
        self.setup_work, self.body_work = (sum(s.work for s in part) for part in (self.setup, body))
        del self._steps, self._known

    def _inline(self, closed: Any, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, constant in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            values[var] = self._constant(constant, var.aval)

        def read(var: Any) -> _Value:
            return self._constant(var.val, var.aval) if isinstance(var, Literal) else values[var]

        if jaxpr.effects:
            raise GaveUp("it has side effects")
        for equation in jaxpr.eqns:
            results = self._translate(equation, [read(var) for var in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _translate(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self._inline(params[_CALLS[name]], inputs)
        if name in ABBREVIATIONS:
            inputs = inputs if name == "elementwise" else self._whole(inputs, equation.invars)
            return self._inline(expansion(equation, [value.shape for value in inputs]), inputs)
        if name in _IDENTITIES:
            return inputs
        if name == "custom_linear_solve":
            lengths = params["const_lengths"]
            solver = inputs[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return self._inline(params["jaxprs"].solve, solver + inputs[sum(lengths) :])
        if name == "broadcast_in_dim":
            sizes = dict(zip(params["broadcast_dimensions"], inputs[0].shape, strict=False))
            shape = tuple(sizes.get(axis, 1) for axis in range(len(params["shape"])))
            return [self._apply(reshaper(shape), inputs, shape)] if sizes else inputs

        known = [self.registers[value.register] for value in inputs]
        shapes = [value.shape for value in inputs]
        if function := elementwise(equation, shapes, known):
            return [self._apply(function, inputs, _broadcast_shapes(*shapes))]
        inputs = self._whole(inputs, equation.invars)
        if name in _CONTROL:
            function, inputs = _CONTROL[name](equation), [_Value(0, ()), *inputs]
        elif (function := structural(equation)) is None:
            raise GaveUp(f"no rule for {name}")
        if not equation.primitive.multiple_results:
            return [self._apply(function, inputs, equation.outvars[0].aval.shape)]
        outputs = [self._new(var.aval.shape) for var in equation.outvars]
        reads, writes = (tuple(value.register for value in part) for part in (inputs, outputs))
        self._steps.append(_Step(function, reads, writes, _ARRAY_STEP * len(reads)))
        return outputs

    def _whole(self, values: list[_Value], variables: Sequence[Any]) -> list[_Value]:
        """The values, broadcast to their declared shapes."""
        return [
            value if value.shape == shape else self._apply(spreader(shape), [value], shape)
            for value, shape in zip(values, [var.aval.shape for var in variables], strict=True)
        ]

    def _apply(self, function: Any, inputs: list[_Value], shape: tuple[int, ...]) -> _Value:
        reads = tuple(value.register for value in inputs)
        if (function, reads) not in self._known:
            known = [self.registers[register] for register in reads]
            if all(value is not None for value in known):
                result = self._new(shape, function(*known))
            else:
                result = self._new(shape)
                size = max(math.prod(value.shape) for value in (result, *inputs))
                work = _ARRAY_STEP + _ENTRY * size if size > 1 or shape else _SCALAR_STEP
                self._steps.append(_Step(function, reads, result.register, work))
            self._known[function, reads] = result
        return self._known[function, reads]

    def _constant(self, value: Any, aval: Any) -> _Value:
        if not isinstance(aval.dtype, np.dtype):
            raise GaveUp("it holds a random key")
        array = np.asarray(value).astype(aval.dtype, copy=False)
        key = (aval.dtype, aval.shape, array.tobytes())
        if key not in self._known:
            self._known[key] = self._new(aval.shape, array[()])
        return self._known[key]

    def _new(self, shape: tuple[int, ...], constant: Any = None) -> _Value:
        self.registers.append(constant)
        return _Value(len(self.registers) - 1, shape)


_broadcast_shapes = functools.lru_cache(1024)(np.broadcast_shapes)


def _written(step: _Step) -> tuple[int, ...]:
    return (step.outputs,) if isinstance(step.outputs, int) else step.outputs


def _needed(steps: list[_Step], results: list[int]) -> list[_Step]:
    """The steps that the results depend on."""
    used, kept = set(results), []
    for step in reversed(steps):
        if not used.isdisjoint(_written(step)):
            used.update(step.inputs)
            kept.append(step)
    return kept[::-1]


def _share_registers(steps: list[_Step], results: list[int]) -> tuple[list[_Step], list[int]]:
    """Overwrite each array after its last use, so that the work stays in the cache."""
    last_use = {register: index for index, step in enumerate(steps) for register in step.inputs}
    last_use |= dict.fromkeys(results, len(steps))
    moved: dict[int, int] = {}
    free, shared = [], []
    for index, (function, inputs, outputs, work) in enumerate(steps):
        free += [moved[read] for read in set(inputs) if read in moved and last_use[read] == index]
        if isinstance(outputs, int):
            moved[outputs] = outputs = free.pop() if free else outputs
        shared.append(_Step(function, tuple(moved.get(i, i) for i in inputs), outputs, work))
    return shared, [moved.get(result, result) for result in results]


def _cond(equation: Any) -> Callable[..., list[Any]]:
    branches = [Routine(branch) for branch in equation.params["branches"]]
    return lambda budget, index, *arguments: branches[index].bind(budget)(*arguments)


def _while(equation: Any) -> Callable[..., list[Any]]:
    params = equation.params
    tests, steps = params["cond_nconsts"], params["body_nconsts"]
    test, step = Routine(params["cond_jaxpr"], tests), Routine(params["body_jaxpr"], steps)

    def loop(budget: Budget, *arguments: Any) -> list[Any]:
        state, goes_on = list(arguments[tests + steps :]), test.bind(budget, *arguments[:tests])
        advance = None
        # Under `vmap` each element has its own condition, and keeps its state once that fails.
        while count := np.count_nonzero(active := goes_on(*state)[0]):
            advance = advance or step.bind(budget, *arguments[tests : tests + steps])
            old, state = state, advance(*state)
            if count < active.size:
                state = [
                    np.where(active.reshape(active.shape + (1,) * (a.ndim - active.ndim)), a, b)
                    for a, b in zip(state, old, strict=True)
                ]
        return state

    return loop


def _scan(equation: Any) -> Callable[..., list[Any]]:
    params = equation.params
    fixed, carried = scan_counts(equation)
    step, order = Routine(params["jaxpr"], fixed), range(params["length"])
    order = order[::-1] if params["reverse"] else order
    stacked = [var.aval for var in equation.outvars[carried:]]

    def scan(budget: Budget, *arguments: Any) -> list[Any]:
        advance, carry = step.bind(budget, *arguments[:fixed]), arguments[fixed : fixed + carried]
        columns, before = [np.empty(aval.shape, aval.dtype) for aval in stacked], budget.left
        for done, index in enumerate(order, start=1):
            results = advance(*carry, *[rows[index] for rows in arguments[fixed + carried :]])
            carry = results[:carried]
            for column, row in zip(columns, results[carried:], strict=True):
                column[index] = row
            # The first chunks of a batch tell that the budget will not last.
            budget.spend(0.0, to_come=(before - budget.left) * (len(order) / done - 1) / 2)
        return [*carry, *columns]

    return scan


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan}
