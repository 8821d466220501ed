"""When a call is interpreted or compiled, what reuses a program, and how many are kept."""

import functools
import gc
import io
import runpy
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT

import forestall as fs
from forestall._runtime import notices, programs

LIFE = fs.Weibull(2.5, 1000.0)
VALVE = fs.HiddenFailure(LIFE, fs.Costs(1.0, 5.0, 5.0, 0.1))
AGES = fs.AtAge(fs.OneOf(np.arange(100.0, 1000.0, 100.0)))


@pytest.fixture
def compilations(caplog):
    """How many of the library's programs XLA has compiled in this test."""
    with jax.log_compiles():
        yield lambda: caplog.text.count("Compiling jit(forestall")


def kept():
    return set(programs._kept._entries)


def test_a_small_call_is_interpreted_until_compiling_has_been_paid_for(compilations):
    ages = np.linspace(1.0, 2000.0, 997)
    first = LIFE.sf(ages)
    assert isinstance(first, jax.Array) and compilations() == 0
    for _ in range(2000):
        last = LIFE.sf(ages)
    assert compilations() == 1
    np.testing.assert_allclose([first, last], [np.exp(-((ages / 1000) ** 2.5))] * 2, rtol=1e-13)


def test_what_goes_to_xla_at_once(compilations, monkeypatch):
    class Waves(fs.Law):
        def logsf(self, t):
            return -t * jnp.fft.fft(jnp.ones(2) * t / t)[0].real

    LIFE.sf(np.ones(1001))
    assert compilations() == 1
    assert Waves().sf(1.0) == pytest.approx(np.exp(-2)) and compilations() == 2
    with monkeypatch.context() as patch:
        patch.setattr(jax, "__version_info__", (0, 99, 0))
        LIFE.sf(np.ones(991))
    assert compilations() == 3
    monkeypatch.setenv("FORESTALL_ALWAYS_COMPILE", "1")
    LIFE.sf(np.ones(992))
    assert compilations() == 4


def test_a_call_under_the_users_jit_is_staged():
    assert "exp" in str(jax.make_jaxpr(lambda: LIFE.sf(3.0))())


def questions(k):
    """One for each kind of callable that the library takes, and what it must come to."""
    model = fs.Replacement(LIFE, fs.Costs(preventive=1.0, failure=5.0))
    table, steps = model.evaluate(fs.AtAge(AGES.age.values)), np.array([k, 1.0])

    def best(**options):
        return model.optimize(AGES, **options).policy.age

    def off_target(outcome, target):
        return (outcome.p_failure - target) ** 2

    yield (
        best(objective=functools.partial(off_target, target=k)),
        AGES.age.values[np.argmin(off_target(table, k))],
    )
    yield (
        best(subject_to=fs.AtMost(lambda outcome: outcome.p_failure / k, 0.5)),
        AGES.age.values[np.argmin(np.where(table.p_failure / k <= 0.5, table.cost_rate, np.inf))],
    )
    yield (
        fs.sensitivity(model, fs.AtAge(500.0), of=lambda outcome: k * outcome.cost_rate).result,
        k * table.cost_rate[4],
    )
    yield fs.sweep(lambda age: LIFE.sf(age * k), age=[500.0]), LIFE.sf(500.0 * k)
    lives = fs.Replacement(fs.Weibull(2.5, [1000.0, 400.0]), model.costs)
    worst = fs.Ensemble(lives, tail=0.5, by=lambda outcome: (k - 0.2) * outcome.p_failure)
    yield worst.evaluate(fs.AtAge(500.0)).p_failure, LIFE.cdf(1250.0 if k > 0.2 else 500.0)
    costs, plan = VALVE.costs, fs.Periodic(400.0)
    yield (
        fs.HiddenFailure(LIFE, costs, false_alarm=lambda age: steps[0]).evaluate(plan).cost_rate,
        fs.HiddenFailure(LIFE, costs, false_alarm=k).evaluate(plan).cost_rate,
    )
    yield (
        fs.ReactionRate(2e4, 0.4, lambda age: 300 + 100 * jax.nn.relu(k + 0 * age), until=9.0)(5.0),
        fs.ReactionRate(2e4, 0.4, 300 + 100 * k)(5.0),
    )


