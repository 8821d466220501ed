"""On a known version of JAX, a small call is answered by NumPy. The contract covers `evaluate`."""

import jax
import numpy as np
import pytest

import forestall as fs
from forestall._runtime import internals

COSTS = fs.Costs(1.0, 20.0, 200.0, 0.1)
TIMES = [31.0, 44.0, 52.0, 58.0, 63.0, 70.0, 49.0]
CALLS = {
    "quantiles": lambda: [law.ppf(0.3) for law in (fs.LogNormal(1.0, 0.5), fs.Gamma(2.5, 3.0))],
    "a replacement age": lambda: fs.Replacement(fs.Gamma(3.5, 9), fs.Costs(0, 1, 5)).optimize(),
    "the README's search": lambda: fs.DelayTime(
        fs.Weibull(2.5, 500.0), fs.Weibull(1.5, 60.0), COSTS, miss=0.2, false_alarm=0.01
    ).optimize(),
    "a capped search": lambda: fs.HiddenFailure(fs.Weibull(2.5, 1000), COSTS).optimize(
        subject_to=fs.AtMost("unavailability", 0.01)
    ),
    "a fit": lambda: fs.fit(fs.LogNormal, fs.Lifetimes.censored(TIMES, np.arange(7) != 5)).model,
}


@pytest.mark.skipif(not internals.is_known_jax(), reason="this JAX compiles every call")
@pytest.mark.parametrize("name", CALLS)
def test_it_stays_in_numpy(name, caplog):
    with jax.log_compiles():
        leaves = jax.tree.leaves(CALLS[name]())
    assert "Compiling jit(forestall" not in caplog.text
    assert leaves and not any(np.isnan(leaf).any() for leaf in leaves)
