"""Share a limited inspection effort among many assets."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.display import Table, Tabular
from .._base.module import Module, require_concrete
from .._base.status import Status
from .._runtime.batching import Batched, batch_shape, batch_shapes, map_batch
from .._runtime.callables import as_closure
from .._runtime.programs import compiled
from ..decisions.model import Model
from ..decisions.policies import Periodic
from ..decisions.spaces import Between
from .pricing import COLUMNS, scan, share_out

Usage = Literal["inspections", "spending"] | Callable[[Any, Any], Array]

_CALL_SIZE = 8192
_WIDENINGS = (1e2, 1e4, 1e6)


@dataclasses.dataclass(frozen=True, repr=False)
class Allocation(Tabular):
    """Each asset's periodic plan under a shared cap.

    Attributes:
        interval: Each asset's inspection interval. It is infinite for one that is not inspected.
        cost_rate: Each asset's cost rate.
        usage: What each asset takes of the cap.
        shadow_price: The fall in the fleet's cost rate per further unit of the cap.
        status: CONSTRAINED if the cap binds, OPTIMAL if not, INFEASIBLE if nothing meets it.
    """

    interval: np.ndarray
    cost_rate: np.ndarray
    usage: np.ndarray
    shadow_price: float
    status: Status

    def to_dict(self) -> dict[str, np.ndarray]:
        """Columns for a data frame, with a row per asset.

        Returns:
            The columns `interval`, `cost_rate` and `usage`.
        """
        return {"interval": self.interval, "cost_rate": self.cost_rate, "usage": self.usage}

    def _table(self) -> Table:
        rows = [
            ("not inspected", np.isinf(self.interval).sum()),
            ("cost_rate", self.cost_rate.sum()),
            ("usage", self.usage.sum()),
            ("shadow_price", self.shadow_price),
            ("status", self.status),
        ]
        return Table(f"Allocation for {self.interval.size:,} assets", rows)


def allocate(
    assets: Model[Any] | Sequence[Model[Any]],
    *,
    cap: float,
    on: Usage = "inspections",
    interval: Between | None = None,
    allow_never: bool = True,
) -> Allocation:
    """Choose every asset's inspection interval for the least total cost rate within a cap.

    The cap gets a price, at which each asset minimises its cost rate plus the price of its usage.
    Where an asset's best interval jumps as the price passes, the total can be above the least
    possible by at most that one asset's jump.

    Args:
        assets: A batch of models that take `Periodic`, or a list of models or batches of any kinds.
        cap: The most that the whole fleet may use per unit of time.
        on: "inspections" caps their number and "spending" the money spent on them. A function of
            `(model, outcome)` can give any other rate, such as downtime or failures.
        interval: The range to choose from. By default each model's own, which widens by itself.
        allow_never: Whether an asset may go without inspections.

    Returns:
        Each asset's interval, cost rate and usage, and the price of the cap.

    Examples:
        >>> import forestall as fs
        >>> pumps = fs.HiddenFailure(fs.Weibull(2.5, [800, 1000, 1500]), fs.Costs(1, 5, 5, 0.1))
        >>> plan = fs.allocate(pumps, cap=0.015)
    """
    advice = "Call it outside, with the models as they are."
    require_concrete((assets, cap, interval), "allocate", advice)
    if not 0 <= cap < np.inf:
        raise ValueError(f"cap must be in [0, inf), got {cap}")
    if not (callable(on) or on in ("inspections", "spending")):
        raise ValueError(f'on must be "inspections", "spending" or a function, got {on!r}')
    groups = _group([assets] if isinstance(assets, Module) else list(assets))
    order = np.argsort(np.concatenate([rows for rows, _ in groups]))

    def gather(parts: list[Any]) -> np.ndarray:
        require_concrete(parts, "allocate", advice)
        return np.concatenate([np.asarray(part, float) for part in parts], axis=-1)[..., order]

    # A small fleet takes several intervals for each asset in one call, which compiles only once.
    block = int(np.clip(_CALL_SIZE // order.size, 1, COLUMNS))

    def rates(intervals: np.ndarray) -> np.ndarray:
        padded = np.pad(intervals, ((0, -len(intervals) % block), (0, 0)), "edge")
        tables = [
            gather([_rates(model, part[:, rows], as_closure(on)) for rows, model in groups])
            for part in np.split(padded, len(padded) // block)
        ]
        return np.concatenate(tables, axis=1)[:, : len(intervals)]

    low, high, points = gather([_search_range(model) for _, model in groups])
    if interval is not None:
        Periodic(interval)  # Checks the range.
        low, high = (np.broadcast_to(bound, low.shape) for bound in (interval.low, interval.high))
    scanned = scan(rates, low, high, points, allow_never)
    plan = share_out(rates, scanned, cap)

    # A default range widens for as long as an asset's choice lies on one of its ends.
    for factor in _WIDENINGS if interval is None else ():
        low, high, step, _ = scanned
        unmet = bool(plan.status == Status.INFEASIBLE)
        lower = (plan.interval < low * np.exp(step)) | (unmet and callable(on))
        higher = (np.isfinite(plan.interval) & (plan.interval > high / np.exp(step))) | unmet
        if not (lower | higher).any():
            break
        low, high = np.where(lower, low / factor, low), np.where(higher, high * factor, high)
        scanned = scan(rates, low, high, np.log(high / low) / step + 1, allow_never, scanned)
        plan = share_out(rates, scanned, cap)
    return Allocation(*plan)


def _group(assets: list[Any]) -> list[tuple[np.ndarray, Any]]:
    """One flat batch for each kind of model, with its assets' places in the fleet."""
    if not assets:
        raise ValueError("assets must hold at least one model")
    kinds: dict[Any, list[tuple[np.ndarray, Any]]] = {}
    start = 0
    for model in assets:
        if Periodic not in getattr(model, "policies", ()):
            raise TypeError(f"assets must be models that take Periodic, got {type(model).__name__}")
        leaves, structure = jax.tree.flatten(model)
        shape, shapes = batch_shape(model), batch_shapes(model)
        rows = start + np.arange(np.prod(shape, dtype=int))
        start += rows.size
        events = [np.shape(leaf)[len(own) :] for leaf, own in zip(leaves, shapes, strict=True)]
        flat = [
            np.broadcast_to(leaf, shape + event).reshape(rows.size, *event)
            for leaf, event in zip(leaves, events, strict=True)
        ]
        kinds.setdefault((structure, *events), []).append((rows, flat))
    groups = []
    for (structure, *_), members in kinds.items():
        rows, leaves = zip(*members, strict=True)
        stacked = [np.concatenate(parts) for parts in zip(*leaves, strict=True)]
        groups.append((np.concatenate(rows), Batched(jax.tree.unflatten(structure, stacked), 1)))
    return groups


