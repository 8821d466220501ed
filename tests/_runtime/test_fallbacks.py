"""Without JAX's unstable interfaces the library is plain JAX, and gives the same answers."""

import concurrent.futures
import multiprocessing
import re
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT

import forestall as fs
from forestall._runtime import callables, programs

WITHOUT_INTERNALS = """
import jax, jax.extend.core, jax.interpreters.partial_eval, equinox
del jax.extend.core.Primitive, jax.interpreters.partial_eval.dce_jaxpr
import forestall as fs
from forestall._runtime import internals
assert not internals.USABLE
print(jax.grad(lambda scale: fs.Weibull(2.0, scale).cdf(1.0))(2.0))
print(*fs.sweep(lambda age: fs.Weibull(2.0, 2.0).sf(age), age=[1.0]))
"""


def test_a_missing_import_is_survived():
    found = subprocess.check_output([sys.executable, "-c", WITHOUT_INTERNALS], text=True).split()
    np.testing.assert_allclose(np.array(found, float), np.exp(-0.25) * np.array([-0.25, 1]))


@pytest.mark.parametrize(
    ("module", "name"),
    [(programs, name) for name in ("count_equations", "Routine", "threaded", "_is_plain")]
    + [(callables, "_split")],
)
def test_a_surprise_in_any_part_falls_back_on_jit(module, name, monkeypatch, caplog):
    def surprise(*_):
        raise AttributeError("JAX has changed")

    monkeypatch.setattr(module, name, surprise)
    if name == "threaded":
        monkeypatch.setenv("FORESTALL_ALWAYS_COMPILE", "1")
    call = programs.compiled(lambda function, x: function(x) + 1)
    for weight in (2.0, 3.0):
        assert call(callables.Closure(lambda x: weight * x, 1), 5.0) == weight * 5 + 1  # noqa: B023
    assert "JAX has changed" in caplog.text
    caplog.clear()


def test_only_the_runtime_touches_jaxprs_and_unstable_interfaces():
    unstable = r"jaxpr\(|\.eqns|jax\.(_src|extend|interpreters|experimental|core\.(?!Tracer))"
    source = ROOT / "src" / "forestall"
    users = {
        path.relative_to(source).parts[0]
        for path in source.rglob("*.py")
        if re.search(unstable + r"|equinox\.internal", path.read_text(encoding="utf-8"))
    }
    assert users == {"_runtime"}


@pytest.mark.slow
def test_a_spawned_worker_runs_a_batch_after_its_parent_has():
    life, ages = fs.Weibull(2.0, 2.0), np.linspace(0.0, 5.0, 2000)
    expected = life.sf(ages)
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=context) as pool:
        np.testing.assert_array_equal(pool.submit(fs.Law.sf, life, ages).result(300), expected)
