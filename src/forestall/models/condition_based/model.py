"""The public face of `ConditionBased`, which hands each kind of policy to its own formulas."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from ..._base.module import replace
from ..._base.status import Status
from ..._runtime.jacobians import any_mode
from ...decisions.driver import run_cycle
from ...decisions.events import Event
from ...decisions.optimiser import Hints, Optimiser, Question, Subject
from ...decisions.outcomes import Optimum
from ...decisions.tuning import Tuning
from ...degradation.jumps import JumpProcess
from ...degradation.wiener import WienerProcess
from ...records.matching import labelled_like
from ...records.readings import Readings
from . import control_limit, simulator
from .base import Monitored
from .control_limit import ControlLimit
from .cycle import Means
from .hints import default_space, hints, sweep_length
from .outcome import ConditionBasedOutcome
from .rule import evaluation
from .rule.advice import Advice, advise, require_order
from .rule.policies import AnyRule, Rule
from .rule.search import best_rule, chunk_of
from .rule.wear import Wear


class _Optimiser(Optimiser):
    def solve(self, subject: Subject, question: Question) -> Optimum[Any]:
        space, objective, constraints, never = question
        if not isinstance(space, AnyRule):
            return super().solve(subject, question)
        if not isinstance(subject, ConditionBased):
            raise TypeError("an Ensemble can evaluate a Rule, but it cannot search AnyRule")
        model = subject.tuning._simplify_model(subject)
        best = best_rule(model, space, objective, constraints, never)
        return replace(best, policy=labelled_like(best.policy, (subject, space)))

    def chunk(self, model: "ConditionBased", space: Any) -> int:
        return 1

    def hints(self, model: "ConditionBased", space: Any) -> Hints:
        return hints(model, space)


class _Tuning(Tuning):
    _optimiser = _Optimiser()
    _optional_fields = ("discount_rate",)
    _optional_replacement = True

    def _chunk(self, model: "ConditionBased", policy: Any) -> int:
        if isinstance(policy, Rule):
            return chunk_of(model, policy)
        return 4 if model.noise is not None or isinstance(model.process, WienerProcess) else 64

    def _effort(self, model: "ConditionBased", policy: Any) -> Callable[[Any, Any], Array] | None:
        alike = isinstance(model.process, JumpProcess) and model.process.power is None
        swept = alike and model.noise is None and isinstance(policy, ControlLimit)
        return sweep_length if swept else None


class ConditionBased(Monitored):
    r"""A unit whose wear is read periodically, and that fails when it reaches `failure_level`.

    The unit is replaced at the first reading at or past the policy's threshold, or once it is
    known to have failed. The cost rate is the expected cost of such a cycle over its expected
    length. It takes `ControlLimit`, or a `Rule` that picks each wait from the reading.

    Let $u_k$ be the law of the wear of the units still in service after inspection $k$, and
    $Q_k(z)$ the chance of gaining more than $z$ before the next one. With $L$ the wear at failure,

    $$ P(\text{failure}) = \sum_{k \ge 0} \int Q_k(L - x) \, u_k(dx). $$

    Attributes:
        process: A `GammaProcess`, an `InverseGaussianProcess`, a `WienerProcess` or a `LinearPath`,
            with one `initial` level for all units.
        failure_level: The true reading at which the unit fails.
        costs: `downtime` is charged while a failure lies hidden, and during replacements.
        hidden_failure: Whether a failure waits for the next inspection, which always reveals it.
            Otherwise it announces itself.
        noise: The law of the error that is added to each reading, independently. A number is the
            standard deviation of a normal error.
        repair_times: How long replacements take.
        discount_rate: A payment at time t is worth `exp(-discount_rate * t)` now.

    Examples:
        >>> import forestall as fs
        >>> costs = fs.Costs(inspection=1, preventive=20, failure=200)
        >>> model = fs.ConditionBased(fs.GammaProcess(28.78, 14.12), 10, costs)
        >>> outcome = model.evaluate(fs.ControlLimit(interval=0.5, threshold=8.5))
    """

    policies = (ControlLimit, Rule, AnyRule)
    tuning = _Tuning()

    def advise(self, rule: Rule, readings: Readings) -> Advice:
        """Say for each unit of a fleet whether to replace it now, or how long to wait.

        A parameter of the model or the rule that differs by unit is matched by tag if it came as
        a pandas Series. It may also be a column beside the readings.

        Args:
            rule: A `Rule`, written by hand or found by `optimize(AnyRule())`.
            readings: The fleet's `Readings`, with ages counted from each unit's last replacement.
                Only each unit's latest reading is used.

        Returns:
            The work list.
        """
        return advise(self, rule, readings)

    def _check_policy(self, policy: Any) -> None:
        super()._check_policy(policy)
        if isinstance(policy, Rule):
            require_order(self, policy)

    def expectations(self, policy: Any) -> tuple[Means, Status]:
        formulas = evaluation if isinstance(policy, Rule) else control_limit
        return any_mode(formulas.expected_cycle, self, policy)

    def new_unit(self, policy: Any, key: Array) -> simulator.State:
        return simulator.new_unit(self, policy, key)

    def next_event(self, policy: Any, state: Any, key: Array) -> tuple[simulator.State, Event]:
        decide = functools.partial(simulator.next_visit, self, policy)
        return simulator.next_event(self, decide, state, key)

    def sample_cycle(self, policy: Any, key: Array) -> Means:
        is_rule = isinstance(policy, Rule)
        active = Wear.of(self).ends if is_rule else ~control_limit.is_endless(self, policy)
        books = run_cycle(self, policy, key, active=active, ends=simulator.ends_cycle)
        return simulator.as_cycle(self, books)

    def outcome(self, policy: Any, means: Means) -> ConditionBasedOutcome:
        return self._outcome(means, *policy._neglect())

    def default_space(self) -> ControlLimit:
        return default_space(self)
