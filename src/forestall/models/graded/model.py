"""An asset whose condition grade is known only through imperfect inspections."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._base.module import (
    MATRIX,
    NON_NEGATIVE,
    VECTOR,
    Condition,
    as_count,
    is_valid,
    replace,
    require_concrete,
)
from ..._base.status import Status, first_status
from ..._base.tracing import as_float, as_numpy, as_optional_float
from ..._runtime.batching import Batched, map_batch
from ..._runtime.derivatives import isolate
from ..._runtime.programs import compiled
from ...decisions.constraints import Constraint
from ...decisions.events import Event
from ...decisions.model import Model
from ...decisions.optimiser import Optimiser, Question, Subject
from ...decisions.outcomes import Optimum, blank_failures, within_range
from ...decisions.policies import Policy
from ...decisions.spaces import AnySchedule
from ...decisions.tuning import Tuning
from ...records.ratings import Ratings
from . import simulator
from .action import Action, distributions
from .checks import (
    as_actions,
    as_budgets,
    check_controller,
    check_shapes,
)
from .controller import Controller
from .fleet import for_assets, in_order, note_source
from .histories import from_lists, from_ratings, probabilities
from .optimum import optimum
from .outcome import GradedOutcome, as_outcome, expected_steps
from .portfolio import Portfolio
from .problem import Problem, rate_condition
from .results import BudgetForecast, GradeAdvice, WorkList, with_bound
from .stacking import Stacks, stack

_MAX_STEPS = 10_000


class _Optimiser(Optimiser):
    def solve(self, subject: Subject, question: Question) -> NoReturn:
        raise TypeError(
            "an Ensemble of GradedAsset cannot be optimised. Optimise each draw or a typical one, "
            "and compare those policies with the ensemble's evaluate"
        )


class _Tuning(Tuning):
    _optimiser = _Optimiser()

    def _chunk(self, model: "GradedAsset", policy: Controller) -> int:
        unknowns = policy.action.shape[-1] * model.transitions.shape[-1]
        return max(1, min(self.chunk, (1 << 17) // unknowns**2))


class GradedAsset(Model[GradedOutcome]):
    r"""An asset that moves between condition grades, which inspections read with mistakes.

    In each step the planner picks an action, and pays for it and for the true grade $s_t$. The
    action's `effect` moves the grade, then `transitions` does, and then the action's `reading`
    gives a report. With the discount rate $\delta$,

    $$ \text{present cost} = E \sum_{t \ge 0} e^{-\delta t}
    \left[ \text{grade cost}(s_t) + \text{cost}(a_t, s_t) \right]. $$

    Grades and reports count from 0. There may be up to 256 grades, actions, and reports of one
    action.

    Attributes:
        transitions: The chance of each next grade (columns) from each grade (rows), in one step.
        actions: The `Action`s, by name. Include one for doing nothing.
        grade_costs: The cost of a step in each grade, such as that of risk or of lost service.
        discount_rate: The continuous rate per step, at least 1e-4.
        start: The chance of each grade at step 0. By default the asset is in grade 0.

    Examples:
        >>> import forestall as fs
        >>> actions = {
        ...     "wait": fs.Action(),
        ...     "inspect": fs.Action(cost=1, reading=[[0.85, 0.15], [0.3, 0.7]]),
        ...     "repair": fs.Action(cost=60, effect=[[1, 0], [1, 0]]),
        ... }
        >>> asset = fs.GradedAsset([[0.95, 0.05], [0, 1]], actions, [0, 20], discount_rate=0.05)
        >>> best = asset.optimize()
    """

    transitions: Array = eqx.field(converter=as_float, metadata=MATRIX)
    actions: dict[str, Action] = eqx.field(converter=as_actions)
    grade_costs: Array = eqx.field(converter=as_float, metadata=NON_NEGATIVE | VECTOR)
    discount_rate: Array = eqx.field(default=0.0, converter=as_float)
    start: Array | None = eqx.field(default=None, converter=as_optional_float, metadata=VECTOR)

    policies: ClassVar[tuple[type[Policy], ...]] = (Controller,)
    goal: ClassVar[str] = "present_cost"
    tuning = _Tuning()

    def __check_init__(self) -> None:
        check_shapes(self)

    def _conditions(self) -> Iterator[Condition]:
        yield rate_condition(self.discount_rate)
        for name in self._probability_vectors():
            yield from distributions(name, getattr(self, name))

    def _probability_vectors(self) -> dict[str, Any]:
        return {"transitions": True} | ({} if self.start is None else {"start": True})

    def optimize(
        self,
        space: Policy | AnySchedule | None = None,
        *,
        objective: Callable[[GradedOutcome], Array] | None = None,
        subject_to: Constraint | Sequence[Constraint] = (),
        allow_never: bool = True,
        nodes: int | None = None,
    ) -> Optimum[GradedOutcome]:
        """Find a `Controller` of low present cost, and a lower bound on the cost of any policy.

        The outcome is the controller's exact one, and is differentiable with the controller held.
        The status is `OPTIMAL` if `outcome.gap` is at most 1 %, and `UNPROVEN` if not. If every
        action reads the grade without mistakes, policy iteration gives the exact optimum.

        Args:
            space: Not taken: the search is over all controllers. Compare your own with `evaluate`.
            objective: A weighted sum of the outcome's fields, to minimise in place of the present
                cost, such as `lambda o: o.present_cost + 1e4 * o.p_grade[-1]`. The outcome's
                `lower_bound` and `gap` are then those of the objective.
            subject_to: Not taken. Price the quantity in `objective`. For a budget, see `work_list`.
            allow_never: It makes no difference, since waiting for ever is one of the controllers.
            nodes: The size of the controller, from 8 to 1,024. It needs a node for each step of
                its longest wait. More nodes narrow the gap, and take longer. By default 64 for up
                to 8 grades, and 128 for more. A discount rate below 0.002 lowers that for many
                grades, and known grades need only one node more than there are grades.

        Returns:
            The controller, its outcome with `lower_bound` and `gap`, and a status.
        """
        return optimum(self, space, objective, subject_to, nodes)

    def advise(
        self,
        policy: Controller | None,
        histories: Any,
        *,
        now: Any = None,
        work: tuple[Any, Any, Any] | None = None,
        step: float = 1.0,
        since: Any = None,
        rated_by: Any = None,
        restart: bool = False,
    ) -> GradeAdvice:
        """Each asset's grade probabilities now, and its next action.

        The action is the cheapest one, given that the best node of `policy` takes over after it.
        The model and the policy are one for all assets, or a batch with one for each. A
        parameter that came as a data frame or a Series is matched with the assets by its index.

        Args:
            policy: A controller, usually from `optimize`. With None, controllers are found as in
                `work_list`, which is much quicker for thousands of different assets.
            histories: `Ratings`. Or a list or dict that has, for each asset, the list of its steps
                since `start`: an action's name, or a pair such as `("inspect", 2)` with the report.
            now: The present date, year or age, as the ratings give their times: one for all, or one
                for each asset in the order of `ratings.units` or by name. It and the next four go
                with `Ratings`.
            work: Past actions, as the three columns `(unit, time, action)`.
            step: The length of a step in the ratings' unit of time. A record counts at the
                nearest step.
            since: The time at which each asset's grade followed `start`, such as the year it was
                built. By default, all grades are equally likely before its first record.
            rated_by: The action whose `reading` gave the ratings, if several could have: a name,
                or a column with one for each row of the ratings.
            restart: Whether a report that the model finds impossible starts that asset's history
                afresh, as after an unrecorded repair. By default it is an error.

        Returns:
            A table with the columns `unit`, `action`, `present_cost` and `probabilities`. With no
                `policy`, it also has each asset's `lower_bound` and `gap`.
        """
        require_concrete((self, policy), "advise", "Call it outside.")
        if policy is not None:
            self._check_policy(policy)
        ratings = histories if isinstance(histories, Ratings) else None
        if ratings is not None:
            past = from_ratings(ratings, self.actions, work, now, step, since, rated_by)
        elif step == 1 and all(value is None for value in (now, work, since, rated_by)):
            past = from_lists(histories, self.actions)
        else:
            raise ValueError("now, work, step, since and rated_by go with Ratings, not with lists")
        model, policy = in_order((self, policy), past.units, ratings)
        actions = {name: model.actions[name] for name in self.actions}
        beliefs = probabilities(past, model.transitions, actions, model.start, restart)
        if policy is None:
            totals, bound = model._portfolio(beliefs, past.units).advice()
        else:
            totals, bound = (
                np.asarray(_action_costs(model, policy, Batched(beliefs, 1)), float),
                None,
            )
        if np.isnan(totals).any():
            unit = past.units.tolist()[np.argmax(np.isnan(totals).any(axis=1))]
            raise ValueError(f"the model or the policy of asset {unit!r} is not valid")
        action = np.array(sorted(self.actions), object)[np.argmin(totals, axis=1)]
        advice = GradeAdvice(past.units, action, totals.min(axis=1), beliefs)
        if ratings is not None:
            note_source(advice, ratings)
        return advice if bound is None else with_bound(advice, bound)

    def work_list(self, assets: GradeAdvice | ArrayLike, budget: float) -> WorkList:
        """This step's jobs for a portfolio that may spend `budget` in every step.

        The budget gets a price, as in `allocate`, at which each asset plans its future alone. The
        jobs with the most benefit in all are then funded, and a large job that would keep losing
        to small ones gets priority. The list never overspends.

        Args:
            assets: The result of `advise`, or a row of grade probabilities for each asset. The
                model is one for all of them, or a batch with one for each.
            budget: The most that the actions may cost in one step. What is left over is lost.

        Returns:
            A table with the columns `unit`, `action`, `cost` and `benefit`. It also has the
                portfolio's `shadow_price`, `present_cost` with its `standard_error`, `lower_bound`
                and `gap`.
        """
        portfolio, units = self._portfolio_of(assets)
        course = portfolio.follow(as_budgets(budget, 0)[0], 1)
        return portfolio.work_list(course, units, self.actions)

    def forecast(
        self, assets: GradeAdvice | ArrayLike, budgets: ArrayLike, steps: int = 20
    ) -> BudgetForecast:
        """A portfolio's condition and spending, if a `work_list` is made in every step.

        Args:
            assets: As in `work_list`.
            budgets: The budgets for one step that are to be compared.
            steps: How many steps to list.

        Returns:
            A table with `spending[budget, step]` and `grade_shares[budget, step, grade]`. For each
                `budget` it also has the figures of a work list, from `shadow_price` to `gap`.
        """
        amounts, steps = as_budgets(budgets, 1), as_count("steps", steps, 1, _MAX_STEPS)
        portfolio = self._portfolio_of(assets)[0]
        courses = [portfolio.follow(budget, steps)[2:] for budget in amounts]
        return BudgetForecast(amounts, *map(np.array, zip(*courses, strict=True)))

    def _portfolio_of(self, assets: GradeAdvice | ArrayLike) -> tuple[Portfolio, np.ndarray]:
        require_concrete((self, assets), "a portfolio", "Call work_list or forecast outside.")
        beliefs = as_numpy(assets.probabilities if isinstance(assets, GradeAdvice) else assets)
        grades = self.transitions.shape[-1]
        if beliefs.shape[1:] != (grades,) or not len(beliefs):
            raise ValueError(
                f"assets must be the result of advise, or a row of {grades} grade probabilities "
                f"for each asset, got the shape {beliefs.shape}"
            )
        for condition in distributions("assets", beliefs.astype(float)):
            self._require(condition)
        model, units = for_assets(self, assets, len(beliefs))
        return model._portfolio(beliefs, units), units

    def _portfolio(self, beliefs: np.ndarray, units: np.ndarray) -> Portfolio:
        if np.ptp(np.asarray(self.discount_rate)) > 0:
            raise ValueError(f"a portfolio must have one discount_rate, got {self.discount_rate}")
        problems, valid = _problems(self)
        if not np.all(valid):
            raise ValueError(
                f"the model of asset {units.tolist()[np.argmin(valid)]!r} is not valid"
            )
        beliefs = np.maximum(beliefs, 0.0, dtype=float)
        return Portfolio(problems, beliefs / beliefs.sum(axis=1, keepdims=True))

    def default_space(self) -> NoReturn:
        raise TypeError("GradedAsset has no search space: optimize searches all controllers")

    def expectations(self, policy: Controller) -> tuple[Any, Status]:
        return expected_steps(self._stacks().problem(), *self._graph(policy))

    def sample_cycle(self, policy: Controller, key: Array) -> Any:
        return self._asset(policy).draw(key)

    def new_unit(self, policy: Controller, key: Array) -> simulator.State:
        return self._asset(policy).new_unit(policy, key)

    def next_event(self, policy: Controller, state: Any, key: Array) -> tuple[Any, Event]:
        return self._asset(policy).next_event(policy, state, key)

    def _asset(self, policy: Controller) -> simulator.Asset:
        return simulator.Asset(self._stacks().problem(), *self._graph(policy))

    def outcome(self, policy: Controller, means: Any) -> GradedOutcome:
        return self._by_name(as_outcome(self.grade_costs, self.discount_rate, means))

    @compiled
    def _evaluate(self, policy: Any) -> Any:
        """The base's steps, on the stacked actions. `stacking.py` says why."""

        def element(model: GradedAsset, policy: Controller) -> GradedOutcome:
            valid = is_valid(((stacks := model._stacks()), policy))
            problem = isolate(stacks, valid).problem()
            means, status = expected_steps(problem, *model._graph(policy))
            outcome = within_range(as_outcome(problem.grade_costs, problem.rate, means))
            overflows = ~jnp.isfinite(outcome.present_cost)
            cases = (~valid, Status.INVALID_INPUT), (overflows, Status.NOT_CONVERGED)
            return replace(outcome, status=first_status(*cases, otherwise=status))

        outcome = map_batch(element, self, policy, chunk=self.tuning._chunk(self, policy))
        return self._by_name(blank_failures(outcome, (self, policy)))

    def _by_name(self, outcome: Any) -> GradedOutcome:
        shares = jnp.moveaxis(outcome.p_action, -1, 0)
        return replace(outcome, p_action=dict(zip(sorted(self.actions), shares, strict=True)))

    def _check_policy(self, policy: Any) -> None:
        super()._check_policy(policy)
        check_controller(policy, dict(zip(sorted(self.actions), self._reports(), strict=True)))

    def _reports(self) -> tuple[int, ...]:
        readings = (self.actions[name].reading for name in sorted(self.actions))
        return tuple(1 if reading is None else reading.shape[-1] for reading in readings)

    def _graph(self, policy: Controller) -> tuple[Array, Array]:
        """One element's actions, as positions among the sorted names, and its successors."""
        places = jnp.array([sorted(self.actions).index(name) for name in policy.names])
        report = np.minimum(np.arange(max(self._reports())), policy.successor.shape[-1] - 1)
        return places[policy.action.astype(int)], policy.successor[:, report].astype(int)

    def _stacks(self) -> Stacks:
        """One element, with the actions in the order of their names."""
        actions = [self.actions[name] for name in sorted(self.actions)]
        return stack(self.transitions, actions, self.grade_costs, self.discount_rate, self.start)


@compiled
def _problems(model: GradedAsset) -> tuple[Problem, Array]:
    """The problems and whether they are valid, along one axis."""

    def element(model: GradedAsset, _: Array) -> tuple[Problem, Array]:
        return (stacks := model._stacks()).problem(), is_valid(stacks)

    return map_batch(element, model, jnp.zeros(1))


@compiled
def _action_costs(model: GradedAsset, policy: Controller, beliefs: Batched) -> Array:
    def price(model: GradedAsset, policy: Controller) -> Array:
        problem, (action, successor) = model._stacks().problem(), model._graph(policy)
        values = problem.solvers(action, successor)[0](problem.costs[action])
        return jnp.where(is_valid((model._stacks(), policy)), values, jnp.nan)

    def element(model: GradedAsset, values: Array, belief: Array) -> Array:
        return model._stacks().problem().look_ahead(belief, values)

    chunk = model.tuning._chunk(model, policy)
    values = map_batch(price, model, policy, chunk=chunk)
    return map_batch(element, model, Batched(values, values.ndim - 2), beliefs, chunk=64)
