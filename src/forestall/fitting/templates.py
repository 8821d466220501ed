"""A template is a model with `Unknown` in the fields to estimate."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.module import Condition, Module, Range, dynamic_fields, replace, unchecked
from .._base.tracing import as_float, is_number, is_traced
from .._base.unknown import Unknown
from ..records.columns import on_host
from .transforms import Bounded, Folded, Linear, Logarithmic, Transform

_ANY = Range(-math.inf, math.inf, "()")


class Whole(Module):
    """All that a likelihood depends on: a model, and the noise on its readings if any.

    `own_levels` says whether each unit starts from a level of its own, so that only the changes
    after its first reading count. It is None where the start is known. `mean_level` says that
    `initial` is estimated, and is then the mean of those levels. `unfailed` holds the levels of
    covariates that get a bound in place of an estimate.
    """

    model: Any
    noise: Any = None
    own_levels: Any = None
    mean_level: bool = eqx.field(default=False, static=True)
    unfailed: tuple[Any, ...] = eqx.field(default=(), static=True)


class Peak(NamedTuple):
    """A maximum of the likelihood, in the coordinates of `transforms`."""

    transforms: list[Transform]
    point: Array
    covariance: Array
    value: Array


def template(family: Any, fields: dict[str, Any], **defaults: Any) -> Any:
    """An instance of `family` that holds `fields`, else `defaults`, else the class's defaults.

    The fields left over are unknown. A class in a field becomes a template in turn.
    """
    family, fields = unwrap(family, fields)
    declared = {field.name: field for field in dataclasses.fields(family)}
    if stray := [name for name in fields if name not in declared]:
        known = ", ".join(name for name in declared if not name.startswith("_"))
        raise TypeError(f"{family.__name__} has no field {stray[0]!r}. Its fields are {known}")
    # The constructor is bypassed, since it would refuse an `Unknown`.
    given = defaults | fields
    values = {
        name: _fill(family, field, given.get(name, field)) for name, field in declared.items()
    }
    node = unchecked(family, **values)
    _check_held(node)
    return node


def unwrap(family: Any, fields: dict[str, Any]) -> tuple[type, dict[str, Any]]:
    """The class behind a `functools.partial`, and all the fields given for it."""
    if isinstance(family, functools.partial) and not family.args:
        return unwrap(family.func, family.keywords | fields)
    if not (isinstance(family, type) and issubclass(family, eqx.Module)):
        raise TypeError(
            f"fit takes a class such as Weibull, got {family!r}. Hold a field with shape=2.0, "
            "or suggest a start with shape=Unknown(2.0)"
        )
    return family, fields


def _fill(family: type, field: dataclasses.Field[Any], value: Any) -> Any:
    if value is field:
        if field.default is not dataclasses.MISSING:
            value = field.default
        elif field.default_factory is not dataclasses.MISSING:
            value = field.default_factory()
        elif _holds_numbers(field):
            value = Unknown()
        else:
            raise TypeError(f"fitting {family.__name__} needs {field.name}=")
    if isinstance(value, Unknown):
        return _checked(family, field, value)
    if isinstance(value, list | tuple) and any(map(_is_family, value)):
        value = tuple(map(_as_template, value))
    elif isinstance(value, Mapping) and any(map(_is_family, value.values())):
        value = {name: _as_template(part) for name, part in value.items()}
    elif _is_family(value) or has_unknown(value):
        return _as_template(value)
    convert = field.metadata.get("converter")
    return value if convert is None else convert(value)


def _as_template(value: Any) -> Any:
    return template(value, {}) if _is_family(value) else value


def _check_held(node: Any) -> None:
    for field in dynamic_fields(type(node)):
        value, valid = getattr(node, field.name), field.metadata.get("range")
        if valid is not None and is_number(value) and not is_traced(value):
            holds = valid.holds(np.asarray(value))
            Module._require(node, Condition(field.name, value, holds, str(valid)))


def _holds_numbers(field: dataclasses.Field[Any]) -> bool:
    declared = "range" in field.metadata or field.metadata.get("converter") is as_float
    annotated = any(word in str(field.type) for word in ("Array", "float", "Any"))
    return (declared or annotated) and not field.metadata.get("static")


def _is_family(value: Any) -> bool:
    return isinstance(value.func if isinstance(value, functools.partial) else value, type)


def _checked(family: type, field: dataclasses.Field[Any], unknown: Unknown) -> Unknown:
    if unknown.start is None:
        return unknown
    start, valid = as_float(unknown.start), field.metadata.get("range", _ANY)
    inside = valid._replace(ends="()")
    if not is_traced(start) and not np.all(inside.holds(np.asarray(start))):
        raise ValueError(
            f"the start of {family.__name__}.{field.name} must be {inside}, got {start}"
        )
    # A batch of fits would take the axis of a vector's entries for its own.
    return Unknown(tuple(on_host(start)) if field.metadata.get("ndim") else start)


def is_unknown(node: Any) -> bool:
    """Whether a node waits to be estimated."""
    return isinstance(node, Unknown)


def has_unknown(tree: Any) -> bool:
    """Whether anything in the tree waits to be estimated."""
    return any(map(is_unknown, jax.tree.leaves(tree, is_leaf=is_unknown)))


def without_starts(whole: Whole) -> Whole:
    """The template with a plain `Unknown` in place of each start or transform."""
    return jax.tree.map(
        lambda node: Unknown() if _is_estimated(node) else node, whole, is_leaf=_is_estimated
    )


def _is_estimated(node: Any) -> bool:
    return isinstance(node, Unknown | Transform)


def with_transforms(whole: Whole, transforms: list[Transform]) -> Whole:
    """The template with the transforms, in order, in its unknown fields."""
    remaining = iter(transforms)
    return jax.tree.map(
        lambda node: next(remaining) if is_unknown(node) else node, whole, is_leaf=is_unknown
    )


def known(value: Any, otherwise: Any) -> Any:
    """A field's held value, else the user's start for it, else `otherwise`."""
    value = value.start if is_unknown(value) else value
    return otherwise if value is None else value


def begin(node: Any, **guesses: Any) -> Any:
    """Give each unknown field of `node` a transform, and leave the held ones alone.

    A guess is a start, a pair of a start and a typical step, or a finished transform.
    """
    transforms = {}
    for field in dynamic_fields(type(node)):
        unknown = getattr(node, field.name)
        if is_unknown(unknown) and field.name in guesses:
            transforms[field.name] = _transform(field, unknown, guesses[field.name])
    return replace(node, **transforms)


def transform(kind: Callable[..., Transform], *numbers: Any, **options: Any) -> Transform:
    """A transform of the given kind, from scalars or vectors."""
    return kind(*jnp.broadcast_arrays(*(jnp.atleast_1d(as_float(x)) for x in numbers)), **options)


def _transform(field: dataclasses.Field[Any], unknown: Unknown, guess: Any) -> Transform:
    if isinstance(guess, Transform):
        start = known(unknown, guess.start)
        return replace(guess, start=jnp.broadcast_to(as_float(start), guess.start.shape))
    start, unit = guess if isinstance(guess, tuple) else (guess, None)
    start: Array = as_float(known(unknown, start))
    low, high, ends = field.metadata.get("range", _ANY)
    vector = bool(field.metadata.get("ndim"))
    if low > -math.inf and high < math.inf:
        return transform(Bounded, start, low, high, closed=ends != "()", vector=vector)
    if low > -math.inf:
        return transform(Folded if ends[0] == "[" else Logarithmic, start, low, vector=vector)
    if high < math.inf:
        return transform(Folded if ends[1] == "]" else Logarithmic, start, high, vector=vector)
    unit = jnp.where(start == 0, 1.0, jnp.abs(start)) if unit is None else unit
    return transform(Linear, start, unit, vector=vector)
