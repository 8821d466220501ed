"""Decisions that hold up across uncertain parameters."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base.input_warnings import warn
from .._base.module import Condition, Module, expecting, replace, within
from .._base.status import Status
from .._base.tracing import as_float, is_traced
from .._runtime.batching import batch_shape, batch_shapes, map_batch
from .._runtime.callables import as_closure
from .._runtime.programs import compiled
from ..decisions.constraints import Constraint, as_constraints, as_objective, quantity_of
from ..decisions.model import Model
from ..decisions.optimiser import Question
from ..decisions.optimiser.score import tie
from ..decisions.outcomes import Optimum, OutcomeT, blank_failures
from ..decisions.policies import Policy
from ..decisions.spaces import AnySchedule, Between, ranges_of


class Ensemble(Module, Generic[OutcomeT]):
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

    Examples:
        >>> import forestall as fs
        >>> lives = fs.Weibull(shape=[2.0, 2.5, 3.0], scale=[900.0, 1000.0, 1200.0])
        >>> models = fs.Replacement(lives, fs.Costs(preventive=1, failure=5))
        >>> best = fs.Ensemble(models, tail=0.5).optimize()
    """

    models: Model[OutcomeT] = eqx.field(
        metadata=expecting("a batch of one model, such as DelayTime")
    )
    tail: Array = eqx.field(default=1.0, converter=as_float, metadata=within(0, 1, "(]"))
    by: str | Callable[[Any], Array] | None = eqx.field(
        default=None, converter=as_closure, kw_only=True
    )

    def _conditions(self) -> Iterator[Condition]:
        shape = batch_shape(self.models)
        yield Condition("models", f"shape {shape}", len(shape) == 1, "a batch with one axis")
        yield Condition("tail", self.tail, self.tail.ndim == 0, "one number")

    def evaluate(self, policy: Policy) -> OutcomeT:
        """The averaged outcome of `policy`. It fails if any draw's does.

        Args:
            policy: Any policy that the model takes.

        Returns:
            The model's `Outcome`, with the batch axes of the policy alone.
        """
        self.models._check_policy(policy)
        tuning = self.models.tuning
        simpler = self._with_draws(tuning._simplify_model(self.models))
        return _evaluate(simpler, tuning._simplify_policy(policy))

    def optimize(
        self,
        space: Policy | AnySchedule | None = None,
        *,
        objective: Callable[[OutcomeT], Array] | None = None,
        subject_to: Constraint | Sequence[Constraint] = (),
        allow_never: bool = True,
    ) -> Optimum[OutcomeT]:
        """The policy with the best averaged outcome. The arguments are those of a model's.

        Returns:
            The best policy, its averaged outcome and a status.
        """
        if space is not None:
            self.models._check_kind(space)
        constraints = as_constraints(subject_to)
        if constraints and self.by is None and not is_traced(self.tail) and self.tail < 1:
            warn(
                "the limits are checked on the draws with the highest cost, which need not be the "
                'riskiest. Name what makes a draw worse, as in Ensemble(..., by="p_failure")'
            )
        question = Question(space, as_objective(objective), constraints, allow_never)
        return self.models.tuning._optimiser.solve(self, question)

    def _weights(self, outcomes: Any) -> Array:
        """Each draw's share of the average. Draws that tie on the tail's border share alike."""
        scores = jax.vmap(self._badness)(jax.lax.stop_gradient(outcomes))
        counted = self.tail * scores.size
        border = jnp.sort(scores)[-jnp.clip(jnp.ceil(counted).astype(int), 1, scores.size)]
        ties = (scores == border) | (jnp.abs(scores - border) < tie() * jnp.abs(border))
        worse = (scores > border) & ~ties
        return jnp.where(ties, (counted - worse.sum()) / ties.sum(), worse) / counted

    def _badness(self, outcome: Any) -> Array:
        by = "unavailability" if self.by == "availability" else self.by
        return quantity_of(outcome, self.models.goal if by is None else by)

    def _is_batchable(self) -> bool:
        return False

    def _draws(self) -> Model[OutcomeT]:
        return self.models

    def _with_draws(self, models: Model[OutcomeT]) -> "Ensemble[OutcomeT]":
        return replace(self, models=models)

    def default_space(self) -> Policy:
        """Say where `optimize()` starts to search.

        Returns:
            A search space that covers the default space of every draw.
        """
        spaces = []

        def bounds(model: Model) -> dict[str, Between]:
            spaces.append(model.default_space())
            return ranges_of(spaces[0])

        ranges = {
            name: replace(each, low=jnp.nanmin(each.low), high=jnp.nanmax(each.high))
            for name, each in map_batch(bounds, self.models).items()
        }
        return replace(spaces[0], **ranges)

    @compiled
    def _typical(self) -> Any:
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


@compiled
def _evaluate(ensemble: Ensemble, policy: Policy) -> Any:
    def average(policy: Policy) -> Any:
        outcomes = ensemble.models.evaluate(policy)
        weights = ensemble._weights(outcomes)

        def mean(values: Array) -> Array:
            values = jnp.moveaxis(values, 0, -1)
            return jnp.sum(jnp.where(weights > 0, values, 0.0) * weights, axis=-1)

        valid = (ensemble.tail > 0) & (ensemble.tail <= 1)
        # Any failure outranks every usable status.
        codes, ok = outcomes.status.code, outcomes.status.ok
        code = jnp.max(codes, where=~ok | ok.all(), initial=0)
        code = jnp.where(valid, code, Status.INVALID_INPUT.code)
        return replace(jax.tree.map(mean, outcomes), status=Status(code))

    return blank_failures(map_batch(average, policy, chunk=1))