def test_new_numbers_in_any_callable_give_new_answers_from_the_same_program():
    for k in (0.1, 0.3):
        before = kept()
        for found, expected in questions(k):
            np.testing.assert_allclose(found, expected, rtol=1e-7)
    assert kept() <= before


def test_one_function_follows_a_variable_that_changes_its_numbers_or_its_operations():
    def function(age):
        return age * weight if weight < 5 else jnp.sin(age)

    for weight, expected in ((2, 4.0), (3.5, 7.0), (7.0, np.sin(2.0))):
        assert fs.sweep(function, age=[2.0]) == pytest.approx(expected), weight


def test_a_gradient_reaches_a_number_in_an_objective():
    def best_age(weight):
        model = fs.Replacement(LIFE, fs.Costs(preventive=1.0, failure=5.0))
        return model.optimize(objective=lambda o: o.cost_rate + weight * o.failure_rate).policy.age

    # A price on the failure rate is a dearer failure.
    def closed_form(weight):
        model = fs.Replacement(LIFE, fs.Costs(preventive=1.0, failure=5.0 + weight))
        return model.optimize().policy.age

    expected = (closed_form(2.001) - closed_form(1.999)) / 0.002
    slope = programs.compiled(jax.grad(best_age))(2.0)
    np.testing.assert_allclose(slope, expected, rtol=1e-5)


def test_a_result_hands_back_the_users_function():
    def heat(age):
        return 300.0 + age

    rate = programs.compiled(lambda trend: trend)(fs.ReactionRate(2e4, 0.4, heat, until=9.0))
    np.testing.assert_array_equal(rate.temperature(np.array([1.0, 2.0])), [301.0, 302.0])


def test_an_if_in_a_callable_is_explained():
    class Kinked(fs.Law):
        def sf(self, t):
            return 1.0 if t < 1 else 1 / t

    model = fs.Replacement(LIFE, fs.Costs(preventive=1.0, failure=5.0))
    valve = fs.HiddenFailure(LIFE, VALVE.costs, miss=lambda age, late: 0.1 if late > 9 else 0.5)
    for mistake in (
        lambda: valve.evaluate(fs.Periodic(100.0)),
        lambda: fs.ReactionRate(2e4, 0.4, lambda age: np.exp(age), until=9.0)(1.0),
        lambda: model.optimize(AGES, objective=lambda o: max(o.cost_rate, o.p_failure)),
        lambda: Kinked().sf(2.0),
    ):
        with pytest.raises(TypeError, match=r"jnp\.where"):
            mistake()


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_compilation_is_announced_once_and_only_to_a_person(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(notices, "_announced", False)
    LIFE.cdf(np.ones(1002 + is_terminal))
    assert not stream.getvalue()
    monkeypatch.setattr(notices, "_LONG_WAIT", 0.0)
    for size in (1004, 1006):
        LIFE.cdf(np.ones(size + is_terminal))
    assert stream.getvalue().count("compiling") == is_terminal


@pytest.mark.skipif(sys.platform != "linux", reason="counts the mappings of a Linux process")
def test_mappings_level_off_and_the_users_compiled_code_stays(monkeypatch, caplog):
    gc.collect()
    soak = runpy.run_path(str(ROOT / "examples" / "benchmarks" / "soak.py"))
    own = jax.jit(lambda x: x + 1)
    own(1.0)
    monkeypatch.setattr(programs, "_kept", programs._Kept())
    monkeypatch.setattr(programs, "_KEPT_EQUATIONS", 8000)
    counts = []
    for call in range(18):
        soak["new_shape"](call)
        counts.append(soak["mappings"]())
    # The first few programs fit. Were all kept, the last eight would add four times as much.
    assert counts[-1] - counts[9] < counts[2] - counts[0]
    with jax.log_compiles():
        own(2.0)
    assert "Compiling" not in caplog.text
