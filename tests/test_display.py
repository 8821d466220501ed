"""How objects print."""

import re

import jax
import numpy as np
from toy import toy

import forestall as fs


def test_a_model_prints_as_the_call_that_builds_it():
    model = fs.DelayTime(fs.Weibull(2.5, 500), fs.Gamma(2, 30), fs.Costs(1, 20, 200), miss=0.2)
    rebuilt = eval(repr(model), {name: getattr(fs, name) for name in fs.__all__})
    assert jax.tree.leaves(rebuilt) == jax.tree.leaves(model)
    assert repr(fs.Periodic(fs.Between(1, 2.5))) == "Periodic(interval=Between(low=1, high=2.5))"


def test_batches_and_records_are_summarised():
    law = fs.Weibull(2.5, np.linspace(100, 900, 600).reshape(20, 30))
    assert repr(law) == "Weibull(shape=2.5, scale=<20 × 30 values: 100 to 900>)"
    unit, time = np.divmod(np.arange(2500), 5)
    text = repr(fs.Readings(unit, time, np.arange(2500.0)))
    assert len(text) < 200 and "2,500 values" in text and "497 more" in text


def test_traced_values_and_derivatives_print_too():
    texts = []
    slopes = jax.grad(lambda law: texts.append(repr(law)) or law.scale)(fs.Weibull(2.0, 3.0))
    assert texts[0].startswith("Weibull(") and repr(slopes) == "Weibull(shape=0, scale=1)"


def test_results_are_tables_in_a_notebook():
    model, policy = toy(), fs.Periodic(2.0)
    results = {
        "cost_rate": model.evaluate(policy),
        "interval": model.optimize(),
        "p_failure": model.simulate(policy, key=jax.random.key(0), cycles=10),
        "costs.failure": fs.sensitivity(model, policy),
        "scale": fs.fit(fs.Exponential, fs.Lifetimes.censored([1.0, 2.0, 6.0])),
    }
    for name, result in results.items():
        page = result._repr_html_()
        cells = re.findall(r"<td[^>]*>(.*?)</td>", page)
        assert page.startswith("<table>") and name in cells
        assert all(cell.strip() in repr(result) for cell in cells)
    assert "&lt;20 values" in model.evaluate(fs.Periodic(np.arange(1, 21)))._repr_html_()
