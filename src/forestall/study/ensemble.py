"""Decisions that hold up across uncertain parameters."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.batching import batch_shape, batch_shapes, map_batch
from .._numerics.callables import as_closure
from .._numerics.doubts import warn
from .._numerics.module import Condition, Module, expecting, replace, within
from .._numerics.status import Status
from .._numerics.tracing import as_float, compiled, is_traced
from ..decisions.constraints import Constraint, as_constraints, as_objective, quantity_of
from ..decisions.model import Model
from ..decisions.optimiser import Hints
from ..decisions.optimiser.score import tie
from ..decisions.outcomes import Optimum, blank_failures
from ..decisions.policies import Policy
from ..decisions.spaces import Between, ranges_of


class Ensemble(Module):
    """Equally likely draws of one model, for which a single policy has to serve.

    Its outcome is the model's, averaged over the worst `tail` share of the draws. With the default
    of 1 that is the plain average. With `tail=0.1` the cost rate is the conditional value at risk
    (CVaR) of the worst tenth.

    Attributes:
        models: A model with one batch axis, built from `Fit.sample` or from posterior draws.
        tail: The share of the draws that count.
        by: What makes a draw worse, if not its cost rate: the name of an outcome's field, or a
            function of the outcome. Name the quantity that you limit, or its limit is checked on
            the dearest draws, which need not be the riskiest. Less is worse for "availability".

    Example:
        >>> import forestall as fs
        >>> lives = fs.Weibull(shape=[2.0, 2.5, 3.0], scale=[900.0, 1000.0, 1200.0])
        >>> models = fs.Replacement(lives, fs.Costs(preventive=1, failure=5))
        >>> best = fs.Ensemble(models, tail=0.5).optimize()
    """

    models: Model = eqx.field(metadata=expecting("a batch of one model, such as DelayTime"))
    tail: Array = eqx.field(default=1.0, converter=as_float, metadata=within(0, 1, "(]"))
    by: str | Callable[[Any], Array] | None = eqx.field(
        default=None, converter=as_closure, kw_only=True
    )

    def _conditions(self) -> Iterator[Condition]:
        shape = batch_shape(self.models)
        yield Condition("models", f"shape {shape}", len(shape) == 1, "a batch with one axis")
        yield Condition("tail", self.tail, self.tail.ndim == 0, "one number")

    def evaluate(self, policy: Policy) -> Any:
        """The averaged outcome of `policy`. It fails if any draw's does."""
        self.models._check_policy(policy)
        return _evaluate(self._reduced(), self._lean(policy))

    def optimize(
        self,
        space: Any = None,
        *,
        objective: Callable[[Any], Array] | None = None,
        subject_to: Constraint | Sequence[Constraint] = (),
        allow_never: bool = True,
    ) -> Optimum[Any]:
        """The policy with the best averaged outcome. The arguments are those of a model's."""
        if space is not None:
            self.models._check_kind(space)
        constraints = as_constraints(subject_to)
        if constraints and self.by is None and not is_traced(self.tail) and self.tail < 1:
            warn(
                "the limits are checked on the draws with the highest cost, which need not be the "
                'riskiest. Name what makes a draw worse, as in Ensemble(..., by="p_failure")'
            )
        objective = as_objective(objective)
        return self.models._optimize_ensemble(self, space, objective, constraints, allow_never)

    def _weights(self, outcomes: Any) -> Array:
        """Each draw's share of the average. Draws that tie on the tail's border share alike."""
        scores = jax.vmap(self._badness)(jax.lax.stop_gradient(outcomes))
        counted = self.tail * scores.size
        border = jnp.sort(scores)[-jnp.clip(jnp.ceil(counted).astype(int), 1, scores.size)]
        ties = (scores == border) | (jnp.abs(scores - border) < tie() * jnp.abs(border))
        ties &= jnp.isinf(scores) == jnp.isinf(border)
        worse = (scores > border) & ~ties
        return jnp.where(ties, (counted - worse.sum()) / ties.sum(), worse) / counted

    def _badness(self, outcome: Any) -> Array:
        by = "unavailability" if self.by == "availability" else self.by
        return self._objective(outcome) if by is None else quantity_of(outcome, by)

    # What the optimiser asks of a model. The search covers the range of every draw.

    def _is_batchable(self) -> bool:
        return False

    def _default_space(self) -> Policy:
        spaces = []

        def bounds(model: Model) -> dict[str, Between]:
            spaces.append(model._default_space())
            return ranges_of(spaces[0])

        ranges = {
            name: replace(each, low=jnp.nanmin(each.low), high=jnp.nanmax(each.high))
            for name, each in map_batch(bounds, self.models).items()
        }
        return replace(spaces[0], **ranges)

    @compiled
    def _central(self) -> Any:
        """The draw nearest to the parameters' medians, which need not form a model themselves."""
        leaves, structure = jax.tree.flatten(self.models)
        varies = [bool(shape) for shape in batch_shapes(self.models)]
        distance = jnp.zeros(batch_shape(self.models))
        for leaf in itertools.compress(leaves, varies):
            gaps = jnp.abs(leaf - jnp.median(leaf, axis=0)).reshape(len(leaf), -1)
            distance += jnp.nansum(gaps / gaps.mean(axis=0), axis=1)
        index = jnp.argmin(distance)
        pairs = zip(leaves, varies, strict=True)
        return structure.unflatten(
            [leaf[index % len(leaf)] if own else leaf for leaf, own in pairs]
        )

    def _hints(self, space: Any) -> Hints:
        return self._central()._hints(space)

    def _objective(self, outcome: Any) -> Array:
        return self.models._objective(outcome)

    def _search_chunk(self, space: Any) -> int:
        return 1

    def _reduced(self) -> "Ensemble":
        return replace(self, models=self.models._reduced())

    def _lean(self, policy: Any) -> Any:
        return self.models._lean(policy)

    def _posed(self, space: Any) -> tuple["Ensemble", Any]:
        models, space = self.models._posed(space)
        return replace(self, models=models), space

    def _finished(self, best: Optimum[Any]) -> Optimum[Any]:
        return self._central()._finished(best)

    def _solver(self, space: Any) -> None:
        return None


@compiled
def _evaluate(ensemble: Ensemble, policy: Policy) -> Any:
    def average(policy: Policy) -> Any:
        outcomes = ensemble.models.evaluate(policy)
        weights = ensemble._weights(outcomes)

        def mean(values: Array) -> Array:
            values = jnp.moveaxis(values, 0, -1)
            return jnp.sum(jnp.where(weights > 0, values, 0.0) * weights, axis=-1)

        valid = (ensemble.tail > 0) & (ensemble.tail <= 1)
        code = jnp.where(valid, outcomes.status.code.max(), Status.INVALID_INPUT.code)
        return replace(jax.tree.map(mean, outcomes), status=Status(code))

    return blank_failures(map_batch(average, policy, chunk=1))
