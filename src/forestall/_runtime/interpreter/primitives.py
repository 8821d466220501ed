"""JAX's primitives as NumPy functions, with XLA's behaviour at the edges."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

Function = Callable[..., Any]
Shape = tuple[int, ...]

# The operators are many times faster than NumPy's functions on scalars.
_ELEMENTWISE: dict[str, Function] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log1p", "sqrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "cbrt")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "atan2", "asinh", "atanh")},
    **{name: getattr(np, name) for name in ("ceil", "floor", "square", "nextafter", "pow")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "add_any": operator.add,
    # The order of sorting, in which NaN comes last.
    "lt_to": lambda x, y: (x < y) | ((y != y) & (x == x)),
    "le_to": lambda x, y: (x <= y) | (y != y),
    "log2": np.log2,
    "fmuladd": lambda a, b, c: a * b + c,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": lambda x, *terms: functools.reduce(lambda y, c: y * x + c, reversed(terms)),
    "max": np.maximum,
    "min": np.minimum,
    "rem": np.fmod,
    "sign": lambda x: np.where(x == 0, x, np.sign(x))[()],
    "real": np.real,
    "imag": np.imag,
    "conj": np.conj,
    "complex": lambda x, y: _complex(*np.broadcast_arrays(x, y)),
    "is_finite": np.isfinite,
    "shift_left": np.left_shift,
    "shift_right_arithmetic": np.right_shift,
    "shift_right_logical": lambda x, y: (_unsigned(x) >> _unsigned(y)).view(x.dtype),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
}
_SPECIAL = ("erf", "erfc", "lgamma", "digamma")
_FOLDS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
_FOLDS |= {"and": np.bitwise_and, "or": np.bitwise_or}
_SCATTERS = {"scatter": None, "scatter-add": np.add, "scatter-mul": np.multiply}
_SCATTERS |= {"scatter-max": np.maximum, "scatter-min": np.minimum}
# These compile in a moment each, and their failures are easier left to XLA than copied.
_LEFT_TO_XLA = {"lu", "lu_pivots_to_permutation", "triangular_solve", "cholesky", "eigh", "svd"}
_LEFT_TO_XLA |= {"qr", "erf_inv", "igamma", "igammac", "polygamma", "cumlogsumexp", "top_k"}


def elementwise(equation: Any, shapes: list[Shape], known: list[Any]) -> Function | None:
    """The function of an equation that broadcasts its inputs, if it is one.

    `shapes` are those of the inputs as they are held, and `known` their values where constant.
    """
    name, params = equation.primitive.name, equation.params
    if not (equation.invars and equation.outvars):
        return None
    source, target = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
    if not all(isinstance(dtype, np.dtype) and dtype.kind in "fiubc" for dtype in (source, target)):
        return None
    if name in ("lt", "le", "gt", "ge", "eq", "ne") and source.kind == "f" and not shapes[1]:
        return _against_zero(source)[name] if known[1] == 0 else _ELEMENTWISE[name]
    if name in _SPECIAL:
        return _special(name)
    match name:
        case "select_n" if source.kind == "b" and len(shapes) == 3:
            return _choose if not shapes[0] and shapes[1] == shapes[2] else _where
        case "select_n":
            return _select
        case "div" if target.kind in "iu":
            return lambda a, b: np.where(b == 0, ~target.type(0), (a - np.fmod(a, b)) // b)[()]
        case "rem" if target.kind in "iu":
            return lambda a, b: np.where(b == 0, a, np.fmod(a, b))[()]
        case "div":
            return operator.truediv
        case "integer_pow":
            return _power(params["y"])
        case "pow" if equation.invars[1].aval.dtype != source:
            return lambda x, y: x ** y.astype(source)
        case "round" if params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
            return np.rint
        case "round":
            return lambda x: np.where(abs(x - np.trunc(x)) == 0.5, x + np.sign(x) / 2, np.rint(x))
        case "convert_element_type" if source.kind != "c" or target.kind == "c":
            return _converter(source, target)
        case "bitcast_convert_type" if source.itemsize == target.itemsize:
            return lambda x: x.view(target)
    return None if params.get("out_dtype") else _ELEMENTWISE.get(name)


@functools.cache
def _special(name: str) -> Function:
    from scipy import special

    if name == "lgamma":
        return lambda x: np.where(x == -np.inf, -x, special.gammaln(x))[()]
    return getattr(special, name)


def _complex(real: np.ndarray, imaginary: np.ndarray) -> Any:
    """Multiplying an infinite part by i would spoil the other."""
    z = real.astype(np.result_type(real, np.complex64))
    z.imag = imaginary
    return z[()]


def _unsigned(x: Any) -> Any:
    return x.view(f"u{x.dtype.itemsize}")


def _choose(condition: Any, no: Any, yes: Any) -> Any:
    return yes if condition else no


def _where(condition: Any, no: Any, yes: Any) -> Any:
    return np.where(condition, yes, no)


def _select(index: Any, *options: Any) -> Any:
    index, *arrays = np.broadcast_arrays(np.clip(index, 0, len(options) - 1), *options)
    return np.take_along_axis(np.stack(arrays), index[None].astype(np.intp), 0)[0]


@functools.cache
def _against_zero(dtype: np.dtype) -> dict[str, Function]:
    """XLA takes subnormal numbers for zero, and a guard such as `x > 0` before 1/x relies on it."""
    tiny = np.finfo(dtype).tiny
    return {
        "lt": lambda x, _: x <= -tiny,
        "le": lambda x, _: x < tiny,
        "gt": lambda x, _: x >= tiny,
        "ge": lambda x, _: x > -tiny,
        "eq": lambda x, _: abs(x) < tiny,
        "ne": lambda x, _: ~(abs(x) < tiny),
    }


@functools.cache
def _power(exponent: int) -> Function:
    if exponent < 0:
        return lambda x: 1 / _power(-exponent)(x)
    return (lambda x: x * x * x) if exponent == 3 else lambda x: x**exponent


@functools.cache
def _converter(source: np.dtype, target: np.dtype) -> Function:
    if source == target:
        return lambda x: x
    if source.kind != "f" or target.kind not in "iu":
        return target.type
    # XLA gives 0 for NaN, and the nearest integer for what is out of range.
    least, most = (target.type(bound) for bound in (np.iinfo(target).min, np.iinfo(target).max))
    return lambda x: np.where(
        x >= most, most, np.where(x <= least, least, np.where(x == x, x, 0).astype(target))
    )[()]


@functools.lru_cache(1024)
def reshaper(shape: Shape) -> Function:
    """The function that gives an array this shape."""
    return operator.methodcaller("reshape", shape) if shape else lambda x: x.reshape(())[()]


@functools.lru_cache(1024)
def spreader(shape: Shape) -> Function:
    """The function that broadcasts to this shape. On small arrays a copy is faster than a view."""

    def spread(x: Any) -> np.ndarray:
        whole = np.empty(shape, x.dtype)
        whole[...] = x
        return whole

    return spread


@functools.lru_cache(1024)
def _slicer(starts: Shape, limits: Shape, strides: Shape | None) -> Function:
    return operator.itemgetter(tuple(map(slice, starts, limits, strides or [1] * len(starts))))


def structural(equation: Any) -> Function | None:
    """The function of any other equation, for inputs of their full shapes, if there is one."""
    name, params = equation.primitive.name, equation.params
    result = equation.outvars[0].aval if equation.outvars else None
    if result is None or not isinstance(result.dtype, np.dtype):
        return None
    if name.startswith("reduce_") and name[7:] in _FOLDS:
        fold, axes = _FOLDS[name[7:]], tuple(map(int, params["axes"]))
        empty = {"initial": _identity(name[7:], result.dtype)} if fold.identity is None else {}
        return functools.partial(fold.reduce, axis=axes, dtype=result.dtype, **empty)
    if name.startswith("cum") and name[3:] in _FOLDS:
        fold, axis = _FOLDS[name[3:]], params["axis"]
        flip = (slice(None),) * axis + (slice(None, None, -1 if params["reverse"] else 1),)
        return lambda x: fold.accumulate(x[flip], axis, x.dtype)[flip]
    if name in _SCATTERS:
        return _scatter(equation, _SCATTERS[name])
    if name in _LEFT_TO_XLA:
        kernel = jax.jit(functools.partial(equation.primitive.bind, **params))
        return lambda *x: jax.tree.map(np.asarray, kernel(*x))
    match name:
        case "reshape" if params["dimensions"] is None:
            return reshaper(result.shape)
        case "squeeze":
            return reshaper(result.shape)
        case "slice":
            return _slicer(params["start_indices"], params["limit_indices"], params["strides"])
        case "transpose":
            return operator.methodcaller("transpose", params["permutation"])
        case "rev":
            return functools.partial(np.flip, axis=params["dimensions"])
        case "concatenate":
            return lambda *x: np.concatenate(x, params["dimension"])
        case "stack":
            return lambda *x: np.stack(x, params["axis"]) if params["axis"] else np.array(x)
        case "unstack":
            return lambda x: list(np.moveaxis(x, params["axis"], 0))
        case "split":
            return lambda x: np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "tile":
            return lambda x: np.tile(x, params["reps"])
        case "pad":
            return _pad(equation)
        case "iota":
            counts = np.indices(result.shape, result.dtype, sparse=True)[params["dimension"]]
            return lambda: spreader(result.shape)(counts)
        case "empty" | "empty2":
            return lambda: np.zeros(result.shape, result.dtype)[()]
        case "argmax" | "argmin":
            return lambda x: getattr(x, name)(params["axes"][0]).astype(result.dtype)
        case "platform_index":
            choices = [names is None or "cpu" in names for names in params["platforms"]]
            return lambda: result.dtype.type(choices.index(True))
        case "unvmap_any":
            return np.any
        case "sort":
            return functools.partial(_sort, params["dimension"], params["num_keys"])
        case "dynamic_slice":
            return lambda x, *starts: x[_window(x.shape, starts, result.shape)]
        case "dynamic_update_slice":
            return _update_slice
        case "dot_general":
            return _dot(equation)
        case "gather":
            return _gather(equation)
    return None


def _identity(fold: str, dtype: np.dtype) -> Any:
    """Where a maximum or minimum starts."""
    if dtype.kind in "iu":
        return np.iinfo(dtype).min if fold == "max" else np.iinfo(dtype).max
    return (fold == "min") if dtype.kind == "b" else -np.inf if fold == "max" else np.inf


def _sort(axis: int, keys: int, *arrays: np.ndarray) -> list[np.ndarray]:
    if len(arrays) == 1:
        return [np.sort(arrays[0], axis)]
    order = np.lexsort(arrays[:keys][::-1], axis)
    return [np.take_along_axis(array, order, axis) for array in arrays]


def _window(shape: Shape, starts: tuple[Any, ...], sizes: Shape) -> tuple[slice, ...]:
    """A block, moved inside the array if need be."""
    return tuple(
        slice(first := min(max(int(start), 0), length - size), first + size)
        for length, start, size in zip(shape, starts, sizes, strict=True)
    )


def _update_slice(x: np.ndarray, block: np.ndarray, *starts: Any) -> np.ndarray:
    x = np.array(x)
    x[_window(x.shape, starts, block.shape)] = block
    return x


def _pad(equation: Any) -> Function:
    shape, sources, targets = equation.outvars[0].aval.shape, [], []
    for size, length, (before, _, gap) in zip(
        equation.invars[0].aval.shape, shape, equation.params["padding_config"], strict=True
    ):
        places = before + (gap + 1) * np.arange(size)
        kept = np.flatnonzero((places >= 0) & (places < length))
        sources.append(slice(kept[0], kept[-1] + 1) if kept.size else slice(0))
        targets.append(
            slice(places[kept[0]], places[kept[-1]] + 1, gap + 1) if kept.size else slice(0)
        )

    def pad(x: np.ndarray, fill: Any) -> np.ndarray:
        padded = np.full(shape, fill)
        padded[tuple(targets)] = x[tuple(sources)]
        return padded

    return pad


def _dot(equation: Any) -> Function:
    (summed, batched), result = equation.params["dimension_numbers"], equation.outvars[0].aval
    layouts = []
    for side, var in enumerate(equation.invars):
        free = [a for a in range(var.aval.ndim) if a not in (*summed[side], *batched[side])]
        groups = (
            (batched[side], summed[side], free) if side else (batched[side], free, summed[side])
        )
        sizes = [math.prod(var.aval.shape[axis] for axis in group) for group in groups]
        layouts.append(([axis for group in groups for axis in group], sizes))
    (left, rows), (right, columns) = layouts
    return lambda a, b: np.matmul(
        a.transpose(left).reshape(rows), b.transpose(right).reshape(columns), dtype=result.dtype
    ).reshape(result.shape)


def _places(
    operand: Shape, sizes: list[int], blocks: Shape, numbers: tuple[Any, ...]
) -> Callable[[np.ndarray], tuple[tuple[Any, ...], Any]]:
    """For a gather or scatter: where each entry of the `blocks` lies in the operand, and whether
    its block is in bounds. `sizes` are those of one block along the operand's axes."""
    inner, dropped, indexed, operand_batch, index_batch = numbers
    outer = [axis for axis in range(len(blocks)) if axis not in inner]
    counts = np.indices(blocks, sparse=True)
    kept = [axis for axis in range(len(operand)) if axis not in (*dropped, *operand_batch)]
    offsets = {axis: counts[own] for axis, own in zip(kept, inner, strict=True)}
    offsets |= {axis: counts[outer[i]] for axis, i in zip(operand_batch, index_batch, strict=True)}
    shape = [size if axis in outer else 1 for axis, size in enumerate(blocks)]

    def places(indices: np.ndarray) -> tuple[tuple[Any, ...], Any]:
        found, inside = [offsets.get(axis, 0) for axis in range(len(operand))], np.True_
        for column, axis in enumerate(indexed):
            wanted = indices[..., column].reshape(shape).astype(np.intp)
            start = np.minimum(np.maximum(wanted, 0), operand[axis] - sizes[axis])
            found[axis], inside = found[axis] + start, inside & (start == wanted)
        return tuple(found), inside

    return places


