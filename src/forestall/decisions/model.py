"""The base of every model: `evaluate`, `optimize` and `simulate` from one element's formulas."""

import abc
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._base.module import (
    Module,
    as_count,
    convert_plain_fields,
    is_valid,
    replace,
)
from .._base.status import Status, first_status
from .._numerics.breakpoint_offsets import with_breakpoint_offsets
from .._numerics.sampling import estimate
from .._runtime.batching import Batched, batch_shape, map_batch
from .._runtime.derivatives import call_isolated, isolate, refuse_derivatives
from .._runtime.jacobians import any_mode
from .._runtime.jaxprs import program_text
from .._runtime.programs import compiled
from .._runtime.shortening import of_arrays, shortened
from .constraints import Constraint, as_constraints, as_objective
from .driver import run_cycle
from .events import Event
from .optimiser import Question
from .outcomes import Optimum, Outcome, OutcomeT, Simulation, blank_failures, within_range
from .policies import Policy, Schedule
from .spaces import AnySchedule, is_searched, is_space
from .tuning import Tuning

_PRICING_CHUNK = 1 << 14
_MAX_CYCLES = 10**10
# The names of the fields that only say what an event is worth.
_MONEY = re.compile(r"(\w+_)?costs?|amount|instalments|due|downtime|(discount|inflation)_rate")
_NO_DERIVATIVE = (
    "a simulation has no derivative in {}: that moves the events, and drawn events jump. "
    "Differentiate evaluate instead. A simulation has derivatives in prices only"
)


