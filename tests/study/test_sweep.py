import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toy import toy

import forestall as fs

AXES = {"a": np.linspace(0, 3, 7), "b": np.linspace(1, 9, 53), "c": np.arange(5)}
A, B, C = np.meshgrid(*AXES.values(), indexing="ij")
GRID = np.sin(A * B + C)


def wave(a, b, c):
    return jnp.sin(a * b + c)


def test_a_grid_is_traced_once_and_keeps_its_pytree():
    traces = []

    def function(a, b, c):
        traces.append(1)
        return {"wave": wave(a, b, c), "pair": jnp.stack([a, b])}

    result = fs.sweep(function, chunk=8, **AXES)
    assert len(traces) == 1
    np.testing.assert_allclose(result["wave"], GRID, atol=1e-14)
    np.testing.assert_array_equal(result["pair"], np.stack([A, B], axis=-1))


@pytest.mark.parametrize("reduce", ["min", "max", "argmin", "argmax", "sum", "mean"])
def test_reductions_match_numpy_also_under_jit(reduce):
    expected = getattr(np, reduce)(GRID, axis=1)
    expected = AXES["b"][expected] if reduce.startswith("arg") else expected

    def run():
        return fs.sweep(wave, reduce=reduce, over="b", chunk=11, **AXES)

    np.testing.assert_allclose(run(), expected, atol=1e-12)
    np.testing.assert_allclose(jax.jit(run)(), expected, atol=1e-12)


def test_a_failed_point_shows_in_its_reduction():
    def outcome(rate, interval):
        return toy(rate).evaluate(fs.Periodic(interval))

    result = fs.sweep(
        outcome, rate=[0.01, -1], interval=[1, 2, 3], reduce="argmin", over="interval"
    )
    np.testing.assert_array_equal(result.cost_rate, [2, np.nan])
    assert list(result.status.name) == ["OK", "INVALID_INPUT"]


def test_a_sweep_is_differentiable_and_sees_changed_variables():
    def total(scale):
        return fs.sweep(lambda a: scale * a, a=AXES["a"]).sum()

    assert jax.grad(total)(2.0) == pytest.approx(10.5)
    state = {"factor": 1}

    def scaled(a):
        return state["factor"] * a

    assert fs.sweep(scaled, a=[3.0]) == 3
    state["factor"] = 2
    assert fs.sweep(scaled, a=[3.0]) == 6


def test_labelled_outputs_and_an_axis_of_models():
    def outcome(model, interval):
        return model.evaluate(fs.Periodic(interval))

    axes = {"model": toy([0.01, 0.04]), "interval": [1.0, 2.0, 4.0]}
    dataset = fs.sweep(outcome, output="xarray", **axes)
    assert dataset.cost_rate.sel(model=1, interval=2.0) == pytest.approx(2.5)
    frame = fs.sweep(outcome, output="pandas", **axes)
    assert frame.loc[4, ["model", "interval", "cost_rate", "status"]].tolist() == [1, 2, 2.5, "OK"]


def test_a_grid_beyond_memory_is_refused_with_its_size():
    axis = np.arange(100_000.0)
    with pytest.raises(MemoryError, match=r"1,000,000,000,000,000 points take 8,000,000.0 GB"):
        fs.sweep(wave, a=axis, b=axis, c=axis)


def test_the_progress_bar_shows_on_request_only(capsys):
    fs.sweep(wave, **AXES)
    assert capsys.readouterr().err == ""
    fs.sweep(wave, progress=True, **AXES)
    assert "100%" in capsys.readouterr().err


def test_a_sweep_needs_no_standard_error(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", None)
    for progress in (None, True):
        assert fs.sweep(lambda a: 2 * a, a=[3.0], progress=progress) == 6
    assert capsys.readouterr().out == ""


def test_an_axis_of_random_keys():
    def draw(key, scale):
        return scale * jax.random.uniform(key)

    keys = jax.random.split(jax.random.key(0), 3)
    expected = np.outer(jax.vmap(jax.random.uniform)(keys), [1, 2])
    np.testing.assert_allclose(fs.sweep(draw, key=list(keys), scale=[1.0, 2.0]), expected)
    frame = fs.sweep(draw, key=keys, scale=[1.0, 2.0], output="pandas")
    assert list(frame.key) == [0, 0, 1, 1, 2, 2]
    np.testing.assert_allclose(frame.value, expected.ravel())
    with pytest.raises(ValueError, match="argmin needs one axis of numbers"):
        fs.sweep(draw, key=keys, scale=[1.0], reduce="argmin", over="key")


def test_an_axis_may_be_named_devices_or_hold_bfloat16_but_hides_no_value():
    grid = fs.sweep(lambda devices, a: devices * a, devices=[1, 2], a=jnp.ones(3, jnp.bfloat16) / 4)
    np.testing.assert_array_equal(grid, [[0.25] * 3, [0.5] * 3])
    with pytest.raises(ValueError, match="masked"):
        fs.sweep(lambda a: a, a=np.ma.array([1.0, 2.0], mask=[0, 1]))
    with pytest.raises(ValueError, match="axis a must be a non-empty sequence of numbers"):
        fs.sweep(lambda a: a, a=["x"])
    with pytest.raises(ValueError, match=r"devices must be in \[1, "):
        fs.sweep(lambda a: a, a=[1.0], devices=0)


WORKER = """
import sys
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", int(sys.argv[2]))
if len(sys.argv) > 3:
    jax.distributed.initialize(
        sys.argv[3], 2, int(sys.argv[4]), cluster_detection_method="deactivate",
        coordinator_bind_address=sys.argv[3],
    )
import forestall as fs

def function(shape, age):
    device = jax.lax.axis_index("devices")
    return fs.Weibull(shape, 5.0).sf(age), device

result = fs.sweep(function, shape=np.linspace(1, 3, 7), age=np.arange(1.0, 54), chunk=16)
np.save(sys.argv[1], result)

if len(sys.argv) == 3:
    for devices, count in ((jax.devices()[1:], 2), (jax.devices()[2], 1)):
        used = fs.sweep(lambda a: jax.lax.axis_size("devices"), a=[1.0], devices=devices)
        assert used == count
"""


def run_workers(*argument_lists):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [sys.executable, "-c", WORKER]
    workers = [subprocess.Popen([*command, *map(str, a)], env=environment) for a in argument_lists]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()


def check_spread(path, devices):
    survival, device = np.load(path)
    expected = np.exp(-((np.arange(1.0, 54) / 5) ** np.linspace(1, 3, 7)[:, None]))
    np.testing.assert_allclose(survival, expected, rtol=1e-11, atol=1e-300)
    assert set(device.ravel()) == set(range(devices))


def test_three_devices_share_an_uneven_grid(tmp_path):
    run_workers([tmp_path / "result.npy", 3])
    check_spread(tmp_path / "result.npy", 3)


def test_two_processes_each_get_the_whole_result(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    run_workers(*([tmp_path / f"{rank}.npy", 2, address, rank] for rank in range(2)))
    for rank in range(2):
        check_spread(tmp_path / f"{rank}.npy", 4)