def _gather(equation: Any) -> Function:
    params, shape = equation.params, equation.outvars[0].aval.shape
    operand = equation.invars[0].aval.shape
    places = _places(operand, params["slice_sizes"], shape, params["dimension_numbers"])
    fills = params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP

    def gather(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        found, inside = places(indices)
        values = (
            np.where(inside, x[found], x.dtype.type(params["fill_value"])) if fills else x[found]
        )
        return values if values.shape == shape else spreader(shape)(values)

    return gather


def _scatter(equation: Any, fold: np.ufunc | None) -> Function:
    operand, _, blocks = (var.aval.shape for var in equation.invars)
    inner, dropped, _, batch, _ = numbers = equation.params["dimension_numbers"]
    lengths = iter(blocks[axis] for axis in inner)
    sizes = [1 if axis in (*dropped, *batch) else next(lengths) for axis in range(len(operand))]
    places = _places(operand, sizes, blocks, numbers)
    clips = equation.params["mode"] == jax.lax.GatherScatterMode.CLIP

    def scatter(x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        (found, inside), x = places(indices), np.array(x)
        if not (clips or inside.all()):
            inside = np.broadcast_to(inside, blocks)
            found, updates = (
                tuple(np.broadcast_to(i, blocks)[inside] for i in found),
                updates[inside],
            )
        if fold is None:
            x[found] = updates
        else:
            fold.at(x, found, updates)
        return x

    return scatter