@compiled
def _search_range(models: Batched) -> Array:
    """Each asset's shortest and longest interval, and the scan points that it asks for."""

    def element(model: Any) -> Array:
        space = model.default_space()
        return jnp.array(
            [
                space.interval.low,
                space.interval.high,
                model.tuning._optimiser.hints(model, space).points,
            ]
        )

    return map_batch(element, models, chunk=1024).T


@compiled
def _rates(models: Batched, intervals: np.ndarray, on: Usage) -> Array:
    """`Rates`, for one kind of model."""

    def element(model: Any, interval: Array) -> Array:
        outcome = model.evaluate(Periodic(interval))
        if callable(on):
            return jnp.stack([outcome.cost_rate, on(model, outcome), 0.0])
        rate = jnp.where(outcome.inspections > 0, outcome.inspections / outcome.cycle_length, 0.0)
        # A cycle with no end is inspected at every interval.
        rate = jnp.where(outcome.inspections == jnp.inf, 1 / interval, rate)
        floor = spending = rate * model.costs.inspection
        if getattr(model, "discount_rate", None) is not None:
            # Discounted, the inspections may count for less than is spent on them.
            floor = jnp.where(model.discount_rate > 0, 0.0, spending)
        return jnp.stack([outcome.cost_rate, spending if on == "spending" else rate, floor])

    effort = models.tree.tuning._effort(models.tree, Periodic(1.0))
    grade = effort and (lambda model, interval: effort(model, Periodic(interval)))
    return jnp.moveaxis(map_batch(element, models, intervals, chunk=128, effort=grade), -1, 0)
