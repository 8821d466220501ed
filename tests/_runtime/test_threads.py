"""A large batch is shared among threads, and its results do not depend on their number."""

import threading

import jax
import numpy as np
import pytest
from scipy import special

import forestall as fs
from forestall._runtime import threads


@pytest.mark.parametrize("is_double", [True, False])
def test_any_number_of_cores_gives_the_same_bits(is_double, monkeypatch):
    # A prime number of models leaves an uneven last chunk and an uneven last share.
    shape = np.random.default_rng(0).uniform(1.0, 4.0, 40_009)
    failure, used, wait = np.array([[5.0], [9.0]]), set(), jax.block_until_ready
    monkeypatch.setattr(
        jax, "block_until_ready", lambda x: used.add(threading.get_ident()) or wait(x)
    )
    rates = []
    with jax.enable_x64(is_double):
        model = fs.Replacement(fs.Weibull(shape, 1.0), fs.Costs(preventive=1.0, failure=failure))
        for cores in (1, 3):
            monkeypatch.setattr(threads, "cores", lambda cores=cores: cores)
            rates.append(np.asarray(model.evaluate(fs.AtAge(0.7)).cost_rate))
    assert len(used - {threading.get_ident()}) > 1
    np.testing.assert_array_equal(*rates)
    mean = special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, 0.7**shape)
    expected = (1 - (failure - 1) * np.expm1(-(0.7**shape))) / mean
    np.testing.assert_allclose(rates[0], expected, rtol=1e-12 if is_double else 1e-5)
