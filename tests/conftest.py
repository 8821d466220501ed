"""Settings for the whole suite. They must be in place before JAX starts."""

import gc
import os
import time
from importlib.metadata import version

import pytest

# The suite's time goes into compiling, not running, so XLA is told to optimise less.
QUICK_COMPILE = [
    "--xla_backend_optimization_level=0",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion",
]
if version("jaxlib").startswith("0.10."):
    QUICK_COMPILE += [
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_cpu_parallel_codegen_split_count=1",
    ]
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_COMPILE))
os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


# Tracing makes many small objects, and sweeping them often takes a tenth of the time.
gc.set_threshold(200_000, 50, 1000)


def pytest_configure():
    # At that level compiling is cheaper, so it repays itself after less work in NumPy.
    if "optimization_level=0" in os.environ["XLA_FLAGS"]:
        from forestall._runtime import programs

        programs._COMPILE_EQUATION /= 2


def pytest_addoption(parser):
    parser.addoption("--every-case", action="store_true", help="test all of tests/cases, slowly")
    parser.addoption("--seed", type=int, default=0, help="the seed of the cases' parameters")
    parser.addoption("--draws", type=int, default=8, help="how many sets of them to draw")
    parser.addoption("--deadline", type=float, help="skip what is not begun by this Unix time")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    # Each run with a deadline starts elsewhere, so that it is not always the same tests that skip.
    if deadline := config.getoption("deadline"):
        start = int(deadline) % len(items)
        items[:] = items[start:] + items[:start]


def pytest_runtest_setup(item):
    if (deadline := item.config.getoption("deadline")) and time.time() > deadline:
        pytest.skip("the deadline has passed")
