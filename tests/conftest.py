"""Settings for the whole suite. They must be in place before JAX starts."""

import gc
import os
import re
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


# The reasons for which a call may leave the runtime's fast paths.
FORESEEN = "too much work|random key|side effects|no rule for (fft|random|threefry)|Reverse-mode"
FORESEEN += "|NewSignature"


@pytest.fixture(autouse=True)
def no_surprise_from_jax(caplog):
    """A surprise only costs a user time, and so would go unseen. Here it fails the test."""
    caplog.set_level("DEBUG", logger="forestall")
    yield
    records = [record for record in caplog.get_records("call") if record.name == "forestall"]
    assert not [r.getMessage() for r in records if not re.search(FORESEEN, r.getMessage())]
