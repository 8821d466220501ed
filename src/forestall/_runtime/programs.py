"""`compiled`: how every call is traced, and then run by NumPy or compiled by XLA.

Compiling takes about ten times as long as tracing. So a small concrete call is interpreted, until
the work of all such calls would have paid for the compilation.
"""

import collections
import contextlib
import functools
import gc
import math
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np

from .._base.labelled import check_pairing
from .._base.tracing import by_precision, is_number, is_traced
from . import internals
from .callables import Closure, Lifted, NewSignature, explained_tracer_errors, signature_of
from .internals import attempt, is_known_jax
from .interpreter import Budget, Routine
from .jaxprs import count_equations
from .mappings import mappings_run_out
from .notices import announce_compilation
from .reductions import guard_reductions
from .sharding import call_unmarked
from .threads import threaded

F = TypeVar("F", bound=Callable[..., Any])

# Rough seconds for XLA to compile any program, and each equation of it.
_COMPILE_START, _COMPILE_EQUATION = 0.05, 1e-3
# A result of this many entries is a batch, whose user wants the full speed from the start.
_BATCH = 1000
# The equations of all the programs kept. Compiled, they hold a third of the mappings that Linux
# allows a process. Each program counts for at least the second number.
_KEPT_EQUATIONS, _LEAST_EQUATIONS = 160_000, 200
# A call that takes less than so many seconds has compiled nothing large.
_QUICK = 0.5
# The size that is assumed of a program whose equations cannot be counted.
_USUAL_EQUATIONS = 3000

guard_reductions()


def compiled(function: F) -> F:
    """Like `jax.jit`, with every leaf that is not a number held static.

    Python numbers are traced, as floats, so a new value never recompiles. Nor does a new number
    in a `Closure`. Pass a size as a keyword argument: those are static.
    """

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten(args, is_leaf=_is_closure)
        check_pairing(leaves)
        dtype = by_precision(np.float64, np.float32)
        numbers, kinds, closures = [], [], {}
        for place, leaf in enumerate(leaves):
            if is_number(leaf):
                numbers.append(leaf := _in_precision(leaf, dtype))
                kinds.append((leaf.shape, leaf.dtype))
            elif type(leaf) is Closure:
                closures[place] = leaf
                kinds.append(None)
            else:
                kinds.append(_Static(leaf))
        key = (function, dtype, structure, tuple(kinds), tuple(options.items()))
        if closures:
            return _call_lifted(functools.partial(call, **options), key, leaves, closures)
        return _kept.get(key, _Program)(numbers)

    return cast(F, call)


def lift(function: Callable[..., Any], arguments: dict[str, Any], mesh: Any) -> Lifted:
    """A user's function, traced now for named arguments like these, to serve many calls."""
    with _tracing():
        return Lifted(Closure(function), [signature_of((), arguments)], None, mesh)


