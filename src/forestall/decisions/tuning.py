"""How a model is batched and searched, apart from what it computes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

from jax import Array

from .._base.module import as_count, dynamic_fields, replace
from .._base.tracing import is_exactly
from .optimiser import Optimiser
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

    _optimiser: ClassVar[Optimiser] = Optimiser()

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