class Model(Module, Generic[OutcomeT]):
    """The world in which a policy acts: laws, inspection quality and costs.

    For a model of your own, subclass it and write its formulas for one element, in which every
    parameter is a single number: `expectations`, `outcome`, `default_space` and, to simulate,
    either `sample_cycle`, or `new_unit` and `next_event`. The library calls those. It adds batches,
    statuses, derivatives, `evaluate`, `optimize` and `simulate`, and the model then works in
    `sensitivity`, `Ensemble` and `sweep`.

    Attributes:
        policies: The policy classes that the model takes.
        goal: The outcome's field that `optimize` minimises by default.
        tuning: Optional settings for batches and searches.
    """

    policies: ClassVar[tuple[type[Policy], ...]] = (Policy,)
    goal: ClassVar[str] = "cost_rate"
    tuning: ClassVar[Tuning] = Tuning()
    # Whether the simulator discounts by stopping at a random time.
    _draws_discount: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if not self._is_built_in():
            convert_plain_fields(self, (int, float, list))

    @abc.abstractmethod
    def expectations(self, policy: Any) -> tuple[Any, Status]:
        """Compute the costly means of one cycle, for one element. Users call `evaluate`.

        It is also called with invalid parameters, on which its loops must still end soon.

        Args:
            policy: The policy, with one number in each field.

        Returns:
            The means, as a tuple or dict of floats, and a status such as `Status.OK`.
        """

    @abc.abstractmethod
    def outcome(self, policy: Any, means: Any) -> OutcomeT:
        """Put prices on the means of a cycle, for one element. Users call `evaluate`.

        Args:
            policy: The policy, with one number in each field.
            means: What `expectations` gave, or the average of many `sample_cycle`s.

        Returns:
            The model's `Outcome`. A NaN in it becomes the status `NOT_CONVERGED`.
        """

    @abc.abstractmethod
    def default_space(self) -> Policy:
        """Say where `optimize()` starts to search, for one element.

        The optimiser widens the first range for as long as that pays. Past the top of that range
        the objective must have no dip behind a rise or a level stretch.

        Returns:
            A policy with `Between` or `OneOf` in the fields to search, scaled to the model.
        """

    def new_unit(self, policy: Any, key: Array) -> Any:
        """Draw the state of a new unit, for one element. Users call `simulate`.

        Args:
            policy: The policy, with one number in each field.
            key: A JAX random key.

        Returns:
            All that `next_event` must know of the unit, as a number or a tuple or dict of numbers.
        """
        raise NotImplementedError(
            f"{type(self).__name__} needs sample_cycle in order to simulate, or else new_unit and "
            "next_event"
        )

    def next_event(self, policy: Any, state: Any, key: Array) -> tuple[Any, Event]:
        """Draw what happens next to a unit, for one element. Users call `simulate`.

        Args:
            policy: The policy, with one number in each field.
            state: What `new_unit` or the last `next_event` gave.
            key: A JAX random key.

        Returns:
            The unit's state after the event, and the `Event`. If that renews the unit, `new_unit`
                gives the next state instead.
        """
        raise NotImplementedError(f"{type(self).__name__} has new_unit, and needs next_event too")

    def sample_cycle(self, policy: Any, key: Array) -> Any:
        """Draw the events of one cycle, for one element. Users call `simulate`.

        By default it follows a new unit to its renewal, and adds up the `means` of its events.

        Args:
            policy: The policy, with one number in each field.
            key: A JAX random key.

        Returns:
            Numbers laid out like the means of `expectations`, which are their expected values.
                They are NaN if the cycle never ends.
        """
        totals = run_cycle(self, policy, key).plain
        if totals.means is None:
            raise TypeError(f"to simulate, the events of {type(self).__name__} need their means")
        ends = totals.uptime + totals.unnoticed < jnp.inf
        return jax.tree.map(lambda mean: jnp.where(ends, mean, jnp.nan), totals.means)

    def evaluate(self, policy: Policy) -> OutcomeT:
        """What following `policy` leads to in the long run.

        The parameters of the model and the policy broadcast together, as in NumPy.

        Args:
            policy: One policy or a batch, of a class that the model takes.

        Returns:
            The model's `Outcome`. Each field has the broadcast shape, and is NaN where `status.ok`
                is false.

        Examples:
            >>> model = Replacement(Weibull(2.5, 1000.0), Costs(preventive=1.0, failure=5.0))
            >>> model.evaluate(AtAge([300.0, 500.0, 700.0])).cost_rate
        """
        self._check_policy(policy)
        return self.tuning._simplify_model(self)._evaluate(self.tuning._simplify_policy(policy))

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

        Returns:
            The best policy, its outcome and a status. Read the status first.

        Examples:
            >>> model = Replacement(Weibull(2.5, 1000.0), Costs(preventive=1.0, failure=5.0))
            >>> model.optimize(subject_to=AtMost("failure_rate", 1e-4)).policy.age
        """
        if space is not None:
            self._check_kind(space)
        question = Question(space, as_objective(objective), as_constraints(subject_to), allow_never)
        return self.tuning._optimiser.solve(self, question)

    def simulate(
        self, policy: Policy, *, key: Array, cycles: int = 100_000
    ) -> Simulation[OutcomeT]:
        """Estimate the outcome of `policy` by drawing events, with standard errors.

        All elements of a batch use the same random numbers, which sharpens their comparison.
        The result can be differentiated in prices only. Any other derivative is refused.

        Args:
            policy: As in `evaluate`.
            key: A JAX random key, such as `jax.random.key(0)`.
            cycles: How many cycles to draw.

        Returns:
            The estimated outcome, and the standard error of each of its fields.
        """
        self._check_policy(policy)
        if not hasattr(key, "shape"):
            raise TypeError(f"key must be a JAX random key, as in jax.random.key(0), got {key!r}")
        cycles = as_count("cycles", cycles, 2, _MAX_CYCLES)
        model, policy = self._for_drawing(policy)
        return model._simulate(policy, key, cycles=cycles)

    def _for_drawing(self, policy: Any) -> tuple[Self, Any]:
        """The model and the policy, refusing each derivative that drawn events would get wrong."""
        prices = self.tuning._prices(self)

        def is_price(path: str) -> bool:
            names = path.split(".")
            if self._draws_discount and names[0] == "discount_rate":
                return False
            return names[0] in prices or any(map(_MONEY.fullmatch, names))

        model = refuse_derivatives(self, is_price, _NO_DERIVATIVE)
        return model, refuse_derivatives(policy, lambda _: False, _NO_DERIVATIVE)

    @compiled
    def _evaluate(self, policy: Any) -> Any:
        outcomes, arrays = of_arrays(Model._outcomes, self, policy)
        # Threads share only those loops over chunks that lie in no further call.
        return shortened(outcomes, inline=True)(*arrays)

    def _outcomes(self, policy: Any) -> Any:
        unpriced = (_without_prices(self), policy)
        chunk, effort = self.tuning._chunk(self, policy), self.tuning._effort(self, policy)
        expected = map_batch(_checked_expectations, *unpriced, chunk=chunk, effort=effort)
        expected = Batched(expected, len(batch_shape(unpriced)))
        outcome = map_batch(_priced, self, policy, expected, chunk=_PRICING_CHUNK)
        return blank_failures(outcome, (self, policy))

    @compiled
    def _simulate(self, policy: Any, key: Array, *, cycles: int) -> Simulation[Any]:
        def element(model: Model[Any], policy: Policy) -> Simulation[Any]:
            def price(means: Any) -> Any:
                return _priced(model, policy, (means, Status.OK))

            # A cycle too long to follow is found by the pilot, and not by thousands at once.
            draw = functools.partial(model.sample_cycle, policy)
            if not model._is_built_in():
                _require_jax_random(draw, key)
            outcome, error = estimate(draw, price, key, cycles, pilot=True)
            return Simulation(blank_failures(outcome), blank_failures(error))

        return map_batch(element, self, policy, chunk=1)

    # To the optimiser, a model is an ensemble of one draw.

    def _draws(self) -> Self:
        return self

    def _with_draws(self, models: Self) -> Self:
        return models

    def _typical(self) -> Self:
        return self

    def _check_kind(self, policy: Any) -> None:
        kind = Schedule if isinstance(policy, AnySchedule) else type(policy)
        if not issubclass(kind, self.policies):
            names = " or ".join(accepted.__name__ for accepted in self.policies)
            example = f"{self.policies[0].__name__}({type(policy).__name__}(...))"
            hint = f". Put it in a field, as in {example}" if is_searched(policy) else ""
            raise TypeError(
                f"{type(self).__name__} takes {names}, got {type(policy).__name__}{hint}"
            )

    def _check_policy(self, policy: Any) -> None:
        self._check_kind(policy)
        if is_space(policy):
            raise TypeError("this is a search space, not a policy: pass it to optimize")


def _without_prices(model: Model[Any]) -> Model[Any]:
    return replace(model, **dict.fromkeys(model.tuning._prices(model)))


def _require_jax_random(draw: Callable[[Array], Any], key: Array) -> None:
    """A number from another generator is drawn once, while tracing, and then serves every cycle."""
    first, second = (program_text(draw, key) for _ in range(2))
    if re.sub("0x[0-9a-f]+", "", first) != re.sub("0x[0-9a-f]+", "", second):
        raise TypeError(
            "sample_cycle must draw from its key, as in jax.random.uniform(key) or "
            "law.sample(key), and not from numpy.random or random"
        )


@compiled
def _expectations(model: Model[Any], policy: Policy) -> tuple[Any, Status]:
    """A program of its own, so that a value and its derivatives share one trace."""
    return model.expectations(policy)


def _checked_expectations(model: Model[Any], policy: Policy) -> tuple[Any, Status]:
    inputs = (model, policy)

    def expectations(inputs: Any) -> tuple[Any, Status]:
        model, policy = with_breakpoint_offsets(inputs)
        if model._is_built_in():
            return _expectations(model, policy)
        # A user's loops get derivatives in every mode too.
        try:
            result = any_mode(type(model).expectations, model, policy)
        except (TypeError, AttributeError) as error:
            if "NoneType" in str(error):
                error.add_note("A field with price=True is None in expectations.")
            raise
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Status)):
            raise TypeError(
                f"{type(model).__name__}.expectations must return the means and a status, as in "
                "`return (p_failure, length), Status.OK`"
            )
        return result

    return call_isolated(expectations, inputs, is_valid(inputs))


def _priced(model: Model[Any], policy: Policy, expected: tuple[Any, Status]) -> Any:
    means, status = expected
    status = first_status((~is_valid((model, policy)), Status.INVALID_INPUT), otherwise=status)
    model, policy, means = isolate((model, policy, means), status.ok)
    outcome = model.outcome(policy, means)
    if not isinstance(outcome, Outcome):
        raise TypeError(f"{type(model).__name__}.outcome must return a subclass of Outcome")
    outcome = within_range(outcome)
    # A last guard: a NaN never goes out under a good status.
    has_nan = jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(outcome)]).any()
    status = first_status(
        (~status.ok, status),
        (outcome.status != Status.OK, outcome.status),
        (has_nan, Status.NOT_CONVERGED),
        otherwise=status,
    )
    return replace(outcome, status=status)
