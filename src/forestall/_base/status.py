"""What became of a computation, element by element."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from .module import Module, require_concrete
from .tracing import is_traced

_USABLE = {
    "OK": "The result is valid.",
    "OPTIMAL": "An optimum was found inside the search space.",
    "ON_BOUND": "The best policy lies on a bound of the search space. Widen it to look further.",
    "CONSTRAINED": "The best policy just meets a constraint. Relaxing it would do better.",
    "DO_NOTHING": "Doing nothing is cheapest: never inspect, or never replace.",
    "ACT_NOW": "The unit is already at or past its limit. Replace it now.",
    "LOCAL_OPTIMUM": "This is the first local optimum. A longer interval scores lower.",
}
_FAILED = {
    "INFEASIBLE": "No policy in the search space meets the constraints. Relax them or widen it.",
    "INVALID_INPUT": "A parameter is NaN or out of range. Build it outside jit to learn which.",
    "NOT_CONVERGED": (
        "A sum or integral did not converge, or a search could not evaluate part of its range. "
        "See the limits in the manual."
    ),
    "INFINITE_CYCLE": "The mean life is infinite. Use other laws, or give a replacement age.",
    "NO_TREND": "The readings given show no wear curve. Add readings or a new-unit curve.",
    "NO_MAXIMUM": "The data do not determine every parameter. Add data or fit a simpler model.",
}
# A code is a place in this order, and programs may have kept it. So further ones come last.
_FURTHER_USABLE = {
    "LOWER_BOUND": "Nothing failed, so the scale is no estimate but a 63 % lower bound (Weibayes).",
    "UNPROVEN": "This is the best policy found, but a better one may exist. See the model's page.",
}
_MESSAGES = _USABLE | _FAILED | _FURTHER_USABLE
_NAMES = tuple(_MESSAGES)


class Status(Module):
    """Says what happened, for each element of a batch.

    Compare it with a constant, as in `best.status == Status.ON_BOUND`, or read `ok`, `name` and
    `message`. Where `ok` is false, the numbers beside the status are NaN.
    """

    code: Array

    OK: ClassVar["Status"]
    OPTIMAL: ClassVar["Status"]
    ON_BOUND: ClassVar["Status"]
    CONSTRAINED: ClassVar["Status"]
    DO_NOTHING: ClassVar["Status"]
    ACT_NOW: ClassVar["Status"]
    LOCAL_OPTIMUM: ClassVar["Status"]
    LOWER_BOUND: ClassVar["Status"]
    UNPROVEN: ClassVar["Status"]
    INFEASIBLE: ClassVar["Status"]
    INVALID_INPUT: ClassVar["Status"]
    NOT_CONVERGED: ClassVar["Status"]
    INFINITE_CYCLE: ClassVar["Status"]
    NO_TREND: ClassVar["Status"]
    NO_MAXIMUM: ClassVar["Status"]

    @property
    def ok(self) -> Array:
        """Whether the result can be used."""
        return (self.code < len(_USABLE)) | (self.code >= len(_USABLE | _FAILED))

    @property
    def name(self) -> Any:
        """The constant's name: a string, or an array of strings for a batch."""
        return self._look_up(_NAMES)

    @property
    def message(self) -> Any:
        """What happened and what to try next: a string, or an array of strings for a batch."""
        return self._look_up(tuple(_MESSAGES.values()))

    def _look_up(self, words: tuple[str, ...]) -> Any:
        advice = (
            "Use status.ok or status == Status.OK there, or return the status and read it then."
        )
        require_concrete(self, "the text of a Status", advice)
        return np.array(words, dtype=object)[np.asarray(self.code)]

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __eq__(self, other: object) -> Any:
        if not isinstance(other, Status):
            raise TypeError(f"compare a Status with a constant such as Status.OK, not {other!r}")
        return self.code == other.code

    def __ne__(self, other: object) -> Any:
        return ~(self == other)

    def __hash__(self) -> int:
        return hash(np.asarray(self.code).tobytes())

    def __bool__(self) -> bool:
        raise TypeError("a Status has no truth value: use status.ok")

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.code, jax.Array | np.ndarray | np.integer):
            return f"Status({self.code})"
        if self.code.dtype.kind != "i":
            return "Status(no derivative)"
        if self.code.ndim == 0:
            return f"{self.name}: {self.message}"
        codes, counts = np.unique(np.asarray(self.code), return_counts=True)
        return ", ".join(f"{n} {_NAMES[code]}" for code, n in zip(codes, counts, strict=True))


for _code, _name in enumerate(_NAMES):
    # NumPy scalars, so that importing starts no JAX backend.
    setattr(Status, _name, jax.tree.unflatten(jax.tree.structure(Status(0)), [np.int32(_code)]))  # pyright: ignore[reportArgumentType]


def status_named(names: Any) -> Status:
    """The inverse of `Status.name`, for a word or nested lists of them."""
    words = np.array(names, object)
    if stray := [word for word in words.ravel() if word not in _NAMES]:
        raise ValueError(f"no status is named {stray[0]!r:.80}")
    codes = np.array([_NAMES.index(word) for word in words.ravel()], np.int32)
    return Status(jax.device_put(codes.reshape(words.shape)))


def first_status(*cases: tuple[ArrayLike, Status], otherwise: Status = Status.OK) -> Status:
    """The status of the first case whose condition holds."""
    code = jnp.asarray(otherwise.code)
    for condition, status in reversed(cases):
        code = jnp.where(condition, status.code, code)
    return Status(code)
