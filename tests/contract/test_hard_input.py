"""What holds for every model, at parameters drawn from far and wide."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harness import EXPONENTS, USUAL, goal, in_other_units, numbers

import forestall as fs
from forestall.decisions.driver import run_until
from forestall.decisions.ledger import Ledger

CYCLES = 20_000


@pytest.fixture
def rows(request):
    """The usual factors, and then drawn ones. Half the exponents sit on an end of their range."""
    seed, count = (request.config.getoption(name) for name in ("seed", "draws"))
    draws = np.clip(np.random.default_rng(seed).uniform(-2, 2, (count - 1, EXPONENTS)), -1, 1)
    return np.vstack([USUAL, np.hstack([np.ones((len(draws), 3)), draws])])


@pytest.fixture
def few(rows):
    """The rows for the costlier checks."""
    return rows[: max(len(rows) // 3, 3)]


def is_probability(name):
    return name.startswith(("p_", "probabilities")) or name.endswith("availability")


def test_probabilities_lie_in_the_unit_interval_and_sum_to_one(case, rows):
    outcomes = case.outcomes(rows)
    assert outcomes.status.ok.all(), outcomes.status.name
    fields = {name: values.reshape(len(rows), -1) for name, values in numbers(outcomes).items()}
    for name, values in fields.items():
        assert np.isfinite(values).all(), name
        if is_probability(name):
            assert 0 <= values.min() <= values.max() <= 1, name
    for parts in case.wholes:
        np.testing.assert_allclose(sum(fields[part].sum(axis=1) for part in parts), 1, rtol=1e-6)


def test_units_change_nothing_but_a_power_of_a_million(case, rows):
    usual, larger, smaller = (
        numbers(case.outcomes(scaled)) for scaled in (rows, *in_other_units(rows))
    )
    for name, values in usual.items():
        ratio = larger[name][0].sum() / values[0].sum() if values[0].any() else 1.0
        power = np.round(np.log(ratio) / np.log(1e6))
        assert power == 0 or not is_probability(name)
        for converted in (larger[name] / 1e6**power, smaller[name] * 1e6**power):
            np.testing.assert_allclose(converted, values, rtol=3e-7, atol=1e-15, err_msg=name)


def test_float32_is_within_a_thousandth(case, rows):
    expected = numbers(case.outcomes(rows))
    with jax.enable_x64(False):
        singles = [numbers(case.outcome(row)) for row in rows]
    for name, values in expected.items():
        found = np.stack([single[name] for single in singles])
        np.testing.assert_allclose(found, values, rtol=1e-3, atol=1e-12, err_msg=name)


def test_gradients_are_finite_and_match_finite_differences(case, few):
    # A little inside the ranges, so that a step stays valid.
    step, rows = 1e-4, USUAL + 0.999 * (few - USUAL)
    direction = np.r_[1, 0, 0, np.random.default_rng(1).uniform(-1, 1, EXPONENTS)]
    values = [goal(case.outcomes(rows + k * step * direction)) for k in range(-2, 3)]
    tangent = jax.jit(lambda row: jax.jvp(lambda row: case.build(row)[0], (row,), (direction,)))
    slopes = []
    for row in rows:
        model, change = tangent(row)
        gradient = jax.tree.leaves(case.gradient(model))
        assert all(np.isfinite(leaf).all() for leaf in gradient), row
        slopes.append(sum(map(np.vdot, gradient, jax.tree.leaves(change))))
    expected = np.dot([1, -8, 0, 8, -1], values) / (12 * step)
    np.testing.assert_allclose(slopes[0], expected[0], rtol=2e-5)
    size = np.maximum(values[2], 1e-9 * values[2][0])
    np.testing.assert_allclose(slopes / size, expected / size, rtol=1e-4, atol=1e-4)


def test_the_simulator_agrees(case, rows, few):
    """An event that a sample hardly sees moves the costs by more than their error shows. So the
    rows are drawn in towards the usual one, until each event is either common or negligible."""
    pulls = np.array([1.0, 0.5, 0.25, 0.1])[:, None, None]
    rows = np.vstack([USUAL, *(USUAL + pulls * (rows[1:] - USUAL))])
    expected = numbers(case.outcomes(rows))
    events = [v for k, v in expected.items() if k[:2] in "p_pr"] or [np.zeros(len(rows))]
    chances = np.hstack([values.reshape(len(rows), -1) for values in events])
    usable = np.flatnonzero(((chances < 1e-12) | (chances > 30 / CYCLES)).all(axis=1))
    assert len(usable) >= len(few)
    for index in usable[: len(few)]:
        model, policy, _ = case.build(rows[index])
        check = model.simulate(policy, key=jax.random.key(index), cycles=CYCLES)
        errors = numbers(check.standard_error)
        for name, value in numbers(check.outcome).items():
            truth = expected[name][index]
            size = 1.0 if name.startswith(("p_", "probabilities")) else np.abs(truth)
            allowed = 4.5 * errors[name] + 5 / CYCLES * size + 1e-12
            assert (np.abs(value - truth) <= allowed).all(), (name, rows[index])


@pytest.mark.slow
@pytest.mark.long
def test_no_point_of_a_dense_broadcast_grid_beats_the_optimum(searchable, few):
    case, grid = searchable, np.linspace(searchable.bounds.low, searchable.bounds.high, 400)
    policies = eqx.tree_at(lambda space: getattr(space, case.field), case.space, jnp.asarray(grid))
    for row in few:
        slopes, best = case.optimize(row)
        assert best.status.ok, (best.status, row)
        values, decision = (
            goal(case.build(row)[0].evaluate(policies)),
            getattr(best.policy, case.field),
        )
        if isinstance(case.model, fs.WearMonitoring):
            # It promises the first minimum, unless a less worn unit's wait holds it back.
            is_held = best.status == fs.Status.CONSTRAINED
            values = values[grid < (1.0 if is_held else 1.02) * decision]
        assert goal(best.outcome) <= np.min(values, initial=np.inf) * (1 + 1e-6) + 1e-15, row
        assert np.isfinite(slopes).all(), row


@pytest.mark.slow
def test_a_long_run_of_events_costs_what_evaluate_says(case):
    model, policy, paths = case.model, case.policy, 1000
    if isinstance(model, fs.Alarm | fs.WearMonitoring):
        pytest.skip("it prices one decision, and not the long run")
    if type(model).next_event is fs.Model.next_event:
        pytest.skip("it draws whole cycles")
    outcome, ledger = model.evaluate(policy), Ledger.of(model)
    if is_discounted := ledger.rate is not None and ledger.rate > 0:
        until = jnp.array([0.0, 12 / ledger.rate])
    else:
        cycle = outcome.cycle_length if hasattr(outcome, "cycle_length") else policy.overhaul
        until = cycle * jnp.array([10.0, 60.0])
    run = jax.jit(jax.vmap(lambda key: run_until(model, policy, None, until, key)))
    books = run(jax.random.split(jax.random.key(0), paths))
    if is_discounted:
        rates = ledger.rate * ledger.total(books.worth).cost[:, 1]
    else:
        rates = np.diff(ledger.total(books.plain).cost)[:, 0] / np.diff(until)
    error = rates.std() / paths**0.5
    assert abs(rates.mean() - outcome.cost_rate) < 4 * error < 0.2 * outcome.cost_rate
