"""How a model is batched and searched, apart from what it computes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

from jax import Array

from .._base.module import as_count, dynamic_fields, replace
from .._base.tracing import is_exactly
from .constraints import Constraint, Objective
from .optimiser import Hints, Solver, Subject, optimize
from .outcomes import Optimum
from .policies import EvenlySpaced

_LARGEST_SETTING = 1 << 20


@dataclasses.dataclass(frozen=True)
class Tuning:
    """Optional settings for a model of your own. Assign one to the model's `tuning`.

    The chunks change only the speed and the memory used.

    Attributes:
        chunk: How many elements of a batch are evaluated together. Lower it if each needs large
            arrays.
        search_chunk: How many elements of a batch are optimised together.
        scan_points: How many points the optimiser scans along the first searched field. Raise it
            if the objective has narrow dips.

    Examples:
        >>> import forestall as fs
        >>> tuning = fs.Tuning(scan_points=256)
    """

    chunk: int = 256
    search_chunk: int = 16
    scan_points: int = 64

    # The library's own models subclass this, and override what follows.

    # Code that is switched off need not be traced. The formulas see None in these fields when they
    # are a concrete zero, and with the flag also in a concrete infinite `replace_at`.
    _optional_fields: ClassVar[tuple[str, ...]] = ()
    _optional_replacement: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, least in (("chunk", 1), ("search_chunk", 1), ("scan_points", 3)):
            as_count(f"Tuning.{name}", getattr(self, name), least, _LARGEST_SETTING)

    def _chunk(self, model: Any, policy: Any) -> int:
        """How many elements' expectations fit in the cache together."""
        return self.chunk

    def _effort(self, model: Any, policy: Any) -> Callable[[Any, Any], Array] | None:
        """A function of one element's model and policy that groups equal work: see `map_batch`."""
        return None

    def _search_chunk(self, model: Any, space: Any) -> int:
        """How many elements to optimise at once. `space` is None for the default one."""
        return self.search_chunk

    def _hints(self, model: Any, space: Any) -> Hints:
        """What the optimiser should know about one element's objective over `space`."""
        first = dynamic_fields(type(space))[0].metadata.get("range")
        return Hints(points=self.scan_points, never=first is not None and first.holds(math.inf))

    def _solver(self, model: Any, space: Any) -> tuple[Solver, int] | None:
        """A faster global solver for the default objective over `space`, and its chunk, if any."""
        return None

    def _prices(self, model: Any) -> list[str]:
        """The fields that `expectations` does not read, so that a grid over them reuses it."""
        return [field.name for field in dynamic_fields(type(model)) if field.metadata.get("price")]

    def _simplify_model(self, model: Any) -> Any:
        """The model, with None in each optional field that is switched off."""
        unused = [name for name in self._optional_fields if is_exactly(getattr(model, name), 0.0)]
        return replace(model, **dict.fromkeys(unused))

    def _simplify_policy(self, policy: Any) -> Any:
        """The policy or space in the form that is traced."""
        droppable = self._optional_replacement and isinstance(policy, EvenlySpaced)
        never = droppable and is_exactly(policy.replace_at, math.inf)
        return replace(policy, replace_at=None) if never else policy

    def _search_problem(self, model: Any, space: Any) -> tuple[Any, Any]:
        """The model and the space as the shared optimiser is to see them."""
        return self._simplify_model(model), space

    def _search_result(self, model: Any, best: Optimum[Any]) -> Optimum[Any]:
        """The shared optimiser's result, as the user is to see it."""
        return best

    def _optimize(
        self,
        subject: Subject,
        space: Any,
        objective: Objective,
        constraints: tuple[Constraint, ...],
        never: bool,
    ) -> Optimum[Any]:
        """The whole search, for a model or an ensemble."""
        return optimize(subject, space, objective, constraints, never)
