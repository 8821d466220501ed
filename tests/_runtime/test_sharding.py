"""Input that is spread over devices. JAX fixes their number at its start, hence the subprocess."""

import subprocess
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from scipy import special

import forestall as fs

ROWS, WHOLE = PartitionSpec("rows"), PartitionSpec()


def test_sharded_input_and_shard_map():
    subprocess.run([sys.executable, __file__], check=True, timeout=600)


def pump(scale, failure=5.0):
    return fs.Replacement(fs.Weibull(2.0, scale), fs.Costs(preventive=1.0, failure=failure))


def cost_rate(scale, failure=5.0):
    return pump(scale, failure).evaluate(fs.AtAge(500.0)).cost_rate


def check_on_two_devices():
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    mesh, close = jax.make_mesh((2,), ("rows",)), np.testing.assert_allclose

    def spread(array):
        return jax.device_put(array, NamedSharding(mesh, ROWS))

    def on_each(function, inputs=ROWS):
        return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=ROWS))

    scale = np.linspace(500.0, 2000.0, 5000)
    failing = -np.expm1(-((500 / scale) ** 2))
    length = scale * np.sqrt(np.pi) / 2 * special.erf(500 / scale)
    for function in (cost_rate, on_each(cost_rate)):
        rate = function(spread(scale))
        close(rate, (1 + 4 * failing) / length, rtol=1e-9)
        assert rate.sharding.spec == ROWS

    # The slope in a cost that the devices share is a sum over them all.
    weights = np.arange(5000.0)
    with jax.set_mesh(mesh):
        for function in (cost_rate, on_each(cost_rate, (ROWS, WHOLE))):

            def total(scale, failure, function=function):
                return (function(scale, failure) * weights).sum()

            slope = jax.jit(jax.grad(total, 1))(spread(scale), 5.0)
            close(slope, np.sum(weights * failing / length), rtol=1e-9)
        close(fs.sweep(cost_rate, scale=scale[:3]), ((1 + 4 * failing) / length)[:3], rtol=1e-9)

    def mean_life(times):
        return fs.fit(fs.Exponential, fs.Lifetimes.censored(times)).model.scale

    times = np.array([[1.0, 2.0, 6.0], [3.0, 4.0, 8.0]])
    close(on_each(mean_life)(spread(times)), [3, 5], rtol=1e-6)
    close(jax.jit(mean_life)(spread(times.ravel())), 4, rtol=1e-6)


if __name__ == "__main__":
    check_on_two_devices()