@contextlib.contextmanager
def library_settings() -> Iterator[None]:
    """The settings of JAX that the formulas are written for, whatever the user's are.

    JAX traces a derivative rule later than its function, so each rule has this as a decorator.
    """
    with (
        # Accelerators round the factors of a float32 product unless told not to.
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


_Static = collections.namedtuple("_Static", "value")


def _is_closure(node: Any) -> bool:
    return type(node) is Closure


def _in_precision(number: Any, dtype: type) -> Any:
    """A model may have been built before float64 was switched on or off."""
    if isinstance(number, int | float):
        return dtype(number)
    if number.dtype == dtype or not jax.numpy.issubdtype(number.dtype, np.floating):
        return number
    return number.astype(dtype) if is_traced(number) else np.asarray(number, dtype)


def _call_lifted(
    call: Callable[..., Any], key: tuple[Any, ...], leaves: list[Any], closures: dict[int, Closure]
) -> Any:
    """Call with the closures lifted. The first trace finds out what they are called with."""
    slots = {(_state.depth, place): closure for place, closure in closures.items()}
    asked = _kept.get(key, lambda *_: {place: c.signatures() for place, c in closures.items()})
    inputs = list(leaves)
    while True:
        with _tracing():
            for slot, closure in slots.items():
                inputs[slot[1]] = Lifted(closure, asked[slot[1]], slot)
        try:
            result = call(*key[2].unflatten(inputs))
            break
        except NewSignature as new:
            if new.slot not in slots:
                raise
            asked[new.slot[1]].append(new.signature)

    def is_ours(node: Any) -> bool:
        return isinstance(node, Lifted) and node.slot in slots

    return jax.tree.map(lambda x: slots[x.slot] if is_ours(x) else x, result, is_leaf=is_ours)


class _Program:
    """A function for inputs of one structure and shape. Its compiled code lives as long as it."""

    def __init__(
        self, function: Any, _: type, structure: Any, kinds: tuple[Any, ...], options: Any
    ) -> None:
        def call(numbers: list[Any]) -> Any:
            left = iter(numbers)
            leaves = [kind.value if type(kind) is _Static else next(left) for kind in kinds]
            with _tracing():
                return function(*structure.unflatten(leaves), **dict(options))

        def run(numbers: list[Any]) -> Any:
            return call_unmarked(call, numbers)

        run.__name__ = f"forestall.{function.__name__}"
        self._jitted: Any = jax.jit(run)
        self.equations = 0
        # For plain calls: the interpreter for as long as it has a budget, and then compiled code.
        self._traced: Any = None
        self._routine: Routine | None = None
        self._budget = Budget(0.0)
        self._compiled: Callable[[list[Any]], Any] | None = None

    def __call__(self, numbers: list[Any]) -> Any:
        if _state.depth:
            return self._jitted(numbers)
        if not self.equations:
            traced = self._jitted.trace(numbers)
            counted = attempt(lambda: 1 + count_equations(traced.jaxpr.jaxpr))
            self.equations = counted or _USUAL_EQUATIONS
            _kept.shrink(_KEPT_EQUATIONS)
        if not attempt(_is_plain, numbers):
            return self._compile(self._jitted, numbers)
        if self._compiled:
            return self._compiled(numbers)
        if self._traced is None:
            self._traced = self._jitted.trace(numbers)
            attempt(self._prepare, numbers)
        if self._routine and not internals.is_set("FORESTALL_ALWAYS_COMPILE"):
            # It gives up on too much work and on what it does not know. XLA then has the word.
            results = attempt(self._interpret, self._routine, numbers)
            if results is not None:
                return self._traced.out_tree.unflatten(results)
        self._routine = None
        if (shared := attempt(self._on_all_cores)) is not None:
            result = attempt(self._compile, shared, numbers)
            if result is not None:
                self._compiled = shared
                return result
        result = self._compile(self._jitted, numbers)
        self._compiled = self._jitted
        return result

    def _compile_time(self) -> float:
        return _COMPILE_START + _COMPILE_EQUATION * self.equations

    def _prepare(self, numbers: list[Any]) -> None:
        program = self._traced.jaxpr
        is_small = all(math.prod(result.shape) < _BATCH for result in program.out_avals)
        has_key = any(not isinstance(x.dtype, np.dtype) for x in numbers)
        if is_small and is_known_jax() and not has_key:
            self._routine, self._budget = Routine(program), Budget(self._compile_time())

    def _interpret(self, routine: Routine, numbers: list[Any]) -> list[Any]:
        inputs = [np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype))[()] for x in numbers]
        with np.errstate(all="ignore"), _no_collection():
            results = routine.bind(self._budget)(*inputs)
        return jax.device_put(list(map(np.array, results)))

    def _on_all_cores(self) -> Callable[[list[Any]], Any] | None:
        results = self._traced.out_tree
        run = is_known_jax() and threaded(self._traced.jaxpr, self._jitted.__name__)
        return (lambda numbers: results.unflatten(run(numbers))) if run else None

    def _compile(self, function: Callable[[list[Any]], Any], numbers: list[Any]) -> Any:
        """Make a call that may have to compile."""
        announce_compilation(self._compile_time())
        started = time.monotonic()
        result = function(numbers)
        # The user's `vmap` and `grad` hang further compiled code on a program, unseen.
        if time.monotonic() - started > _QUICK and mappings_run_out():
            _kept.shrink(0)
        return result


def _is_plain(numbers: list[Any]) -> bool:
    """Whether a call is on the CPU, with no transformation, chosen device or debugging option."""
    config: Any = jax.config
    return (
        internals.trace_state() == _untransformed()
        and jax.default_backend() == "cpu"
        and jax.sharding.get_abstract_mesh().empty
        and not (config.jax_debug_nans or config.jax_debug_infs or config.jax_disable_jit)
        and not any(getattr(x, "committed", False) for x in numbers)
    )


@functools.cache
def _untransformed() -> Any:
    with internals.eval_context():
        return internals.trace_state()


class _State(threading.local):
    # How many programs are being traced, one within another.
    depth = 0


_state = _State()


@contextlib.contextmanager
def _tracing() -> Iterator[None]:
    _state.depth += 1
    try:
        # One traceback serves all the equations, which saves a tenth of the time.
        place = attempt(lambda: internals.source_context(internals.current_source().traceback))
        place = place or contextlib.nullcontext()
        with library_settings(), explained_tracer_errors(), _no_collection(), place:
            yield
    finally:
        _state.depth -= 1


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """A trace makes many small objects that stay alive, and sweeping them takes a fifth longer."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Kept:
    """The programs that were used last."""

    def __init__(self) -> None:
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: tuple[Any, ...], build: Callable[..., Any]) -> Any:
        with self._lock:
            if (entry := self._entries.get(key)) is None:
                entry = self._entries[key] = build(*key)
            self._entries.move_to_end(key)
        return entry

    def shrink(self, equations: int) -> None:
        """Drop the oldest programs until so many equations are left, or only the newest one."""
        with self._lock:
            sizes = [getattr(entry, "equations", 0) for entry in self._entries.values()]
            excess, dropped = sum(sizes) + _LEAST_EQUATIONS * len(sizes) - equations, 0
            for size in sizes[:-1]:
                if dropped >= excess:
                    break
                self._entries.popitem(last=False)
                dropped += size + _LEAST_EQUATIONS


_kept = _Kept()
