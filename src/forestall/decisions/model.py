"""The base of every model: `evaluate`, `optimize` and `simulate` from one element's formulas."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.batching import Batched, batch_shape, map_batch
from .._numerics.derivatives import call_isolated, isolate
from .._numerics.module import Module, as_count, dynamic_fields, is_valid, replace
from .._numerics.sampling import estimate
from .._numerics.status import Status, first_status
from .._numerics.ties import untied
from .._numerics.tracing import compiled, is_exactly
from .constraints import Constraint, Objective, as_constraints, as_objective
from .optimiser import Hints, Solver, optimize
from .outcomes import Optimum, OutcomeT, Simulation, blank_failures, within_range
from .policies import Periodic, Policy, Schedule
from .spaces import AnySchedule, is_searched, is_space

_PRICING_CHUNK = 1 << 14
_MAX_CYCLES = 10**10


class Model(Module, Generic[OutcomeT]):
    """The world in which a policy acts: laws, inspection quality and costs.

    A subclass writes its formulas for one element, with scalar parameters. This class adds
    broadcasting, chunking, compilation and the handling of bad elements.
    """

    # The policy classes that the model accepts.
    _policies: ClassVar[tuple[type[Policy], ...]]

    # The outcome that is minimised by default.
    _goal: ClassVar[str] = "cost_rate"

    # Code that is switched off need not be compiled. The formulas see None in these fields when
    # they are a concrete zero, and with the flag also in a concrete infinite `Periodic.replace_at`.
    _optional: ClassVar[tuple[str, ...]] = ()
    _optional_replacement: ClassVar[bool] = False

    @abc.abstractmethod
    def _integrals(self, policy: Any) -> tuple[Any, Status]:
        """The costly expectations, as a pytree of floats. Fields marked `PRICE` are None here.

        It is also called with invalid parameters, on which its loops must still end soon.
        """

    @abc.abstractmethod
    def _outcome(self, policy: Any, integrals: Any) -> OutcomeT:
        """Price the integrals, by cheap algebra."""

    @abc.abstractmethod
    def _draw(self, policy: Any, key: Array) -> Any:
        """One simulated cycle: a pytree whose expectation is `_integrals`. NaN if it never ends."""

    @abc.abstractmethod
    def _default_space(self) -> Policy:
        """Where `optimize()` starts to search. It widens the first range while that pays.

        Past the top of that range the objective must have no dip behind a rise or a level stretch.
        """

    def _hints(self, space: Any) -> Hints:
        """What the optimiser should know about the objective's shape over `space`."""
        return Hints()

    def _objective(self, outcome: Any) -> Array:
        """What `optimize` minimises by default."""
        return getattr(outcome, self._goal)

    def _chunk(self, policy: Any) -> int:
        """How many elements' integrals fit in the cache together."""
        return 256

    def _effort(self, policy: Any) -> Callable[[Any, Any], Array] | None:
        """A function of one element's model and policy that groups equal work: see `map_batch`."""
        return None

    def _search_chunk(self, space: Any) -> int:
        """How many elements to optimise at once. `space` is None for the default one."""
        return 16

    def _solver(self, space: Any) -> tuple[Solver, int] | None:
        """A faster global solver for the default objective over `space`, and its chunk, if any."""
        return None

    def _reduced(self) -> Self:
        """The model, with None in each `_optional` field that is switched off."""
        unused = [name for name in self._optional if is_exactly(getattr(self, name), 0.0)]
        return replace(self, **dict.fromkeys(unused))

    def _lean(self, policy: Any) -> Any:
        """The policy or space in the form that is compiled."""
        droppable = self._optional_replacement and isinstance(policy, Periodic)
        never = droppable and is_exactly(policy.replace_at, jnp.inf)
        return replace(policy, replace_at=None) if never else policy

    def _posed(self, space: Any) -> tuple[Any, Any]:
        """The model and the space as the shared optimiser is to see them."""
        return self._reduced(), space

    def _finished(self, best: Optimum[Any]) -> Optimum[Any]:
        """The shared optimiser's result, as the user is to see it."""
        return best

    def evaluate(self, policy: Policy) -> OutcomeT:
        """What following `policy` leads to in the long run.

        The parameters of the model and the policy broadcast together, as in NumPy.
        """
        self._check_policy(policy)
        return self._reduced()._evaluate(self._lean(policy))

    def optimize(
        self,
        space: Policy | AnySchedule | None = None,
        *,
        objective: Callable[[OutcomeT], Array] | None = None,
        subject_to: Constraint | Sequence[Constraint] = (),
        allow_never: bool = True,
    ) -> Optimum[OutcomeT]:
        """Find the best policy in `space`, by a global search.

        The result broadcasts over the model's parameters and is differentiable in them.

        Args:
            space: A policy with `Between` or `OneOf` in the fields to search, or `AnySchedule`.
                By default, every value of the model's main policy.
            objective: A function of the outcome to minimise, such as
                `lambda outcome: -outcome.availability`. By default, the cost rate.
            subject_to: One or more `AtMost` and `AtLeast` limits.
            allow_never: Whether doing nothing competes with the policies in `space`. Turn it
                off when the space is an obligation.
        """
        if space is not None:
            self._check_kind(space)
        return self._optimize(
            space, as_objective(objective), as_constraints(subject_to), allow_never
        )

    def simulate(
        self, policy: Policy, *, key: Array, cycles: int = 100_000
    ) -> Simulation[OutcomeT]:
        """Estimate the outcome of `policy` by drawing events, with standard errors.

        All elements of a batch use the same random numbers, which sharpens their comparison.
        """
        self._check_policy(policy)
        if not hasattr(key, "shape"):
            raise TypeError(f"key must be a JAX random key, as in jax.random.key(0), got {key!r}")
        return self._simulate(policy, key, cycles=as_count("cycles", cycles, 2, _MAX_CYCLES))

    @compiled
    def _evaluate(self, policy: Any) -> Any:
        unpriced = (_without_prices(self), policy)
        expected = map_batch(
            _checked_integrals, *unpriced, chunk=self._chunk(policy), effort=self._effort(policy)
        )
        expected = Batched(expected, len(batch_shape(unpriced)))
        outcome = map_batch(_priced, self, policy, expected, chunk=_PRICING_CHUNK)
        return blank_failures(outcome, (self, policy))

    def _optimize(
        self, space: Any, objective: Objective, constraints: tuple[Constraint, ...], never: bool
    ) -> Optimum[Any]:
        return optimize(self, space, objective, constraints, never)

    def _optimize_ensemble(
        self, ensemble: Any, space: Any, objective: Objective, constraints: Any, never: bool
    ) -> Optimum[Any]:
        """The optimum of an `Ensemble` whose draws are this model's batch."""
        return optimize(ensemble, space, objective, constraints, never)

    @compiled
    def _simulate(self, policy: Any, key: Array, *, cycles: int) -> Simulation[Any]:
        def element(model: Model[Any], policy: Policy) -> Simulation[Any]:
            def price(means: Any) -> Any:
                return _priced(model, policy, (means, Status.OK))

            # A cycle too long to follow is found by the pilot, and not by thousands at once.
            draw = functools.partial(model._draw, policy)
            outcome, error = estimate(draw, price, key, cycles, pilot=True)
            return Simulation(blank_failures(outcome), blank_failures(error))

        return map_batch(element, self, policy, chunk=1)

    def _check_kind(self, policy: Any) -> None:
        kind = Schedule if isinstance(policy, AnySchedule) else type(policy)
        if not issubclass(kind, self._policies):
            names = " or ".join(accepted.__name__ for accepted in self._policies)
            example = f"{self._policies[0].__name__}({type(policy).__name__}(...))"
            hint = f". Put it in a field, as in {example}" if is_searched(policy) else ""
            raise TypeError(
                f"{type(self).__name__} takes {names}, got {type(policy).__name__}{hint}"
            )

    def _check_policy(self, policy: Any) -> None:
        self._check_kind(policy)
        if is_space(policy):
            raise TypeError("this is a search space, not a policy: pass it to optimize")


def _without_prices(model: Model[Any]) -> Model[Any]:
    names = [field.name for field in dynamic_fields(type(model)) if field.metadata.get("price")]
    return replace(model, **dict.fromkeys(names))


def _checked_integrals(model: Model[Any], policy: Policy) -> tuple[Any, Status]:
    inputs = (model, policy)

    def integrals(inputs: Any) -> tuple[Any, Status]:
        model, policy = untied(inputs)
        return model._integrals(policy)

    return call_isolated(integrals, inputs, is_valid(inputs))


def _priced(model: Model[Any], policy: Policy, expected: tuple[Any, Status]) -> Any:
    integrals, status = expected
    status = first_status((~is_valid((model, policy)), Status.INVALID_INPUT), otherwise=status)
    model, policy, integrals = isolate((model, policy, integrals), status.ok)
    outcome = within_range(model._outcome(policy, integrals))
    # A last guard: a NaN never goes out under a good status.
    has_nan = jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(outcome)]).any()
    status = first_status(
        (~status.ok, status),
        (outcome.status != Status.OK, outcome.status),
        (has_nan, Status.NOT_CONVERGED),
        otherwise=status,
    )
    return replace(outcome, status=status)
